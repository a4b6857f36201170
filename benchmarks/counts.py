"""Counts, fees and whole shares as users write them, beside SCIP's mixed-integer models."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import dmdist
from benchmarks import instances, scaling
from benchmarks.formulations import Model, perspective_form
from benchmarks.peers import Modeller
from benchmarks.races import Entry, lead_targets, race, races_table
from benchmarks.report import Settings, table, targets
from dmdist.arrays import Floats
from dmdist.relaxations.perspective.diagonal import separable_part

_PER_CENT_SQUARED = 1e4  # The peers' tolerances are absolute.
_TOL = 1e-6  # The least variances are from 0.2 to 0.7.
_SECTOR_LIMIT, _MOST_TRADES, _SPREAD = 2, 6, 0.08
_PEERS = ("SCIP",)


def _risk(n: int) -> Floats:
    return _PER_CENT_SQUARED * instances.sample_covariance(n, 0)


def _moves(peer: Modeller, Q: Floats, old: Floats, diagonal: Floats | None) -> tuple[Any, Any, Any]:
    """The variance, the weights, and a binary variable for each that may leave its old value."""
    x = peer.simplex(len(Q))
    moved = [peer.variable(0, 1, integer=True) for _ in x]
    for weight, z, held in zip(x, moved, old.tolist()):
        peer.require(weight - held <= (1 - held) * z)
        peer.require(held - weight <= held * z)
    if diagonal is None:
        return peer.form(Q, x), x, moved
    changes = [peer.equal_to(w - held, -held, 1 - held) if held else w for w, held in zip(x, old)]
    rest = peer.dot(2 * diagonal * old, changes) + float(diagonal @ old**2)
    return perspective_form(peer, Q, diagonal, x, changes, moved) + rest, x, moved


def _by_sector(peer: Modeller, Q: Floats, sectors: int, diagonal: Floats | None = None) -> Model:
    variance, x, held = _moves(peer, Q, np.zeros(len(Q)), diagonal)
    for members in np.arange(len(Q)).reshape(sectors, -1):
        peer.require(peer.total(held[i] for i in members) <= _SECTOR_LIMIT)
    return variance, x


def _by_trades(peer: Modeller, Q: Floats, old: Floats, diagonal: Floats | None = None) -> Model:
    variance, x, traded = _moves(peer, Q, old, diagonal)
    peer.require(peer.total(traded) <= _MOST_TRADES)
    return variance, x


def _by_fees(
    peer: Modeller, Q: Floats, old: Floats, fees: Floats, diagonal: Floats | None = None
) -> Model:
    variance, x, traded = _moves(peer, Q, old, diagonal)
    sizes = (peer.above(weight - held, held - weight) for weight, held in zip(x, old.tolist()))
    return variance + peer.dot(fees, traded) + _SPREAD * peer.total(sizes), x


def _entry(family: str, f: Any, Q: Floats, model: Any, constraints: Any = ()) -> Entry:
    """The perspective model is handed dmdist's own diagonal, outside its time."""
    ways = {
        "big M": model,
        "perspective": partial(model, diagonal=separable_part(Q, np.ones(len(Q)))),
    }
    problem, options = partial(dmdist.Formula, f, n=len(Q)), {"constraints": constraints}
    return Entry(f"{family}, n={len(Q)}", problem, ways, _TOL, options, peers=_PEERS)


def _portfolios(n: int) -> Iterator[Entry]:
    Q, random = _risk(n), np.random.default_rng(n)
    old, fees = random.dirichlet(np.full(n, 3)), random.uniform(0.25, 0.75, n) / n

    def variance(w: Any) -> Any:
        return w @ Q @ w

    def with_fees(w: Any) -> Any:
        return w @ Q @ w + (w != old) @ fees + _SPREAD * np.abs(w - old).sum()

    for name, sectors in (("sectors of ten", max(n // 10, 1)), ("five sectors", 5)):
        model = partial(_by_sector, Q=Q, sectors=sectors)
        limit = dmdist.Constraint(
            lambda w, k=sectors: (w.reshape(k, -1) > 0).sum(axis=1), upper=_SECTOR_LIMIT
        )
        yield _entry(name, variance, Q, model, limit)
    few = dmdist.Constraint(lambda w: np.count_nonzero(w - old), upper=_MOST_TRADES)
    yield _entry("six trades", variance, Q, partial(_by_trades, Q=Q, old=old), few)
    yield _entry("fees", with_fees, Q, partial(_by_fees, Q=Q, old=old, fees=fees))


def _by_shares(peer: Modeller, Q: Floats, shares: Floats, aim: Floats, held: Any) -> Model:
    k = [peer.variable(0, int(100 / share), integer=True) for share in shares]
    errors = [peer.equal_to(share * own - goal) for share, own, goal in zip(shares, k, aim)]
    sizes = [peer.above(own - old, old - own) for own, old in zip(k, held.tolist())]
    peer.require(peer.dot(shares, k) + 0.002 * peer.dot(shares, sizes) <= 100)
    return peer.form(Q, errors), k


def _whole_shares(n: int) -> Iterator[Entry]:
    """The weights are in per cent of the wealth."""
    random = np.random.default_rng(n)
    prices, held = random.uniform(20, 400, n).round(2), random.integers(0, 9, n)
    shares, aim = 100 * prices / (prices @ held + 200 * n), 100 * random.dirichlet(np.full(n, 3))
    afford = dmdist.Constraint(lambda k: shares @ k + 0.002 * shares @ np.abs(k - held), upper=100)
    options = {"integer": True, "total": None, "constraints": afford}
    for name, Q in (("weights", np.eye(n)), ("tracking error", _risk(n))):
        problem = partial(
            dmdist.Formula, lambda k, Q=Q: (shares * k - aim) @ Q @ (shares * k - aim), n=n
        )
        ways = {"direct": partial(_by_shares, Q=Q, shares=shares, aim=aim, held=held)}
        yield Entry(f"whole shares, {name}, n={n}", problem, ways, _TOL, options, peers=_PEERS)


def entries(settings: Settings) -> list[Entry]:
    """Every instance."""
    portfolios = (entry for n in settings.pick((40, 100, 200), (10,)) for entry in _portfolios(n))
    shares = (entry for n in settings.pick((20, 50), (4,)) for entry in _whole_shares(n))
    return [*sorted(portfolios, key=lambda entry: entry.family.partition(",")[0]), *shares]


def _with_a_return() -> str:
    """Ten of 300 assets, at returns that bind. Each run may take five minutes."""
    n, rows = 300, []
    means = np.random.default_rng(0).uniform(0.02, 0.12, n)
    for least in (0.1, 0.08):
        options = {"max_nonzero": 10, "constraints": dmdist.Constraint(means, lower=least)}
        case = dmdist.Quadratic(_risk(n)), options | {"time_limit": 300}
        scaling.warm_up(case)
        two = scaling.on_ray(case)
        gap = "closed" if two.success else f"{two.gap / two.fun:.1%}"
        rows.append([f"10 of {n}, return {least}", two.nodes, two.seconds, gap])
    dmdist.shutdown()
    return table(["instance", "nodes", "two workers, s", "gap"], rows)


def run(settings: Settings) -> list[str]:
    """The section's paragraphs."""
    races = [race(entry, settings) for entry in entries(settings)]
    parts = [races_table(races), targets(lead_targets(races, 30, 0.1))]
    return parts if settings.quick else [*parts, _with_a_return()]
