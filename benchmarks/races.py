"""dmdist beside its peers on one instance, with the answers checked against each other."""

import functools
import math
import multiprocessing
import os
import signal
from collections.abc import Callable, Iterable, Iterator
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
    Value,
    figure,
    geometric_mean,
    note,
    require,
    table,
    timed,
    timed_warm,
)
from benchmarks.standard_forms import StandardForm

# The peers may break each constraint by 1e-6, which moves their bounds by more than that.
_PEERS_ERROR = 2e-4
_GRACE = 2.0  # Seconds past its limit, after which a peer is ended.
_NOT_RACED = "-"

Way = Callable[[Any, float, float], peers.Answer]
"""Builds a model in a peer and solves it, given a tolerance and a time limit."""


@dataclass(frozen=True)
class Entry:
    """An instance. `problem` is called inside the timing, as are the formulations and forms."""

    family: str
    problem: Callable[[], dmdist.Problem]
    formulations: dict[str, Callable[[peers.Modeller], Model]]
    tol: float
    options: dict[str, Any] = field(default_factory=dict)
    forms: dict[str, Callable[[], StandardForm]] = field(default_factory=dict)
    time_share: float = 1.0
    """Its time limit, as a multiple of the usual one."""
    peers: tuple[str, ...] = ()
    """The only ones to be raced, if any are named."""

    def solver(self, settings: Settings) -> Callable[[], dmdist.Result]:
        """dmdist's whole call, on one core."""
        limit, problem = self.time_share * settings.limit, self.problem
        options = {"tol": self.tol, "backend": "serial", "time_limit": limit, **self.options}
        return lambda: dmdist.minimize(problem(), **options)


@dataclass(frozen=True)
class Race:
    """Seconds, which are infinite for a solver that did not close the gap within the limit."""

    family: str
    ours: float
    nodes: int
    theirs: dict[str, tuple[float, str]]
    """By peer, of those that take the instance: the time and the name of its best formulation."""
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
    limit = entry.time_share * settings.limit
    result, ours = timed_warm(entry.solver(settings), limit)
    theirs: dict[str, tuple[float, str]] = {}
    for peer in (each for each in peers.installed() if each.name in (entry.peers or [each.name])):
        for name, way in _ways(entry, peer):
            best = theirs.setdefault(peer.name, (math.inf, ""))
            answer, seconds = _peers_answer(peer, way, entry.tol, min(best[0], limit))
            _cross_check(entry, result, answer, f"{peer.name} ({name})")
            if answer.closed and seconds < limit:
                theirs[peer.name] = min(best, (seconds, name))
    ours = ours if result.success else math.inf
    outcome = Race(entry.family, ours, result.nodes, theirs, limit)
    note(outcome)
    return outcome


def _ways(entry: Entry, kind: type[peers.Peer]) -> Iterator[tuple[str, Way]]:
    """The standard forms and the formulations that a peer takes."""
    for name, build in entry.forms.items():
        if kind.takes(build()):
            yield name, functools.partial(_by_form, build)
    if issubclass(kind, peers.Modeller) and (
        isinstance(entry.problem(), dmdist.Formula) or not kind.formulas_only
    ):
        for name, formulation in entry.formulations.items():
            yield name, functools.partial(_by_formulation, formulation)


def _by_form(
    build: Callable[[], StandardForm], peer: peers.Peer, tol: float, limit: float
) -> peers.Answer:
    form = build()
    closed, x, bound, value = peer.solve(form, tol, limit)
    weights = None if x is None else x[: form.n]
    return peers.Answer(closed, weights, form.original(bound), form.original(value))


def _by_formulation(
    formulation: Callable[[peers.Modeller], Model], peer: peers.Modeller, tol: float, limit: float
) -> peers.Answer:
    return peer.minimise(*formulation(peer), tol, limit)


@functools.cache
def _pool() -> tuple[ProcessPoolExecutor, int]:
    """One process that has loaded the peers, and its id."""
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _load_peers)
    return pool, pool.submit(os.getpid).result()


def _load_peers() -> None:
    for kind in peers.installed():
        kind()


def in_own_process(call: Callable[[], Value], limit: float) -> Value | None:
    """A peer's call; None if that crashes, or runs on past its limit."""
    pool, process = _pool()
    try:
        return pool.submit(call).result(limit + _GRACE)
    except TimeoutError:
        os.kill(process, signal.SIGKILL)
    except BrokenProcessPool:
        note("a peer crashed")
    _pool.cache_clear()
    return None


def _peers_answer(
    kind: type[peers.Peer], way: Way, tol: float, limit: float
) -> tuple[peers.Answer, float]:
    timed_answer = in_own_process(functools.partial(_time_peer, kind, way, tol, limit), limit)
    return timed_answer or (peers.Answer(False, None, -math.inf), math.inf)


def _time_peer(
    kind: type[peers.Peer], way: Way, tol: float, limit: float
) -> tuple[peers.Answer, float]:
    def solve() -> peers.Answer:
        return way(kind(), tol, limit)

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
    if "constraints" in entry.options or result.blocks:  # Its point may break them a little.
        value, slack = answer.value, _PEERS_ERROR
    else:
        x = np.maximum(np.rint(answer.x) if result.m else answer.x, 0)
        value, slack = entry.problem()(x / x.sum()), 1e-5 if "upper" in entry.options else 1e-10
    require(
        result.bound <= value + slack * scale, f"{entry.family}: {who}'s point is below our bound"
    )
    require(
        not answer.closed or value <= result.fun + entry.tol + _PEERS_ERROR * scale,
        f"{entry.family}: {who} calls a poor point optimal",
    )


def races_table(races: list[Race]) -> str:
    """Geometric means by family. ">" marks one that holds a time-out."""

    def seconds(times: list[float], limit: float) -> str:
        mean = figure(geometric_mean(min(time, limit) for time in times))
        late = sum(map(math.isinf, times))
        if not late:
            return mean
        return f"> {mean}" + (f" ({late} of {len(times)} open)" if late < len(times) else "")

    rows, raced = [], _raced(races)
    for family, members in groupby(races, key=lambda race: race.family):
        group = list(members)
        row = [family, len(group), seconds([race.ours for race in group], group[0].limit)]
        row.append(round(geometric_mean(max(race.nodes, 1) for race in group)))
        for peer in raced:
            if peer not in group[0].theirs:
                row.append(_NOT_RACED)
                continue
            times, names = zip(*(race.theirs[peer] for race in group))
            winners = ", ".join(sorted(set(names) - {""}))
            row.append(f"{seconds(list(times), group[0].limit)} {winners}".strip())
        rows.append([*row, geometric_mean(race.ratio for race in group)])
    names = [f"{peer}, s" for peer in raced]
    header = ["family", "instances", "dmdist, s", "nodes", *names, "times faster"]
    return f"{table(header, rows)}\n\n{totals(races)}"


def _raced(races: list[Race]) -> list[str]:
    """The names of the peers that took any of the instances."""
    return [peer.name for peer in peers.installed() if any(peer.name in r.theirs for r in races)]


def totals(races: list[Race]) -> str:
    """Of every instance. The README's table is made of these rows."""
    counts: dict[str, object] = {"instances": len(races)}
    counts["dmdist closes"] = sum(race.ours < race.limit for race in races)
    counts["some peer closes"] = sum(race.peer_closes for race in races)
    for peer in peers.ALL:
        closed = [r.theirs[peer.name][0] < r.limit for r in races if peer.name in r.theirs]
        share = f"{sum(closed)}" + f" of {len(closed)}" * (len(closed) < len(races))
        counts[peer.name] = share if closed else _NOT_RACED
    counts["a peer is faster"] = sum(race.ratio < 1 for race in races)
    counts["times faster"] = geometric_mean(race.ratio for race in races)
    return table(list(counts), [list(counts.values())])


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
            "within twice the best peer's time plus 10 ms",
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
        f"{lead:g} times faster than the best peer, where that takes over {hard:g} s",
        f"{figure(geometric_mean(ratios))} times, over {len(ratios)} instances",
        geometric_mean(ratios) >= lead,
    )


def profile(races: list[Race], name: str, settings: Settings) -> str:
    """Dolan and Moré's performance profile, as an image for the docs."""
    if not settings.write:
        return ""
    from matplotlib.figure import Figure

    times = {"dmdist": [race.ours for race in races]}
    for peer in _raced(races):
        times[peer] = [race.theirs.get(peer, (math.inf,))[0] for race in races]
    fastest, factors = np.min(list(times.values()), axis=0), np.logspace(0, 4.5, 600)
    picture = Figure(figsize=(7, 3.4), layout="constrained")
    axes = picture.subplots()
    for (solver, own), style in zip(times.items(), ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))):
        solved = np.isfinite(own) & (np.array(own) <= factors[:, None] * fastest)
        axes.semilogx(factors, solved.mean(axis=1), ls=style, label=solver, lw=2)
    axes.set(xlabel="within this factor of the fastest solver's time", ylabel="share of instances")
    axes.set(ylim=(-0.02, 1.02), title=f"{name[0].upper()}{name[1:]}: {len(races)} instances")
    picture.legend(loc="outside right upper")
    picture.savefig(DOCS / f"profile-{name.lower()}.png", dpi=100)
    return f"![Performance profile on {name}](profile-{name.lower()}.png)"
