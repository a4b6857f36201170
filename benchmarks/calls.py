"""Costly black boxes: how many calls a proof takes, and how well workers share them."""

import dataclasses
import importlib.util
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

import dmdist
from benchmarks import costly
from benchmarks.black_boxes import RATE_TOL, polyblocks_answer, sum_rate_parts
from benchmarks.checkouts import checkout_of, serving
from benchmarks.report import Settings, figure, geometric_mean, require, table, targets, timed
from dmdist.arrays import Floats
from tests.oracles import grid_points

_RELEASE = "296e739"
_SIZES = ((3, 20), (4, 10), (4, 60), (5, 20), (6, 14))
_CALL_SECONDS, _WORKERS, _CHANNELS = 0.02, 8, 20

Goal = tuple[str, str, bool]


def run(settings: Settings) -> list[str]:
    """The section's paragraphs."""
    parts = [_beside_the_release(settings), _on_workers(settings), _channels(settings)]
    tables, goals = [text for text, _ in parts], [goal for _, own in parts for goal in own]
    return [tables[0], _beside_polyblocks(settings), *tables[1:], targets(goals)]


def _solved(family: Any, n: int, m: int, seconds: float = 0.0, **options: Any) -> dmdist.Result:
    """A result whose `nfev` is the functions' own count, if they have run in this process."""
    case = family(np.random.default_rng(n + m), n)
    for function in case.functions:
        function.seconds = seconds
    result = dmdist.minimize(case.problem, m=m, constraints=case.constraints, **options)
    return dataclasses.replace(result, nfev=case.calls) if result.backend == "serial" else result


def _enumerated(family: Any, n: int, m: int) -> tuple[float, int]:
    """The least value on the grid, and the calls that it takes to list them all."""
    case, points = family(np.random.default_rng(n + m), n), grid_points(n, m)
    for limit in case.constraints:
        points = points[limit.g.values(points) <= limit.upper]
    return float(case.problem.values(points).min(initial=np.inf)), case.calls


def _beside_the_release(settings: Settings) -> tuple[str, list[Goal]]:
    rows, savings = [], []
    with ExitStack() as stack:
        released: Callable[..., Any] = lambda solver: solver()  # noqa: E731
        if not settings.quick:
            released = stack.enter_context(serving(checkout_of(_RELEASE)))
        for family in costly.FAMILIES:
            counts = []
            for n, m in settings.pick(_SIZES, _SIZES[:1]):
                solver = partial(_solved, family, n, m, backend="serial")
                result, (least, listed) = solver(), _enumerated(family, n, m)
                require(result.success and abs(result.fun - least) < 1e-12, "enumeration differs")
                counts.append((listed, released(solver).nfev, result.nfev))
            own = [before / now for _, before, now in counts]
            means = (round(geometric_mean(column)) for column in zip(*counts))
            rows.append([family.__name__.replace("_", " "), *means, geometric_mean(own), min(own)])
            savings += own
    header = ["family", "enumeration", _RELEASE, "now", "times fewer", "at worst"]
    mean = geometric_mean(savings)
    goal = f"3 times fewer calls than {_RELEASE}; reach for 5", f"{figure(mean)} times", mean >= 3
    return table(header, rows), [goal]


def _beside_polyblocks(settings: Settings) -> str:
    if settings.quick or not importlib.util.find_spec("polyblocks"):
        return ""
    rows = []
    for n in (2, 3, 4):
        f1, f2 = sum_rate_parts(n)
        problem = dmdist.DM(*(costly.Costly(lambda x, f=f: f(x[None])[0]) for f in (f1, f2)), n=n)
        result = dmdist.maximize(problem, tol=RATE_TOL, backend="serial")
        asked = set[tuple[Any, bytes]]()

        def noted(f: Any, points: Floats, asked: set[Any] = asked) -> Any:
            asked.update((f, point.tobytes()) for point in points)
            return f(points)

        polyblocks_answer(f1, f2, n, 0.1)  # It compiles on first use.
        answer = polyblocks_answer(partial(noted, f1), partial(noted, f2), n, settings.limit)
        require(answer.obj <= result.bound + 1e-9, "polyblocks found a point past our bound")
        rows.append([n, result.nfev, f"{'' if answer.success else '> '}{len(asked):,}"])
    return table([f"sum rate, tol {RATE_TOL}: n", "dmdist, calls", "polyblocks, calls"], rows)


def _on_workers(settings: Settings) -> tuple[str, list[Goal]]:
    cases = (costly.sum_rate, 4, 32), (costly.costs_less_yields, 4, 36), (costly.waves, 5, 25)
    workers, rows, gains = settings.pick(_WORKERS, 2), [], []
    # This starts Ray, and each of its workers.
    _solved(costly.sum_rate, 4, settings.pick(30, 3), _CALL_SECONDS, workers=workers)
    for family, n, m in settings.pick(cases, ((costly.waves, 3, 8),)):
        solver = partial(_solved, family, n, m, _CALL_SECONDS)
        (many, quick), (one, slow) = (timed(partial(solver, workers=k)) for k in (workers, 1))
        require(many.success and many.fun == one.fun, "the workers disagree")
        gains.append(slow / quick)
        rows.append(
            [family.__name__.replace("_", " "), one.nfev, many.nfev, slow, quick, gains[-1]]
        )
    dmdist.shutdown()
    header = ["20 ms a call", "calls, one worker", "calls, eight", "s, one", "s, eight", "times"]
    goal = (
        "eight workers 6 times as quick as one",
        f"{figure(min(gains))} at worst",
        min(gains) >= 6,
    )
    return table(header, rows), [goal]


def _channels(settings: Settings) -> tuple[str, list[Goal]]:
    rows, calls = [], {}
    rising = [(shape, "increasing", 10**3) for shape in ("S-shaped", "tiered", "concave")]
    concave = [("concave", "concave", 10**k) for k in (3, 6, 9)]
    for shape, promise, m in settings.pick(rising + concave, [rising[0], *concave]):
        runs = [_budget(shape, promise, m, seed) for seed in range(settings.pick(5, 1))]
        calls[shape, promise, m] = most = max(result.nfev for result in runs)
        seconds = max(result.seconds for result in runs)
        rows.append([shape, f"`{promise}`", m, _CHANNELS * (m + 1), most, seconds])
    header = ["20 responses", "promise", "m", "dynamic programming, calls", "most calls", "most s"]
    worst = max(count for key, count in calls.items() if key in rising)
    first, middle, last = (calls[key] for key in concave)
    goals = [
        ("20 rising channels in under 4,000 calls", f"{worst:,} at worst", worst < 4000),
        (
            "concave ones: calls grow as log m",
            f"{middle - first} more for m = 1e6, and {last - middle} more again for 1e9",
            last - middle <= 1.5 * (middle - first),
        ),
    ]
    return table(header, rows), goals


def _budget(shape: str, promise: str, m: int, seed: int) -> dmdist.Result:
    functions = costly.responses(np.random.default_rng(seed), _CHANNELS, shape)
    boxes = [dmdist.black_box(g, **{promise: True}) for g in functions]
    problem = dmdist.Formula(lambda x: sum(g(t) for g, t in zip(boxes, x)), n=_CHANNELS)
    result = dmdist.maximize(problem, m=m, backend="serial")
    coarse = costly.best_by_dynamic_programming(functions, 1000)
    require(result.success and result.fun >= coarse - 1e-11, "dynamic programming does better")
    require(m > 1000 or result.fun <= coarse + 1e-11, "dynamic programming does worse")
    return result
