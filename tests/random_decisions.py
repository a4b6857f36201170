"""Random problems with blocks of every kind, counts and fees, and their answers by enumeration.

Every function takes a batch of points as well as one. A continuous block is enumerated on a lattice
that holds every level, so there the least value is one that no bound may pass.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from oracles import grid_counts

import dmdist

STEPS = 20


class Part(NamedTuple):
    block: Any
    points: np.ndarray
    exact: bool


def _simplex(random, *, grid):
    n, total = int(random.integers(2, 5 if grid else 4)), float(random.choice([1.0, 1.0, 2.0]))
    m = int(random.choice([4, 5, 10])) if grid else STEPS
    keys, points = {"total": total}, grid_counts(n, m) / (m / total)
    if random.random() < 0.3:
        keys["upper"] = 0.8 * total
        points = points[(points <= 0.8 * total).all(axis=1)]
    if random.random() < 0.25:
        keys["max_nonzero"] = 2
        points = points[np.count_nonzero(points, axis=1) <= 2]
    if random.random() < 0.25:
        keys["threshold"] = 0.2 * total
        points = points[((points == 0) | (points >= 0.2 * total)).all(axis=1)]
    return Part(dmdist.Simplex(n, m=m if grid else None, **keys), points, grid)


def _box(random, *, integer):
    size, lower = int(random.integers(1, 4 if integer else 3)), int(random.choice([0, 0, -2, 1]))
    upper = lower + int(random.integers(1, 5 if integer else 3))
    steps = 1 if integer else 4
    values = np.arange(lower * steps, upper * steps + 1) / steps
    points = np.array(list(itertools.product(values, repeat=size)))
    kind = dmdist.Integer if integer else dmdist.Real
    return Part(kind(lower, upper, size=size), points, integer)


BLOCKS = {
    "simplex": lambda random: _simplex(random, grid=False),
    "grid": lambda random: _simplex(random, grid=True),
    "real": lambda random: _box(random, integer=False),
    "integer": lambda random: _box(random, integer=True),
}


def _numbers(random, *shape):
    """Small integers make ties."""
    return (
        random.integers(-2, 3, shape) + 0.0 if random.random() < 0.3 else random.normal(size=shape)
    )


def _form(x, Q):
    return ((x @ Q) * x).sum(axis=-1)


def _convex(random, n):
    root = _numbers(random, int(random.choice([1, n, n + 2, n + 2])), n)
    return root.T @ root


def _quadratic(random, old):
    Q, aim = _convex(random, len(old)), old + 0.5 * _numbers(random, len(old))
    return lambda x: _form(x - aim, Q)


def _fees(random, old):
    risk, fees = _quadratic(random, old), random.uniform(0, 0.5, len(old))
    spread = random.choice([0.0, 0.3])
    return lambda x: risk(x) + (x != old) @ fees + spread * np.abs(x - old).sum(axis=-1)


def _objective(make):
    return lambda random, old: make(
        _numbers(random, len(old)), _numbers(random, len(old), len(old)), old
    )


def _monotone(random, old):
    inner = _fees(random, old)
    return lambda x: np.sqrt(1.0 + inner(x))


def _ratio(random, old):
    risk, c = _quadratic(random, old), _numbers(random, len(old))
    top = 0.5 + np.abs(c).sum() * 3
    return lambda x: -(top + x @ c - 0.1 * (x != 0).sum(axis=-1)) / np.sqrt(0.1 + risk(x))


OBJECTIVES = {
    "linear": _objective(lambda c, A, old: lambda x: x @ c),
    "convex quadratic": _quadratic,
    "separable": _objective(lambda c, A, old: lambda x: ((x - c) ** 2) @ (0.1 + np.abs(A[0]))),
    "indefinite": _objective(lambda c, A, old: lambda x: _form(x, A) + x @ c),
    "fees": _fees,
    "fixed costs": _objective(lambda c, A, old: lambda x: x @ c + (x > 0) @ np.abs(A[0])),
    "discounts": _objective(
        lambda c, A, old: lambda x: ((x - c) ** 2 + 2 * np.minimum(x, old) - (x >= 1)).sum(axis=-1)
    ),
    "deviations": _objective(lambda c, A, old: lambda x: np.abs(x @ A - c).sum(axis=-1)),
    "convex": _objective(lambda c, A, old: lambda x: np.exp(0.3 * x @ A).sum(axis=-1) + x @ c),
    "nonconvex": _objective(lambda c, A, old: lambda x: np.sin(x @ c) + 0.3 * x @ A[0]),
    "ratio": _ratio,
    "monotone": _monotone,
}


def _groups(random, n):
    return (random.integers(0, 2, n) == np.arange(2)[:, None]).T + 0.0


def _with(draw, g, side="upper"):
    return lambda random, old: (g(draw(random, len(old)), old), side)


def _nothing(random, n):
    return None


CONSTRAINTS = {
    "none": None,
    "row": _with(_numbers, lambda c, old: lambda x: x @ c),
    "equality": _with(_groups, lambda G, old: lambda x: x @ G[:, 0], "both"),
    "count": _with(_nothing, lambda _, old: lambda x: (x > 0).sum(axis=-1)),
    "sectors": _with(_groups, lambda G, old: lambda x: (x != 0) @ G),
    "trades": _with(_nothing, lambda _, old: lambda x: np.count_nonzero(x - old, axis=-1)),
    "least count": _with(_nothing, lambda _, old: lambda x: (x >= 0.4).sum(axis=-1), "lower"),
    "large ones": _with(_nothing, lambda _, old: lambda x: (x * (x > 0.5)).sum(axis=-1)),
    "turnover": _with(_nothing, lambda _, old: lambda x: np.abs(x - old).sum(axis=-1)),
    "groups": _with(_groups, lambda G, old: lambda x: (x @ G > 0.777).sum(axis=-1)),
    "any": _with(_nothing, lambda _, old: lambda x: 2.0 * ((x[..., 0] > 0) | (x[..., -1] > 0))),
    "exclusion": _with(
        _nothing, lambda _, old: lambda x: ((x > 0) & (x[..., ::-1] > 0.3)).sum(axis=-1)
    ),
    "budget": _with(
        _numbers, lambda c, old: lambda x: x @ np.abs(c) + 0.3 * (x != old).sum(axis=-1)
    ),
    "ball": _with(_nothing, lambda _, old: lambda x: ((x - old) ** 2).sum(axis=-1)),
    "outside": _with(_numbers, lambda c, old: lambda x: ((x - c) ** 2).sum(axis=-1), "lower"),
}
KINDS = list(
    itertools.product(
        [*((kind,) for kind in BLOCKS), *itertools.combinations_with_replacement(BLOCKS, 2)],
        OBJECTIVES,
        CONSTRAINTS,
    )
)


class Case(NamedTuple):
    kind: tuple
    f: Any
    variables: dict
    constraints: list
    least: float
    exact: bool
    unit: float
    judge: Any
    """The value of a result's point, by the functions themselves; infinite if it is infeasible."""

    @property
    def problem(self):
        return dmdist.Formula(self.f, variables=self.variables)


def draw(seed):
    """Consecutive seeds go through every crossing of blocks, objective and constraint."""
    random, kind = np.random.default_rng(seed), KINDS[seed * 1009 % len(KINDS)]
    parts = [BLOCKS[name](random) for name in kind[0]]
    rows = np.indices([len(part.points) for part in parts]).reshape(len(parts), -1)
    points = np.hstack([part.points[own] for part, own in zip(parts, rows)])
    old, unit = points[random.integers(len(points))], 10.0 ** random.choice([0, 0, 0, -4, 5])
    ways = ["a", "b", "c"][: random.choice([1, 1, 2, 3])]
    objectives = {way: OBJECTIVES[kind[1]](random, old) for way in ways}
    names = [kind[2], *[random.choice(list(CONSTRAINTS))] * (random.random() < 0.3)]
    limits = []
    for g, side in (CONSTRAINTS[name](random, old) for name in names if name != "none"):
        # Limits that some point meets exactly, and now and then ones that none may meet.
        level = g(points[random.integers(len(points))]) - 1.0 * (random.random() < 0.05)
        limits.append((g, None if side == "upper" else level, None if side == "lower" else level))
    variables = {f"b{k}": part.block for k, part in enumerate(parts)}
    blocks = list(variables)
    if len(ways) > 1:
        variables = variables | {"way": dmdist.Choice(ways)}
        variables = dict(sorted(variables.items(), key=lambda _: random.random()))

    def flat(v):
        return np.concatenate([v[name] for name in blocks])

    def values(x, way, room):
        found = unit * objectives[way](x)
        for g, lower, upper in limits:
            at = np.reshape(g(x), (len(x), -1))
            for sign, limit in ((-1, lower), (1, upper)):
                if limit is not None:
                    found = np.where((sign * (at - limit) <= room).all(axis=1), found, math.inf)
        return found

    def judge(result):
        for name, part in zip(blocks, parts):
            _check_block(np.asarray(result[name]), part)
        way = result["way"] if len(ways) > 1 else "a"
        return values(flat(result)[None, :] + 0.0, way, 1e-7)[0]

    return Case(
        kind,
        lambda v: unit * objectives[v.get("way", "a")](flat(v)),
        variables,
        [dmdist.Constraint(lambda v, g=g: g(flat(v)), lower, upper) for g, lower, upper in limits],
        min(values(points, way, 1e-12).min() for way in ways),
        all(part.exact for part in parts),
        unit,
        judge,
    )


def _check_block(x, part):
    block = part.block
    if part.exact:
        assert (x == part.points).all(axis=1).any()
    assert (part.points.min() <= x).all() or isinstance(block, dmdist.Simplex)
    assert (x <= (math.inf if block.upper is None else block.upper)).all()
    if isinstance(block, dmdist.Simplex):
        assert abs(x.sum() - block.total) < 1e-8 and x.min() >= 0
        assert np.count_nonzero(x) <= (block.max_nonzero or len(x))
        assert ((x == 0) | (x >= block.threshold * (1 - 1e-9))).all()


def check(case, result):
    """Holds a result against the enumeration, wherever the search has stopped."""
    room = 1e-9 * (abs(case.least) + abs(result.fun)) if result.x is not None else 0.0
    room = result.tol * 1e-2 + (room if math.isfinite(room) else 0.0) + 1e-12 * case.unit
    assert result.bound <= case.least + room
    if result.x is not None:
        assert math.isclose(case.judge(result), result.fun, rel_tol=1e-12, abs_tol=room)
    if result.success:
        assert result.gap <= result.tol and result.fun <= case.least + result.tol + room
        assert not case.exact or result.fun >= case.least - room
    assert result.status != "infeasible" or case.least == math.inf
