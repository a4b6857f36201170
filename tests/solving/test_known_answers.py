"""Published answers. The files are other people's, so these skip where they are absent."""

import csv
import json

import numpy as np
import pytest

import dmdist
from benchmarks import public

CLIQUE_NUMBERS = {
    "soc-dolphins.mtx": (62, 159, 5),
    "ca-netscience.mtx": (379, 914, 9),
    "power-US-Grid.mtx": (4941, 6594, 6),
    "ca-GrQc.txt": (5242, 14484, 44),
    "brock200_2.b": (200, 9876, 12),
    "johnson8-2-4.weighted.clq": (28, 210, 4),
}


def least(Q, c=None):
    result = dmdist.minimize(dmdist.Quadratic(Q, c), backend="serial")
    assert result.success
    return result.fun


def test_bomze_and_de_klerk(data):
    for case in json.loads((data / "quadratic/bomze-de-klerk.json").read_text()):
        assert least(case["Q"]) == pytest.approx(case["minimum"], abs=1e-12)


def test_circulants(data):
    for _, A, maximum in public.circulants(data):
        assert -least(-A) == pytest.approx(maximum, rel=1e-9)


def test_qplib(data):
    table = np.loadtxt(data / "quadratic/QPLIB_0018_OBJ.csv", delimiter=",")
    assert least(table[:, 1:]) == pytest.approx(-6.386015, abs=1e-6)


def test_spar(data):
    from dmdist.frontend.files.matrices import read_array

    rows = list(csv.DictReader((data / "quadratic/spar/minima.csv").read_text().splitlines()))
    assert len(rows) == 90
    for row in rows:
        path = data / "quadratic/spar" / row["file"]
        H, f = dmdist.read_matrix(f"{path}:H").values, read_array(f"{path}:f")
        assert least(H / 2, f) == pytest.approx(float(row["minimum"]), abs=1e-6)


@pytest.mark.parametrize(
    ("number", "minimum"), [("11304", -665633216.62), ("11310", -1.39314977e20)]
)
def test_scozzari_and_tardella(data, number, minimum):
    (path,) = (data / "quadratic/scozzari-tardella").glob(f"*{number}*")
    assert least(dmdist.read_matrix(path)) == pytest.approx(minimum, rel=1e-8)


@pytest.mark.parametrize(
    ("k", "variance"), [(1, 0.0006422572), (2, 0.0001368553), (5, 0.0003046407)]
)
def test_least_variances(data, k, variance):
    assert least(public.covariance(data, k)) == pytest.approx(variance, abs=1e-10)


def test_copositive_matrices(data):
    labels = {
        "In_Interior": "strictly_copositive",
        "On_Boundary": "boundary",
        "Not_Cop": "not_copositive",
    }
    paths = list((data / "copositive").glob("*.txt"))
    assert len(paths) == 81
    for path in paths:
        (verdict,) = (verdict for label, verdict in labels.items() if label in path.name)
        assert dmdist.copositivity(dmdist.read_matrix(path), backend="serial").verdict == verdict


def test_dimacs_graphs(data):
    for _, path, size in public.dimacs_graphs(data):
        assert dmdist.max_clique(path, backend="serial").size == size


@pytest.mark.parametrize("name", CLIQUE_NUMBERS)
def test_graph_files_as_people_have_them(data, name):
    graph = dmdist.read_graph(data / "graphs" / name)
    assert (len(graph.vertices), len(graph.edges), dmdist.max_clique(graph).size) == CLIQUE_NUMBERS[
        name
    ]


def test_each_graph_of_a_graph6_file(data):
    graphs = [dmdist.read_graph(data / "graphs/sr251256.g6", index) for index in range(1, 16)]
    assert [dmdist.max_clique(graph).size for graph in graphs] == [5] * 15


def test_phase_stability(data):
    for mixture in public.mixtures(data):
        problem = dmdist.Formula(public.tangent_plane_distance(mixture), n=len(mixture["z"]))
        result = dmdist.minimize(problem, tol=1e-7, backend="serial")
        assert result.success and result.fun == pytest.approx(mixture["minimum"], abs=1e-6)
