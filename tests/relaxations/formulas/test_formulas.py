import math

import families
import forcing
import numpy as np
import pytest
from oracles import grid_points, seeds
from random_formulas import SMOOTH, random_formula
from scipy.special import entr, rel_entr, xlogy

import dmdist
from dmdist.tree.nodes import box_of
from dmdist.tree.run import BOUND
from dmdist.tree.search import Budget, Incumbent


@pytest.mark.parametrize(("eager", "parts"), [(False, None), (True, SMOOTH)])
def test_no_bound_exceeds_a_value_in_its_box_and_no_good_point_is_trimmed(eager, parts, force):
    """On a grid so fine that it stands for any box, since there no rule looks beyond the box."""
    force(always_second_order=eager)
    m, tight = 10**9, 0
    options = {"m": m, "branching": "bisect", "local_search": False}
    for seed in seeds(400):
        random = np.random.default_rng(seed)
        n = int(random.integers(2, 6))
        f = random_formula(random, n, depth=4, parts=parts)
        problem = dmdist.Formula(f, n=n)
        search = forcing.first_plan_of(problem, **options).search
        for size in (1.0, 0.1, 1e-3, 1e-6):
            corner = random.multinomial(m - int(size * m), random.dirichlet(np.ones(n) / 2))
            weights = random.dirichlet(np.ones(n) / 3, 12)
            points = corner + np.array([random.multinomial(int(size * m), w) for w in weights])
            values = np.array([f(point / m) for point in points])
            node = forcing.box_node(points.min(axis=0), points.max(axis=0))
            step = search.advance(node, Incumbent(np.median(values), points[0] * 1.0), Budget(1))
            bound = min([step.counters.floor, step.incumbent.value, *step.frontier[:, BOUND]])
            rounding = 1e-12 * (1 + np.abs(values).max())
            assert bound <= values.min() + rounding, seed
            for point in points[values < step.incumbent.value - 1e3 * rounding]:
                assert any(
                    (lo <= point).all() and (point <= hi).all()
                    for lo, hi in (box_of(each, search.tree) for each in step.frontier)
                )
            tight += size == 1e-3 and values.min() - bound < 0.01
    assert tight > 0.8 * len(seeds(400))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_whole_simplex_is_bracketed(sign):
    for seed in seeds(120):
        random = np.random.default_rng(seed)
        n = int(random.integers(2, 4))
        f, bounds = random_formula(random, n), families.random_bounds(random, n, 4)
        problem = dmdist.Formula(lambda x, f=f: sign * f(x), n=n)
        result = dmdist.minimize(
            problem, tol=1e-4, local_search=False, backend="serial", node_limit=10**5, **bounds
        )
        polished = dmdist.minimize(problem, m=4000, node_limit=3000, **bounds).x
        points = [*grid_points(n, 12, **bounds), polished]
        assert result.bound <= min(sign * f(x) for x in points) + 1e-9, seed
        assert result.fun == sign * f(result.x) and (result.gap <= 1e-4 or not result.success)


def test_bernstein_bounds_agree_with_boxes_and_with_a_fine_grid():
    for seed in seeds(40):
        random = np.random.default_rng(seed)
        n, total = int(random.integers(3, 5)), float(random.choice([1, 2]))
        case = families.polynomial(random, n, degree=3 + seed % 3, share=1.0)
        bounds = {
            "total": total,
            "lower": (random.integers(0, 3, n) * total / 20 * (seed % 2)).tolist(),
        }
        result = dmdist.minimize(case.problem, tol=1e-6, local_search=seed % 4 > 1, **bounds)
        by_boxes = dmdist.minimize(case.problem, tol=1e-6, branching="bisect", **bounds)
        assert (result.bounding, by_boxes.bounding) == (
            "bernstein",
            "linear",
        ) and result.gap <= 1e-6
        assert result.bound <= min(by_boxes.fun, case.values(grid_points(n, 40, **bounds)).min())
        assert by_boxes.bound <= result.fun


def test_a_traced_polynomial_is_recognised():
    R = np.random.default_rng(0).normal(size=(30, 4))

    def moments(x):
        return np.mean((R @ x) ** 3) + np.mean((R @ x - 0.1) ** 2 * (x[0] + 1)) - x[1] * x[2] + 3

    problem = dmdist.Formula(moments, n=4)
    result = dmdist.minimize(problem, tol=1e-8, total=2)
    assert result.bounding == "bernstein"
    assert result.fun == pytest.approx(
        dmdist.minimize(problem, tol=1e-8, total=2, branching="bisect").fun
    )
    by_u2 = dmdist.minimize(problem, m=6, bounding="u2")
    assert by_u2.fun == pytest.approx(min(map(moments, grid_points(4, 6))))
    assert by_u2.guarantee == pytest.approx(4 / 6)


def test_a_traced_quadratic_is_recognised():
    Q = families.matrix(np.random.default_rng(1), 9)
    result = dmdist.minimize(dmdist.Formula(lambda x: x @ Q @ x + (x[0] - 1) ** 2 - 1, n=9))
    expected = dmdist.minimize(dmdist.Quadratic(Q + np.diag([1.0] + [0] * 8), [-2] + [0] * 8))
    assert result.branching == "support" and result.fun == pytest.approx(expected.fun)


def test_a_badly_scaled_quadratic_is_not_expanded():
    result = dmdist.minimize(dmdist.Formula("(1e9 * (x1 - x2))^2 + (x3 - 0.4)^2"), m=10)
    assert result.counts.tolist() == [3, 3, 4]


ENTROPIES = [
    lambda x: x @ np.log(x),
    lambda x: np.log(x).dot(x),
    lambda x: np.sum(x * np.log(x)),
    lambda x: sum(np.log(t) * t for t in x),
    lambda x: np.sum(x * (np.log(x) + 2)) - 2,
    lambda x: np.sum(x * np.log(x / 0.3)) + math.log(0.3),
    lambda x: np.sum(2 * x * np.log2(x)) * math.log(2) / 2,
    lambda x: np.sum(x * np.log(x / x.sum())),
    lambda x: np.sum(x / x.sum() * np.log(x)),
    lambda x: np.sum(x * np.log(x**2)) / 2,
    lambda x: np.sum((1 - x) * np.log1p(-x)) * 0 + xlogy(x, x).sum(),
    lambda x: -entr(x).sum(),
    lambda x: rel_entr(x, np.ones(3)).sum(),
    lambda x: np.log(np.prod(np.exp(x * np.log(x)))),
    "x1*log(x1) + log(x2)*x2 + xlogy(x3, x3)",
    "x @ (log(x) + 1) - 1",
    "sum(x * ln(x))",
]


@pytest.mark.parametrize("spelling", ENTROPIES)
def test_t_log_t_is_zero_at_zero_however_it_is_spelt(spelling):
    problem = dmdist.Formula(spelling, n=3)
    assert dmdist.minimize(problem, tol=1e-9).fun == pytest.approx(-math.log(3))
    assert dmdist.maximize(problem, m=7).fun == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("text", "least"),
    [
        ("(1 - x1) * log(1 - x1) + 0*x2", -1 / math.e),
        ("(1 - x1) * log1p(-x1) + 0*x2", -1 / math.e),
        ("x1^2 * log(x1) + 0*x2", -0.5 / math.e),
        ("x1^x1 + 0*x2", math.exp(-1 / math.e)),
        ("x1 * (x1 + x2) * log(x1)", -1 / math.e),
        ("sqrt(1 - x1 - x2) + sqrt(x1 + x2 + 0*x3)", 1.0),
        ("sqrt(min(x1, x2)) + 0*x5", 0.0),
        ("-sqrt(min(x1, x2)) + 0*x5", -(0.5**0.5)),
        ("-sqrt(x1 - x1^2) + 0*x5", -0.5),
        ("x1 * log(x1 / (2 - x2)) + 0*x3", -2 / math.e),
        ("x1 * log(x1 / x2) + (1 - x1) * log((1 - x1) / (1 - x2)) + x3", 0.0),
        ("-log(x1) - log(x2) - log(x3)", 3 * math.log(3)),
        ("1/x1 + 4/x2 + 9/x3", 36.0),
        ("1/x1 + 1/(1 - x1) + 0*x3", 4.0),
        ("-1 / (1/x1 + 1/x2)", -0.25),
        ("9*x3 - log(1 - x1 - x2)", 1 + math.log(9)),
        ("x2 + 1/(x1 - 0.5)^2", 4.0),
        ("exp(1000 * x1) + x2", 2.0),
    ],
)
def test_a_formula_defined_up_to_the_boundary_is_accepted(text, least):
    assert dmdist.minimize(dmdist.Formula(text), tol=1e-6).fun == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize(
    "text",
    ["log(x1) + x2", "x2 - 1/x1", "sqrt(x1 - 0.2) + x2", "x2 + 1/(x1 - 0.123)",
     "x2 + sqrt((x1 - 0.31)^2 - 1e-6)", "x2 - exp(1000 * x1)", "x1 / (x1 + x2) + x3",
     "sqrt(x1 - 0.5 + 1e13*x2) + x1 + 0*x3",
     "9*x1 + log((x1 - 0.77)^2 + (x2 - 0.1)^2 - 1e-8) * 1e-9 + x3"],
)  # fmt: skip
def test_a_formula_undefined_somewhere_names_the_point_and_the_remedy(text):
    with pytest.raises(dmdist.ProblemError, match=r"undefined.*\[.*lower="):
        dmdist.minimize(dmdist.Formula(text))


@pytest.mark.parametrize("solve", [dmdist.minimize, dmdist.maximize])
@pytest.mark.parametrize("m", [None, 12])
def test_a_logarithm_of_a_row_of_mixed_scale_is_bounded(solve, m):
    P = np.array([[1e-15, 2e-15, 1], [0.5, 0.2, 0.1], [0.1, 0.9, 0.3]])
    result = solve(dmdist.Formula(lambda x: -np.log(P @ x).sum(), n=3), m=m)
    values = -np.log(grid_points(3, m or 600) @ P.T).sum(axis=1)
    best = values.min() if solve is dmdist.minimize else values.max()
    assert result.success and result.fun == pytest.approx(best, abs=1e-4)


def test_the_remedy_works_and_a_grid_only_needs_its_own_points():
    result = dmdist.minimize(dmdist.Formula("log(x1) + x2"), lower=1e-9)
    assert result.fun == pytest.approx(math.log(1e-9) + 1)
    pole = dmdist.Formula("x2 - 1/(x1 - 0.375)^2")
    assert dmdist.minimize(pole, m=10).counts.tolist() == [4, 6]
    with pytest.raises(dmdist.ProblemError, match=r"0\.375"):
        dmdist.minimize(pole, m=1024)


@pytest.mark.parametrize(("solve", "sign"), [(dmdist.minimize, 1), (dmdist.maximize, -1)])
def test_a_pole_just_outside_does_not_loosen_the_default_tolerance(solve, sign):
    def f(x):
        return sign * (0.01 / x[0] + 0.04 / x[1] + np.sin(40 * x[0]))

    result = solve(dmdist.Formula(f, n=2), lower=1e-9)
    t = np.linspace(1e-3, 1 - 1e-3, 100_000)
    assert result.tol < 1e-3 and sign * result.fun <= (sign * f([t, 1 - t])).min() + result.tol


def wavy(x):
    return (
        np.sum(np.exp(3 * x * np.arange(1, 6) / 5))
        + 0.3 * np.sin(7 * x[0] * x[1])
        + xlogy(x, x).sum()
    )


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_scaling_changes_neither_the_answer_nor_the_work(scale):
    plain = dmdist.minimize(dmdist.Formula(wavy, n=5))
    scaled = dmdist.minimize(dmdist.Formula(lambda x: scale * wavy(x), n=5))
    assert scaled.x == pytest.approx(plain.x, abs=1e-4)
    assert scaled.nodes == pytest.approx(plain.nodes, rel=0.2)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_gap_that_rounding_leaves_on_a_grid_is_reported_at_any_scale(scale, caplog):
    def noisy(x):
        return scale * (1e9 * (np.exp(x.sum()) - np.e) + np.sin(5 * x[0]) + x[1] ** 2)

    result = dmdist.minimize(dmdist.Formula(noisy, n=3), m=20)
    assert 1e-7 * scale < result.gap <= result.tol and "to within" in result.message
    assert "can prove a gap of" in caplog.text


@pytest.mark.parametrize("m", [None, 1000])
def test_duplicate_columns_cost_no_nodes(m):
    A = np.random.default_rng(0).normal(size=(6, 3))
    alone = dmdist.minimize(dmdist.Formula(lambda x: np.sin(3 * A @ x).sum(), n=3), m=m, upper=0.6)
    copied = dmdist.Formula(lambda x: np.sin(3 * np.tile(A, 4) @ x).sum(), n=12)
    result = dmdist.minimize(copied, m=m, upper=0.15, node_limit=10 * alone.nodes)
    assert result.success and result.fun == pytest.approx(alone.fun, abs=1e-4)
    assert result.x.max() <= 0.15 and result.x.sum() == pytest.approx(1)


def test_nodes_grow_as_log_m():
    coarse, fine, finest = (dmdist.minimize(dmdist.Formula(wavy, n=5), m=10**k) for k in (3, 6, 9))
    assert finest.x.min() > 0.01 and finest.counts.sum() == 10**9
    assert fine.nodes <= 4 * coarse.nodes and finest.nodes <= 4 * fine.nodes
    assert finest.fun <= fine.fun + 1e-11


def test_a_tolerance_past_double_precision_is_refused_with_the_best_point():
    with pytest.raises(dmdist.OptionError, match="larger tol") as refusal:
        dmdist.minimize(dmdist.Formula("exp(x1) + exp(2*x2)"), tol=1e-18)
    assert not refusal.value.result.success and refusal.value.result.gap < 1e-10


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.mean(np.outer(x, x[::-1]) ** 2) + np.dot(x, np.eye(3)).max(),
        lambda x: np.linalg.norm(x - 0.2) + np.var(x) + np.cumsum(x)[1],
        lambda x: np.einsum("i,ij,j", x, np.tri(3), np.sin(x)) + np.clip(x, 0.2, 0.5).prod(),
        lambda x: (
            np.log(np.array([1 + x[0], 2 + x[1]])).sum() * np.concatenate([x, [1.0]])[2:].sum()
        ),
        lambda x: (
            (np.tri(3) * x).sum(axis=0)
            @ np.exp(np.diff(x, prepend=0))
            / np.sum(x[:, None] + x, axis=1)[0]
        ),
    ],
)
def test_ordinary_numpy_is_traced(f):
    result = dmdist.minimize(dmdist.Formula(f, n=3), m=12)
    assert result.fun == pytest.approx(min(map(f, grid_points(3, 12))))


def swallowing(x):
    try:
        return x[0] if x[0] > 0.5 else 0.5
    except Exception:
        return x[0]


@pytest.mark.parametrize(
    "f1",
    [swallowing, lambda x: max(x[0], 0.5, key=abs), lambda x: max(math.ceil(x[0]) / 9, x[0], 0.5),
     lambda x: x[0] if x.dtype == object else np.maximum(x[0], 0.5)],
)  # fmt: skip
def test_what_cannot_be_traced_faithfully_stays_a_black_box(f1):
    result = dmdist.minimize(dmdist.DM(f1, n=2), m=10)
    assert (result.fun, result.bounding) == (0.5, "u1")
    with pytest.raises(dmdist.ProblemError, match=r"cannot be traced.*DM"):
        dmdist.minimize(dmdist.Formula(f1, n=2), m=10)


def test_a_traceable_dm_or_lipschitz_gets_a_formulas_bounds_unasked():
    dm = dmdist.minimize(dmdist.DM(lambda x: np.exp(x).sum(), lambda x: np.sqrt(x[0]), n=3))
    lipschitz = dmdist.minimize(dmdist.Lipschitz(lambda x: np.sin(3 * x[0]), 3, n=2))
    assert dm.success and lipschitz.success
    assert (dm.bounding, lipschitz.bounding, dm.evaluation) == ("tangent", "linear", "traced")
