"""Ratios, perspectives and masks, each as a user writes it and as the peers are given it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import linprog
from scipy.signal import lfilter
from scipy.special import expit, logsumexp
from scipy.stats import kurtosis

import dmdist
from benchmarks import standard_forms as forms
from benchmarks.families import Conic, Instance, market
from benchmarks.peers import Modeller
from dmdist.arrays import Floats

_DAYS = 250
_WIDEST_RATIO = 100.0
_MOST_NAMES, _CAP, _TURNOVER = 6, 0.3, 0.8
_TAIL, _LEAST_SCALE = 0.05, 1e-4


def _daily(n: int, seed: int) -> Floats:
    """A year of returns with heavy tails."""
    spikes = np.sqrt(5 / np.random.default_rng(seed).chisquare(5, (_DAYS, n)))
    returns = market(n, seed, _DAYS)[0]
    return np.asarray(0.001 + 0.2 * (returns - 0.01) * spikes)


def blend(n: int, seed: int) -> Instance:
    """The clipped log loss of a blend of models, on 100 cases with 20 labels each."""
    random = np.random.default_rng(seed)
    scores = random.normal(-2, 2, (100, 20))
    y = (random.random(scores.shape) < expit(scores)).ravel()
    folds = expit(scores + random.normal(0, 1, (n, 100, 20)))
    right = np.where(y, folds.reshape(n, -1), 1 - folds.reshape(n, -1)).T

    def loss(w: Any) -> Any:
        p = np.clip(np.tensordot(w, folds, axes=1).ravel(), 1e-15, 1 - 1e-15)
        return np.where(y, -np.log(p), -np.log(1 - p)).mean()

    return Instance(
        loss,
        lambda peer, x: -peer.total(peer.log(peer.linear(row, x)) for row in right) / len(y),
        ("cones", partial(forms.growth_rate, right)),
        lambda cp, x: -cp.sum(cp.log(right @ x)) / len(y),
    )


def _omega_of(R: Floats, w: Any) -> Any:
    r = R @ w
    return r[r > 0].sum() / r[r < 0].sum()


def _omega_model(R: Floats, peer: Modeller, x: list[Any]) -> Any:
    """Gains are the net plus the losses, and the optimum has a positive net."""
    losses = peer.total(peer.above(-peer.dot(row, x), 0.0) for row in R)
    below = peer.equal_to(losses, _least_losses(R), float(np.maximum(-R, 0).sum(axis=0).max()))
    return -1 - peer.quotient(peer.dot(R.sum(axis=0), x), below, -1.0, _WIDEST_RATIO)


def _least_losses(R: Floats) -> float:
    rows, n = R.shape
    cost, plane = np.append(np.zeros(n), np.ones(rows)), [np.append(np.ones(n), np.zeros(rows))]
    return float(linprog(cost, np.hstack([-R, -np.eye(rows)]), np.zeros(rows), plane, [1.0]).fun)


def _omega_form(R: Floats, held: Floats | None = None) -> forms.StandardForm:
    """Charnes and Cooper's LP, in weights times a scale at which the losses are 1."""
    (rows, n), ruled = R.shape, held is not None
    blocks = (n, -R.sum(axis=0), 0.0, math.inf), (1 + rows + n * ruled, 0.0, 0.0, math.inf)
    form, unit, one = forms.StandardForm.of(*blocks, binary=n * ruled), np.eye(n), np.ones((n, 1))
    form.require(np.ones(n), -1.0, lower=0.0, upper=0.0)
    form.require(R, np.zeros((rows, 1)), np.eye(rows), lower=0.0)
    form.require(np.zeros(n + 1), np.ones(rows), upper=1.0)
    form.original = lambda net: net - 1
    if held is not None:
        gap = np.zeros((n, rows))
        form.require(unit, -_CAP * one, upper=0.0)
        for sign in (1, -1):
            form.require(sign * unit, -sign * held[:, None], gap, -unit, upper=0.0)
        form.require(np.zeros(n), -_TURNOVER, np.zeros(rows), np.ones(n), upper=0.0)
        form.require(unit, 0 * one, gap, 0 * unit, -_CAP / _least_losses(R) * unit, upper=0.0)
        form.require(np.zeros(2 * n + 1 + rows), np.ones(n), upper=_MOST_NAMES)
    return form


def omega(n: int, seed: int) -> Instance:
    """The sum of the gains over that of the losses."""
    R = _daily(n, seed)

    def conic(cp: Any, x: Any) -> Conic:
        return Conic(-R.sum(axis=0) @ x - 1, [cp.sum(cp.neg(R @ x)) <= 1])

    standard = "LP", partial(_omega_form, R)
    return Instance(partial(_omega_of, R), partial(_omega_model, R), standard, conic)


def omega_with_rules(n: int, seed: int) -> Instance:
    """The same with at most six names, caps, and a limit on turnover."""
    R, held = _daily(n, seed), np.append(np.full(5, 0.2), np.zeros(n))[:n] * max(5 / n, 1)
    cap = {"upper": _CAP} if n > _MOST_NAMES else {}

    def model(peer: Modeller, x: list[Any]) -> Any:
        names = [peer.variable(0, 1, integer=True) for _ in x]
        for weight, name in zip(x, names):
            peer.require(weight <= cap.get("upper", 1.0) * name)
        peer.require(peer.total(names) <= _MOST_NAMES)
        trades = (peer.above(w - float(h), float(h) - w) for w, h in zip(x, held))
        peer.require(peer.total(trades) <= _TURNOVER)
        return _omega_model(R, peer, x)

    rules = {"constraints": lambda w: np.abs(w - held).sum() <= _TURNOVER, **cap}
    standard = ("MILP", partial(_omega_form, R, held)) if cap else None
    options = rules | {"max_nonzero": min(_MOST_NAMES, n)}
    return Instance(partial(_omega_of, R), model, standard, options=options)


def sortino_of_losses(n: int, seed: int) -> Instance:
    """The mean over the deviation of the losing days alone, which jumps."""
    R = _daily(n, seed)

    def objective(w: Any) -> Any:
        r = R @ w
        return -r.mean() / r[r < 0].std() * math.sqrt(_DAYS)

    def model(peer: Modeller, x: list[Any]) -> Any:
        losing, losses = [], []
        for row in 100 * R[R.min(axis=1) < 0]:
            worst, best, r = -float(row.min()), max(float(row.max()), 0.0), peer.dot(row, x)
            losing.append(day := peer.variable(float(row.max() < 0), 1, integer=True))
            losses.append(loss := peer.variable(0, worst))
            for relation in (loss >= -r, loss <= worst * day, loss <= best * (1 - day) - r):
                peer.require(relation)
        count = peer.equal_to(peer.total(losing), 1, len(losing))
        mean = peer.quotient(peer.total(losses), count, 0, 100 * -R.min())
        square = peer.quotient(peer.total(each**2 for each in losses), count, 0, 1e4 * R.min() ** 2)
        deviation = peer.sqrt(peer.equal_to(square - mean**2, 1e-4, 1e4 * R.min() ** 2))
        gain = peer.dot(100 * math.sqrt(_DAYS) * R.mean(axis=0), x)
        return -peer.quotient(gain, deviation, -_WIDEST_RATIO, _WIDEST_RATIO)

    return Instance(objective, model, options={"tol": 1e-2})


def calmar(n: int, seed: int) -> Instance:
    """A year's compound return over the largest drawdown."""
    R = _daily(n, seed)

    def objective(w: Any) -> Any:
        wealth = np.cumprod(1 + R @ w)
        return -(wealth[-1] - 1) / abs((wealth / np.maximum.accumulate(wealth) - 1).min())

    def model(peer: Modeller, x: list[Any]) -> Any:
        """In logarithms, with the drawdown by Lindley's recursion."""
        logs, falls = [peer.log(peer.linear(row, x, 1.0)) for row in R], [0.0]
        for each in logs[1:]:
            falls.append(peer.above(falls[-1] - each, 0.0))
        ends = np.log1p([R.min(axis=1), R.max(axis=1)]).sum(axis=1)
        growth = peer.exp(peer.equal_to(peer.total(logs), *ends))
        worst = peer.equal_to(peer.above(*falls[1:]), -math.log1p(R[1:].max(axis=1).min()), 3.0)
        return -peer.quotient(growth - 1, 1 - peer.exp(-worst), -_WIDEST_RATIO, _WIDEST_RATIO)

    return Instance(objective, model, options={"tol": 1e-3})


def least_kurtosis(n: int, seed: int) -> Instance:
    """The fourth moment over the square of the second."""
    R = _daily(n, seed)
    D = (R - R.mean(axis=0)) / R.std()

    def model(peer: Modeller, x: list[Any]) -> Any:
        S = D.T @ D / len(D)
        variance = peer.equal_to(peer.form(S, x), 1 / np.linalg.inv(S).sum(), S.max())
        fourth = peer.total(peer.linear(row, x) ** 4 for row in D) / len(D)
        ratio = peer.variable(1.0, _WIDEST_RATIO)
        peer.require(fourth <= ratio * variance**2)
        return ratio - 3

    return Instance(lambda w: kurtosis(R @ w), model, options={"tol": 1e-4})


def four_moments(n: int, seed: int) -> Instance:
    """A utility in four moments. The peers get it as a fourth power and a square, both convex."""
    R = market(n, seed, _DAYS)[0]
    mean, D = R.mean(axis=0), R - R.mean(axis=0)
    left, constant = 3 - 21 / 16, -14 / 8**4

    def objective(w: Any) -> Any:
        d = R @ w - (R @ w).mean()
        return -(R @ w).mean() + 3 * np.mean(d**2) - 7 * np.mean(d**3) + 14 * np.mean(d**4)

    def model(peer: Modeller, x: list[Any]) -> Any:
        days = [peer.linear(row, x) for row in D]
        bends = peer.total(14 * peer.equal_to(d - 1 / 8) ** 4 + left * d**2 for d in days)
        return bends / _DAYS + constant - peer.dot(mean, x)

    def conic(cp: Any, x: Any) -> Any:
        bends = 14 * cp.sum(cp.power(D @ x - 1 / 8, 4)) + left * cp.sum_squares(D @ x)
        return bends / _DAYS + constant - mean @ x

    return Instance(objective, model, conic=conic)


def _entropic_form(R: Floats) -> forms.StandardForm:
    """The least t for which the mean of z exp((loss - t) / z) is at most the tail's share of z."""
    rows, n = R.shape
    blocks = (1, 0.0, _LEAST_SCALE, 1.0), (1, 1.0, -math.inf, math.inf), (rows, 0.0, 0.0, math.inf)
    form, unit = forms.StandardForm.of((n, 0.0, 0.0, 1.0), *blocks), np.eye(n + 3 + rows)
    form.require(np.ones(n), lower=1.0, upper=1.0)
    form.require(np.zeros(n), -_TAIL * rows, 0.0, np.ones(rows), upper=0.0)
    excess, scale = -R @ unit[:n] - unit[n + 1], np.tile(unit[n], (rows, 1))
    form.cones = np.stack([excess, scale, unit[n + 2 : -1]], axis=1).reshape(3 * rows, -1)
    return form


def entropic_risk(n: int, seed: int) -> Instance:
    """The entropic value at risk, which is a perspective in one more variable."""
    R, blocks = _daily(n, seed), {"w": dmdist.Simplex(n), "z": dmdist.Real(_LEAST_SCALE, 1)}

    def objective(v: Any) -> Any:
        return v["z"] * (logsumexp(-R @ v["w"] / v["z"]) - math.log(_TAIL * _DAYS))

    def model(peer: Modeller, x: list[Any]) -> Any:
        z, t = peer.variable(_LEAST_SCALE, 1), peer.variable(0, float(-R.min()))
        excesses = (-peer.dot(row, x) - t for row in R)
        shares = (
            peer.exp(peer.quotient(each, z, -1e4, math.log(_TAIL * _DAYS))) for each in excesses
        )
        peer.require(peer.total(shares) <= _TAIL * _DAYS)
        return 1.0 * t

    def conic(cp: Any, x: Any) -> Conic:
        z, t, u = cp.Variable(), cp.Variable(), cp.Variable(_DAYS)
        cones = cp.constraints.ExpCone(-R @ x - t, z * np.ones(_DAYS), u)
        return Conic(t, [cp.sum(x) == 1, cones, cp.sum(u) <= _TAIL * _DAYS * z, z >= _LEAST_SCALE])

    standard = "cones", partial(_entropic_form, R)
    return Instance(objective, model, standard, conic, variables=blocks)


def desirability(n: int, seed: int) -> Instance:
    """The geometric mean of three clipped quadratic responses. The peers get its logarithm."""
    random = np.random.default_rng(seed)
    halves = random.uniform(0, 1, (3, n, 1)) + random.normal(0, 1, (3, n, n)) * (1 - np.eye(n))
    Qs, trials = halves + halves.swapaxes(1, 2), random.dirichlet(np.ones(n), 200)
    low, high = np.quantile(np.einsum("ti,kij,tj->tk", trials, Qs, trials), [0.2, 1.0], axis=0)
    Qs = (Qs - low[:, None, None]) / (high - low)[:, None, None]

    def model(peer: Modeller, x: list[Any]) -> Any:
        overall, scores = peer.variable(0.01, 1), [peer.variable(0.01, 1) for _ in Qs]
        for score, Q in zip(scores, Qs):
            peer.require(score <= peer.form(Q, x))
        peer.require(3 * peer.log(overall) <= peer.total(map(peer.log, scores)))
        return -1.0 * overall

    return Instance(lambda x: -(np.prod(np.clip([x @ Q @ x for Q in Qs], 0, 1)) ** (1 / 3)), model)


def adstock(n: int, seed: int) -> Instance:
    """Sales that saturate in a budget's decaying stock."""
    random = np.random.default_rng(seed)
    decay, season = random.uniform(0.4, 0.6), random.uniform(0.8, 1.2, n)

    def objective(x: Any) -> Any:
        stock = lfilter([1], [1, -decay], 8 * x)
        return -season @ (stock**2 / (stock**2 + 4))

    def model(peer: Modeller, x: list[Any]) -> Any:
        stocks = (peer.linear(row, x) for row in lfilter([8], [1, -decay], np.eye(n), axis=0))
        unsold = [peer.quotient(4.0, stock**2 + 4, 0, 1) for stock in stocks]
        return peer.dot(season, unsold) - float(season.sum())

    return Instance(objective, model)


def e_optimal(n: int, seed: int) -> Instance:
    """A design's least eigenvalue of information. Of the peers, CVXPY alone can state it."""
    V = np.random.default_rng(seed).normal(size=(n, min(n - 1, 6)))
    return Instance(
        lambda w: -np.linalg.eigvalsh(V.T * w @ V)[0],
        None,
        conic=lambda cp, x: -cp.lambda_min(V.T @ cp.diag(x) @ V),
    )


SIZES: dict[Callable[[int, int], Instance], tuple[int, ...]] = {
    blend: (5,),
    omega: (20,),
    omega_with_rules: (20,),
    sortino_of_losses: (5,),
    calmar: (4,),
    least_kurtosis: (6,),
    four_moments: (50,),
    entropic_risk: (20,),
    desirability: (6,),
    adstock: (12,),
    e_optimal: (50,),
}
