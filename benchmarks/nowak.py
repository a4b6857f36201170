"""Nowak's indefinite quadratics, beside the peers."""

import math
from collections.abc import Iterator

from benchmarks.instances import nowak
from benchmarks.quadratics import entry
from benchmarks.races import Entry, of, profile, race, races_table
from benchmarks.report import Settings, figure, geometric_mean, require, targets, timed_warm


def entries(settings: Settings) -> Iterator[Entry]:
    """Every instance. The last is too large for the peers."""
    for n in settings.pick((100, 200), (10,)):
        for density in settings.pick((0.5, 0.7, 0.9), (0.7,)):
            for seed in range(settings.pick(2, 1)):
                yield entry(f"Nowak, n={n}, density {density}", nowak(n, density, seed))
    n = settings.pick(1000, 50)
    yield entry(f"Nowak, n={n}, density 0.5", nowak(n, 0.5, 0))


def run(settings: Settings) -> list[str]:
    """The section's paragraphs."""
    *raced, large = entries(settings)
    races = [race(each, settings) for each in raced]
    mean = geometric_mean(each.ratio for each in races)
    result, seconds = timed_warm(large.solver(settings))
    require(result.success, "the large Nowak instance was not closed")
    peers_200 = min((each.best_peer for each in of(races, "Nowak, n=200")), default=math.nan)
    goals = [
        ("300 times faster than the best peer", f"{figure(mean)} times", mean >= 300),
        (
            "n=1000, density 0.5, sooner than the best peer closes any n=200",
            f"{figure(seconds)} s against at least {figure(peers_200)} s",
            seconds < peers_200,
        ),
    ]
    return [races_table(races), targets(goals), profile(races, "quadratics", settings)]
