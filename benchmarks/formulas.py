"""Sum rates and phase stability, beside the peers."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import dmdist
from benchmarks import formulations as models
from benchmarks import instances, public
from benchmarks.races import Entry, lead_over_hard, race, races_table, within_share
from benchmarks.report import Settings, targets

TOL = 1e-5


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
            yield Entry(f"sum rate, n={n}", problem, ways, TOL)
    if settings.data:
        yield from _phase_entries(settings)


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


def run(settings: Settings) -> list[str]:
    """The section's paragraphs."""
    races = [race(entry, settings) for entry in entries(settings)]
    goals = [lead_over_hard(races, 100, 1), within_share(races, "sum rate, n=12", 0.25)]
    return [races_table(races), targets(goals)]
