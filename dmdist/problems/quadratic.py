"""A quadratic, by its matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dmdist.arrays import Floats, finite_array, labels_of
from dmdist.errors import ProblemError
from dmdist.problems.base import Plan, Problem, Request, digest
from dmdist.problems.choice import choose
from dmdist.problems.objectives import LARGEST_VALUE, MatrixObjective
from dmdist.search.domain import Domain

MOST_VARIABLES = 5000
_LARGEST_ENTRY = 1e140  # Its square has to be a number too.


class Quadratic(Problem):
    """x'Qx + c'x. Q need not be symmetric. A DataFrame's labels become the variables' names."""

    def __init__(self, Q: Any, c: Any = None, *, names: Sequence[str] | None = None) -> None:
        shape = getattr(Q, "shape", ())
        if shape and max(shape) > MOST_VARIABLES:
            raise ProblemError(f"Q has shape {shape}, and the limit is n = {MOST_VARIABLES:,}.")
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
            raise ProblemError("c's labels differ from Q's, or are in another order. Reindex c.")
        if max(self.Q.max(), -self.Q.min(), np.abs(self.c).max()) > _LARGEST_ENTRY:
            raise ProblemError(f"Entries may be as large as {_LARGEST_ENTRY:g}. Scale them down.")

    def values(self, points: Floats) -> Floats:
        return np.asarray(((points @ self.Q + self.c) * points).sum(axis=1))

    def degree(self) -> float:
        return 2

    def fingerprint(self, plan: Plan, domain: Domain) -> Any:
        return digest(self.Q, self.c)

    def plan(self, request: Request) -> Plan:
        total = request.options.total
        if total > 1.0 and np.abs(self.Q).max() * total**2 > LARGEST_VALUE:
            raise ProblemError(
                f"Q times total^2 may be as large as {LARGEST_VALUE:g}. Scale it down."
            )
        bordered = np.zeros((self.n + 1, self.n + 1))
        bordered[:-1, :-1], bordered[-1, :-1] = self.Q, self.c
        bordered *= request.sign
        tol = request.tolerance(self.values)
        search, posing = choose(MatrixObjective(bordered, request, tol))
        return Plan(search, tol, self.values, 2, posing)
