"""Proofs for quadratics: branch on the support, and cover large faces with sums of squares."""

from collections import defaultdict
from contextlib import suppress
from fractions import Fraction
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.proofs.checker import Face, Point, TooLarge
from dmdist.proofs.descent import descend, pulls_at
from dmdist.proofs.records import Best
from dmdist.proofs.search import Aim, ExactSearch, Fork, Leaf, doubles_of
from dmdist.proofs.squares import Balanced, Squares, exact_squares
from dmdist.proofs.writing import lines_of_point, lines_of_squares
from dmdist.tree.search import Method
from dmdist.tuning import tuning

_FEWEST_CANDIDATES = 8  # With fewer, a subtree costs less than squares.
_NODES_AN_ENTRY, _ENTRIES_TO_START = 0.3, 200  # What squares cost, in nodes of that estimate.
_ROUNDS, _TANGENT_ROUNDS = 100, 10
_NODE_BUDGET = 200  # After squares fail at a level, the tree gets this much work an entry.
_FINE = 1 << 200  # A factor that makes `excess` round off next to nothing.


class SupportProof(ExactSearch):
    """A node is a `Face`, and a move is the candidate that it takes or leaves out."""

    method = Method("exact stationary", "support", "in integers")

    def __init__(self, face: Face, aim: Aim) -> None:
        super().__init__(face, len(face.M), len(face.M), aim)
        self.least_entry = Fraction(min(map(min, face.M)), face.scale)
        self.eager = tuning().squares_everywhere

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._work, self._due = 0, defaultdict[int, int](int)

    def least_coefficient(self) -> Fraction:
        return self.least_entry

    def near(self, x: Floats) -> Best:
        return descend(self.top, x)

    def child(self, node: Any, move: int, side: int) -> Any:
        self._work += len(node.candidates) * (1 if side else 4 + len(node.S))
        return node.without(move) if side else node.including(move)

    def visit(self, node: Any, depth: int) -> Leaf | Fork:
        face: Face = node
        if point := face.better_point(self.aim.level(self._best)):
            self.offer(Best(Fraction(face.value, face.scale * face.det), point))
        z, level = self.aim.level(self._best), len(face.S)
        if not (suspects := face.suspects(z)):
            return Leaf("close\n", z)
        p, size = self._next_of_the_best(face), level + len(face.candidates)
        if self.eager or (
            len(face.candidates) >= _FEWEST_CANDIDATES and self._work >= self._due[level]
        ):
            large = self.eager or _outgrows(
                face, z, _NODES_AN_ENTRY * (size**2 + _ENTRIES_TO_START)
            )
            if large and (leaf := self._cover(face)):
                return leaf
            if p is None:  # A failure on the one path to the best says little of other faces.
                self._due[level] = self._work + _NODE_BUDGET * size * (size if large else 1)
        p = _steepest(face, suspects) if p is None else p
        return Fork(f"branch {p + 1}\n", p, min(0.5, 4.0 / len(face.candidates)))

    def _next_of_the_best(self, face: Face) -> int | None:
        """Going straight to the best support leaves every other face without it, and so above z."""
        best = self._best.point
        rest = best.keys() - face.S
        on_the_way = len(rest) + len(face.S) == len(best) and rest <= face.candidates.keys()
        return max(rest, key=best.__getitem__, default=None) if on_the_way else None

    def _cover(self, face: Face) -> Leaf | None:
        """Squares alone where the face stays above z, and else round the tangent at its least."""
        variables = [*face.S, *face.candidates]
        inside = self._best.point.keys() <= set(variables)
        touches = inside and self._best.value == self.aim.level(self._best)
        if not touches and (leaf := self._cover_round(face, {})):
            return leaf
        if not (inside or Balanced(_hessian(face)).looks_semidefinite):
            return None
        x = doubles_of(self._best.point, self.n) * np.isin(range(self.n), variables)
        least = descend(face, x / x.sum() if x.any() else np.eye(1, self.n, variables[0])[0])
        self.offer(least)
        return self._cover_round(face, least.point) if _is_stationary(face, least.point) else None

    def _cover_round(self, face: Face, p: Point) -> Leaf | None:
        z = self.aim.level(self._best)
        variables, R = face.excess(z, p, _FINE)
        squares = Balanced(R).rounded_squares(
            [j in p for j in variables], _TANGENT_ROUNDS if p else _ROUNDS
        )
        if squares:
            return _leaf(face, z, p, [(w / (_FINE * face.scale), c) for w, c in squares])
        if p and Balanced(H := _hessian(face, min(p))).looks_semidefinite:
            squares = exact_squares(H)
        return (
            None
            if squares is None
            else _leaf(face, z, p, [(w / face.scale, c) for w, c in squares])
        )


def _steepest(face: Face, suspects: list[int]) -> int:
    return min(suspects, key=lambda j: face.candidates[j][1])


def _outgrows(face: Face, z: Fraction, nodes: float) -> bool:
    """Whether its tree seems to have more nodes, going by its steepest path."""
    sets, depth = 1.0, 0
    while sets <= nodes and (suspects := face.suspects(z)):
        depth += 1
        sets *= max(len(suspects) / depth, 2.0)
        face = face.including(_steepest(face, suspects))
    return sets > nodes


def _leaf(face: Face, z: Fraction, p: Point, squares: Squares) -> Leaf | None:
    with suppress(TooLarge):
        if face.covered(z, p, squares):
            return Leaf("".join([*lines_of_point(p), *lines_of_squares(squares), "cover\n"]), z)
    return None


def _hessian(face: Face, b: int | None = None) -> list[list[int]]:
    """On the whole face, in the directions from its vertex b."""
    M, others = face.M, sorted([*face.S, *face.candidates])
    others.remove(b := others[0] if b is None else b)
    return [[M[j][k] - M[b][j] - M[b][k] + M[b][b] for k in others] for j in others]


def _is_stationary(face: Face, p: Point) -> bool:
    pulls = pulls_at(face, p, [*face.S, *face.candidates])
    return {pulls[j] for j in p} == {min(pulls.values())}
