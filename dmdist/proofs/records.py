"""What an exact search leaves in its trail: pieces of the tree, and the points that they rest on.

A node's place is its path's sides, 0 for a first child and 1 for a second. A piece lists nodes
depth first from one place up to another, so pieces from any workers join in their places' order.
"""

import struct
import zlib
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

from dmdist.errors import DmdistError
from dmdist.proofs.checker import Point
from dmdist.runtime.trail import Trail

_LENGTHS = struct.Struct("<IIQ")
_POINT, _PAST_THE_END = b"point", b"\2"


class Best(NamedTuple):
    """A point with its exact value."""

    value: Fraction
    point: Point

    def or_better(self, other: "Best") -> "Best":
        """The better of the two."""
        return other if other.value < self.value else self


def place_after(leaf: bytes) -> bytes:
    """The place of the node which follows a leaf."""
    first_child = leaf.rstrip(b"\1")
    return first_child[:-1] + b"\1" if first_child else _PAST_THE_END


def piece_record(start: bytes, end: bytes, text: str) -> bytes:
    """The lines of the nodes from `start` on, and before `end`."""
    packed = zlib.compress(text.encode(), 1)
    return _LENGTHS.pack(len(start), len(end), len(packed)) + start + end + packed


def point_record(best: Best) -> bytes:
    """The record of a point, in hexadecimal, which is quick at any length."""
    pairs = best.value.as_integer_ratio(), *best.point.items()
    return piece_record(_POINT, b"", " ".join(f"{a:x} {b:x}" for a, b in pairs))


def points_in(trail: Trail) -> Iterator[Best]:
    """Every recorded point."""
    for start, _, offset, length in _index(trail):
        if start == _POINT:
            numbers = [
                int(word, 16) for word in zlib.decompress(trail.read(offset, length)).split()
            ]
            yield Best(Fraction(*numbers[:2]), dict(zip(numbers[2::2], numbers[3::2])))


def tree_in(trail: Trail) -> Iterator[bytes]:
    """The whole tree's text."""
    reached = b""
    for start, end, offset, length in sorted(each for each in _index(trail) if each[0] != _POINT):
        if start != reached:
            break
        reached = end
        yield zlib.decompress(trail.read(offset, length))
    if reached != _PAST_THE_END:
        raise DmdistError("Part of the proof is missing. Remove any checkpoint, and run it again.")


def _index(trail: Trail) -> Iterator[tuple[bytes, bytes, int, int]]:
    offset = 0
    while offset < trail.size:
        start, end, length = _LENGTHS.unpack(trail.read(offset, _LENGTHS.size))
        places = trail.read(offset + _LENGTHS.size, start + end)
        offset += _LENGTHS.size + start + end
        yield places[:start], places[start:], offset, length
        offset += length
