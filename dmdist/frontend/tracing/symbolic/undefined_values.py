"""Calls that pass over NaN or mend it, which a trace takes only where that changes nothing."""

import math
from typing import Any

from dmdist.atoms.logarithms import XLogX
from dmdist.frontend.tracing.symbolic.refusals import MendingError, graph_in_use, here, refuse
from dmdist.frontend.tracing.symbolic.symbols import (
    Symbol,
    cells_of,
)
from dmdist.model import piecewise
from dmdist.model.algebra import subtract
from dmdist.model.expression import Expr, Node, combine_all


def nan_to_num(x: Any, nan: float = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    """`check_defined` has left only log(0) to mend. A value for it has to go into 0 * log(0)."""
    graph, chosen = graph_in_use.get(), nan != 0 or posinf is not None or neginf is not None
    for node in _nodes_to_prove(x) if chosen else ():
        if not (node.atom.logarithm or (nan != 0 and node.atom is XLogX)):
            continue
        if not graph.proves(subtract(node.operands[0], Expr(node.atom.start(node.number))), False):  # type: ignore[misc]
            graph.pending[node] = here(
                "gives log(0) a value by nan_to_num. Use np.where(t > 0, np.log(t), value)"
            )
    return x


def _nodes_to_prove(value: Any) -> list[Node]:
    """The nodes of an array's elements; none where there is no domain to prove anything on."""
    exprs = [each.expr for each in cells_of(value) if isinstance(each, Symbol)]
    return combine_all(*exprs).used_nodes() if graph_in_use.get().proves else []


def check_defined(name: str, value: Any) -> None:
    """Refuses a call that passes over NaN, unless nothing but 0 * log(0) can be undefined."""
    graph = graph_in_use.get()
    for node in _nodes_to_prove(value):
        if not (node.operands and piecewise.may_fail(node, argument := node.operands[0])):
            continue
        edge, pole = node.atom.start(node.number), node.atom.has_pole(node.number)
        sides = [argument, argument.scaled(-1.0)]
        sides = [subtract(argument, Expr(edge))] if edge > -math.inf else sides
        if not any(graph.proves(side, not pole) for side in sides):  # type: ignore[misc]
            refuse(
                f"calls {name} on values that may be undefined. Use np.where, "
                "as in np.where(t >= 0, np.sqrt(t), 0)",
                MendingError,
            )
