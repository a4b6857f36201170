"""copositivity: the sign of the least x'Qx over the simplex."""

import dataclasses
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from dmdist.api.solve import solve
from dmdist.arrays import Floats, labels_of
from dmdist.errors import OptionError
from dmdist.frontend.problems.quadratic import Quadratic
from dmdist.options import Options, parse_run_options
from dmdist.proofs.prover import Prover
from dmdist.rationals import (
    ExactTerms,
    double_below,
    exact_square,
    fractions_of,
    nearest_double,
    power_of_ten,
    quadratic_terms,
)
from dmdist.result import Result
from dmdist.verdicts import CopositivityResult, ExactRange, Verdict, verdict_between

_DEFAULT_RELATIVE_TOL = 1e-9
_LEAST_RELATIVE_TOL = 1e-10
# A sign is known past this share of tol, and the rest is the search's own gap.
_DECISIVE = 0.9


def copositivity(
    Q: Any, *, tol: float | None = None, exact: bool = False, **options: Any
) -> CopositivityResult:
    """Decide whether x'Qx >= 0 for all x >= 0, and stop as soon as that is known.

    "boundary" means that the least value on the simplex is within `tol` of 0. By default that is
    1e-9 of the least diagonal entry or of the most negative entry, whichever is the larger in size.
    With `exact`, or a `proof` to write, there is no tolerance, and Q may hold any rationals.
    """
    also = ("tol", "x0", "proof")
    checked = parse_run_options({"tol": tol, **options}, "copositivity", also)
    if exact or checked.proof:
        return _exactly(Q, checked)
    problem = Quadratic(Q)
    size = _size(problem)
    tol = checked.tol or float(_DEFAULT_RELATIVE_TOL * size)
    if tol < _LEAST_RELATIVE_TOL * size:
        raise OptionError(f"For this matrix tol must be at least {_LEAST_RELATIVE_TOL * size:.3g}.")

    def judged(result: Result) -> CopositivityResult:
        verdict: Verdict = "boundary" if result.success else "undecided"
        if result.fun < -0.99 * _DECISIVE * tol and _exact_value(Q, result.x) < 0:
            verdict = "not_copositive"
        elif result.bound >= _DECISIVE * tol:
            verdict = "strictly_copositive"
        if result.success and result.gap > tol:  # Only the sign is proven, not the optimum.
            result = dataclasses.replace(result, status="target", message="The sign is known.")
        return CopositivityResult(verdict, tol, result)

    return _decided(problem, checked, tol, judged)


class _Rescaled(Quadratic):
    """A matrix of fractions. Its doubles are those of `unit` times it, and so are of usual size."""

    def __init__(self, Q: Any) -> None:
        self._entries = exact_square(Q)
        largest = max(map(abs, self._entries.flat))
        usual = 1e-100 < largest < 1e100 or not largest
        self.unit = Fraction(1) if usual else 1 / power_of_ten(largest)
        super().__init__((self._entries * self.unit).astype(float), names=labels_of(Q))

    def exact_terms(self) -> ExactTerms:
        return quadratic_terms(self._entries)


def _exactly(Q: Any, options: Options) -> CopositivityResult:
    if options.tol is not None:
        raise OptionError("An exact verdict has no tolerance. Leave tol out.")
    problem = _Rescaled(Q)
    prover = Prover(problem, options.proof, problem.unit)

    def judged(result: Result) -> CopositivityResult:
        if prover.best is None or prover.bound is None:
            return CopositivityResult("undecided", 0.0, _in_units(result, problem.unit))
        exact = ExactRange(
            prover.bound, prover.best.value, fractions_of(prover.best.point, problem.n)
        )
        verdict = verdict_between(exact.bound, exact.fun)
        return CopositivityResult(verdict, 0.0, _in_units(result, problem.unit), exact)

    return _decided(problem, options, _DEFAULT_RELATIVE_TOL * _size(problem), judged, prover)


def _in_units(result: Result, unit: Fraction) -> Result:
    """The result with its values in the units of the matrix as it was given."""

    def converted(record: Any) -> dict[str, Any]:
        ends = {"fun": (record.fun, nearest_double), "bound": (record.bound, double_below)}
        finite = {name: end for name, end in ends.items() if math.isfinite(end[0])}
        return {
            name: round_off(Fraction(value) / unit) for name, (value, round_off) in finite.items()
        }

    history = tuple(each._replace(**converted(each)) for each in result.history)
    return dataclasses.replace(result, history=history, **converted(result))


def _size(problem: Quadratic) -> float:
    symmetric = 0.5 * (problem.Q + problem.Q.T)
    return float(max(abs(symmetric.diagonal().min()), -symmetric.min(), 1e-280))


def _decided(
    problem: Quadratic,
    options: Options,
    tol: float,
    judged: Callable[[Result], CopositivityResult],
    prover: Prover | None = None,
) -> CopositivityResult:
    changes: dict[str, Any] = {"tol": (1 - _DECISIVE) * tol, "target": -_DECISIVE * tol}
    if callback := options.callback:
        changes["callback"] = lambda result: callback(judged(result))
    run = options.model_copy(update=changes)
    return judged(solve(problem, "minimize", run, ceiling=_DECISIVE * tol, prover=prover))


def _exact_value(Q: Any, x: Floats) -> Fraction:
    """x'Qx in rational arithmetic, on Q's entries as they were given."""
    support = np.flatnonzero(x)
    entries = Q.toarray() if hasattr(Q, "toarray") else np.asarray(Q)
    weights = [Fraction(weight) for weight in x[support].tolist()]
    block = entries[np.ix_(support, support)].tolist()
    terms = (a * b * Fraction(q) for a, row in zip(weights, block) for b, q in zip(weights, row))
    return sum(terms, Fraction(0))
