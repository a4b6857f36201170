"""Proofs for polynomials: bisect simplices until their Bernstein coefficients are high enough."""

from fractions import Fraction
from itertools import combinations, combinations_with_replacement
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.errors import OptionError
from dmdist.proofs.checker import DEEPEST, MOST_BITS, Cell, Terms, value_at
from dmdist.proofs.records import Best
from dmdist.proofs.search import Aim, ExactSearch, Fork, Leaf, weights_of
from dmdist.tree.search import Method


class BisectionProof(ExactSearch):
    """A node is a `Cell` with its vertices in doubles, which only guide."""

    method = Method("exact Bernstein", "bisect", "in integers")

    def __init__(self, cell: Cell, terms: Terms, aim: Aim) -> None:
        super().__init__((cell, np.eye(cell.n)), cell.n, DEEPEST, aim)
        self.terms = terms
        self.lists = list(combinations_with_replacement(range(cell.n), cell.degree))
        self.corners = [k for k, vertices in enumerate(self.lists) if vertices[0] == vertices[-1]]

    def least_coefficient(self) -> Fraction:
        return Fraction(min(self.top[0].coefficients), self.top[0].scale)

    def near(self, x: Floats) -> Best:
        point = weights_of(x)
        return Best(value_at(self.terms, point), point)

    def child(self, node: Any, move: int, side: int) -> Any:
        (cell, vertices), (i, j) = node, divmod(move, self.n)[:: -1 if side else 1]
        vertices = vertices.copy()
        vertices[j] = 0.5 * (vertices[i] + vertices[j])
        return cell.half(i, j), vertices

    def visit(self, node: Any, depth: int) -> Leaf | Fork:
        cell, vertices = node
        b, best = cell.coefficients, self._best.value
        lowest = min(range(self.n), key=lambda j: b[self.corners[j]])
        if b[self.corners[lowest]] * best.denominator < best.numerator * cell.scale:
            self.offer(self.near(vertices[lowest]))
        if cell.closes(self.aim.level(self._best)):
            return Leaf("close\n", Fraction(min(b), cell.scale))
        # The least coefficient differs from a value by the curvature along its own edges.
        edges = list(combinations(sorted(set(self.lists[b.index(min(b))])), 2))
        size = (depth + 1) * len(b) * max(map(abs, b)).bit_length()
        if not edges or depth == DEEPEST or size > MOST_BITS:
            raise OptionError("A proof to within this tol would be too deep. Give a larger tol.")
        i, j = max(edges, key=lambda edge: np.abs(vertices[edge[0]] - vertices[edge[1]]).sum())
        return Fork(f"split {i + 1} {j + 1}\n", i * self.n + j, 0.5)
