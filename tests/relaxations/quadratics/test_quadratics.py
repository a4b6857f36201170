import itertools
from collections import Counter

import families
import numpy as np
import pytest
from deployment import SLOW
from forcing import domain_of
from oracles import exact_quadratic_minimum, grid_points, quadratic_minimum, quadratic_values, seeds

import dmdist
from benchmarks.instances import nowak
from dmdist.analysis.standard_form import standard_form
from dmdist.combinatorial.supports import grid as grid_supports
from dmdist.combinatorial.supports.faces import extend, stationary_point
from dmdist.combinatorial.supports.search import SupportPath
from dmdist.model.functions import Bordered
from dmdist.model.model import Model
from dmdist.presolve.chain import Presolved
from dmdist.presolve.quadratics import homogenise, to_unit_simplex
from dmdist.tuning import tuned


@pytest.fixture(params=["as chosen", "by curvature"])
def any_method(request, force):
    """Small problems go to the support search, so the other searches need inviting."""
    if request.param == "by curvature":
        force(few_variables=0)
    return request.param


def check(result, least, scale):
    assert result.success
    assert result.bound <= least + 1e-11 * scale and least - 1e-11 * scale <= result.fun
    assert result.fun <= least + max(2e-9 * scale, result.tol * (result.bounding == "convex"))


def test_the_whole_simplex_equals_enumeration_of_supports(any_method):
    methods = Counter()
    for seed in seeds(1000):
        random = np.random.default_rng(seed)
        n = int(random.integers(1, 9))
        Q, c = families.matrix(random, n), random.integers(-1, 2, n) * (seed % 3 == 0)
        result = dmdist.minimize(dmdist.Quadratic(Q, c), backend="serial")
        check(result, quadratic_minimum(Q, c), 1 + np.abs(Q).max())
        methods[result.branching] += 1
    assert set(methods) == (
        {"support"} if any_method == "as chosen" else {"support", "bisect", "spectral"}
    )


def test_bounds_and_totals_equal_enumeration_of_faces(any_method):
    for seed in seeds(300):
        random = np.random.default_rng(seed)
        n = int(random.integers(2, 7))
        Q, c, bounds = (
            families.matrix(random, n),
            random.normal(size=n),
            families.random_bounds(random, n, 9),
        )
        result = dmdist.minimize(
            dmdist.Quadratic(Q, c), backend="serial", local_search=seed % 2, **bounds
        )
        check(result, quadratic_minimum(Q, c, **bounds), 9 * (1 + np.abs(Q).max()))
        assert (result.x >= bounds.get("lower", 0)).all() and (
            result.x <= bounds.get("upper", 9)
        ).all()
        assert result.x.sum() == pytest.approx(bounds["total"], abs=1e-12)


@pytest.mark.parametrize("m", [None, 12])
def test_tight_caps_equal_enumeration(m):
    """Most variables end at 0 or at a cap, which is where concave partners are pinned."""
    for seed in seeds(150):
        random = np.random.default_rng(seed)
        Q, upper = families.matrix(random, 6), random.integers(2, 6, 6) / 12
        result = dmdist.minimize(dmdist.Quadratic(Q), m=m, upper=upper, local_search=False)
        if m:
            least = quadratic_values(Q, grid_points(6, m, upper=upper)).min()
        else:
            least = quadratic_minimum(Q, upper=upper)
        check(result, least, 1 + np.abs(Q).max())


@pytest.mark.parametrize(
    ("n", "ms"), [(9, [1, 2, 3, 5]), (6, [7, 13]), (4, [25, 50]), (3, [97, 300])]
)
def test_grids_coarse_and_fine_equal_enumeration(n, ms):
    methods = set()
    for seed in seeds(500):
        random = np.random.default_rng(seed)
        Q, m = families.matrix(random, n), int(random.choice(ms))
        bounds = families.random_bounds(random, n, m) if seed % 3 == 0 else {}
        result = dmdist.minimize(
            dmdist.Quadratic(Q), m=m, local_search=seed % 2, backend="serial", **bounds
        )
        least = quadratic_values(Q, grid_points(n, m, **bounds)).min()
        assert result.success and result.fun == pytest.approx(least, abs=1e-10), seed
        assert result.counts.sum() == m and result.gap == 0
        methods.add(result.bounding)
    assert {"convex", "stationary+convex"} <= methods


def test_a_grid_optimum_on_a_face_that_is_not_convex_is_found():
    """Each edge is convex and the whole face is not, so the continuous rule would drop it."""
    Q = -np.array([[0, 1, 4.4], [1, 0, 1], [4.4, 1, 0]]) / 2
    c = 2 * (np.array([0, 0.3, 0]) - Q.sum(axis=1))
    points = grid_points(3, 3, total=3)
    assert np.array([1, -2, 1]) @ Q @ [1, -2, 1] < 0
    assert points[quadratic_values(Q, points, c).argmin()].tolist() == [1, 1, 1]
    result = dmdist.minimize(dmdist.Quadratic(Q, c), m=3, total=3, local_search=False)
    assert result.bounding == "stationary+convex" and result.counts.tolist() == [1, 1, 1]


def test_caps_against_enumeration_of_faces_and_against_the_shifts(force):
    force("semidefinite", qp_first_look_work=0, few_products=-1)
    for seed in seeds(20):
        random = np.random.default_rng(seed)
        n = 7 if seed % 4 else 16
        Q, upper = families.matrix(random, n), random.choice([0.16, 0.25, 0.4, 1.0], n)
        result = dmdist.minimize(dmdist.Quadratic(Q), upper=upper, backend="serial")
        with tuned(most_semidefinite_variables=0, loose_cap=np.inf):
            shifted = dmdist.minimize(dmdist.Quadratic(Q), upper=upper, backend="serial")
        assert shifted.bounding == "convex"
        least = quadratic_minimum(Q, upper=upper) if n == 7 else shifted.fun
        assert result.success and result.bound <= least + 1e-12 * np.abs(Q).max(), seed
        assert result.fun == pytest.approx(least, abs=2 * result.tol) and (result.x <= upper).all()


def test_a_stop_while_the_caps_are_ignored_keeps_them(tmp_path):
    problem, options = (
        dmdist.Quadratic(nowak(30, 0.3, 0)),
        {"upper": 0.21, "checkpoint": tmp_path / "c"},
    )
    early = dmdist.minimize(problem, **options, node_limit=10)
    assert (
        early.bounding == "stationary"
        and early.x.max() <= 0.21
        and early.x.sum() == pytest.approx(1)
    )
    final = dmdist.minimize(problem, **options)
    assert final.success and final.x.max() <= 0.21 and early.bound <= final.fun <= early.fun


def test_a_cores_ray_costs_are_below_each_grid_point_of_a_face_on_which_it_is_least():
    n, checked = 4, 0
    for seed in seeds(60):
        random = np.random.default_rng(seed)
        problem, m = dmdist.Quadratic(families.matrix(random, n)), int(random.integers(2, 12))
        model = Model.on(domain_of(n, m=m), objective=Bordered(np.pad(problem.Q, (0, 1))))
        form = standard_form(Presolved(model).then(to_unit_simplex, homogenise).model)
        points = grid_points(n, m)
        for face in filter(any, itertools.product([False, True], repeat=n)):
            least = quadratic_minimum(form.matrix[np.ix_(face, face)])
            inside = points[((points > 0) == face).all(axis=1)]
            for walk, level in convex_faces(form, np.flatnonzero(face)):
                feasible = stationary_point(walk.faces, level, walk.weights) > 0
                if feasible and walk.faces.values[level] <= least + 1e-13:
                    scratch = grid_supports.GridBoxes(m, form.magnitude, None, np.zeros(n), None)
                    grid_supports._switch_to_ray_costs(scratch, walk, level)
                    values = quadratic_values(form.matrix, inside)
                    assert (inside @ scratch.costs <= values + 1e-11).all(), seed
                    checked += len(inside)
    assert checked > 1000


def convex_faces(form, variables):
    """A walk to each strictly convex face on some of the variables, and its level."""
    for size in range(1, len(variables) + 1):
        for chosen in itertools.combinations(variables, size):
            walk = SupportPath.of(form)
            walk.faces.candidates[0, :size], walk.faces.counts[0] = chosen, size
            for level in range(size):
                if walk.faces.counts[level] < size - level:
                    break
                extend(walk.faces, level, 0)
            else:
                yield walk, size


@pytest.mark.parametrize("upper", [None, 0.5])
def test_no_grid_takes_many_more_nodes_than_it_has_points(upper):
    for n, m, dent in itertools.product((6, 8, 10), (3, 7), (1e-2, 1e-3, 1e-7)):
        (i, j), points = np.indices((n, n)), grid_points(n, m, upper=upper)
        Q = (-1.0) ** (i + j) / (i + j + 1) - dent * np.eye(n)
        limit = 1000 + 5 * len(grid_points(n, m))
        result = dmdist.minimize(dmdist.Quadratic(Q), m=m, upper=upper, node_limit=limit)
        assert result.success and result.gap == 0
        assert result.fun == pytest.approx(quadratic_values(Q, points).min(), abs=1e-13)


@pytest.mark.parametrize("options", [{}, {"m": 20}, {"m": 20, "upper": 0.1}, {"upper": 0.1}])
def test_duplicate_rows_cost_no_nodes(options):
    for seed in seeds(10):
        random = np.random.default_rng(seed)
        Q, copies = families.matrix(random, 6), random.permutation(30) % 6
        alone = dmdist.minimize(
            dmdist.Quadratic(Q), **options | {"upper": 5 * options.get("upper", 1)}
        )
        problem = dmdist.Quadratic(Q[np.ix_(copies, copies)])
        result = dmdist.minimize(problem, **options, node_limit=100 + 10 * alone.nodes)
        assert result.success and result.fun == pytest.approx(alone.fun, abs=1e-5)
        assert result.x.max() <= options.get("upper", 1) and result.x.sum() == pytest.approx(1)


def test_a_grid_costs_few_more_nodes_than_the_whole_simplex():
    for seed in range(3):
        problem = dmdist.Quadratic(nowak(200, 0.9, seed))
        nodes = dmdist.minimize(problem, backend="serial").nodes
        assert dmdist.minimize(problem, m=100, backend="serial", node_limit=2 * nodes).success


@SLOW
def test_entries_from_tiny_to_huge_against_exact_arithmetic(any_method):
    for seed in seeds(150):
        random = np.random.default_rng(seed)
        Q = families.matrix(random, 5)
        if seed % 3 == 0:
            Q = Q * 10.0 ** random.integers(-9, 21)
        elif seed % 3 == 1:
            scales = 10.0 ** random.integers(-4, 11, 5)
            Q = Q * np.outer(scales, scales)
        else:
            huge = np.triu(random.random((5, 5)) < 0.25)
            Q = np.where(huge | huge.T, 1e20, Q * 1e-9)
        result = dmdist.minimize(dmdist.Quadratic(Q), backend="serial")
        least = exact_quadratic_minimum(Q)
        scale = max(abs(Q.diagonal().min()), -Q.min())
        assert result.success and result.bound <= least + 1e-13 * scale, seed
        assert result.fun == pytest.approx(least, abs=2e-9 * scale, rel=0), seed


def test_nearly_singular_faces_against_exact_arithmetic(any_method):
    for seed in seeds(150):
        random = np.random.default_rng(seed)
        noise = random.normal(size=(5, 5)) * 10.0 ** random.integers(-16, -6)
        Q = np.rint(families.matrix(random, 5)) + noise + noise.T
        result, least = dmdist.minimize(dmdist.Quadratic(Q), tol=1e-9), exact_quadratic_minimum(Q)
        assert result.bound <= least + 1e-14 and result.fun <= least + 1e-9, seed


def test_the_method_follows_from_the_matrix():
    random = np.random.default_rng(0)
    A, B = random.normal(size=(40, 80)), random.normal(size=(40, 2))
    graph = np.triu(random.random((40, 40)) < 0.5, 1)
    matrices = {
        ("convex", "bisect"): A @ A.T,
        ("convex", "spectral"): A @ A.T / 80 - 0.03 * B @ B.T,
        ("stationary", "support"): random.normal(size=(40, 40)),
        ("colouring", "support"): -1.0 * (graph + graph.T),
    }
    for method, Q in matrices.items():
        result = dmdist.minimize(dmdist.Quadratic(Q))
        assert result.success and (result.bounding, result.branching) == method


def test_spectral_and_support_searches_agree_at_a_size_past_enumeration(force):
    for seed in seeds(10):
        random = np.random.default_rng(seed)
        A, B = random.normal(size=(18, 36)), random.normal(size=(18, 3))
        problem = dmdist.Quadratic(A @ A.T / 36 - 0.06 * B @ B.T)
        force(few_variables=0)
        spectral = dmdist.minimize(problem)
        force(few_variables=99)
        supports = dmdist.minimize(problem)
        assert (spectral.branching, supports.branching) == ("spectral", "support")
        assert spectral.fun == pytest.approx(supports.fun, abs=1e-9)


@pytest.mark.parametrize("convexity", [0.0, 30.0])
def test_a_grid_of_a_billion_is_as_good_as_the_whole_simplex(convexity):
    Q = np.random.default_rng(2).normal(size=(14, 14)) + convexity * np.eye(14)
    grid, whole = (dmdist.minimize(dmdist.Quadratic(Q), m=m) for m in (10**9, None))
    assert (
        grid.success
        and grid.counts.sum() == 10**9
        and grid.fun == pytest.approx(whole.fun, abs=1e-10)
    )
