"""A model before it has a domain, and propagation over boxes that may have infinite sides."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.cells import CELL
from dmdist.model.columns import AffineColumn
from dmdist.model.constraints import Constraints, NonlinearConstraint
from dmdist.model.expression import Expr, Variable
from dmdist.model.layout import Layout
from dmdist.polytope.domain import Box
from dmdist.stopping import check_stop
from dmdist.tape.open_boxes import narrow_open_box

FAR = 1e15
"""A derived bound beyond this may come of rounding alone, and counts as none."""
_ROUNDS, _UNDERFLOW = 40, 1e-290


class FreeModel:
    """The objective and the constraints whose form is known, in the user's own variables.

    A node has an interval for every entry of the tape: its first row is the lower ends. The graph
    may have more variables than the box. Those are 0.
    """

    def __init__(
        self,
        objective: Expr | None,
        constraints: Constraints,
        box: Box,
        integer: Any,
        *,
        is_whole: bool,
        widening: float,
    ) -> None:
        """The objective is None if its form is unknown. It `is_whole` if nothing is left out.

        The constraints' sides have been moved out by the share `widening`.
        """
        self.is_whole, self.widening = is_whole and objective is not None, widening
        self.objective, self.constraints, self.box = objective, constraints, box
        self.n, self.width = len(integer), constraints.rows.matrix.shape[1]
        self.integer = np.pad(integer, (0, self.width - self.n))
        # A kernel takes its dearer steps under constraints only, and this one is always kept.
        anywhere = NonlinearConstraint(Expr(0.0), -math.inf, math.inf, 0.0, 1.0)
        limits = constraints._replace(nonlinear=(*constraints.nonlinear, anywhere))
        self.layout = Layout(objective or Expr(0.0), self.width, 1.0, constraints=limits)
        self.tape = self.layout.tape
        # No rounding has moved these bounds, so no argument is forgiven for passing its edge.
        self.tape.entries["grace"] = self.tape.entries["grace"].clip(max=1e-300)
        self._cells = np.zeros(len(self.tape.entries), dtype=CELL)

    def node_of(self, box: Box, cutoff: float = math.inf) -> Floats:
        """The node of the points of a box at which the objective is at most a cutoff."""
        node = np.repeat([[-math.inf], [math.inf]], len(self._cells), axis=1)
        node[:, : self.width] = np.pad(box, ((0, 0), (0, self.width - self.n)))
        node[1, -1] = math.inf if self.objective is None else cutoff
        return node

    def box_of(self, node: Floats) -> Box:
        """The variables' bounds in a node."""
        lo, hi = node[:, : self.n]
        lower, upper = self.box
        return np.where(lo < -FAR, lower, lo), np.where(hi > FAR, upper, hi)

    def is_finite(self, node: Floats) -> bool:
        """Whether every variable has both its bounds."""
        return bool(np.isfinite(self.box_of(node)).all())

    def bound_of(self, node: Floats) -> float:
        """The least that the objective's interval allows."""
        return -math.inf if self.objective is None else float(node[0, -1])

    def propagated(self, node: Floats) -> bool:
        """Narrows a node in place, by feasibility-based bound tightening. False if it is empty."""
        check_stop()
        is_alive = narrow_open_box(self.tape, self._cells, node[0], node[1], self.integer, _ROUNDS)
        node[np.abs(node) < _UNDERFLOW] = 0.0
        return bool(is_alive)

    def ranges(self, box: Box) -> Floats:
        """The node with each entry's range over a box, whatever the constraints."""
        node = self.node_of(box)
        narrow_open_box(
            self.tape, self._cells, node[0], node[1], np.zeros(self.width, dtype=bool), 0
        )
        return node

    @cached_property
    def is_nonlinear(self) -> Any:
        """Whether each variable is in the argument of a function."""
        own = [self.objective] if self.objective else []
        terms = (node for expr in (*own, *self.constraints.exprs) for node in expr.terms)
        used = np.zeros(self.width, dtype=bool)
        for node in Expr(
            0.0, {each: 1.0 for each in terms if each.atom is not Variable}
        ).used_nodes():
            if node.atom is Variable:
                used[node.age] = True
            elif node.atom is AffineColumn and node.degree:
                used |= node.data.arrays[0].any(axis=0)
        return used[: self.n]

    def slopes(self, i: int) -> list[float]:
        """Each limit's slope and last the objective's, in a variable that is in no argument."""
        factors = [
            next((f for node, f in expr.terms.items() if node.age == i), 0.0)
            for expr in (*self.constraints.exprs, self.objective or Expr(0.0))
        ]
        return [*factors[:-1], 0.0, *self.constraints.rows.matrix[:, i], factors[-1]]
