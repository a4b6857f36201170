"""Rewritings that give a formula a tighter relaxation, at some cost in set-up."""

import itertools
import math
from collections import Counter, defaultdict

import numpy as np

from dmdist.analysis.quadratic_parts import QuadraticPart
from dmdist.atoms.base import Curve, concave, convex
from dmdist.atoms.maximum import Maximum
from dmdist.atoms.power import Power
from dmdist.model.algebra import add, applied, subtract
from dmdist.model.columns import (
    AffineColumn,
    Largest,
    Ranked,
    Total,
    apply,
    largest,
    least,
    split_affine,
    stacked,
    total,
)
from dmdist.model.expression import Expr, ExpressionGraph, Node, Variable, alone, combine
from dmdist.model.layout import Composite, lay_out
from dmdist.model.univariate import Cores, rebuilt, remade, substituted
from dmdist.tape.evaluation import evaluate

_LARGEST_BODY, _MOST_COMPARED = 200, 8
_SAMPLED_BENDS = 257
_LENT_A_SAG = 0.52  # A square bends by 2, and a little more covers what lies between the samples.


def flattened(objective: Expr) -> Expr:
    """Rewrites each chain of maxima as one maximum of many, which suits Newton's method."""
    nodes = objective.used_nodes()
    uses = Counter(term for node in nodes for operand in node.operands for term in operand.terms)
    uses.update(objective.terms.keys())

    def link_in(side: Expr) -> Node | None:
        node, factor = side.lone_term()
        single = node and node.atom is Maximum and not node.length and uses[node] == 1
        return node if single and factor == 1.0 else None

    maxima = [node for node in nodes if node.atom is Maximum and not node.length]
    links = {link for node in maxima for link in map(link_in, node.operands) if link}
    sides: dict[Node, list[Expr]] = {}

    def make(node: Node, operands: list[Expr]) -> Expr:
        if node.atom is not Maximum or node.length:
            return remade(node, operands)
        sides[node] = []
        for old, new in zip(node.operands, operands):
            sides[node] += sides.pop(link) if (link := link_in(old)) else [new]
        if node in links or len(sides[node]) == 2:
            return remade(node, operands)
        return largest(stacked(sides[node], node.graph), 1)

    return rebuilt(objective, make) if links else objective


def as_worst_case(objective: Expr) -> Expr | None:
    """The flattened expression, if all its maxima of many are at the top with positive factors."""
    flat = flattened(objective)
    maxima = [node for node in flat.used_nodes() if node.atom is Largest]
    return flat if maxima and all(flat.terms.get(node, 0.0) > 0 for node in maxima) else None


def without_quantiles(objective: Expr) -> Expr:
    """Rewrites each k-th largest at the top as the sum of the k largest less that of k - 1."""
    parts = [(1.0, Expr(objective.constant))]
    for node, factor in objective.terms.items():
        if node.atom is not Ranked:
            parts.append((factor, alone(node)))
            continue
        (column,), k = node.operands, int(node.data[0])
        if factor < 0:
            column, k = column.scaled(-1.0), column.length() + 1 - k
        parts += [(abs(factor), largest(column, k)), (-abs(factor), largest(column, k - 1))]
    return combine(parts) if len(parts) > 1 + len(objective.terms) else objective


def merged(objective: Expr, *, lattice: bool = False) -> Expr:
    """Joins the terms of each sum that share an argument in one composite, with a true envelope.

    With `lattice` so is any function of one variable, whose envelope then joins its grid points.
    """
    objective = _with_opposites_shared(objective)
    cores, argument = Cores(objective), alone(ExpressionGraph(1).variables[0])
    made: dict[Node, Expr] = {}
    composites: dict[object, Expr] = {}

    def composite(group: Expr, core: Expr) -> Expr:
        nodes = [node for node in group.used_nodes() if node.degree > 1]
        on_lattice = lattice and [node.atom for node in core.terms] == [Variable]
        plain = len(nodes) == 1 and _has_exact_envelope(nodes[0]) and not on_lattice
        if plain or len(nodes) > _LARGEST_BODY or any(node.atom.jumps for node in nodes):
            return group
        if group.key() not in composites:
            body = substituted(group, core, argument)
            composites[group.key()] = alone(core.graph.node(Composite, (core,), data=body))
        return composites[group.key()]

    def anew(old: Expr) -> Expr:
        (linear, rest), parts = split_affine(old), []
        groups: dict[Expr, dict[Node, float]] = defaultdict(dict)
        sums: dict[Expr, dict[Node, float]] = defaultdict(dict)
        for node, factor in rest.terms.items():
            if core := cores.of_node(node):
                groups[core][node] = factor
            elif node.atom is Total and (core := cores.of(node.operands[0])) and core.length():
                sums[core][node] = factor
            else:
                parts.append((factor, made[node]))
        for core, terms in sums.items():
            if len(terms) > 1 and any(node.degree > 2 for node in terms):
                rows = combine((factor, node.operands[0]) for node, factor in terms.items())
                parts.append((1.0, total(anew(rows), core.length())))
            else:
                parts += [(factor, made[node]) for node, factor in terms.items()]
        parts += [(1.0, composite(Expr(0.0, terms), core)) for core, terms in groups.items()]
        return combine([(1.0, linear), *parts])

    for node in objective.used_nodes():
        if node.degree > 1 and cores.of_node(node) is None:
            made[node] = remade(node, [anew(operand) for operand in node.operands])
    return anew(objective)


def _with_opposites_shared(expr: Expr) -> Expr:
    """An equal expression in which (-R) x is minus the column R x, if it has that too."""
    columns = [node for node in expr.used_nodes() if node.atom is AffineColumn and node.degree]
    opposites = {
        later: alone(earlier).scaled(-1.0)
        for earlier, later in itertools.combinations(columns[:_MOST_COMPARED], 2)
        if all(map(np.array_equal, earlier.data.arrays, map(np.negative, later.data.arrays)))
    }

    def linear_part(linear: Expr) -> Expr:
        parts = ((f, opposites.get(node) or alone(node)) for node, f in linear.terms.items())
        return combine([(1.0, Expr(linear.constant)), *parts])

    return rebuilt(expr, linear_part=linear_part) if opposites else expr


def with_squares_lent(expr: Expr) -> Expr:
    """Moves squares from a merged sum's quadratic terms into each sum of composites that sags.

    So a variance that is written with a matrix can make up for a third moment. Nothing rests on
    the amount, since both parts are judged afterwards.
    """
    parts, has_squares = [(1.0, expr)], any(node.degree == 2 for node in expr.terms)
    for node, factor in expr.terms.items() if has_squares else ():
        inner, scale = node.operands[0].lone_term() if node.atom is Total else (None, 1.0)
        if inner is None or inner.atom is not Composite:
            continue
        (core,), body = inner.operands, inner.data.scaled(factor * scale)
        t = np.linspace(least(core), -least(core.scaled(-1.0)), _SAMPLED_BENDS)
        with np.errstate(all="ignore"):
            sag = (
                -np.diff(evaluate(lay_out(body, 1, 1.0), t[:, None]), 2).min() / (t[1] - t[0]) ** 2
            )
        if 0 < (lent := float(_LENT_A_SAG * sag)) < math.inf:
            square = apply(Power, alone(body.graph.variables[0]), number=2.0)
            raised = core.graph.node(Composite, (core,), data=add(body, square.scaled(lent)))
            parts += [(-factor, alone(node)), (1.0, total(alone(raised), inner.length))]
            parts.append((-lent, total(apply(Power, core, number=2.0), inner.length)))
    return combine(parts)


def _has_exact_envelope(node: Node) -> bool:
    if node.atom is Power:
        return node.number < 0 or node.number % 2 != 1
    return not issubclass(node.atom, Curve) or node.atom.bend in (convex, concave)


def separated(objective: Expr, mass: float, *, minimised: bool) -> Expr:
    """Rewrites each quadratic part as squares if that has fewer nonconvex terms, and each maximum
    as a hinge, so that one cut resolves it. Unless it is `minimised`, either sign may matter."""

    def with_squares(expr: Expr, *, at_top: bool = False) -> Expr:
        nodes = [node for node in expr.terms if node.degree == 2]
        if expr.length() or not nodes:
            return expr
        count = sum(max(node.operands[0].length(), 1) for node in nodes)
        n = len(expr.graph.variables)
        products = any(node.atom is not Power for node in nodes)
        if count < 2 or not (products or count > n) or not (part := QuadraticPart.of(expr, mass)):
            return expr
        most = min(count // 2, n)
        squares = part.by_eigenvectors(most) or (
            None if at_top else part.by_eigenvectors(most, -1.0)
        )
        return add(subtract(expr, part.expr), squares) if squares else expr

    def make(node: Node, operands: list[Expr]) -> Expr:
        if node.atom is Maximum and all(operand.terms for operand in operands):
            return add(operands[1], applied(Maximum, with_squares(subtract(*operands)), Expr(0.0)))
        return remade(node, operands if node.degree == 2 else list(map(with_squares, operands)))

    return with_squares(rebuilt(objective, make), at_top=minimised)
