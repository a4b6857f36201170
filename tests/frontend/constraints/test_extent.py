"""LPs in mixed units with no bounds, against their vertices in exact arithmetic."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from oracles import seeds, solved_exactly

import dmdist
from dmdist.presolve.duality import proven_empty, proven_greatest


def random_lp(seed):
    """Rows round a point, two-sided where they have to bound it; and the units of the variables."""
    random = np.random.default_rng(seed)
    n = int(random.integers(2, 5))
    units = 10.0 ** (random.integers(-9, 10, n) * (random.random(n) < 0.6))
    sides = random.normal(size=(n, n)).round(2) + 0.003
    A = np.vstack([sides, -sides.sum(axis=0), random.normal(size=(2, n)).round(1) + 0.01])
    b = A @ random.uniform(0.5, 2, n) + random.uniform(0.1, 2, len(A))
    rows = 10.0 ** (random.integers(-6, 7, len(A)) * (random.random() < 0.5))
    return A / units * rows[:, None], b * rows, random.normal(size=n) / units


def least(A, b, costs):
    A, b = [list(map(Fraction, row)) for row in A.tolist()], list(map(Fraction, b.tolist()))
    values = []
    for active in itertools.combinations(range(len(A)), len(costs)):
        x = solved_exactly([[*A[k], b[k]] for k in active])
        if x and all(sum(map(Fraction.__mul__, row, x)) <= side for row, side in zip(A, b)):
            values.append(sum(Fraction(c) * v for c, v in zip(costs.tolist(), x)))
    return min(values)


def test_a_dual_bound_is_never_below_the_greatest_value_and_is_tight():
    for seed in seeds(40):
        A, b, costs = random_lp(seed)
        free = np.full(len(costs), -math.inf), np.full(len(costs), math.inf)
        rows, greatest = (A, np.full(len(b), -math.inf), b), -least(A, b, -costs)
        assert (
            greatest <= proven_greatest(costs, rows, free) <= greatest + 1e-7 * (1 + abs(greatest))
        )
        assert not proven_empty(rows, free), seed


@pytest.mark.parametrize("lower", [0.0, -math.inf])
def test_the_optimum_is_proven(lower):
    for seed in (*seeds(25), 748):  # That one's multipliers are degenerate.
        A, b, costs = random_lp(seed)
        problem = dmdist.Formula(lambda x, costs=costs: costs @ x, n=len(costs))
        result = dmdist.minimize(
            problem, total=None, lower=lower, constraints=dmdist.Constraint(A, upper=b)
        )
        if lower == 0:
            A, b = np.vstack([A, -np.eye(len(costs))]), np.append(b, 0 * costs)
        best = float(least(A, b, costs))
        assert result.success and result.bound <= best + 1e-12 * (1 + abs(best)), seed
        assert result.fun == pytest.approx(best, rel=2e-5, abs=2e-5), seed


def test_rows_that_conflict_are_infeasible_though_they_bound_nothing():
    rules = ["x1 - x2 + x3 >= 1", "x1 - x2 <= 0", "x3 + 3 * x1 - 3 * x2 <= 0.5", "x2 <= x1"]
    result = dmdist.minimize(
        dmdist.Formula("x @ x", n=3), total=None, lower=-np.inf, constraints=rules
    )
    assert result.status == "infeasible"


def test_rows_that_are_parallel_but_for_a_small_term_are_not_taken_to_conflict():
    rules = ["x1 - x2 >= 1", "x1 - x2 - 1e-11 * x3 <= 0"]
    result = dmdist.minimize(dmdist.Formula("x3"), total=None, lower=-np.inf, constraints=rules)
    assert result.status != "infeasible" and result.bound <= 1e11
