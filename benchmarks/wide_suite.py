"""Formulas of many kinds, beside the peers; the convex ones beside CVXPY too."""

import importlib.util
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial

import dmdist
from benchmarks import families, ratio_families
from benchmarks.families import Conic, Instance
from benchmarks.formulations import Model
from benchmarks.peers import Modeller
from benchmarks.races import Entry, Race, lead_targets, profile, race, races_table
from benchmarks.report import Settings, figure, geometric_mean, require, table, targets, timed_warm

TOL = 1e-6
_TIME_SHARE = 0.5
_TO_CLOSE = 0.9  # Of the instances.

Family = Callable[[int, int], Instance]


def _cases(settings: Settings) -> Iterator[tuple[str, Family, int]]:
    for family, sizes in (families.SIZES | ratio_families.SIZES).items():
        for n in settings.pick(sizes, (3,)):
            yield f"{family.__name__.replace('_', ' ')}, n={n}", family, n


def _model(peer: Modeller, family: Family, n: int, seed: int) -> Model:
    x, model = peer.simplex(n), family(n, seed).model
    assert model
    return model(peer, x), x


def _formula(instance: Instance, n: int) -> dmdist.Formula:
    size = None if instance.variables else n
    return dmdist.Formula(instance.objective, n=size, variables=instance.variables)


def _problem(family: Family, n: int, seed: int) -> dmdist.Formula:
    return _formula(family(n, seed), n)


def _solve(instance: Instance, n: int) -> dmdist.Result:
    return dmdist.minimize(_formula(instance, n), tol=TOL, backend="serial")


def _with_clarabel(instance: Instance, n: int) -> float:
    import cvxpy

    assert instance.conic
    x = cvxpy.Variable(n, nonneg=True)
    stated = instance.conic(cvxpy, x)
    objective, constraints = stated if isinstance(stated, Conic) else (stated, [cvxpy.sum(x) == 1])
    problem = cvxpy.Problem(cvxpy.Minimize(objective), constraints)
    return float(problem.solve(solver="CLARABEL"))


def _beside_cvxpy(settings: Settings) -> Iterator[tuple[str, float, float]]:
    for name, family, n in _cases(settings) if importlib.util.find_spec("cvxpy") else ():
        times = []
        for instance in (family(n, seed) for seed in range(settings.pick(3, 1))):
            if instance.conic:
                result, ours = timed_warm(partial(_solve, instance, n))
                value, theirs = timed_warm(partial(_with_clarabel, instance, n))
                require(abs(result.fun - value) <= 2 * TOL, f"{name}: CVXPY has another value")
                times.append((ours, theirs))
        if times:
            yield name, *map(geometric_mean, zip(*times))


def _growth_with_rows(settings: Settings) -> Iterator[tuple[str, str, bool]]:
    n, rows = 10, settings.pick(20_000, 20)
    for family in (families.kelly, families.least_absolute):
        costs = []
        for instance in (family(n, 0, rows), family(n, 0, 10 * rows)):
            seconds = timed_warm(partial(_solve, instance, n))[1]
            tracemalloc.start()
            require(_solve(instance, n).success, f"{family.__name__} did not close")
            costs.append((seconds, tracemalloc.get_traced_memory()[1]))
            tracemalloc.stop()
        time, memory = (more / fewer for fewer, more in zip(*costs))
        yield (
            f"{family.__name__.replace('_', ' ')}: {10 * rows:,} rows cost about 10 times {rows:,}",
            f"{figure(time)} times the time, {figure(memory)} times the memory",
            max(time, memory) <= 12.5,
        )


def _goals(races: list[Race]) -> list[tuple[str, str, bool]]:
    closed = sum(each.ours < each.limit for each in races)
    theirs = [each for each in races if each.peer_closes]
    left = sum(each.ours >= each.limit for each in theirs)
    return [
        ("closes all that a peer closes", f"all but {left} of {len(theirs)}", not left),
        ("closes 27 in 30", f"{closed} of {len(races)}", closed >= _TO_CLOSE * len(races)),
        *lead_targets(races, 10, 0.1),
    ]


def entries(settings: Settings) -> Iterator[Entry]:
    """Every instance."""
    for name, family, n in _cases(settings):
        for seed in range(settings.pick(3, 1)):
            ways = {"": partial(_model, family=family, n=n, seed=seed)}
            instance, problem = family(n, seed), partial(_problem, family, n, seed)
            forms = dict([instance.standard] if instance.standard else [])
            options = {"tol": TOL} | (instance.options or {})
            if instance.model:
                yield Entry(name, problem, ways, options["tol"], options, forms, _TIME_SHARE)


def run(settings: Settings) -> list[str]:
    """The section's paragraphs."""
    races = [race(entry, settings) for entry in entries(settings)]
    goals, convex = _goals(races), list(_beside_cvxpy(settings))
    if convex:
        worst = max(ours / theirs for _, ours, theirs in convex)
        goals.append(("no slower than CVXPY", f"{figure(worst)} of its time at worst", worst <= 1))
    return [
        races_table(races),
        table(["family", "dmdist, s", "CVXPY with Clarabel, s"], convex) if convex else "",
        targets([*goals, *_growth_with_rows(settings)]),
        profile(races, "formulas", settings),
    ]
