"""Lists of points and of cliques, against enumeration."""

import itertools
import json
import shutil
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from deployment import SLOW
from oracles import grid_points, quadratic_minimum, quadratic_values, seeds
from scipy.optimize import brentq
from sklearn.ensemble import GradientBoostingRegressor

import dmdist
from dmdist import Formula, Quadratic

SAMPLES = Path(__file__).parents[1] / "samples"
WAVES = Formula("sum(sin(9 * cumsum(x)) * cos(7 * x))", n=4)


def check(listed, points, values, differ, count, within=np.inf):
    """Each has to be the best of the points that differ from those before it."""
    left = values <= values.min() + within + 1e-9
    for result in listed:
        sign = 1 if result.sense == "minimize" else -1
        assert result.success and sign * result.bound <= values[left].min() + 1e-9
        assert sign * result.fun == pytest.approx(values[left].min(), abs=result.tol + 1e-9)
        left &= differ(points, result.x)
    assert all(differ(b.x[None, :], a.x) for a, b in itertools.combinations(listed, 2))
    assert len(listed) == count or not left.any()
    assert listed.complete == (within == np.inf or not left.any())


def by(distance):
    return lambda points, x: (np.abs(points - x) >= distance - 1e-9).any(axis=1)


@pytest.mark.parametrize("seed", seeds(16))
def test_on_a_grid_with_ties_twins_and_constraints(seed):
    random = np.random.default_rng(seed)
    order, total = random.integers(0, 4, 5), float(random.choice([1, 0.3]))
    Q, m = random.integers(-2, 3, (4, 4))[order][:, order] / total**2, int(random.choice([6, 10]))
    options = {"m": m, "total": total, "sense": random.choice(["minimize", "maximize"])}
    X = grid_points(5, m, total=total)
    if seed % 2:
        options |= {"constraints": f"x1 + x2 <= {0.65 * total}", "max_nonzero": 3}
        X = X[(X[:, :2].sum(axis=1) <= 0.65 * total) & (np.count_nonzero(X, axis=1) <= 3)]
    apart, within = [None, 0.3, 0.5][seed % 3], [None, None, 0.0, 0.1][random.integers(4)]
    listed = dmdist.alternatives(Quadratic(Q), count=8, within=within, apart=apart, **options)
    values = quadratic_values(Q, X) * (1 if options["sense"] == "minimize" else -1)
    check(listed, X, values, by(total * (apart or 1 / m)), 8, np.inf if within is None else within)


@pytest.mark.parametrize("seed", seeds(8))
def test_supports(seed):
    random = np.random.default_rng(seed)
    F, threshold = random.normal(size=(6, 6)), 0.15 * (seed % 2)
    Q, c, lower = F @ F.T + np.eye(6), 3 * random.normal(size=6), -0.5 * (seed % 4 == 2)
    faces = [list(face) for k in (1, 2, 3) for face in itertools.combinations(range(6), k)]
    values = np.array([quadratic_minimum(Q[f][:, f], c[f], lower or threshold) for f in faces])
    X = np.array([np.isin(range(6), face) for face in faces])
    options = {"max_nonzero": 3, "threshold": threshold, "lower": lower}
    listed = dmdist.alternatives(Quadratic(Q, c), count=10, **options)

    def differ(points, x):
        return ((points != 0) != (x != 0) if threshold else (points == 0) & (x != 0)).any(axis=1)

    check(listed, X, values, differ, 10)


def test_integers_and_choices():
    blocks = {
        "k": dmdist.Integer(-2, 3, size=2),
        "c": dmdist.Choice([1, 2, 2.0]),
        "t": dmdist.Real(0, 1),
    }
    problem = Formula(lambda v: (v["k"][0] * v["k"][1] - v["c"]) ** 2 + v["t"], variables=blocks)
    X = np.array(list(itertools.product(range(-2, 4), range(-2, 4), range(3), [0.0])))
    values = (X[:, 0] * X[:, 1] - np.minimum(X[:, 2], 1) - 1) ** 2
    listed = dmdist.alternatives(problem, within=1e-9)
    check(listed, X, values, by(1), None, 0.0)
    assert len(listed) == 10 and {result["c"] for result in listed} == {1, 2}


def test_choices_of_other_scales_share_the_optimums_tolerance():
    only = Formula(lambda v: v["c"], variables={"c": dmdist.Choice([1e9, 1, 2])})
    assert [result.fun for result in dmdist.alternatives(only, count=5)] == [1, 2, 1e9]
    blocks = {"c": dmdist.Choice([1e7, 1]), "t": dmdist.Real(0, 9)}
    waves = Formula(lambda v: v["c"] * (2 + np.sin(v["t"]) * np.cos(v["t"] ** 2)), variables=blocks)
    listed = dmdist.alternatives(waves, count=2, apart=0.1)
    assert listed.complete and max(result.gap for result in listed) < 1e-5


def equilibria(A, B):
    """By support enumeration, which is enough for a game that is not degenerate."""
    (m, n), found = A.shape, []
    for k in range(1, min(m, n) + 1):
        for rows, columns in itertools.product(
            *(itertools.combinations(range(s), k) for s in (m, n))
        ):
            x, y, face = np.zeros(m), np.zeros(n), np.ix_(rows, columns)
            x[[*rows]], y[[*columns]] = (
                np.linalg.solve(M, np.ones(k)) for M in (B[face].T, A[face])
            )
            if min(x.min(), y.min()) >= 0 and max((A @ y).max(), (x @ B).max()) <= 1 + 1e-9:
                found.append(np.append(x / x.sum(), y / y.sum()))
    return np.array(found)


@pytest.mark.parametrize("seed", seeds(5))
def test_all_nash_equilibria(seed):
    n = 2 + seed % 5
    A, B = 1 + np.random.default_rng(seed).random((2, n, n))

    def regret(v):
        return np.max(A @ v["y"]) + np.max(v["x"] @ B) - v["x"] @ (A + B) @ v["y"]

    game = Formula(regret, variables={"x": dmdist.Simplex(n), "y": dmdist.Simplex(n)})
    listed, known = dmdist.alternatives(game, within=1e-9, tol=1e-7), equilibria(A, B)
    distances = np.abs(np.array([result.x for result in listed])[:, None] - known).max(axis=2)
    assert listed.complete and len(listed) == len(known) and distances.min(axis=0).max() < 1e-3


def test_both_phases_of_a_mixture_that_splits():
    gibbs = Formula("sum(x * log(x)) + 3 * x1 * x2", n=2)
    lean = brentq(lambda t: np.log(t / (1 - t)) + 3 * (1 - 2 * t), 1e-6, 0.4)
    listed = dmdist.alternatives(gibbs, within=1e-6)
    assert listed.complete
    assert sorted(result.x[0] for result in listed) == pytest.approx([lean, 1 - lean], abs=1e-3)


def test_five_recipes_under_a_boosted_model():
    random = np.random.default_rng(0)
    trials, X = random.dirichlet(np.ones(4), 200), random.dirichlet(np.ones(4), 100_000)
    model = GradientBoostingRegressor(n_estimators=40, random_state=0)
    model.fit(trials, np.sin(6 * trials[:, 0]) + trials[:, 1] * trials[:, 2] * 5)
    taste = Formula(lambda x: model.predict([x])[0], n=4)
    listed = dmdist.alternatives(taste, count=5, apart=0.2, sense="maximize")
    assert listed.complete and len(listed) == 5
    for result in listed:
        assert result.success and result.fun == pytest.approx(model.predict([result.x])[0])
        assert model.predict(X).max() <= result.bound + 1e-9
        X = X[by(0.2)(X, result.x)]
    assert all(by(0.2)(b.x[None, :], a.x) for a, b in itertools.combinations(listed, 2))


@SLOW
def test_on_ray():
    listed = dmdist.alternatives(WAVES, count=2, apart=0.2, backend="ray", workers=2)
    dmdist.shutdown()
    assert listed.complete and listed[1].backend == "ray"
    assert listed[1].fun == pytest.approx(
        dmdist.alternatives(WAVES, count=2, apart=0.2)[1].fun, abs=1e-3
    )


def test_limits_leave_a_valid_start_of_the_list_and_a_checkpoint_goes_on(tmp_path):
    whole, path = dmdist.alternatives(WAVES, count=4, apart=0.2), tmp_path / "list"
    for runs in itertools.count(1):
        part = dmdist.alternatives(WAVES, count=4, apart=0.2, checkpoint=path, node_limit=150)
        assert all(result.success for result in part.results[:-1]) and runs < 200
        assert all(a.bound <= b.fun + 1e-5 and b.bound <= a.fun + 1e-5 for a, b in zip(part, whole))
        if part.complete:
            break
    assert runs > 2 and [r.fun for r in part] == pytest.approx([r.fun for r in whole], abs=1e-3)
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(dmdist.CheckpointError, match="another problem"):
        dmdist.alternatives(WAVES, count=4, apart=0.3, checkpoint=path)
    path.write_text(path.read_text()[:-50])
    with pytest.raises(dmdist.CheckpointError, match="no whole checkpoint"):
        dmdist.alternatives(WAVES, count=4, apart=0.2, checkpoint=path)


def test_the_committed_sample_resumes(tmp_path):
    path = shutil.copy(SAMPLES / "alternatives-1.json", tmp_path)
    resumed = dmdist.alternatives(WAVES, count=4, apart=0.2, checkpoint=path)
    stored = json.loads((SAMPLES / "alternatives-1.json").read_text())["listed"]
    assert [r.to_dict()["history"] for r in resumed[:2]] == [r["result"]["history"] for r in stored]
    whole = dmdist.alternatives(WAVES, count=4, apart=0.2)
    assert resumed.complete and resumed[3].fun == pytest.approx(whole[3].fun, abs=1e-3)


def test_an_infeasible_problem_has_an_empty_list():
    listed = dmdist.alternatives(WAVES, count=3, constraints="x1 * x2 >= 0.3")
    assert listed.complete and len(listed) == 0 and "No point is feasible" in repr(listed)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({}, "count, within or both"),
        ({"count": 0}, "whole number"),
        ({"count": 2.5}, "whole number"),
        ({"within": float("nan")}, "0 or more"),
        ({"count": 2, "apart": 20}, "share of a range"),
        ({"count": 2, "target": 0}, "single solve"),
        ({"count": 2, "total": None}, "has none"),
    ],
)
def test_bad_input_is_refused(options, complaint):
    with pytest.raises(dmdist.OptionError, match=complaint):
        dmdist.alternatives(WAVES, **options)


def test_the_command_line_has_a_table_a_file_and_a_plot(cli, tmp_path):
    np.savetxt(tmp_path / "q.csv", -np.eye(3), delimiter=",")
    files = "--output", tmp_path / "t.csv", "--plot", tmp_path / "p.png"
    code, output, _ = cli("solve", tmp_path / "q.csv", "--count", 3, "--apart", 0.5, *files)
    assert code == 0 and output.count("optimal") == 3 and "is complete" in output
    assert (tmp_path / "t.csv").read_text().count("\n") == 4 and (tmp_path / "p.png").stat().st_size
    code, output, _ = cli("solve", tmp_path / "q.csv", "--count", 2, "--within", 0, "--json")
    assert (code, json.loads(output)["complete"], len(json.loads(output)["results"])) == (
        3,
        False,
        2,
    )


@pytest.mark.parametrize("seed", seeds(8))
def test_all_largest_cliques(seed, tmp_path):
    graph = nx.gnp_random_graph(5 + 3 * (seed % 8), [0.0, 0.5, 0.8][seed % 3], seed)
    weights = np.random.default_rng(seed).choice([0.1, 0.2, 0.3], len(graph)) if seed % 2 else None
    found = dmdist.max_clique(graph, weight=weights, all=True)
    every = [sorted(each) for each in nx.find_cliques(graph)]
    sizes = np.array([len(each) if weights is None else weights[each].sum() for each in every])
    assert found.success and found.cliques[0] == found.clique
    assert sorted(found.cliques) == sorted(itertools.compress(every, sizes > sizes.max() - 1e-9))
    found.save(tmp_path / "c.json")
    assert dmdist.CliqueResult.load(tmp_path / "c.json").cliques == found.cliques


def test_a_list_of_cliques_that_is_cut_short_is_no_success():
    found = dmdist.max_clique(nx.complete_multipartite_graph(*[3] * 9), all=True, time_limit=0.2)
    assert found.status == "time_limit" and 1 <= len(found.cliques) < 3**9
