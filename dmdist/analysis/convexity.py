"""The form in which a tangent plane bounds a formula, if it has one."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dmdist.analysis.curvature import Curvature
from dmdist.analysis.rewriting import flattened, without_quantiles
from dmdist.analysis.structure import Structure
from dmdist.atoms.absolute import Absolute
from dmdist.atoms.maximum import Maximum
from dmdist.atoms.power import Power
from dmdist.atoms.product import Product
from dmdist.model.algebra import power, quotients_in
from dmdist.model.columns import Largest, Ranked, split_affine
from dmdist.model.constraints import Constraints, NonlinearConstraint
from dmdist.model.expression import Expr, ExpressionGraph, Node, combine, combine_all
from dmdist.model.kinks import Kinks
from dmdist.nlp.solver import Smooth
from dmdist.tape.evaluation import evaluate_entries


class Penalised(NamedTuple):
    """Constraints as Newton's method takes them: `weight` times their penalty is added."""

    conditions: Constraints
    graph: ExpressionGraph
    weight: float

    def penalty(self, rewrite: Callable[[Expr], Expr]) -> Expr:
        """The exact penalty of the rewritten constraints, before it is weighted."""
        return self.conditions.rewritten(rewrite).penalty(self.graph)


def convex_form(
    objective: Expr, curvature: Curvature, constraints: Penalised | None = None
) -> Smooth | None:
    """The convex form of a convex formula, or of a ratio that is convex at each level; or None."""
    penalty, weight = Expr(0.0), 0.0
    if constraints:
        if not all(_is_convex(each, curvature) for each in constraints.conditions.nonlinear):
            return None
        penalty, weight = constraints.penalty(flattened), constraints.weight
    if curvature.of(objective).convex:
        objective = (
            combine([(1.0, flattened(objective)), (weight, penalty)])
            if constraints
            else flattened(objective)
        )
        if constraints or _has_largest(objective):
            curvature = curvature.lifted(objective)
        convex = curvature.of(objective).convex
        return curvature.structure.smooth(curvature.doubts, penalty) if convex else None
    if (ratio := as_ratio(objective, curvature)) is None:
        return None
    top, bottom = map(flattened, ratio)
    rest, shared = _less_the_bottom(top, bottom)
    if not rest.terms:
        return None
    if constraints:
        rest = combine(
            [(1.0, rest), (weight * _typical_size(bottom, curvature.structure), penalty)]
        )
    top = combine([(1.0, rest), (shared + objective.constant, bottom)])
    curvature = curvature.lifted(top, also=(bottom, rest))
    below = curvature.of(bottom) if curvature.of(rest).convex else None
    if below is None or not (below.convex or below.concave):
        return None
    if not below.concave and curvature.of(rest).nonnegative:  # No level that it takes is convex.
        return None
    turn = float(shared + objective.constant)
    levels = -math.inf if below.convex else turn, math.inf if below.concave else turn
    doubts = [(top if expr is rest else expr, doubt) for expr, doubt in curvature.doubts]
    smooth = curvature.structure.smooth(doubts, penalty)
    return smooth._replace(bottom=int(curvature.structure.layout.place(bottom)), levels=levels)


def smooth_form(
    objective: Expr, structure: Structure, constraints: Penalised | None = None
) -> Smooth:
    """The smoothed form of any formula, for local search. Only minimised sums get thresholds."""

    def flat(expr: Expr) -> Expr:
        return flattened(without_quantiles(expr))

    sums = [whole := flat(objective)]
    if constraints:
        nonlinear = constraints.conditions.rewritten(flat).nonlinear
        sums += [excess for condition in nonlinear for excess in condition.excesses()]
    terms = [
        (node, factor)
        for each in sums
        for node, factor in each.terms.items()
        if node.atom is Largest
    ]
    rising = {node for node, _ in terms} - {node for node, factor in terms if factor < 0}
    rising -= {
        term
        for node in combine_all(*sums).used_nodes()
        for each in node.operands
        for term in each.terms
    }
    if not constraints:
        return (structure.lifted(whole, only=rising) if rising else structure).smooth()
    penalty = constraints.penalty(flat)
    whole = combine([(1.0, whole), (constraints.weight, penalty)])
    return structure.lifted(whole, only=rising).smooth(penalty=penalty)


def smooth_arguments(objective: Expr, curvature: Curvature) -> int:
    """How many linear forms its nonconvex terms depend on, but for terms that one cut settles."""
    kinks = Absolute, Maximum, Largest, Ranked
    kinked = objective.dependants(lambda node: node.atom.jumps or node.atom in kinks)
    smooth = ((node, factor) for node, factor in objective.terms.items() if node not in kinked)
    terms = {n: f for n, f in smooth if n.degree > 1 and not curvature.of_node(n).times(f).convex}
    nodes = Expr(0.0, terms).used_nodes()
    forms = (split_affine(operand)[0] for node in nodes for operand in node.operands)
    rows = {frozenset(form.terms.items()): form.length() for form in forms if form.degree()}
    return sum(max(length, 1) for length in rows.values())


def _is_convex(condition: NonlinearConstraint, curvature: Curvature) -> bool:
    sides = (1.0, condition.most < math.inf), (-1.0, condition.least > -math.inf)
    return all(curvature.of(condition.expr, sign).convex for sign, finite in sides if finite)


def _typical_size(expr: Expr, structure: Structure) -> float:
    if (place := (layout := structure.layout).found(expr)) is None:
        place = (layout := structure.lifted(expr).layout).found(expr)
    entry = np.ravel(place)[-1:]
    size = abs(evaluate_entries(layout.tape, structure.domain.sample(1), entry).item())
    return size if 0 < size < math.inf else 1.0


def _has_largest(objective: Expr) -> bool:
    return any(node.atom is Largest for node in objective.used_nodes())


def as_ratio(objective: Expr, curvature: Curvature) -> tuple[Expr, Expr] | None:
    """The numerator and the nonnegative denominator of a ratio, less any constant term.

    Several terms are a ratio if they have one denominator.
    """
    first = next((node for node in objective.terms if node.atom is Product), None)
    for _, _, base, p in quotients_in(first) if first else ():
        tops = [_over(node, base, p) for node in objective.terms]
        if all(tops) and (sign := curvature.sign_of(base) if p.is_integer() else 1.0):
            top = combine(zip(objective.terms.values(), filter(None, tops)))
            return top.scaled(sign**p), power(base.scaled(sign), Expr(p))
    return None


def _over(node: Node, base: Expr, p: float) -> Expr | None:
    """What a node is, once it is multiplied by base ** p; None if it has no such denominator."""
    if node.atom is Power and (node.operands[0].key(), -node.number) == (base.key(), p):
        return Expr(1.0)
    for top, scale, own, q in quotients_in(node):
        if (own.key(), q) == (base.key(), p):
            return top.scaled(scale)
    return None


def _less_the_bottom(top: Expr, bottom: Expr) -> tuple[Expr, float]:
    """The top as something, plus the multiple of the bottom that has the same nonlinear terms."""
    kinks = Kinks()
    below, above = kinks.as_hinges(bottom), kinks.as_hinges(top)
    shares = {
        node: above.terms.get(node, 0.0) / f for node, f in below.terms.items() if node.degree > 1
    }
    share = next(iter(shares.values()), 0.0)
    if not share or any(not math.isclose(each, share, rel_tol=1e-15) for each in shares.values()):
        return top, 0.0
    rest = combine([(1.0, above), (-share, below)])
    return Expr(rest.constant, {n: f for n, f in rest.terms.items() if n not in shares}), share
