"""An expression on a domain: its tape, its composites' pieces, and the range of every part."""

import math
from collections.abc import Container, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dmdist.model.constraints import Constraints
from dmdist.model.expression import Expr, Node
from dmdist.model.layout import Layout, Ramp, Secant, lay_out
from dmdist.nlp.solver import Smooth
from dmdist.polytope.domain import Domain
from dmdist.tape.composites import Composites
from dmdist.tape.convex_pieces import cut_into_pieces
from dmdist.tape.entries import Tape
from dmdist.tape.evaluation import cells_over, evaluate

_NEGLIGIBLE, _CHORD, _SLIVER = 1e-9, 1e-3, 1e-3  # Shares of a composite's values, and of its range.


class Structure:
    """What the planner knows of a layout's numbers."""

    def __init__(self, layout: Layout, domain: Domain) -> None:
        self.layout, self.domain, self.total = layout, domain, layout.total

    @cached_property
    def composites(self) -> Composites:
        """The composites, each cut into convex and concave pieces over its argument's range."""
        layout, ranges = self.layout, []
        if layout.bodies:
            cells = cells_over(layout.tape, self.domain)
            arguments = (cells[layout.place(node.operands[0])] for node in layout.bodies)
            ranges = [(each["lo"].min(), each["hi"].max()) for each in arguments]
        return cut_into_pieces(self._bodies, ranges)

    @cached_property
    def _bodies(self) -> list[Tape]:
        return [lay_out(node.data, 1, self.total) for node in self.layout.bodies]

    def bends_up(self, composite: Node, sign: float) -> bool:
        """Whether sign times it is convex, as far as its pieces and the turns between them show.

        No bound relies on this: it only tells which search is likely to close.
        """
        body = self.layout.bodies.index(composite)
        pieces = self.composites.pieces[body, : self.composites.bodies[body]["pieces"]]
        sags = pieces["sag"] if sign > 0 else -pieces["bulge"]
        # A clip at the very end of its range is far from any least point.
        first, last = pieces["lo"][0], pieces["hi"][-1]
        sliver = _SLIVER * (last - first)
        sags = np.where((pieces["hi"] <= first + sliver) | (pieces["lo"] >= last - sliver), 0, sags)
        values = np.abs(np.concatenate([pieces["least"], pieces["most"]]))
        negligible = _NEGLIGIBLE * values[np.isfinite(values)].max(initial=0.0)
        ends, thin = (first, last), pieces[sags < 0]
        with np.errstate(all="ignore"):
            dips = -sags[sags < 0] * (thin["hi"] - thin["lo"]) ** 2
            if (np.fmin(dips, thin["most"] - thin["least"]) > negligible).any():
                return False
            # A piece as thin as a point may still be a kink, which a chord across it shows.
            t = thin["lo"]
            step = np.minimum(np.minimum(t - ends[0], ends[1] - t), _CHORD * np.ptp(ends))
            chords = evaluate(self._bodies[body], np.ravel([t - step, t, t + step])[:, None])
            return not (sign * ([1, -2, 1] @ chords.reshape(3, -1)) < -negligible).any()

    @cached_property
    def cells(self) -> Any:
        """The tape's cells, each with its entry's interval over the domain."""
        return cells_over(self.layout.tape, self.domain, self.composites)

    def intervals(self, expr: Expr) -> tuple[Any, Any]:
        """The range of each of an operand's rows."""
        if not expr.terms:
            return expr.constant, expr.constant
        if (place := self.layout.place_of(expr)) is None:
            return -math.inf, math.inf
        return self.cells["lo"][place], self.cells["hi"][place]

    def interval(self, expr: Expr, *, strictly: bool = False) -> tuple[float, float]:
        """The range of all of an operand's rows. Unless `strictly`, rounding may not pass 0."""
        if not expr.terms:
            return expr.constant, expr.constant
        place = self.layout.found(expr)
        if place is None:
            return -math.inf, math.inf
        cell = self.cells[place]
        lo, hi, padding = cell["lo"], cell["hi"], cell["padding"]
        if isinstance(lo, np.ndarray):
            lo, hi = (lo if strictly else np.where(lo >= -padding, lo.clip(0), lo)).min(), hi.max()
        elif not strictly and -padding <= lo < 0:
            lo = 0.0
        return float(lo), float(hi)

    def lifted(
        self,
        objective: Expr,
        also: tuple[Expr, ...] = (),
        only: Container[Node] | None = None,
        constraints: Constraints | None = None,
    ) -> "Structure":
        """The structure of another expression on the same domain, with thresholds as unknowns."""
        n, centre = len(self.domain.lo), self.layout.centre
        layout = Layout(
            objective, n, self.total, centre=centre, lifted=only, also=also, constraints=constraints
        )
        return Structure(layout, self.domain)

    def smooth(
        self, doubts: Sequence[tuple[Expr, float]] = (), penalty: Expr | None = None
    ) -> Smooth:
        """The form for Newton's method. `penalty` is the part that stands for constraints."""
        layout = self.layout
        places = [layout.places[node] for node in (penalty.terms if penalty else ())]
        sums = layout.tape.entries[places]
        penalties = [s for first, end in sums[["a", "b"]].tolist() for s in range(first, end)]
        thresholds = np.array(layout.thresholds, dtype=np.int64)
        rows = [(place, doubt) for expr, doubt in doubts for place in np.ravel(layout.found(expr))]
        ramps = [
            (place - 1, node.data[0], node.number)
            for node, place in layout.places.items()
            if isinstance(node, Node) and node.atom is Ramp
        ]
        secants = tuple(
            (place, node.number, *node.data[2:])
            for node, place in layout.places.items()
            if isinstance(node, Node) and node.atom is Secant
        )
        return Smooth(
            layout.tape,
            self.composites,
            thresholds,
            doubts=np.array(rows, dtype=float).reshape(-1, 2),
            penalties=np.array(penalties, dtype=np.int64),
            ramps=np.array(ramps, dtype=np.int64).reshape(-1, 3),
            secants=secants,
        )
