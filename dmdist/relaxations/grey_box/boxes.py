"""The envelopes of all the calls, and what they give on the box of one node."""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.atoms.cells import CELL
from dmdist.errors import ObjectiveError, ProblemError
from dmdist.oracles.calls import current_calls
from dmdist.polytope.domain import Box, Domain, tighten
from dmdist.relaxations.grey_box.axes import Axis, Lattice
from dmdist.relaxations.grey_box.envelope import Columns, Envelope
from dmdist.relaxations.grey_box.lifted import Lifted
from dmdist.relaxations.grey_box.multivariate import MultivariateEnvelope
from dmdist.relaxations.grey_box.univariate import UnivariateEnvelope
from dmdist.tape.leaves import enclose_with_leaves

_CLEAN_DIGITS, _CLEANING = 12, 64.0 * EPSILON


class Enclosure(NamedTuple):
    """A node's cells, and for each call the range of its positions and its columns there."""

    cells: Any
    ranges: list[Box]
    columns: list[Columns]


class Envelopes:
    """Making it asks each call's first values, which span the range of its arguments."""

    def __init__(self, lifted: Lifted, domain: Domain) -> None:
        self._lifted, self._domain = lifted, domain
        axes = [axis for own in lifted.axes for axis in own]
        self._lattice = Lattice(axes, lifted.tape.codes, domain)
        self.all = [self._envelope(j) for j in range(len(lifted.axes))]
        self._whole: dict[int, Box] = {}
        """The range of each call's positions on the whole domain."""
        lo, hi = domain.box()
        tighten(lo, hi, domain)
        free = np.full(lifted.auxiliary, math.inf)
        self.enclosure(np.append(lo, -free), np.append(hi, free))

    def enclosure(self, lo: Floats, hi: Floats) -> Enclosure | None:
        """None if a node's columns leave no point. The calls' own columns are narrowed."""
        tape, n = self._lifted.tape, self._lifted.n
        cells, ranges, columns = np.zeros(len(tape.places), CELL), dict[int, Any](), {}
        sizes = np.append(np.full(len(self.all), math.inf), tape.slacks)
        cells["lo"][tape.leaves], cells["hi"][tape.leaves] = -sizes, sizes
        box = lo[:n].copy(), hi[:n].copy()
        settled = self._settled(*box) if self._whole else {}
        for level in tape.levels:
            enclose_with_leaves(tape.tape, cells, tape.places, box, self._domain)
            if level[0] not in self._whole:
                self._survey(level, cells, lo, hi)
            for j in level:
                ends = np.array([self._range(axis, cells, lo, hi) for axis in self.all[j].axes]).T
                if (ends[0] > ends[1]).any():
                    return None
                ranges[j] = tuple(ends.clip(*self._whole[j]))
                self.all[j].update()
                own = columns[j] = settled.get(j) or self.all[j].columns(*ranges[j])
                for axis, start, end in zip(self.all[j].axes, *ends):
                    if not axis.factor:
                        lo[axis.column], hi[axis.column] = start, end
                below, above = own.values[own.side > 0], own.values[own.side < 0]
                cells["lo"][tape.leaves[j]] = below.min() if len(below) else -math.inf
                cells["hi"][tape.leaves[j]] = above.max() if len(above) else math.inf
        enclose_with_leaves(tape.tape, cells, tape.places, box, self._domain)
        order = range(len(self.all))
        return Enclosure(cells, [ranges[j] for j in order], [columns[j] for j in order])

    def ask(self, wanted: list[tuple[Envelope, Floats]]) -> None:
        """Makes the calls at rows of positions, side by side."""
        self._lattice.rehearse(
            (axis, column) for each, rows in wanted for axis, column in zip(each.axes, rows.T)
        )
        current_calls().answer([each.question(rows) for each, rows in wanted if len(rows)])
        self.update()

    def update(self) -> None:
        """Has each envelope take in the new values."""
        for envelope in self.all:
            envelope.update()

    def guessed(self, x: Floats) -> Floats:
        """The points of the tape that the known values suggest at each x."""

        def answers(sites: list[int], arguments: list[Floats]) -> list[Floats]:
            pairs = zip((self.all[j] for j in sites), arguments)
            return [e.guess(rows[:, e.places]) if len(rows) else np.zeros(0) for e, rows in pairs]

        return self._lifted.tape.completed(x, answers)[0]

    def _envelope(self, j: int) -> Envelope:
        lifted, axes = self._lifted, self._lifted.axes[j]
        sides = [
            side for side, wanted in zip((1.0, -1.0), lifted.wanted[:, lifted.n + j]) if wanted
        ]
        callee = axes[0].site.callee
        if len(axes) == 1 and callee.function.arity == 1 and not callee.promise.on_the_domain:
            return UnivariateEnvelope(axes, sides or [1.0], self._lattice)
        envelope = MultivariateEnvelope(axes, sides or [1.0], self._lattice)
        envelope.onto_the_domain = self._onto_the_domain
        return envelope

    def _onto_the_domain(self, points: Floats) -> Floats:
        domain, shift = self._domain, self._lifted.shift
        u = (points - shift) * domain.divisor
        if len(shift) < len(domain.lo):
            u = np.column_stack([u, domain.mass - u.sum(axis=1)])
        return domain.fit(u, integer=domain.integral)[:, : len(shift)] / domain.divisor + shift

    def _range(self, axis: Axis, cells: Any, lo: Floats, hi: Floats) -> tuple[float, float]:
        start, end, cell = lo[axis.column], hi[axis.column], cells[axis.site.entries[axis.place]]
        if axis.divisor:
            return (start, end) if axis.factor > 0 else (-end, -start)
        least, most = cell["lo"] - axis.rounding(cell["lo"]), cell["hi"] + axis.rounding(cell["hi"])
        return (least, most) if axis.factor else (max(least, start), min(most, end))

    def _settled(self, lo: Floats, hi: Floats) -> dict[int, Columns]:
        """The calls whose variables are fixed on a grid. Only the code knows their arguments."""
        lifted = self._lifted
        fixed = ~(lifted.supports & (lo < hi)).any(axis=1) & self._domain.integral
        unsure = fixed & np.array([not all(axis.divisor for axis in axes) for axes in lifted.axes])
        if not unsure.any():
            return {}
        u = self._domain._replace(lo=lo, hi=hi).middle(integer=True)
        (point,), arguments = lifted.tape.called(u[None, :] / self._domain.divisor, fixed)
        return {
            j: self.all[j].at_a_point(arguments[j][0, self.all[j].places], point[lifted.n + j])
            for j in np.flatnonzero(unsure).tolist()
            if not math.isnan(point[lifted.n + j])
        }

    def _survey(self, level: list[int], cells: Any, lo: Floats, hi: Floats) -> None:
        ends = {}
        for j, envelope in ((j, self.all[j]) for j in level):
            ends[j] = np.array([self._range(axis, cells, lo, hi) for axis in envelope.axes])
            if not np.isfinite(ends[j]).all():
                raise ProblemError(
                    f"An argument of {envelope.callee.function.name} has no finite range. Keep it "
                    "from its pole with lower= or upper=, or limit it with np.clip."
                )
        cleaned = {j: np.array([*map(_cleaned, ends[j], self.all[j].axes)]) for j in level}
        # At a grid point, the code's rounding may carry an argument over a jump at its range's end.
        jumps = [j for j in level if self._domain.integral and self.all[j].promise.may_jump]
        firm = {j: (cleaned[j] == 0) | [[a.clipped] for a in self.all[j].axes] for j in jumps}
        wider = {j: np.where(firm[j], cleaned[j], ends[j]) for j in jumps}
        if any((wider[j] != cleaned[j]).any() for j in jumps):
            try:
                return self._span(cleaned | wider)
            except ObjectiveError:  # It is not defined there, so it has no such jump.
                current_calls().uncounted += 1
        try:
            self._span(cleaned)
        except ObjectiveError as error:
            error.args = (
                f"{error}\nA black box is called on all the range that interval arithmetic gives "
                "its arguments. If that is too wide, limit them with np.clip.",
            )
            raise

    def _span(self, ends: dict[int, Floats]) -> None:
        """Sets the whole ranges of some calls, and asks their first values."""
        self._whole |= {j: tuple(own.T) for j, own in ends.items()}
        self.ask([(self.all[j], self.all[j].first_positions(*self._whole[j])) for j in ends])


def _cleaned(ends: Floats, axis: Axis) -> Floats:
    """Ends that only outward rounding has moved, put back: code may fail just below 0."""
    size = max(np.abs(ends).max(), axis.size, 1e-290)
    digits = _CLEAN_DIGITS - math.ceil(math.log10(size))
    short = np.array([round(end, digits) + 0.0 for end in ends.tolist()])
    return np.where((np.abs(short - ends) <= _CLEANING * size) & (not axis.divisor), short, ends)
