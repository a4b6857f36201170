"""Problems with constraints, and efficient frontiers, beside the peers."""

import dataclasses
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import dmdist
from benchmarks import formulations as models
from benchmarks import frontiers, instances, public, quadratics, standard_forms
from benchmarks.races import Entry, lead_targets, race, races_table
from benchmarks.report import Settings, require, table, targets, timed
from dmdist.arrays import Floats

_RATE_TOL, _EQUILIBRIUM_TOL = 1e-5, 1e-6
_LEAST_RATE_SHARE = 0.8  # Of the worst rate at equal powers.
_LONG_RUN = 6  # Time limits, for an equilibrium that one core leaves open.


def _within_rows(entry: Entry, A: Floats, b: Floats, given: Any) -> Entry:
    ways = {
        name: partial(models.within_rows, model=model, A=A, b=b)
        for name, model in entry.formulations.items()
    }
    return Entry(entry.family, entry.problem, ways, entry.tol, {"constraints": given})


def _nowak_entries(settings: Settings) -> Iterator[Entry]:
    for n, count in settings.pick(((10, 3), (20, 3), (20, 10), (30, 3), (30, 10)), ((6, 3),)):
        for seed in range(settings.pick(2, 1)):
            Q, (A, b) = instances.nowak(n, 0.5, seed), instances.cutting_rows(n, count, seed)
            entry = quadratics.entry(f"Nowak, n={n}, {count} rows", Q)
            entry = _within_rows(entry, A, b, dmdist.Constraint(A, upper=b))
            milp = partial(standard_forms.kkt_milp_within_rows, Q, A, b)
            yield dataclasses.replace(entry, forms={"MILP": milp})


def _rate_entries(settings: Settings) -> Iterator[Entry]:
    """dmdist gets the least rates as they are written, and the peers as linear rows."""
    for n in settings.pick((5, 8), (3,)):
        for seed in range(settings.pick(3, 1)):
            G = instances.gains(n, seed)
            rates, signal = instances.rates(G), np.diag(np.diag(G))
            least = _LEAST_RATE_SHARE * rates(np.full(n, 1 / n)).min()
            ways = {
                "logs": partial(models.rate_as_difference, G=G),
                "ratios": partial(models.rate_by_ratios, G=G),
            }
            problem = partial(dmdist.Formula, instances.minus_sum_rate(G), n=n)
            entry = Entry(f"sum rate with least rates, n={n}", problem, ways, _RATE_TOL)
            A, b = math.expm1(least) * (G - signal) - signal, np.full(n, -math.expm1(least))
            yield _within_rows(entry, A, b, dmdist.Constraint(rates, lower=least))


def _equilibrium_entry(data: Path, name: str) -> Entry:
    published = public.equilibrium(data, name)
    model = published.restated()
    ways = {
        "published": partial(models.as_published, model=published),
        "collected": partial(models.collected, model=model),
    }
    problem = partial(dmdist.Formula, model.objective, names=model.names)
    return Entry(f"equilibrium {name}", problem, ways, _EQUILIBRIUM_TOL, model.options)


def _equilibria(data: Path, open_ones: list[str], settings: Settings) -> Iterator[list[object]]:
    for name, best in public.EQUILIBRIA.items():
        entry, workers = _equilibrium_entry(data, name), 2 if name in open_ones else None
        options = {"tol": entry.tol, "time_limit": _LONG_RUN * settings.limit, **entry.options}
        where = {"workers": workers} if workers else {"backend": "serial"}
        result, seconds = timed(partial(dmdist.minimize, entry.problem(), **options, **where))
        require(result.bound <= best + 1e-8, f"{name}: the bound is above the best known value")
        require(result.fun <= best + 2 * entry.tol, f"{name}: the best known value was not reached")
        yield [name, f"{best:.8f}", f"{result.fun:.8f}", f"{result.gap:.1g}", workers or 1, seconds]


def entries(settings: Settings) -> Iterator[Entry]:
    """Every instance that is raced."""
    yield from (*_nowak_entries(settings), *_rate_entries(settings))
    if settings.data and not settings.quick:
        yield from (_equilibrium_entry(settings.data, name) for name in public.EQUILIBRIA)


def run(settings: Settings) -> list[str]:
    """The section's paragraphs."""
    races = [race(entry, settings) for entry in entries(settings)]
    if not settings.data or settings.quick:
        return [races_table(races), targets(lead_targets(races, 10, 0.1))]
    open_ones = [each.family.split()[-1] for each in races if each.ours == math.inf]
    times, goals = frontiers.compared(settings.data)
    return [
        races_table(races),
        table(
            ["equilibrium", "best known", "dmdist", "gap", "workers", "seconds"],
            _equilibria(settings.data, open_ones, settings),
        ),
        times,
        targets(lead_targets(races, 10, 0.1) + goals),
    ]
