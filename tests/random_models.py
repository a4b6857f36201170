"""Small seeded models round a planted feasible point, and changes that keep their optimum."""

import dataclasses
from typing import NamedTuple

import numpy as np

import dmdist


def _convex_quadratic(random, n):
    A, centre = random.normal(size=(n + 1, n)), random.normal(size=n)
    return lambda x: ((A @ (x - centre)) ** 2).sum()


def _quadratic(random, n):
    Q, c = random.normal(size=(n, n)), random.normal(size=n)
    return lambda x: x @ Q @ x + c @ x


def _linear(random, n):
    c = random.integers(-3, 4, n) if random.random() < 0.3 else random.normal(size=n)
    return lambda x: c @ x + 1.0


def _kinked(random, n):
    A, b = random.normal(size=(n + 2, n)), random.normal(size=n + 2)
    return lambda x: np.abs(A @ x - b).sum() + np.max(x)


def _wavy(random, n):
    a, centre = random.normal(size=n), random.normal(size=n)
    return lambda x: np.sin(3 * a @ x) + 0.5 * ((x - centre) ** 2).sum()


def _quartic(random, n):
    c = random.normal(size=n)
    return lambda x: ((x**2 - 1) ** 2).sum() + c @ x + x[0] * x[-1]


def _fixed_costs(random, n):
    centre, fee = random.normal(size=n), random.choice([0.1, 0.6])
    return lambda x: fee * (np.abs(x) > 0).sum() + ((x - centre) ** 2).sum()


def _norm(random, n):
    centre = random.normal(size=n)
    return lambda x: np.sqrt(((x - centre) ** 2).sum() + 0.25) + 0.1 * x[0]


OBJECTIVES = [_convex_quadratic, _quadratic, _linear, _kinked, _wavy, _quartic, _fixed_costs, _norm]
# These rise without end in every direction, so that they need nothing to hold them.
_COERCIVE = {_convex_quadratic, _wavy, _quartic, _fixed_costs, _norm}


class Limit(NamedTuple):
    g: object
    lower: float
    upper: float

    def holds(self, x, tolerance):
        room = tolerance * (1 + np.abs(x).sum()) ** 2
        return self.lower - room <= self.g(x) <= self.upper + room


def _limit(random, planted):
    n = len(planted)
    a, centre = random.normal(size=n), random.normal(size=n)
    g = [
        lambda x: a @ x,
        lambda x: a @ x,
        lambda x: np.round(2 * a) @ x + x[0] - x[0],
        lambda x: x[0] * x[-1],
        lambda x: x[0] * x[-1] - x[n // 2],
        lambda x: ((x - centre) ** 2).sum(),
        lambda x: np.abs(x - centre).sum(),
        lambda x: np.max(a * x),
    ][random.integers(8)]
    at, room = float(g(planted)), random.choice([0.0, 0.0, 0.3])
    ends = [(-np.inf, at + room), (at - room, np.inf), (at - room, at + room)][random.integers(3)]
    return Limit(g, *ends)


@dataclasses.dataclass(frozen=True)
class Model:
    """In the planted point's own units. The solver sees y, where x[order] = y / units."""

    f: object
    limits: tuple
    planted: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    total: object
    cardinality: dict
    coercive: bool
    units: np.ndarray
    order: np.ndarray
    row_scale: float = 1.0

    def x_of(self, y):
        return (y / self.units)[np.argsort(self.order)]

    def solve(self, **options):
        def y_of(x):
            return x[self.order] * self.units

        constraints = [
            dmdist.Constraint(
                lambda y, g=g: self.row_scale * g(self.x_of(y)),
                self.row_scale * lower,
                self.row_scale * upper,
            )
            for g, lower, upper in self.limits
        ]
        cardinality = dict(self.cardinality)
        if "threshold" in cardinality:
            cardinality["threshold"] = cardinality["threshold"] * self.units
        return dmdist.minimize(
            dmdist.Formula(lambda y: self.f(self.x_of(y)), n=len(self.order)),
            lower=y_of(self.lower),
            upper=y_of(self.upper),
            total=self.total,
            constraints=constraints,
            backend="serial",
            **cardinality,
            **options,
        )

    def holds(self, x, tolerance):
        least, most = (-np.inf, np.inf) if self.total is None else np.broadcast_to(self.total, 2)
        limits = (*self.limits, Limit(np.sum, least, most))
        sizes = np.abs(x[x != 0])
        return (
            all(limit.holds(x, tolerance) for limit in limits)
            and (self.lower - 1e-14 <= x).all()
            and (x <= self.upper + 1e-14).all()
            and len(sizes) <= self.cardinality.get("max_nonzero", len(x))
            and (sizes >= self.cardinality.get("threshold", 0) - 1e-9).all()
        )


def model(seed):
    random = np.random.default_rng(seed)
    n, signed = int(random.integers(2, 5)), random.random() < 0.5
    planted = random.uniform(0.2, 1.5, n).round(1) * random.choice([1, 1, -1 if signed else 1], n)
    cardinality = {}
    if random.random() < 0.2:
        planted[random.integers(n)] = 0.0
        cardinality = [{"max_nonzero": n - 1}, {"threshold": 0.2}][random.integers(2)]
    lower = np.where(signed, np.minimum(planted, 0) - random.choice([0.1, 1.0], n), 0.0)
    upper = np.maximum(planted, 0) + random.choice([0.1, 0.7, 2.0], n)
    whole = float(planted.sum())
    total = [None, None, whole, (whole - 0.5, whole + 0.5)][random.integers(4)]
    family = OBJECTIVES[random.integers(len(OBJECTIVES))]
    limits = tuple(_limit(random, planted) for _ in range(random.integers(3)))
    parts = planted, lower, upper, total, cardinality, family in _COERCIVE
    return Model(family(random, n), limits, *parts, np.ones(n), np.arange(n))


def _far(random, model):
    far = 10.0 ** random.choice([2, 4, 6, 9], len(model.order) if random.random() < 0.5 else 1)
    lower = np.where(model.lower < 0, -far, model.lower)
    return {"lower": lower, "upper": far + 0 * model.upper}


def with_bounds_as_rows(random, model):
    """The bounds themselves are then idle, and so they are loosened too."""
    rows = [
        Limit(lambda x, i=i: x[i], float(lo), float(hi))
        for i, (lo, hi) in enumerate(zip(model.lower, model.upper))
    ]
    idle = _far(random, model) if random.random() < 0.7 else {"upper": model.upper + 1}
    if random.random() < 0.2:
        idle = {"lower": model.lower - np.inf, "upper": model.upper + np.inf}
    return model, dataclasses.replace(model, limits=(*model.limits, *rows), **idle)


def loosened(random, model):
    """A ball holds the point, unless the objective does that itself."""
    if not (model.coercive and random.random() < 0.6):
        power = random.choice([2, 4])
        ball = Limit(lambda x: (x**power).sum(), -np.inf, (model.planted**power).sum() + 1)
        model = dataclasses.replace(model, limits=(*model.limits, ball))
    near = {"lower": np.where(model.lower < 0, -30.0, 0.0), "upper": 30 + 0 * model.upper}
    return dataclasses.replace(model, **near), dataclasses.replace(model, **_far(random, model))


def with_rows_rescaled(random, model):
    return model, dataclasses.replace(model, row_scale=10.0 ** random.integers(-9, 10))


def with_variables_rescaled(random, model):
    """The total becomes a row, whose coefficients undo the units."""
    limits = model.limits
    if model.total is not None:
        limits = (*limits, Limit(np.sum, *map(float, np.broadcast_to(model.total, 2))))
    units = 10.0 ** (
        random.integers(-6, 7, len(model.order)) * (random.random(len(model.order)) < 0.6)
    )
    return model, dataclasses.replace(model, limits=limits, total=None, units=units)


def permuted(random, model):
    return model, dataclasses.replace(model, order=random.permutation(len(model.order)))


CHANGES = [loosened, with_bounds_as_rows, with_rows_rescaled, with_variables_rescaled, permuted]


def check_invariance(change, seed):
    """Whether both of a pair of models close. Neither may be wrong, or at odds with the other."""
    random = np.random.default_rng([seed, 1])
    first, second = change(random, model(seed))
    if random.random() < 0.3:
        second = with_rows_rescaled(random, permuted(random, second)[1])[1]
    results = [_checked(each, seed) for each in (first, second)]
    for one, other in (results, results[::-1]):
        # A point that uses up its tolerance may be a little below every exact one.
        assert one.bound <= other.fun + 1e-4 * (1 + abs(other.fun)), (seed, one, other)
    if closed := all(result.success for result in results):
        assert abs(results[0].fun - results[1].fun) <= 2e-4 * (1 + abs(results[0].fun)), seed
    return closed


def _checked(model, seed):
    try:
        result = model.solve(node_limit=20_000)
    except dmdist.errors.UnprovableError as refusal:
        result = refusal.result
    best = model.f(model.planted)
    assert result.status != "infeasible", (seed, result)
    assert result.bound <= best + 1e-9 * (1 + abs(best)), (seed, best, result)
    if result.x is not None:
        x = model.x_of(result.x)
        assert model.holds(x, 1e-8), (seed, x, result)
        assert result.fun == model.f(x), (seed, result)
    assert not result.success or result.gap <= result.tol <= 2e-4 * (1 + abs(result.fun)), seed
    return result
