"""Expressions that call black boxes, as one tape whose leaves are those calls."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.atoms.cells import CELL
from dmdist.atoms.table import SUM
from dmdist.errors import ProblemError
from dmdist.model.calls import calls_in
from dmdist.model.expression import Expr, Node, Variable, combine_all
from dmdist.model.layout import Layout, Slack
from dmdist.oracles.calls import current_calls
from dmdist.oracles.promises import Callee
from dmdist.oracles.rehearsal import Rehearsal, Understudy
from dmdist.oracles.user_functions import UserFunction
from dmdist.tape.leaves import evaluate_with_leaves

MOST_CALLS = 1000

Answers = Callable[[list[int], list[Floats]], list[Floats]]
"""The values of the sites with some numbers, given rows of arguments for each."""


class Site(NamedTuple):
    """One place where a formula calls a black box."""

    callee: Callee
    entries: Ints
    """The arguments' entries."""
    sizes: Floats
    """The size of each argument's terms, for those that are linear."""
    level: int
    """How deeply other calls are nested in its arguments."""


class _LeafLayout(Layout):
    def _leaf(self, node: Node) -> int:
        return self._append(SUM, 0, 0, 0.0)


class CallTape:
    """A point of it holds x, then a value for each site, and then one for each `Slack`.

    `codes` are the user's functions of a search's x that the expressions were traced from.
    """

    def __init__(
        self, exprs: Sequence[Expr], n: int, total: float, codes: Sequence[UserFunction] = ()
    ) -> None:
        calls, self.n, self.codes = calls_in(*exprs), n, list(codes)
        if len(calls) > MOST_CALLS:
            raise ProblemError(too_many_calls(len(calls)))
        slacks = [node for node in combine_all(*exprs).used_nodes() if node.atom is Slack]
        operands = [operand for call in calls for operand in call.operands]
        layout = _LeafLayout(Expr(0.0), n, total, also=(*exprs, *operands))
        self.tape, self.outputs = layout.tape, np.array(list(map(layout.place, exprs)))
        self.leaves = np.array([layout.places[node] for node in calls + slacks], dtype=np.int64)
        self.slacks = np.array([node.number for node in slacks])
        self.places = np.full(len(self.tape.entries), -1)
        """For each entry, its place in a point, or -1."""
        self.places[np.append(np.arange(n), self.leaves)] = np.arange(n + len(self.leaves))
        levels: dict[Node, int] = {}
        for call in calls:
            levels[call] = 1 + max(map(levels.__getitem__, calls_in(*call.operands)), default=-1)
        self.sites = [
            Site(
                call.data,
                np.array(list(map(layout.place, call.operands))),
                np.array([_size_of(operand, total) for operand in call.operands]),
                levels[call],
            )
            for call in calls
        ]
        self.levels = [
            [j for j, site in enumerate(self.sites) if site.level == level]
            for level in range(1 + max(levels.values(), default=-1))
        ]

    def entries_at(self, points: Floats, wanted: Ints) -> Floats:
        """A row of some entries' values for each of its own points."""
        cells, values = np.zeros(len(self.places), CELL), np.empty((len(points), len(wanted)))
        evaluate_with_leaves(self.tape, cells, self.places, np.array(points), wanted, values)
        return values

    def values(self, x: Floats, understudy: Understudy | None = None) -> Floats:
        """A row of the expressions' values for each x, by true calls or by an understudy."""
        if understudy is None:
            return self.entries_at(self.called(x)[0], self.outputs)

        def answers(sites: list[int], arguments: list[Floats]) -> list[Floats]:
            callees = (self.sites[j].callee for j in sites)
            return [understudy(c.function, c.points(rows)) for c, rows in zip(callees, arguments)]

        return self.entries_at(self.completed(x, answers)[0], self.outputs)

    def called(self, x: Floats, only: Any = None) -> tuple[Floats, dict[int, Floats]]:
        """`completed` by true calls, side by side, at the arguments that the code itself passes."""

        def answers(sites: list[int], arguments: list[Floats]) -> list[Floats]:
            callees = [self.sites[j].callee for j in sites]
            questions = [(c.function, c.points(rows)) for c, rows in zip(callees, arguments)]
            return current_calls().answer(questions)

        return self.completed(x, answers, only, as_coded=True)

    def completed(
        self, x: Floats, answers: Answers, only: Any = None, *, as_coded: bool = False
    ) -> tuple[Floats, dict[int, Floats]]:
        """Each x as one of its own points, and each site's arguments there.

        A site that has no finite arguments, or that a mask `only` leaves out, has the value NaN.
        """
        points, arguments = np.zeros((len(x), self.n + len(self.leaves))), dict[int, Floats]()
        points[:, : self.n], points[:, self.n : self.n + len(self.sites)] = x, math.nan
        for level in self.levels:
            if not (sites := [j for j in level if only is None or only[j]]):
                break
            entries = [self.sites[j].entries for j in sites]
            table = self.entries_at(points, np.concatenate(entries))
            arguments |= zip(sites, np.hsplit(table, np.cumsum(list(map(len, entries)))[:-1]))
            for p in range(len(x)) if as_coded and self.codes else ():
                rehearsal = Rehearsal(self.codes, x[p])
                for site, traced in ((self.sites[j], arguments[j][p]) for j in sites):
                    own = rehearsal.nearest(site.callee.function, traced, site.sizes + abs(traced))
                    traced[:] = traced if own is None or np.isnan(traced).any() else own
            usable = [np.isfinite(arguments[j]).all(axis=1) for j in sites]
            found = answers(sites, [arguments[j][rows] for j, rows in zip(sites, usable)])
            for j, rows, values in zip(sites, usable, found):
                points[rows, self.n + j] = values
        return points, arguments


def too_many_calls(count: int) -> str:
    """The reason for refusing so many."""
    return (
        f"A problem may call black boxes in {MOST_CALLS:,} places, not {count:,}. "
        "Put the loop over data inside the black box."
    )


def _size_of(argument: Expr, total: float) -> float:
    factors = (factor for node, factor in argument.terms.items() if node.atom is Variable)
    return float(abs(argument.constant) + total * sum(map(abs, factors)))
