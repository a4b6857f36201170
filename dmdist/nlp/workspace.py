"""What the interior-point method works on."""

from typing import Any, NamedTuple

from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline
from dmdist.compiler.records import record_type
from dmdist.nlp.smoothing import (
    Smoothed,
)
from dmdist.polytope.domain import Domain

UNKNOWN = record_type("", "lo hi at_lo at_hi slope unit")
"""An unknown's bounds, which are infinite if they cannot bind, their multipliers, and its scale."""
STATE = record_type(
    # `burst` is how many iterations one call of the kernel may take.
    "convex done iterations stage stalls pivot bounds burst",
    # The levels for which top - level * bottom is convex, and the one in use.
    "least_level most_level level",
    "barrier scale smoothed shift merit",
    # What to stop at: a gap, a bound that is enough, or a share of the way to that.
    # A negative gap is a share of `scale`.
    "gap cutoff share",
    "value bound plane multiplier noise",
)
LEAST_SMOOTHING = 1e-14


class Newton(NamedTuple):
    """`lo` and `hi` are in the domain's units, and z in those of x."""

    function: Smoothed
    domain: Domain
    doubts: Floats
    lo: Floats
    hi: Floats
    costs: Floats
    unknowns: Any
    z: Floats
    trial: Floats
    step: Floats
    hessian: Floats
    factor: Floats
    state: Any


@inline
def smoothing(model: Newton) -> float:
    """Each kink's epsilon, as a share of its width."""
    return float(max(model.state.barrier, LEAST_SMOOTHING))


@inline
def barrier_weight(model: Newton) -> float:
    """The weight of each bound's logarithm, in the objective's units."""
    return float(model.state.barrier * model.state.scale / max(model.state.bounds, 1))


@inline
def quotient(function: Smoothed) -> float:
    """top / bottom, or top alone, from the cells."""
    top = function.cells[len(function.cells) - 1].at
    return float(top / function.cells[function.bottom].at if function.bottom >= 0 else top)
