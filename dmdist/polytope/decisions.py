"""The discrete decisions of a model: its cardinality constraint, its integers and its indicators.

Relaxations may ignore them. The tree propagates them, branches on them, and accepts no point that
they do not allow. If every variable is an integer, the domain is a grid, which sees to that itself.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline, kernel, shared
from dmdist.linalg.vectors import sum_of
from dmdist.polytope.cardinality import (
    EMPTY,
    NARROWED,
    NO_CARDINALITY,
    SAME,
    Cardinality,
    fix_support,
    keeps_cardinality,
    narrow,
)
from dmdist.polytope.domain import Domain, resolution, tighten
from dmdist.polytope.indicators import NO_INDICATORS, is_open, skip_gaps

_NEARLY_WHOLE = 1e-9  # A bound that rounding has carried so far past an integer still admits it.
_ON_A_LEVEL = 1e-7  # As a share of a variable's range. An interior point gets no nearer.


class Decisions(NamedTuple):
    """`integer` is a mask of the variables, or is empty if all are of one type."""

    cardinality: Cardinality = NO_CARDINALITY
    integer: Any = np.zeros(0, dtype=bool)
    indicators: Any = NO_INDICATORS

    @property
    def binds(self) -> bool:
        """Whether there are any."""
        return has_decisions(self)

    def violation(self, u: Floats) -> float:
        """Infinite for a fractional integer; else that of the cardinality constraint."""
        fractional = len(self.integer) and (u != np.rint(u))[self.integer].any()
        return math.inf if fractional else self.cardinality.violation(u)

    def cleaned(self, u: Floats, dust: float) -> Floats:
        """A point with what is that near an integer, a level or a threshold put right on it."""
        u = self.cardinality.cleaned(u, dust).copy()
        if len(self.integer):
            u = np.where(self.integer & (np.abs(u - np.rint(u)) < dust), np.rint(u), u)
        variables, levels = self.indicators["variable"], self.indicators["level"]
        near = np.abs(u[variables] - levels) < dust
        u[variables[near]] = levels[near]
        return u

    def part_at(self, u: Floats, domain: Domain) -> Domain | None:
        """The part of a domain in which all is decided as near a point as can be, or None."""
        if not self.binds:
            return domain
        lo, hi = domain.box()
        return domain._replace(lo=lo, hi=hi) if _decide(self, np.array(u), lo, hi, domain) else None

    def obvious_point(self, domain: Domain) -> Floats | None:
        """A point with as many variables on their levels as can be: no trade, or few holdings."""
        if not len(self.indicators):
            return None
        u = domain.middle(integer=False)
        u[self.indicators["variable"][::-1]] = self.indicators["level"][::-1]
        part = self.part_at(u, domain)
        return None if part is None else part.fit(u, integer=domain.integral)


NO_DECISIONS = Decisions()


@inline
def has_decisions(decisions: Decisions) -> bool:
    """Whether there are any."""
    return len(decisions.cardinality.zero) + len(decisions.integer) + len(decisions.indicators) > 0


@inline
def is_integer(decisions: Decisions, i: int) -> bool:
    """Whether a variable is an integer among continuous ones."""
    return len(decisions.integer) > 0 and bool(decisions.integer[i])


@inline
def allows(decisions: Decisions, u: Floats) -> bool:
    """Whether they accept a point."""
    for i in range(len(decisions.integer)):
        if decisions.integer[i] and u[i] != np.rint(u[i]):
            return False
    return keeps_cardinality(decisions.cardinality, u)


@inline
def holds_a_point(decisions: Decisions, lo: Floats, hi: Floats, domain: Domain) -> bool:
    """Propagates the sum row and the decisions. False if the box is then empty."""
    if not tighten(lo, hi, domain):
        return False
    return not has_decisions(decisions) or _propagate(decisions, lo, hi, domain)


@shared
def _propagate(decisions: Decisions, lo: Floats, hi: Floats, domain: Domain) -> bool:
    while True:
        moved = skip_gaps(decisions.indicators, lo, hi)
        for i in range(len(decisions.integer)):
            if decisions.integer[i]:
                least, most = np.ceil(lo[i] - _NEARLY_WHOLE) + 0.0, np.floor(hi[i] + _NEARLY_WHOLE)
                if least > most:
                    return False
                lo[i], hi[i], moved = least, most, moved or least > lo[i] or most < hi[i]
        if moved and not tighten(lo, hi, domain):
            return False
        outcome = SAME
        if not moved and len(decisions.cardinality.zero):
            outcome = narrow(decisions.cardinality, lo, hi, domain)
        if not moved and outcome != NARROWED:
            return outcome != EMPTY


@shared
def decide(decisions: Decisions, u: Floats, lo: Floats, hi: Floats, domain: Domain) -> bool:
    """Takes every decision in a box as a point suggests. False if the box then misses the plane."""
    cardinality = decisions.cardinality
    if len(cardinality.zero) and not fix_support(cardinality, u, lo, hi, domain):
        return False
    if not len(decisions.integer) + len(decisions.indicators):
        return True
    rounding = resolution(domain) / 8.0
    spare, excess = domain.mass - sum_of(lo) + rounding, sum_of(hi) - domain.mass + rounding
    for k in range(len(decisions.indicators)):
        indicator = decisions.indicators[k]
        if is_open(indicator, lo, hi):
            i = indicator.variable
            near = _ON_A_LEVEL * min(domain.hi[i] - domain.lo[i], domain.mass)
            at = indicator.level if abs(u[i] - indicator.level) < near else u[i]
            rise, fall = indicator.above - lo[i], hi[i] - indicator.below
            if fall > excess or (indicator.above - at < at - indicator.below and rise <= spare):
                lo[i], spare = indicator.above, spare - rise
            else:
                hi[i], excess = indicator.below, excess - fall
    for i in range(len(decisions.integer)):
        if decisions.integer[i]:
            least = np.ceil(max(lo[i], hi[i] - excess) - _NEARLY_WHOLE) + 0.0
            most = np.floor(min(hi[i], lo[i] + spare) + _NEARLY_WHOLE)
            if least > most:
                return False
            value = min(max(np.rint(u[i]) + 0.0, least), most)
            spare, excess = spare - (value - lo[i]), excess - (hi[i] - value)
            lo[i] = hi[i] = value
    return tighten(lo, hi, domain)


@kernel
def _decide(decisions: Decisions, u: Floats, lo: Floats, hi: Floats, domain: Domain) -> bool:
    return decide(decisions, u, lo, hi, domain)
