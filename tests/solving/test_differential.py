"""Hard cases against enumeration in exact arithmetic. DMDIST_SEEDS=50 runs over 50,000."""

import math
from collections import Counter
from fractions import Fraction

import families
import forcing
import hard_cases
import numpy as np
import pytest
from deployment import SLOW
from oracles import grid_counts, seeds

import dmdist

LAST_PLACES = 4 * np.finfo(float).eps
OWN_ROUNDING = 1e-30  # Of the 60 digits, and of coefficients in twice double precision.
TIE, WIDEST_TIE = 1e-11, 1e-9


def feasible_points(n, m, total=1.0, lower=0.0, upper=np.inf):
    counts = grid_counts(n, m)
    x = counts * total / m
    inside = ((x >= np.array(lower) - 1e-12) & (x <= np.array(upper) + 1e-12)).all(axis=1)
    return [tuple(Fraction(total) * k / m for k in row) for row in counts[inside].tolist()]


def outcome_of(family, seed, caplog, *, on_grid):
    """Solves one case, holds the result against enumeration, and says how it ended."""
    random = np.random.default_rng([seed, on_grid])
    n, m = int(random.integers(2, 5)), int(random.choice([2, 3, 4, 5, 7]))
    case, sign = family(random, n), int(random.choice([1, 1, -1]))
    options = families.random_bounds(random, n, m) if random.random() < 0.5 else {}
    points = feasible_points(n, m, **options)
    values = {x: sign * case.exact(x) for x in points}
    options |= {"m": m} if on_grid else {"node_limit": 3000}
    options |= {"local_search": bool(seed % 2), "backend": "serial"}
    caplog.clear()
    try:
        result = (dmdist.minimize if sign > 0 else dmdist.maximize)(case.problem, **options)
        outcome = "told" if "precision" in caplog.text else result.status
    except dmdist.OptionError as error:
        result, outcome = error.result, "refused"
        assert "larger tol" in str(error) and not result.success
    except dmdist.ProblemError as error:
        if "undefined or infinite" in str(error) or "cannot be bounded" in str(error):
            return "unbounded" if is_unbounded(case, sign, values, n, on_grid) else "lost"
        assert "loses its digits" in str(error)
        return "refused"

    best = min(values, key=values.get)
    x = tuple(map(Fraction, result.x.tolist()))
    if on_grid:
        x = tuple(Fraction(options.get("total", 1.0)) * k / m for k in result.counts.tolist())
        assert x in values
    assert sum(x) == pytest.approx(options.get("total", 1.0), rel=1e-12)
    if math.isinf(values[best]) or math.isinf(result.bound):
        return outcome
    excess = float(Fraction(sign * result.bound) - values[best])
    allowed = LAST_PLACES * abs(float(values[best])) + OWN_ROUNDING * case.size(best)
    if result.gap == 0:  # The bound is `fun` itself, which the user's function has rounded.
        allowed = min(TIE * (case.size(x) + case.size(best)), WIDEST_TIE * max(abs(result.fun), 1))
    assert excess <= allowed, "a false bound"
    if result.success:
        assert result.gap <= result.tol
    if outcome == "optimal" and on_grid:
        assert result.tol == result.gap == 0, "a silent tolerance"
    elif outcome == "optimal":
        assert result.tol <= 1e-3 * max(abs(result.fun), 1), "a loose tolerance"
    return outcome


def is_unbounded(case, sign, values, n, on_grid):
    if min(values.values()) in (math.inf, -math.inf):
        return True
    corners = feasible_points(n, 1)
    return not on_grid and any(abs(case.exact(x)) > 1e300 for x in corners + list(values))


@pytest.mark.parametrize("on_grid", [True, False], ids=["grid", "whole simplex"])
@pytest.mark.parametrize(
    ("family", "way"),
    [(family, forcing.as_chosen) for family in hard_cases.FAMILIES]
    + [(hard_cases.formula, way) for way in forcing.WAYS[1:]]
    + [(hard_cases.ratio, forcing.no_first_look)],
)
@SLOW
def test_no_false_bound_no_silent_tolerance_and_no_traceback(family, way, on_grid, caplog, force):
    way(force)
    outcomes = Counter()
    for seed in seeds((250 if on_grid else 100) // (1 if way is forcing.as_chosen else 2)):
        try:
            outcomes[outcome_of(family, seed, caplog, on_grid=on_grid)] += 1
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise
    print(dict(outcomes))
    assert outcomes["optimal"] > 0.7 * outcomes.total()
    assert outcomes["lost"] < 0.02 * outcomes.total()
