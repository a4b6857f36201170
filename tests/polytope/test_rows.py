"""The multipliers of linear rows, against HiGHS."""

import numpy as np
import pytest
from forcing import domain_of
from oracles import seeds
from scipy.optimize import linprog

from dmdist.polytope.dual_simplex import least_over
from dmdist.polytope.rows import Rows


def test_the_bound_over_rows_is_the_value_of_the_lp():
    outcomes = set()
    for seed in seeds(150):
        random = np.random.default_rng(seed)
        n, count = int(random.integers(2, 9)), int(random.integers(1, 7))
        A, costs = random.integers(-3, 4, (count, n)) / 3, random.integers(-3, 4, n) / 1.0
        at = A @ random.dirichlet(np.ones(n))
        least, most = at - random.choice([0, 0.1, np.inf], count), at + random.choice([0, 2], count)
        least, most = least + (shift := random.choice([0, 0, 0.4])), most + shift
        upper = random.choice([0.6, 1.0])
        domain = domain_of(n, upper=upper)
        rows = Rows(A, least - 1e-13, most + 1e-13, np.full(count, 1e-10))
        bound, finite = least_over(rows, costs, domain)[0], np.isfinite(least)
        sides = np.vstack([A, -A[finite]]), np.append(most, -least[finite])
        highs = linprog(costs, *sides, np.ones((1, n)), [1], (0, upper))
        assert bound == pytest.approx(highs.fun if highs.success else np.inf, abs=1e-7), seed
        outcomes.add(highs.success)
    assert outcomes == {True, False}
