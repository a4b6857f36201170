"""The shape of each part of a formula on the domain, as in disciplined convex programming.

Every rule also holds if a kink's value is taken as one more variable, which is what lets a tangent
plane mix the kink's sides. So a kink is never graded finer than convex.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from dmdist.analysis.quadratic_parts import QuadraticPart
from dmdist.analysis.shapes import AFFINE, CONSTANT, UNKNOWN, Shape, of_product, of_sum, worst
from dmdist.analysis.structure import Structure
from dmdist.arrays import EPSILON
from dmdist.atoms.absolute import Absolute
from dmdist.atoms.base import Arc, Atom, Curve
from dmdist.atoms.exponentials import Exp
from dmdist.atoms.log_add_exp import LogAddExp
from dmdist.atoms.logarithms import Log, XLogX
from dmdist.atoms.maximum import Maximum
from dmdist.atoms.pivot import Pivot
from dmdist.atoms.power import Power
from dmdist.atoms.product import Product
from dmdist.atoms.rate import Rate
from dmdist.compiler.interpreter import interpret
from dmdist.linalg.lapack import is_definite
from dmdist.model.algebra import proportion, quotients_in
from dmdist.model.columns import (
    Largest,
    RunningMaximum,
    RunningSum,
    Stack,
    Take,
    Total,
    affine_of,
    least,
    split_affine,
)
from dmdist.model.expression import Expr, ExpressionGraph, Node, alone
from dmdist.model.layout import Composite, Ramp, Secant
from dmdist.model.matrices import Determinant, InverseEntry, LargestEigenvalue, LogDeterminant
from dmdist.stopping import check_stop

_DEEPEST = 100  # With more nodes they are taken in order, lest Python's stack overflow.


class Curvature:
    """Asks no further into a sum than its first term of no known shape."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.doubts: list[tuple[Expr, float]] = []
        """Sums that are convex only up to rounding, each with what that may cost a tangent."""
        self._known: dict[Hashable, Shape] = {}
        self._by_matrix: dict[Hashable, tuple[Shape, float]] = {}
        self._depth = 0
        self._divided_by: set[frozenset[Node]] | None = None

    def lifted(self, objective: Expr, also: tuple[Expr, ...] = ()) -> "Curvature":
        """The curvature of another expression on this domain. No matrix is factorised again."""
        other = Curvature(self.structure.lifted(objective, also))
        other._by_matrix = self._by_matrix
        return other

    def of(self, expr: Expr, sign: float = 1.0) -> Shape:
        """The shape of sign times the objective, or of sign times any operand."""
        if (key := (expr.key(), sign)) not in self._known:
            shape = self._of_sum(expr, sign)
            lo, hi = self.structure.interval(expr)
            nonnegative = shape.nonnegative or (lo >= 0 if sign > 0 else hi <= 0)
            self._known[key] = shape._replace(nonnegative=nonnegative)
        return self._known[key]

    def sign_of(self, expr: Expr) -> float:
        """1 or -1 if an operand keeps that sign; else 0."""
        lo, hi = self.structure.interval(expr)
        if lo >= 0 or hi <= 0:
            return 1.0 if lo >= 0 else -1.0
        return 1.0 * self.of(expr).nonnegative

    def of_node(self, node: Node) -> Shape:
        """The shape of a node of degree 2 or more."""
        if node not in self._known:
            check_stop()
            self._depth += 1
            if self._depth == _DEEPEST:
                for older in alone(node).used_nodes()[:-1]:
                    if older.degree > 1:
                        self.of_node(older)
            shape = self._by_its_rule(node)
            nonnegative = shape.nonnegative or self.structure.interval(alone(node))[0] >= 0
            self._known[node] = shape._replace(nonnegative=nonnegative)
            self._depth -= 1
        return self._known[node]

    def _by_its_rule(self, node: Node) -> Shape:
        rule = _RULES.get(node.atom, _curve if issubclass(node.atom, Curve) else _unknown)
        return rule(self, node)

    def of_perspective(self, t: Expr, inner: Expr) -> Shape:
        """The shape of t times a function of quotients by t, for a linear t of one sign."""
        if t.degree() != 1 or frozenset(t.terms) not in self._denominators(t.graph):
            return UNKNOWN
        sign = self.sign_of(t)
        shape = _Perspective(self, t.scaled(sign)).of(inner, sign) if sign else UNKNOWN
        return Shape.plain(shape.convex, shape.concave)

    def _denominators(self, graph: ExpressionGraph) -> set[frozenset[Node]]:
        if self._divided_by is None:
            bottoms = filter(None, map(_denominator_of, graph.nodes))
            self._divided_by = {frozenset(bottom.terms) for bottom in bottoms}
        return self._divided_by

    def _of_sum(self, expr: Expr, sign: float) -> Shape:
        linear, rest = split_affine(expr)
        terms = {node: sign * factor for node, factor in rest.terms.items()}
        shapes = [*_take_inverses(terms), *self._take_divergences(terms), *_take_mixtures(terms)]
        squares = {node: terms.pop(node) for node in list(terms) if node.degree == 2}
        for node, factor in terms.items():
            shapes.append(self.of_node(node).times(factor))
            if (
                len(shapes) > 1
                and (each := of_sum(shapes[-2:]))
                and not (each.convex or each.concave)
            ):
                return UNKNOWN
        parts = [self._of_terms(squares)] if squares else []
        if linear.terms or linear.constant or not rest.terms:
            graded = all(shape.nonnegative for shape in shapes + parts) and rest.terms
            positive = (
                bool(graded)
                and (least(linear.scaled(sign)) if linear.terms else sign * linear.constant) >= 0
            )
            own = (AFFINE if linear.degree() else CONSTANT)._replace(nonnegative=positive)
            (shapes if shapes else parts).append(own)
        if squares:
            parts = [self._of_quadratic(expr, sign, _summed(parts))]
        return _summed(shapes + parts)

    def _of_terms(self, terms: dict[Node, float]) -> Shape:
        """The shape of a sum. Once that bends both ways, only the terms' signs are asked for."""
        shapes: list[Shape] = []
        convex = concave = True
        for node, factor in terms.items():
            if not (convex or concave) and node.nonnegative and factor > 0:
                shapes.append(Shape(nonnegative=True))
                continue
            shapes.append(shape := self.of_node(node).times(factor))
            convex, concave = convex and shape.convex, concave and shape.concave
            if not (convex or concave or shape.nonnegative):
                break
        return _summed(shapes)

    def _of_quadratic(self, expr: Expr, sign: float, by_terms: Shape) -> Shape:
        """The matrix is asked only if the terms leave it open."""
        evident = (
            by_terms.convex_from <= 0.5
            or by_terms.concave
            or (by_terms.convex and expr.degree() > 2)
        )
        if evident:
            return by_terms
        if (key := (expr.key(), sign)) not in self._by_matrix:
            self._by_matrix[key] = _by_its_matrix(expr, sign, self.structure.total)
        shape, doubt = self._by_matrix[key]
        self.doubts += [(expr, doubt)] * (doubt > 0)
        return by_terms.joined(shape)

    def _take_divergences(self, terms: dict[Node, float]) -> list[Shape]:
        """a log a - a log b is convex, for an affine a and a concave b."""
        entropies = {node.operands[0].key(): node for node in terms if node.atom is XLogX}
        found = []
        for node in [node for node in terms if node.atom is Product] if entropies else ():
            a, (logarithm, _) = node.operands[0], Expr(0.0, node.operands[1].terms).lone_term()
            entropy = entropies.get(a.key())
            if entropy in terms and logarithm and logarithm.atom is Log and a.degree() == 1:
                left = terms[entropy] + (factor := terms[node] * node.operands[1].terms[logarithm])
                if left * factor <= 0 and self.of(logarithm.operands[0]).concave:
                    found.append(Shape.plain(factor < 0, factor > 0))
                    del terms[node], terms[entropy]
        return found


class _Perspective(Curvature):
    """Shapes as functions of the quotients u / t, each with the shape that u has in x.

    For t > 0, t g(u / t) is convex in t and u together if g is convex, and rises with u as g does.
    g may have no kink, since a tangent's shortfall there would grow with t.
    """

    def __init__(self, outer: Curvature, t: Expr) -> None:
        super().__init__(outer.structure)
        self._outer, self._t = outer, t

    def of_perspective(self, t: Expr, inner: Expr) -> Shape:
        return UNKNOWN

    def _of_sum(self, expr: Expr, sign: float) -> Shape:
        is_bare = any(0 < node.degree < math.inf for node in expr.terms)
        return UNKNOWN if is_bare else super()._of_sum(expr, sign)

    def _by_its_rule(self, node: Node) -> Shape:
        bottom = _denominator_of(node)
        if bottom and (ratio := proportion(bottom, self._t)):
            is_concave = (
                node.atom is Rate and ratio > 0 and self._outer.of(node.operands[0]).concave
            )
            return AFFINE if node.atom is Power else Shape.plain(False, is_concave)
        for top, scale, base, p in quotients_in(node):
            if p == 1 and (ratio := proportion(base, self._t)):
                own = self._outer.of(top, math.copysign(1.0, scale * ratio))
                if top.degree() <= 1 or own.convex or own.concave:
                    return Shape.plain(own.convex, own.concave)
        mixes_rows = node.atom in (Total, Take, Stack)
        is_curve = issubclass(node.atom, Curve) and node.atom is not Absolute
        if is_curve or node.atom in (Product, LogAddExp) or (mixes_rows and not self._t.length()):
            return super()._by_its_rule(node)
        return UNKNOWN


def _by_its_matrix(expr: Expr, sign: float, total: float) -> tuple[Shape, float]:
    """The shape of a sum's quadratic part, and what rounding may cost a tangent."""
    if (part := QuadraticPart.of(expr, total)) is None:
        return UNKNOWN, 0.0
    for shape, test, side in (
        (Shape(0.5, -math.inf, True), part.doubt_as_squares, sign),
        (Shape.plain(True, False), part.doubt_as_convex, sign),
        (Shape.plain(False, True), part.doubt_as_convex, -sign),
    ):
        if (doubt := test(side)) is not None:
            return shape, doubt
    return UNKNOWN, 0.0


def _denominator_of(node: Node) -> Expr | None:
    """What a reciprocal, or a rate, divides by."""
    if node.atom is Power and node.number == -1:
        return node.operands[0]
    return node.operands[1] if node.atom is Rate else None


def _summed(shapes: list[Shape]) -> Shape:
    return shapes[0] if len(shapes) == 1 else of_sum(shapes)


def _take_mixtures(terms: dict[Node, float]) -> list[Shape]:
    """An entropy of mixing is convex: the sum of c x log x, less s log s for s the sum of c x."""
    found = []
    for node in [node for node in terms if node.atom is XLogX and len(node.operands[0].terms) > 1]:
        whole, factor = node.operands[0], terms[node]
        own = {each.operands[0].lone_term(): each for each in terms if each.atom is XLogX}
        parts = [(own.get((term, 1.0)), c) for term, c in whole.terms.items()]
        if (
            whole.degree() == 1
            and not whole.constant
            and all(part and c > 0 and -terms[part] / factor >= c for part, c in parts)
        ):
            found.append(Shape.plain(factor < 0, factor > 0))
            for part in (node, *(part for part, _ in parts if part)):
                del terms[part]
    return found


def _take_inverses(terms: dict[Node, float]) -> list[Shape]:
    """The trace of C times an inverse has a concave reciprocal, if both are semidefinite."""
    weights: dict[Any, Any] = defaultdict(dict)
    for node in [node for node in terms if node.atom is InverseEntry]:
        weights[node.data[0]][node.data[1:]] = terms.pop(node)
    shapes = []
    for factors, entries in weights.items():
        matrix = np.zeros((factors.order, factors.order))
        matrix[tuple(zip(*entries))] = list(entries.values())
        margin = 8.0 * EPSILON * np.abs(matrix).sum() * np.eye(factors.order)
        signs = [sign for sign in (1, -1) if is_definite(sign * (matrix + matrix.T) + margin)]
        shapes.append(Shape(-1.0, -math.inf, True).times(signs[0]) if signs else UNKNOWN)
    return shapes


def _unknown(curvature: Curvature, node: Node) -> Shape:
    return UNKNOWN


def _curve(curvature: Curvature, node: Node) -> Shape:
    atom: Any = node.atom
    inner, p = curvature.of(node.operands[0]), node.number
    lo, hi = (max(end, atom.start(p)) for end in curvature.structure.interval(node.operands[0]))
    arc = Arc(p, lo, hi, *(interpret(atom.value, end, p) for end in (lo, hi)))
    sag, bulge = interpret(atom.bend, arc)
    ends = [interpret(atom.derivatives, *end, p)[0] for end in ((lo, arc.at_lo), (hi, arc.at_hi))]
    rises, falls = atom.rising or all(end >= 0 for end in ends), all(end <= 0 for end in ends)
    affine = inner.convex and inner.concave
    shape = Shape.plain(
        sag >= 0 and (affine or (rises and inner.convex) or (falls and inner.concave)),
        bulge <= 0 and (affine or (rises and inner.concave) or (falls and inner.convex)),
    )
    if atom.logarithm and inner.nonnegative:
        return shape.joined(
            Shape.plain(inner.convex_from <= 0, inner.concave_to >= 0 and atom is Log)
        )
    return shape.joined(Shape(concave_to=0.0)) if atom.log_concave and inner.concave else shape


def _exponential(curvature: Curvature, node: Node) -> Shape:
    inner = curvature.of(node.operands[0])
    return Shape(0.0 if inner.convex else math.inf, 0.0 if inner.concave else -math.inf, True)


def _power(curvature: Curvature, node: Node) -> Shape:
    (base,), p = node.operands, node.number
    if sign := curvature.sign_of(base) if p.is_integer() else 1.0:
        return curvature.of(base, sign).raised(p).times(sign if p % 2 else 1.0)
    even = p > 0 and p % 2 == 0
    is_affine = even and curvature.of(base).convex and curvature.of(base).concave
    return Shape(1.0 / p, -math.inf, True) if is_affine else UNKNOWN


def _product(curvature: Curvature, node: Node) -> Shape:
    a, b = sorted(node.operands, key=Expr.degree)
    if a.degree() == 0:
        data = affine_of(a, node.graph, node.length).offset
        sign = 1.0 if data.min() >= 0 else -1.0 * (data.max() <= 0)
        return curvature.of(b, sign) if sign else UNKNOWN
    shape = curvature.of_perspective(a, b)
    if not ((a_sign := curvature.sign_of(a)) and (b_sign := curvature.sign_of(b))):
        return shape
    both = of_product(curvature.of(a, a_sign), curvature.of(b, b_sign))
    return both.times(a_sign * b_sign).joined(shape)


def _absolute(curvature: Curvature, node: Node) -> Shape:
    lo, hi = curvature.structure.interval(node.operands[0], strictly=True)
    if lo >= 0 or hi <= 0:
        return curvature.of(node.operands[0], 1.0 if lo >= 0 else -1.0)
    return Shape.plain(node.operands[0].degree() == 1, False, True)


def _maximum(curvature: Curvature, node: Node) -> Shape:
    a, b = (curvature.structure.interval(operand, strictly=True) for operand in node.operands)
    if a[0] >= b[1] or a[1] <= b[0]:
        return curvature.of(node.operands[0 if a[0] >= b[1] else 1])
    return _convex_and_rising(curvature, node)


def _convex_and_rising(curvature: Curvature, node: Node) -> Shape:
    return Shape.plain(all(curvature.of(operand).convex for operand in node.operands), False)


def _composite(curvature: Curvature, node: Node) -> Shape:
    return Shape.plain(*(curvature.structure.bends_up(node, sign) for sign in (1.0, -1.0)))


def _rows(curvature: Curvature, node: Node) -> Shape:
    return worst(map(curvature.of, node.operands))


_RULES: dict[type[Atom], Callable[[Curvature, Node], Shape]] = {
    Exp: _exponential,
    Power: _power,
    Product: _product,
    Absolute: _absolute,
    Maximum: _maximum,
    Pivot: _unknown,
    **dict.fromkeys((LogAddExp, Largest, RunningMaximum), _convex_and_rising),
    **dict.fromkeys((Stack, Take, RunningSum), _rows),
    Total: lambda curvature, node: of_sum([curvature.of(node.operands[0])]),
    Composite: _composite,
    Ramp: lambda *_: Shape.plain(True, False, True),
    Secant: lambda curvature, node: curvature.of(node.operands[0]).times(node.data[0]),
    Determinant: lambda _, node: Shape(math.inf, 1.0 / node.number, True),
    LargestEigenvalue: lambda _, node: Shape.plain(
        max(map(Expr.degree, node.operands)) <= 1, False
    ),
    LogDeterminant: lambda *_: Shape.plain(False, True),
}
