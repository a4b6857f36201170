"""Bounds below the number of colours, by the unit propagation of Li and Quan's MaxSAT reasoning.

Suppose that a clique has a given vertex, and one of every colour. A colour that shrinks to one
vertex forces it. If a colour is emptied, the colours that led there cannot all contribute beside
the vertex. Each of them then gets a spare, which stands for its being the one that does not; at
most one of those spares can be used. So a colour can serve in later conflicts too.
"""

from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Bits
from dmdist.combinatorial.cliques.neighbourhood import ONE, bit
from dmdist.compiler.intrinsics import lowest_bit
from dmdist.compiler.kernels import inline
from dmdist.compiler.records import record_type

_SPARES_A_VERTEX = 8
_SIZES = record_type("colours spares forced gone core")
_SPARE = np.dtype([(name, np.int32) for name in ("first", "end", "next", "gone")])
"""A spare vertex: its conflict runs from `first` to `end`; `next` shares its colour, or is -1."""


class Colours(NamedTuple):
    """A member of a colour is a vertex, or a spare; those are numbered after the vertices."""

    sizes: Any
    members: Bits
    """The vertices among them."""
    coloured: Bits
    alive: Bits
    spares: Any
    first_spare: Any
    colour_of: Any
    reasons: Any
    """For a member that is ruled out, the colour whose forced member excludes it."""
    counts: Any
    mixed: Any
    """The exclusive or of a colour's members, which is the member once there is just one."""
    counts_left: Any
    mixed_left: Any
    forced: Any
    gone: Any
    """The spares that are ruled out."""
    core: Any
    in_core: Any

    @classmethod
    def of(cls, size: int) -> "Colours":
        """Room for so many vertices."""
        words, spares = size // 64 + 1, _SPARES_A_VERTEX * size
        bitsets = (
            np.empty((size + 1, words), dtype=np.uint64),
            *np.zeros((2, words), dtype=np.uint64),
        )
        lists = np.zeros(spares, dtype=_SPARE), np.zeros(size + 1, dtype=np.int32)
        numbers = np.zeros((10, size + spares + 1), dtype=np.uint32)
        return cls._make((np.zeros(1, dtype=_SIZES)[0], *bitsets, *lists, *numbers))


@inline
def open_colour(colours: Colours, words: int) -> Any:
    """Adds a colour with no members, and returns its number."""
    colour = np.uint64(colours.sizes.colours)
    colours.sizes.colours += 1
    for word in range(words):
        colours.members[colour, word] = 0
    colours.counts[colour], colours.mixed[colour], colours.first_spare[colour] = 0, 0, -1
    return colour


@inline
def _toggle(colours: Colours, colour: int, v: int) -> None:
    colours.members[colour, v >> 6] ^= bit(v)
    colours.coloured[v >> 6] ^= bit(v)
    colours.mixed[colour] ^= v


@inline
def absorbed(colours: Colours, adjacent: Bits, words: int, v: int) -> bool:
    """Makes a vertex a colour of its own, if a conflict shows that this adds nothing."""
    sizes, own = colours.sizes, colours.sizes.colours
    open_colour(colours, words)
    _toggle(colours, own, v)
    colours.counts[own], colours.colour_of[v] = 1, own
    for colour in range(own + 1):
        colours.counts_left[colour] = colours.counts[colour]
        colours.mixed_left[colour] = colours.mixed[colour]
    for word in range(words):
        colours.alive[word] = colours.coloured[word]
    colours.forced[0], sizes.forced, sizes.gone, sizes.core = own, 1, 0, 0
    emptied, done = _propagate(colours, adjacent, words, 0), sizes.forced
    if emptied < 0:  # Colours that had one member all along come last, to keep conflicts small.
        for colour in range(own):
            if colours.counts[colour] == 1:
                colours.forced[sizes.forced], sizes.forced = colour, sizes.forced + 1
        emptied = _propagate(colours, adjacent, words, done)
    found = emptied >= 0 and sizes.spares + own < len(colours.spares)
    if found:
        _trace(colours, words, emptied, own)
    for k in range(sizes.gone):
        colours.spares[colours.gone[k]].gone = 0
    if found:
        _give_spares(colours, len(adjacent))
    else:
        _toggle(colours, own, v)
        sizes.colours -= 1
    return bool(found)


@inline
def _propagate(colours: Colours, adjacent: Bits, words: int, done: int) -> int:
    """Takes each forced colour's member in turn. Returns a colour that is emptied, or -1."""
    sizes, alive, first_spare = colours.sizes, colours.alive, len(adjacent)
    while done < sizes.forced:
        reason, done = colours.forced[np.uint64(done)], done + 1
        member: Any = np.int64(colours.mixed_left[reason])
        if member >= first_spare:
            spare = colours.spares[member - first_spare]
            for other in range(spare.first, spare.end):
                if other != member - first_spare and not colours.spares[other].gone:
                    colours.spares[other].gone, colours.gone[sizes.gone] = 1, other
                    sizes.gone += 1
                    if _rule_out(colours, first_spare + other, reason):
                        return int(colours.colour_of[first_spare + other])
            continue
        alive[np.uint64(member >> 6)] ^= bit(member)
        for word in range(words):
            lost = alive[word] & ~adjacent[np.uint64(member), word]
            alive[word] ^= lost
            while lost:
                other, lost = 64 * word + lowest_bit(lost), lost & (lost - ONE)
                if _rule_out(colours, other, reason):
                    return int(colours.colour_of[other])
    return -1


@inline
def _rule_out(colours: Colours, member: int, reason: int) -> bool:
    """True if that empties its colour."""
    colour, sizes = colours.colour_of[np.uint64(member)], colours.sizes
    left = np.int64(colours.counts_left[colour]) - 1
    colours.reasons[np.uint64(member)], colours.counts_left[colour] = reason, left
    colours.mixed_left[colour] ^= member
    colours.forced[np.uint64(sizes.forced)] = colour
    sizes.forced += left == 1
    return bool(left == 0)


@inline
def _trace(colours: Colours, words: int, emptied: int, own: int) -> None:
    """Lists the emptied colour, those that ruled its members out, and so on back."""
    first_spare, done = len(colours.members) - 1, 0
    _mark_conflict(colours, own)
    _mark_conflict(colours, emptied)
    while done < colours.sizes.core:
        colour, done = colours.core[done], done + 1
        kept = np.int64(colours.mixed_left[colour]) if colour != emptied else -1
        for word in range(words):
            bits = colours.members[colour, word]
            while bits:
                member, bits = 64 * word + lowest_bit(bits), bits & (bits - ONE)
                if member != kept:
                    _mark_conflict(colours, colours.reasons[np.uint64(member)])
        spare = np.int64(colours.first_spare[colour])
        while spare >= 0:
            if first_spare + spare != kept:
                _mark_conflict(colours, colours.reasons[first_spare + spare])
            spare = np.int64(colours.spares[spare].next)


@inline
def _mark_conflict(colours: Colours, colour: int) -> None:
    colours.core[np.uint64(colours.sizes.core)] = colour
    colours.sizes.core += colours.in_core[colour] == 0
    colours.in_core[colour] = 1


@inline
def _give_spares(colours: Colours, first_spare: int) -> None:
    sizes, first = colours.sizes, colours.sizes.spares
    for k in range(sizes.core):
        colour, spare, member = colours.core[k], colours.spares[first + k], first_spare + first + k
        spare.first, spare.end, spare.next = first, first + sizes.core, colours.first_spare[colour]
        colours.first_spare[colour], colours.colour_of[member] = first + k, colour
        colours.counts[colour] += 1
        colours.mixed[colour] ^= member
        colours.in_core[colour] = 0
    sizes.spares += sizes.core
