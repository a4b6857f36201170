"""Formulas and polynomials, beside Gurobi and SCIP."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import dmdist
from benchmarks import formulations as models
from benchmarks import instances, public
from benchmarks.races import Entry, profile, race, races_table, within_share
from benchmarks.report import Settings, figure, geometric_mean, targets

TOL = 1e-5
_PERIODS = 100  # Gurobi's free licence allows 200 variables in a nonlinear model.


def entries(settings: Settings) -> Iterator[Entry]:
    """Every instance."""
    seeds = settings.pick(range(3), range(1))
    for n in settings.pick((5, 8, 12), (3,)):
        for seed in seeds:
            G = instances.gains(n, seed)
            ways = {
                "logs": partial(models.rate_as_difference, G=G),
                "ratios": partial(models.rate_by_ratios, G=G),
            }
            problem = partial(dmdist.Formula, instances.minus_sum_rate(G), n=n)
            yield Entry(f"sum rate, n={n}", problem, ways, TOL, patience=3 if n == 12 else 1)
    for degree, n in settings.pick(((3, 7), (3, 10), (4, 6), (4, 9)), ((3, 4), (4, 3))):
        for seed in seeds:
            terms = instances.dense_polynomial(n, degree, seed)
            ways = {
                "lifted": partial(models.lifted, terms=terms),
                "expanded": partial(models.expanded, terms=terms),
            }
            name = {3: "cubic", 4: "quartic"}[degree]
            yield Entry(f"dense {name}, n={n}", partial(dmdist.Polynomial, terms), ways, TOL)
    if settings.data:
        yield from _phase_entries(settings)
        yield from _portfolio_entries(settings, public.weekly_returns(settings.data)[-_PERIODS:])


def _phase_entries(settings: Settings) -> Iterator[Entry]:
    assert settings.data
    mixtures = public.mixtures(settings.data)[:: settings.pick(1, 4)]
    for mixture in sorted(mixtures, key=lambda mixture: len(mixture["z"])):
        n = len(mixture["z"])
        others = [
            np.random.default_rng(seed).dirichlet(np.full(n, 3.0)) for seed in range(2 * (n > 3))
        ]
        for feed in (mixture["z"], *others):
            case = mixture | {"z": feed}
            problem = partial(dmdist.Formula, public.tangent_plane_distance(case), n=n)
            ways = {"lifted": partial(models.phase_stability, mixture=case)}
            yield Entry(f"phase stability, n={n}", problem, ways, 1e-6)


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
    hard = [each.ratio for each in races if each.best_peer > 1]
    mean = geometric_mean(hard)
    goals = [
        (
            "100 times faster than the better peer, where that takes over 1 s",
            f"{figure(mean)} times, over {len(hard)} instances",
            mean >= 100,
        ),
        *(
            within_share(races, family, 0.25)
            for family in ("sum rate, n=12", "dense cubic, n=10", "dense quartic, n=9")
        ),
    ]
    return [races_table(races), targets(goals), profile(races, "formulas", settings)]
