"""Writing a proof's file. docs/proofs.md has the format."""

import gzip
import os
import re
import zlib
from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import chain

from dmdist.proofs.checker import LONGEST_LINE, MOST_DIGITS, MOST_RATIO, Point, Terms, TooLarge
from dmdist.rationals import written
from dmdist.storage import writing_atomically

_BLOCK = 1 << 20
_GZIP = 31  # zlib's word for that framing.
_WORD = re.compile(r"[^ /-]+")


def lines_of_problem(n: int, terms: Terms) -> Iterator[str]:
    """The lines that the digest is of."""
    yield f"variables {n}\n"
    for factors, coefficient in sorted(terms.items()):
        yield _line("term", coefficient, *(j + 1 for j in factors))


def lines_of_point(point: Point) -> Iterator[str]:
    """A line of the proof for each variable that is not 0."""
    return (_line("weight", j + 1, weight) for j, weight in sorted(point.items()))


def lines_of_squares(squares: Iterable[tuple[Fraction, list[int]]]) -> Iterator[str]:
    """A line of the proof for each square."""
    return (_line("square", weight, *form) for weight, form in squares)


def line_of_claim(sense: str, lower: Fraction, upper: Fraction) -> str:
    """`sense` is minimum or maximum."""
    return _line(sense, lower, upper)


def write_proof(path: str | os.PathLike[str], head: Iterable[str], tree: Iterable[bytes]) -> None:
    """Writes a proof block by block. The file takes its name only once it is whole."""
    with writing_atomically(path) as file:
        block = bytearray()
        for text in chain([b"dmdist-proof 1\n"], map(str.encode, head), tree):
            block += text
            if len(block) >= _BLOCK:
                file.write(_packed(block))
                block.clear()
        file.write(_packed(block + b"end\n"))


def _packed(block: bytearray) -> bytes:
    """A very regular tree is packed loosely, or the checker would refuse its ratio."""
    packed = gzip.compress(block, 6, mtime=0)
    if 2 * len(block) < MOST_RATIO * len(packed):
        return packed
    packer = zlib.compressobj(wbits=_GZIP, strategy=zlib.Z_HUFFMAN_ONLY)
    return packer.compress(block) + packer.flush()


def _line(word: str, *numbers: Fraction | int) -> str:
    line = " ".join([word, *map(written, numbers)])
    longest = max(map(len, _WORD.findall(line))) if len(line) > MOST_DIGITS else 0
    if longest > MOST_DIGITS or len(line) >= LONGEST_LINE:
        raise TooLarge(f"it needs a number of over {MOST_DIGITS:,} digits")
    return line + "\n"
