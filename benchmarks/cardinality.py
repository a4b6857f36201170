"""max_nonzero, threshold and caps, beside the peers' mixed-integer models."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import dmdist
from benchmarks import formulations as models
from benchmarks import instances, public, quadratics, scaling
from benchmarks.races import Entry, Race, lead_targets, of, race, races_table, within_share
from benchmarks.report import Settings, figure, require, table, targets
from dmdist.arrays import Floats
from dmdist.relaxations.perspective.diagonal import separable_part

_PER_CENT_SQUARED = 1e4  # The peers' tolerances are absolute.
_RELATIVE_TOL = 1e-6


def _entry(family: str, portfolio: models.Portfolio, known: float) -> Entry:
    """The perspective model is handed dmdist's own diagonal, outside its time."""
    Q, means, least_return, most, lows, highs = portfolio
    diagonal = separable_part(Q, np.ones(len(Q)))
    ways = {
        "big M": partial(models.with_indicators, portfolio=portfolio),
        "perspective": partial(models.with_indicators, portfolio=portfolio, diagonal=diagonal),
    }
    floor = [] if least_return is None else dmdist.Constraint(means, lower=least_return)
    options = {"max_nonzero": most, "threshold": lows, "upper": highs, "constraints": floor}
    return Entry(family, partial(dmdist.Quadratic, Q), ways, _RELATIVE_TOL * known, options)


def _published(data: Path) -> Iterator[tuple[Entry, float]]:
    for (k, least), variance in public.TEN_ASSETS.items():
        Q, means = _PER_CENT_SQUARED * public.covariance(data, k), public.mean_returns(data, k)
        sizes = np.full(len(Q), 0.01), np.ones(len(Q))
        portfolio = models.Portfolio(Q, 100 * means, least and 100 * least, 10, *sizes)
        known = _PER_CENT_SQUARED * variance
        yield _entry(f"port{k}, return {least or 'free'}", portfolio, known), known
    for name, known in public.BUY_IN.items():
        Q, means, least, lows, highs = public.buy_in(data, name)
        portfolio = models.Portfolio(Q, 100 * means, 100 * least, None, lows, highs)
        yield _entry(f"buy-in {name}", portfolio, known), known


def _case(entry: Entry) -> scaling.Case:
    return entry.problem(), {"tol": entry.tol, **entry.options}


def _two_workers(cases: dict[str, scaling.Case]) -> str:
    rows: list[list[Any]] = []
    for name, case in cases.items():
        serial = scaling.serially(case)
        scaling.warm_up(case)
        one, two = (scaling.compared(case, serial, workers=count) for count in (1, 2))
        rows.append([name, serial.nodes, serial.seconds, one.seconds, two.seconds])
    dmdist.shutdown()
    return table(["instance", "nodes", "in-process, s", "one worker, s", "two workers, s"], rows)


def _capped_goals(races: list[Race]) -> list[tuple[str, str, bool]]:
    lead = min((each.ratio for each in of(races, "upper=0.15, Nowak n=30")), default=math.nan)
    return [
        (
            "upper=0.15, Nowak n=30: 10 times faster than the best peer",
            f"{figure(lead)} times",
            lead >= 10,
        ),
        within_share(races, "upper=0.15, Nowak n=40", 0.5),
    ]


def _factor_model(n: int) -> Floats:
    return _PER_CENT_SQUARED * instances.sample_covariance(n, 0)


def _portfolios(settings: Settings) -> Iterator[Entry]:
    n, k = settings.pick((100, 20), (8, 3))
    sizes = np.full(n, 0.02), np.full(n, 4 / k)
    made_up = models.Portfolio(_factor_model(n), np.zeros(n), None, k, *sizes)
    yield _entry(f"factor model, {k} of {n}", made_up, 0.3)
    for entry, known in _published(settings.data) if settings.data and not settings.quick else ():
        result = scaling.serially(_case(entry))
        require(math.isclose(result.fun, known, rel_tol=1e-5), f"{entry.family}: another value")
        yield entry


def _capped(settings: Settings) -> Iterator[Entry]:
    for n in settings.pick((20, 30, 40, 100), (8,)):
        yield quadratics.entry(f"upper=0.15, Nowak n={n}", instances.nowak(n, 0.5, 0), upper=0.15)


def entries(settings: Settings) -> list[Entry]:
    """Every instance."""
    return [*_portfolios(settings), *_capped(settings)]


def run(settings: Settings) -> list[str]:
    """The section's paragraphs."""
    portfolios = list(_portfolios(settings))
    races = [race(entry, settings) for entry in portfolios]
    capped = [race(entry, settings) for entry in _capped(settings)]
    parts = [
        races_table(races + capped),
        targets(lead_targets(races, 100, 1) + _capped_goals(capped)),
    ]
    if settings.quick:
        return parts
    hardest = portfolios[int(np.argmax([each.ours for each in races]))]
    larger = dmdist.Quadratic(_factor_model(300)), {"max_nonzero": 10}
    return [
        *parts,
        _two_workers({hardest.family: _case(hardest), "factor model, 10 of 300": larger}),
    ]
