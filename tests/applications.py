"""Objectives from several fields as people write them, each a function of a seed's data and n."""

import numpy as np
import pandas as pd
from scipy.special import expit, huber, kl_div, logsumexp, ndtr, rel_entr, softmax, xlogy

CONVEX, NONCONVEX = [], []


def convex(family):
    """Or a monotone function or a ratio of what is: one node should close it."""
    CONVEX.append(family)
    return family


def nonconvex(family):
    NONCONVEX.append(family)
    return family


def returns(random, n, periods=60):
    common = 0.02 * random.normal(size=(periods, 2)) @ random.uniform(0, 1, (2, n))
    return 0.012 + common + 0.03 * random.standard_t(5, (periods, n))


def spectra(random, n, bands=40):
    """Pure spectra, and a noisy mixture of them."""
    pure = random.uniform(0.05, 1, (bands, n))
    return pure, pure @ random.dirichlet(np.ones(n)) * np.exp(0.05 * random.normal(size=bands))


def information(random, n):
    V = random.normal(size=(n, 2 if n < 6 else 3))
    return V, lambda w: V.T @ np.diag(w) @ V + 1e-3 * np.eye(V.shape[1])


@convex
def sharpe_ratio(random, n):
    table = pd.DataFrame(returns(random, n))
    return lambda w: -(table @ w).mean() / (table @ w).std()


@convex
def sortino_ratio(random, n):
    R = returns(random, n)
    return lambda w: -np.mean(R @ w) / np.sqrt(np.mean(np.minimum(R @ w - 0.02, 0) ** 2))


@convex
def omega_ratio(random, n):
    R = returns(random, n) - 0.005
    return lambda w: -np.maximum(R @ w, 0).sum() / np.maximum(-(R @ w), 0).sum()


@convex
def diversification_ratio(random, n):
    S = np.cov(returns(random, n).T)
    return lambda w: -(w @ np.sqrt(np.diag(S))) / np.sqrt(w @ S @ w)


@convex
def expected_shortfall(random, n):
    R = returns(random, n)
    return lambda w: -np.sort(R @ w)[:6].mean()


@convex
def drawdown(random, n):
    R = returns(random, n, 30)

    def deepest(w):
        wealth = np.cumsum(R @ w)
        return np.max(np.maximum.accumulate(wealth) - wealth)

    return deepest


@convex
def entropic_risk(random, n):
    R = returns(random, n)
    return lambda w: logsumexp(-30 * R @ w) / 30


@convex
def chance_of_a_loss(random, n):
    R = returns(random, n)
    mu, S = R.mean(axis=0), np.cov(R.T)
    return lambda w: ndtr(-(mu @ w) / np.sqrt(w @ S @ w))


@convex
def turnover(random, n):
    S, held = np.cov(returns(random, n).T), random.dirichlet(np.ones(n))
    return lambda w: np.sqrt(w @ S @ w) + 0.002 * np.linalg.norm(w - held, 1)


@convex
def mixture_likelihood(random, n):
    P = random.exponential(size=(200, n)) ** 2
    return lambda w: -np.log(P @ w).mean()


@convex
def logistic_loss(random, n):
    X, y = 3 * random.normal(size=(80, n)), random.choice([-1, 1], 80)
    return lambda w: np.logaddexp(0, -y * (X @ w)).mean()


@convex
def robust_fit(random, n):
    A, y = spectra(random, n)
    return lambda w: huber(0.02, A @ w - y).sum()


@convex
def quantile_fit(random, n):
    A, y = spectra(random, n)
    return lambda w: np.where(y > A @ w, 0.9 * (y - A @ w), 0.1 * (A @ w - y)).mean()


@convex
def poisson_unmixing(random, n):
    A, y = spectra(random, n)
    return lambda w: kl_div(y, A @ w).sum()


@convex
def spectral_angle(random, n):
    A, y = spectra(random, n)
    return lambda w: np.arccos(y @ (A @ w) / np.linalg.norm(A @ w) / np.linalg.norm(y))


@convex
def worst_band(random, n):
    A, y = spectra(random, n)
    return lambda w: np.linalg.norm(A @ w - y, np.inf)


@convex
def d_optimal_design(random, n):
    M = information(random, n)[1]
    return lambda w: -np.linalg.det(M(w))


@convex
def a_optimal_design(random, n):
    M = information(random, n)[1]
    return lambda w: np.trace(np.linalg.inv(M(w)))


@convex
def c_optimal_design(random, n):
    V, M = information(random, n)
    c = V.sum(axis=0)
    return lambda w: c @ np.linalg.solve(M(w), c)


@convex
def cobb_douglas(random, n):
    shares = random.dirichlet(np.ones(n))
    return lambda x: -np.prod((x + 0.01) ** shares)


@convex
def constant_elasticity(random, n):
    worth = random.uniform(1, 2, n)
    return lambda x: -((worth @ (x + 0.01) ** -0.5) ** -2)


@convex
def relative_entropy(random, n):
    prior, costs = random.dirichlet(np.ones(n)), random.normal(size=n)
    return lambda x: rel_entr(x, prior).sum() + costs @ x


@convex
def queueing_delay(random, n):
    rates = random.uniform(1.1, 3, n)
    return lambda x: np.sum(1 / (rates - x))


@nonconvex
def risk_parity(random, n):
    S = np.cov(returns(random, n).T)
    return lambda w: np.sum((w * (S @ w) / (w @ S @ w) - 1 / n) ** 2)


@nonconvex
def value_at_risk(random, n):
    R = returns(random, n, 40)
    return lambda w: -np.percentile(R @ w, 5)


@nonconvex
def fixed_fees(random, n):
    R = returns(random, n)
    mu, S = R.mean(axis=0), np.cov(R.T)
    return lambda w: 5 * w @ S @ w - mu @ w + np.where(w > 0.01, 4e-4, 0).sum()


@nonconvex
def kurtosis(random, n):
    R = returns(random, n)
    R -= R.mean(axis=0)
    return lambda w: np.mean((R @ w) ** 4) / np.var(R @ w) ** 2


@nonconvex
def cauchy_fit(random, n):
    A, y = spectra(random, n, 25)
    return lambda w: np.log1p(((A @ w - y) / 0.1) ** 2).sum()


@nonconvex
def median_error(random, n):
    A, y = spectra(random, n, 9)
    return lambda w: np.median(np.abs(A @ w - 1.2 * y))


@nonconvex
def sparse_unmixing(random, n):
    A, y = spectra(random, n)
    return lambda w: np.sum((A @ w - y) ** 2) + 0.01 * np.sqrt(w).sum()


@nonconvex
def bilinear_unmixing(random, n):
    A, y = spectra(random, n, 20)
    return lambda w: np.sum((A @ w + 0.3 * (A @ w) ** 2 - 1.15 * y) ** 2)


@nonconvex
def logit_revenue(random, n):
    taste, prices = 4 * random.normal(size=(4, n)), random.uniform(1, 2, 4)
    return lambda x: -prices @ softmax(taste @ x)


@nonconvex
def advertising(random, n):
    worth, knee = random.uniform(1, 2, n), random.uniform(1, 3, n)
    return lambda x: -worth @ expit(3 * (n * x - knee))


@nonconvex
def tariffs(random, n):
    costs = random.uniform(1, 1.3, n)
    return lambda x: costs @ np.interp(x, [0, 0.1, 0.3, 1], [0, 0.2, 0.3, 1.5])


@nonconvex
def regular_solution(random, n):
    affinity = random.normal(size=(2, n))
    return lambda x: xlogy(x, x).sum() - np.sum((affinity @ x) ** 2)


@nonconvex
def worst_ratio(random, n):
    A, B = random.uniform(0, 5, (4, n)), random.uniform(1, 5, (4, n))
    return lambda x: np.max(A @ x / (B @ x))
