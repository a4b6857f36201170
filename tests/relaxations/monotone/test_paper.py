import math

import numpy as np
import paper
import pytest
from families import Opaque, rising_parts
from forcing import box_node, first_plan_of
from oracles import grid_counts, seeds

import dmdist
from dmdist.tree.run import BOUND
from dmdist.tree.search import Budget, Incumbent


def kernels_bound(f1, f2, a, K, m, bounding):
    """The bound that the compiled search gives the children of P(a, K)."""
    problem = dmdist.DM(Opaque(f1), Opaque(f2), n=len(a))
    options = {"m": m, "bounding": bounding, "branching": "unit", "local_search": False}
    search = first_plan_of(problem, **options).search
    hi = a + (m - a.sum()) * np.isin(np.arange(len(a)), K)
    step = search.advance(box_node(a, hi), Incumbent(1e9, np.zeros(len(a))), Budget(1))
    return step.frontier[0, BOUND] if len(step.frontier) else step.counters.floor


def test_the_bounds_are_the_papers_and_are_ordered():
    for seed in seeds(40):
        random = np.random.default_rng(seed)
        n, m = int(random.integers(2, 6)), int(random.integers(2, 9))
        f1, f2 = rising_parts(random, n)
        a = random.multinomial(random.integers(m), np.ones(n) / n)
        K = sorted(random.choice(n, random.integers(2, n + 1), replace=False))
        points = np.tile(a, (math.comb(len(K) + m - a.sum() - 1, len(K) - 1), 1))
        points[:, K] += grid_counts(len(K), m - a.sum())
        optimum = (f1(points / m) - f2(points / m)).min()
        printed = [paper.bound(f1, f2, a, K, m, level) for level in (1, 2, 3)]
        assert printed[0] <= printed[1] + 1e-12 <= printed[2] + 2e-12 <= optimum + 3e-12
        compiled = [kernels_bound(f1, f2, a, K, m, name) for name in ("u1", "u2", "u3")]
        assert compiled == pytest.approx(printed, abs=1e-12)


@pytest.mark.parametrize(("n", "m"), [(1, 1), (1, 5), (2, 1), (2, 7), (3, 5), (4, 6), (6, 3)])
def test_the_tree_has_twice_the_grids_points_less_one_when_nothing_is_pruned(n, m):
    total = Opaque(lambda x: float(np.rint(m * x).sum()))
    result = dmdist.minimize(dmdist.DM(total, total, n=n), m=m, bounding="u1", branching="unit")
    expected = 2 * math.comb(n + m - 1, m) - 1
    assert result.nodes == paper.branch_and_bound(total, total, n, m)[2] == expected


@pytest.mark.parametrize("level", [1, 2, 3])
def test_the_transcription_finds_the_same_optimum(level):
    for seed in seeds(8):
        f1, f2 = rising_parts(np.random.default_rng(seed), 3)
        result = dmdist.minimize(
            dmdist.DM(Opaque(f1), Opaque(f2), n=3), m=8, bounding=f"u{level}", branching="unit"
        )
        assert result.fun == pytest.approx(
            paper.branch_and_bound(f1, f2, 3, 8, level)[0], abs=1e-12
        )


def test_the_lipschitz_reduction_is_section_twos():
    w, m, a = np.array([1.0, -2.0, 0.5]), 10, np.array([2, 1, 3])
    L = np.linalg.norm(w)
    problem = dmdist.Lipschitz(Opaque(lambda x: np.sin(x @ w)), L, n=3)
    search = first_plan_of(problem, m=m, bounding="u1", local_search=False).search
    step = search.advance(box_node(a, a + 4), Incumbent(1e9, np.zeros(3)), Budget(1))
    y = a / m + 0.4
    assert step.frontier[0, BOUND] == pytest.approx(np.sin(y @ w) - L * np.linalg.norm(a / m - y))
