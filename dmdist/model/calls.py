"""A black box's call as a node of a formula."""

from dmdist.atoms.base import Atom
from dmdist.model.expression import Expr, Node, combine_all


class Call(Atom):
    """A black box at its operands. Its data is a `Callee`."""


def calls_in(*exprs: Expr) -> list[Node]:
    """The calls that some expressions use, inner ones first."""
    if not any(expr.terms and expr.graph.has_calls for expr in exprs):
        return []
    return [node for node in combine_all(*exprs).used_nodes() if node.atom is Call]
