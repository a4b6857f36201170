"""Every kind of objective with every kind of constraint. DMDIST_SEEDS=20 makes it thousands."""

import families
import forcing
import numpy as np
import pytest
import random_constraints as drawn
from oracles import grid_points, polytope_minimum, seeds
from random_constraints import KINDS, OBJECTIVES, check_off_grid, check_on_grid

import dmdist

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
OFF_GRID = {"tol": 1e-4, "node_limit": 2000, "backend": "serial"}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("family", OBJECTIVES)
def test_on_the_grid(family, kind):
    first = 1000 * OBJECTIVES.index(family)
    for seed in seeds(6):
        check_on_grid(family, kind, first + seed, backend="serial")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("family", OBJECTIVES)
def test_on_the_whole_simplex(family, kind):
    first = 1000 * OBJECTIVES.index(family) + 500
    for seed in seeds(2):
        check_off_grid(family, kind, first + seed, **OFF_GRID)


@pytest.mark.parametrize("kind", [drawn.rows, drawn.curves])
def test_with_cutting_planes(kind, force):
    forcing.cutting_planes(force)
    for check, options in ((check_on_grid, {"backend": "serial"}), (check_off_grid, OFF_GRID)):
        results = [check(families.formula, kind, seed, **options) for seed in seeds(10)]
        by_lp = [each for each in results if each and each.bounding == "lp" and each.nodes]
        assert len(by_lp) >= len(results) / 3


@pytest.mark.parametrize("bounding", ["u1", "u2", "u3"])
def test_with_the_papers_bounds(bounding):
    for seed in seeds(8):
        kind = KINDS[seed % len(KINDS)]
        check_on_grid(families.dm, kind, seed, bounding=bounding, branching="unit")


@pytest.mark.parametrize("bounding", ["convex", "semidefinite"])
def test_a_quadratic_on_a_polytope_has_the_least_value_of_all_faces(bounding, force):
    if bounding == "semidefinite":
        force("semidefinite", qp_first_look_work=0, few_products=-1)
    ran = set()
    for seed in seeds(30):
        random = np.random.default_rng(seed)
        n, count = int(random.integers(3, 7)), int(random.integers(1, 4))
        Q, A = families.matrix(random, n), random.integers(-2, 4, (count, n)) / 2
        b, upper = A @ random.dirichlet(np.ones(n)).round(1), random.choice([1.0, 0.5])
        least = polytope_minimum(Q, np.vstack([A, np.eye(n)]), np.append(b, [upper] * n))
        rows = dmdist.Constraint(A, upper=b)
        result = dmdist.minimize(dmdist.Quadratic(Q), constraints=rows, upper=upper)
        ran.add(result.bounding)
        if least == np.inf:
            assert result.status == "infeasible", seed
        else:
            assert result.success and result.bound <= least + 1e-11 * np.abs(Q).max(), seed
            assert result.fun == pytest.approx(least, abs=result.tol + 1e-8), seed
    assert bounding in ran


def test_a_dense_polynomial_with_rows_keeps_bernsteins_bound():
    points = grid_points(4, 24)
    for seed in seeds(6):
        random = np.random.default_rng(seed)
        case, A = families.polynomial(random, 4, degree=3, share=1), random.normal(size=(2, 4))
        b = A @ random.choice(points)
        result = dmdist.minimize(case.problem, constraints=dmdist.Constraint(A, upper=b), tol=1e-6)
        least = case.values(points[(points @ A.T <= b).all(axis=1)]).min()
        assert result.success and result.bounding == "bernstein", seed
        assert result.bound <= least + 1e-12 and (A @ result.x <= b + 1e-8).all()
