"""Whether a model's objective is a polynomial, and how large it would be as one."""

import math
from typing import NamedTuple

from dmdist.model import monomials
from dmdist.model.expansion import rearranges
from dmdist.model.expression import Expr
from dmdist.model.functions import Bordered, Expression
from dmdist.model.model import Model, once_a_model
from dmdist.oracles.terms import Terms

_HIGHEST_DEGREE, _MOST_COEFFICIENTS = 16, 20_000  # Of a polynomial with all its monomials listed.
_MOST_EXPANDED, _MOST_UNROLLED = 100_000_000, 100_000


class PolynomialSize(NamedTuple):
    """The number of variables, the degree, which is infinite if there is none, and the terms."""

    n: int
    degree: float
    terms: int
    as_terms: bool = True
    """Whether it is given by its terms, and so needs no expanding."""

    @property
    def is_listable(self) -> bool:
        """Whether all the monomials of its degree are few enough to list."""
        return self.degree <= _HIGHEST_DEGREE and self._monomials <= _MOST_COEFFICIENTS

    @property
    def is_cheap_to_list(self) -> bool:
        """Whether it is worth listing them unasked."""
        return self.is_listable and (self.as_terms or self.terms * self._monomials < _MOST_EXPANDED)

    @property
    def _monomials(self) -> int:
        return monomials.count(self.n, int(self.degree))


@once_a_model
def polynomial_size(model: Model) -> PolynomialSize:
    """The size of an objective that is a matrix, a polynomial or an expression."""
    objective, n = model.objective, model.n
    if isinstance(objective, Bordered):
        return PolynomialSize(n, 2, n * (n + 1) // 2)
    if isinstance(objective, Terms):
        return PolynomialSize(n, objective.factors.shape[1], len(objective.factors))
    assert isinstance(objective, Expression)
    return size_of_polynomial(objective.expr, n)


def size_of_polynomial(expr: Expr, n: int) -> PolynomialSize:
    """The size of an expression in n variables."""
    degree, terms = expr.degree(), 0
    if degree < math.inf and (degree > 2 or rearranges(expr)):
        terms = sum(max(node.length, 1) for node in expr.used_nodes() if node.degree > 1)
        degree = math.inf if expr.graph.has_columns and terms * n > _MOST_UNROLLED else degree
    return PolynomialSize(n, degree, terms, as_terms=False)
