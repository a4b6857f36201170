"""A quadratic, by its matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dmdist.arrays import EPSILON, Floats, finite_array, labels_of
from dmdist.errors import ProblemError
from dmdist.frontend.problem import Problem, digest, user_function
from dmdist.frontend.request import Formulation, Request, Values
from dmdist.frontend.tracing.trace import trace
from dmdist.labels import aligned, labels_in_order
from dmdist.model.expression import Expr, ExpressionGraph
from dmdist.model.functions import Bordered
from dmdist.polytope.domain import Domain
from dmdist.presolve.conversions import LARGEST_VALUE
from dmdist.rationals import MOST_VARIABLES as MOST_EXACT
from dmdist.rationals import ExactTerms, as_given, quadratic_terms, restored

MOST_VARIABLES = 5000
_LARGEST_ENTRY = 1e140  # Its square has to be a number too.


class Quadratic(Problem):
    """x'Qx + c'x. Q need not be symmetric. A DataFrame's labels become the variables' names."""

    def __init__(self, Q: Any, c: Any = None, *, names: Sequence[str] | None = None) -> None:
        shape = getattr(Q, "shape", ())
        if shape and max(shape) > MOST_VARIABLES:
            raise ProblemError(f"Q has shape {shape}, and the limit is n = {MOST_VARIABLES:,}.")
        order = labels_in_order(Q) if names is None else list(map(str, names))
        Q, c = (aligned(each, order) if order else each for each in (Q, c))
        self.Q = finite_array(Q.toarray() if hasattr(Q, "toarray") else Q, "Q")
        if self.Q.ndim != 2 or self.Q.shape[0] != self.Q.shape[1]:
            raise ProblemError(f"Q must be a square matrix, but its shape is {self.Q.shape}.")
        labels = labels_of(Q)
        super().__init__(len(self.Q), labels if names is None else names, MOST_VARIABLES)
        if self.labels is None and hasattr(Q, "columns"):
            self.labels = tuple(map(str, Q.columns))
        self.c = np.zeros(self.n) if c is None else finite_array(c, "c")
        if self.c.shape != (self.n,):
            raise ProblemError(f"c must be a vector of {self.n}, but its shape is {self.c.shape}.")
        if labels and (own := labels_of(c)) and own != labels:
            raise ProblemError("c's labels differ from Q's. Give it the same ones.")
        if max(self.Q.max(), -self.Q.min(), np.abs(self.c).max()) > _LARGEST_ENTRY:
            raise ProblemError(
                f"Entries may be as large as {_LARGEST_ENTRY:g}. Scale them down, "
                "or for copositivity give exact=True."
            )
        self._given = (
            as_given(Q, self.Q) if self.n <= MOST_EXACT else None,
            as_given(self.c if c is None else c, self.c),
        )

    def values(self, points: Floats) -> Floats:
        return np.asarray(((points @ self.Q + self.c) * points).sum(axis=1))

    def expression(self, graph: ExpressionGraph) -> Expr:
        Q, c = self.Q, self.c
        return trace(user_function(lambda x: x @ Q @ x + c @ x, "Q", vectorized=False), graph)

    def gradient(self, x: Floats) -> Floats:
        return self.Q @ x + x @ self.Q + self.c

    def exact_terms(self) -> ExactTerms:
        Q, c = map(restored, (self.Q, self.c), self._given, "Qc")
        return quadratic_terms(Q) | {(j,): entry for j, entry in enumerate(c) if entry}

    def degree(self) -> float:
        return 2

    def fingerprint(self, values: Values, domain: Domain) -> Any:
        return digest(self.Q, self.c)

    def plan(self, request: Request) -> Formulation:
        total = request.total
        if total > 1.0 and np.abs(self.Q).max() * total**2 > LARGEST_VALUE:
            raise ProblemError(
                f"Q times total^2 may be as large as {LARGEST_VALUE:g}. Scale it down."
            )
        values, width = request.transformed(self.values), request.transform.width
        bordered, error = np.zeros((width + 1, width + 1)), 0.0
        bordered[: self.n, : self.n], bordered[-1, : self.n] = self.Q, self.c
        if (shift := request.transform.shift).any():
            bordered[-1, : self.n] += shift @ (self.Q + self.Q.T)
            bordered[-1, -1] = self.values(shift[None, :])[0]
            pulls = np.abs(shift) @ (np.abs(self.Q) + np.abs(self.Q.T)) + np.abs(self.c)
            error = 4.0 * EPSILON * float((pulls * request.transform.scale).max() * total)
        if request.transform.is_scaled:
            units = np.pad(request.transform.scale, (0, width + 1 - self.n), constant_values=1.0)
            bordered *= np.outer(units, units)
        bordered *= request.sign
        return request.formulation(
            Bordered(bordered, error), values, request.tolerance(values), degree=2
        )
