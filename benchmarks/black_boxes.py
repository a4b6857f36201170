"""The paper's method: beside its transcription, beside polyblocks, and beside a formula's bound."""

import importlib.util
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import dmdist
from benchmarks import instances
from benchmarks.report import Settings, figure, require, table, targets, timed, timed_warm
from dmdist.arrays import Floats
from tests import paper

RATE_TOL = 1e-2


def solvers(settings: Settings) -> Iterator[tuple[str, Callable[[], dmdist.Result]]]:
    """dmdist's call for each instance, with its family."""
    for branching in ("unit", "bisect"):
        for seed in settings.pick(range(3), range(1)):
            parts, m = _parts_by_sign(instances.split_by_sign(5, seed)), settings.pick(200, 12)
            yield f"split by sign, {branching}", partial(_by_u1, *parts, m, branching=branching)
    yield from (("interior minimum", partial(_interior, 10**k)) for k in (1, 2, 3, 6, 9))
    for n in settings.pick((2, 3, 4, 5), (2,)):
        yield "sum rate as a black box", partial(_sum_rate, n, settings.limit)


def _parts_by_sign(Q: Floats) -> list[Any]:
    return [instances.quadratic_in_loops(np.maximum(sign * Q, 0)) for sign in (1, -1)]


def _by_u1(f1: Any, f2: Any, m: int, **options: Any) -> dmdist.Result:
    return dmdist.minimize(dmdist.DM(f1, f2, n=5), m=m, bounding="u1", backend="serial", **options)


def _interior(m: int, **options: Any) -> dmdist.Result:
    problem = dmdist.DM(
        lambda x: np.exp(np.arange(3, 8) * x).sum(),
        lambda x: 9 * x[0] * x[1] + np.sqrt(x).sum(),
        n=5,
    )
    return dmdist.minimize(problem, m=m, backend="serial", **options)


def sum_rate_parts(n: int) -> tuple[Any, Any]:
    """All that is received, and the interference, as vectorized functions."""
    G = instances.gains(n, 0)
    return _log_sum(G), _log_sum(G - np.diag(np.diag(G)))


def _sum_rate(n: int, limit: float) -> dmdist.Result:
    problem = dmdist.DM(*sum_rate_parts(n), n=n, vectorized=True)
    return dmdist.maximize(problem, tol=RATE_TOL, bounding="u1", backend="serial", time_limit=limit)


def run(settings: Settings) -> list[str]:
    """The section's paragraphs."""
    m, rows, speedups, savings = settings.pick(200, 12), [], [], []
    for seed in settings.pick(range(3), range(1)):
        Q = instances.split_by_sign(5, seed)
        f1, f2 = _parts_by_sign(Q)
        solve = partial(_by_u1, f1, f2, m)
        bisect, _ = solve(), solve(branching="unit", node_limit=0)
        unit, exact = solve(branching="unit"), dmdist.minimize(dmdist.Quadratic(Q), m=m)
        require(
            max(abs(unit.fun - exact.fun), abs(bisect.fun - exact.fun)) < 1e-12,
            "the branchings disagree",
        )
        (_, _, nodes), seconds = timed(partial(paper.branch_and_bound, f1, f2, 5, m, 1, 30_000))
        speedups.append(unit.nodes / unit.seconds / (nodes / seconds))
        savings.append(unit.nodes / bisect.nodes)
        rows.append(
            [
                seed,
                unit.nodes,
                bisect.nodes,
                round(unit.nodes / unit.seconds),
                round(nodes / seconds),
            ]
        )
    header = [
        "seed",
        "nodes, unit",
        "nodes, bisect",
        "nodes a second, compiled",
        "nodes a second, transcription",
    ]
    growth, grew = _growth(settings)
    goals = [
        (
            "50 times the transcription's nodes a second",
            f"{figure(min(speedups))} times at worst",
            min(speedups) >= 50,
        ),
        (
            "100 times fewer nodes than the paper's branching",
            f"{figure(min(savings))} times at worst",
            min(savings) >= 100,
        ),
        (
            "a formula's nodes grow at most 4 times from m=1e3 to m=1e6",
            f"{figure(grew)} times",
            grew <= 4,
        ),
    ]
    return [table(header, rows), growth, _beside_polyblocks(settings), targets(goals)]


def _growth(settings: Settings) -> tuple[str, float]:
    rows, nodes = [], {}
    for k in (1, 2, 3, 6, 9):
        linear = _interior(10**k)
        require(linear.success and linear.x.min() > 0, "the minimum is not interior")
        nodes[k], monotone = linear.nodes, "not run"
        if k <= settings.pick(2, 1):
            monotone = f"{_interior(10**k, bounding='u1').nodes:,}"
        rows.append([f"1e{k}", linear.nodes, monotone])
    return table(["m", "nodes, traced", "nodes, u1"], rows), nodes[6] / nodes[3]


def _beside_polyblocks(settings: Settings) -> str:
    rows = []
    for n in settings.pick((2, 3, 4, 5), (2,)):
        received, interference = sum_rate_parts(n)
        result, seconds = timed_warm(partial(_sum_rate, n, settings.limit))
        peer = math.nan
        if importlib.util.find_spec("polyblocks") and not settings.quick:
            polyblocks_answer(received, interference, n, 0.1)  # It compiles on first use.
            answer, peer = timed(
                partial(polyblocks_answer, received, interference, n, settings.limit)
            )
            require(answer.obj <= result.bound + 1e-9, "polyblocks found a point past our bound")
            close = answer.obj >= result.fun - 2 * RATE_TOL
            require(close or not answer.success, "polyblocks calls a poor point optimal")
            peer = peer if answer.success else math.inf
        shown = (
            f"> {settings.limit:g}" if math.isinf(t) else t
            for t in (seconds if result.success else math.inf, peer)
        )
        rows.append([n, *shown])
    return table(["sum rate as a black box, tol 0.01: n", "dmdist, s", "polyblocks, s"], rows)


def _log_sum(matrix: Floats) -> Any:
    return lambda points: np.log1p(points @ matrix.T).sum(axis=1)


def polyblocks_answer(f1: Any, f2: Any, n: int, limit: float) -> Any:
    """Maximises f1(x) + t with t + f2(x) <= 0. More power never hurts, so sum x <= 1 will do."""
    from polyblocks import TreePOA

    def powers(z: Floats) -> Floats:
        return np.maximum(z[:, :n], 0.0)  # It also asks about points below its box.

    return TreePOA.solve(
        obj=lambda z: f1(powers(z)) + z[:, n],
        x_l=np.append(np.zeros(n), -f2(np.ones((1, n)))),
        x_u=np.append(np.ones(n), 0.0),
        ub_oracle=lambda z: (powers(z).sum(axis=1) <= 1) & (z[:, n] + f2(powers(z)) <= 0),
        eps_obj_abs=RATE_TOL,
        eps_obj_rel=0.0,
        time_limit=limit,
    )
