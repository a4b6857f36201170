"""Kernel models as nodes of a formula.

Each node's first operand is its value, written out term by term, and the others are its features.
So any search can take it, and one that knows these atoms can bound it as a whole. Its number p
names a radial kernel, in which a feature counts times its scale: Matern's of order p, where that is
1.5 or 2.5; the Gaussian, where it is infinite; or the rational quadratic with the exponent p < 0.
"""

from collections.abc import Sequence
from typing import NamedTuple

from dmdist.arrays import Floats
from dmdist.atoms.base import Atom


class KernelMean(Atom):
    """A weighted sum of the kernel at some centres. Its data is a `KernelSum`."""


class KernelVariance(Atom):
    """A Gaussian process's variance, which is not negative. Its data is a `Posterior`."""

    @classmethod
    def nonnegative(cls, arguments: Sequence[bool], p: float) -> bool:
        return True


class KernelSum(NamedTuple):
    """The centres are scaled already."""

    scales: Floats
    centres: Floats
    weights: Floats


class Posterior(NamedTuple):
    """The variance is the prior's, less the square of `whitening` times the covariances."""

    scales: Floats
    centres: Floats
    whitening: Floats
    """The inverse of the Cholesky factor of the observations' covariance."""
    prior: Floats
    """The factor of the radial kernel, a constant covariance, and the white noise."""
