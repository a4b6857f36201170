"""Formulas as people write them, against enumeration and against SLSQP."""

import forcing
import numpy as np
import pytest
from applications import CONVEX, NONCONVEX
from oracles import grid_points, local_minimum, seeds

import dmdist

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.mark.parametrize("way", forcing.WAYS[:2])
@pytest.mark.parametrize("family", CONVEX + NONCONVEX)
def test_a_small_one_agrees_with_enumeration(family, way, force):
    way(force)
    for seed in seeds(1):
        f = family(np.random.default_rng(seed), 3)
        values = np.array([f(x) for x in grid_points(3, 13, upper=0.8)])
        for solve, sign in ((dmdist.minimize, 1), (dmdist.maximize, -1)):
            best, options = (sign * values).min(), {"upper": 0.8, "backend": "serial"}
            on_grid = solve(dmdist.Formula(f, n=3), m=13, **options)
            assert on_grid.success and sign * on_grid.fun == pytest.approx(best, rel=1e-9)
            whole = solve(dmdist.Formula(f, n=3), node_limit=300, **options)
            assert sign * whole.bound <= best + 1e-11 * abs(best)


@pytest.mark.parametrize("family", CONVEX)
def test_a_convex_one_is_a_single_node_in_many_variables(family):
    for seed in seeds(1):
        f = family(np.random.default_rng(seed), 24)
        result = dmdist.minimize(dmdist.Formula(f, n=24), node_limit=5)
        assert result.success and result.nodes == 1
        assert result.bound <= local_minimum(f, 24, starts=1) + 1e-12


@pytest.mark.parametrize("family", NONCONVEX)
def test_a_stopped_search_has_a_point_as_good_as_slsqps_from_ten_starts(family):
    f = family(np.random.default_rng(0), 10)
    result = dmdist.minimize(dmdist.Formula(f, n=10), node_limit=200, backend="serial")
    assert result.bound <= (reference := local_minimum(f, 10, starts=10))
    assert result.fun <= reference + result.tol


def test_the_nodes_follow_what_is_nonconvex_and_hardly_n():
    def nodes(n):
        A = np.random.default_rng(n).normal(size=(3, n))
        problem = dmdist.Formula(lambda x: np.sin(2 * A @ x).sum() + np.sum(x**2), n=n)
        result = dmdist.minimize(problem, node_limit=5000, backend="serial")
        assert result.success
        return result.nodes

    assert max(nodes(25), nodes(100)) < 1000


def test_a_polynomial_in_forms_leaves_bernsteins_bound_when_that_is_slow(force):
    force("bernstein", bernstein_work=100_000)
    family = next(each for each in NONCONVEX if each.__name__ == "bilinear_unmixing")
    f = family(np.random.default_rng(0), 12)
    result = dmdist.minimize(dmdist.Formula(f, n=12), node_limit=10_000)
    assert result.success and result.bounding != "bernstein"
    assert result.bound <= local_minimum(f, 12, starts=2)


def test_two_thousand_variables_close():
    worth = np.random.default_rng(0).uniform(1, 2, 2000)
    result = dmdist.maximize(dmdist.Formula(lambda x: worth @ np.sqrt(x), n=2000))
    assert result.success and result.fun == pytest.approx(np.linalg.norm(worth))
