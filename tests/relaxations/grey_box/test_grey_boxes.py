"""Formulas that call black boxes, against enumeration of their own code."""

import json
import math

import numpy as np
import pytest
import random_grey_boxes
import scipy.optimize
from deployment import SLOW
from families import Opaque
from forcing import first_plan_of
from oracles import grid_points, seeds

import dmdist
from benchmarks.costly import Costly, best_by_dynamic_programming, responses
from dmdist import black_box
from dmdist.oracles.calls import Calls, using
from dmdist.tree.nodes import box_of
from dmdist.tree.run import BOUND
from dmdist.tree.search import Budget, Goal, Incumbent


def budget(functions, **promise):
    boxes = [black_box(g, **promise) for g in functions]
    return dmdist.Formula(lambda x: sum(g(t) for g, t in zip(boxes, x)), n=len(boxes))


@pytest.mark.parametrize("first", range(4))
@SLOW
def test_random_formulas_on_grids(first):
    for seed in seeds(12):
        random_grey_boxes.check_on_grid(4 * seed + first)


@SLOW
def test_random_formulas_off_grids():
    for seed in seeds(20):
        random_grey_boxes.check_off_grid(seed)


def test_rounding_may_carry_an_argument_over_a_jump_at_the_end_of_its_range():
    steps = black_box(lambda t: math.floor(5 * t), increasing=True)
    problem = dmdist.Formula(lambda x: steps(x[0] + x[1] + x[2]) + 0.5 * x[1] * x[2], n=3)
    least = min(map(problem, grid_points(3, 10)))
    assert least < 5 and dmdist.minimize(problem, m=10).fun == least


def test_code_that_fails_just_past_the_end_of_its_range_is_solved():
    root = Costly(lambda t: math.sqrt(1 - t))
    falling = black_box(root, increasing=False)
    problem = dmdist.Formula(lambda x: falling(x[0] + x[1]) + x[0] + 2 * x[1], n=3)
    result = dmdist.maximize(problem, m=16)
    assert result.nfev == len(root.points)
    assert result.fun == max(map(problem, grid_points(3, 16)))


def test_a_clipped_argument_stays_within_its_limits():
    steps = black_box(table := Costly(lambda t: math.floor(5 * t)), increasing=True)
    for inner in (lambda x: 3 * x[0] - x[1], lambda x: 9 * x[0] * x[1]):
        problem = dmdist.Formula(lambda x, t=inner: steps(np.clip(t(x), 0.1, 1)) + x[2], n=3)
        dmdist.minimize(problem, m=10)
    asked = np.frombuffer(b"".join(table.points))
    assert (asked.min(), asked.max()) == (0.1, 1)


def test_no_value_that_a_bound_rests_on_is_forgotten(force):
    force(known_megabytes=0.001)
    for seed in seeds(5):
        problem = dmdist.Formula(random_grey_boxes.formula(np.random.default_rng(seed), 4), n=4)
        least = min(map(problem, grid_points(4, 8)))
        assert dmdist.minimize(problem, m=8, backend="serial").fun == pytest.approx(least)


@SLOW
def test_each_nodes_own_bound_holds_whatever_the_incumbent_hides():
    for seed in seeds(40):
        random = np.random.default_rng(seed)
        problem = dmdist.Formula(random_grey_boxes.formula(random, 3), n=3)
        counts, calls = grid_points(3, 10) * 10, Calls()
        values = np.array([problem(x) for x in grid_points(3, 10)])
        with using(calls), np.errstate(all="ignore"):
            search = first_plan_of(problem, m=10).search
            step = search.begin()
            for _ in range(6):
                if len(step.frontier):
                    step = search.advance(step.frontier, step.incumbent, Budget(1))
                corners = counts[random.integers(len(counts), size=3)].round()
                node = search.root()[0]
                lo, hi = box_of(node, search.tree)
                lo[:], hi[:] = corners.min(axis=0), corners.max(axis=0)
                run = search.new_run(node[None], Incumbent(math.inf, lo), Budget(), Goal())
                search._bounded(node, corners[0], run)
                inside = ((lo <= counts.round()) & (counts.round() <= hi)).all(axis=1)
                assert -math.inf < node[BOUND] <= values[inside].min(), seed


def test_a_budget_over_20_rising_channels_takes_a_fraction_of_the_calls():
    functions = responses(np.random.default_rng(0), 20, "S-shaped")
    result = dmdist.maximize(budget(functions, increasing=True), m=1000, backend="serial")
    assert result.nfev == sum(len(g.points) for g in functions) < 4000
    assert result.nfev == sum(len(set(g.points)) for g in functions)
    assert result.success and result.gap == 0 and result.bounding == "envelope"
    assert result.fun == pytest.approx(best_by_dynamic_programming(functions, 1000), rel=1e-13)


def test_with_concave_ones_calls_grow_as_log_m():
    weights = np.arange(1.0, 7.0)
    problem = budget([Opaque(lambda t, w=w: w * np.log(t)) for w in weights], concave=True)
    runs = [dmdist.maximize(problem, m=m, backend="serial") for m in (10**3, 10**6, 10**9, None)]
    assert all(run.success for run in runs) and runs[2].nfev < 3 * runs[0].nfev
    best = weights @ np.log(weights / weights.sum())
    assert runs[2].fun == pytest.approx(best, rel=1e-12) and runs[3].bound >= best >= runs[3].fun


@pytest.mark.parametrize(
    "spend",
    [lambda x: 100 * x, lambda x: x / 0.01, lambda x: x * 700 / 7, lambda x: 100 * x / x.sum()],
)
def test_the_codes_own_last_digit_decides_a_step(spend):
    table = black_box(lambda t: 5.0 * (t >= 29) + 4.0 * (t >= 57) + t / 100, increasing=True)
    problem = dmdist.Formula(lambda x: table(spend(x)[:2]).sum() + 9 * x[2], n=3)
    best = max(map(problem, grid_points(3, 100)))
    assert dmdist.maximize(problem, m=100, backend="serial").fun == pytest.approx(best, rel=1e-14)


def test_off_the_grid_steps_that_take_up_the_whole_budget_are_met():
    tiers = [Opaque(lambda t, edge=edge: 1.0 * (1000 * t >= edge)) for edge in (100, 300, 600)]
    result = dmdist.maximize(budget(tiers, increasing=True), tol=1e-3, backend="serial")
    assert result.success and result.fun == 3


def test_a_call_costs_what_its_own_argument_costs():
    random = np.random.default_rng(0)
    exposure, returns = random.uniform(1, 3, (2, 40))

    def solve(g):
        problem = dmdist.Formula(lambda x: g(exposure @ x) + returns @ x - 5 * x @ x, n=40)
        return dmdist.maximize(problem, tol=1e-4, backend="serial")

    result = solve(black_box(lambda t: math.sin(9 * t), lipschitz=9))
    assert result.nfev < 1000
    assert result.fun == pytest.approx(solve(lambda t: np.sin(9 * t)).fun, abs=1e-4)


def test_a_deviation_beside_the_calls_is_seen_to_be_convex():
    returns = np.random.default_rng(0).normal(0.01, 0.05, (60, 8))

    def solve(g):
        problem = dmdist.Formula(lambda x: (returns @ x).std() + g(x).sum() / 50, n=8)
        return dmdist.minimize(problem, tol=1e-7, node_limit=200)

    result = solve(black_box(lambda t: t**1.5, convex=True))
    assert result.success and result.fun == pytest.approx(solve(lambda t: t**1.5).fun, abs=1e-7)


def test_a_root_finders_noise_is_no_broken_promise():
    def lambert(t):
        return scipy.optimize.brentq(lambda y: y * math.exp(y) - t, 0, 9, xtol=1e-11)

    w = black_box(lambert, increasing=True, concave=True)
    result = dmdist.maximize(dmdist.Formula(lambda x: w(9 * x).sum(), n=3), m=3 * 10**8)
    assert result.success and result.fun == pytest.approx(3 * lambert(3), rel=1e-10)


@pytest.mark.parametrize("limit", [lambda v: v <= 0.7, lambda v: v == 0.9])
@pytest.mark.parametrize("promise", [{"convex": True}, {"increasing": True}])
def test_a_constraint_off_the_grid_is_kept(promise, limit):
    def solve(g):
        problem = dmdist.Quadratic(np.zeros((3, 3)), [3.0, 2.0, 1.0])
        return dmdist.maximize(problem, constraints=lambda x: limit(g(x) @ [2, 1, 1]), tol=1e-4)

    result = solve(black_box(Opaque(np.square), **promise))
    assert result.success and result.violation <= 1e-9
    assert result.fun == pytest.approx(solve(np.square).fun, abs=1e-4)


@pytest.mark.parametrize(
    ("g", "promise", "message"),
    [
        (math.cos, {"increasing": True}, r"cos falls\. It is [.\d]+ at \[.+\] and [.\d]+ at \["),
        (math.exp, {"increasing": False}, "exp rises"),
        (math.sqrt, {"convex": True}, r"not convex\. It is .* at \[.*\], .* at \[.*\] and "),
        (math.exp, {"concave": True}, "exp is not concave"),
        (math.exp, {"lipschitz": 2}, "exp is steeper than 2"),
        (lambda t: t + (0.299 < t < 0.36) * 0.2 * (0.36 - t) / 0.06, {"increasing": True}, "falls"),
        (lambda p, q: p - q, {"increasing": True}, "falls"),
        (lambda p, q: p + q, {"increasing": [True, False]}, "goes the wrong way"),
        (lambda p, q: p * q, {"convex": True}, "is not convex"),
        (lambda p, q: p + q, {"lipschitz": 1.1}, "is steeper than 1.1"),
    ],
)
def test_a_broken_promise_is_an_error_that_shows_the_points(g, promise, message):
    box, count = black_box(g, **promise), getattr(getattr(g, "__code__", 0), "co_argcount", 1)
    problem = dmdist.Formula(lambda x: box(*x[:count]) - 9 * (x[0] - 0.25) ** 2, n=3)
    with pytest.raises(dmdist.ProblemError, match=message) as broken:
        dmdist.maximize(problem, m=1000, backend="serial")
    assert broken.value.result is None


RISING = black_box(math.sqrt, increasing=True)


@pytest.mark.parametrize(
    ("f", "options", "message"),
    [
        (lambda x: RISING(x[0]), {"m": None}, "needs a grid or a tolerance"),
        (lambda x: RISING(x[0]), {"bounding": "u1"}, "Leave bounding out"),
        (lambda x: RISING(x[0]), {"m": None, "proof": "a.proof"}, "no polynomial"),
        (lambda x: RISING(1 / x[0]), {}, "no finite range"),
        (lambda x: RISING(x[0] - x[1]), {}, r"(?s)sqrt raised ValueError at \[-.*np\.clip"),
        (lambda x: RISING(x[0], "fast"), {}, "real numbers"),
        (lambda x: black_box(max, increasing=[True] * 3)(*x), {}, "called with 2 arguments"),
        (lambda x: black_box(lambda t: math.nan, convex=True)(x[0]), {}, "returned NaN"),
        (lambda x: black_box(lambda t: [t, t], convex=True)(x[0]), {}, "one real number"),
        (lambda x: black_box(max, convex=True)(*[x[0]] * 7), {}, "may have 6 arguments"),
        (lambda x: RISING(np.arange(1001) * x[0]).sum(), {}, "1,000 places"),
        (lambda x: black_box(np.log, concave=True)(x[0]), {}, "-inf"),
        (lambda x: np.sqrt(RISING(x[0]) - 0.5), {}, "undefined"),
        (lambda x: 1.0 if RISING(x[0]) > 0.5 else 0.0, {}, "branches"),
        (lambda x: RISING(x[0]) + (x.dtype == float), {}, "other values"),
        (lambda x: scipy.special.gamma(1 + x[0]), {}, r"dmdist\.black_box"),
        (np.sum, {"constraints": lambda x: scipy.special.gamma(x[0]) <= 2}, r"dmdist\.black_box"),
    ],
)
def test_misuse_is_refused_with_its_cause(f, options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(dmdist.DmdistError, match=message):
        dmdist.minimize(dmdist.Formula(f, n=2), **{"m": 10} | options)


@pytest.mark.parametrize(
    "promise",
    [
        {},
        {"increasing": []},
        {"increasing": "yes"},
        {"convex": 1},
        {"lipschitz": -1},
        {"lipschitz": True},
    ],
)
def test_a_missing_or_malformed_promise_is_refused(promise):
    with pytest.raises(dmdist.ProblemError, match=r"promise|True or False|finite number"):
        black_box(math.exp, **promise)


def test_on_numbers_it_is_the_code():
    pick = black_box(lambda i, t: [2.0, 3.0][i] * t, increasing=True)
    assert pick(1, 2.0) == 6 and pick(np.arange(2), [[1.0], [2.0]]).tolist() == [[2, 3], [4, 6]]
    result = dmdist.maximize(dmdist.Formula(lambda x: pick(np.arange(2), x).sum(), n=2), m=5)
    assert result.fun == 3


def test_it_may_be_made_in_the_formula_or_named_in_text():
    def made_inside(x):
        return black_box(lambda t: math.gamma(1 + t), convex=True)(x) @ [1, 2, 3]

    gamma = black_box(lambda t: math.gamma(1 + t), convex=True)
    text = dmdist.Formula("g(x) @ w", n=3, constants={"g": gamma, "w": [1, 2, 3]})
    points = grid_points(3, 20)
    assert dmdist.minimize(dmdist.Formula(made_inside, n=3), m=20).fun == min(
        map(made_inside, points)
    )
    best = min(made_inside(x) for x in points if gamma(x[0]) <= 0.9)
    assert dmdist.minimize(text, m=20, constraints="g(x1) <= 0.9").fun == pytest.approx(best)
    with pytest.raises(dmdist.ProblemError, match="has no promise"):
        dmdist.Formula("g(x1)", constants={"g": math.gamma})


def test_a_call_with_constant_arguments_is_a_number():
    problem = dmdist.Formula(lambda x: RISING(x) @ [3, 4] / RISING(4.0) + RISING(0 * x[0]), n=2)
    assert dmdist.maximize(problem, m=25).fun == pytest.approx(2.5)


def test_constant_calls_of_black_boxes_with_one_name_are_told_apart():
    g = black_box(lambda t: 2 * math.sqrt(t), concave=True)
    h = black_box(lambda t: math.log1p(t), concave=True)

    def shares(x):
        anew = black_box(lambda t: math.tanh(t), concave=True)
        return g(x[0]) / g(1.0) + h(x[1]) / h(1.0) + anew(x[1]) / anew(2.0)

    best = max(map(shares, grid_points(2, 20)))
    assert dmdist.maximize(dmdist.Formula(shares, n=2), m=20).fun == pytest.approx(best)


def test_inside_a_whole_black_box_it_is_plain_code():
    result = dmdist.maximize(dmdist.DM(lambda x: RISING(x) @ [3, 4], n=2), m=25)
    assert result.fun == pytest.approx(5) and result.bounding == "u1"


def test_a_sweep_and_a_trade_off_ask_no_point_twice():
    g = Costly(np.sqrt)
    root = black_box(g, concave=True)
    problem = dmdist.Formula(lambda x: root(x) @ [1, 2, 3], n=3)
    table = dmdist.sweep(problem, sense="maximize", m=[10, 100, 1000], backend="serial")
    assert sum(run.nfev for run in table) == len(g.points) == len(set(g.points))
    g.points.clear()
    curve = dmdist.trade_off(
        problem, sense="maximize", at_least=lambda x: root(x[0]), levels=3, m=50
    )
    assert all(run.success for run in curve) and curve[-1].counts.tolist() == [50, 0, 0]
    assert len(g.points) <= len(set(g.points)) + 2  # The levels' ends are found outside a solve.


CONFIG = """
problem:
  kind: formula
  formula: 3 * reach(tv) + sales(web)
  names: [tv, web]
  functions:
    reach: {function: "model.py:reach", concave: true, lipschitz: 1e0}
    sales: model.py:sales
sense: max
constraints: [sales(web) >= 0.5]
options: {m: 100}
"""


def test_in_a_config(cli, tmp_path):
    code = (
        "import dmdist, math\nreach = math.tanh\nsales = dmdist.black_box(math.sqrt, concave=True)"
    )
    (tmp_path / "model.py").write_text(code)
    (tmp_path / "run.yaml").write_text(CONFIG)
    code, output, errors = cli("solve", tmp_path / "run.yaml", "--json")
    best = max(3 * math.tanh(1 - k / 100) + math.sqrt(k / 100) for k in range(25, 101))
    assert (code, errors) == (0, "") and json.loads(output)["fun"] == pytest.approx(best)
    for old, new, cause in (
        ("concave", "concav", "has no key 'concav'"),
        (", concave: true, lipschitz: 1e0", "", "without a promise"),
        ("model.py:sales", "sales", "names no Python file"),
    ):
        (tmp_path / "run.yaml").write_text(CONFIG.replace(old, new))
        code, _, errors = cli("solve", tmp_path / "run.yaml")
        assert code == 2 and cause in " ".join(errors.split())
