"""Where the LP's solution parts from the problem, and so what would raise a node's bound."""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.relaxations.grey_box.boxes import Enclosure
from dmdist.relaxations.grey_box.envelope import Columns, Envelope
from dmdist.relaxations.grey_box.lp import Programme, Solution
from dmdist.relaxations.grey_box.planes import Planes

_IDLE_ROW = 1e-3  # A constraint that seems to hold weighs this share of one that is broken.
_VALUES_A_PIECE = 2.0
_MOST_DOUBT = 10.0  # Times what a bound lacks, so that one call does not hide the others.


class Errors(NamedTuple):
    """Parts of the gap, in the objective's units, by what would close them."""

    doubts: Floats
    """For each call, the part that more of its values would close."""
    blurred: Any
    """For each call, whether most of that is in its interval, which the planes depend on."""
    weights: Floats
    """For each call, what a unit of its value is worth."""
    cuts: Floats
    """For each of the planes at the solution, the part that adding it would close."""
    columns: Floats
    """For each column of a node, the part that branching on it would close."""
    at: Floats
    """Each column's value at the solution."""


def errors_of(
    enclosure: Enclosure,
    programme: Programme,
    solution: Solution,
    planes: Planes,
    envelopes: list[Envelope],
    excesses: Floats,
    lack: float,
) -> Errors:
    """`excesses` are the constraints' likely ones there, and `lack` is what the bound lacks."""
    lifted, z, n = programme.lifted, solution.z, programme.lifted.n
    weights = _weights(programme, solution, planes, excesses, lack)
    used = programme.in_use(solution)
    arguments = lifted.arguments @ z + lifted.offsets
    at = np.append(z[:n] * programme.domain.divisor, np.zeros(lifted.auxiliary))
    own, drawn = planes.sign * z[lifted.width + planes.term], planes.at * planes.slopes
    drawn, worth = drawn.sum(axis=1) + planes.constant, weights[lifted.width + planes.term]
    sags = worth * np.nan_to_num(planes.value - np.maximum(drawn, own), posinf=lack).clip(min=0.0)
    scores = np.nan_to_num(planes.scores, posinf=1e200).clip(min=0.0)
    scores = sags @ (scores / (scores.sum(axis=1, keepdims=True) + 1e-300))
    columns, doubts = np.append(scores[:n], np.zeros(lifted.auxiliary)), np.zeros(len(envelopes))
    blurs = np.zeros(len(envelopes))
    for j, (envelope, (mixed, shares)) in enumerate(zip(envelopes, used)):
        t, (start, end) = arguments[lifted.spans[j]], enclosure.ranges[j]
        doubt, own_columns = float(shares @ mixed.doubt), [axis.column for axis in envelope.axes]
        bridged = abs(envelope.guess(t[None, :])[0] - z[n + j]) - doubt
        bridged = weights[n + j] * bridged if len(shares) > 1 and bridged > 0 else 0.0
        doubts[j] = min(weights[n + j] * doubt, _MOST_DOUBT * lack) if doubt < math.inf else lack
        for axis, argument in ((a, v) for a, v in zip(envelope.axes, t) if not a.factor):
            at[axis.column] = argument
        if _is_finer_than_the_grid(programme, j, envelope):
            widths = np.subtract(*programme.box[::-1]) * lifted.supports[j]
            columns[widths.argmax()] += doubts[j] + bridged + scores[n + j]
            doubts[j] = 0.0
            continue
        widths = np.array([a.traced(e) - a.traced(s) for a, s, e in zip(envelope.axes, start, end)])
        sizes = widths / [axis.size or abs(v) + 1e-300 for axis, v in zip(envelope.axes, t)]
        blurs[j] = scores[n + j] and scores[n + j] * _blur(programme.columns[j], widths)
        apart = np.minimum(np.ptp(mixed.lo + mixed.hi, axis=0) / (widths + 1e-300), 1.0) * sizes
        np.add.at(columns, own_columns, bridged * apart / (apart.sum() + 1e-300))
        columns[own_columns[int(sizes.argmax())]] += scores[n + j] - blurs[j]
    cuts = worth * (drawn - own).clip(min=0.0)
    weights = weights[n : n + len(envelopes)]
    return Errors(doubts + blurs, blurs > doubts, weights, cuts, np.nan_to_num(columns), at)


def _blur(columns: Columns, widths: Floats) -> float:
    """How much of a call's interval is due to its coarse pieces, and not to the node's widths."""
    if not columns.doubt.any():
        return 0.0
    spans = columns.hi.max(axis=0) - columns.lo.min(axis=0)
    in_doubt = np.nan_to_num(columns.doubt.max() / np.ptp(columns.values), nan=1.0)
    return float(np.clip(max(in_doubt, 1.0 - widths.sum() / spans.sum()), 0.0, 1.0))


def _is_finer_than_the_grid(programme: Programme, j: int, envelope: Envelope) -> bool:
    """Whether a call has more pieces in a box than its variables have values."""
    (lo, hi), support = programme.box, programme.lifted.supports[j]
    has_the_sum = not (hi > lo)[~support].any()
    is_separable = all(axis.factor for axis in envelope.axes) and not has_the_sum
    if is_separable or not programme.domain.integral:
        return False
    counts, box = (hi - lo + 1.0)[support], programme.domain._replace(lo=lo, hi=hi)
    values = (
        min(float(counts.prod() / counts.max()), box.grid_size()) if has_the_sum else counts.prod()
    )
    return bool(values <= _VALUES_A_PIECE * len(np.unique(programme.columns[j].piece)))


def _weights(
    programme: Programme, solution: Solution, planes: Planes, excesses: Floats, lack: float
) -> Floats:
    """What a unit of each z is worth. Multipliers alone miss a row that is too loose to bind."""
    lifted, count = programme.lifted, len(programme.lifted.owners)
    rows, broken = abs(lifted.rows[:count]), excesses[lifted.owners]
    spreads = rows @ np.abs(solution.z) + lifted.side_sizes[:count] + 1e-300
    is_missed = (broken > 0) & (broken < math.inf) & (solution.multipliers[:count] == 0)
    own = lack / np.where(is_missed, broken, spreads / _IDLE_ROW)
    weights = direct = np.abs(lifted.costs) + (solution.multipliers[:count] + own) @ rows
    slopes, rates = np.zeros((len(lifted.terms), lifted.width)), np.zeros(lifted.axis_count)
    np.maximum.at(slopes, planes.term, np.abs(planes.slopes))
    for columns, span in zip(programme.columns, lifted.spans):
        finite = columns.values[np.isfinite(columns.values)]
        rise = np.ptp(finite) if len(finite) else 0.0
        rates[span] = rise / (columns.hi.max(axis=0) - columns.lo.min(axis=0) + 1e-300)
    owners = lifted.n + np.arange(len(lifted.spans)).repeat(list(map(len, lifted.spans)))
    for _ in range(2 * len(lifted.tape.levels)):  # Terms and calls may be nested in turn.
        inner = weights[lifted.width : lifted.ends] @ slopes
        weights = direct + (weights[owners] * rates) @ abs(lifted.arguments)
        weights[: lifted.width] += inner
    return np.asarray(weights)
