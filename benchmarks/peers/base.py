"""What a peer has to offer: solving a standard form, or building a model term by term."""

import importlib.util
import math
from typing import Any, NamedTuple

import numpy as np

from benchmarks.standard_forms import StandardForm
from dmdist.arrays import Floats


class Answer(NamedTuple):
    """What a peer has found and proven."""

    closed: bool
    x: Floats | None
    bound: float
    value: float = math.inf


class Peer:
    """A solver, for one minimisation."""

    name: str
    module: str

    @classmethod
    def installed(cls) -> bool:
        """Whether its package is there."""
        return importlib.util.find_spec(cls.module) is not None

    @staticmethod
    def takes(form: StandardForm) -> bool:
        """Whether it is raced on this standard form."""
        return False

    def solve(self, form: StandardForm, tol: float, seconds: float) -> Answer:
        """Solves a standard form to an absolute gap. The answer is in the form's own terms."""
        raise NotImplementedError


class Modeller(Peer):
    """A peer that takes nonlinear expressions."""

    formulas_only = False
    """Whether it is left out where dmdist is given a matrix or a polynomial's coefficients."""

    def variable(self, lo: float, hi: float, *, integer: bool = False) -> Any:
        """A new variable."""
        raise NotImplementedError

    def require(self, relation: Any) -> None:
        """Adds a constraint."""
        raise NotImplementedError

    def implied(self, equation: Any) -> None:
        """Adds an equation that follows from the others, to strengthen the relaxation."""
        self.require(equation)

    def log(self, argument: Any) -> Any:
        """The logarithm."""
        raise NotImplementedError

    def xlogx(self, argument: Any) -> Any:
        """The argument times its logarithm."""
        return argument * self.log(argument)

    def exp(self, argument: Any) -> Any:
        """The exponential."""
        raise NotImplementedError

    def sqrt(self, argument: Any) -> Any:
        """The square root."""
        raise NotImplementedError

    def positive_part(self, argument: Any) -> Any:
        """The greater of the argument and 0."""
        raise NotImplementedError

    def total(self, terms: Any) -> Any:
        """A sum, in linear time."""
        raise NotImplementedError

    def equal_to(self, expression: Any, lo: float = -math.inf, hi: float = math.inf) -> Any:
        """Something that stands for an expression, whose values are known to lie in that range."""
        raise NotImplementedError

    def quotient(self, above: Any, below: Any, lo: float, hi: float) -> Any:
        """Something that stands for a quotient with a positive denominator and that range."""
        raise NotImplementedError

    def above(self, *expressions: Any) -> Any:
        """Something that is at least each expression, for an objective that rises with it."""
        raise NotImplementedError

    def minimise(self, objective: Any, x: Any, tol: float, seconds: float) -> Answer:
        """Solves the model to an absolute gap."""
        raise NotImplementedError

    def form(self, Q: Floats, x: Any) -> Any:
        """The quadratic form x'Qx."""
        pairs = zip(*np.triu_indices(len(Q)))
        return self.total(float(Q[i, j] * (1 if i == j else 2)) * x[i] * x[j] for i, j in pairs)

    def dot(self, weights: Any, x: Any) -> Any:
        """A linear form."""
        return self.total(float(w) * v for w, v in zip(weights, x) if w)

    def simplex(self, n: int, lo: float = 0.0, hi: float = 1.0) -> list[Any]:
        """Variables that sum to 1."""
        x = [self.variable(lo, hi) for _ in range(n)]
        self.require(self.total(x) == 1)
        return x

    def linear(
        self, weights: Floats, x: Any, constant: float = 0.0, ends: tuple[float, ...] = ()
    ) -> Any:
        """Something that stands for an affine form, by default with its range on the simplex."""
        ends = ends or (constant + weights.min(), constant + weights.max())
        return self.equal_to(self.dot(weights, x) + constant, *ends)
