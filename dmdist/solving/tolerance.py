"""Whether the gap that a search left is small enough, and what to do if it is not."""

import dataclasses
import logging
import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dmdist.analysis.scales import Scales
from dmdist.arrays import EPSILON, Floats
from dmdist.display.text import point_text
from dmdist.errors import OptionError, UnprovableError
from dmdist.frontend.request import Attempt, Request
from dmdist.model.functions import Bordered, Expression
from dmdist.options import Options
from dmdist.oracles.terms import Terms
from dmdist.planning import traits
from dmdist.planning.staging import CAREFUL
from dmdist.polytope.domain import Domain
from dmdist.result import Result
from dmdist.solving.plan import Plan

_LAST_PLACES = 32.0 * EPSILON
_AS_GOOD_AS_ZERO = 1e-14  # A share of the terms' size.
# How many times too loose a tolerance has to be for the search to be worth repeating.
_LOOSE_GUESS, _LOOSE_AIM, _LOOSE_BOX = 100.0, 10.0, 4.0
# Shares of the terms' size, and of the least change nearby. The searches' own allowances need this.
_TIE, _TIE_NEARBY = 1e-11, 1e-7
_WIDEST_TIE = 1e-9  # Where no careful search can do better.
_USELESS = 1e-3  # A gap of this share of the changes nearby proves nothing worth having.
_MOST_POINTS_RECHECKED = 1_000_000
_NEIGHBOURS, _STEP = 8, 1 / 8

_log = logging.getLogger("dmdist")


class Nearby(NamedTuple):
    """How the objective changes when part of one variable is moved to another."""

    least: float
    typical: float
    """The lower quartile, since a penalty may lie in most directions."""
    scale: float
    """The typical change, carried across the simplex along a parabola."""


class Review:
    """Judges a search that has closed or given up. `value` is its best, any offset aside."""

    def __init__(self, result: Result, request: Request, plan: Plan, value: float) -> None:
        self._result, self._request, self._plan, self._value = result, request, plan, value
        self._u: Any = request.point_of(result)
        self._values, self._offset = plan.formulation.values, plan.offset
        # The best value may be far from the offset, and near 0.
        self._height = min(abs(value), abs(result.fun))
        self._last_places = _LAST_PLACES * abs(result.fun)

    def next_attempt(self, *, closed: bool) -> Attempt | None:
        """What the next stage is to know, if one may prove more."""
        stage, gap = self._plan.stage, self._result.gap
        following = self._request.attempt._replace(first_node=self._result.nodes, cause="")
        unfinished = not (closed or stage.is_careful)
        if self.is_beaten:
            return None
        if stage.is_a_turn and self._request.sign * self._result.bound > following.proven:
            following = following._replace(leader=stage.recipe.relaxation)
        is_open = gap > max(self._plan.tol, self._relative_tol)
        if self._value < stage.awaits and is_open and self._u is not None:
            return following
        if unfinished or (is_open and (stage.relaxed or self._falls_short_of_its_level())):
            return following._replace(spent=(*following.spent, stage.spent_as(closed=closed)))
        can_be_careful = traits.can_be_careful(self._plan.formulation.model)
        if self._u is None:
            last_word = stage.is_careful and (closed or stage.budget == math.inf)
            if self._infeasible or last_word or not can_be_careful:
                return None
            return following._replace(careful=True, spent=(*following.spent, CAREFUL))
        if math.isfinite(self._request.ceiling) or gap <= self.tol:
            return None
        if self.tol < self._plan.tol and closed:
            return following._replace(
                tol=self.tol, cause="the values near the best point need a smaller tol"
            )
        if stage.is_careful or not can_be_careful or not self._care_may_help():
            return None
        return following._replace(careful=True)

    def verdict(self) -> Result:
        """The result as optimal, with any tolerance that had to grow made known; or an error."""
        if self.is_beaten and not self._infeasible:
            return self._result
        if self._u is None:
            return self._without_a_point()
        result, tol = self._result, self.tol
        note = ""
        if result.gap > tol and math.isinf(self._request.ceiling):
            tied = self._is_tie(leniently=True)
            if self._request.domain.integral and tied:
                result = dataclasses.replace(result, bound=result.fun)
            elif self._request.options.tol or self._relative_tol >= tol > 0:
                raise self._refusal()
            elif not tied:
                if result.gap > max(_USELESS * self._nearby.typical, _WIDEST_TIE * abs(result.fun)):
                    raise self._refusal()
                _log.warning("%s It is optimal to within that gap only.", self._shortfall())
                note = f": double precision cannot prove {tol:.3g} here"
            tol = max(tol, result.gap)
        where = " on the whole simplex" * (self._request.options.total is not None)
        where = where if result.m is None else f" on the grid m={result.m:,}"
        where = " in whole numbers" if self._request.options.integer else where
        within = f", to within {tol:.3g}" if tol else ""
        return dataclasses.replace(result, tol=tol, message=f"Optimal{where}{within}{note}.")

    @property
    def _infeasible(self) -> bool:
        return self._request.sign * self._result.bound == math.inf

    def _without_a_point(self) -> Result:
        result, constraints = self._result, self._request.constraints
        if not self._infeasible:
            error = OptionError(
                "No feasible point was found, and double precision cannot prove that there is "
                "none. Give a larger feasibility_tol."
            )
            raise error.with_result(result)
        assert constraints is not None
        # In a derived box, a few rows may clash for the sake of others that gave its bounds.
        conflict = None if self._request.attempt.beyond else constraints.conflict
        cause = conflict or constraints.culprits or "the constraints cannot hold together"
        where = "" if result.m is None else f" on the grid m={result.m:,}"
        where = " in whole numbers" if self._request.options.integer else where
        finite = (
            "" if self._plan.formulation.degree < math.inf else ", where the objective is finite"
        )
        message = f"Infeasible: {cause}{where}, given the bounds and the total{finite}."
        message += " dmdist.conflict says which limits clash, and how far each would have to give."
        return dataclasses.replace(result, status="infeasible", message=message, guarantee=None)

    @cached_property
    def tol(self) -> float:
        """The gap that is wanted."""
        relative = self._relative_tol
        return relative if 0 < relative >= self._plan.tol else max(self._absolute_tol(), relative)

    @property
    def _relative_tol(self) -> float:
        fun = abs(self._result.fun)
        return (self._request.options.rel_tol or 0.0) * fun if fun < math.inf else 0.0

    @property
    def is_beaten(self) -> bool:
        """Whether its bound shows that other choices have given a point that is good enough."""
        cutoff = self._request.attempt.cutoff
        return cutoff < math.inf and self._request.sign * self._result.bound >= cutoff

    def _absolute_tol(self) -> float:
        """The default gives way to the scale near the best point."""
        request, planned = self._request, self._plan.tol
        if request.options.tol is not None or request.domain.integral:
            return planned
        if _is_shifted(request.options) and self._has_scales:
            own = self._tol_of_the_point()
            return own if self._result.gap <= own or _LOOSE_BOX * own < planned else planned
        too_loose = _LOOSE_GUESS if request.attempt.tol is None else _LOOSE_AIM
        in_proportion = planned <= too_loose * self._request.default_share * self._height
        if in_proportion or not self._has_scales:
            return planned
        size, grain = self._scales
        dust = request.options.feasibility_tol if request.constraints else _AS_GOOD_AS_ZERO
        own = self._height if self._height > dust * size else size
        own = max(own, min(grain, self._nearby.typical)) or math.inf
        local = self._request.default_share * min(self._nearby.scale, own, self._unit)
        local = max(local, self._last_places)
        return local if too_loose * local < planned else planned

    def _tol_of_the_point(self) -> float:
        """Where bounds span the domain, how far they reach must have no say in the gap."""
        nearby, fun = self._nearby, abs(self._result.fun)
        is_zero = fun <= self._request.options.feasibility_tol * nearby.typical
        own = min(nearby.typical, max(fun, 1.0)) if is_zero else fun
        return max(self._request.default_share * min(nearby.scale, own), self._last_places)

    @cached_property
    def _reach(self) -> Floats:
        """How far each variable may go to the points nearby, in the domain's units."""
        request, transform, x = self._request, self._request.transform, self._result.x
        reach = np.full(len(self._u), request.domain.spare, dtype=float)
        if request.domain.integral or not (_is_shifted(request.options)):
            return reach
        sizes = np.abs(x) if transform.is_scaled else np.abs(x).sum()
        reach[: len(x)] = np.minimum(np.maximum(sizes, 1.0) / transform.scale, request.domain.spare)
        return reach

    def _falls_short_of_its_level(self) -> bool:
        if not self._plan.stage.is_at_a_level or self._u is None:
            return False
        return not (self._request.domain.integral and self._is_tie(leniently=True))

    def _care_may_help(self) -> bool:
        domain = self._request.domain
        if not domain.integral:
            return self.tol > self._last_places + _LAST_PLACES * self._scales.size
        return not self._is_tie(leniently=domain.grid_size() > _MOST_POINTS_RECHECKED)

    def _is_tie(self, *, leniently: bool) -> bool:
        """Whether the gap is no more than the last few places of the values here."""
        excess = self._result.gap - self._last_places
        if excess <= 0 or excess > _WIDEST_TIE * self._unit:
            return excess <= 0
        if leniently and excess <= _TIE * self._height:  # The points nearby may be costly.
            return True
        size, nearby = self._scales.size, self._nearby
        widest = min(_TIE * size, _TIE_NEARBY * nearby.least)
        if size < EPSILON * nearby.least:  # Every term vanishes here.
            widest = _LAST_PLACES * nearby.least
        if leniently:
            scale = min(nearby.typical, max(self._scales))
            widest = max(widest, _TIE * self._height + _WIDEST_TIE * scale)
        return excess <= widest

    @property
    def _unit(self) -> float:
        """A 0 among huge terms looks just like a small value beside a penalty: assume that."""
        return max(self._height, 1.0)

    @cached_property
    def _scales(self) -> Scales:
        if not self._has_scales:
            return Scales(abs(self._result.fun), math.inf)
        return traits.scales_at(
            self._plan.formulation.model, self._plan.stage.recipe.presolved, self._u
        )

    @property
    def _has_scales(self) -> bool:
        return isinstance(self._plan.formulation.model.objective, Bordered | Terms | Expression)

    @cached_property
    def _nearby(self) -> Nearby:
        domain, fun = self._request.domain, self._result.fun
        points, shares = _neighbours(self._u, domain, self._reach)
        changes = np.abs(self._values(points / domain.divisor) - fun)
        size = self._scales.size if (self._reach == domain.spare).all() else 0.0
        real = np.isfinite(changes) & (changes > _LAST_PLACES * max(abs(fun), size) / 4)
        if not real.any():
            scale = max(abs(fun), min(self._scales.size, 1.0)) or 1.0
            return Nearby(scale, scale, math.inf)
        least, clear = float(changes[real].min()), real & (changes > self._result.gap)
        changes, shares = (part[clear if clear.any() else real] for part in (changes, shares))
        typical, scale = (np.sort(changes / shares**k)[len(changes) // 4] for k in (1, 2))
        return Nearby(least, float(typical), float(scale))

    def _shortfall(self) -> str:
        result = self._result
        computed = self._request.sign * (self._value + self._offset.constant)
        computed = computed if math.isfinite(computed) else result.fun
        differs = abs(result.fun - computed) > 0.5 * result.gap + self._last_places
        return (
            f"Double precision can prove a gap of {result.gap:.3g} here, and tol is "
            f"{self.tol:.3g}. The best value is {result.fun:.12g}, at {point_text(result.x)}"
            + (f", where the search computed {computed:.12g}." if differs else ".")
        )

    def _refusal(self) -> UnprovableError:
        error = UnprovableError(
            f"{self._shortfall()} Give a larger tol, or write the objective so that no large "
            "terms cancel."
        )
        return error.with_result(self._result)


def _is_shifted(given: Options) -> bool:
    """Whether the domain is no plain simplex, so that its size comes from the bounds."""
    return not isinstance(given.total, float) or bool((np.array(given.lower) < 0).any())


def _neighbours(u: Floats, domain: Domain, reach: Floats) -> tuple[Floats, Floats]:
    """Feasible points a fair step away, and each step as a share of its two variables' reach."""
    lo, hi = domain.box()
    donors = np.argsort(lo - u, kind="stable")[:_NEIGHBOURS]
    takers = np.random.default_rng(0).permutation(np.flatnonzero(u < hi))[:_NEIGHBOURS]
    donors, takers = np.repeat(donors, len(takers)), np.tile(takers, len(donors))
    reach = np.minimum(reach[donors], reach[takers])
    step = np.ceil(_STEP * reach) if domain.integral else _STEP * reach
    steps = np.minimum(np.minimum((u - lo)[donors], (hi - u)[takers]), step) * (donors != takers)
    shares = np.divide(steps, reach, out=np.zeros(len(steps)), where=reach > 0)
    fair = np.flatnonzero(shares > 0.25 * shares.max(initial=0.0))
    points, rows = np.tile(u, (len(fair), 1)), np.arange(len(fair))
    points[rows, donors[fair]] -= steps[fair]
    points[rows, takers[fair]] += steps[fair]
    return np.clip(points, lo, hi), shares[fair]
