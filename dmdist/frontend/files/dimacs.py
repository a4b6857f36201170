"""Graphs in the DIMACS formats, ASCII and binary."""

import re
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from dmdist.arrays import Ints
from dmdist.display.text import quoted
from dmdist.frontend.files.source import Source
from dmdist.graph import MOST_VERTICES, Graph

_PROBLEM_LINE = re.compile(
    r"^[ \t]*p[ \t]+[a-z]+[ \t]+(\d{1,18})[ \t]+(\d{1,18})\b", re.I | re.M | re.A
)
_BINARY_START = re.compile(rb" *(\d{1,9}) *\n(?=[cp]\s)")
_EDGE_LINE = re.compile(r"[ea]\s+(\d{1,18})\s+(\d{1,18})(\s+\S+)?", re.I | re.A)
_WEIGHT_LINE = re.compile(r"^[ \t]*[nv][ \t]+(\d{1,18})[ \t]+(\S+)[ \t]*$", re.I | re.M)
# Without the (?!), Python before 3.11.5 takes in a part of the line that fails to match.
_PLAIN_EDGE_LINES = re.compile(r"^(?:e \d{1,18} \d{1,18} *\n|(?!))++", re.M | re.A)


def is_binary_dimacs(source: Source) -> bool:
    """Whether it starts with a preamble's length, and then a preamble."""
    start = _BINARY_START.match(source.content)
    return bool(
        start
        and re.search(rb"^p\s+(edge|col)", source.content[: start.end() + int(start[1])], re.M)
    )


def is_dimacs(source: Source) -> bool:
    """Whether it has a problem line, or else lines such as "e 1 2" alone."""
    if _PROBLEM_LINE.search(source.text):
        return True
    lines = (line.strip() for _, line in source.lines())
    alike = all(_EDGE_LINE.fullmatch(line) or line[:2] in ("c", "c ") for line in lines)
    return alike and bool(re.search(r"^e \d+ \d", source.text, re.M))


def read_dimacs(source: Source) -> Graph:
    """Vertices are numbered from 1."""
    n, claimed = _sizes(source, source.text)
    plain, rest = _take_plain_edges(source.text, n)
    pairs, weighted = [], False
    for number, line in enumerate(map(str.strip, rest.split("\n")), start=1):
        if not line:
            continue
        if edge := _EDGE_LINE.fullmatch(line):
            a, b = int(edge[1]), int(edge[2])
            if not (0 < a <= n and 0 < b <= n):
                raise source.error(f"vertices are numbered from 1 to {n:,}.", number)
            pairs.append((a - 1, b - 1))
            weighted |= bool(edge[3])
        elif line[0] not in "cC%#" and not (_WEIGHT_LINE.match(line) or _PROBLEM_LINE.match(line)):
            raise source.error(
                f"{quoted(line)} is no comment, edge or weight. Is it cut short?", number
            )
    listed = np.vstack([plain, np.array(pairs, dtype=np.int64).reshape(-1, 2)])
    graph = Graph.of(range(1, n + 1), listed, weighted=weighted)
    if claimed not in (len(listed), len(graph.edges)):
        _check_count(source, len(graph.edges), claimed, source.text.rstrip().count("\n") + 1)
    return _with_weights(graph, rest)


def _with_weights(graph: Graph, text: str) -> Graph:
    """A weight is judged only if it is used. Two for one vertex are no number."""
    weights: dict[Hashable, str] = {}
    for vertex, weight in _WEIGHT_LINE.findall(text):
        if (known := weights.setdefault(int(vertex), weight)) != weight:
            weights[int(vertex)] = f"{known[:40]} and {weight}"
    return replace(graph, weights=weights or None)


def _take_plain_edges(text: str, n: int) -> tuple[Ints, str]:
    """Reads the lines of the form "e 1 2" in bulk, and leaves them blank in the text."""
    numbers = "".join(_PLAIN_EDGE_LINES.findall(text)).replace("e", "")
    pairs = np.fromstring(numbers, dtype=np.int64, sep=" ").reshape(-1, 2) - 1
    if ((pairs < 0) | (pairs >= n)).any():
        return pairs[:0], text  # Reading line by line will name the culprit.
    return pairs, _PLAIN_EDGE_LINES.sub(lambda lines: "\n" * lines[0].count("\n"), text)


def read_binary_dimacs(source: Source) -> Graph:
    """After the preamble, row i of the lower triangle takes i // 8 + 1 bytes, high bit first."""
    start = _BINARY_START.match(source.content)
    assert start is not None
    place = start.end() + int(start[1])
    preamble = source.content[start.end() : place].decode("latin-1")
    n, claimed = _sizes(source, preamble)
    needed = place + int((np.arange(n) // 8 + 1).sum())
    if len(source.content) != needed:
        raise source.error(
            f"it has {len(source.content):,} bytes and needs {needed:,}. Download it again."
        )
    rows = []
    for i in range(n):
        bits = np.unpackbits(np.frombuffer(source.content, np.uint8, i // 8 + 1, place))
        earlier = np.flatnonzero(bits[:i])
        rows.append(np.column_stack([earlier, np.full(len(earlier), i)]))
        place += i // 8 + 1
    graph = Graph.of(range(1, n + 1), np.concatenate(rows) if rows else [])
    if claimed != len(graph.edges):
        _check_count(source, len(graph.edges), claimed, None)
    return _with_weights(graph, preamble)


def _sizes(source: Source, text: str) -> tuple[int, int]:
    found = list(_PROBLEM_LINE.finditer(text))
    line = text.count("\n", 0, found[-1].start()) + 1 if found else 1
    if len(found) != 1:
        raise source.error('a DIMACS file needs one line "p edge VERTICES EDGES".', line)
    if int(found[0][1]) > MOST_VERTICES:
        raise source.error(
            f"it claims {int(found[0][1]):,} vertices; the limit is {MOST_VERTICES:,}.", line
        )
    return int(found[0][1]), int(found[0][2])


def _check_count(source: Source, edges: int, claimed: int, line: int | None) -> None:
    counts = f"it has {edges:,} edges, and its header says {claimed:,}"
    if claimed != 2 * edges:
        raise source.error(f"{counts}. Check that the file is whole.", line)
    source.notice(f"{counts}, which is taken to count each edge twice.")
