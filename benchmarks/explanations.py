"""What the ten best portfolios cost beside the best one, and a result's rows beside its solve."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import dmdist
from benchmarks import public
from benchmarks.report import Settings, figure, require, table, targets, timed, timed_warm
from dmdist.arrays import Floats
from dmdist.solving.explaining import Explainer

COUNT, MOST_NONZERO = 10, 10
_CALLS = 200


def _covariances(settings: Settings) -> Iterator[tuple[str, Floats]]:
    for n, factors in settings.pick([(100, 5), (100, 30)], [(14, 3)]):
        random = np.random.default_rng(0)
        loadings = random.normal(0.0, 0.1, (n, factors)) + 0.15 * np.eye(1, factors)
        own = np.diag(random.uniform(0.01, 0.06, n))
        yield f"{n} assets, {factors} factors", loadings @ loadings.T + own
    for k in (2, 3, 4) if settings.data and not settings.quick else ():
        yield f"port{k}", public.covariance(settings.data, k)


def _ten_best(name: str, Q: Floats) -> list[Any]:
    problem, options = dmdist.Quadratic(Q), {"max_nonzero": MOST_NONZERO, "backend": "serial"}
    best, once = timed_warm(partial(dmdist.minimize, problem, **options))
    listed, seconds = timed_warm(partial(dmdist.alternatives, problem, count=COUNT, **options))
    require(listed.complete and abs(listed[0].fun - best.fun) <= best.tol, f"{name}: a wrong list")
    return [name, best.nodes, once, seconds, seconds / once]


def _share_of_a_small_solve() -> float:
    """That of what every solve does for its rows. The rest waits until they are asked for."""
    spent, explained = list[float](), Explainer.explained

    def clocked(*arguments: Any) -> dmdist.Result:
        result, seconds = timed(partial(explained, *arguments))
        spent.append(seconds)
        return result

    solve = partial(dmdist.minimize, dmdist.Quadratic(np.eye(10)), constraints="x1 + x2 >= 0.5")
    solve()
    Explainer.explained = clocked
    try:
        whole = timed(lambda: [solve() for _ in range(_CALLS)])[1]
    finally:
        Explainer.explained = explained
    return sum(spent) / whole


def run(settings: Settings) -> list[str]:
    """The table and the targets."""
    rows, share = [_ten_best(*each) for each in _covariances(settings)], _share_of_a_small_solve()
    least, most = (pick(row[-1] for row in rows) for pick in (min, max))
    return [
        table(["covariance", "nodes of the best", "the best, s", "the ten best, s", "times"], rows),
        targets(
            [
                (
                    "the ten best: under 5 times the best",
                    f"{figure(least)} to {figure(most)} times",
                    most < 5,
                ),
                ("rows: under 5% of a small solve", f"{share:.1%}", share < 0.05),
            ]
        ),
    ]
