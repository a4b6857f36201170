"""Families of black boxes that can be neither traced nor compiled, and that note their calls."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import norm  # For `np.linalg`, cloudpickle would send `dmdist.linalg` too.

import dmdist
from dmdist.arrays import Floats


class Costly:
    """A function that keeps the points that it is asked in this process, and may take its time."""

    def __init__(self, function: Callable[..., Any], seconds: float = 0.0) -> None:
        self.function, self.seconds, self.points = function, seconds, list[bytes]()

    def __call__(self, *arguments: Any) -> float:
        numbers = [np.asarray(each).astype(float) for each in arguments]
        self.points.append(b"".join(each.tobytes() for each in numbers))
        if self.seconds:
            time.sleep(self.seconds)
        return float(self.function(*numbers))


class Case(NamedTuple):
    """A problem to minimise, its functions, and any black-box constraint."""

    problem: dmdist.Problem
    functions: list[Costly]
    constraints: tuple[dmdist.Constraint, ...] = ()

    @property
    def calls(self) -> int:
        """How many the functions have had."""
        return sum(len(function.points) for function in self.functions)


def _difference(f1: Any, f2: Any, n: int) -> Case:
    parts = [Costly(f1), Costly(f2)]
    return Case(dmdist.DM(*parts, n=n), parts)


def _gains(random: np.random.Generator, n: int) -> tuple[Floats, Floats]:
    gains = 10.0 * random.exponential(size=(n, n)) * (0.3 + np.eye(n))
    return np.diag(gains), gains - np.diag(np.diag(gains))


def split_by_sign(random: np.random.Generator, n: int) -> Case:
    """x'Qx, as its positive terms less its negative ones."""
    Q = random.uniform(-1, 1, (n, n))
    Q = 0.5 * (Q + Q.T) + np.eye(n)
    return _difference(lambda x: x @ Q.clip(min=0) @ x, lambda x: x @ (-Q).clip(min=0) @ x, n)


def sum_rate(random: np.random.Generator, n: int) -> Case:
    """The rates of links that disturb each other, as interference less all that is received."""
    own, cross = _gains(random, n)
    return _difference(
        lambda x: np.log1p(cross @ x).sum(), lambda x: np.log1p(cross @ x + own * x).sum(), n
    )


def costs_less_yields(random: np.random.Generator, n: int) -> Case:
    """Squares less roots, with weights."""
    costs, yields = random.uniform(1, 3, (2, n))
    return _difference(lambda x: costs @ x**2, lambda x: yields @ np.sqrt(x), n)


def mixed_rates(random: np.random.Generator, n: int) -> Case:
    """The sum rate again, with each link's signal and its interference as separate arguments."""
    own, cross = _gains(random, n)
    F = Costly(lambda x, y: -np.log1p(own * y / (1 + cross @ x)).sum())
    return Case(dmdist.MixedMonotone(F, n=n), [F])


def waves(random: np.random.Generator, n: int) -> Case:
    """Three plane waves, with a greatest slope."""
    A = 4.0 * random.normal(size=(3, n))
    A -= A.mean(axis=1, keepdims=True)
    g = Costly(lambda x: np.sin(A @ x).sum())
    return Case(dmdist.Lipschitz(g, 3**0.5 * norm(A, 2), n=n), [g])


def limited_cost(random: np.random.Generator, n: int) -> Case:
    """A linear cost, under a limit on a rising black box."""
    prices, loads = random.uniform(1, 2, (2, n))
    g = Costly(lambda x: loads @ x**2)
    limit = dmdist.Constraint(dmdist.DM(g, n=n), upper=1.5 * loads.sum() / n**2)
    return Case(dmdist.Formula(lambda x: prices @ x, n=n), [g], (limit,))


FAMILIES = (split_by_sign, sum_rate, costs_less_yields, mixed_rates, waves, limited_cost)


def responses(random: np.random.Generator, count: int, shape: str) -> list[Costly]:
    """Channels' rising responses to their own shares: "S-shaped", "tiered" or "concave"."""

    def response() -> Callable[[float], float]:
        height, half, power = random.uniform([1, 0.02, 1], [3, 0.15, 4])
        edges, tiers = np.sort(random.integers(1, 30, 6)) / 100, random.random(7).cumsum()
        shapes = {
            "S-shaped": lambda t: height * t**power / (half**power + t**power),
            "tiered": lambda t: tiers[np.searchsorted(edges, t, "right")],
            "concave": lambda t: height * np.log1p(t / half),
        }
        return shapes[shape]

    return [Costly(response()) for _ in range(count)]


def best_by_dynamic_programming(functions: list[Costly], m: int) -> float:
    """The greatest sum of responses on a grid, from all their values."""
    best, *others = (np.array([g.function(k / m) for k in range(m + 1)]) for g in functions)
    for values in others:
        best = np.array([(best[: k + 1] + values[k::-1]).max() for k in range(m + 1)])
    return float(best[m])
