"""The pass that takes monotone functions off the top of an objective."""

import math
from typing import NamedTuple, cast

import numpy as np

from dmdist.analysis.curvature import Curvature
from dmdist.analysis.formula import analyse, expression_in
from dmdist.atoms.base import Curve
from dmdist.atoms.exponentials import Exp
from dmdist.atoms.logarithms import Log
from dmdist.atoms.power import Power
from dmdist.model.algebra import as_log_quotient, divide, log
from dmdist.model.expression import Expr, Node, alone
from dmdist.model.functions import Expression
from dmdist.model.model import Model
from dmdist.presolve.chain import Reduction
from dmdist.presolve.postsolve import Layer, ValueMap


class Stripped(NamedTuple):
    """The objective is the layers of `inner`, last first. Each of them rises."""

    layers: tuple[Layer, ...]
    inner: Expr


def strip_monotone(model: Model) -> Reduction | None:
    """Takes monotone functions off the top of a formula, which keeps its minimiser."""
    analysis, graph = analyse(model), cast(Expression, model.objective).graph
    if not analysis.is_regular or (found := _stripped(analysis.expr, analysis.curvature)) is None:
        return None
    inner = expression_in(model, found.inner, graph)
    best = float(np.nanmin(inner.sampled, initial=np.inf))
    tol = ValueMap(found.layers).slack(best, model.tol) if model.tol else 0.0
    return Reduction(model.changed(objective=inner, tol=tol), found.layers)


def _stripped(objective: Expr, curvature: Curvature) -> Stripped | None:
    layers, inner = [], objective
    while len(inner.terms) == 1:
        ((node, factor),) = inner.terms.items()
        if not (direction := _direction(node, curvature)):
            break
        sign, edge = math.copysign(1.0, factor * direction), node.atom.start(node.number)
        edge = 0.0 if node.atom is Power and not _is_odd(node) else edge
        layers.append(
            Layer(float(inner.constant), 0.0, node.atom, float(factor), node.number, sign, edge)
        )
        inner = node.operands[0].scaled(sign)
    if last := _by_logarithm(inner, curvature) or _as_quotient(inner, curvature):
        layers, inner = [*layers, *last.layers], last.inner
    return Stripped(tuple(layers), inner) if inner.key() != objective.key() else None


def _is_odd(power: Node) -> bool:
    return power.number > 0 and power.number % 2 == 1


def _direction(node: Node, curvature: Curvature) -> float:
    """1 if it rises with its one operand, -1 if it falls, and else 0."""
    if node.atom is not Power:
        return 1.0 * (issubclass(node.atom, Curve) and node.atom.rising)
    monotone = (
        _is_odd(node) or not node.number.is_integer() or curvature.sign_of(node.operands[0]) > 0
    )
    return math.copysign(monotone, node.number)


def _by_logarithm(objective: Expr, curvature: Curvature) -> Stripped | None:
    """A product that is to be large, and whose logarithm is concave."""
    if len(objective.terms) == 1 and objective.degree() > 2:
        ((node, factor),) = objective.terms.items()
        shape = curvature.of_node(node) if factor < 0 and not issubclass(node.atom, Curve) else None
        if shape and shape.nonnegative and 0 <= shape.concave_to < 1:
            layer = Layer(float(objective.constant), 0.0, Exp, float(factor), 0.0, -1.0, -math.inf)
            return Stripped((layer,), log(alone(node)).scaled(-1.0))
    return None


def _as_quotient(objective: Expr, curvature: Curvature) -> Stripped | None:
    """log a - log b, where that is not convex as it stands."""
    if (found := as_log_quotient(objective)) is None:
        return None
    above, top, bottom = found
    if curvature.of_node(top).convex and curvature.of_node(bottom).concave:
        return None
    layer = Layer(float(objective.constant), 0.0, Log, float(above), 0.0, 1.0, 0.0)
    return Stripped((layer,), divide(top.operands[0], bottom.operands[0]))
