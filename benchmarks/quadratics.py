"""Quadratics, beside the peers."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import dmdist
from benchmarks import formulations as models
from benchmarks import instances, public, standard_forms
from benchmarks.races import Entry, of, race, races_table, within_share
from benchmarks.report import Settings, figure, targets
from dmdist.arrays import Floats


def entry(family: str, Q: Floats, **options: Any) -> Entry:
    """The tolerance is 1e-6 of the largest entry."""
    n, upper = len(Q), options.get("upper", 1.0)
    ways: dict[str, Any] = {"direct": partial(models.direct, Q=Q, upper=upper)}
    forms = {"MILP": partial(standard_forms.kkt_milp, Q)}
    if "m" in options:
        ways, forms = {"integer": partial(models.in_lots, Q=Q, m=options["m"])}, {}
    elif upper < 1:
        caps = np.eye(n), np.full(n, upper)
        forms = {"MILP": partial(standard_forms.kkt_milp_within_rows, Q, *caps)}
    elif np.linalg.eigvalsh(Q)[0] >= 0:
        ways, forms = {}, {"QP": partial(standard_forms.convex_quadratic, Q)}
    tol = 1e-6 * np.abs(Q).max()
    return Entry(family, partial(dmdist.Quadratic, Q), ways, tol, options, forms)


def entries(settings: Settings) -> Iterator[Entry]:
    """Every instance."""
    seeds = settings.pick(range(2), range(1))
    n, m = settings.pick((50, 100), (5, 10))
    for density in (0.5, 0.9):
        yield entry(f"grid m={m}, Nowak n={n}", instances.nowak(n, density, 0), m=m)
    n = settings.pick(80, 8)
    for seed in seeds:
        yield entry(f"nearly convex, n={n}", instances.nearly_convex(n, seed))
    if settings.data and not settings.quick:
        for _, A, _ in public.circulants(settings.data):
            yield entry("circulants", -A)
        # The peers' tolerances are absolute, so the variances are given in per cent squared.
        portfolios = [1e4 * public.covariance(settings.data, k) for k in (1, 2)]
        yield from (entry("convex portfolios", Q) for Q in portfolios)
        yield from (entry("portfolios in lots of 1%", Q, m=100) for Q in portfolios)


def run(settings: Settings) -> list[str]:
    """The section's paragraphs."""
    races = [race(each, settings) for each in entries(settings)]
    easy = of(races, "circulants", "convex")
    worst = max((each.ours / (2 * each.best_peer + 0.01) for each in easy), default=math.nan)
    goals = [
        within_share(races, "grid m=100", 0.1),
        within_share(races, "nearly convex", 0.1),
        (
            "circulants and convex portfolios: at most twice the best peer's time plus 10 ms",
            f"{figure(worst)} of that at worst",
            worst <= 1,
        ),
    ]
    return [races_table(races), targets(goals)]
