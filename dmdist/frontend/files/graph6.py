"""Graphs in McKay's graph6 format: a graph a line, six bits a character."""

import re

import numpy as np

from dmdist.frontend.files.source import Source
from dmdist.graph import Graph

_HEADER = ">>graph6<<"


def is_graph6(source: Source) -> bool:
    """Whether each line is one word of that alphabet; a line of an edge list has two."""
    lines = (line.strip().removeprefix(_HEADER) for _, line in source.lines())
    return all(re.fullmatch(r"[?-~]*", line) for line in lines)


def read_graph6(source: Source, index: int | None) -> Graph:
    """One of the file's graphs, counted from 1. Vertices are numbered from 0."""
    lines = [
        (k, text) for k, line in source.lines() if (text := line.strip().removeprefix(_HEADER))
    ]
    if not 1 <= (1 if index is None else index) <= len(lines):
        raise source.error(f"it holds {len(lines)} graphs, counted from 1. Choose one of them.")
    if index is None and len(lines) > 1:
        source.notice(
            f"it holds {len(lines)} graphs; reading the first. Give an index for another."
        )
    number, line = lines[(index or 1) - 1]
    sextets = np.frombuffer(line.encode(), np.uint8) - 63
    first, end = (0, 1) if line[0] != "~" else (1, 4) if line[1:2] != "~" else (2, 8)
    n = sum(int(sextet) << 6 * k for k, sextet in enumerate(sextets[first:end][::-1]))
    pairs = n * (n - 1) // 2
    if len(line) != end + (pairs + 5) // 6:
        raise source.error(
            f"as graph6, {n:,} vertices need {end + (pairs + 5) // 6:,} characters, and there "
            f"are {len(line):,}. Check that the file is whole.",
            number,
        )
    places = np.flatnonzero(np.unpackbits(sextets[end:, None], axis=1)[:, 2:].ravel()[:pairs])
    column_starts = np.arange(n) * (np.arange(n) - 1) // 2
    columns = np.searchsorted(column_starts, places, side="right") - 1
    return Graph.of(range(n), np.column_stack([places - column_starts[columns], columns]))
