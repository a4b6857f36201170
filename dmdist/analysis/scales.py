"""The sizes of an objective's terms, which tell a penalty from what it is added to."""

import math
from typing import NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.oracles.terms import Terms
from dmdist.polytope.domain import SAMPLE_SIZE, Domain
from dmdist.tape.entries import Tape
from dmdist.tape.evaluation import evaluate_entries

_PENALTY = 100.0  # A term is a penalty if it varies this many times more than all lesser terms.

_OUTLIER = 100.0


class Scales(NamedTuple):
    """What the objective's own terms say of a point."""

    size: float
    """The sum of their sizes there, any offset aside."""
    grain: float
    """How much the objective varies without its penalties; infinite if it shows none."""


def spread(values: Floats) -> float:
    """The range of some values, less any outliers, since a pole would dwarf the rest."""
    values = np.sort(values[np.isfinite(values)])
    if not len(values):
        return 0.0
    least = float(values[0])
    usual, whole = float(values[len(values) // 4]) - least, float(values[-1]) - least
    return min(whole, max(_OUTLIER * usual, abs(least))) if usual else whole


def tape_scales(tape: Tape, domain: Domain, u: Floats) -> Scales:
    """The scales of the terms of a tape's last sum, at a point in the domain's units."""
    last = tape.entries[-1]
    addends = tape.addends[last["a"] : last["b"]]
    points = np.vstack([u / domain.divisor, domain.sample(SAMPLE_SIZE)])
    with np.errstate(over="ignore"):
        terms = addends["factor"][:, None] * evaluate_entries(tape, points, addends["entry"])
    size = float(np.abs(terms[:, 0]).sum() + abs(last["number"]))
    return Scales(size, _grain(np.array([spread(term) for term in terms])))


def polynomial_scales(terms: Terms, domain: Domain, u: Floats) -> Scales:
    """The scales of a polynomial's monomials, at a point in the domain's units."""
    size = float(Terms(np.abs(terms.coefficients), terms.factors).at(u / domain.divisor))
    varying = terms.sizes(domain.total)[terms.factors.max(axis=1) >= 0]
    return Scales(size, _grain(varying))


def _grain(spreads: Floats) -> float:
    """The sum of those below the least penalty."""
    rising = np.sort(spreads[spreads > 0])
    below = np.cumsum(rising)[:-1]
    return float(below[rising[1:] > _PENALTY * below].min(initial=math.inf))
