"""scikit-learn's Gaussian process regression. Only private attributes have its targets' scale."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from dmdist.arrays import Floats
from dmdist.errors import ProblemError
from dmdist.frontend.fitted.kernels import Radial, dense, distances, inner_products
from dmdist.frontend.fitted.readers import Reader
from dmdist.frontend.fitted.rows import Row, affine, single, vector
from dmdist.frontend.tracing.symbolic.elementwise import operate
from dmdist.frontend.tracing.symbolic.products import matmul, vector_sum
from dmdist.frontend.tracing.symbolic.symbols import Long, Symbol, expression, plain
from dmdist.model.expression import Expr
from dmdist.model.kernel_models import KernelVariance, Posterior

MOST_OBSERVATIONS = 1500
"""For a deviation, whose formula has half their square of terms."""


class Term(NamedTuple):
    """A kernel is a sum of these: a factor times some kernels, or times white noise and those."""

    factor: float
    kernels: tuple[Any, ...] = ()
    is_noise: bool = False


class GaussianProcess(Reader):
    """Each radial term of the mean is bounded whole, and so is a deviation that has just one."""

    reads = "GaussianProcessRegressor"

    def predict(self, row: Row, return_std: bool = False) -> Any:
        model, features = self.model, row.numbers
        terms, centres = self._terms(model.kernel_), dense(model.X_train_)
        columns = np.reshape(model.alpha_, (len(centres), -1)).T
        means = vector([self._mean(terms, features, centres, weights) for weights in columns])
        means = single(means * model._y_train_std + model._y_train_mean)
        if not return_std:
            return means
        deviation = operate("sqrt", self._variance(terms, features, centres))
        return means, single(deviation * np.resize(model._y_train_std, len(columns)))

    def _terms(self, kernel: Any) -> list[Term]:
        name = type(kernel).__name__
        if name == "Sum":
            return self._terms(kernel.k1) + self._terms(kernel.k2)
        if name == "Product":
            return [
                Term(a.factor * b.factor, a.kernels + b.kernels, a.is_noise or b.is_noise)
                for a in self._terms(kernel.k1)
                for b in self._terms(kernel.k2)
            ]
        if name == "ConstantKernel":
            return [Term(float(kernel.constant_value))]
        if name == "WhiteKernel":
            return [Term(float(kernel.noise_level), is_noise=True)]
        return [Term(1.0, (self._radial(kernel) or kernel,))]

    def _radial(self, kernel: Any) -> Radial | None:
        name = type(kernel).__name__
        if name in ("DotProduct", "ExpSineSquared", "Exponentiation"):
            return None
        if name not in ("RBF", "Matern", "RationalQuadratic"):
            self.refuse(f"with the kernel {name}")
        p = -kernel.alpha if name == "RationalQuadratic" else getattr(kernel, "nu", math.inf)
        if p > 0 and p not in (0.5, 1.5, 2.5, math.inf):
            self.refuse(f"with a Matern kernel of nu={p}", "Use 0.5, 1.5, 2.5 or inf")
        return Radial(float(p), 1.0 / np.squeeze(kernel.length_scale))

    def _mean(
        self, terms: list[Term], features: list[Expr], centres: Floats, weights: Floats
    ) -> Any:
        total: Any = 0.0
        for term in (term for term in terms if not term.is_noise):
            if radial := _lone_radial(term):
                total += radial.weighted(features, centres, term.factor * weights)
            else:
                total += matmul(weights, self._covariances([term], features, centres))
        return total

    def _variance(self, terms: list[Term], features: list[Expr], centres: Floats) -> Any:
        if len(centres) > MOST_OBSERVATIONS:
            raise ProblemError(
                f"A Gaussian process whose deviation is used may have {MOST_OBSERVATIONS:,} rows, "
                f"not {len(centres):,}. Fit it to fewer."
            )
        whitening = solve_triangular(self.model.L_, np.eye(len(centres)), lower=True)
        covariances = list(map(expression, plain(self._covariances(terms, features, centres))))
        explained = vector_sum(operate("square", affine(whitening, covariances)))
        written = operate("maximum", self._prior(terms, features) - explained, 0.0)
        varying = [term for term in terms if term.kernels]
        if len(varying) != 1 or not (radial := _lone_radial(varying[0])):
            return written
        constant = sum(term.factor for term in terms if not (term.kernels or term.is_noise))
        prior = varying[0].factor, constant, sum(term.factor for term in terms if term.is_noise)
        data = Posterior(*radial.scaled(centres), whitening, np.array(prior))
        return radial.marked(KernelVariance, written, features, data)

    def _covariances(self, terms: list[Term], features: list[Expr], centres: Floats) -> Any:
        """The covariance with each centre, as a column."""
        total: Any = Long(Symbol(Expr(0.0)), len(centres))
        for term in (term for term in terms if not term.is_noise):
            parts = (self._covariance(kernel, features, centres) for kernel in term.kernels)
            total = total + math.prod(parts, start=term.factor)
        return total

    def _covariance(self, kernel: Any, features: list[Expr], centres: Floats) -> Any:
        if isinstance(kernel, Radial):
            return kernel.at(features, centres)
        if hasattr(kernel, "exponent"):
            return (
                self._covariances(self._terms(kernel.kernel), features, centres) ** kernel.exponent
            )
        if hasattr(kernel, "sigma_0"):
            return inner_products(features, centres) + kernel.sigma_0**2
        turns = operate("sqrt", distances(features, centres, 1.0, "square")) / kernel.periodicity
        return operate("exp", -2.0 * (operate("sin", math.pi * turns) / kernel.length_scale) ** 2)

    def _prior(self, terms: list[Term], features: list[Expr]) -> Any:
        """The variance before any observation."""

        def of_kernel(kernel: Any) -> Any:
            if hasattr(kernel, "exponent"):
                return self._prior(self._terms(kernel.kernel), features) ** kernel.exponent
            if hasattr(kernel, "sigma_0"):
                return vector_sum(operate("square", vector(features))) + kernel.sigma_0**2
            return 1.0

        return sum(math.prod(map(of_kernel, term.kernels), start=term.factor) for term in terms)


def _lone_radial(term: Term) -> Radial | None:
    is_one = len(term.kernels) == 1 and not term.is_noise and isinstance(term.kernels[0], Radial)
    return term.kernels[0] if is_one else None
