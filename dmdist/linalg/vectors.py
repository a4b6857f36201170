"""Vector operations for kernels, which allocate nothing."""

from typing import Any

from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline


@inline
def copy(source: Any, target: Any) -> None:
    """Slice assignment, without its check for overlap, which allocates."""
    for i in range(len(source)):
        target[i] = source[i]


@inline
def fill(target: Any, value: Any) -> None:
    """Sets every entry."""
    for i in range(len(target)):
        target[i] = value


@inline
def sum_of(values: Floats) -> float:
    """The sum of a vector."""
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@inline
def dot(a: Floats, b: Floats) -> float:
    """The inner product."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inline
def long_dot(a: Floats, b: Floats) -> float:
    """The inner product of long vectors, in four sums, so that no addition waits for the last."""
    first = second = third = fourth = 0.0
    most = len(b) - len(b) % 4
    for i in range(most // 4):
        first, second = first + a[4 * i] * b[4 * i], second + a[4 * i + 1] * b[4 * i + 1]
        third, fourth = third + a[4 * i + 2] * b[4 * i + 2], fourth + a[4 * i + 3] * b[4 * i + 3]
    return first + second + third + fourth + dot(a[most:], b[most:])


@inline
def add_multiple(factor: float, source: Floats, target: Floats) -> None:
    """Adds factor times the source to the target."""
    for i in range(len(source)):
        target[i] += factor * source[i]


@inline
def quadratic_form(matrix: Floats, u: Floats, product: Floats) -> float:
    """Returns u'Mu and writes Mu, for a symmetric M and a sparse u."""
    fill(product, 0.0)
    for i in range(len(u)):
        if u[i] != 0.0:
            add_multiple(u[i], matrix[i], product)
    return dot(u, product)
