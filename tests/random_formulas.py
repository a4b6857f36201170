"""Random NumPy functions that use every operation, and are finite wherever x >= 0."""

import numpy as np
from scipy.special import expit, huber, kl_div, logsumexp, ndtr, xlogy

SMOOTH_UNARY = [
    lambda t: t**2,
    lambda t: t**3,
    lambda t: t**5 / 30,
    lambda t: -t,
    np.tanh,
    lambda t: np.sin(3 * t),
    lambda t: np.cos(5 * t),
    lambda t: np.exp(np.tanh(t) * 2),
    lambda t: np.log(0.1 + t * t),
    lambda t: np.log2(2 + np.sin(t)),
    lambda t: (0.3 + t**2) ** -0.6,
    lambda t: (-0.5 - t**2) ** -3,
    lambda t: (-0.5 - t**2) ** -2,
    lambda t: 2 ** np.sin(t),
    lambda t: expit(5 * t),
    lambda t: np.expm1(np.sin(t)),
    lambda t: np.log1p(0.9 * np.sin(t)),
    lambda t: ndtr(3 * t),
    lambda t: np.tan(np.tanh(t)),
    lambda t: np.arccos(0.9 * np.sin(t)),
]
SMOOTH_BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - 2 * b,
    lambda a, b: a * b,
    lambda a, b: a * b,
    lambda a, b: a / (1 + b * b),
]
UNARY = [
    *SMOOTH_UNARY,
    np.abs,
    lambda t: np.log1p(abs(t)),
    lambda t: np.sqrt(abs(t)),
    lambda t: abs(t) ** 1.7,
    lambda t: 1 / (0.2 + abs(t)),
    lambda t: xlogy(abs(t), abs(t)),
    lambda t: np.cbrt(t - 0.0123),
    lambda t: huber(0.3, t),
    lambda t: np.interp(t, [-0.5, 0, 0.3, 1], [1, 0, 0.5, 0.2]),
    lambda t: np.where(t > 0.1234, 1 - t, t**2),
]
BINARY = [
    *SMOOTH_BINARY,
    lambda a, b: np.log(1 + a * a / (0.5 + b * b)),
    lambda a, b: np.log2(2 + 9 * abs(a) / (0.1 + abs(b))),
    np.maximum,
    np.minimum,
    lambda a, b: np.logaddexp(3 * a, b),
    lambda a, b: np.median(np.array([a, b, 0.2 - a])),
    lambda a, b: np.sort(np.array([a, b, -b, 0.1]))[2:].sum(),
]
SMOOTH = SMOOTH_UNARY, SMOOTH_BINARY


def random_formula(random, n, depth=3, parts=None):
    if depth == 0 or random.random() < 0.12:
        return _leaf(random, n)
    a, (unary, binary) = random_formula(random, n, depth - 1, parts), parts or (UNARY, BINARY)
    if random.random() < 0.45:
        curve = unary[random.integers(len(unary))]
        return lambda x: curve(a(x))
    b, join = random_formula(random, n, depth - 1, parts), binary[random.integers(len(binary))]
    return lambda x: join(a(x), b(x))


def random_convex_formula(random, n, depth=2):
    if depth == 0 or random.random() < 0.2:
        return _convex_leaf(random, n)
    a, b = (random_convex_formula(random, n, depth - 1) for _ in range(2))
    return [
        lambda x: a(x) + 0.3 * b(x),
        lambda x: np.maximum(a(x), b(x)),
        lambda x: np.logaddexp(a(x), b(x)),
        lambda x: np.maximum(a(x), 0) ** 2 + b(x),
    ][random.integers(4)]


def _convex_leaf(random, n):
    """Whole coefficients make ties, and few rows make flat directions."""
    shape = random.choice([1, 3, 8, 200]), n
    A = random.integers(-2, 3, shape) / 2 if random.random() < 0.5 else random.normal(size=shape)
    b, V = random.choice([0.0, 0.25], len(A)), random.normal(size=(n, 2))
    return [
        lambda x: np.abs(A @ x - b).mean(),
        lambda x: np.max(A @ x - b),
        lambda x: np.sort(A @ x)[len(A) // 2 :].mean(),
        lambda x: np.linalg.norm(A @ x - b + 0.01) / len(A) ** 0.5,
        lambda x: x @ (A.T @ A / len(A)) @ x,
        lambda x: logsumexp(3 * A @ x),
        lambda x: -np.log(np.abs(A) @ x + 0.1).mean(),
        lambda x: kl_div(x, np.abs(V[:, 0])).sum(),
        lambda x: -np.sqrt(x) @ np.abs(V[:, 0]),
        lambda x: -np.linalg.slogdet((V.T * x) @ V + 0.1 * np.eye(2))[1],
        lambda x: np.trace(np.linalg.inv((V.T * x) @ V + np.eye(2))),
    ][random.integers(11)]


def _leaf(random, n):
    i, shift = random.integers(n), random.choice([0.0, -0.5, 0.25])
    w = random.integers(-2, 3, n) / 2 if random.random() < 0.5 else random.normal(size=n)
    return [
        lambda x: x[i] + shift,
        lambda x: x @ w + shift,
        lambda x: x @ w + shift,
        lambda x: np.sqrt(x[i]),
        lambda x: xlogy(x, x).sum(),
        lambda x: np.prod(x[: i + 1]) * 4,
        lambda x: np.log1p(30 * x[i] / (1 + 10 * abs(w) @ x)) * (1 if shift else -1),
    ][random.integers(7)]
