"""Kernels between a row and some centres, and the nodes that mark a kernel model as one whole."""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.errors import ProblemError
from dmdist.frontend.fitted.readers import unsupported
from dmdist.frontend.fitted.rows import affine
from dmdist.frontend.tracing.symbolic.elementwise import operate
from dmdist.frontend.tracing.symbolic.products import matmul
from dmdist.frontend.tracing.symbolic.symbols import Long, Symbol, expression
from dmdist.model.columns import Arrays
from dmdist.model.expression import Expr, alone
from dmdist.model.kernel_models import KernelMean, KernelSum

MOST_CENTRES = 20_000


class Radial(NamedTuple):
    """A kernel of `model/kernel_models.py`, with a scale for each feature or one for all."""

    p: float
    scales: Any

    def at(self, features: list[Expr], centres: Floats) -> Any:
        """The kernel at each centre, as a column."""
        square = distances(features, centres, self.scales, "square")
        if self.p == math.inf:
            return operate("exp", -0.5 * square)
        if self.p < 0:
            return (1.0 - 0.5 / self.p * square) ** self.p
        a = math.sqrt(2.0 * self.p) * operate("sqrt", square)
        before = {0.5: 1.0, 1.5: 1.0 + a, 2.5: 1.0 + a + 5.0 / 3.0 * square}[self.p]
        return before * operate("exp", -a)

    @property
    def has_a_slope(self) -> bool:
        """Whether it has one at its centre, and so a Taylor polynomial to be bounded by."""
        return self.p != 0.5

    def weighted(self, features: list[Expr], centres: Floats, weights: Floats) -> Symbol:
        """A weighted sum of the kernel at the centres."""
        written = matmul(weights, self.at(features, centres))
        return self.marked(KernelMean, written, features, KernelSum(*self.scaled(centres), weights))

    def scaled(self, centres: Floats) -> tuple[Floats, Floats]:
        """The scale of each feature, and the centres in those units."""
        return np.resize(self.scales, centres.shape[1]).astype(float), centres * self.scales

    def marked(self, atom: Any, written: Any, features: list[Expr], data: Any) -> Symbol:
        """A model's value as it is written out, in the node that says what it is."""
        if not (expression(written).terms and self.has_a_slope):
            return Symbol(expression(written))
        operands = written.expr, *features
        return Symbol(alone(written.expr.graph.node(atom, operands, self.p, Arrays(*data))))


def dense(centres: Any) -> Floats:
    """A model's centres as an array."""
    if (count := np.shape(centres)[0]) > MOST_CENTRES:
        raise ProblemError(
            f"A kernel model may have {MOST_CENTRES:,} centres, not {count:,}. Use fewer rows."
        )
    return np.array(centres.toarray() if hasattr(centres, "toarray") else centres, dtype=float)


def distances(features: list[Expr], centres: Floats, scales: Any, size: str) -> Any:
    """For each centre, the sum of the "square" or the "absolute" of the scaled differences."""
    if centres.shape[1] != len(features):
        raise ValueError(f"the model takes {centres.shape[1]} features, not {len(features)}")
    parts = zip(np.resize(scales, len(features)).tolist(), features, (centres * scales).T)
    return sum(operate(size, s * Symbol(feature) - Long.of(own)) for s, feature, own in parts)


def inner_products(features: list[Expr], centres: Floats) -> Any:
    """The inner product with each centre, as a column."""
    return Long.of(affine(centres, features))


def named_sum(
    settings: Any, gamma: float, features: list[Expr], centres: Floats, weights: Floats
) -> Any:
    """A weighted sum of the kernel that a model names, with the model's `degree` and `coef0`."""
    name = settings.kernel
    if name == "linear" or not len(centres):
        return affine(weights @ centres, features)
    if name == "rbf":
        return Radial(math.inf, math.sqrt(2.0 * gamma)).weighted(features, centres, weights)
    if name == "laplacian":
        return matmul(weights, operate("exp", -distances(features, centres, gamma, "absolute")))
    if name not in ("poly", "polynomial", "sigmoid"):
        unsupported(f"{type(settings).__name__} with the kernel {getattr(name, '__name__', name)}")
    inner = gamma * inner_products(features, centres) + settings.coef0
    return matmul(weights, operate("tanh", inner) if name == "sigmoid" else inner**settings.degree)
