"""Driving the interior-point method: in one kernel if it is small, and else through LAPACK."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.atoms.cells import CELL
from dmdist.atoms.table import SUM
from dmdist.compiler.clock import time_is_up
from dmdist.compiler.intrinsics import FOR_EVER, clock
from dmdist.compiler.kernels import kernel, routine
from dmdist.linalg.cholesky import append
from dmdist.linalg.lapack import cholesky
from dmdist.linalg.vectors import add_multiple, copy
from dmdist.nlp.interior_point import (
    advance,
    linearise,
    prove,
    raise_shift,
    reduce_to_plane,
    settle,
)
from dmdist.nlp.smoothing import (
    LINK,
    Smoothed,
    assign_slots,
    rows_with,
    smooth_values,
)
from dmdist.nlp.starting import start
from dmdist.nlp.workspace import STATE, UNKNOWN, Newton, quotient
from dmdist.polytope.domain import Domain, tighten
from dmdist.tape.composites import Composites
from dmdist.tape.entries import Tape

_MOST_WORK_IN_KERNEL = 150_000  # An iteration's. Past this LAPACK's speed outweighs Python's calls.
_WORK_A_CALL = 30_000_000
_WEIGHT_RISE, _MOST_WEIGHT_RISE = 8.0, 1e9
_ASSIGN, _START, _ITERATE, _LINEARISE, _REDUCE, _ADVANCE, _PROVE, _SETTLE, _EVALUATE = range(9)


class Smooth(NamedTuple):
    """A function for Newton's method: a tape's last entry, or its quotient by the entry `bottom`.

    `thresholds` are the entries to be treated as unknowns. For `doubts` see `tangent_bound`.
    `penalties` are the addends that are constraints' excesses, and whose factors are their weights.
    """

    tape: Tape
    composites: Composites
    thresholds: Ints
    bottom: int = -1
    levels: tuple[float, float] = (-math.inf, math.inf)
    doubts: Floats = np.zeros((0, 2))
    penalties: Ints = np.zeros(0, dtype=np.int64)
    ramps: Ints = np.zeros((0, 3), dtype=np.int64)
    """For each `Ramp`: the entry of its line, its indicator's place, and its p."""
    secants: tuple[tuple[Any, ...], ...] = ()
    """For each `Secant`: its entry, its curve's p, that curve, its factor, and its range's ends."""


class Solver:
    """The method's workspace for one function."""

    def __init__(self, smooth: Smooth, domain: Domain, *, convex: bool) -> None:
        n, tape, self._penalties = len(domain.lo), smooth.tape, smooth.penalties
        self._first_weights = tape.addends["factor"][smooth.penalties]
        tape = tape._replace(addends=tape.addends.copy()) if len(smooth.penalties) else tape
        entries = np.concatenate([np.arange(n), smooth.thresholds]).astype(np.int64)
        size, links = len(entries), np.zeros(len(tape.entries), dtype=LINK)
        links["unknown"] = -1
        links["unknown"][entries] = np.arange(size)
        # An excess varies by about 1, though its slope at the start may be 0.
        links["least_width"][_kinks_in(tape, tape.addends["entry"][smooth.penalties])] = 1.0
        composites = smooth.composites._replace(jets=smooth.composites.jets.copy())
        cells, crossed = np.zeros(len(links), dtype=CELL), np.zeros((size, size))
        function = Smoothed(
            tape, composites, cells, links, entries, smooth.bottom, crossed, crossed[0], crossed
        )
        self.state = np.zeros(1, dtype=STATE)[0]
        self.state["convex"] = convex
        self.state["least_level"], self.state["most_level"] = smooth.levels
        room = *np.zeros((3, n)), np.zeros(size, dtype=UNKNOWN), *np.zeros((3, size))
        matrices = np.zeros((2, size, size))
        self.model = Newton._make((function, domain, smooth.doubts, *room, *matrices, self.state))
        rows = int(_act(self.model, _ASSIGN, self.model.lo))
        slots = rows + len(tape.forms)
        function = function._replace(gradients=np.zeros((rows, size)), bends=np.zeros(slots + size))
        self.model = self.model._replace(function=function)
        algebra = (slots + size // 3) * size * size // 2
        self._small = algebra <= _MOST_WORK_IN_KERNEL
        self.work = (
            4 * tape.work + 40 * len(links) + (algebra if self._small else algebra // 8 + 2 * 10**5)
        )
        """About how many operations an iteration takes."""
        self.iterations = 0
        """The iterations of all the solves that have ended."""
        self.state["burst"] = 1 + _WORK_A_CALL // self.work * self._small

    def solve(
        self,
        box: tuple[Floats, Floats],
        point: Floats | None,
        barrier: float,
        stop: tuple[float, float, float],
    ) -> Iterator[None]:
        """Yields after a fixed amount of work. `stop` is the state's gap, cutoff and share."""
        yield from self._solve_at_these_weights(box, point, barrier, stop)
        while len(self._penalties) and self._raise_weights():
            yield from self._solve_at_these_weights(box, point, barrier, stop)

    def reset_weights(self) -> None:
        """Back to those of the first solve."""
        if len(self._penalties):
            self.model.function.tape.addends["factor"][self._penalties] = self._first_weights

    def _raise_weights(self) -> bool:
        """Raises the penalty weights of the constraints that are broken; False if none is."""
        model, state = self.model, self.state
        if state["bound"] >= state["cutoff"] > -math.inf:
            return False
        if not math.isfinite(_act(model, _EVALUATE, model.z[: len(model.lo)].copy())):
            return False
        addends = model.function.tape.addends
        weights = addends["factor"][self._penalties]
        paid = weights * model.function.cells["at"][addends["entry"][self._penalties]]
        doubt = max(state["gap"], state["value"] - state["bound"] if state["convex"] else 0.0)
        broken = (paid > 10.0 * doubt) & (weights < _MOST_WEIGHT_RISE * self._first_weights)
        addends["factor"][self._penalties[broken]] *= _WEIGHT_RISE
        return bool(broken.any())

    def _solve_at_these_weights(
        self,
        box: tuple[Floats, Floats],
        point: Floats | None,
        barrier: float,
        stop: tuple[float, float, float],
    ) -> Iterator[None]:
        model, state = self.model, self.state
        model.lo[:], model.hi[:] = box
        model.z[: len(model.lo)] = math.nan if point is None else point / model.domain.divisor
        state["barrier"], (state["gap"], state["cutoff"], state["share"]) = barrier, stop
        _act(model, _START, model.lo)
        while not state["done"]:
            if self._small:
                _act(model, _ITERATE, model.lo)
            else:
                self._iterate()
            if not state["done"]:
                yield
        self.iterations += int(state["iterations"])

    def prove(self) -> None:
        """Raises the state's bound, from where the method has got to."""
        _act(self.model, _PROVE, self.model.lo)

    def points(self) -> list[Floats]:
        """Where it has got to, in the domain's units: put on its bounds, and as it is."""
        model = self.model
        settled, as_it_is = np.empty(len(model.lo)), model.z[: len(model.lo)] * model.domain.divisor
        _act(model, _SETTLE, settled)
        within = (model.lo <= settled).all() and (settled <= model.hi).all()
        return [settled] * int(within) + [np.clip(as_it_is, model.lo, model.hi)]

    def value(self, point: Floats) -> float:
        """The function at a point in the domain's units; NaN where it is undefined."""
        return float(_act(self.model, _EVALUATE, point / self.model.domain.divisor))

    def _iterate(self) -> None:
        model, function = self.model, self.model.function
        _act(model, _LINEARISE, model.lo)
        bends = np.split(function.bends[len(model.z) :], [len(function.tape.forms)])
        with np.errstate(all="ignore"):
            for rows, weights in zip((function.tape.forms, function.gradients), bends):
                if weights.any():
                    model.hessian[: rows.shape[1], : rows.shape[1]] += (rows.T * weights) @ rows
        _act(model, _REDUCE, model.lo)
        diagonal = model.hessian.diagonal().copy()
        while not (self.state["done"] or time_is_up()):
            np.fill_diagonal(model.hessian, diagonal + self.state["shift"])
            if (lower := cholesky(model.hessian)) is not None:
                model.factor[:] = lower.T
                _act(model, _ADVANCE, model.lo)
                return
            raise_shift(self.state)


def _kinks_in(tape: Tape, excesses: Ints) -> Ints:
    """An equality's excess is a sum whose one term is the kink."""
    entries = tape.entries[excesses]
    sums = entries["kind"] == SUM
    return np.append(excesses[~sums], tape.addends["entry"][entries["a"][sums]])


@kernel
def _act(model: Newton, action: int, point: Floats) -> float:
    """One kernel for every step, as they share most of what takes time to compile."""
    if action == _ASSIGN:
        return float(assign_slots(model.function, len(model.lo)))
    if action == _EVALUATE:
        defined = smooth_values(model.function, point, len(point), 0.0)
        return quotient(model.function) if defined else math.nan
    if action == _START:
        tighten(model.lo, model.hi, model.domain)
        start(model)
    elif action == _ITERATE:
        _iterate(model)
    elif action == _LINEARISE:
        linearise(model)
    elif action == _REDUCE:
        reduce_to_plane(model)
    elif action == _ADVANCE:
        advance(model)
    elif action == _PROVE:
        prove(model)
    else:
        settle(model, point)
    return 0.0


@routine
def _iterate(model: Newton) -> None:
    function, deadline = model.function, clock() + FOR_EVER
    for _ in range(model.state.burst):
        linearise(model)
        for slot in range(len(model.z), len(function.bends)):
            if function.bends[slot] != 0.0:
                rows, r = rows_with(function, slot)
                row = rows[r]
                for i in range(len(row)):
                    if row[i] != 0.0:
                        add_multiple(function.bends[slot] * row[i], row, model.hessian[i])
        reduce_to_plane(model)
        while not _factorise(model):
            if not raise_shift(model.state):
                return
        advance(model)
        if model.state.done or clock() > deadline:
            return


@routine
def _factorise(model: Newton) -> bool:
    """Factorises the shifted Hessian; False if that is not positive definite."""
    for i in range(len(model.z)):
        column = model.step[: i + 1]
        copy(model.hessian[i, : i + 1], column)
        column[i] += model.state.shift
        if not append(model.factor, column, 0.0) > 0.0:
            return False
    return True
