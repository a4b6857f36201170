import itertools
import shutil

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from deployment import SAMPLES, SLOW
from oracles import grid_points, quadratic_values, seeds

import dmdist
from benchmarks import public
from dmdist.combinatorial.cliques import search
from dmdist.combinatorial.cliques.colouring import Colouring
from dmdist.combinatorial.cliques.degeneracy_order import OrderedGraph
from dmdist.combinatorial.cliques.neighbourhood import Neighbourhood, build
from dmdist.compiler.interpreter import interpret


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


def heaviest(graph, weights):
    return max(sum(weights[v] for v in clique) for clique in nx.find_cliques(graph))


def random_weights(random, n):
    """Whole with ties and zeros, real, of mixed scales, or whole and barely different."""
    styles = random.integers(0, 4, n), random.random(n), 10.0 ** random.uniform(-9, 9, n)
    return [*styles, 10**12 + random.integers(0, 3, n)][random.integers(4)].tolist()


@pytest.mark.parametrize("first_look", [1000, -1000])
def test_weights_and_dense_graphs_equal_networkx(first_look, force):
    force("colouring", clique_nodes=first_look, tabu_steps_a_vertex=1, tight_colouring=9)
    for seed in seeds(80):
        random = np.random.default_rng(seed)
        n, density = (
            (int(random.integers(1, 32)), random.random() ** 0.5) if seed % 8 else (80, 0.56)
        )
        graph, weights = nx.gnp_random_graph(n, density, seed=seed), random_weights(random, n)
        result, best = dmdist.max_clique(graph, weight=weights), heaviest(graph, weights)
        assert result.success and result.upper_bound == result.weight, seed
        assert result.weight == (best if isinstance(best, int) else pytest.approx(best, rel=1e-14))
        assert dmdist.max_clique(graph).size == clique_number(graph), seed


def test_what_propagation_leaves_unbranched_holds_no_clique_larger_than_the_room():
    beyond_colours = 0
    for seed in seeds(60):
        random = np.random.default_rng(seed)
        n = int(random.integers(5, 36))
        graph = nx.gnp_random_graph(n, random.uniform(0.3, 0.9), seed=seed)
        edges = np.array([*graph.edges, *((v, n) for v in range(n))])
        ordered = OrderedGraph.of(edges, np.ones(n + 1), np.arange(n + 1))
        local, colouring = Neighbourhood.of(ordered), Colouring.of(ordered, np.zeros(1))
        room = clique_number(graph) - int(random.integers(0, 3))
        local.candidates[0, 0] = 2**n - 1
        interpret(build, local, np.arange(n))
        interpret(search._choose, colouring, local, 0, float(room))
        rest = set(range(n)) - set(local.queue[0, : local.levels[0]["waiting"]].tolist())
        assert clique_number(graph.subgraph(rest)) <= max(room, 0), seed
        beyond_colours += colouring.colours.sizes["colours"] > room
    assert beyond_colours > 10


@pytest.mark.parametrize("weighted", [False, True])
def test_a_dense_graph_stops_and_resumes_across_its_change_of_order(weighted, tmp_path, force):
    force("colouring", clique_nodes=-270, tight_colouring=9)
    graph = nx.gnp_random_graph(70, 0.66, seed=0)
    weights = np.random.default_rng(0).random(70) if weighted else np.ones(70)
    options = {"weight": weights if weighted else None, "checkpoint": tmp_path / "c"}
    best, stops = heaviest(graph, weights), 0
    while not (result := dmdist.max_clique(graph, node_limit=9, **options)).success:
        assert result.weight - 1e-12 <= best <= result.upper_bound
        stops += 1
    assert stops > 5 and result.weight == pytest.approx(best)
    with pytest.raises(dmdist.CheckpointError, match="another problem"):
        dmdist.max_clique(graph, **options | {"weight": weights + 1})


def test_every_form_of_the_weights(cli, tmp_path, caplog):
    graph, weights = nx.Graph(["ab", "bc", "ac", "cd"]), {"d": 5, "c": 1, "b": 2, "a": 2}
    nx.set_node_attributes(graph, weights, "mass")
    for weight in ("mass", weights, pd.Series(weights), [2, 2, 1, 5], np.array([2, 2, 1, 5])):
        result = dmdist.max_clique(graph, weight=weight)
        assert (result.clique, result.weight, result.size) == (["c", "d"], 6, 2)
    path = tmp_path / "g.clq"
    path.write_text("p edge 4 4\nn 1 2\nn 2 2\nn 3 1\nn 4 4.5\ne 1 2\ne 2 3\ne 1 3\ne 3 4\n")
    assert "5.5 (a heaviest)" in cli("clique", path, "--weighted", "--output", tmp_path / "r")[1]
    assert dmdist.CliqueResult.load(tmp_path / "r").weight == 5.5 and "ignored" not in caplog.text
    assert dmdist.max_clique(path).weight == 3 and "weights are ignored" in caplog.text


@pytest.mark.parametrize(
    ("weight", "complaint"),
    [
        ("mass", "Vertex 'a' has no weight"),
        ({"a": 1, "b": 1}, "Vertex 'c' has no weight"),
        ([1, -2, 1], "Vertex 'b' has the weight '-2'"),
        ([1, 1, np.nan], "Vertex 'c' has the weight 'nan'"),
        ([1, 1, "heavy"], "Vertex 'c' has the weight 'heavy'"),
        ([1, 1], "a list of 3 numbers"),
    ],
)
def test_a_bad_weight_names_its_vertex(weight, complaint):
    with pytest.raises(dmdist.DmdistError, match=complaint):
        dmdist.max_clique(nx.path_graph("abc"), weight=weight)


def sample_graph():
    """It is dense, and the same on any machine."""
    i, j = np.indices((90, 90))
    return (i * j * (i + j) + 3 * (i + j) ** 2 // 7) % 101 < 80


@pytest.mark.parametrize(
    ("sample", "weight"), [("1-dense", None), ("3-weighted", np.arange(90.0) + 1)]
)
def test_the_committed_checkpoints_resume_with_their_progress(sample, weight, tmp_path):
    path = shutil.copy(SAMPLES / f"clique-checkpoint-{sample}.zip", tmp_path)
    before = dmdist.max_clique(sample_graph(), weight=weight, checkpoint=path, node_limit=0).search
    resumed = dmdist.max_clique(sample_graph(), weight=weight, checkpoint=path)
    assert resumed.success and resumed.search.nodes > before.nodes > 100 and before.settled > 0
    assert resumed.weight == dmdist.max_clique(sample_graph(), weight=weight).weight


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[SLOW] * (name == "p_hat500-3")) for name in public.HARD_GRAPHS],
)
def test_the_hard_dimacs_graphs(name, data):
    result = dmdist.max_clique(data / "dimacs-hard" / f"{name}.clq.gz", backend="serial")
    assert result.success and result.size == public.HARD_GRAPHS[name][0]


@pytest.mark.parametrize("name", public.HEAVIEST_CLIQUES)
def test_the_weighted_dimacs_graphs(name, data):
    result = dmdist.max_clique(data / "weighted" / f"{name}.wclq", weight=True, backend="serial")
    assert result.success and result.weight == public.HEAVIEST_CLIQUES[name]
