"""dmdist beside its peers on one instance, with the answers checked against each other."""

import functools
import math
import multiprocessing
from collections.abc import Callable, Iterable
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np

import dmdist
from benchmarks import peers
from benchmarks.formulations import Model
from benchmarks.report import (
    DOCS,
    Settings,
    figure,
    geometric_mean,
    note,
    require,
    table,
    timed,
    timed_warm,
)

# The peers may break each constraint by 1e-6, which moves their bounds by more than that.
_PEERS_ERROR = 2e-4


@dataclass(frozen=True)
class Entry:
    """An instance. `problem` is called inside the timing, as are the formulations."""

    family: str
    problem: Callable[[], dmdist.Problem]
    formulations: dict[str, Callable[[peers.Peer], Model]]
    tol: float
    options: dict[str, Any] = field(default_factory=dict)
    patience: float = 1.0
    """Its time limit, as a multiple of the usual one."""


@dataclass(frozen=True)
class Race:
    """Seconds, which are infinite for a solver that did not close the gap within the limit."""

    family: str
    ours: float
    nodes: int
    theirs: dict[str, tuple[float, str]]
    """By peer: the time and the name of its best formulation."""
    limit: float

    @property
    def best_peer(self) -> float:
        """A time-out counts as its limit."""
        return min([self.limit, *(seconds for seconds, _ in self.theirs.values())])

    @property
    def peer_closes(self) -> bool:
        """Whether any does within the limit."""
        return self.best_peer < self.limit

    @property
    def ratio(self) -> float:
        """How many times faster dmdist is."""
        return self.best_peer / min(self.ours, self.limit) if self.theirs else math.nan


def race(entry: Entry, settings: Settings) -> Race:
    """Each further formulation of a peer's gets only as long as its best so far took."""
    limit = entry.patience * settings.limit
    options = {"tol": entry.tol, "backend": "serial", "time_limit": limit, **entry.options}
    result, ours = timed_warm(lambda: dmdist.minimize(entry.problem(), **options), limit)
    theirs = {}
    for peer in peers.installed():
        best = math.inf, ""
        for name, formulation in entry.formulations.items():
            answer, seconds = _in_own_process(peer, formulation, entry.tol, min(best[0], limit))
            _cross_check(entry, result, answer, f"{peer.name} ({name})")
            if answer.closed and seconds < limit:
                best = min(best, (seconds, name))
        theirs[peer.name] = best
    ours = ours if result.success else math.inf
    outcome = Race(entry.family, ours, result.nodes, theirs, limit)
    note(outcome)
    return outcome


@functools.cache
def _pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def _in_own_process(*arguments: Any) -> tuple[peers.Answer, float]:
    """Gurobi 14.0 aborts its process on some polynomials, and that counts as not closed."""
    try:
        return _pool().submit(_time_peer, *arguments).result()
    except BrokenProcessPool:
        note(f"{arguments[0].name} crashed")
        _pool.cache_clear()
        return peers.Answer(False, None, -math.inf), math.inf


def _time_peer(
    kind: type[peers.Peer], formulation: Callable[[peers.Peer], Model], tol: float, limit: float
) -> tuple[peers.Answer, float]:
    def solve() -> peers.Answer:
        peer = kind()
        return peer.minimise(*formulation(peer), tol, limit)

    kind()  # Loads its libraries, outside the timing.
    answer, seconds = timed(solve)
    return timed_warm(solve) if answer.closed and seconds < 0.1 else (answer, seconds)


def _cross_check(entry: Entry, result: dmdist.Result, answer: peers.Answer, who: str) -> None:
    scale = 1 + abs(result.fun)
    require(
        answer.bound <= result.fun + _PEERS_ERROR * scale,
        f"{entry.family}: {who}'s bound is above our point",
    )
    if answer.x is None:
        return
    if "constraints" in entry.options:  # Its point may break them a little.
        value, slack = answer.value, _PEERS_ERROR
    else:
        x = np.maximum(np.rint(answer.x) if result.m else answer.x, 0)
        value, slack = entry.problem()(x / x.sum()), 1e-5 if "upper" in entry.options else 1e-10
    require(
        result.bound <= value + slack * scale, f"{entry.family}: {who}'s point is below our bound"
    )


def races_table(races: list[Race]) -> str:
    """Geometric means by family. ">" marks one that holds a time-out."""

    def seconds(times: list[float], limit: float) -> str:
        mean = figure(geometric_mean(min(time, limit) for time in times))
        late = sum(map(math.isinf, times))
        if not late:
            return mean
        return f"> {mean}" + (f" ({late} of {len(times)} open)" if late < len(times) else "")

    rows = []
    for family, members in groupby(races, key=lambda race: race.family):
        group = list(members)
        row = [family, len(group), seconds([race.ours for race in group], group[0].limit)]
        row.append(round(geometric_mean(max(race.nodes, 1) for race in group)))
        for peer in group[0].theirs:
            times, names = zip(*(race.theirs[peer] for race in group))
            winners = ", ".join(sorted(set(names) - {""}))
            row.append(f"{seconds(list(times), group[0].limit)} {winners}".strip())
        rows.append([*row, geometric_mean(race.ratio for race in group)])
    names = [f"{peer}, s" for peer in races[0].theirs]
    header = ["family", "instances", "dmdist, s", "nodes", *names, "times faster"]
    return f"{table(header, rows)}\n\n{_totals(races)}"


def _totals(races: list[Race]) -> str:
    """Of every instance. The README's table is made of these rows."""
    closed = {"dmdist": sum(race.ours < race.limit for race in races)}
    for peer in races[0].theirs:
        closed[peer] = sum(race.theirs[peer][0] < race.limit for race in races)
    behind, mean = sum(r.ratio < 1 for r in races), geometric_mean(r.ratio for r in races)
    header = [
        "instances",
        *(f"{name} closes" for name in closed),
        "a peer is faster",
        "times faster",
    ]
    return table(header, [[len(races), *closed.values(), behind, mean]])


def of(races: Iterable[Race], *prefixes: str) -> list[Race]:
    """Those whose family starts with one of these."""
    return [race for race in races if race.family.startswith(prefixes)]


def within_share(races: list[Race], family: str, share: float) -> tuple[str, str, bool]:
    """The target that a family closes in a share of a time in which no peer does."""
    worst = min((race.ratio for race in of(races, family)), default=math.nan)
    target = f"{family}: closed in under {share:g} of a time in which the peers fail"
    return target, f"1/{figure(worst)} at worst", worst > 1 / share


def lead_targets(races: list[Race], lead: float, hard: float) -> list[tuple[str, str, bool]]:
    """Never far behind a peer that closes; and well ahead where the peers need `hard` seconds."""
    shares = [each.ours / (2 * each.best_peer + 0.01) for each in races if each.peer_closes]
    return [
        (
            "within twice the better peer's time plus 10 ms",
            f"{sum(share <= 1 for share in shares)} of {len(shares)}; "
            f"{figure(max(shares, default=0.0))} of that at worst",
            all(share <= 1 for share in shares),
        ),
        lead_over_hard(races, lead, hard),
    ]


def lead_over_hard(races: list[Race], lead: float, hard: float) -> tuple[str, str, bool]:
    """The target of a lead where the peers need `hard` seconds."""
    ratios = [each.ratio for each in races if each.best_peer > hard]
    return (
        f"{lead:g} times faster than the better peer, where that takes over {hard:g} s",
        f"{figure(geometric_mean(ratios))} times, over {len(ratios)} instances",
        geometric_mean(ratios) >= lead,
    )


def profile(races: list[Race], name: str, settings: Settings) -> str:
    """Dolan and Moré's performance profile, as an image for the docs."""
    if not settings.write:
        return ""
    from matplotlib.figure import Figure

    times = {"dmdist": [race.ours for race in races]}
    times |= {peer: [race.theirs[peer][0] for race in races] for peer in races[0].theirs}
    fastest, factors = np.min(list(times.values()), axis=0), np.logspace(0, 4.5, 600)
    picture = Figure(figsize=(6, 3.4), layout="constrained")
    axes = picture.subplots()
    for (solver, own), style in zip(times.items(), ("-", "--", ":")):
        solved = np.isfinite(own) & (np.array(own) <= factors[:, None] * fastest)
        axes.semilogx(factors, solved.mean(axis=1), style, label=solver, lw=2)
    axes.set(xlabel="within this factor of the fastest solver's time", ylabel="share of instances")
    axes.set(ylim=(-0.02, 1.02), title=f"{name.capitalize()}: {len(races)} instances")
    axes.legend()
    picture.savefig(DOCS / f"profile-{name}.png", dpi=100)
    return f"![Performance profile on {name}](profile-{name}.png)"
