"""Exact proofs: what each half costs beside the plain search, and beside the peers' doubles."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import dmdist
from benchmarks import instances, public, quadratics
from benchmarks.races import race
from benchmarks.report import Settings, figure, note, require, table, targets, timed, timed_warm


class Cost(NamedTuple):
    """Seconds, and the file's size."""

    plain: float
    proving: float
    checking: float
    kilobytes: float


def cost(problem: dmdist.Problem, **options: Any) -> Cost:
    """Proving includes the plain search, which guides it."""
    options |= {"backend": "serial"}
    result, plain = timed_warm(lambda: dmdist.minimize(problem, **options))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "a.proof"
        _, proving = timed(lambda: dmdist.minimize(problem, proof=path, **options))
        claim, checking = timed(lambda: dmdist.verify(path, quiet=True))
        kilobytes = path.stat().st_size / 1000
    agree = result.bound <= claim.upper and claim.lower <= result.fun + result.tol
    require(agree, "a proof contradicts the plain search")
    return Cost(plain, proving, checking, kilobytes)


def others(settings: Settings) -> Iterator[tuple[str, dmdist.Problem, dict[str, Any]]]:
    """The instances that no target names, with their options."""
    n = settings.pick(200, 10)
    yield f"Nowak, n={n}, density 0.7", dmdist.Quadratic(instances.nowak(n, 0.7, 0)), {}
    yield f"sample covariance, n={n}", dmdist.Quadratic(instances.sample_covariance(n, 0)), {}
    n = settings.pick(80, 8)
    yield f"nearly convex, n={n}", dmdist.Quadratic(instances.nearly_convex(n, 0)), {}
    for name, n, degree in settings.pick([("cubic", 10, 3), ("quartic", 9, 4)], [("cubic", 4, 3)]):
        terms = instances.dense_polynomial(n, degree, 0)
        yield f"dense {name}, n={n}", dmdist.Polynomial(terms), {"tol": 1e-5}
    if settings.data and not settings.quick:
        yield "port5, n=225", dmdist.Quadratic(public.covariance(settings.data, 5)), {}
        _, A, _ = max(public.circulants(settings.data), key=lambda case: len(case[1]))
        yield f"circulant, n={len(A)}", dmdist.Quadratic(-A), {}


def run(settings: Settings) -> list[str]:
    """The section's paragraphs."""
    n = settings.pick(200, 10)
    entry = quadratics.entry(f"Nowak, n={n}, density 0.5", instances.nowak(n, 0.5, 0))
    first = cost(entry.problem())
    rows = [(entry.family, *first)]
    for name, problem, options in others(settings):
        rows.append((name, *cost(problem, **options)))
        note(rows[-1])
    raced = race(entry, settings)
    theirs = "more than " * (not raced.peer_closes) + figure(raced.best_peer)
    ours = first.proving + first.checking
    goal = (
        f"{entry.family}: proved and checked before the best peer closes it in floating point",
        f"{figure(ours)} s against {theirs} s",
        ours < raced.best_peer,
    )
    header = ["instance", "plain search, s", "proving, s", "checking, s", "proof, kB"]
    return [table(header, rows), targets([goal])]
