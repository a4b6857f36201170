"""For each kind of problem, a size that closes in seconds. The table is in docs/choosing.md."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import dmdist
from benchmarks import costly, families, instances, ratio_families
from benchmarks.checkouts import Solver
from benchmarks.ensembles import Fit
from benchmarks.report import Settings, note, require, table, timed_warm

PAGE = "choosing.md"


def _minimum(problem: dmdist.Problem, **options: Any) -> Solver:
    return partial(dmdist.minimize, problem, backend="serial", **options)


def _family(family: Callable[..., families.Instance], tol: float, n: int, **more: Any) -> Solver:
    return _minimum(dmdist.Formula(family(n, 0, **more).objective, n=n), tol=tol)


def _nowak(n: int, **options: Any) -> Solver:
    density = 0.5 if "upper" in options else 0.9
    return _minimum(dmdist.Quadratic(instances.nowak(n, density, 0)), **options)


def _variance(n: int, **options: Any) -> Solver:
    return _minimum(dmdist.Quadratic(1e4 * instances.sample_covariance(n, 0)), **options)


def _by_sector(n: int) -> Solver:
    return _variance(n, constraints=lambda w: (w.reshape(5, -1) > 0).sum(axis=1) <= 2)


def _nearly_convex(n: int) -> Solver:
    return _minimum(dmdist.Quadratic(instances.nearly_convex(n, 0, 1 + n // 15)))


def _quartic(n: int) -> Solver:
    return _minimum(dmdist.Polynomial(instances.dense_polynomial(n, 4, 0)), tol=1e-5)


def _sum_rate(n: int) -> Solver:
    return _minimum(dmdist.Formula(instances.minus_sum_rate(instances.gains(n, 0)), n=n), tol=1e-5)


def _trees(n: int) -> Solver:
    model = Fit(n, 25 * n, 15 * n, 4).model()
    return _minimum(dmdist.Formula(lambda x: -model.predict([x])[0], n=n), tol=1e-6)


def _responses(n: int) -> Solver:
    def solve() -> dmdist.Result:
        functions = costly.responses(np.random.default_rng(0), n, "S-shaped")
        boxes = [dmdist.black_box(g, increasing=True) for g in functions]
        loss = dmdist.Formula(lambda x: -sum(g(t) for g, t in zip(boxes, x)), n=n)
        return _minimum(loss, m=1000)()

    return solve


def _whole_black_box(family: Callable[..., costly.Case], m: int, n: int) -> Solver:
    return _minimum(family(np.random.default_rng(0), n).problem, m=m)


def _clique(n: int) -> Solver:
    graph = np.triu(np.random.default_rng(0).random((n, n)) < 0.9, 1)
    return lambda: dmdist.max_clique(graph | graph.T, backend="serial").search


_NEEDS: list[tuple[str, str, str, Callable[[int], Solver], int]] = [
    ("a convex quadratic", "`Quadratic(Q, c)`", "least variance", _variance, 1000),
    ("an indefinite one", "the same", "Nowak's, density 0.9", _nowak, 500),
    ("the same in steps of 1%", "`m=100`", "the same", partial(_nowak, m=100), 500),
    ("the same with caps or rows", "`upper=`", "density 0.5", partial(_nowak, upper=0.15), 100),
    ("a nearly convex one", "`Quadratic(Q, c)`", "9 negative eigenvalues", _nearly_convex, 120),
    (
        "at most 10 assets",
        "`max_nonzero=10`",
        "least variance",
        partial(_variance, max_nonzero=10),
        200,
    ),
    ("two names a sector", "`G @ (w > 0) <= 2`", "five sectors", _by_sector, 200),
    ("a polynomial", "`Polynomial(terms)`", "a dense quartic", _quartic, 14),
    (
        "a convex formula, or a ratio",
        "`Formula(f, n=n)`",
        "a Sharpe ratio",
        partial(_family, families.sharpe, 1e-6),
        1000,
    ),
    (
        "the same on many rows",
        "the same",
        "Kelly's growth, 200,000 rows",
        lambda n: _family(families.kelly, 1e-6, n, periods=25 * n**3),
        20,
    ),
    (
        "a few nonconvex terms",
        "the same",
        "a sum of ratios",
        partial(_family, families.ratios, 1e-6),
        300,
    ),
    (
        "a nonconvex term a variable",
        "the same",
        "S-shaped responses",
        partial(_family, families.s_curves, 1e-6),
        100,
    ),
    ("nonconvex throughout", "the same", "a sum rate", _sum_rate, 14),
    (
        "a ratio of moments",
        "the same",
        "a kurtosis",
        partial(_family, ratio_families.least_kurtosis, 1e-4),
        8,
    ),
    (
        "a return over a drawdown",
        "the same",
        "a Calmar ratio, 250 days",
        partial(_family, ratio_families.calmar, 1e-3),
        10,
    ),
    ("boosted trees", "`model.predict([x])[0]`", "300 trees of depth 4", _trees, 20),
    ("a sum of black boxes", "`black_box(g, ...)`", "rising, m = 1,000", _responses, 20),
    (
        "rising code less rising code",
        "`DM(f1, f2, n=n)`",
        "a sum rate, m = 50",
        partial(_whole_black_box, costly.sum_rate, 50),
        5,
    ),
    (
        "code with a greatest slope",
        "`Lipschitz(g, L, n=n)`",
        "waves, m = 50",
        partial(_whole_black_box, costly.waves, 50),
        5,
    ),
    ("a clique", "`max_clique(graph)`", "density 0.9", _clique, 180),
]


def solvers(settings: Settings) -> Iterator[tuple[str, Solver]]:
    """A solver for each row of the table."""
    for need, _, instance, solver_of, n in _NEEDS:
        n = settings.pick(n, 15 if n > 100 else min(n // 2, 10))
        yield f"{need}: {instance}, n={n}", solver_of(n)


def run(settings: Settings) -> list[str]:
    """The section's paragraphs."""
    rows = []
    for (need, call, instance, _, n), (name, solver) in zip(_NEEDS, solvers(settings)):
        result, seconds = timed_warm(solver)
        require(result.success, f"{name} did not close")
        rows.append([need, call, instance, n, seconds])
        note(*rows[-1], result.bounding)
    return [table(["you have", "use", "measured on", "n", "seconds"], rows)]
