"""The one reader of graphs. It tells the format by the content."""

import os
import re

import numpy as np

from dmdist.display.text import quoted
from dmdist.errors import FileError, ProblemError
from dmdist.frontend.files import dimacs, graph6
from dmdist.frontend.files.cells import MOST_CELLS, Row
from dmdist.frontend.files.edge_lists import edge_rows, read_edges, read_plain_edges
from dmdist.frontend.files.market import is_market, read_market
from dmdist.frontend.files.markup import is_markup, read_markup
from dmdist.frontend.files.matrices import is_binary_matrix, matrix_from
from dmdist.frontend.files.source import Source
from dmdist.frontend.files.tables import Matrix
from dmdist.graph import MOST_VERTICES, Graph

# Other XML, DOT, Pajek, GDF, LEDA, UCINET, sparse6, JSON and YAML, Lisp's and Tulip's brackets.
_OTHER_FORMATS = re.compile(
    r"(?:\s*(?:[#%]|//).*\n|\s*/\*[^*]*\*/)*\s*(<[?!a-z]|(strict\s+)?(di)?graph\s*(\S+\s*)?\{"
    r"|\*(vertices|network)|nodedef>|leda\.graph|dl[\s,]+n\b|>>sparse6<<|---|\(tlp|[:{\[])",
    re.I,
)
# The Trivial Graph Format, and networkx's adjacency lists of several lines a vertex.
_OTHER_LISTS = re.compile(r"^\d+ [^\d\s#].*\n#\n\d+ \d|^\S+ \d+\n\S+ \{.*\}$", re.M)


def read_graph(
    path: str | os.PathLike[str], index: int | None = None, *, weighted: bool = False
) -> Graph:
    """A graph from DIMACS, Matrix Market, graph6, GML, GraphML, an edge list or a matrix.

    `index` chooses among the graphs of a graph6 file, from 1. Unless `weighted` says that the
    vertices' weights will be used, a notice says that there are some.
    """
    source = Source(path)
    try:
        graph = _graph_from(source, index)
    except ProblemError as error:
        raise source.error(str(error)) from None
    if graph.weights and not weighted:
        source.notice("its weights are ignored, unless you ask with weight=True or --weighted.")
    _mention_case(source, graph)
    return graph


def _mention_case(source: Source, graph: Graph) -> None:
    if not (graph.vertices and isinstance(graph.vertices[0], str)):
        return
    spellings: dict[str, str] = {}
    for name in map(str, graph.vertices):
        if (other := spellings.setdefault(name.casefold(), name)) != name:
            source.notice(
                f"{quoted(other)} and {quoted(name)} differ only by case, and are taken as two "
                "vertices. If they are one, spell them alike."
            )
            return


def _graph_from(source: Source, index: int | None) -> Graph:
    if dimacs.is_binary_dimacs(source):
        return dimacs.read_binary_dimacs(source)
    if is_binary_matrix(source):
        return _of_matrix(matrix_from(source, None, square=True))
    if is_market(source):
        matrix = read_market(source, MOST_VERTICES, max(MOST_CELLS, MOST_VERTICES**2))
        return Graph.from_matrix(matrix, range(1, matrix.shape[0] + 1))
    if graph := read_plain_edges(source):
        return graph
    if is_markup(source):
        return read_markup(source)
    if dimacs.is_dimacs(source):
        return dimacs.read_dimacs(source)
    if graph6.is_graph6(source):
        return graph6.read_graph6(source, index)
    if _OTHER_FORMATS.match(source.text[:5000]) or _OTHER_LISTS.search(source.text[:5000]):
        raise source.error(
            "this format is not read. Load it with networkx, or save an edge list.", 1
        )
    rows, delimiter = edge_rows(source)
    return _adjacency_table(source, rows) or read_edges(source, rows, delimiter)


def _adjacency_table(source: Source, rows: list[Row]) -> Graph | None:
    """The graph, if the rows are about square and make a symmetric matrix."""
    width = len(rows[-1].cells) if rows else 0
    if width < 3 or not width - 1 <= len(rows) <= width + 3:
        return None
    try:
        matrix = matrix_from(source, None, square=True)
    except FileError:
        if width > 4 and all(cell in ("0", "1") for cell in rows[-1].cells[1:]):
            raise
        return None
    if len(matrix.values) < width - 1:  # Some numbers among the edges, and no table.
        return None
    binary = np.isin(matrix.values, (0, 1)).all()
    return _of_matrix(matrix) if binary or (matrix.values == matrix.values.T).all() else None


def _of_matrix(matrix: Matrix) -> Graph:
    return Graph.from_matrix(matrix.values, matrix.names)
