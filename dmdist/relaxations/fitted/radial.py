"""Radial kernels of unit variance, numbered as in `model/kernel_models.py`.

A kernel k is an inner product of feature vectors, k(y, z) = <phi(y), phi(z)>. What matters to a
bound is how far phi(z) can be from its Taylor polynomial at a distance r. That follows from the
moments of the kernel's spectral density, which are its even derivatives at 0 but for their signs.
"""

import math

from dmdist.compiler.kernels import inline

_ROOT_3, _ROOT_5 = math.sqrt(3.0), math.sqrt(5.0)


@inline
def profile(p: float, square: float) -> tuple[float, float, float]:
    """The kernel at a squared distance, and its first two derivatives in half that square."""
    if p == math.inf:
        value = math.exp(-0.5 * square)
        return value, -value, value
    if p < 0.0:
        base = 1.0 - 0.5 * square / p
        value = base**p
        return value, -value / base, (1.0 - 1.0 / p) * value / (base * base)
    a = math.sqrt(2.0 * p * square)
    decay = math.exp(-a)
    if p == 1.5:  # The last is only used times a square of the distance, so at 0 any will do.
        return (1.0 + a) * decay, -3.0 * decay, 9.0 * decay / max(a, 1e-100)
    return (1.0 + a + a * a / 3.0) * decay, -5.0 / 3.0 * (1.0 + a) * decay, 25.0 / 3.0 * decay


@inline
def moments(p: float) -> tuple[float, float]:
    """The squared norms of phi's first and second derivatives along a line."""
    if p == 1.5:
        return 3.0, math.inf
    return (5.0 / 3.0, 25.0) if p == 2.5 else (1.0, 3.0 * (1.0 - 1.0 / p))


@inline
def remainders(p: float, r: float) -> tuple[float, float, float]:
    """Bounds on the norm of phi less its Taylor polynomials of degrees 0, 1 and 2.

    Matern's kernels lack the moment that the last one needs. There the remainder's square is an
    integral of the kernel's highest derivative, which is bounded by its tangent at 0.
    """
    second, fourth = moments(p)
    constant = min(math.sqrt(second) * r, math.sqrt(2.0))
    if p == 1.5:
        return constant, math.sqrt(4.0 / 3.0 * (_ROOT_3 * r) ** 3), math.inf
    linear = 0.5 * math.sqrt(fourth) * r * r
    if p == 2.5:
        return constant, linear, math.sqrt(4.0 / 15.0 * (_ROOT_5 * r) ** 5)
    return constant, linear, math.sqrt(5.0 * fourth * (1.0 - 2.0 / p)) * r**3 / 6.0


@inline
def steepest_third(p: float) -> float:
    """A bound on a Matern kernel's third derivative along any line. Others have no need of one."""
    return 10.4 if p == 1.5 else 3.0 if p == 2.5 else math.inf
