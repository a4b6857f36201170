from collections import Counter
from fractions import Fraction

import families
import numpy as np
import pytest
from oracles import exact_quadratic_minimum, seeds

import dmdist

HORN = np.array([np.roll([1, -1, 1, 1, -1], k) for k in range(5)])


@pytest.mark.parametrize("few", [0, 12])
def test_verdicts_equal_exact_enumeration(few, force):
    force(few_variables=few)
    verdicts = Counter()
    for seed in seeds(200):
        random = np.random.default_rng(seed)
        Q = np.rint(2 * families.matrix(random, 4)) + random.integers(0, 3)
        result, least = dmdist.copositivity(Q), exact_quadratic_minimum(Q)
        assert (
            result.verdict
            == ["not_copositive", "boundary", "strictly_copositive"][int(np.sign(least)) + 1]
        )
        assert result.bound - 1e-12 <= least <= result.fun + 1e-12
        assert (result.witness is not None) == (least < 0)
        verdicts[result.verdict] += 1
    assert min(verdicts.values()) > 5 and len(verdicts) == 3


@pytest.mark.parametrize("scale", [1e-9, 1, 1e15])
def test_horns_matrix_is_on_the_boundary_at_any_scale(scale):
    verdicts = [dmdist.copositivity(scale * (HORN + shift)).verdict for shift in (-1e-7, 0, 1e-7)]
    assert verdicts == ["not_copositive", "boundary", "strictly_copositive"]


def test_a_witness_holds_in_exact_arithmetic():
    Q = HORN * 10**8 - 1
    x = [Fraction(weight) for weight in dmdist.copositivity(Q).witness]
    assert min(x) >= 0 and sum(x[i] * x[j] * int(Q[i, j]) for i in range(5) for j in range(5)) < 0


def test_it_stops_as_soon_as_the_sign_is_known():
    Q = np.random.default_rng(0).uniform(-1, 1, (150, 150)) + 1.5 * np.eye(150)
    whole = dmdist.minimize(dmdist.Quadratic(Q), node_limit=50_000, backend="serial")
    negative, positive = dmdist.copositivity(Q), dmdist.copositivity(Q + 0.9)
    assert not whole.success
    assert (negative.verdict, positive.verdict) == ("not_copositive", "strictly_copositive")
    assert max(negative.search.nodes, positive.search.nodes) < 10_000


def test_a_limit_leaves_it_undecided_and_tol_widens_the_boundary():
    stopped = dmdist.copositivity(HORN + 1e-3, node_limit=1)
    assert (stopped.verdict, stopped.status, stopped.success) == ("undecided", "node_limit", False)
    assert dmdist.copositivity(HORN + 1e-3, tol=0.01).verdict == "boundary"
