import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from oracles import grid_points, quadratic_values, seeds

import dmdist


def clique_number(graph):
    return max(map(len, nx.find_cliques(graph)), default=0)


def test_random_graphs_equal_networkx():
    for seed in seeds(300):
        random = np.random.default_rng(seed)
        n = int(random.integers(0, 28)) if seed % 10 else 150
        graph = nx.gnp_random_graph(
            n, random.random() if n < 99 else 0.5 * random.random(), seed=seed
        )
        result = dmdist.max_clique(graph, backend="serial")
        assert result.success and result.size == result.upper_bound == clique_number(graph)
        assert all(graph.has_edge(a, b) for a, b in itertools.combinations(result.clique, 2))


def test_stopping_early_gives_an_upper_bound_and_resuming_the_answer(tmp_path):
    graph = nx.gnp_random_graph(140, 0.55, seed=1)
    best, stops = clique_number(graph), 0
    while not (
        result := dmdist.max_clique(graph, node_limit=97, checkpoint=tmp_path / "c")
    ).success:
        assert result.size <= best <= result.upper_bound and result.status == "node_limit"
        stops += 1
    assert stops > 5 and result.size == best


def test_a_target_is_a_size():
    result = dmdist.max_clique(nx.gnp_random_graph(400, 0.9, seed=0), target=30)
    assert result.status == "target" and 30 <= result.size < result.upper_bound


def test_every_form_of_a_graph_gives_its_own_names():
    graph = nx.Graph([("a", "b"), ("b", (1, 2)), ((1, 2), "a"), ("a", "a"), ("a", "d")])
    assert set(dmdist.max_clique(graph).clique) == {"a", "b", (1, 2)}
    A = nx.to_numpy_array(graph)
    for matrix in (A, A.astype(bool), A.tolist(), np.triu(A), scipy.sparse.csr_array(A)):
        assert dmdist.max_clique(matrix).clique == [0, 1, 2]
    assert dmdist.max_clique(pd.DataFrame(A, list("pqrs"), list("pqrs"))).clique == ["p", "q", "r"]


def test_a_large_sparse_graph_stays_sparse():
    random, n = np.random.default_rng(0), 100_000
    planted = np.sort(random.choice(n, 9, replace=False))
    edges = np.vstack(
        [random.integers(n, size=(500_000, 2)), list(itertools.combinations(planted, 2))]
    )
    A = scipy.sparse.coo_array((np.ones(len(edges)), edges.T), shape=(n, n))
    assert dmdist.max_clique((A + A.T) > 0, backend="serial").clique == planted.tolist()


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (nx.DiGraph([(0, 1)]), "directed"),
        ([[0, 1, 0], [0, 0, 1], [1, 0, 0]], "not symmetric"),
        (np.ones((2, 3)), "square"),
    ],
)
def test_what_is_no_undirected_graph_is_refused(graph, message):
    with pytest.raises(dmdist.ProblemError, match=message):
        dmdist.max_clique(graph)


def test_an_option_that_would_change_the_question_is_refused():
    with pytest.raises(dmdist.OptionError, match="takes no m"):
        dmdist.max_clique(np.ones((2, 2)), m=3)


def test_motzkin_straus_on_a_grid_equals_enumeration():
    for seed in seeds(60):
        A, m = nx.to_numpy_array(nx.gnp_random_graph(7, 0.6, seed=seed)), 1 + seed % 8
        result = dmdist.maximize(dmdist.Quadratic(A), m=m)
        assert result.bounding == "colouring"
        assert result.fun == pytest.approx(quadratic_values(A, grid_points(7, m)).max())
