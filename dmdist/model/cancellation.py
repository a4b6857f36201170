"""Products in which a factor meets its own reciprocal, as in s (u / s + 1)."""

from dmdist.atoms.power import Power
from dmdist.atoms.product import Product
from dmdist.model.algebra import multiply, proportion
from dmdist.model.expression import Expr, Node, combine

_DEEPEST = 4


def cancelled_product(a: Expr, b: Expr) -> Expr | None:
    """a b, multiplied out where that cancels one of them; or None. It is a b wherever that is
    defined, and its intervals stay finite as the cancelled factor nears 0."""
    for factor, other in ((a, b), (b, a)):
        found = {node: _times(factor, node, _DEEPEST) for node in other.terms}
        if parts := [(other.terms[node], own) for node, own in found.items() if own is not None]:
            rest = {node: other.terms[node] for node, own in found.items() if own is None}
            return combine([*parts, (1.0, multiply(factor, Expr(other.constant, rest)))])
    return None


def _times(factor: Expr, node: Node, depth: int) -> Expr | None:
    if node.atom is Power and node.number == -1.0 and factor.terms:
        return Expr(ratio) if (ratio := proportion(factor, node.operands[0])) else None
    if node.atom is Product and depth and not node.number:
        for part, cofactor in (node.operands, node.operands[::-1]):
            inner, scale = part.lone_term()
            if inner and (product := _times(factor, inner, depth - 1)) is not None:
                return multiply(product, cofactor).scaled(scale)
    return None
