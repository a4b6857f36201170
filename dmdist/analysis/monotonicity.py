"""Whether a formula rises or falls with each of its steps, which says how a step may be relaxed."""

from collections.abc import Callable

from dmdist.atoms.base import Curve
from dmdist.atoms.maximum import Maximum
from dmdist.atoms.power import Power
from dmdist.atoms.product import Product
from dmdist.model.columns import Largest, Stack, Take, Total, least
from dmdist.model.expression import Expr, Node, Variable, alone, combine
from dmdist.model.univariate import remade

Replacement = Callable[[Node, float], Expr]
"""What stands in for a step, given 1 if the formula rises with it, -1 if it falls, and else 0."""


def is_indicator(node: Node) -> bool:
    """Whether it compares one variable itself with a level."""
    inner, factor = node.operands[0].lone_term() if node.atom.jumps else (None, 1.0)
    return inner is not None and inner.atom is Variable and factor == 1.0


def with_indicators_replaced(expr: Expr, replacement: Replacement) -> Expr:
    """An expression in which each use of an indicator is replaced, according to its direction."""
    nodes, dependent = expr.used_nodes(), expr.dependants(is_indicator)

    def uses(part: Expr, direction: float) -> list[tuple[Node, float]]:
        return [(n, direction if f > 0 else -direction) for n, f in part.terms.items()]

    wanted, inner = set(uses(expr, 1.0)), dict[Node, list[float]]()
    for node in (node for node in reversed(nodes) if node in dependent):
        inner[node] = [] if is_indicator(node) else _directions(node, dependent)
        for direction in (each for each in (1.0, -1.0, 0.0) if (node, each) in wanted):
            for operand, own in zip(node.operands, inner[node]):
                wanted.update(uses(operand, direction * own))
    made: dict[tuple[Node, float], Expr] = {}

    def anew(part: Expr, direction: float) -> Expr:
        new = [made.get(use) or alone(use[0]) for use in uses(part, direction)]
        if all(each.lone_term() == (node, 1.0) for each, node in zip(new, part.terms)):
            return part
        return combine([(1.0, Expr(part.constant)), *zip(part.terms.values(), new)])

    for node in (node for node in nodes if node in dependent):
        for direction in (each for each in (1.0, -1.0, 0.0) if (node, each) in wanted):
            operands = [anew(o, direction * own) for o, own in zip(node.operands, inner[node])]
            made[node, direction] = (
                remade(node, operands) if operands else replacement(node, direction)
            )
    return anew(expr, 1.0)


def _directions(node: Node, dependent: set[Node]) -> list[float]:
    """For each operand, 1 if the node rises with it, -1 if it falls, and 0 if that is not known."""
    if node.atom is Product:
        return [
            _sign_of(other) if dependent.isdisjoint(other.terms) else 0.0
            for other in node.operands[::-1]
        ]
    # A relaxed argument may leave a partial function's domain, and a power's monotone branch.
    whole = node.atom is not Power and node.atom.start(node.number) == float("-inf")
    rises = issubclass(node.atom, Curve) and (node.atom.rising or node.atom.jumps) and whole
    return [1.0 * (rises or node.atom in (Maximum, Total, Stack, Take, Largest))] * len(
        node.operands
    )


def _sign_of(expr: Expr) -> float:
    return 1.0 if least(expr) >= 0 else -1.0 * (least(expr.scaled(-1.0)) >= 0)
