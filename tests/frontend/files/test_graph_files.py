"""Graphs as people have them."""

import io
import sys

import networkx as nx
import numpy as np
import pytest
import scipy.io
from oracles import seeds
from spoiling import spoilt

import dmdist

EDGES = [(1, 2), (1, 3), (2, 3), (3, 4)]
PAIRS = "1 2\n1 3\n2 3\n3 4\n"
DIMACS = "c A triangle with a tail.\np edge 5 4\ne 1 2\ne 1 3\ne 2 3\ne 3 4\n"
BINARY = b"11\np edge 5 4\n" + bytes([0, 0b1000_0000, 0b1100_0000, 0b0010_0000, 0])
MARKET = "%%MatrixMarket matrix coordinate pattern symmetric\n5 5 4\n2 1\n3 1\n3 2\n4 3\n"
NAMED = "source,target\nZoë,Bob\nZoë,Cy D\nBob,Cy D\nCy D,Ed\n"
TABLE = ",1,2,3,4,5\n1,0,1,1,0,0\n2,1,0,1,0,0\n3,1,1,0,1,0\n4,0,0,1,0,0\n5,0,0,0,0,0\n"
GML = (
    'Creator "A. N. Other"\ngraph\n[\n'
    + "".join(f"  node\n  [\n    id {v}\n  ]\n" for v in range(1, 6))
    + "".join(f"  edge [ source {a} target {b} ]\n" for a, b in [*EDGES, (2, 1)])
    + "]\n"
)
GRAPHML = "\n".join(nx.generate_graphml(nx.Graph(EDGES)))
FOUR, FIVE, PEOPLE = [1, 2, 3, 4], [1, 2, 3, 4, 5], ["Zoë", "Bob", "Cy D", "Ed"]

FORMS = {
    "dimacs": (DIMACS, FIVE),
    "dimacs, col": (DIMACS.replace("edge", "col").replace("\n", "\r\n"), FIVE),
    "dimacs, binary": (BINARY, FIVE),
    "market": (MARKET, FIVE),
    "graph6": (">>graph6<<Dx?\n", [0, 1, 2, 3, 4]),
    "gml": (GML, FIVE),
    "gml, directed": (GML.replace("[", "[ directed 1", 1), FIVE),
    "gml, labels": ("\n".join(nx.generate_gml(nx.Graph(EDGES))), list("1234")),
    "graphml": (GRAPHML, list("1234")),
    "graphml, utf-16": (
        f'<?xml version="1.0" encoding="UTF-16"?>{GRAPHML}'.encode("utf-16"),
        list("1234"),
    ),
    "pairs": (PAIRS, FOUR),
    "from 0": ("0 1\n0 2\n1 2\n2 3\n", [0, 1, 2, 3]),
    "comments, loops, repeats": (f"# Friends\n% and more\n{PAIRS}2 1\n4 4\n", FOUR),
    "header": ("a\tb\n" + PAIRS.replace(" ", "\t"), FOUR),
    "isolated vertex": (PAIRS + "5\n", FIVE),
    "networkx": (PAIRS.replace("\n", " {}\n"), FOUR),
    "names": (NAMED, PEOPLE),
    "names, utf-16": (NAMED.encode("utf-16"), PEOPLE),
    "names, code page": (NAMED.replace(",", ";").encode("cp1252"), PEOPLE),
    "names, quoted": ('Zoë Bob\nZoë "Cy D"\nBob "Cy D"\n"Cy D" Ed\n', PEOPLE),
    "adjacency table": (TABLE, list("12345")),
    "weighted pairs": (PAIRS.replace("\n", " 0.5\n"), FOUR),
    "weighted names": ("from;to;weight\nZoë;Bob;1,5\nZoë;Cy D;2\nBob;Cy D;1\nCy D;Ed;3\n", PEOPLE),
    "weighted dimacs": (DIMACS + "n 1 7\n", FIVE),
    "weighted market": (
        "%%MatrixMarket matrix coordinate real general\n5 5 4\n" + PAIRS.replace("\n", " 2.5\n"),
        FIVE,
    ),
}


@pytest.fixture
def read(tmp_path):
    def read_content(content):
        (tmp_path / "graph").write_bytes(content.encode() if isinstance(content, str) else content)
        return dmdist.read_graph(tmp_path / "graph")

    return read_content


@pytest.mark.parametrize("form", FORMS)
def test_the_format_is_told_by_the_content_and_weights_are_mentioned(read, form, caplog):
    content, vertices = FORMS[form]
    graph = read(content)
    assert list(graph.vertices) == vertices and list(map(tuple, graph.edges + 1)) == EDGES
    assert ("weights are ignored" in caplog.text) == form.startswith("weighted")


def test_what_may_have_been_meant_otherwise_gets_a_notice(read, caplog):
    assert len(read("Ann Bob\nBob Cy\nCy Ann\n").edges) == 3 and not caplog.text
    assert len(read("Ann,Bob\nbob,Cy\n").vertices) == 4
    assert "'Bob' and 'bob' differ only by case" in caplog.text
    assert len(read("New York\nNew Jersey\n").edges) == 2
    assert "'New York' may be one name" in caplog.text


def test_what_networkx_and_scipy_write(read):
    for seed in seeds(12):
        graph = nx.gnp_random_graph([3, 9, 70][seed % 3], 0.6, seed=seed)
        market = io.BytesIO()
        scipy.io.mmwrite(market, nx.to_scipy_sparse_array(graph))
        for content in nx.to_graph6_bytes(graph), market.getvalue():
            found = read(content)
            assert len(found.vertices) == len(graph)
            assert list(map(tuple, found.edges.tolist())) == sorted(graph.edges)


BROKEN = {
    "dimacs, cut at a line": (DIMACS[:-6], "line 5: it has 3 edges, and its header says 4"),
    "dimacs, cut in a line": (DIMACS[:-3], "line 6: 'e 3'"),
    "dimacs, vertex 0": (DIMACS.replace("e 1 2", "e 0 2"), "line 3: vertices are numbered from 1"),
    "dimacs, huge": (f"p edge {10**9} 0\n", "line 1: .* limit is 10,000,000"),
    "dimacs, no sizes": ("e 1 2\ne 2 3\n", "p edge VERTICES EDGES"),
    "binary, cut": (BINARY[:-1], "Download it again"),
    "market, cut": (MARKET[:-4], "line 5: it ends after 3 entries"),
    "market, huge": (MARKET.replace("5 5", f"{10**9} {10**9}"), "line 2: .* limit"),
    "graph6, cut": ("Dx\n", "line 1: .* 5 vertices need 3 characters"),
    "graph6, huge": ("~~~~~~~~\n", "line 1: .* vertices need"),
    "half an edge": (PAIRS[:-3], "line 4: it ends in half an edge"),
    "fewer than stated": (f"# Nodes: 4 Edges: 9\n{PAIRS}", "line 5: it ends after 4 edges"),
    "empty end": (NAMED.replace("Bob,", ","), "line 4: an end of this edge is empty"),
    "name with a space": ("Zoë Bob\nZoë Cy D\nBob Ed\n", "line 2: .* quotation marks"),
    "a column of names": ("New York\nSan Jose\nBoston\nSan Diego\n", "line 1: 'New York'.*names"),
    "header alone": ("source,target\n", "no edges"),
    "directed table": (TABLE.replace("5,0,0", "5,1,0"), "not symmetric"),
    "GraphML": ('<?xml version="1.0"?>\n<graphml/>\n', "networkx"),
    "DOT": ("graph G {\n a -- b\n}\n", "networkx"),
}


@pytest.mark.parametrize("form", BROKEN)
def test_a_broken_file_gets_its_name_line_and_cause(read, form):
    content, complaint = BROKEN[form]
    with pytest.raises(dmdist.FileError, match=f"graph.*{complaint}"):
        read(content)


def test_any_damage_gives_a_simple_graph_or_a_clean_error(read):
    outcomes = set()
    for seed in seeds(60):
        random = np.random.default_rng(seed)
        for content, _ in FORMS.values():
            try:
                graph = read(spoilt(content, random))
                a, b = graph.edges.T
                outcomes.add(bool(((a >= 0) & (a < b) & (b < len(graph.vertices))).all()))
            except dmdist.FileError:
                outcomes.add("refused")
    assert outcomes == {True, "refused"}


def test_the_bulk_reading_of_edges_equals_that_line_by_line(tmp_path):
    path = tmp_path / "edges"
    for seed in seeds(200):
        random = np.random.default_rng(seed)
        pairs, delimiter = random.integers(0, 9, (random.integers(1, 9), 2)), " \t,"[seed % 3]
        text = "# A graph\n" + "".join(f"{a}{delimiter}{b}\n" for a, b in pairs)
        graphs = []
        for ending in ("", "# A comment here rules out the bulk reading.\n"):
            path.write_text(text + ending)
            graph = dmdist.read_graph(path)
            graphs.append((list(graph.vertices), graph.edges.tolist()))
        assert graphs[0] == graphs[1], seed


@pytest.mark.parametrize(
    "text",
    [
        GML[:-30],
        GRAPHML[:-30],
        '<!DOCTYPE g [<!ENTITY a "b">]>' + GRAPHML,
        "nodes: 3\nedges: 2\n",
        "// made by hand\nstrict graph G {\na -- b\n}\n",
        "node [\nid 1\n]\nnode [\nid 2\n]\n",
        "1 A\n2 B\n#\n1 2\n",
        "date,price\n2020-01-01,3.5\n2020-01-02,3.7\n",
        "version https://example.com/v1\nsize 12345\n",
        "<html>\nNot Found\n</html>\n",
        "Zoë\nBob\n",
    ],
)
def test_text_that_is_no_edge_list_is_refused(text, tmp_path):
    (path := tmp_path / "graph.txt").write_text(text)
    with pytest.raises(dmdist.FileError, match=r"graph\.txt"):
        dmdist.read_graph(path)


def test_gml_without_networkx_names_the_remedy(tmp_path, monkeypatch):
    (path := tmp_path / "graph.gml").write_text(GML)
    monkeypatch.setitem(sys.modules, "networkx", None)
    with pytest.raises(dmdist.FileError, match="pip install networkx"):
        dmdist.read_graph(path)


def test_the_books_about_politics(data):
    assert dmdist.max_clique(data / "graphs/polbooks.gml").size == 6
