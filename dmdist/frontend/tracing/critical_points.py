"""Where a trace is most likely to part from its code: at corners, and beside kinks and jumps."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.atoms.table import ABOVE, ABSOLUTE, AT_LEAST, MAXIMUM
from dmdist.polytope.domain import SAMPLE_SIZE, Domain
from dmdist.tape.entries import Tape, of_kind
from dmdist.tape.evaluation import evaluate_entries, value_and_gradient

_MOST_CORNERS, _MOST_KINKS, _MOST_SOUGHT = 24, 12, 4
_FEW_CORNERS, _MUCH_WORK = 6, 1_000_000  # With a long tape, each point costs a while.
_STEPS, _EXACT = 3, 1e-12
_ASIDE = 1e-4  # A share of the segment on which a kink was found.

Switches = Callable[[Floats], Floats]
"""The values at some points of each function whose sign picks a side of a kink."""


def corners(domain: Domain, work: int = 0) -> Floats:
    """Vertices at which one variable is as large as it can be, and the rest fill up at random."""
    n, most = len(domain.lo), _MOST_CORNERS if work < _MUCH_WORK else _FEW_CORNERS
    return domain.vertices(_corner_costs(n, min(n * (1 + domain.capped), most)))


@lru_cache(maxsize=16)
def _corner_costs(n: int, count: int) -> Floats:
    costs = np.random.default_rng(0).random((count, n))
    costs[np.arange(count), _spread_over(n, count)] = -1.0
    return costs


def beside_kinks(tape: Tape, domain: Domain, known: Floats) -> Floats:
    """Points on both sides of some of a tape's kinks, jumps and edges, as far as any are found."""
    entries, n = tape.entries, len(domain.lo)
    edges = entries["start"] > -np.inf
    kinks = np.flatnonzero(of_kind(entries, ABOVE, AT_LEAST, ABSOLUTE, MAXIMUM) | edges)
    if not len(kinks) or tape.work >= _MUCH_WORK:
        return np.zeros((0, n))
    kinks = kinks[_spread_over(len(kinks), min(len(kinks), _MOST_KINKS))]
    switches = partial(_switches, tape, kinks)
    points = np.vstack([domain.sample(SAMPLE_SIZE)[::4], known])
    at = switches(points)
    # A side that no point has reached may yet be at the vertex towards which its slope points.
    lopsided = np.flatnonzero(~((at > 0).any(axis=1) & (at < 0).any(axis=1)))[:_MOST_SOUGHT]
    if len(lopsided):
        slopes = [_slope_towards_0(tape, kinks[k], points, at[k]) for k in lopsided]
        sought = domain.vertices(np.nan_to_num(slopes))
        points, at = np.vstack([points, sought]), np.hstack([at, switches(sought)])
    return np.vstack([points[len(points) - len(lopsided) :], crossings(switches, points, at)])


def crossings(switches: Switches, points: Floats, at: Floats) -> Floats:
    """Points just to each side of the 0 of each switch that takes both signs."""
    both = np.flatnonzero((at > 0).any(axis=1) & (at < 0).any(axis=1))
    if not len(both):
        return points[:0]
    rows, ends = np.arange(len(both)), [(sign * at[both] > 0).argmax(axis=1) for sign in (-1, 1)]
    (below, above), (low, high) = (points[end] for end in ends), (at[both, end] for end in ends)
    aside, corner = _ASIDE * (above - below), points.min(axis=0)
    for _ in range(_STEPS):  # False position, which is exact for a linear switch.
        with np.errstate(all="ignore"):
            share = np.nan_to_num(low / (low - high), nan=0.5).clip(_ASIDE, 1.0 - _ASIDE)
        middle = below + share[:, None] * (above - below)
        here = switches(middle)[both, rows]
        if (np.abs(here) <= _EXACT * (high - low)).all():
            break
        past = here > 0
        above, high = np.where(past[:, None], middle, above), np.where(past, here, high)
        below, low = np.where(past[:, None], below, middle), np.where(past, low, here)
    sides = np.vstack([middle - aside, middle + aside])
    return np.asarray(sides[((sides >= corner) & (sides <= points.max(axis=0))).all(axis=1)])


def _spread_over(size: int, count: int) -> Ints:
    return np.rint(np.arange(count) * ((size - 1) / max(count - 1, 1))).astype(np.int64)


def _switches(tape: Tape, kinks: Ints, points: Floats) -> Floats:
    """NaN, where an argument has passed its edge, counts as below it."""
    entries = tape.entries[kinks]
    wanted = np.concatenate([entries["a"], entries["b"]])
    first, second = evaluate_entries(tape, points, wanted).reshape(2, len(kinks), -1)
    steps = of_kind(entries, ABOVE, AT_LEAST)
    edges = entries["start"] > -np.inf
    levels = np.where(steps, entries["number"], np.where(edges, entries["start"], 0.0))[:, None]
    with np.errstate(invalid="ignore"):
        switches = first - np.where((entries["kind"] == MAXIMUM)[:, None], second, levels)
    return np.where(np.isnan(switches) & edges[:, None], -1.0, switches)


def _slope_towards_0(tape: Tape, kink: int, points: Floats, at: Floats) -> Floats:
    entry, nearest = tape.entries[kink], int(np.fmin(np.abs(at), np.inf).argmin())
    slope = value_and_gradient(tape, points[nearest], entry["a"])[1]
    if entry["kind"] == MAXIMUM:
        slope = slope - value_and_gradient(tape, points[nearest], entry["b"])[1]
    return slope if (at > 0).any() else -slope
