"""Random NumPy functions that use every operation, and are finite wherever x >= 0."""

import numpy as np
from scipy.special import expit, xlogy

UNARY = [
    lambda t: t**2,
    lambda t: t**3,
    lambda t: t**5 / 30,
    lambda t: -t,
    np.abs,
    np.tanh,
    lambda t: np.sin(3 * t),
    lambda t: np.cos(5 * t),
    lambda t: np.exp(np.tanh(t) * 2),
    lambda t: np.log(0.1 + t * t),
    lambda t: np.log1p(abs(t)),
    lambda t: np.log2(2 + np.sin(t)),
    lambda t: np.sqrt(abs(t)),
    lambda t: abs(t) ** 1.7,
    lambda t: (0.3 + t**2) ** -0.6,
    lambda t: 1 / (0.2 + abs(t)),
    lambda t: (-0.5 - t**2) ** -3,
    lambda t: (-0.5 - t**2) ** -2,
    lambda t: xlogy(abs(t), abs(t)),
    lambda t: 2 ** np.sin(t),
    lambda t: expit(5 * t),
    lambda t: np.expm1(np.sin(t)),
    lambda t: np.log1p(0.9 * np.sin(t)),
]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - 2 * b,
    lambda a, b: a * b,
    lambda a, b: a * b,
    lambda a, b: a / (1 + b * b),
    lambda a, b: np.log(1 + a * a / (0.5 + b * b)),
    lambda a, b: np.log2(2 + 9 * abs(a) / (0.1 + abs(b))),
    np.maximum,
    np.minimum,
]


def random_formula(random, n, depth=3):
    if depth == 0 or random.random() < 0.12:
        return _leaf(random, n)
    a = random_formula(random, n, depth - 1)
    if random.random() < 0.45:
        curve = UNARY[random.integers(len(UNARY))]
        return lambda x: curve(a(x))
    b, join = random_formula(random, n, depth - 1), BINARY[random.integers(len(BINARY))]
    return lambda x: join(a(x), b(x))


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
