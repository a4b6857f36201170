"""Where the LP's solution parts from the problem, and so what would raise a node's bound."""

import math
from typing import NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.relaxations.grey_box.envelope import Envelope
from dmdist.relaxations.grey_box.lp import Programme, Solution
from dmdist.relaxations.grey_box.planes import Planes

_IDLE_ROW = 1e-3  # A constraint that seems to hold weighs this share of one that is broken.
_VALUES_A_PIECE = 2.0


class Errors(NamedTuple):
    """Parts of the gap, in the objective's units, by what would close them."""

    doubts: Floats
    """For each call, what more of its values would."""
    weights: Floats
    """For each call, what a unit of its value is worth."""
    cuts: Floats
    """For each of the planes at the solution, what adding it would."""
    columns: Floats
    """For each column of a node, what branching on it would."""
    at: Floats
    """Each column's value at the solution."""


def errors_of(
    programme: Programme,
    solution: Solution,
    planes: Planes,
    envelopes: list[Envelope],
    excesses: Floats,
    lack: float,
) -> Errors:
    """`excesses` are the constraints' likely ones there, and `lack` is what the bound lacks."""
    lifted, z, n = programme.lifted, solution.z, programme.lifted.n
    weights, used = (
        _weights(programme, solution, planes, excesses, lack),
        programme.in_use(solution),
    )
    arguments = lifted.arguments @ z + lifted.offsets
    at = np.append(z[:n] * programme.domain.divisor, np.zeros(lifted.auxiliary))
    own, drawn = planes.sign * z[lifted.width + planes.term], planes.at * planes.slopes
    drawn, worth = drawn.sum(axis=1) + planes.constant, weights[lifted.width + planes.term]
    sags = worth * np.nan_to_num(planes.value - np.maximum(drawn, own), posinf=lack).clip(min=0.0)
    scores = np.nan_to_num(planes.scores, posinf=1e200).clip(min=0.0)
    scores = sags @ (scores / (scores.sum(axis=1, keepdims=True) + 1e-300))
    columns, doubts = np.append(scores[:n], np.zeros(lifted.auxiliary)), np.zeros(len(envelopes))
    for j, (envelope, (mixed, shares)) in enumerate(zip(envelopes, used)):
        t, every = arguments[lifted.spans[j]], programme.columns[j]
        doubt = float(shares @ mixed.doubt)
        bridged = abs(envelope.guess(t[None, :])[0] - z[n + j]) - doubt
        bridged = weights[n + j] * bridged if len(shares) > 1 and bridged > 0 else 0.0
        doubts[j] = min(weights[n + j] * doubt, 10.0 * lack) if doubt < math.inf else lack
        if _is_finer_than_the_grid(programme, j, envelope):
            widths = np.subtract(*programme.box[::-1]) * lifted.supports[j]
            columns[widths.argmax()] += doubts[j] + bridged + scores[n + j]
            doubts[j] = bridged = scores[n + j] = 0.0
        ranges = every.hi.max(axis=0) - every.lo.min(axis=0)
        apart = np.ptp(mixed.lo + mixed.hi, axis=0) / (ranges + 1e-300)
        own_columns = [axis.column for axis in envelope.axes]
        np.add.at(columns, own_columns, bridged * apart / (apart.sum() + 1e-300))
        sizes = ranges / [axis.size or abs(end) + 1e-300 for axis, end in zip(envelope.axes, t)]
        columns[own_columns[int(sizes.argmax())]] += scores[n + j]
        for axis, argument in ((a, v) for a, v in zip(envelope.axes, t) if not a.factor):
            at[axis.column] = argument
    cuts = worth * (drawn - own).clip(min=0.0)
    return Errors(doubts, weights[n : n + len(envelopes)], cuts, np.nan_to_num(columns), at)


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
