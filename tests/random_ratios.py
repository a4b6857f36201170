"""Seeded ratios, moments, perspectives, drawdowns, clipped products and eigenvalues, to minimise.

The data has ties, repeated and constant columns, and scales from 1e-4 to 1e3.
"""

import numpy as np
from scipy.special import huber, logsumexp
from scipy.stats import gmean, kurtosis, moment, skew


def returns(random, n, rows=None):
    """Every mixture gains in the first two rows, and loses in the next two."""
    R = (
        random.standard_t(4, (rows or random.choice([12, 310]), n)).clip(-6, 6)
        + random.normal() / 3
    )
    R = R.round(1) + 0.0123 if random.random() < 0.3 else R
    R[:4] = (0.2 + np.abs(R[:4])) * [[1], [1.5], [-1], [-1.5]]
    if random.random() < 0.2:
        R[:, -1] = R[:, 0]
    return R


def _one_of(random, *functions):
    """One of them, with either sign, at some scale, and perhaps beside a constant."""
    f, scale = functions[random.integers(len(functions))], 10.0 ** random.choice([0, 0, -4, 3])
    sign, shift = random.choice([1, -1]), random.choice([0, 0, 1.5, -1e4])
    return lambda x: sign * scale * (f(x) + shift)


def ratio(random, n):
    R, (a, b) = returns(random, n), random.normal(size=(2, n))
    Q, S, p = random.normal(size=(n, n)), np.cov(R.T), random.dirichlet(np.ones(len(R)))
    if random.random() < 0.1:
        return lambda x: (a @ x + 0.1 * np.sum(x > 0)) / np.sqrt(x @ S @ x)
    return _one_of(
        random,
        lambda x: (r := R @ x)[r > 0].sum() / -r[r < 0].sum(),
        lambda x: p @ np.maximum(R @ x, 0) / (p @ np.maximum(-R @ x, 0)),
        lambda x: (abs(r := R @ x) + r).mean() / (abs(r) - r).mean(),
        lambda x: np.maximum(r := R @ x, 0).mean() / np.sqrt(np.mean(np.minimum(r, 0) ** 2)),
        lambda x: (r := R[:12] @ x).mean() / r[r < 0.0123456].std(),
        lambda x: (x @ Q @ x) / (x @ S @ x),
        lambda x: (x @ Q @ x) / (-1 - np.abs(a) @ x),
        lambda x: a @ x / np.std(R @ x) - 0.3 / np.std(R @ x),
        lambda x: np.sin(4 * a @ x) / (1e-3 + (b @ x) ** 2),
        lambda x: np.tanh((a @ x + x[0] * x[1]) / np.exp(b * x).sum()),
        lambda x: a @ x / np.maximum(np.var(R @ x), 1e-9),
        lambda x: np.where((s := np.std(R @ x)) > 1e-9, (x @ Q @ x) / s, 0),
    )


def moments(random, n):
    R, (c, d) = returns(random, n, 310), random.uniform(0, 1, 2)
    S = np.cov(R.T)
    return _one_of(
        random,
        lambda x: kurtosis(R @ x),
        lambda x: skew(R @ x),
        lambda x: np.mean((((r := R @ x) - r.mean()) / r.std()) ** 4),
        lambda x: skew(r := R @ x) ** 2 + c * kurtosis(r),
        lambda x: (r := R @ x).std() * (1 + c * skew(r) - d * kurtosis(r) / 9) - r.mean(),
        lambda x: (r := R @ x).var() - c * skew(r) * r.std() ** 3 + d * moment(r, 4),
        lambda x: np.exp(x[0]) + x @ S @ x - c * moment(r := R @ x, 3) + d * moment(r, 4),
        lambda x: np.sum(np.maximum(R @ x, 0) ** 2) - 2 * np.sum(np.maximum(-R @ x, 0) ** 2),
    )


def perspective(random, n):
    R, a, c = returns(random, n), random.uniform(0, 2, n), random.uniform(0.02, 1)
    g = (
        logsumexp,
        lambda u: np.exp(u / 9).mean(),
        lambda u: np.sqrt(1 + u**2).mean(),
        lambda u: huber(0.7, u).mean(),
        lambda u: np.mean(u**4) / 1e4,
        lambda u: np.log(np.exp(u / 9).mean()),
        lambda u: np.sin(u[:3] / 3).sum(),  # These are not convex, or have kinks.
        lambda u: np.maximum(u - 1, 0).mean() ** 2,
        lambda u: np.exp(np.abs(u[:9]) / 9).sum() - np.mean(u**3) / 1e3,
    )[random.integers(9)]
    return _one_of(
        random,
        lambda x: (t := c + a @ x) * g(R @ x / t) - x[0],
        lambda x: (t := c + x[0]) * g((R @ x - 0.3) / (2 * t)) + t,
        lambda x: (t := -c - x[0]) * g(R @ x / t),
        lambda x: (t := c + x[0]) * (g(R @ x / t) + x[1] ** 2),
        lambda x: (t := c + x[0]) * g(R @ x / (t + x[1])),
        lambda x: (t := c + x[0]) * np.exp(-np.sum((R[:3] @ x) ** 2) / t / 9),
        lambda x: (t := c + x[0]) * np.exp(np.abs(R[:3] @ x).sum() / t / 9),
        lambda x: ((t := c + np.abs(R) @ x) * np.exp(R @ x / t)).mean(),
        lambda x: ((t := c + np.abs(R) @ x) * np.exp(R @ x / t).mean()).mean(),
        lambda x: ((t := c + x) * np.log1p(a * x[::-1] / t)).sum(),
    )


def drawdown(random, n):
    R, c = returns(random, n, random.choice([10, 40])) / random.choice([12, 100]), random.random()

    def under_water(x, start=()):
        wealth = np.cumprod(1 + R @ x)
        wealth = np.concatenate([start, wealth]) if start else wealth
        return wealth / np.maximum.accumulate(wealth) - 1

    def in_a_loop(x):
        wealth = peak = 100.0
        worst = 0.0
        for r in R @ x:
            wealth = wealth * (1 + r)
            peak = np.maximum(peak, wealth)
            worst = np.maximum(worst, (peak - wealth) / peak)
        return worst

    def by_logarithms(x):
        wealth = np.exp(np.cumsum(np.log1p(R @ x)))
        return np.max(1 - wealth / np.maximum.accumulate(wealth))

    long = returns(random, n, 310) / 100
    return _one_of(
        random,
        lambda x: -under_water(x).min(),
        lambda x: abs(under_water(x, [1.0]).min()) - c * x[0],
        lambda x: under_water(x).mean(),
        in_a_loop,
        by_logarithms,
        lambda x: (np.prod(1 + R @ x) ** 1.5 - 1) / abs(under_water(x).min()),
        lambda x: np.cumprod(1 + R @ x).min() + c * np.cumprod(1 + R @ x).max(),
        lambda x: np.cumprod(1 + R @ x)[-1] - 5 * c * np.std(R @ x),
        lambda x: np.sqrt(np.var(long @ x)) * 30 - c * np.prod(1 + long @ x) + np.log(1 + x @ x),
        lambda x: abs(((w := np.exp(np.cumsum(long @ x))) / np.maximum.accumulate(w) - 1).min()),
    )


def desirability(random, n):
    def response():
        Q, a = random.normal(size=(n, n)) * random.integers(2), random.normal(size=n)
        values = [x @ Q @ x + a @ x for x in random.dirichlet(np.ones(n), 30)]
        low, middle, high = np.quantile(values, [random.uniform(0, 0.5), 0.7, 0.95])
        score = (
            lambda y: np.clip((y - low) / (high - low), 0, 1),
            lambda y: np.clip(np.minimum(y - low, high - y), 0, None),
            lambda y: np.interp(y, [low, middle, high], [0, 1, 0]),
            lambda y: np.interp(y, [low, middle, high], [0, 0.1, 1]),
            lambda y: np.interp(y, [low, middle, high], [1, 0, 1]),
            lambda y: np.where(y < low, 0, np.where(y > high, 1, ((y - low) / (high - low)) ** 2)),
            lambda y: np.where(y < low, 0, 0.5 + 0.5 * (y > middle)),
            lambda y: 1 + np.sin(y) / 2,
        )[random.integers(8)]
        return lambda x: score(x @ Q @ x + a @ x)

    parts, powers = [response() for _ in range(random.integers(2, 5))], random.uniform(0.3, 2, 4)
    scale = 10.0 ** random.choice([0, 0, -4, 3])
    join = (
        np.prod,
        lambda d: np.prod(np.abs(d)) ** (1 / 3),
        lambda d: np.prod(np.abs(d) ** powers[: len(d)]),
        lambda d: gmean(np.maximum(d, 0)),
    )[random.integers(4)]
    return lambda x: -scale * join(np.array([part(x) for part in parts]))


def clipped(random, n):
    y = random.random(rows := random.choice([15, 400])) < 0.4
    P = (0.3 + 0.4 * y[:, None] + random.normal(0, random.choice([0.05, 0.3]), (rows, n))).clip(
        0, 1
    )
    low, R = 10.0 ** random.choice([-15, -7, -2, -0.6]), returns(random, n, rows)

    def p(x):
        return np.clip(P @ x, low, 1 - max(low, 1e-3))

    return _one_of(
        random,
        lambda x: -np.where(y, np.log(p(x)), np.log(1 - p(x))).mean(),
        lambda x: -np.mean(y * np.log(p(x)) + (1 - y) * np.log(1 - p(x))),
        lambda x: np.mean((p(x) - y) ** 2) + np.sin(5 * x[0]) / 9,
        lambda x: np.sqrt(np.abs(R @ x + 2.5)).mean() + np.mean(P @ x > 0.21234),
        lambda x: np.maximum(R @ x, 0).sum() - 2 * np.abs(R @ x).sum(),
        lambda x: np.maximum(R @ x, 0).sum() - 2.25 * np.maximum(-2 * R @ x, 0).sum() + x[0],
    )


def eigenvalue(random, n):
    order = random.integers(2, 5)
    A, V = random.normal(size=(n, order, order)), random.normal(size=(n, order, order))
    A, V = A + A.swapaxes(1, 2), V @ V.swapaxes(1, 2) + 0.1 * np.eye(order)
    if random.random() < 0.3:  # Its eigenvalues tie everywhere.
        A = np.kron(A[:, :2, :2], np.eye(2))
    units = 10.0 ** random.integers(-2, 3, order) if random.random() < 0.3 else np.ones(order)
    V = V * units * units[:, None]

    def of(B, x):
        return np.linalg.eigvalsh(np.tensordot(x, B, 1))

    return _one_of(
        random,
        lambda x: of(A, x)[-1],
        lambda x: of(V, x)[0] / units.min() ** 2,
        lambda x: of(A, x)[-1] - of(A, x)[0] - x @ x,
        lambda x: np.log(of(V, x)[-1] / of(V, x)[0]),
        lambda x: of(A, np.sin(3 * x))[0],
        lambda x: np.linalg.eigvalsh(np.linalg.inv(np.tensordot(x, V, 1)))[-1] * units.min() ** 2,
    )


FAMILIES = [ratio, moments, perspective, drawdown, desirability, clipped, eigenvalue]
