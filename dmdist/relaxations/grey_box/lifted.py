"""The problem in more variables, in which its objective and all its constraints are linear.

They are x; a value for each call; any rounding slack; a value for each other nonlinear term; and
for each argument of a call, a lower and then an upper end that hold it between them.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from dmdist.analysis.curvature import Curvature
from dmdist.analysis.rewriting import separated
from dmdist.analysis.structure import Structure
from dmdist.arrays import Floats
from dmdist.atoms.maximum import Maximum
from dmdist.model.algebra import add, subtract
from dmdist.model.call_tape import CallTape
from dmdist.model.calls import Call, calls_in
from dmdist.model.columns import Affine, expressions
from dmdist.model.expression import Expr, ExpressionGraph, Node, Variable, alone
from dmdist.model.functions import Expression, GreyBox, Oracle
from dmdist.model.layout import Layout, Slack
from dmdist.model.model import Model
from dmdist.model.univariate import rebuilt, remade
from dmdist.oracles.promises import Callee, Promise
from dmdist.oracles.terms import Terms
from dmdist.presolve.chain import Presolved
from dmdist.presolve.passes import AS_FORMULA
from dmdist.relaxations.grey_box.axes import Axis
from dmdist.tape.entries import Tape


class Limits(NamedTuple):
    """Nothing from `least` to `most` is pruned, and from `lowest` to `highest` is accepted."""

    least: Floats
    most: Floats
    lowest: Floats
    highest: Floats


class Lifted:
    """Minimise costs . z + constant, subject to rows z <= sides and to what defines z."""

    def __init__(self, model: Model) -> None:
        forms = [model.objective, *(each.model.objective for each in model.oracles)]
        boxes = [form for form in forms if isinstance(form, GreyBox)]
        graph = next(box.expr.graph for box in boxes if box.expr.terms)
        codes = list({id(box.code): box.code for box in boxes if box.code}.values())
        exprs, self.limits = _stated(model, graph)
        self.n = model.n
        self.exact = CallTape(exprs, model.n, model.total, codes)
        """The objective and then the constraints, as they are written."""
        own = model.objective
        self.code, self.sign = (own.code, own.sign) if isinstance(own, GreyBox) else (None, 0.0)
        self.shift = np.array([x.constant for x in graph.x], dtype=float)
        """The user's x less a search's."""

        exprs = [_with_squares(expr, model.total, minimised=expr is exprs[0]) for expr in exprs]
        calls = calls_in(*exprs)
        arguments = [operand for call in calls for operand in call.operands if operand.terms]
        tops = (node for expr in (*exprs, *arguments) for node in expr.terms)
        nodes = list(dict.fromkeys(node for node in tops if node.atom is not Variable))
        tape = self.tape = CallTape([*exprs, *map(alone, nodes)], model.n, model.total, codes)
        """The objective and the constraints, rewritten for tighter bounds."""
        self.count, self.width = len(exprs), model.n + len(tape.leaves)
        """How many outputs it has, and how many numbers a point of the tape."""
        entries, places = tape.outputs[self.count :], tape.places[tape.outputs[self.count :]]
        self.terms = entries[places < 0]
        """The entries of the nonlinear terms."""
        places[places < 0] = self.width + np.arange(len(self.terms))
        self.ends = self.width + len(self.terms)
        """Where the arguments' ends start."""
        self._find_axes(calls)
        matrix, constants = self._linear([*exprs, *arguments], dict(zip(nodes, places.tolist())))
        self.costs, self.constant = matrix[0].toarray().ravel(), float(constants[0])
        self.arguments, self.offsets = matrix[self.count :], constants[self.count :]
        self._state_rows(matrix[1 : self.count], constants[1 : self.count])
        terms = [node for node, place in zip(nodes, places) if place >= self.width]
        self._find_sides(calls, terms)
        self.domain, self.tangents = model.domain, dict(_curved(terms, model))
        """The tape of a term, by its number and a sign that makes it convex."""

    def _find_axes(self, calls: list[Node]) -> None:
        self.axes: list[list[Axis]] = []
        """The arguments that vary, for each call."""
        self.supports = np.zeros((len(calls), self.n), dtype=bool)
        """The variables that each call depends on."""
        self.auxiliary = 0
        for call, site, support in zip(calls, self.tape.sites, self.supports):
            support[[n.age for n in alone(call).used_nodes() if n.atom is Variable]] = True
            support |= any(node.length for node in alone(call).used_nodes())
            template = np.array([math.nan if t.terms else t.constant for t in call.operands])
            self.axes.append([])
            for place, operand in ((k, t) for k, t in enumerate(call.operands) if t.terms):
                (node, factor), *others = operand.terms.items()
                if node.atom is Variable and not others:
                    line = node.age, float(operand.constant), float(factor)
                else:
                    line, self.auxiliary = (self.n + self.auxiliary, 0.0, 0.0), self.auxiliary + 1
                clipped = any(term.atom is Maximum for term in operand.terms)
                self.axes[-1].append(Axis(site, place, template, *line, clipped=clipped))
        counts = np.cumsum([0, *map(len, self.axes)])
        self.spans = [np.arange(start, end) for start, end in itertools.pairwise(counts)]
        """The numbers of each call's axes among them all."""
        self.axis_count = int(counts[-1])

    def _linear(
        self, exprs: list[Expr], places: dict[Node, int]
    ) -> tuple[sparse.csr_matrix, Floats]:
        cells = [
            (float(factor), row, places.get(node, node.age))
            for row, expr in enumerate(exprs)
            for node, factor in expr.terms.items()
        ]
        factors, *where = zip(*cells)
        shape = len(exprs), self.ends + 2 * self.axis_count
        constants = np.array([expr.constant for expr in exprs], dtype=float)
        return sparse.csr_matrix((factors, where), shape), constants

    def _state_rows(self, matrix: sparse.csr_matrix, constants: Floats) -> None:
        least, most, *_ = self.limits
        above, below = np.flatnonzero(most < math.inf), np.flatnonzero(least > -math.inf)
        self.owners = np.append(above, below)
        """The constraint of each of the first rows."""
        lower, upper = (
            sparse.eye(self.axis_count, matrix.shape[1], self.ends + k * self.axis_count)
            for k in range(2)
        )
        parts = matrix[above], -matrix[below], lower - self.arguments, self.arguments - upper
        self.rows = sparse.vstack(parts, format="csr")
        sides = (most - constants)[above], (constants - least)[below], self.offsets, -self.offsets
        self.sides = np.concatenate(sides)
        self.side_sizes = np.abs(self.sides)
        """The sides' sizes, with the constants that cancelled in them and left their rounding."""
        self.side_sizes[: len(self.owners)] += np.abs(constants[self.owners])

    def _find_sides(self, calls: list[Node], terms: list[Node]) -> None:
        everywhere = sparse.vstack([self.costs, self.rows], format="csc")
        self.wanted = np.array(
            [(sign * everywhere).max(axis=0).toarray()[0] > 0 for sign in (1, -1)]
        )
        """For each z, whether bounds from below are of use, and whether those from above are."""
        inner = set(calls_in(*map(alone, terms)))
        self.wanted[:, self.n + np.flatnonzero([call in inner for call in calls])] = True


def _with_squares(expr: Expr, total: float, *, minimised: bool) -> Expr:
    """Rewrites the quadratic part of it, and of each call's arguments, as a sum of squares."""

    def at_top(whole: Expr, minimised: bool = False) -> Expr:
        part = Expr(0.0, {node: f for node, f in whole.terms.items() if node.degree == 2})
        squares = separated(part, total, minimised=minimised)
        return whole if squares is part else add(subtract(whole, part), squares)

    def make(node: Node, operands: list[Expr]) -> Expr:
        return remade(node, list(map(at_top, operands)) if node.atom is Call else operands)

    return at_top(rebuilt(expr, make), minimised)


def _curved(terms: list[Node], model: Model) -> Iterator[tuple[tuple[int, float], Tape]]:
    """The terms that are convex or concave as a whole, as a norm is, though their parts are not."""
    for k, term in enumerate(map(alone, terms)):
        nodes = term.used_nodes()
        if sum(node.degree > 1 for node in nodes) > 1 and not {Call, Slack} & {
            n.atom for n in nodes
        }:
            layout = Layout(term, model.n, model.total)
            curvature = Curvature(Structure(layout, model.domain))
            shape = curvature.of(term)
            if (shape.convex or shape.concave) and not any(doubt for _, doubt in curvature.doubts):
                yield (k, 1.0 if shape.convex else -1.0), layout.tape


def _stated(model: Model, graph: ExpressionGraph) -> tuple[list[Expr], Limits]:
    """The objective and the constraints. The two sides of one expression are joined again."""
    rows = model.rows.others
    linear = expressions(Affine(rows.matrix, np.zeros(len(rows.least))), graph)
    stated = [*zip(linear, *rows[1:]), *(each[:4] for each in model.nonlinear)]
    exprs = [expr for expr, *_ in stated]
    limits = [[least, most, least - margin, most + margin] for _, least, most, margin in stated]
    for own, most, room, margin, _ in model.oracles:
        expr, constant, allowance = _expression(own, graph)
        most, last = most - constant, limits[-1] if limits else [0.0]
        if last[0] == -math.inf and exprs[-1].key() == expr.scaled(-1.0).key():
            last[0], last[2] = -most - room - allowance, -most - margin
        else:
            exprs.append(expr)
            limits.append([-math.inf, most + room + allowance, -math.inf, most + margin])
    table = np.array(limits, dtype=float).reshape(-1, 4)
    return [_expression(model, graph)[0], *exprs], Limits(*table.T)


def _expression(model: Model, graph: ExpressionGraph) -> tuple[Expr, float, float]:
    """A model's objective as an expression, plus a constant, to within an allowance."""
    form = model.objective
    if isinstance(form, GreyBox | Expression):
        return form.expr, 0.0, 0.0
    if not isinstance(form, Oracle):
        formula = Presolved(model).then(*AS_FORMULA)
        offset = formula.outer_offset
        return cast(Expression, formula.model.objective).expr, offset.constant, offset.allowance
    ways, parts = (1.0,) * len(graph.x), [Expr(0.0), Expr(0.0)]
    promise = {
        "u1": Promise(ways),
        "mixed-monotone": Promise((*ways, *(-way for way in ways))),
        "lipschitz": Promise(lipschitz=form.lipschitz, norm=form.norm, on_the_domain=True),
    }[form.bounding]
    for k, part in enumerate(form.parts):
        if part is not None and not isinstance(part, Terms):
            callee = Callee(part.function.within(None), promise)
            parts[k] = alone(graph.node(Call, tuple(graph.x), data=callee))
    return subtract(*parts).scaled(form.sign), 0.0, 0.0
