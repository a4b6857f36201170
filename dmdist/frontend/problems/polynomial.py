"""A polynomial, by its terms."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dmdist.arrays import Floats, finite_array
from dmdist.errors import ProblemError
from dmdist.frontend.problem import Problem, digest
from dmdist.frontend.problems.expressions import formulate
from dmdist.frontend.request import Formulation, Request, Values
from dmdist.model.expansion import expression_of
from dmdist.model.expression import MOST_VARIABLES, Expr, ExpressionGraph
from dmdist.oracles.terms import Terms
from dmdist.polytope.domain import Domain
from dmdist.rationals import ExactTerms, exact_array

HIGHEST_DEGREE = 200
MOST_TERMS = 100_000


class Polynomial(Problem):
    """The sum of coefficient * x1^a1 * ... * xn^an, given as {(a1, ..., an): coefficient}."""

    def __init__(
        self, terms: Mapping[tuple[int, ...], float], *, names: Sequence[str] | None = None
    ) -> None:
        exponents = _exponents(terms)
        super().__init__(exponents.shape[1], names, MOST_VARIABLES)
        coefficients = finite_array(list(terms.values()), "The polynomial's coefficients")
        if coefficients.ndim != 1:
            raise ProblemError("Each of the polynomial's coefficients must be one number.")
        exponents, coefficients = exponents[coefficients != 0], coefficients[coefficients != 0]
        degrees = exponents.sum(axis=1)
        factors = np.full((len(exponents), max(degrees.max(initial=0), 1)), -1)
        variables = np.tile(np.arange(self.n), len(exponents)).repeat(exponents.ravel())
        factors[np.arange(factors.shape[1]) < degrees[:, None]] = variables
        self._terms, self._given = Terms(coefficients, factors), dict(terms)

    def values(self, points: Floats) -> Floats:
        return self._terms.at(points)

    def expression(self, graph: ExpressionGraph) -> Expr:
        return expression_of(self._terms, graph.x)

    def gradient(self, x: Floats) -> Floats:
        (coefficients, factors), slopes = self._terms, np.zeros(self.n + 1)
        for k in range(factors.shape[1]):
            others = np.append(x, 1.0)[np.delete(factors, k, axis=1)].prod(axis=1)
            np.add.at(slopes, factors[:, k], coefficients * others)
        return slopes[:-1]

    def exact_terms(self) -> ExactTerms:
        coefficients = exact_array(list(self._given.values()), "The coefficients")
        factors = (tuple(np.arange(self.n).repeat(powers).tolist()) for powers in self._given)
        return {own: c for own, c in zip(factors, coefficients) if c}

    def degree(self) -> float:
        return int(self._terms.factors.shape[1])

    def fingerprint(self, values: Values, domain: Domain) -> Any:
        return digest(*self._terms)

    def plan(self, request: Request) -> Formulation:
        if not np.isfinite(self._terms.sizes(request.total).sum()):
            raise ProblemError("At this total the polynomial overflows. Scale the variables down.")
        if request.transform.shift.any() or request.transform.is_scaled:
            return formulate(self.expression, request, self.values)
        values = request.transformed(self.values)
        terms, tol = self._terms.times(request.sign), request.tolerance(values)
        return request.formulation(terms, values, tol, degree=self.degree())


def _exponents(terms: Any) -> np.ndarray:
    example = "as in {(2, 0, 1): 3.0, (0, 1, 0): -1.0}"
    if not isinstance(terms, Mapping) or not 0 < len(terms) <= MOST_TERMS:
        raise ProblemError(
            f"A polynomial maps exponents to 1 to {MOST_TERMS:,} coefficients, {example}."
        )
    length = math.nan
    for key in terms:
        integer = isinstance(key, tuple) and all(isinstance(a, int | np.integer) for a in key)
        if not integer or min(key, default=0) < 0 or len(key) > length or len(key) < length:
            raise ProblemError(
                f"{key!r} cannot be a term's exponents. Each term needs a tuple of whole numbers "
                f"from 0 up, one for each variable, {example}."
            )
        if sum(key) > HIGHEST_DEGREE:
            raise ProblemError(f"A polynomial's degree may be {HIGHEST_DEGREE}. Use a Formula.")
        length = len(key)
    return np.array(list(terms), dtype=np.int64)
