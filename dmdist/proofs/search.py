"""The search that writes a proof. Its nodes are the checker's own, so it takes no other step.

A node is a path from the root: its length, and for each step twice the move plus the side. A leaf
that holds against one value holds against any lower one. So workers need not agree on the best
point, as long as each records the one that it used.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.clock import now
from dmdist.errors import ProblemError
from dmdist.proofs.checker import Point, TooLarge
from dmdist.proofs.records import Best, piece_record, place_after, point_record
from dmdist.rationals import double_below, nearest_double
from dmdist.tree.run import BOUND, HEADER, SHARE
from dmdist.tree.search import Budget, Counters, Goal, Incumbent, Search, Step, root_node

Path = tuple[int, ...]


@contextmanager
def within_limits() -> Iterator[None]:
    """The checker's refusal of a size, as an error about the problem."""
    try:
        yield
    except TooLarge as error:
        raise ProblemError(
            f"This is too large for an exact proof: {error}. "
            "Use fewer variables, or shorter numbers."
        ) from None


class Aim(NamedTuple):
    """What is to be proven, in the polynomial's own units."""

    slack: Fraction
    """The claim's gap: no value is this much below the best."""
    ceiling: Fraction | None
    """For a question of sign: either no value is below this, or the best is negative."""
    unit: Fraction
    """The factor from those units to the doubles that the coordinator sees."""

    def level(self, best: Best) -> Fraction:
        """z, which the tree has to show that no value is below."""
        z = best.value - self.slack
        return z if self.ceiling is None else min(z, self.ceiling)

    def needs_no_tree(self, best: Best) -> bool:
        """Whether this point answers the question by itself."""
        return self.ceiling is not None and best.value < 0


class Leaf(NamedTuple):
    """The lines that close a node, and a z that they hold for."""

    text: str
    bound: Fraction


class Fork(NamedTuple):
    """The line that divides a node, its move as a number, and the first child's share."""

    text: str
    move: int
    share: float


class ExactSearch(Search):
    """Walks a tree to its very end: a bound in doubles cannot close a node."""

    goal, headroom, timed, node_work = Goal(slack=-math.inf), 0, True, 30_000

    def __init__(self, top: Any, n: int, deepest: int, aim: Aim) -> None:
        self.top, self.n, self.deepest, self.aim = top, n, deepest, aim
        self.recorded: Best | None = None
        """A point that the trail is known to hold."""
        self.__setstate__({})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._best: Any = self.recorded
        self._tried = b""
        self._path: Path = ()
        self._nodes = [self.top]

    @abstractmethod
    def child(self, node: Any, move: int, side: int) -> Any:
        """One of a fork's two children."""

    @abstractmethod
    def visit(self, node: Any, depth: int) -> Leaf | Fork:
        """Closes or divides a node, and may `offer` points."""

    @abstractmethod
    def near(self, x: Floats) -> Best:
        """A good exact point, given one in doubles."""

    @abstractmethod
    def least_coefficient(self) -> Fraction:
        """The z at which the root closes."""

    def root(self) -> Floats:
        bound = double_below(self.least_coefficient() * self.aim.unit)
        return root_node(np.zeros(1 + self.deepest), bound=bound)

    def seed(self, start: Floats | None) -> Floats:
        return np.eye(1, self.n)[0] if start is None else start

    def offer(self, found: Best) -> None:
        """Takes a point if it is better."""
        self._best = (self._best or found).or_better(found)

    def recording(self, start: Step) -> Step:
        """A first step, with the record of its point, which later steps need not repeat."""
        self._take(start.incumbent)
        self.recorded = self._best
        return start._replace(counters=start.counters + Counters(trail=point_record(self._best)))

    @within_limits()
    def advance(self, frontier: Floats, incumbent: Incumbent, budget: Budget) -> Step:
        deadline = now() + budget.seconds
        self._take(incumbent)
        stack = [(_path_in(each), each[BOUND], each[SHARE]) for each in frontier]
        pieces: list[list[Any]] = []  # Each is its start, its end, and then its lines.
        nodes, bounds = 0, []
        while stack and nodes < budget.nodes and (not nodes or now() < deadline):
            path, bound, share = stack.pop()
            nodes += 1
            if self.aim.needs_no_tree(self._best):
                bounds.append(self.least_coefficient())
                continue
            step, place = self.visit(self._node_at(path), len(path)), bytes(c & 1 for c in path)
            if not pieces or pieces[-1][1] != place:
                pieces.append([place, place])
            pieces[-1].append(step.text)
            if isinstance(step, Leaf):
                pieces[-1][1] = place_after(place)
                bounds.append(step.bound)
            else:
                pieces[-1][1] = place + b"\0"
                stack.append(((*path, 2 * step.move + 1), bound, share * (1.0 - step.share)))
                stack.append(((*path, 2 * step.move), bound, share * step.share))
        records = [piece_record(start, end, "".join(lines)) for start, end, *lines in pieces]
        records += [] if self._best is self.recorded else [point_record(self._best)]
        floor = double_below(min(bounds) * self.aim.unit) if bounds else math.inf
        counters = Counters(nodes, 0, floor, b"".join(records))
        return Step(self._frontier(stack), incumbent.or_better(self._incumbent()), counters)

    def _take(self, incumbent: Incumbent) -> None:
        promising = self._best is None or incumbent.value < self._incumbent().value
        if promising and self._tried != (tried := incumbent.point.tobytes()):
            self.offer(self.near(incumbent.point))
            self._tried = tried

    def _incumbent(self) -> Incumbent:
        value, point = self._best
        return Incumbent(nearest_double(value * self.aim.unit), doubles_of(point, self.n))

    def _node_at(self, path: Path) -> Any:
        """The node of a path, rebuilt from where that parts with the last path."""
        shared = min(len(path), len(self._path))
        while path[:shared] != self._path[:shared]:
            shared -= 1
        del self._nodes[shared + 1 :]
        for step in path[shared:]:
            self._nodes.append(self.child(self._nodes[-1], step >> 1, step & 1))
        self._path = path
        return self._nodes[-1]

    def _frontier(self, stack: list[tuple[Path, float, float]]) -> Floats:
        frontier = np.zeros((len(stack), HEADER + 1 + self.deepest))
        for node, (path, bound, share) in zip(frontier, stack):
            node[: HEADER + 1 + len(path)] = bound, share, len(path), *path
        return frontier


def _path_in(node: Floats) -> Path:
    return tuple(node[HEADER + 1 : HEADER + 1 + int(node[HEADER])].astype(int).tolist())


def doubles_of(point: Point, n: int) -> Floats:
    """The n coordinates of an incumbent's point, as doubles."""
    total = sum(point.values())
    return np.array([point.get(j, 0) / total for j in range(n)])


def weights_of(x: Floats) -> Point:
    """Integers in just the proportions of a point's positive coordinates."""
    ratios = {j: part.as_integer_ratio() for j, part in enumerate(x.tolist()) if part > 0}
    common = max(bottom for _, bottom in ratios.values())
    return {j: top * (common // bottom) for j, (top, bottom) in ratios.items()}
