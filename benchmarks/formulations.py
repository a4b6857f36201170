"""The nonlinear models that the peers are given. Each returns its objective and its weights."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import dmdist
from benchmarks import public
from benchmarks.instances import MOMENT_WEIGHTS, Terms
from benchmarks.peers import Modeller
from dmdist.arrays import Floats
from dmdist.atoms.logarithms import Log, XLogX
from dmdist.atoms.power import Power
from dmdist.model.columns import coefficients
from dmdist.model.expression import Expr, ExpressionGraph, Node, Variable

Model = tuple[Any, list[Any]]
_LEAST_MOLE_FRACTION = 1e-9  # The peers cannot take 0 * log(0).
_MOST_MOLES = 4.0  # The balances of elements allow no more.


def direct(peer: Modeller, Q: Floats, upper: float = 1.0) -> Model:
    """The quadratic as it is."""
    x = peer.simplex(len(Q), hi=upper)
    return peer.form(Q, x), x


def in_lots(peer: Modeller, Q: Floats, m: int) -> Model:
    """The same in integer counts."""
    counts = [peer.variable(0, m, integer=True) for _ in Q]
    peer.require(peer.total(counts) == m)
    return peer.form(Q / m**2, counts), counts


def rate_as_difference(peer: Modeller, G: Floats) -> Model:
    """Each rate as the logarithm of all that is received, less that of the interference."""
    x, cross = peer.simplex(len(G)), G - np.diag(np.diag(G))

    def log_of(row: Floats) -> Any:
        return peer.equal_to(peer.log(peer.linear(row, x, 1.0)), *np.log1p([row.min(), row.max()]))

    return peer.total(log_of(own) - log_of(whole) for own, whole in zip(cross, G)), x


def rate_by_ratios(peer: Modeller, G: Floats) -> Model:
    """With each ratio of signal to interference named."""
    x, rates = peer.simplex(len(G)), []
    for i, row in enumerate(G - np.diag(np.diag(G))):
        ratio = peer.quotient(float(G[i, i]) * x[i], peer.linear(row, x, 1.0), 0, G[i, i])
        rates.append(peer.equal_to(peer.log(1 + ratio), 0, math.log1p(G[i, i])))
    return -peer.total(rates), x


def phase_stability(peer: Modeller, mixture: dict[str, Any]) -> Model:
    """With each sum and each ratio named, and bounded."""
    tau = np.array(mixture["tau"])
    x = peer.simplex(len(tau), lo=_LEAST_MOLE_FRACTION)
    terms = [peer.equal_to(peer.xlogx(v), -1 / math.e, 0) for v in x]
    terms.append(peer.dot(-public.tangent_plane(mixture), x))
    if mixture["model"] == "NRTL":
        for v, taus, weights in zip(x, tau.T, np.array(mixture["G"]).T):
            parts = peer.dot(taus * weights, x), peer.linear(weights, x)
            terms.append(v * peer.quotient(*parts, taus.min(), taus.max()))
        return peer.total(terms), x
    r, q = np.array(mixture["r"]), np.array(mixture["q"])

    def log_of(weights: Floats) -> Any:
        return peer.equal_to(
            peer.log(peer.linear(weights, x)), *np.log([weights.min(), weights.max()])
        )

    area = peer.linear(q, x)
    terms += [peer.dot(np.log(r) + 5 * q * np.log(q / r), x), (5 * area - 1) * log_of(r)]
    terms.append(-4 * peer.equal_to(peer.xlogx(area)))
    terms += [-float(q[i]) * x[i] * log_of(q * tau[:, i]) for i in range(len(x))]
    return peer.total(terms), x


def expanded(peer: Modeller, terms: Terms) -> Model:
    """A polynomial as it is, with any quadratic part left in the objective."""
    x = peer.simplex(len(next(iter(terms))))
    low, parts = [], []
    for powers, coefficient in terms.items():
        factors = (x[i] ** a if a > 1 else x[i] for i, a in enumerate(powers) if a)
        (low if sum(powers) <= 2 else parts).append(math.prod(factors, start=coefficient))
    while len(parts) > 1:  # In pairs, so that the expression is not as deep as it is long.
        parts = [sum(parts[k + 1 : k + 2], parts[k]) for k in range(0, len(parts), 2)]
    return peer.total([*low, peer.equal_to(parts[0])]), x


def lifted(peer: Modeller, terms: Terms) -> Model:
    """A quadratic in the products x_i x_j, with the equations that sum x = 1 implies for them."""
    n = len(next(iter(terms)))
    x = peer.simplex(n)
    products: dict[tuple[int, ...], Any] = {(): 1.0} | {(i,): v for i, v in enumerate(x)}
    for i, j in itertools.combinations_with_replacement(range(n), 2):
        products[i, j] = peer.equal_to(x[i] * x[j], 0, 1 if i == j else 0.25)
    for i in range(n):
        peer.implied(peer.total(products[min(i, j), max(i, j)] for j in range(n)) == x[i])
    indices = {e: tuple(np.repeat(np.arange(n), e).tolist()) for e in terms}
    return peer.total(terms[e] * products[k[:2]] * products[k[2:]] for e, k in indices.items()), x


def moments_by_scenario(peer: Modeller, returns: Floats) -> Model:
    """With the return in each period named."""
    x, (first, second, third, fourth) = peer.simplex(returns.shape[1]), MOMENT_WEIGHTS
    centred = returns - returns.mean(axis=0)
    periods = [peer.linear(row, x) for row in centred]
    tails = peer.equal_to(sum((third * y**3 + fourth * y**4) / len(periods) for y in periods))
    variance = peer.form(second * centred.T @ centred / len(periods), x)
    return peer.dot(first * returns.mean(axis=0), x) + variance + tails, x


def within_rows(peer: Modeller, model: Callable[[Modeller], Model], A: Floats, b: Floats) -> Model:
    """Any of these, with Ax <= b."""
    objective, x = model(peer)
    for row, side in zip(A, b):
        peer.require(peer.dot(row, x) <= float(side))
    return objective, x


class Portfolio(NamedTuple):
    """The least variance with at most `most` assets, each 0 or from its low to its high."""

    risk: Floats
    means: Floats
    least_return: float | None
    most: int | None
    lows: Floats
    highs: Floats


def with_indicators(peer: Modeller, portfolio: Portfolio, diagonal: Floats | None = None) -> Model:
    """With a binary variable for each asset; and any diagonal in its perspective form."""
    Q, means, least_return, most, lows, highs = portfolio
    x = peer.simplex(len(Q))
    used = [peer.variable(0, 1, integer=True) for _ in x]
    for weight, z, low, high in zip(x, used, lows.tolist(), highs.tolist()):
        peer.require(low * z <= weight)
        peer.require(weight <= high * z)
    if most is not None:
        peer.require(peer.total(used) <= most)
    if least_return is not None:
        peer.require(peer.dot(means, x) >= least_return)
    if diagonal is None:
        return peer.form(Q, x), x
    return perspective_form(peer, Q, diagonal, x, x, used), x


def perspective_form(
    peer: Modeller, Q: Floats, diagonal: Floats, x: Any, changes: Any, used: Any
) -> Any:
    """x'(Q - diagonal)x, plus the diagonal's squares of some changes that are 0 unless used."""
    squares = [peer.variable(0, 1) for _ in x]
    for change, z, square in zip(changes, used, squares):
        peer.require(change * change <= square * z)
    # The rest is convex on the plane alone, so it gets the square of the sum as well.
    rest, lift = Q - np.diag(diagonal), 0.0
    while np.linalg.eigvalsh(rest + lift)[0] < 0:
        lift = 2 * lift or float(diagonal.mean())
    return peer.form(rest + lift, x) + peer.dot(diagonal, squares) - lift


def as_published(peer: Modeller, model: public.Equilibrium) -> Model:
    """An equilibrium problem, term for term."""
    x = list(map(peer.variable, model.lower, model.upper))
    scope = {"__builtins__": {}, "log": peer.log, **dict(zip(model.names, x))}
    for equality in model.equalities:
        left, right = equality.split("=")
        peer.require(eval(left, scope) == float(right))
    return eval(model.objective, scope), x


def collected(peer: Modeller, model: public.Equilibrium) -> Model:
    """The same with like terms cancelled, and each sum and each function named."""
    x = list(map(peer.variable, model.lower, np.minimum(model.upper, _MOST_MOLES)))
    for equality in model.equalities:
        left, right = equality.split("=")
        peer.require(eval(left, {"__builtins__": {}}, dict(zip(model.names, x))) == float(right))
    graph, ends = (
        ExpressionGraph(len(x)),
        np.array([model.lower, np.minimum(model.upper, _MOST_MOLES)]),
    )
    objective = dmdist.Formula(model.objective, names=model.names).expression(graph)
    made: dict[Any, Any] = {}

    def of(expr: Expr) -> Any:
        return expr.constant + peer.total(
            float(f) * of_node(node) for node, f in expr.terms.items()
        )

    def argument(expr: Expr) -> Any:
        if expr.degree() > 1 or expr.lone_term()[0]:
            return of(expr)
        if expr.key() not in made:
            (weights,), (constant,) = coefficients([expr], len(x))
            made[expr.key()] = peer.linear(weights, x, constant, tuple(constant + ends @ weights))
        return made[expr.key()]

    def of_node(node: Node) -> Any:
        if node.atom is Variable:
            return x[node.age]
        if node not in made:
            a, *b = map(argument, node.operands)
            forms = {
                Log: lambda: peer.log(a),
                XLogX: lambda: peer.xlogx(a),
                Power: lambda: a**node.number,
            }
            made[node] = peer.equal_to(a * b[0] if b else forms[node.atom]())
        return made[node]

    return of(objective), x
