"""The sizes of an objective's terms, which tell a penalty from what it is added to."""

import math

import numpy as np

from dmdist.arrays import Floats
from dmdist.frontend.problem import SAMPLE_SIZE, Scales, spread
from dmdist.oracles.terms import Terms
from dmdist.polytope.domain import Domain
from dmdist.tape.entries import Tape
from dmdist.tape.evaluation import evaluate_entries

_PENALTY = 100.0  # A term is one if it varies this many times more than all lesser terms do.


def tape_scales(tape: Tape, domain: Domain, u: Floats) -> Scales:
    """Those of the terms of the tape's last sum, at a point in the domain's units."""
    last = tape.entries[-1]
    addends = tape.addends[last["a"] : last["b"]]
    points = np.vstack([u / domain.divisor, domain.sample(SAMPLE_SIZE)])
    with np.errstate(over="ignore"):
        terms = addends["factor"][:, None] * evaluate_entries(tape, points, addends["entry"])
    size = float(np.abs(terms[:, 0]).sum() + abs(last["number"]))
    return Scales(size, _grain(np.array([spread(term) for term in terms])))


def polynomial_scales(terms: Terms, domain: Domain, offset: float, u: Floats) -> Scales:
    """The same for a polynomial's monomials."""
    size = float(Terms(np.abs(terms.coefficients), terms.factors).at(u / domain.divisor))
    varying = terms.sizes(domain.mass / domain.divisor)[terms.factors.max(axis=1) >= 0]
    return Scales(max(size - abs(offset), 0.0), _grain(varying))


def _grain(spreads: Floats) -> float:
    """The sum of those below the least penalty."""
    rising = np.sort(spreads[spreads > 0])
    below = np.cumsum(rising)[:-1]
    return float(below[rising[1:] > _PENALTY * below].min(initial=math.inf))
