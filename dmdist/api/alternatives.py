"""alternatives: the best points that differ from each other, or all the optima."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from dmdist.api.solve import solve
from dmdist.api.sweeps import MOST_RUNS, Sweep
from dmdist.arrays import EPSILON
from dmdist.errors import DmdistError, EmptyBoundsError, OptionError, UnprovableError
from dmdist.frontend.blocks.flattening import flattened, held_by, without_derived_limits
from dmdist.frontend.bounds import bounds_of
from dmdist.frontend.differences import Differences, without_hairs
from dmdist.frontend.problem import Problem
from dmdist.options import Options, parse_options
from dmdist.oracles.calls import Calls, Memory
from dmdist.result import Result, sign_of
from dmdist.runtime.coordinator import Controls
from dmdist.solving.explaining import AsStated
from dmdist.solving.regions import Ranking, RankingFile, Region
from dmdist.solving.reporting import stopped
from dmdist.solving.requests import make_request
from dmdist.solving.resuming import fingerprint_of
from dmdist.solving.series import Series

_CLEAR_OF_TIES = 1e-7  # A cutoff that is too high only costs time.


def alternatives(
    problem: Problem,
    *,
    count: int | None = None,
    within: float | None = None,
    apart: float | None = None,
    sense: str = "minimize",
    **options: Any,
) -> Sweep:
    """The `count` best points that differ, or all that are `within` so much of the optimum.

    Each is the proven best of those that differ from all the earlier ones: by `apart` in some
    variable, as a share of its range, or else in a discrete decision. The options are those of
    `minimize`, and its limits are for the whole list. `complete` says whether that is proven.
    """
    _check(count, within, apart, checked := parse_options(options))
    request = make_request(problem, sense, checked)
    search = _BestFirst(problem, sense, checked if problem.block_space else request.options, apart)
    return search.run(count, within)


def _check(count: Any, within: Any, apart: Any, options: Options) -> None:
    def is_between(value: Any, least: float, most: float, kinds: Any = float | np.floating) -> bool:
        is_a_number = isinstance(value, int | np.integer | kinds) and not isinstance(value, bool)
        return value is None or (is_a_number and least <= value <= most)

    if count is None and within is None:
        raise OptionError("Say where the list ends: give count, within or both.")
    if not is_between(count, 1, MOST_RUNS, int):
        raise OptionError(f"count is a whole number from 1 to {MOST_RUNS:,}, not {count!r}.")
    if not is_between(within, 0.0, math.inf):
        raise OptionError(f"within is a distance from the optimum, 0 or more; not {within!r}.")
    if not is_between(apart, 1e-6, 1.0):
        raise OptionError(f"apart is a share of a range, from 1e-6 to 1; not {apart!r}.")
    for name in (name for name in ("target", "proof", "eps") if getattr(options, name) is not None):
        raise OptionError(f"{name} is for a single solve. Leave it out of alternatives.")


class _BestFirst:
    """Searches the region with the lowest bound, until the best point of all regions is proven."""

    def __init__(self, problem: Problem, sense: str, options: Options, apart: float | None) -> None:
        self._sense, self._sign = sense, sign_of(sense)
        self._space = space = problem.block_space
        self._parts = [(problem, options)]
        counted = np.full(problem.n, options.max_nonzero is not None)
        if space:
            self._parts = [flattened(problem, options, k) for k in range(space.count)]
            counted = held_by(space, options, "max_nonzero")
        self._options, self._series, self._memory = options, Series(options), Memory()
        has_choices = bool(space and space.choices)
        self._differences = Differences(*self._parts[0], apart, counted, has_choices=has_choices)
        box = bounds_of(len(counted), self._parts[0][1])
        self._ranking = Ranking([Region(k, box) for k in range(len(self._parts))])
        self._file = None
        if options.checkpoint:
            prints = [
                list(fingerprint_of(part, make_request(part, sense, own)))
                for part, own in self._parts
            ]
            self._file = RankingFile(options.checkpoint, [apart, *prints])
            self._ranking = self._file.load() or self._ranking

    def run(self, count: int | None, within: float | None) -> Sweep:
        """The list. With `within`, it is complete only if `count` has left none out."""
        most, complete = count or MOST_RUNS, False
        try:
            complete = self._extend(most, within)
            if self._file:
                self._file.save(self._ranking)
        except KeyboardInterrupt:  # It may be half changed, so the last that was saved stands.
            self._series.interrupt()
        except DmdistError as error:
            error.sweep = self._sweep(most, within, complete=False)
            raise
        return self._sweep(most, within, complete=complete)

    def _extend(self, count: int, within: float | None) -> bool:
        ranking, has_searched = self._ranking, False
        while within is not None or len(ranking.listed) < count:
            candidates, limit = ranking.candidates(), self._limit(within)
            best = candidates[0].value if candidates else math.inf
            lowest = ranking.lowest_open()
            if lowest and lowest.bound <= limit and lowest.bound < best - self._tol(best):
                if lowest.is_unprovable or (self._series.stop and has_searched):
                    return False
                wanted = candidates[max(count - len(ranking.listed), 1) - 1 :]
                self._search(lowest, min([limit, *(each.value for each in wanted[:1])]))
                has_searched = True
            elif not candidates or best > limit + self._tol(best):
                return True
            elif len(ranking.listed) >= count:
                return False
            elif ranking.tol is None:
                ranking.share_tolerance(candidates[0])
            else:
                ranking.take(candidates[0], self._parts_of)
        return True

    def _limit(self, within: float | None) -> float:
        listed = self._ranking.listed or self._ranking.candidates()
        return math.inf if within is None or not listed else listed[0].value + within

    def _tol(self, value: float) -> float:
        """The gap that each search proves at such a value. Even on a grid, ties are rounded."""
        size = abs(value) if math.isfinite(value) else 0.0
        return max(
            self._ranking.tol or 0.0, size * max(self._options.rel_tol or 0.0, 64.0 * EPSILON)
        )

    def _search(self, region: Region, wanted: float) -> None:
        """Finds a region's best point, or else shows that it is worse than the value wanted."""
        (part, options), ranking = self._parts[region.combination], self._ranking
        cutoff = wanted + max(2.0 * self._tol(wanted), _CLEAR_OF_TIES * (1.0 + abs(wanted)))
        changes: dict[str, Any] = {"lower": region.box[0].tolist(), "upper": region.box[1].tolist()}
        changes |= (
            {"tol": options.tol or ranking.tol or None, "x0": None} if ranking.searches else {}
        )
        changes["checkpoint"] = self._file and self._file.before_a_search(ranking)
        own = (
            without_derived_limits(self._space, self._options, options) if self._space else options
        )
        options = options.model_copy(update=changes | self._series.limits())
        try:
            controls = Controls(calls=Calls(self._memory))
            result = solve(
                part, self._sense, options, controls, cutoff=cutoff, stated=AsStated(own)
            )
        except EmptyBoundsError:
            result = None
        except UnprovableError as error:  # Rounding is coarser here than at the optimum.
            if self._options.tol or not (
                ranking.tol and error.result and error.result.gap < math.inf
            ):
                raise
            ranking.tol = 4.0 * max(ranking.tol, error.result.gap)
            ranking.searches += 1
            return
        ranking.note(
            region,
            result and self._series.count(result),
            cutoff - self._tol(wanted),
            self._parts_of,
        )

    def _parts_of(self, region: Region, listed: list[Region]) -> Iterator[Region] | None:
        """What is left of a region whose point is too like a listed one; None if it is not."""
        for earlier in listed:
            if earlier.combination == region.combination and not self._differences.differ(
                region.x, earlier.x
            ):
                boxes = self._differences.boxes_round(earlier.x, region.box)
                return (Region(region.combination, box, region.bound) for box in boxes)
        return None

    def _sweep(self, count: int, within: float | None, *, complete: bool) -> Sweep:
        """The proven points; and after them, if the list was cut short, the best of the rest."""
        ranking, stop = self._ranking, self._series.stop
        listed = [
            each
            for each in ranking.listed[:count]
            if each.value <= self._limit(within) + self._tol(each.value)
        ]
        results = [self._result_of(each, each.bound) for each in listed]
        found = (each for each in ranking.regions if each.value < math.inf)
        known = (each for each in found if self._parts_of(each, listed) is None)
        best = min(known, key=lambda each: each.value, default=None)
        if best and not complete and len(results) < count and best.value <= self._limit(within):
            result = self._result_of(best, min(each.bound for each in ranking.regions))
            results.append(stopped(result, stop or "unproven"))
        ranks = [{"rank": rank} for rank in range(1, len(results) + 1)]
        return Sweep(ranks, results, interrupted=stop == "interrupted", complete=complete)

    def _result_of(self, region: Region, bound: float) -> Result:
        result, space = region.result, self._space
        assert result is not None
        bound = min(bound, region.value)
        result = dataclasses.replace(
            result,
            x=without_hairs(region.x),
            bound=self._sign * bound,
            tol=max(result.tol, self._tol(region.value), region.value - bound),
        )
        return space.in_blocks(result, region.combination) if space else result
