"""Fifteen families of formulas, each as a user writes it and as the peers are given it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlogy

from benchmarks import standard_forms as forms
from benchmarks.peers import Modeller
from dmdist.arrays import Floats

_LEAST_WEIGHT = 1e-12  # The peers cannot take 0 * log(0).
_LEAST_VARIANCE = 1e-5


class Instance(NamedTuple):
    """An objective to minimise: in NumPy, and in each form that it has for the peers."""

    objective: Callable[[Any], Any]
    model: Callable[[Modeller, list[Any]], Any] | None
    standard: tuple[str, Callable[[], forms.StandardForm]] | None = None
    """The name of a standard form, and what builds it."""
    conic: Callable[[Any, Any], Any] | None = None
    """In CVXPY: an objective on the simplex, or a `Conic`."""
    options: dict[str, Any] | None = None
    variables: dict[str, Any] | None = None
    """Its blocks, if it has more variables than the weights."""


class Conic(NamedTuple):
    """An objective in CVXPY, with all its constraints but that the weights are not negative."""

    objective: Any
    constraints: list[Any]


def market(n: int, seed: int, periods: int = 120) -> tuple[Floats, Floats, Floats]:
    """Returns with three common factors, their means, and their covariance."""
    random = np.random.default_rng(seed)
    drift = 0.01 + 0.004 * random.standard_normal(n)
    common = 0.03 * random.standard_normal((periods, 3)) @ random.uniform(0, 1, (3, n))
    returns = drift + common + 0.05 * random.standard_normal((periods, n))
    return returns, returns.mean(axis=0), np.cov(returns.T)


def kelly(n: int, seed: int, periods: int = 60) -> Instance:
    """The growth rate of wealth."""
    returns = 4 * market(n, seed, periods)[0]
    growth = 1 + np.maximum(returns - returns.mean(axis=0) + 0.04, -0.9)

    def model(peer: Modeller, x: list[Any]) -> Any:
        return -sum(peer.log(peer.linear(row, x)) for row in growth) / periods

    return Instance(
        lambda x: -np.log(growth @ x).mean(),
        model,
        ("cones", partial(forms.growth_rate, growth)),
        lambda cp, x: -cp.sum(cp.log(growth @ x)) / periods,
    )


def capacity(n: int, seed: int) -> Instance:
    """The capacity of a noisy channel."""
    channel = 0.99 * np.random.default_rng(seed).dirichlet(np.full(n, 0.3), n) + 0.01 / n
    noise = -xlogy(channel, channel).sum(axis=1)

    def model(peer: Modeller, x: list[Any]) -> Any:
        outputs = [peer.linear(column, x) for column in channel.T]
        return peer.dot(noise, x) + sum(map(peer.xlogx, outputs))

    return Instance(
        lambda x: noise @ x + (x @ channel) @ np.log(x @ channel),
        model,
        ("cones", partial(forms.capacity, channel, noise)),
        lambda cp, x: noise @ x - cp.sum(cp.entr(x @ channel)),
    )


def least_absolute(n: int, seed: int, rows: int = 40) -> Instance:
    """A mixture that is fitted in the mean absolute error."""
    random = np.random.default_rng(seed)
    A = random.standard_normal((rows, n))
    b = A @ random.dirichlet(np.ones(n)) + 0.1 * random.standard_normal(rows)

    def model(peer: Modeller, x: list[Any]) -> Any:
        errors = [peer.dot(row, x) - float(target) for row, target in zip(A, b)]
        return peer.total(peer.above(error, -error) for error in errors) / rows

    return Instance(
        lambda x: np.abs(A @ x - b).mean(),
        model,
        ("LP", partial(forms.least_absolute, A, b)),
        lambda cp, x: cp.norm1(A @ x - b) / rows,
    )


def minimax(n: int, seed: int) -> Instance:
    """A matrix game."""
    A = np.random.default_rng(seed).uniform(-1, 1, (n, n))
    return Instance(
        lambda x: np.max(A @ x),
        lambda peer, x: 1.0 * peer.above(*(peer.dot(row, x) for row in A)),
        ("LP", partial(forms.minimax, A)),
        lambda cp, x: cp.max(A @ x),
    )


def _deviation(peer: Modeller, S: Floats, x: list[Any], least: float) -> Any:
    variance = peer.variable(least, S.max())
    peer.require(peer.form(S, x) <= variance)
    return peer.sqrt(variance)


def volatility(n: int, seed: int) -> Instance:
    """A portfolio's standard deviation."""
    S = market(n, seed)[2]
    return Instance(
        lambda x: np.sqrt(x @ S @ x),
        lambda peer, x: _deviation(peer, S, x, 0.0),
        ("QP", partial(forms.least_deviation, S)),
        lambda cp, x: cp.norm(np.linalg.cholesky(S).T @ x),
    )


def sharpe(n: int, seed: int) -> Instance:
    """Its mean over that."""
    _, mu, S = market(n, seed)
    return Instance(
        lambda x: -(mu @ x) / np.sqrt(x @ S @ x),
        lambda peer, x: -peer.linear(mu, x) / _deviation(peer, S, x, _LEAST_VARIANCE),
        ("QP", partial(forms.sharpe_ratio, mu, S)),
    )


def concave_costs(n: int, seed: int) -> Instance:
    """Mean and variance, with trading costs that grow as a root."""
    _, mu, S = market(n, seed)

    def model(peer: Modeller, x: list[Any]) -> Any:
        costs = peer.total(peer.equal_to(peer.sqrt(weight), 0, 1) for weight in x)
        return peer.above(peer.form(5 * S, x)) - peer.dot(mu, x) + 0.002 * costs

    return Instance(lambda x: 5 * x @ S @ x - mu @ x + 0.002 * np.sqrt(x).sum(), model)


def ratios(n: int, seed: int) -> Instance:
    """A sum of five linear ratios."""
    random = np.random.default_rng(seed)
    A, B = random.uniform(0, 10, (5, n)), random.uniform(1, 10, (5, n))
    return Instance(
        lambda x: np.sum(A @ x / (B @ x)),
        lambda peer, x: sum(peer.linear(a, x) / peer.linear(b, x) for a, b in zip(A, B)),
    )


def low_rank(n: int, seed: int) -> Instance:
    """Double wells along four directions."""
    random = np.random.default_rng(seed)
    A, costs = random.standard_normal((4, n)), random.uniform(0, 0.3, n)
    centres = random.uniform(-0.3, 0.3, 4)

    def wells(y: Any) -> Any:
        return sum(t**4 - 0.3 * t**2 for t in y) + 0.2 * y[0] * y[1]

    def model(peer: Modeller, x: list[Any]) -> Any:
        return peer.dot(costs, x) + wells([peer.linear(a, x, -t) for a, t in zip(A, centres)])

    return Instance(lambda x: costs @ x + wells(A @ x - centres), model)


def s_curves(n: int, seed: int) -> Instance:
    """A budget, spread over responses that first lag and then saturate."""
    random = np.random.default_rng(seed)
    worth, slope, knee = (random.uniform(*ends, n) for ends in ((1, 2), (2, 4), (1, 3)))

    def model(peer: Modeller, x: list[Any]) -> Any:
        each = zip(worth.tolist(), slope.tolist(), knee.tolist(), x)
        return -sum(w / (1 + peer.exp(k * (c - n * spent))) for w, k, c, spent in each)

    return Instance(lambda x: -np.sum(worth / (1 + np.exp(slope * (knee - n * x)))), model)


def kernel_mean(n: int, seed: int) -> Instance:
    """A sum of 30 Gaussian bumps, as a Gaussian process predicts."""
    random = np.random.default_rng(seed)
    centres, heights = random.dirichlet(np.ones(n), 30), random.standard_normal(30)

    def model(peer: Modeller, x: list[Any]) -> Any:
        squares = (((v - c) ** 2 for v, c in zip(x, centre)) for centre in centres.tolist())
        distances = [peer.equal_to(peer.total(terms), 0, 2) for terms in squares]
        return sum(h * peer.exp(-8 * distance) for h, distance in zip(heights.tolist(), distances))

    return Instance(lambda x: heights @ np.exp(-8 * ((x - centres) ** 2).sum(axis=1)), model)


def relu_net(n: int, seed: int) -> Instance:
    """A network with 30 hidden units."""
    random = np.random.default_rng(seed)
    W, bias = random.standard_normal((30, n)), 0.2 * random.standard_normal(30)
    out = random.standard_normal(30) + 0.4

    def model(peer: Modeller, x: list[Any]) -> Any:
        return peer.dot(out, [peer.positive_part(peer.linear(w, x, b)) for w, b in zip(W, bias)])

    milp = "MILP", partial(forms.relu_network, W, bias, out)
    return Instance(lambda x: out @ np.maximum(W @ x + bias, 0), model, milp)


def risk_parity(n: int, seed: int) -> Instance:
    """The spread of the assets' contributions to the variance."""
    S = 100 * market(n, seed)[2]

    def model(peer: Modeller, x: list[Any]) -> Any:
        ends = min(S.min(), 0), S.max()
        parts = [peer.equal_to(weight * peer.dot(row, x), *ends) for weight, row in zip(x, S)]
        mean = peer.linear(np.full(n, 1 / n), parts, ends=(0, S.max()))
        return n * n * peer.total((part - mean) ** 2 for part in parts)

    convex = "cones", partial(forms.risk_parity, S)
    return Instance(lambda x: n**3 * np.var(x * (S @ x)), model, convex)


def sparse_cubic(n: int, seed: int) -> Instance:
    """4n products of three variables."""
    random = np.random.default_rng(seed)
    terms = [(random.choice(n, 3, replace=False), random.uniform(-10, 5)) for _ in range(4 * n)]

    def cubic(x: Any) -> Any:
        return sum(c * x[i] * x[j] * x[k] for (i, j, k), c in terms) + 0.3 * sum(v * v for v in x)

    return Instance(cubic, lambda _, x: cubic(x))


def entropy_quadratic(n: int, seed: int) -> Instance:
    """A free energy: an indefinite quadratic, less the entropy."""
    half = np.random.default_rng(seed).uniform(-1, 1, (n, n))
    Q = half + half.T

    def model(peer: Modeller, x: list[Any]) -> Any:
        terms = (peer.xlogx(peer.equal_to(weight, _LEAST_WEIGHT, 1)) for weight in x)
        return peer.form(Q, x) + 0.5 * peer.total(terms)

    return Instance(lambda x: x @ Q @ x + 0.5 * xlogy(x, x).sum(), model)


SIZES: dict[Callable[[int, int], Instance], tuple[int, ...]] = {
    kelly: (10, 50),
    capacity: (10, 40),
    least_absolute: (8, 30),
    minimax: (8, 30),
    volatility: (10, 30),
    sharpe: (10, 30),
    concave_costs: (15, 30),
    ratios: (20, 100),
    low_rank: (10, 50),
    s_curves: (10, 40),
    kernel_mean: (5, 8),
    relu_net: (6, 12),
    risk_parity: (6, 12),
    sparse_cubic: (12, 25),
    entropy_quadratic: (8, 16),
}
