"""Dense polynomials and higher-moment portfolios, beside the peers."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import dmdist
from benchmarks import formulations as models
from benchmarks import instances, public
from benchmarks.races import Entry, lead_over_hard, race, races_table, within_share
from benchmarks.report import Settings, targets

_PERIODS = 100


def entries(settings: Settings) -> Iterator[Entry]:
    """Every instance."""
    for degree, n in settings.pick(((3, 7), (3, 10), (4, 6), (4, 9)), ((3, 4), (4, 3))):
        for seed in range(settings.pick(3, 1)):
            terms = instances.dense_polynomial(n, degree, seed)
            ways = {
                "lifted": partial(models.lifted, terms=terms),
                "expanded": partial(models.expanded, terms=terms),
            }
            name = {3: "cubic", 4: "quartic"}[degree]
            yield Entry(f"dense {name}, n={n}", partial(dmdist.Polynomial, terms), ways, 1e-5)
    if settings.data:
        yield from _portfolio_entries(settings, public.weekly_returns(settings.data)[-_PERIODS:])


def _portfolio_entries(settings: Settings, all_returns: np.ndarray) -> Iterator[Entry]:
    for n in settings.pick((8, 14), (3,)):
        for seed in settings.pick(range(3), range(1)):
            returns = all_returns[:, np.random.default_rng(seed).choice(20, n, replace=False)]
            terms = instances.moment_terms(returns)
            ways = {
                "scenarios": partial(models.moments_by_scenario, returns=returns),
                "lifted": partial(models.lifted, terms=terms),
                "expanded": partial(models.expanded, terms=terms),
            }
            problem = partial(dmdist.Formula, instances.moments(returns), n=n)
            yield Entry(f"four moments, n={n}", problem, ways, 1e-7)


def run(settings: Settings) -> list[str]:
    """The section's paragraphs."""
    races = [race(entry, settings) for entry in entries(settings)]
    shares = (
        within_share(races, name, 0.25) for name in ("dense cubic, n=10", "dense quartic, n=9")
    )
    return [races_table(races), targets([lead_over_hard(races, 100, 1), *shares])]
