"""An objective whose form is known, seen as whatever a search wants: terms, a matrix, a tape."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dmdist.analysis.scales import polynomial_scales
from dmdist.arrays import EPSILON, Floats
from dmdist.atoms.power import Power
from dmdist.combinatorial import bernstein
from dmdist.errors import OptionError
from dmdist.frontend.problem import Posing, Request
from dmdist.model import monomials
from dmdist.model.algebra import add, multiply
from dmdist.model.columns import Affine, Total, column_of, expressions, total
from dmdist.model.expansion import (
    expansion_error,
    expression_of,
    quadratic_of,
    rearranges,
    terms_of,
    without_offset,
)
from dmdist.model.expression import Expr, ExpressionGraph, alone
from dmdist.model.layout import Layout
from dmdist.model.unrolling import unrolled
from dmdist.oracles.terms import Terms
from dmdist.planning.formula_searches import FormulaSearches

LARGEST_VALUE = 1e150
"""Of a quadratic, whose searches square their numbers."""
MOST_CAREFUL_TERMS = 50_000
_MOST_EXPANDED, _MOST_UNROLLED = 100_000_000, 100_000
_WIDEST_SAFE_RANGE, _MOST_VARIABLES_UNEXPANDED = 1e8, 12
_SAMPLED_POINTS, _MOST_VARIABLES_BY_TERMS = 16, 24


class Bordered(NamedTuple):
    """The objective is (x, 1)' matrix (x, 1), to within `error`."""

    matrix: Floats
    error: float = 0.0


class Expanded(NamedTuple):
    """The objective is offset + terms, to within `error`."""

    terms: Terms
    offset: float
    error: float


class Objective(ABC):
    """What is to be minimised, in one request and to within `tol`."""

    degree: float
    term_count: int

    def __init__(self, request: Request, tol: float) -> None:
        self.request, self.tol = request, tol
        self.n, self.total = len(request.domain.lo), request.total

    def unconstrained(self) -> "Objective":
        """The same, in a request with no constraints or caps. It has to be a quadratic."""
        bordered = self.as_quadratic()
        assert bordered is not None
        domain = self.request.domain._replace(hi=np.full(self.n, math.inf))
        request = replace(self.request, constraints=None, domain=domain)
        return MatrixObjective(bordered, request, self.tol)

    @abstractmethod
    def as_quadratic(self) -> Bordered | None:
        """None if it is no quadratic, or would lose its digits as one."""

    @abstractmethod
    def _terms(self) -> tuple[Terms, float]:
        """Its terms, and their error."""

    @property
    def expandable(self) -> bool:
        """Whether all the monomials of its degree are few enough to list."""
        if self.degree > bernstein.HIGHEST_DEGREE:
            return False
        return monomials.count(self.n, int(self.degree)) <= bernstein.MOST_COEFFICIENTS

    @property
    def cheap_to_expand(self) -> bool:
        """Whether it is worth listing them unasked."""
        return self.expandable

    @cached_property
    def expanded(self) -> Expanded:
        """As a polynomial's terms."""
        terms, error = self._terms()
        offset = 0.0
        if self.request.attempt.presolve:
            terms, offset = without_offset(terms, self.n, self.total)
        return Expanded(terms, offset, error + EPSILON * abs(offset))

    def posing_of_terms(self, rounding: float, offset: float = 0.0) -> Posing:
        """For a search of `expanded` that has this rounding, and takes out this offset too."""
        terms = self.expanded.terms
        return Posing(
            self.expanded.offset + offset,
            self.expanded.error + rounding,
            partial(polynomial_scales, terms, self.request.domain, offset),
            sharpens=len(terms.coefficients) <= MOST_CAREFUL_TERMS,
        )

    def as_formula(self) -> FormulaSearches:
        """Any objective can be searched as one."""
        terms, offset, _ = self.expanded
        sampled = terms.at(self.request.domain.sample(_SAMPLED_POINTS))

        def finish(own: Posing) -> Posing:
            return self.posing_of_terms(own.allowance, own.offset).as_patient_as(own)

        request = self.request.shifted(offset)
        graph = request.constraints.graph if request.constraints else ExpressionGraph(self.n)
        return FormulaSearches(
            expression_of(terms, list(map(alone, graph.variables))),
            request,
            self.tol,
            sampled,
            None,
            finish,
        )


class MatrixObjective(Objective):
    """(x, 1)' B (x, 1)"""

    def __init__(self, bordered: Bordered, request: Request, tol: float) -> None:
        super().__init__(request, tol)
        self._bordered, self.degree, self.term_count = bordered, 2, bordered.matrix.size

    def as_quadratic(self) -> Bordered:
        return self._bordered

    def as_formula(self) -> FormulaSearches:
        """Under constraints a large one is a product of two columns, which is quick to lay out."""
        request, (matrix, error) = self.request, self._bordered
        if not request.constraints or self.n <= _MOST_VARIABLES_BY_TERMS:
            return super().as_formula()
        graph, n = request.constraints.graph, self.n
        x, pulls = (
            column_of(Affine(rows, np.zeros(n)), graph)
            for rows in (np.eye(n), matrix[:n, :n].copy())
        )
        (linear,) = expressions(Affine(matrix[n:, :n] + matrix[:n, n], matrix[n, n:]), graph)
        points = np.pad(
            request.domain.sample(_SAMPLED_POINTS), ((0, 0), (0, 1)), constant_values=1.0
        )
        return FormulaSearches(
            add(total(multiply(x, pulls), n), linear),
            request,
            self.tol,
            ((points @ matrix) * points).sum(axis=1),
            finish=lambda own: own._replace(allowance=own.allowance + error),
        )

    def _terms(self) -> tuple[Terms, float]:
        return _upper_terms(self._bordered.matrix), self._bordered.error


class TermsObjective(Objective):
    """A polynomial."""

    def __init__(self, terms: Terms, request: Request, tol: float) -> None:
        super().__init__(request, tol)
        self._given = terms
        self.term_count, self.degree = terms.factors.shape

    def as_quadratic(self) -> Bordered | None:
        if self.degree > 2:
            return None
        (coefficients, factors), bordered = self._given, np.zeros((self.n + 1, self.n + 1))
        second = factors[:, 1] if self.degree == 2 else np.full(len(factors), -1)
        np.add.at(bordered, (factors[:, 0], second), coefficients)
        return Bordered(bordered)

    def _terms(self) -> tuple[Terms, float]:
        return self._given, 0.0


class ExpressionObjective(Objective):
    """A formula, with its tape and some of its values."""

    def __init__(
        self, expression: Expr, layout: Layout, sampled: Floats, request: Request, tol: float
    ) -> None:
        super().__init__(request, tol)
        self._written, self._layout, self._sampled = expression, layout, sampled
        self.degree, self.term_count = expression.degree(), 0
        if self.degree < math.inf and (self.degree > 2 or rearranges(expression)):
            nodes = (node for node in expression.used_nodes() if node.degree > 1)
            self.term_count = sum(max(node.length, 1) for node in nodes)
            columns = expression.graph.has_columns
            if columns and self.term_count * self.n > _MOST_UNROLLED:
                self.degree = math.inf

    @property
    def cheap_to_expand(self) -> bool:
        return (
            self.expandable
            and self.term_count * monomials.count(self.n, int(self.degree)) < _MOST_EXPANDED
        )

    def as_quadratic(self) -> Bordered | None:
        if self.degree > 2:
            return None
        bordered = self._bordered()
        sizes = np.abs(bordered.matrix[bordered.matrix != 0])
        overflows = not sizes.max(initial=0.0) * max(self.total, 1.0) ** 2 < LARGEST_VALUE
        mixed = len(sizes) and sizes.max() > _WIDEST_SAFE_RANGE * sizes.min()
        return None if overflows or (mixed and self._better_unexpanded()) else bordered

    def as_formula(self) -> FormulaSearches:
        return FormulaSearches(self._written, self.request, self.tol, self._sampled, self._layout)

    @cached_property
    def _expression(self) -> Expr:
        """In a form that can be expanded."""
        written = self._written
        columns = written.terms and written.graph.has_columns
        return (
            unrolled(written) if columns and (self.degree > 2 or rearranges(written)) else written
        )

    def _better_unexpanded(self) -> bool:
        """Expanding (1e8 * (x1 - x2))^2 + x3 would drown x3 in rounding."""
        terms = self._expression.terms
        squares = any(node.atom is Power and len(node.operands[0].terms) > 1 for node in terms)
        squares |= any(node.atom is Total for node in terms)
        few = self.n <= _MOST_VARIABLES_UNEXPANDED
        return few and (squares or not self.request.attempt.presolve)

    def _bordered(self) -> Bordered:
        centre = self.request.attempt.presolve
        return Bordered(*quadratic_of(self._expression, self.n, self.total, centre=centre))

    def _terms(self) -> tuple[Terms, float]:
        if self.degree <= 2:
            matrix, error = self._bordered()
            return _upper_terms(matrix), error
        if not self.expandable:
            raise OptionError(
                f"bounding={self.request.paper_bound!r} needs two rising parts, which this formula "
                "does not show. Leave bounding out, or give the parts as a DM."
            )
        expression = self._expression
        return terms_of(expression, self.n, self.total), expansion_error(expression, self.total)


def _upper_terms(bordered: Floats) -> Terms:
    upper = np.triu(bordered + np.tril(bordered, -1).T)
    factors = np.argwhere(upper)
    return Terms(upper[upper != 0], np.where(factors < len(bordered) - 1, factors, -1))
