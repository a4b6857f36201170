"""conflict: limits that cannot hold together, and how far each of them would have to give."""

import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from dmdist.api.solve import solve
from dmdist.display.text import html_table, plain_table
from dmdist.errors import DmdistError, EmptyBoundsError
from dmdist.explanation import distinct
from dmdist.frontend.constraints.as_objective import Restated
from dmdist.frontend.constraints.traced import constrained
from dmdist.frontend.limits import COUNT, LOWER, UPPER, Limit, Limits
from dmdist.frontend.problem import Problem
from dmdist.model.expression import Expr
from dmdist.options import Options, parse_options
from dmdist.result import Result, sense_of
from dmdist.solving.requests import check_problem, make_request
from dmdist.solving.series import Series

# These are about the objective or about a single search.
_PASSED_OVER = "tol", "rel_tol", "eps", "target", "proof", "checkpoint", "x0", "callback"
_REL_TOL_OF_BLACK_BOXES = 1e-3


@dataclass(frozen=True, repr=False)
class Conflict:
    """Limits that are proven not to hold together. The fields are in docs/explanations.md."""

    names: tuple[str, ...]
    relaxations: dict[str, float | None]
    minimal: bool
    sufficient: tuple[str, ...]

    def __repr__(self) -> str:
        return "\n\n".join(filter(None, [self._message(), plain_table(self._table())]))

    def _repr_html_(self) -> str:
        return html_table([("conflict", self._message())]) + html_table(self._table(), header=True)

    def _message(self) -> str:
        if not self.names:
            return "No point has the total, whatever the other limits are."
        doubt = "" if self.minimal else ", though some of them may not be needed"
        return (
            "This cannot hold." if len(self.names) == 1 else f"These cannot hold together{doubt}."
        )

    def _table(self) -> list[tuple[str, str]]:
        rows = [("limit", "would have to give")] * bool(self.names)
        for name, amount in self.relaxations.items():
            remark = ", and another conflict remains" * (name not in self.sufficient)
            rows.append((name, "not known" if amount is None else f"{amount:.6g}{remark}"))
        return rows


def conflict(problem: Problem, **options: Any) -> Conflict | None:
    """Limits that cannot hold together, of which none can be left out; or None if all can hold.

    The options are those of `minimize`. The objective is not read, and the limits on time and on
    nodes are for all the searches together.
    """
    check_problem(problem, "minimize")
    checked = parse_options(options).model_copy(update=dict.fromkeys(_PASSED_OVER))
    return _DeletionFilter(problem, checked).run()


class _DeletionFilter:
    """Chinneck's filter, which leaves limits out while the rest are proven to have no point."""

    def __init__(self, problem: Problem, options: Options) -> None:
        count = problem.block_space.count if problem.block_space else 1
        self._series, self._is_minimal, self._has_black_boxes = Series(options), True, False
        self._combinations = [Limits(problem, options, k) for k in range(count)]
        for limits in self._combinations:
            self._count_values(limits)
        self._names = {limit: each.name_of for each in self._combinations for limit in each}
        self._every = set(self._names)
        self._last: Result | None = None

    def _count_values(self, limits: Limits) -> None:
        """Traces the constraints within the bounds; or without them, if those have no point."""
        nothing, stated = _without_objective(limits), limits.options
        for options in (stated, limits.options_with(())):
            changes = {"tol": 1.0, "constraints": stated.constraints}
            with suppress(EmptyBoundsError):
                request = make_request(nothing, "minimize", options.model_copy(update=changes))
                if traced := constrained(nothing, request).constraints:
                    limits.counts = dict(enumerate(traced.value_counts()))
                    self._has_black_boxes |= bool(traced.black_boxes) and options is stated
                return

    def run(self) -> Conflict | None:
        if (is_feasible := self._is_feasible(self._every)) is None:
            assert self._last is not None
            error = DmdistError(
                f"It is not known yet whether any point is feasible. {self._last.message}"
            )
            error.result = self._last
            raise error
        if is_feasible:
            return None
        # A black box's promise need not hold outside the bounds, so they stay as they are.
        fixed = {
            each for each in self._every if self._has_black_boxes and each.kind in (LOWER, UPPER)
        }
        candidates = [each for each in self._names if each not in fixed]
        kept, amounts, sufficient = set(self._every), dict[Limit, float | None](), set()
        try:
            self._filter(kept, candidates)
            for limit in (each for each in candidates if each in kept):
                if (amount := self._relaxation(limit, self._every - {limit})) == math.inf:
                    amount = self._relaxation(limit, kept - {limit})
                elif amount is not None:
                    sufficient.add(limit)
                amounts[limit] = amount
        except KeyboardInterrupt:
            self._is_minimal &= bool(amounts)
        found = [each for each in candidates if each in kept]
        names = dict(zip(found, distinct([self._names[each](each) for each in found])))
        return Conflict(
            tuple(names.values()),
            {name: amounts.get(limit) for limit, name in names.items()},
            self._is_minimal,
            tuple(name for limit, name in names.items() if limit in sufficient),
        )

    def _filter(self, kept: set[Limit], candidates: list[Limit]) -> None:
        """Leaves out each half of some limits if it can, or else what it can of that half."""
        middle = (len(candidates) + 1) // 2
        for half in filter(None, (candidates[:middle], candidates[middle:])):
            is_feasible = None
            if not self._series.stop:
                with suppress(DmdistError):  # As where the code fails outside the bounds.
                    is_feasible = self._is_feasible(kept.difference(half))
            if is_feasible is False:
                kept.difference_update(half)
            elif len(half) > 1 and not self._series.stop:
                self._filter(kept, half)
            elif is_feasible is None or len(half) > 1:
                self._is_minimal = False

    def _is_feasible(self, kept: Collection[Limit], **changes: Any) -> bool | None:
        """None if a search has left that open."""
        is_feasible: bool | None = False
        for limits in self._combinations:
            options = limits.options_with(kept).model_copy(update=changes | {"tol": 1.0})
            if (result := self._solved(_without_objective(limits), 1.0, options)) is None:
                continue
            if result.x is not None:
                return True
            is_feasible, self._last = None, result
        return is_feasible

    def _relaxation(self, limit: Limit, others: set[Limit]) -> float | None:
        """How far it has to give for the others: infinite if they conflict, None if unknown."""
        with suppress(DmdistError):
            if not self._series.stop:
                return (
                    self._more_variables(others)
                    if limit.kind == COUNT
                    else self._excess(limit, others)
                )
        return None

    def _more_variables(self, others: set[Limit]) -> float | None:
        stated, n = self._combinations[0].options.max_nonzero or 0, self._combinations[0].problem.n
        too_few, enough = stated, n + 1
        while enough - too_few > 1:
            middle = (too_few + enough) // 2
            if (is_feasible := self._is_feasible(others, max_nonzero=middle)) is None:
                return None
            too_few, enough = (too_few, middle) if is_feasible else (middle, enough)
        return enough - stated if enough <= n else math.inf

    def _excess(self, limit: Limit, others: set[Limit]) -> float | None:
        least, rel_tol = math.inf, _REL_TOL_OF_BLACK_BOXES if self._has_black_boxes else None
        for limits in (each for each in self._combinations if limit in set(each)):
            options = limits.options_with(others).model_copy(update={"rel_tol": rel_tol})
            excess = 0.0
            for problem, sign, number in limits.excesses(limit):
                if (result := self._solved(problem, sign, options)) and not result.success:
                    return None
                excess = max(excess, sign * (result.fun - number) if result else math.inf)
            least = min(least, excess)
        return least

    def _solved(self, problem: Problem, sign: float, options: Options) -> Result | None:
        """The result, unless no point is feasible."""
        sense = sense_of(sign)
        options = options.model_copy(update=self._series.limits())
        try:
            result = self._series.count(solve(problem, sense, options))
        except EmptyBoundsError:
            return None
        return None if result.status == "infeasible" else result


def _without_objective(limits: Limits) -> Problem:
    return Restated(limits.problem, lambda _: Expr(0.0))
