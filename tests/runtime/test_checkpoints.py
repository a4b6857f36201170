import errno
import functools
import json
import os
import shutil
import signal
import zipfile
from pathlib import Path

import families
import forcing
import numpy as np
import pytest
import random_cardinality
import random_constraints
import random_grey_boxes
from applications import risk_parity
from clusters import start_python, wait_until
from deployment import SAMPLES, SLOW
from families import ENDLESS, Opaque, endless
from oracles import grid_points, quadratic_minimum, seeds
from scipy.special import log_ndtr
from scipy.stats import kurtosis, skew
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.kernel_ridge import KernelRidge

import dmdist
from benchmarks.instances import sample_covariance
from dmdist.planning.planner import Planner
from dmdist.runtime.checkpoint import FORMAT_VERSION
from dmdist.runtime.codec import Encoded, decode
from dmdist.solving.resuming import RECORDS

SMALL = dmdist.Quadratic(np.random.default_rng(0).uniform(-1, 1, (5, 5)) + np.eye(5))
WELLS = "sum(sin(9 * cumsum(x))) + x @ x"
BOWL = "sum(exp(3 * cumsum(x))) / 50 + x @ log(x)"
POOL = (
    "6*x1*x3 + 6*x1*x4 + 16*x2*x3 + 16*x2*x4 + x5 - 5*x6 - 9*x3 - 15*x4"
    " + 0.1*sum(x[6:] * (x[6:] - x3))"
)
POOLS_OPTIONS = {"total": None, "upper": [1, 1, 1, 2, 1, 2] + [1] * 18, "tol": 1e-8}
POOLS_OPTIONS["constraints"] = [
    "x1 + x2 == 1",
    "3*x1*x3 + x2*x3 + 2*x5 <= 2.5*(x3 + x5)",
    "3*x1*x4 + x2*x4 + 2*x6 <= 1.5*(x4 + x6)",
    "x3 + x5 <= 1",
    "x4 + x6 <= 2",
]
BISECT = {"branching": "bisect"}
SLOWLY = {"m": 12, "bounding": "u1", "backend": "serial"}


RETURNS = np.random.default_rng(0).standard_t(5, (150, 5)) * 0.02 + 0.003


def growth_and_risk(w):
    return 30 * np.std(RETURNS @ w) - np.prod(1 + RETURNS @ w)


def least_eigenvalue(w):
    return -np.linalg.eigvalsh((RETURNS[:8, :3].T * w) @ RETURNS[:8, :3])[0]


def joined_branches(x):
    """Its trace had a jump once, and has none now."""
    y = np.sin(7 * x).sum() + x @ x
    return np.where(y > -3, (y + 3) ** 2, 0)


def header_of(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("header.json"))


def nodes_of_other_choices(path):
    with zipfile.ZipFile(path) as archive:
        held = decode(Encoded(archive.read("stage.json"), archive.read("arrays")), RECORDS)
    return held["standing"].nodes if held["standing"] else 0


def least_open_bound(path):
    header = header_of(path)
    member, count = ("frontier", header["open"]) if "open" in header else ("rows", header["rows"])
    with zipfile.ZipFile(path) as archive:
        return np.frombuffer(archive.read(member)).reshape(count, -1)[:, 0].min()


def in_steps(problem, least, path, random, **options):
    """Stops again and again, with a valid bound each time."""
    nodes = 0
    for _ in range(2000):
        limit = int(random.integers(0, 4 + nodes // 3))
        result = dmdist.minimize(
            problem, checkpoint=path, node_limit=limit, backend="serial", **options
        )
        assert result.bound - 1e-10 <= least <= result.fun + 1e-10 and result.nodes <= nodes + limit
        nodes = result.nodes
        if result.success:
            return result
    raise AssertionError("it made no progress")


@pytest.mark.parametrize("family", families.ALL)
def test_stopping_at_any_node_count_and_resuming_gives_enumerations_answer(family, tmp_path):
    for seed in seeds(4):
        random = np.random.default_rng(seed)
        case = family(random, 4)
        least = case.values(grid_points(4, 7)).min()
        options = {"m": 7, "local_search": False, "frontier_memory": [16, 0.001][seed % 2]}
        assert in_steps(
            case.problem, least, tmp_path / str(seed), random, **options
        ).fun == pytest.approx(least)


@pytest.mark.parametrize("few", [0, 12])
def test_the_same_for_quadratics_on_the_whole_simplex(few, tmp_path, force):
    force(few_variables=few)
    for seed in seeds(25):
        random = np.random.default_rng(seed)
        Q = families.matrix(random, 8)
        least = quadratic_minimum(Q)
        assert in_steps(
            dmdist.Quadratic(Q), least, tmp_path / str(seed), random
        ).fun == pytest.approx(least, abs=1e-7)


def test_the_same_for_bernstein_bounds(tmp_path):
    random = np.random.default_rng(5)
    problem = families.polynomial(random, 4, degree=4, share=1).problem
    least = dmdist.minimize(problem, tol=1e-11, branching="bisect").fun
    assert in_steps(problem, least, tmp_path / "c", random, tol=1e-7).fun == pytest.approx(
        least, abs=1e-7
    )


@pytest.mark.parametrize("m", [None, 30])
@pytest.mark.parametrize(("text", "bounding"), [(WELLS, "lp"), (BOWL, "tangent")])
def test_the_same_for_solved_relaxations(text, bounding, m, tmp_path, force):
    (forcing.cutting_planes if bounding == "lp" else forcing.tangent_planes)(force)
    problem, random = dmdist.Formula(text, n=4), np.random.default_rng(0)
    least = dmdist.minimize(problem, m=m, tol=1e-10, branching="bisect").fun
    result = in_steps(problem, least, tmp_path / "c", random, m=m, tol=1e-8)
    assert result.bounding == bounding and result.fun == pytest.approx(least, abs=1e-8)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", random_constraints.KINDS)
@pytest.mark.parametrize(
    "drawn_problem", [random_constraints.drawn_problem, random_cardinality.drawn_problem]
)
def test_the_same_with_constraints(drawn_problem, kind, tmp_path):
    for seed in seeds(5):
        family = random_constraints.OBJECTIVES[2 * seed % len(random_constraints.OBJECTIVES)]
        problem = drawn_problem(family, kind, seed)
        options = {"m": problem.space.m, "local_search": False, "checkpoint": tmp_path / str(seed)}
        steps = (problem.solve(**options, node_limit=limit) for limit in range(100))
        result = next(each for each in steps if not each or each.status != "node_limit")
        assert (problem.sign * result.fun if result else np.inf) == pytest.approx(problem.best()), (
            seed
        )


@SLOW
def test_the_same_for_formulas_with_black_boxes(tmp_path):
    for seed in seeds(8):
        case, random = random_grey_boxes.case(seed), np.random.default_rng(seed)
        if case.sign > 0 and len(case.points):
            result = in_steps(
                case.problem, case.least(), tmp_path / str(seed), random, **case.options
            )
            assert result.fun == pytest.approx(case.least(), rel=1e-11)


@pytest.mark.parametrize(
    ("g", "promise", "sign", "what"),
    [
        (np.expm1, {"convex": True}, 1, "another value|other values"),
        (lambda t: np.exp(t) + max(t - 0.9, 0), {"convex": True}, 1, "other values"),
        (np.exp, {"increasing": True}, 1, "objective differs"),
        (np.exp, {"convex": True}, -1, "objective differs"),
    ],
)
def test_an_edited_formula_or_black_box_in_it_is_told_apart(g, promise, sign, what, tmp_path):
    def solve(box, sign):
        problem = dmdist.Formula(lambda x: box(x).sum() + sign * x[0] / 9, n=3)
        dmdist.minimize(problem, m=1000, node_limit=2, checkpoint=tmp_path / "c")

    solve(dmdist.black_box(np.exp, convex=True), 1)
    with pytest.raises(dmdist.CheckpointError, match=what):
        solve(dmdist.black_box(g, **promise), sign)


@pytest.mark.parametrize(
    "other", [None, "x1 + x2 <= 0.31", "x1 + x3 <= 0.3", ["x1 + x2 <= 0.3", "x3 * x4 <= 0.1"]]
)
def test_other_constraints_are_refused(other, tmp_path):
    options = {"checkpoint": tmp_path / "c", "node_limit": 5, **SLOWLY}
    dmdist.minimize(SMALL, constraints="x1 + x2 <= 0.3", **options)
    with pytest.raises(dmdist.CheckpointError, match="its list of constraints differs"):
        dmdist.minimize(SMALL, constraints=other, **options)


def test_the_same_for_the_perspective_bound(tmp_path):
    problem, random = dmdist.Quadratic(sample_covariance(30, 0)), np.random.default_rng(0)
    least = dmdist.minimize(problem, max_nonzero=4).fun
    result = in_steps(problem, least, tmp_path / "c", random, max_nonzero=4, local_search=False)
    assert result.bounding == "perspective" and result.fun == pytest.approx(least)


def test_a_checkpoint_that_is_past_a_first_look_keeps_its_search(tmp_path, force):
    force("semidefinite", qp_first_look_work=0)
    problem, options = sample_problems()["capped"]
    path = shutil.copy(SAMPLES / "checkpoint-1-capped.ckpt", tmp_path)
    assert dmdist.minimize(problem, **options, checkpoint=path).bounding == "convex"
    assert dmdist.minimize(problem, **options).bounding == "semidefinite"


def test_the_frontier_stays_near_its_cap(tmp_path):
    sizes = []
    for megabytes in (16, 0.01):
        path = tmp_path / str(megabytes)
        dmdist.minimize(
            endless(),
            **ENDLESS,
            node_limit=4e6,
            frontier_memory=megabytes,
            checkpoint=path,
            backend="serial",
        )
        sizes.append(path.stat().st_size)
    assert sizes[1] < 50_000 < sizes[0]


@pytest.fixture
def saved(tmp_path):
    dmdist.minimize(SMALL, **SLOWLY, node_limit=20, checkpoint=tmp_path / "run.ckpt")
    return tmp_path / "run.ckpt"


@pytest.mark.parametrize(
    ("solve", "problem", "change", "what"),
    [
        (dmdist.minimize, SMALL, {"m": 13}, r"m differs \(12 there, 13 here"),
        (dmdist.minimize, SMALL, {"upper": 0.5}, "lower or upper"),
        (dmdist.minimize, SMALL, {"max_nonzero": 2}, "max_nonzero"),
        (dmdist.minimize, SMALL, {"threshold": 0.2}, "threshold"),
        (dmdist.minimize, SMALL, {"tol": 0.1}, "tol"),
        (dmdist.minimize, SMALL, {"bounding": "auto"}, "bounding"),
        (dmdist.maximize, SMALL, {}, "sense"),
        (dmdist.minimize, dmdist.Quadratic(SMALL.Q + 1e-13), {}, "objective"),
    ],
)
def test_another_problems_checkpoint_is_refused_and_untouched(saved, solve, problem, change, what):
    before = saved.read_bytes()
    with pytest.raises(
        dmdist.CheckpointError, match=f"run.ckpt belongs to another problem: its {what}"
    ):
        solve(problem, **SLOWLY | change, checkpoint=saved)
    assert saved.read_bytes() == before


def test_a_black_box_that_was_edited_is_told_apart(tmp_path):
    def solve(f2):
        problem = dmdist.DM(Opaque(lambda x: 0.0), Opaque(f2), n=4)
        return dmdist.minimize(
            problem,
            m=1000,
            node_limit=0,
            x0=[0.1, 0.2, 0.3, 0.4],
            local_search=False,
            checkpoint=tmp_path / "c",
        )

    solve(np.sum)
    for edited in (
        lambda x: x @ [1, 1, 1, 1.001],
        lambda x: x.sum() + 1e-3 * (x >= [0.1, 0.2, 0.3, 0.4]).all(),
    ):
        with pytest.raises(dmdist.CheckpointError, match="another problem"):
            solve(edited)


def test_a_damaged_checkpoint_is_refused_or_unharmed(saved):
    whole, refused = saved.read_bytes(), 0
    expected = dmdist.minimize(SMALL, **SLOWLY).fun
    for seed in seeds(150):
        random = np.random.default_rng(seed)
        damaged = bytearray(whole[: random.integers(len(whole))] if seed % 5 == 0 else whole)
        if damaged:
            damaged[random.integers(len(damaged))] ^= 1 << random.integers(8)
        saved.write_bytes(damaged)
        try:
            assert dmdist.minimize(SMALL, **SLOWLY, checkpoint=saved).fun == pytest.approx(expected)
        except dmdist.CheckpointError as error:
            refused += 1
            assert "run.ckpt" in str(error) and saved.read_bytes() == damaged
    assert refused > 100


def test_a_broken_promise_is_the_same_error_after_a_resume(tmp_path):
    def dented(x):
        return x.sum() - 5.0 * np.allclose(x, [0.3, 0.3, 0.4])

    problem, errors = dmdist.DM(Opaque(dented), Opaque(np.sum), n=3), []
    for start in (None, None, [0.3, 0.3, 0.4]):
        with pytest.raises(dmdist.ProblemError, match="passes the bound") as broken:
            dmdist.minimize(problem, m=10, local_search=False, x0=start, checkpoint=tmp_path / "c")
        errors.append(str(broken.value))
    assert errors[1] == errors[2] and errors[1].startswith(errors[0]) and "remove" in errors[1]


@pytest.mark.parametrize("m", [None, 6])
def test_a_solve_of_several_attempts_resumes_in_each(m, tmp_path):
    Q = np.diag([1e-10, 2e-10, 2e3, 2e3])
    Q[2, 3] = Q[3, 2] = -1e3
    result = in_steps(dmdist.Quadratic(Q), 2e-10 / 3, tmp_path / "c", np.random.default_rng(0), m=m)
    assert result.fun == pytest.approx(2e-10 / 3, rel=1e-5, abs=0) and result.gap < 1e-15


def test_a_time_limit_that_ends_in_set_up_still_shows_a_checkpoints_progress(tmp_path, force):
    problem, options = dmdist.Formula("sum(sin(9 * x))", n=4), {"checkpoint": tmp_path / "c"}
    saved = dmdist.minimize(problem, node_limit=20, **options)
    force(least_set_up_seconds=0)
    assert dmdist.minimize(problem, time_limit=0).bound == -np.inf
    assert dmdist.minimize(problem, time_limit=0, **options).bound == saved.bound > -np.inf


def test_a_newer_format_is_refused(saved):
    header = header_of(saved)
    with zipfile.ZipFile(saved, "w") as archive:
        archive.writestr("header.json", json.dumps(header | {"version": FORMAT_VERSION + 1}))
    with pytest.raises(dmdist.CheckpointError, match="newer"):
        dmdist.minimize(SMALL, **SLOWLY, checkpoint=saved)


def test_a_full_disk_leaves_the_last_checkpoint_and_the_search_goes_on(saved, monkeypatch, caplog):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    assert dmdist.minimize(SMALL, **SLOWLY, checkpoint=saved).success
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]
    assert caplog.text.count("No space left") == 1


def test_a_path_that_cannot_be_written_is_refused_before_the_search(tmp_path):
    with pytest.raises(dmdist.FileError, match="folder is missing"):
        dmdist.minimize(SMALL, checkpoint=tmp_path / "absent" / "c")


SLOW_MODULE = """
import os, time
def f1(x):
    time.sleep(float(os.environ.get("PAUSE", 0)))
    return float(x @ x + x[0])
"""


@pytest.mark.parametrize(
    ("number", "first", "then"),
    [
        (signal.SIGINT, [], []),
        pytest.param(signal.SIGTERM, ["--workers", "2"], [], marks=SLOW),
        pytest.param(signal.SIGKILL, [], ["--workers", "2"], marks=SLOW),
    ],
)
def test_the_same_command_resumes_after_a_signal(number, first, then, tmp_path):
    (tmp_path / "slow.py").write_text(SLOW_MODULE)
    (tmp_path / "run.yaml").write_text(
        "problem: {kind: dm, f1: 'slow.py:f1', n: 5}\n"
        "options: {m: 30, checkpoint: run.ckpt, checkpoint_interval: 0.1}\n"
        f"constraints: {['x1 + x2 >= 0.5'] if then else []}"
    )
    command = ["-m", "dmdist", "solve", tmp_path / "run.yaml", "--json"]

    def saved_nodes():
        path = tmp_path / "run.ckpt"
        return header_of(path)["nodes"] if path.exists() else 0

    with start_python(
        *command, *first, env=os.environ | {"PAUSE": "0.01"}, process_group=0
    ) as process:
        wait_until(lambda: saved_nodes() > 30)
        os.killpg(process.pid, number)
        output = process.communicate(timeout=30)[0]
    if number != signal.SIGKILL:
        stopped = json.loads(output)
        assert process.returncode == 130 and stopped["status"] == "interrupted"
        assert stopped["nodes"] == saved_nodes() and stopped["bound"] < stopped["fun"]
    nodes_before = saved_nodes()
    resumed = json.loads(start_python(*command, *then).communicate(timeout=120)[0])
    points = grid_points(5, 30)
    points = points[points[:, :2].sum(axis=1) > 0.49] if then else points
    assert resumed["success"] and resumed["history"][0]["nodes"] == nodes_before
    assert resumed["fun"] == pytest.approx(((points**2).sum(axis=1) + points[:, 0]).min())


@functools.cache
def under_fitted_models():
    """Its leaves are large, so that no tie between splits lets the fit differ by machine."""
    X = np.sin(np.arange(1.0, 801.0) ** 2).reshape(200, 4) ** 2 / 2
    y, features = np.sin(9 * X.cumsum(axis=1)).sum(axis=1), lambda x: [*x, x[0] * x[1]]
    trees = GradientBoostingRegressor(n_estimators=20, min_samples_leaf=15, random_state=0)
    trees.fit(list(map(features, X)), y)
    kernel = KernelRidge(kernel="rbf", gamma=9).fit(X[:20], y[:20])
    return dmdist.Formula(lambda x: (trees.predict([features(x)]) + kernel.predict([x]))[0], n=4)


def sample_problems():
    """One for each layout of a node. Their entries are integers, the same on any machine."""
    i, j = np.indices((14, 14))
    rough = (i**2 * j**2 + 7 * i * j + 3 * (i + j) ** 3 // 5) % 11 - 5.0 + 6 * np.eye(14)
    bowl = np.minimum(i, j) + 1.0 + np.diag(np.arange(14.0, 0, -1)) * 3
    dent = 30 * np.eye(15) - 9 * np.outer(*[np.arange(15) % 3 - 1.0] * 2)
    cubic = {
        (a, b, c, 3 - a - b - c): (3 * a + 5 * b * c) % 7
        - 3.0
        + 5 * (3 in (a, b, c, 3 - a - b - c))
        for a in range(4)
        for b in range(4 - a)
        for c in range(4 - a - b)
    }
    waves, forms = "sum(sin(2 * A @ x)) + x @ x", np.arange(72.0).reshape(3, 24) ** 3 % 7 - 3
    rows = dmdist.Constraint(forms[:, :14], upper=[-0.5, 0.0, 0.5])
    wave = dmdist.black_box(lambda t: np.sin(7 * t), lipschitz=7)
    cap = dmdist.Constraint(dmdist.DM(Opaque(lambda x: x @ x), n=4), upper=0.4)
    return {
        "rows": (
            dmdist.Quadratic(rough[:8, :8]),
            {"constraints": "x @ cumsum(x^0) >= 6.5", "m": 30},
        ),
        "semidefinite": (dmdist.Quadratic(rough), {"constraints": rows, "upper": 0.2}),
        "curved": (
            dmdist.Formula("sum(sin(9 * cumsum(x))) + x @ x", n=4),
            {"constraints": "x1 * x2 >= 0.1", "lower": -0.2, "total": (0, 1)},
        ),
        "perspective": (
            dmdist.Quadratic(rough + 30 * np.eye(14)),
            {"max_nonzero": 4, "threshold": 0.2},
        ),
        "counts": (
            dmdist.Formula(
                lambda x: x @ (rough + 30 * np.eye(14)) @ x + (x != 1 / 14).sum() / 20, n=14
            ),
            {"constraints": lambda x: (x.reshape(7, 2).sum(axis=1) > 0.15).sum() <= 2},
        ),
        "integers": (
            dmdist.Formula("sum(exp(cumsum(x) / 9 - 1)) + x @ log(x + 0.5) - 3 * sum(x)", n=6),
            {"integer": ["x1", "x2", "x3", "x4", "x5"], "total": (0, 14.5)},
        ),
        "choices": (
            dmdist.Formula(
                "sum(sin(9 * cumsum(mix))) + mix @ mix + shift[way] * mix[0] + (k - 2.4)^2",
                constants={"shift": [0, 1, -1]},
                variables={
                    "mix": dmdist.Simplex(4),
                    "way": dmdist.Choice(["a", "b", "c"]),
                    "k": dmdist.Integer(0, 5),
                },
            ),
            {},
        ),
        "selected": (
            dmdist.Formula(WELLS, n=6),
            {"max_nonzero": 3, "threshold": 0.1, "branching": "bisect"},
        ),
        "screened": (dmdist.Quadratic(rough[:4, :4]), {"constraints": cap, "m": 40}),
        "boxes": (dmdist.Quadratic(rough[:4, :4]), {"m": 20, "bounding": "u2"}),
        "linear": (dmdist.Formula("sum(sin(9 * x)) + x @ log(x) + x1", n=4), {"tol": 1e-8}),
        "bernstein": (dmdist.Polynomial(cubic), {"tol": 1e-8}),
        "supports": (dmdist.Quadratic(rough), {}),
        "cores": (dmdist.Quadratic(rough), {"m": 9}),
        "convex": (dmdist.Quadratic(bowl), {"m": 50}),
        "cliques": (dmdist.Quadratic(-1.0 * (rough < 2) * (i != j)), {}),
        "spectral": (dmdist.Quadratic(np.pad(bowl, (0, 1), "edge") + dent), {"upper": 0.3}),
        "capped": (dmdist.Quadratic(rough[:9, :9]), {"upper": 0.3}),
        "offset": (dmdist.Quadratic(rough + 1e6), {"m": 9}),
        "twins": (dmdist.Quadratic(rough[np.ix_(i[:, 0] % 11, i[:, 0] % 11)]), {}),
        "penalty": (dmdist.Formula("sum(sin(9 * x)) + 1e9 * max(x1 - 0.9, 0)", n=4), {}),
        "rewritten": (dmdist.Formula("sum(sin(9 * x)) + log1p(x1 - x2 / 2)", n=4), {}),
        "lp": (dmdist.Formula(waves, n=24, constants={"A": forms}), {}),
        "supports_proof": (dmdist.Quadratic(rough), {"proof": "sample.proof"}),
        "bisection_proof": (dmdist.Polynomial(cubic), {"proof": "sample.proof"}),
        "guarded": (dmdist.Formula(f"{WELLS} + where(x1 > 0.2, sqrt(x1 - 0.2), 0)", n=4), BISECT),
        "guarded_lp": (
            dmdist.Formula(
                lambda x: np.sin(2 * forms @ x).sum() + x @ x - log_ndtr(9 * x[0]), n=24
            ),
            {},
        ),
        "bounded": (
            dmdist.Formula(WELLS, n=4),
            BISECT | {"constraints": "x1 <= 0.7", "upper": 0.79},
        ),
        "enclosed": (
            dmdist.Formula(WELLS, n=3),
            BISECT
            | {"constraints": ["x1 - x2 / 2 <= 1", "x2 - x1 / 3 <= 1", "x3 <= 1"], "total": None},
        ),
        "wide": (dmdist.Formula(WELLS, n=3), {"upper": [1, 2e4, 1], "total": None, "tol": 1e-8}),
        "narrowed": (dmdist.Formula(WELLS, n=4), BISECT | {"lower": -1e9, "tol": 1e-8}),
        "covered": (
            dmdist.Formula(risk_parity(np.random.default_rng(0), 6), n=6),
            {"max_nonzero": 3},
        ),
        "stripped": (dmdist.Formula(f"sqrt({WELLS} + 9)", n=4), {}),
        "tangent": (dmdist.Formula(BOWL, n=6), {"m": 40}),
        "grey": (
            dmdist.Formula(lambda x: wave(x) @ [1, 2, 3, 4] + wave(x[0] - x[3]) + x @ x, n=4),
            {"m": 200, "constraints": lambda x: wave(x[1] + x[2]) <= 0.5},
        ),
        "pooling": (dmdist.Formula(POOL, n=24), POOLS_OPTIONS),
        "trial": (dmdist.Formula(f"{WELLS} - 40 * x1", n=3), {"total": None, "tol": 1e-8}),
        "defined": (
            dmdist.Formula("x5", n=5),
            {"total": None, "upper": [1] * 4 + [np.inf], "tol": 1e-8}
            | {"constraints": "sum(sin(9 * cumsum(x[:4])) * cos(7 * x[:4])) + 5 <= x5"},
        ),
        "level": (dmdist.Formula(lambda w: kurtosis(RETURNS @ w), n=5), {"tol": 1e-9}),
        "moments": (dmdist.Formula(lambda w: skew(RETURNS @ w) - w[0], n=5), {"tol": 1e-9}),
        "secant": (dmdist.Formula(growth_and_risk, n=5), {"tol": 1e-9}),
        "eigenvalue": (dmdist.Formula(least_eigenvalue, n=8), {"m": 12}),
        "joined": (dmdist.Formula(joined_branches, n=3), {"tol": 1e-9}),
        "fitted": (under_fitted_models(), {"constraints": "x1 + 2 * x2 <= 0.9", "tol": 1e-9}),
        "monotone": (dmdist.DM(Opaque(lambda x: x @ x), Opaque(np.max), n=4), {"m": 20}),
        "lipschitz": (dmdist.Lipschitz(Opaque(lambda x: np.sin(5 * x).sum()), 10, n=4), {"m": 20}),
        "mixed": (dmdist.MixedMonotone(Opaque(lambda x, y: x @ x - y.max()), n=4), {"m": 20}),
    }


@pytest.mark.parametrize("sample", sorted(path.name for path in SAMPLES.glob("*.ckpt")))
def test_the_committed_samples_resume(sample, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    problem, options = sample_problems()[Path(sample).stem.split("-")[2]]
    path = shutil.copy(SAMPLES / sample, tmp_path)
    before = header_of(path)
    first = dmdist.minimize(problem, **options, checkpoint=path, node_limit=0)
    after = header_of(path)
    nodes = before["nodes"] + nodes_of_other_choices(path)
    assert after["version"] == FORMAT_VERSION and first.nodes == nodes
    assert first.nfev >= before["evaluations"]
    if "no longer exists" not in caplog.text:
        assert after["open"] == before.get("open", before.get("rows"))
    assert float(after["value"]) <= float(before["value"]) and after["floor"] == before["floor"]
    assert least_open_bound(path) == least_open_bound(SAMPLES / sample)
    resumed = dmdist.minimize(problem, **options, checkpoint=path)
    assert resumed.success and resumed.nodes > resumed.history[0].nodes == nodes > 0
    if "proof" in options:
        assert float(dmdist.verify(options["proof"], problem).upper) == resumed.fun
    assert resumed.fun == pytest.approx(dmdist.minimize(problem, **options).fun, abs=1e-8)


@pytest.mark.parametrize(
    "sample", sorted(p.name for p in SAMPLES.glob("*.ckpt") if int(p.name.split("-")[1]) > 5)
)
def test_resuming_plans_nothing_and_unpickles_nothing(sample, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem, options = sample_problems()[Path(sample).stem.split("-")[2]]
    path = shutil.copy(SAMPLES / sample, tmp_path)
    with zipfile.ZipFile(path) as archive:
        assert {*archive.namelist()} - {"known"} == {
            *("header.json", "stage.json", "arrays", "frontier", "point", "trail")
        }
        assert json.loads(archive.read("stage.json"))["value"]
    monkeypatch.setattr(Planner, "next_stage", pytest.fail)
    result = dmdist.minimize(problem, **options, checkpoint=path, node_limit=0)
    assert sum(step.nodes for step in result.plan) == result.nodes > 1


def test_a_node_whose_layout_is_gone_is_covered_with_a_notice(tmp_path, caplog):
    problem, options = sample_problems()["covered"]
    path = shutil.copy(SAMPLES / "checkpoint-4-covered.ckpt", tmp_path)
    assert dmdist.minimize(problem, **options, checkpoint=path).success
    assert caplog.text.count("replaced by one that covers it") == 1
