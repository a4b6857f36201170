"""Graphs in GML and GraphML, which networkx reads."""

import re
from collections.abc import Hashable
from typing import Any

from dmdist.display.text import printable
from dmdist.frontend.files.source import Source
from dmdist.graph import Graph
from dmdist.silence import warnings_ignored

_HEAD = 10_000
_GML = re.compile(r"(?:^|\s)graph\s*\[\s*(?:#.*\s*)*(?:\]|[A-Za-z]\w*[\s\[])")
_GRAPHML = re.compile(r"<(\w+:)?graphml[\s>]")
_DECLARATION = re.compile(r"\A\s*(<\?xml[^>]*>)?")
_OPEN_LIST = re.compile(r"\bgraph\s*\[")


def is_markup(source: Source) -> bool:
    """Whether it is in either format."""
    return bool(_GRAPHML.search(source.text[:_HEAD]) or _GML.search(source.text[:_HEAD]))


def read_markup(source: Source) -> Graph:
    """The vertices are GML's labels if each has its own, and else the ids."""
    graphml = bool(_GRAPHML.search(source.text[:_HEAD]))
    kind = "GraphML" if graphml else "GML"
    try:
        import networkx
    except ImportError:
        raise source.error(
            f"{kind} is read by networkx. Install it (pip install networkx), or save an edge list."
        ) from None
    if graphml and "<!ENTITY" in source.text:  # They can expand without limit.
        raise source.error("it defines XML entities, which are not read. Save it without them.")
    try:
        with warnings_ignored():
            graph = (_graphml if graphml else _gml)(networkx, source.text)
    except Exception as error:  # Its parsers fail in many ways on a damaged file.
        cause = printable(str(error)[:200]).rstrip(".")
        raise source.error(
            f"it cannot be read as {kind}: {cause}. Check that it is whole."
        ) from None
    if graph.is_directed():
        source.notice("its edges are directed, and each is taken to join its two vertices.")
    return Graph.from_object(graph.to_undirected(as_view=True))


def _graphml(networkx: Any, text: str) -> Any:
    # The text has been decoded, so any encoding that it declares no longer holds.
    if len(re.findall(r"<(?:\w+:)?graph[\s>]", text)) > 1:
        raise ValueError("it holds several graphs, and one is needed")
    return networkx.parse_graphml(_DECLARATION.sub("", text, count=1))


def _gml(networkx: Any, text: str) -> Any:
    # Published files repeat edges, which networkx takes in a multigraph alone.
    if not re.search(r"\bmultigraph\s+[01]", text):
        text = _OPEN_LIST.sub("graph [ multigraph 1 ", text, count=1)
    graph = networkx.parse_gml(text, label="id")
    labels = dict(graph.nodes(data="label"))
    named = all(isinstance(label, Hashable) and label is not None for label in labels.values())
    distinct = named and len(set(labels.values())) == len(labels)
    return networkx.relabel_nodes(graph, labels) if distinct else graph
