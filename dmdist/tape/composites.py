"""Functions of one argument that are made of several atoms, such as an S-curve or Huber's loss.

Relaxed atom by atom, their errors would not cancel. So each is surveyed once, in pieces on which
it bends one way, and any line below it follows from those.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.cells import ALLOWANCE, extended_product
from dmdist.atoms.table import (
    COMPOSITE,
    FIRST_CURVE,
    SLACK,
    SUM,
    bivariate_bends,
    bivariate_partials,
    bivariate_value,
    curve_derivatives,
    curve_value,
)
from dmdist.compiler.kernels import inline, routine, shared
from dmdist.compiler.records import record_type
from dmdist.polytope.domain import Domain
from dmdist.tape.entries import Tape, enclose_entry

BODY = record_type("first end pieces")
PIECE = record_type("", "lo hi least most sag bulge")
"""Between `lo` and `hi` the values are from `least` to `most`, the bend from `sag` to `bulge`."""
JET = record_type("", "at slope bend size")

_MOST_STEPS, _MOST_CHORDS = 40, 8


class Composites(NamedTuple):
    """Every body's entries end to end, each starting with its argument; and its pieces."""

    bodies: Any
    entries: Any
    addends: Any
    pieces: Any
    jets: Any


class Branch(NamedTuple):
    """sign times a body, between lo and hi. With a `divisor`, only at the multiples of 1 / it."""

    body: int
    sign: float
    lo: float
    hi: float
    divisor: float


@routine
def jet(composites: Composites, body: int, t: float) -> Any:
    """The value, two derivatives, and the size that bounds the value's rounding."""
    jets, first, end = composites.jets, composites.bodies[body].first, composites.bodies[body].end
    jets[first].at, jets[first].slope, jets[first].bend, jets[first].size = t, 1.0, 0.0, 0.0
    for k in range(first + 1, end):
        entry = composites.entries[k]
        if entry.kind == SUM:
            at, slope, bend, size = entry.number, 0.0, 0.0, abs(entry.number)
            for s in range(entry.a, entry.b):
                factor, a = composites.addends[s].factor, jets[composites.addends[s].entry]
                at = at + factor * a.at
                slope = slope + factor * a.slope
                bend = bend + factor * a.bend
                size += abs(factor) * (a.size + abs(a.at))
        else:
            a, b = jets[entry.a], jets[entry.b]
            if entry.kind >= FIRST_CURVE:
                argument = max(a.at, entry.start)
                at = curve_value(entry.kind, argument, entry.number)
                in_b = 0.0
                across = 0.0
                in_b_twice = 0.0
                in_a, in_a_twice = curve_derivatives(entry.kind, argument, at, entry.number)
            else:
                at = bivariate_value(entry.kind, a.at, b.at, entry.number)
                in_a, in_b = bivariate_partials(entry.kind, a.at, b.at)
                in_a_twice, across, in_b_twice = bivariate_bends(entry.kind, a.at, b.at)
            slope = extended_product(in_a, a.slope) + extended_product(in_b, b.slope)
            bend = (
                extended_product(in_a, a.bend)
                + extended_product(in_b, b.bend)
                + extended_product(2.0 * across, a.slope * b.slope)
            )
            of_a = extended_product(in_a_twice, a.slope * a.slope)
            bend += of_a + extended_product(in_b_twice, b.slope * b.slope)
            carried = abs(in_a) * a.size + abs(in_b) * b.size
            size = abs(at) + (carried if carried < math.inf else 0.0)
        jets[k].at, jets[k].slope, jets[k].bend, jets[k].size = at, slope, bend, size
    return jets[end - 1]


@routine
def _tilted(
    composites: Composites, branch: Branch, rise: float, t: float
) -> tuple[float, float, float]:
    """sign f(t) - rise t less its rounding, with its slope and its bend."""
    here = jet(composites, branch.body, t)
    rounding = ALLOWANCE * (here.size + abs(rise * t))
    value = branch.sign * here.at - rise * t - (rounding if rounding < math.inf else 0.0)
    return (
        value if value == value else -math.inf,
        branch.sign * here.slope - rise,
        branch.sign * here.bend,
    )


@shared
def lowest(composites: Composites, branch: Branch, rise: float) -> tuple[float, float]:
    """A lower bound on sign f(t) - rise t, and about where that is least."""
    best, where = math.inf, branch.lo
    for p in range(composites.bodies[branch.body].pieces):
        piece = composites.pieces[branch.body, p]
        lo, hi = max(piece.lo, branch.lo), min(piece.hi, branch.hi)
        if branch.divisor:
            lo = np.ceil(lo * branch.divisor * (1.0 - 1e-15)) / branch.divisor
            hi = np.floor(hi * branch.divisor * (1.0 + 1e-15)) / branch.divisor
        if lo > hi:
            continue
        sag, bulge = (piece.sag, piece.bulge) if branch.sign > 0.0 else (-piece.bulge, -piece.sag)
        if sag >= 0.0 and bulge > 0.0:
            value, t = _lowest_in_bowl(composites, branch, rise, lo, hi)
        else:
            at_lo = _tilted(composites, branch, rise, lo)[0]
            at_hi = _tilted(composites, branch, rise, hi)[0]
            value, t = (at_lo, lo) if at_lo <= at_hi else (at_hi, hi)
            if bulge > 0.0 and lo < hi:
                value -= bulge * (hi - lo) * (hi - lo) / 8.0
            floor = piece.least if branch.sign > 0.0 else -piece.most
            tilt = max(rise * lo, rise * hi)
            value = max(
                value if value == value else -math.inf, floor - tilt - ALLOWANCE * abs(tilt)
            )
        if value < best:
            best, where = value, t
    return best, where


@routine
def _lowest_in_bowl(
    composites: Composites, branch: Branch, rise: float, lo: float, hi: float
) -> tuple[float, float]:
    """The lowest value on a convex piece, which is above the tangents on each side of its least."""
    first, last = lo, hi
    left, falling, _ = _tilted(composites, branch, rise, lo)
    right, rising, _ = _tilted(composites, branch, rise, hi)
    if lo == hi or (falling >= 0.0 and math.isfinite(left + falling)):
        return left, lo
    if rising <= 0.0 and math.isfinite(right + rising):
        return right, hi
    bound, t = -math.inf, 0.5 * (lo + hi)
    for _ in range(_MOST_STEPS):
        value, slope, bend = _tilted(composites, branch, rise, t)
        if slope < 0.0:
            lo, left, falling = t, value, slope
        else:
            hi, right, rising = t, value, slope
        meeting = (left - right + rising * (hi - lo)) / (rising - falling)
        if (
            falling < 0.0 <= rising
            and 0.0 <= meeting <= hi - lo
            and math.isfinite(falling + rising)
        ):
            bound = max(bound, min(left + falling * meeting, right - rising * (hi - lo - meeting)))
        elif math.isfinite(value + slope):
            bound, meeting = max(bound, value - abs(slope) * (hi - lo)), 0.5 * (hi - lo)
        if not value - bound > ALLOWANCE * (abs(value) + abs(rise * t)):
            break
        newton = t - slope / bend
        t = (
            newton
            if lo < newton < hi
            else lo + meeting
            if 0.0 < meeting < hi - lo
            else 0.5 * (lo + hi)
        )
    if branch.divisor and (hi - lo) * branch.divisor < math.inf:
        below = max(np.floor(t * branch.divisor) / branch.divisor, first)
        above = min((np.floor(t * branch.divisor) + 1.0) / branch.divisor, last)
        at_below, falling, _ = _tilted(composites, branch, rise, below)
        at_above, rising, _ = _tilted(composites, branch, rise, above)
        if (falling <= 0.0 or below == first) and (rising >= 0.0 or above == last):
            return (at_below, below) if at_below <= at_above else (at_above, above)
    return bound, t


@routine
def envelope(composites: Composites, branch: Branch, t: float) -> tuple[float, float]:
    """The slope and intercept of a line below the branch, about as high at t as any.

    Its touching points are sought on either side of t, each round along the chord of the last two.
    """
    left = right = t
    if branch.divisor:
        count = min(np.floor(t * branch.divisor), np.rint(branch.hi * branch.divisor) - 1.0)
        left, right = max(count / branch.divisor, branch.lo), (count + 1.0) / branch.divisor
    at_left, rise, _ = _tilted(composites, branch, 0.0, left)
    at_right = _tilted(composites, branch, 0.0, right)[0] if right > left else at_left
    at, best_rise, best = max(at_left, at_right), 0.0, -math.inf
    for _ in range(_MOST_CHORDS):
        rise = (at_right - at_left) / (right - left) if right > left else rise
        rise = rise if math.isfinite(rise) else 0.0
        intercept, touch = lowest(composites, branch, rise)
        if intercept + rise * t > best + best_rise * t:
            best_rise, best = rise, intercept
        chord = at_left + rise * (t - left)
        if chord - intercept - rise * t <= 1e-3 * (at - chord) + 1e-13 * abs(chord):
            break
        if touch < t or (touch == t and t == branch.lo):
            left, at_left = touch, _tilted(composites, branch, 0.0, touch)[0]
        else:
            right, at_right = touch, _tilted(composites, branch, 0.0, touch)[0]
    return best_rise, best


@inline
def branch_of(entry: Any, cells: Any, sign: float, n: int, domain: Domain) -> Branch:
    """A COMPOSITE entry over its argument's interval."""
    divisor = domain.divisor if domain.integral and entry.a < n else 0.0
    return Branch(entry.b, sign, cells[entry.a].lo, cells[entry.a].hi, divisor)


@shared
def enclose_any(
    tape: Tape,
    composites: Composites,
    cells: Any,
    k: int,
    box: tuple[Floats, Floats, float],
    domain: Domain,
) -> None:
    """`enclose_entry`, for the COMPOSITE and SLACK entries too. `box` is lo, hi and the spare."""
    entry, cell = tape.entries[k], cells[k]
    if entry.kind == COMPOSITE:
        cell.lo = lowest(composites, branch_of(entry, cells, 1.0, len(box[0]), domain), 0.0)[0]
        cell.hi = -lowest(composites, branch_of(entry, cells, -1.0, len(box[0]), domain), 0.0)[0]
    elif entry.kind == SLACK:
        cell.lo, cell.hi = -entry.number, entry.number
    else:
        enclose_entry(tape, cells, k, box[0], box[1], box[2], domain)
