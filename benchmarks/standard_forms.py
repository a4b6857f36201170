"""Instances as linear, convex quadratic, conic and mixed-integer LPs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import linprog

from dmdist.arrays import Floats

_FREE = -math.inf, math.inf


@dataclass
class StandardForm:
    """Minimise cost'x + x'(quadratic)x within bounds, rows and cones. The weights come first."""

    n: int
    """The number of weights. They may come out scaled, and are then divided by their sum."""
    cost: Floats
    lower: Floats
    upper: Floats
    integer: Any
    rows: Any
    """A dense matrix, or for HiGHS and SCIP a sparse one."""
    row_lower: Floats = field(default_factory=lambda: np.empty(0))
    row_upper: Floats = field(default_factory=lambda: np.empty(0))
    quadratic: Floats | None = None
    cones: Floats | None = None
    """Rows in threes, with the constant last. Each three (a, b, c) has b exp(a / b) <= c."""
    original: Callable[[float], float] = float
    """The instance's own objective, as a rising function of this one."""

    @classmethod
    def of(cls, *blocks: tuple[int, Any, Any, Any], binary: int = 0) -> "StandardForm":
        """From blocks of variables, each a size, costs and bounds. The last `binary` are 0 or 1."""
        blocks += ((binary, 0.0, 0.0, 1.0),)
        cost, lower, upper = (
            np.concatenate([np.full(block[0], block[k], dtype=float) for block in blocks])
            for k in (1, 2, 3)
        )
        integer = np.arange(len(cost)) >= len(cost) - binary
        return cls(blocks[0][0], cost, lower, upper, integer, np.empty((0, len(cost))))

    def require(self, *blocks: Any, lower: Any = -math.inf, upper: Any = math.inf) -> None:
        """Adds rows, given as blocks from the first column on."""
        given = np.hstack([np.atleast_2d(block) for block in blocks])
        rows = np.zeros((len(given), len(self.cost)))
        rows[:, : given.shape[1]] = given
        self.rows = np.vstack([self.rows, rows])
        self.row_lower = np.append(self.row_lower, np.full(len(rows), lower))
        self.row_upper = np.append(self.row_upper, np.full(len(rows), upper))


def _on_simplex(n: int, *more: Any, cost: Any = 0.0, binary: int = 0) -> StandardForm:
    form = StandardForm.of((n, cost, 0.0, 1.0 if binary else math.inf), *more, binary=binary)
    form.require(np.ones(n), lower=1.0, upper=1.0)
    return form


def _cones(a: Floats, b: Floats, c: Floats) -> Floats:
    return np.stack([a, b, c], axis=1).reshape(-1, a.shape[1])


def convex_quadratic(Q: Floats) -> StandardForm:
    """The least x'Qx, as it is."""
    form = _on_simplex(len(Q))
    form.quadratic = Q
    return form


def least_deviation(S: Floats) -> StandardForm:
    """The least standard deviation is where the variance is least."""
    form = convex_quadratic(100 * S)  # So that the same absolute gap is as fine in the root.
    form.original = lambda variance: math.sqrt(max(variance, 0.0) / 100)
    return form


def sharpe_ratio(means: Floats, S: Floats) -> StandardForm:
    """The best ratio is where the variance is least among scaled weights with a mean of 1."""
    form = StandardForm.of((len(S), 0.0, 0.0, math.inf))
    form.require(means / means.max(), lower=1.0, upper=1.0)
    form.quadratic = S / means.max() ** 2
    form.original = lambda variance: -1 / math.sqrt(variance) if variance > 0 else -math.inf
    return form


def least_absolute(A: Floats, b: Floats) -> StandardForm:
    """The least mean of |Ax - b|, with each error as the difference of two variables."""
    form, unit = _on_simplex(A.shape[1], (2 * len(A), 1 / len(A), 0.0, math.inf)), np.eye(len(A))
    form.require(A, unit, -unit, lower=b, upper=b)
    return form


def minimax(A: Floats) -> StandardForm:
    """The least maximum of Ax."""
    form = _on_simplex(A.shape[1], (1, 1.0, *_FREE))
    form.require(A, -np.ones((len(A), 1)), upper=0.0)
    return form


def _logarithms(form: StandardForm, A: Floats, *, weighted: bool = False) -> StandardForm:
    """Holds the variables after the weights below log(Ax), or below -Ax log(Ax) if weighted."""
    count = len(A)
    logs = np.eye(count, form.n + count + 1, form.n)
    sums, one = np.hstack([A, np.zeros((count, count + 1))]), np.zeros_like(logs)
    one[:, -1] = 1.0
    form.cones = _cones(logs, sums, one) if weighted else _cones(logs, one, sums)
    return form


def growth_rate(growth: Floats) -> StandardForm:
    """The greatest mean of log(growth @ x)."""
    periods, n = growth.shape
    return _logarithms(_on_simplex(n, (periods, -1 / periods, *_FREE)), growth)


def capacity(channel: Floats, noise: Floats) -> StandardForm:
    """The greatest entropy of the output, less that of the noise."""
    form = _on_simplex(len(channel), (channel.shape[1], -1.0, *_FREE), cost=noise)
    return _logarithms(form, channel.T, weighted=True)


def risk_parity(S: Floats) -> StandardForm:
    """Spinu's convex problem. Its minimum, scaled, gives equal contributions and so no spread."""
    n = len(S)
    form = _logarithms(StandardForm.of((n, 0.0, *_FREE), (n, -2.0, *_FREE)), np.eye(n))
    form.quadratic = np.pad(S, (0, n))
    form.original = lambda _: 0.0
    return form


def relu_network(W: Floats, bias: Floats, out: Floats) -> StandardForm:
    """The least output. Only a unit with a negative weight needs a binary variable."""
    (units, n), concave = W.shape, out < 0
    low, high = (W.min(axis=1) + bias)[concave], (W.max(axis=1) + bias)[concave]
    form = _on_simplex(n, (units, out, 0.0, math.inf), binary=int(concave.sum()))
    unit = np.eye(units)
    form.require(-W, unit, lower=bias)
    form.require(-W[concave], unit[concave], np.diag(-low), upper=bias[concave] - low)
    form.require(0 * W[concave], unit[concave], np.diag(-high), upper=0.0)
    return form


def kkt_milp(Q: Floats) -> StandardForm:
    """Gondzio and Yildirim's MILP, with the usual closed-form lower bound in its big M."""
    n, excess = len(Q), Q.diagonal() - Q.min()
    least = Q.min() + (1 / (1 / excess).sum() if excess.min() > 0 else 0)
    form, big = _on_simplex(n, (1, 1.0, least, Q.diagonal().min()), binary=n), Q.max(axis=1) - least
    form.require(np.eye(n), np.zeros((n, 1)), -np.eye(n), upper=0.0)
    form.require(Q, -np.ones((n, 1)), np.diag(big), upper=big)
    return form


def kkt_milp_within_rows(Q: Floats, A: Floats, b: Floats) -> StandardForm:
    """The KKT conditions of x'Qx with Ax <= b, as Xia, Vera and Zuluaga pose them.

    With G = [A; -I] and h = [b; 0], they are Qx + G'y = v and y'(h - Gx) = 0, and the value is
    v - h'y. At any feasible z, y'(h - Gz) = (z - x)'Qx is at most the spread of a column of Q.
    So the z that leaves a row the most slack bounds that row's multiplier.
    """
    n = len(Q)
    G, h = np.vstack([A, -np.eye(n)]), np.append(b, np.zeros(n))
    slack = h - [linprog(row, A, b, np.ones((1, n)), [1.0]).fun for row in G]
    most, count = np.ptp(Q, axis=0).max() / slack, len(G)
    form = _on_simplex(n, (1, 1.0, *_FREE), (count, -h, 0.0, most), binary=count)
    form.require(Q, -np.ones((n, 1)), G.T, lower=0.0, upper=0.0)
    form.require(A, upper=b)
    form.require(np.zeros((count, n + 1)), np.eye(count), -np.diag(most), upper=0.0)
    form.require(G, np.zeros((count, 1 + count)), -np.diag(slack), lower=h - slack)
    return form
