"""No feasible point below a cutoff is lost, whichever sides of its box are infinite."""

import math

import numpy as np
import pytest
from oracles import seeds
from scipy.special import expit, huber, ndtr

import dmdist
from dmdist.frontend.free_trace import FreeTrace
from dmdist.options import parse_options
from dmdist.presolve.extent.enclosure import enclosure

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

CURVES = (
    *(np.exp, np.log, np.log1p, np.sqrt, np.abs, np.sin, np.cos, np.tanh, np.arctan, expit, ndtr),
    *(lambda t, p=p: t**p for p in (2, 3, 4, -1, -2, 1.5, -0.5)),
    *(lambda t: t * np.log(t), lambda t: huber(1.0, t), lambda t: t**4 - 3 * t**2),
)
JOINS = (np.add, np.subtract, np.multiply, np.divide, np.maximum, np.minimum, np.logaddexp)


def drawn_function(random, depth):
    if depth == 0:
        slopes = (
            random.integers(-2, 3, 3) * (random.random(3) < 0.5) + np.eye(3)[random.integers(3)]
        )
        offset = float(random.integers(-1, 3))
        return lambda x: slopes @ x + offset
    parts = [drawn_function(random, int(random.integers(depth))) for _ in range(2)]
    curve, join = CURVES[random.integers(len(CURVES))], JOINS[random.integers(len(JOINS))]
    if random.random() < 0.5:
        return lambda x: curve(parts[0](x))
    return lambda x: join(parts[0](x), parts[1](x))


def drawn_polynomial(random, degree):
    powers = random.integers(0, degree, (5, 3)) * (random.random((5, 3)) < 0.5)
    powers = [*powers[powers.sum(axis=1) <= degree].tolist(), *(degree * np.eye(3, dtype=int))]
    factors = np.append(random.normal(size=len(powers) - 3) * 3, random.uniform(0.1, 2, 3))
    return lambda x: sum(
        f * np.prod([t ** int(p) for t, p in zip(x, own)]) for f, own in zip(factors, powers)
    )


def drawn_roots(random):
    """A norm, a quadratic with a barrier, or a cost less a product of powers."""
    quadratic, (a, b, c) = drawn_polynomial(random, 2), random.uniform(-0.3, 0.7, 3)
    return (
        lambda x: np.sqrt(quadratic(x) + 5),
        lambda x: quadratic(x) - 9 * a * np.log(x[0] + 1) + b * np.exp(x[1] - x[2]),
        lambda x: x[0] + 2 * x[1] ** (1 + c) + x[2] ** 2 - 9 * x[0] ** a * x[1] ** b,
    )[random.integers(3)]


def drawn_problem(random, draw):
    """An objective and constraints that a point keeps, some of them with nothing to spare."""
    point = random.normal(size=3) * 10.0 ** random.integers(-2, 3, 3) * (random.random(3) < 0.9)
    objective, *functions = (draw() for _ in range(int(random.integers(1, 4))))
    values = [float(each(point)) for each in (objective, *functions)]
    if not all(abs(value) < 1e12 for value in values):
        return None

    def ends(value):
        spare = random.choice([0.0, 0.5, 20.0, math.inf, math.inf], 2) + 1e-11 * (1 + abs(value))
        return value - spare[0], value + spare[1]

    rules = [dmdist.Constraint(g, *ends(value)) for g, value in zip(functions, values[1:])]
    lower, upper = np.array(list(map(ends, point))).T
    options = parse_options({"total": None, "lower": lower, "upper": upper, "constraints": rules})
    return dmdist.Formula(objective, n=3), options, point, values[0]


@pytest.mark.parametrize("kind", ["formulas", "quadratics", "quartics", "roots"])
def test_a_feasible_point_at_the_cutoff_stays_inside(kind):
    gains = 0
    for seed in seeds({"formulas": 250, "roots": 120}.get(kind, 40)):
        random = np.random.default_rng(seed)
        draws = {
            "formulas": lambda random=random: drawn_function(random, 3),
            "quadratics": lambda random=random: drawn_polynomial(random, 2),
            "roots": lambda random=random: drawn_roots(random),
            "quartics": lambda random=random: drawn_polynomial(random, 4),
        }
        if (drawn := drawn_problem(random, draws[kind])) is None:
            continue
        problem, options, point, value = drawn
        try:
            free = FreeTrace(problem, options).model
        except dmdist.ProblemError:  # A constant in it is undefined.
            continue
        cutoff = value + 1e-11 * (1 + abs(value))
        box, bound, _ = enclosure(free, cutoff, point if seed % 2 else None, 6)
        assert box is not None and bound <= cutoff, seed
        # A variable that is in no function may be moved to where it is no worse.
        assert ((box[0] <= point) & (point <= box[1]))[free.is_nonlinear].all(), seed
        gains += np.isinf(box).sum() < np.isinf(free.box).sum()
    assert gains > 10
