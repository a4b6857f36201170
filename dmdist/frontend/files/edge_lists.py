"""Graphs as lists of edges: two names a line, and perhaps more columns."""

import re
from collections import Counter
from collections.abc import Hashable

import numpy as np

from dmdist.display.text import quoted
from dmdist.frontend.files.cells import Row, declared_delimiter, records, split
from dmdist.frontend.files.numerals import is_number
from dmdist.frontend.files.source import Source
from dmdist.graph import Graph

_COMMENT = re.compile(r"\s*(#|%|//|```|\w+://\S+\s*$)")
_AFTERTHOUGHT = re.compile(r"\s(#\s.*|\{[^{}]*\}\s*)$")  # A comment, or networkx's edge data.
_INTEGER = re.compile(r"-?[0-9]{1,18}(\.0+)?")
_ENDS = (
    re.compile(r"source|src|from|start|tail|u|(node|vertex|id|name|v|n)(1|a)|fromnode(id)?"),
    re.compile(
        r"target|dst|dest|destination|to|end|head|v|(node|vertex|id|name|v|n)(2|b)|tonode(id)?"
    ),
)
_SPACED_WITH_DECIMAL_COMMA = re.compile(r"\s*\w+ +\w+ +-?\d+,\d+\s*")
_WORD = re.compile(r"[^\W\d_](?:[^\W\d_]|[.'\u2019-])+")
_SYNTAX = re.compile(r"[][{}()<>=:;]+,?|-[->]|</?\w[^>]*>")
_CODE = re.compile(r"[:;={[(]$|^[]})<]|=")
_VALUE = re.compile(r"-?\d*\.\d*[1-9]\d*([eE][-+]?\d+)?|\w+://.*")
_SAMPLED_LINES = 200
_STATED_EDGES = re.compile(r"^# Nodes: \d+ Edges: (\d{1,18})", re.M)
_PLAIN_LIST = re.compile(
    # Each (?!) mends a possessive repeat in Python before 3.11.5.
    r"(?:[#%].*\n|(?!))*+(?=\d+([ \t,]))(?P<pairs>(?:\d{1,18}\1\d{1,18}\n|(?!))++)",
    re.A,
)


def read_plain_edges(source: Source) -> Graph | None:
    """Reads in bulk the form that large graphs come in: comments, then two numbers a line.

    None if the file has anything else in it, or anything that needs a closer look.
    """
    if not (plain := _PLAIN_LIST.fullmatch(source.text)):
        return None
    ends = np.fromstring(plain["pairs"].replace(",", " "), dtype=np.int64, sep=" ")
    may_start_with_counts = ends[1] == len(ends) // 2 - 1
    if may_start_with_counts or _stated_edges(source) > len(ends) // 2:
        return None
    vertices, places = np.unique(ends, return_inverse=True)
    return Graph.of(vertices.tolist(), places)


def edge_rows(source: Source) -> tuple[list[Row], str]:
    """The rows that are not comments, and their delimiter."""
    lines = [(k, line) for k, line in source.lines() if not _COMMENT.match(line)]
    lines = [(k, _AFTERTHOUGHT.sub("", line) if len(line) < 1000 else line) for k, line in lines]
    lines = records(source, lines)
    declared, sample = declared_delimiter(lines), lines[-_SAMPLED_LINES:]
    paired = sum(len(line.split()) > 1 or bool(re.search("[;,|]", line)) for _, line in sample)
    common = (d for d in "\t;,|" if 2 * sum(d in line.strip() for _, line in sample) > paired)
    delimiter = declared or next(common, " ")
    if delimiter == "," and all(_SPACED_WITH_DECIMAL_COMMA.fullmatch(line) for _, line in sample):
        delimiter = " "
    rows = (Row(number, split(source, number, line, delimiter)) for number, line in lines)
    return [row for row in rows if row.cells], delimiter


def read_edges(source: Source, rows: list[Row], delimiter: str) -> Graph:
    """A line with one name is an isolated vertex. Integers become int vertices."""
    first = _first_edge(source, rows) if rows else 0
    if first == len(rows):
        raise source.error("it has no edges. Check that the file is whole.")
    columns = _end_columns(rows[first - 1]) if first else None
    rows = rows[first:]
    _check_whole(source, rows)
    lengths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    width = lengths.most_common(1)[0][0] if lengths else 2
    a, b = columns if columns and max(columns) < width else (0, 1)
    edges, alone, weighted = [], [], False
    for row in rows:
        if len(row.cells) == 1:
            alone.append(row.cells[0])
            continue
        _check_row(source, row, width, delimiter)
        if not (row.cells[a] and row.cells[b]):
            raise source.error("an end of this edge is empty. Name both.", row.line)
        edges += [row.cells[a], row.cells[b]]
        weighted = weighted or any(map(is_number, row.cells[max(a, b) + 1 :]))
    if not columns:
        _check_not_other_text(source, rows, delimiter)
    if delimiter == " " and width == 2 and not columns:
        _check_not_names(source, rows, edges)
    names: dict[str, Hashable] = {name: name for name in edges + alone}
    if numeric := all(map(_INTEGER.fullmatch, names)):
        names = {name: int(name.partition(".")[0]) for name in names}
    vertices = list(dict.fromkeys(names.values()))
    places = {vertex: k for k, vertex in enumerate(sorted(vertices) if numeric else vertices)}  # type: ignore[type-var]
    return Graph.of(list(places), [places[names[name]] for name in edges], weighted=weighted)


def _end_columns(row: Row) -> tuple[int, int] | None:
    """Where a header says that the two ends are."""
    words = [re.sub(r"[\W_]", "", cell.lower()) for cell in row.cells]
    a, b = (next((k for k, w in enumerate(words) if end.fullmatch(w)), None) for end in _ENDS)
    return None if a is None or b is None or a == b else (a, b)


def _first_edge(source: Source, rows: list[Row]) -> int:
    """How many rows at the top are titles or a header."""

    def numeric(row: Row) -> bool:
        return all(map(_INTEGER.fullmatch, row.cells[:2]))

    def strangers(count: int, cells: list[str]) -> bool:
        return not any(cell in cells for row in rows[count:] for cell in row.cells)

    for count, row in enumerate(rows[:5], start=1):
        if (ends := _end_columns(row)) and strangers(count, [row.cells[k] for k in ends]):
            return count
    words = next((k for k, row in enumerate(rows) if numeric(row)), 0)
    if 0 < words <= 5 and all(map(numeric, rows[words:])):
        return words
    if numeric(rows[0]) and len(rows[0].cells) == 2 and all(map(numeric, rows)):
        n, m = (int(float(cell)) for cell in rows[0].cells)
        ends_given = (float(cell) for row in rows[1:] for cell in row.cells[:2])
        if m == len(rows) - 1 > 0 and max(ends_given) <= n:
            taken = "the numbers of vertices and edges" if m > n else "an edge, not as counts"
            source.notice(f"line {rows[0].line} is taken as {taken}.")
            return int(m > n)
    return 0


def _check_row(source: Source, row: Row, width: int, delimiter: str) -> None:
    if len(row.cells) != width and (delimiter == " " or width == 2):
        raise source.error(
            f"this line has {len(row.cells)} fields and most have {width}. Give one edge a line, "
            "and put names with spaces in quotation marks.",
            row.line,
        )
    if len(row.cells) < width - 1:
        raise source.error(f"this line has too few fields; most have {width}.", row.line)
    if delimiter == " " and not all(map(is_number, row.cells[2:])):
        raise source.error(
            f"{quoted(row.cells[-1])} is no weight. Put names with spaces in quotation marks.",
            row.line,
        )


def _check_not_other_text(source: Source, rows: list[Row], delimiter: str) -> None:
    """Markup, code, settings and measurements have lines of two fields too."""
    remedy = "Give two vertices a line, parted by a comma or a tab."
    pairs = [row for row in rows if len(row.cells) > 1]
    if not pairs:
        raise source.error(f"no line has two vertices, so this is no edge list. {remedy}")
    bare = delimiter == " " and '"' not in source.text
    ends = [cell for row in pairs for cell in row.cells[:2]]
    unlinked = len(pairs) > 1 and len(set(ends)) == len(ends)
    for line, cell in ((line, cell) for line, cells in rows for cell in cells[:2]):
        code = _SYNTAX.fullmatch(cell) or (bare and _CODE.search(cell))
        if code or (unlinked and _VALUE.fullmatch(cell)):
            raise source.error(
                f"{quoted(cell)} is no vertex, so this is no edge list. {remedy}", line
            )


def _check_not_names(source: Source, rows: list[Row], ends: list[str]) -> None:
    """A column of names such as New York reads as edges too, but as ones that hardly connect."""
    if not ends or '"' in source.text or not all(map(_WORD.fullmatch, ends)):
        return
    from scipy.sparse import coo_array, csgraph

    pairs = np.unique(np.unique(ends, return_inverse=True)[1].reshape(-1, 2), axis=0)
    n, chained = pairs.max() + 1, not set(ends[::2]).isdisjoint(ends[1::2])
    links = coo_array((np.ones(len(pairs)), pairs.T), shape=(n, n))
    pieces = csgraph.connected_components(links, directed=False)[0]
    line, cells = next(row for row in rows if len(row.cells) == 2)
    doubt = f"{quoted(' '.join(cells))} may be one name or an edge"
    remedy = "Part an edge's two ends by a comma or a tab."
    forest = len(pairs) == n - pieces
    if forest and pieces > 1 and (not chained or 2 * pieces > len(pairs)):
        raise source.error(f"{doubt}, and this looks like a list of names. {remedy}", line)
    if not chained:
        source.notice(f"{doubt}, and is taken as an edge. {remedy}")


def _check_whole(source: Source, rows: list[Row]) -> None:
    if len(rows) > 1 and len(rows[-1].cells) == 1 and not source.text.endswith("\n"):
        raise source.error(
            "it ends in half an edge. If that is an isolated vertex, end the line.", rows[-1].line
        )
    if len(rows) < (stated := _stated_edges(source)) != 2 * len(rows):
        raise source.error(
            f"it ends after {len(rows):,} edges, and its header says {stated:,}. "
            "Check that the file is whole.",
            rows[-1].line,
        )


def _stated_edges(source: Source) -> int:
    """The count in SNAP's header, or 0."""
    stated = _STATED_EDGES.search(source.text[:2000])
    return int(stated[1]) if stated else 0
