import families
import numpy as np
import pytest
from families import ALL, PAPERS, check_on_grid
from oracles import grid_points, seeds

import dmdist


@pytest.mark.parametrize("branching", ["unit", "bisect", "auto"])
@pytest.mark.parametrize("bounding", ["u1", "u2", "u3", "auto"])
@pytest.mark.parametrize("family", PAPERS)
def test_every_family_bound_and_branching_equals_enumeration(family, bounding, branching):
    compiles = family is families.traced_dm and bounding != "auto"
    for seed in seeds(1 if compiles else 12):
        result = check_on_grid(
            family, seed, bounding=bounding, branching=branching, backend="serial"
        )
        assert bounding in ("auto", result.bounding) and branching in ("auto", result.branching)


@pytest.mark.parametrize("branching", ["unit", "auto"])
@pytest.mark.parametrize("family", [families.mixed, families.formula])
def test_the_later_families_equal_enumeration(family, branching):
    for seed in seeds(150):
        check_on_grid(family, seed, branching=branching, backend="serial")


@pytest.mark.parametrize("family", [*PAPERS, families.formula])
def test_off_grid_is_never_worse_than_the_grid(family):
    gains = []
    for seed in seeds(10):
        case = family(np.random.default_rng(seed), 3)
        result = dmdist.minimize(case.problem, m=4, off_grid=True, backend="serial")
        gains.append(case.values(grid_points(3, 4)).min() - result.fun)
        assert result.success and result.x.sum() == pytest.approx(1) and result.x.min() >= 0
        assert result.fun == pytest.approx(case.values(result.x[None])[0], abs=1e-9)
    assert min(gains) > -1e-10 and max(gains) > 1e-4


@pytest.mark.parametrize("family", ALL)
def test_a_tolerance_on_a_grid_keeps_the_bound_valid(family):
    for seed in seeds(12):
        case = family(np.random.default_rng(seed), 4)
        result = dmdist.minimize(case.problem, m=9, tol=0.2, local_search=False, backend="serial")
        best = case.values(grid_points(4, 9)).min()
        assert result.bound - 1e-10 <= best <= result.fun + 1e-10 and result.gap <= 0.2


@pytest.mark.parametrize("family", ALL)
def test_the_whole_simplex_is_bracketed_for_every_kind(family):
    for seed in seeds(8):
        random = np.random.default_rng(seed)
        case, bounds = family(random, 3), families.random_bounds(random, 3, 4)
        result = dmdist.minimize(
            case.problem, tol=0.2, local_search=False, backend="serial", **bounds
        )
        assert result.success and result.gap <= 0.2 and result.counts is None
        assert result.bound <= case.values(grid_points(3, 48, **bounds)).min() + 1e-10
        assert result.x.sum() == pytest.approx(bounds["total"], abs=1e-12)


def test_bounds_in_per_cent_land_on_their_counts():
    problem = dmdist.Quadratic(np.zeros((3, 3)), [1, 0, -1])
    result = dmdist.minimize(problem, m=100, lower=0.07, upper=0.58)
    assert result.counts.tolist() == [7, 35, 58]


@pytest.mark.parametrize(("degree", "eps", "m"), [(1, 0.1, 1), (2, 0.03, 34), (3, 0.1, 40)])
def test_eps_picks_the_least_m_of_proposition_3_1(degree, eps, m):
    problem = dmdist.Polynomial({(degree, 0): 1.0, (0, degree): 2.0})
    result = dmdist.minimize(problem, eps=eps)
    assert result.m == m and result.guarantee <= eps


def test_eps_at_degree_four_uses_the_general_factor():
    def factor(m):
        return (1 - (m - 1) * (m - 2) * (m - 3) / m**3) * 35 * 4**4

    result = dmdist.minimize(dmdist.Formula("x1^4 + 2*x2^4"), eps=0.5)
    assert factor(result.m) <= 0.5 < factor(result.m - 1)
    assert result.guarantee == pytest.approx(factor(result.m))


def test_the_reported_guarantee_holds():
    for seed in seeds(20):
        problem = families.polynomial(np.random.default_rng(seed), 3, degree=2 + seed % 2).problem
        least, most = dmdist.minimize(problem), dmdist.maximize(problem)
        coarse = dmdist.minimize(problem, m=5)
        assert coarse.fun - least.fun <= coarse.guarantee * (most.fun - least.fun) + 1e-9
