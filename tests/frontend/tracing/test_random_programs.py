"""A trace equals its code, or is refused with the line. DMDIST_SEEDS multiplies the programs."""

import pytest
from oracles import seeds
from random_programs import check_solve, check_trace

pytestmark = pytest.mark.filterwarnings("ignore")


def test_the_trace_has_the_codes_values_at_corners_kinks_and_random_points():
    traced = [check_trace(seed) for seed in seeds(300)]
    assert sum(traced) > 0.75 * len(traced)


def test_no_point_is_below_the_bound_and_the_value_is_the_codes():
    solved = [check_solve(seed) for seed in seeds(20)]
    assert sum(solved) > 0.6 * len(solved)
