"""Seeded NumPy and pandas programs, with Booleans, views, in-place writes and labels."""

import math
import re

import numpy as np
import pandas as pd

import dmdist
from dmdist.frontend.tracing.symbolic.refusals import UntraceableError
from dmdist.model.layout import lay_out
from dmdist.options import parse_options
from dmdist.solving.requests import make_request
from dmdist.tape.evaluation import evaluate

NAMES = ["a", "b", "c"]

# r and s are vectors of numbers, p and q of Booleans, and t is a number. T is a threshold.
EITHER = [
    "p = r > T",
    "q = s <= T",
    "p = (r < T) & q",
    "q = p | (s > T)",
    "p = ~q",
    "p = p + q",
    "p = p * q",
    "q = q + flags",
    "p += q",
    "q *= p",
    "r = r + (p + q)",
    "r = r * p + q",
    "r = r - (p * q + p) * 0.3",
    "r = r + (p.astype(float) + q)",
    "r = r + (p.astype(int) + q.astype(int))",
    "s = s + (1 * p + q)",
    "s = s + (np.maximum(p, q) + p)",
    "s = s + (np.abs(p) + q)",
    "t = t + p @ q",
    "t = t + p @ r",
    "t = t + (p + q).sum()",
    "t = t + p.mean() + q.max() + q.any()",
    "t = t + (p.any() + q.all())",
    "t = t + (p.max() + q.max())",
    "t = t + np.count_nonzero(p + q)",
    "t = t + (groups @ p).sum()",
    "t = t + ((r.sum() > T) + (s.mean() > T))",
    "t = t + ((float(r.sum()) > T) + (float(s.mean()) > T))",
    "t = t + ((math.exp(w[0]) > 1.2) + (math.exp(w[1]) > 1.2) + (w[2] > 0.1))",
    "t = t + sum(x > 0.2 for x in w)",
    "t = t + np.array([w[0] > 0.2, w[1] > 0.2]) @ np.array([True, True])",
    "t = t + np.sum([w[0] > 0.2, w[1] > 0.2])",
    "s = s + p.cumsum() / len(p)",
    "s = r",
    "q = p",
    "s = r.copy()",
    "q = p.copy()",
    "s = r.astype(float)",
    "s = +r",
    "s = np.nan_to_num(r) + 0 * r",
    "r -= np.maximum(r - T, 0)",
    "s += r",
    "r *= 0.5",
    "s /= 1 + w[0]",
    "r **= 2",
    "cap(r, T)",
    "r[r > T] = T",
    "s[p] = 0.25",
    "r = np.abs(r - T) - s",
    "r = r.clip(-T, T)",
    "t = t + r.max() - s.min()",
    "r = r * w['b']",
    "t = t + mu @ w",
    "t = t + (mu * w**2).sum()",
    "t = t + np.dot(w, np.dot(cov, w))",
]
NUMPY = [
    "s = r[::-1]",
    "s = r[:]",
    "s = r.ravel()",
    "s = r.flatten()",
    "s = r.reshape(-1)",
    "s = r.reshape(2, -1).reshape(-1)",
    "s = r.reshape(-1, 1)[:, 0]",
    "s = r.T",
    "s = np.asarray(r)",
    "s = np.array(r)",
    "s = np.asarray(r, dtype=float)",
    "s = np.copy(r)",
    "s = np.nan_to_num(r)",
    "s = np.clip(r, None, None)",
    "s = r[np.arange(len(r))]",
    "s = np.roll(r, 1)",
    "s = np.flip(r)",
    "q = p[::-1]",
    "q = np.roll(p, 1)",
    "q = np.concatenate([p[1:], p[:1]])",
    "s = np.concatenate([p[:2], r[2:]]); t = t + (s[0] + s[1])",
    "head = r[:3]; head[head > T] = T",
    "head = s[:3]; head += 1",
    "r[:2] *= 2",
    "r[1] = t",
    "r[1:] = r[:-1].copy()",
    "s[...] = r",
    "s[:] = p",
    "p[0] = True",
    "p[:2] = q[2:4]",
    "r.reshape(2, -1)[0] = T",
    "np.minimum(r, T, out=r)",
    "np.add(r, s, out=s)",
    "np.clip(r, -T, T, out=r)",
    "np.multiply(r, 2, out=r, where=p)",
    "np.cumsum(s / len(s), out=r)",
    "np.logical_or(p, q, out=p)",
    "np.copyto(s, r)",
    "s.fill(t)",
    "buffer = np.zeros(len(r)); buffer += r; s = buffer",
    "buffer = np.zeros(len(r)); other = buffer; buffer += r; s = other",
    "buffer = np.zeros(len(r)); np.abs(r, out=buffer); s = buffer",
    "buffer = np.zeros_like(r); buffer[:] = p; s = buffer + q",
    "buffer = np.zeros_like(p); buffer[:] = q; s = s + (buffer + p)",
    "t = t + np.diff(p).sum()",
    "t = t + np.abs(np.diff(p.astype(int))).sum()",
    "t = t + np.sum(p, dtype=bool)",
    "t = t + np.add.reduce(p)",
    "t = t + np.dot(p, q)",
    "t = t + np.einsum('i,i', p[:4], q[:4])",
    "t = t + np.outer(p[:3], q[:3]).sum()",
    "t = t + (p[0] + q[0])",
    "t = t + (p[:3].tolist()[0] + q[:3].tolist()[0])",
    "t = t + np.convolve(p[:4], q[:2]).sum()",
    "s = s + (np.where(p, q, flags) + q)",
    "r = np.where(p, r, -s)",
    "t = t + np.tensordot(r[:6].reshape(2, 3), w, 1).sum()",
]
PANDAS = [
    "s = r.iloc[:]",
    "s = r.iloc[::-1]",
    "s = r.shift(1).fillna(0)",
    "s = s + 0 * r; s.iloc[0] = t",
    "r.iloc[:2] = T",
    "r[2] = T",
    "values = r.values; r[r > T] = T; t = t + values.sum()",
    "values = r.to_numpy(copy=True); values[0] = 1; t = t + values.sum()",
    "values = np.array(r); values[values > T] = T; t = t + values.sum()",
    "r = r.where(p, T)",
    "s = s.mask(q, r)",
    "r.clip(upper=T, inplace=True)",
    "t = t + p.diff().sum()",
    "t = t + (p + p.shift(1)).sum()",
    "t = t + (p.cummax() + q).sum()",
    "t = t + (p.abs() + q).sum()",
    "t = t + p.add(q).sum()",
    "t = t + p.dot(q)",
    "t = t + (p.iloc[:4] + q.iloc[:4]).sum()",
    "t = t + (p.iloc[0] + q.iloc[0])",
    "t = t + p.groupby(sectors).sum().max()",
    "t = t + (p.groupby(sectors).max() + q.groupby(sectors).max()).sum()",
    "t = t + r.groupby(sectors).mean().abs().sum()",
    "t = t + p.rolling(2).sum().max()",
    "t = t + sum(p.head(4))",
    "total = pd.Series(0.0, r.index); total += r; s = total",
    "total = pd.Series(0.0, r.index); other = total; total += r; s = other",
    "t = t + pd.Series({'c': 1.0, 'b': 5.0, 'a': 2.0}) @ w",
]


def cap(values, most):
    values -= np.maximum(values - most, 0)


def program(seed):
    """Its source; and its function, with the tables in another order than the names, and not."""
    random = np.random.default_rng(seed)
    labelled, rows = random.random() < 0.4, random.choice([6, 6, 204])
    steps = [*EITHER, *(PANDAS if labelled else NUMPY) * 2]
    lines = ["r, s, t = R @ w, S @ w, w[0]", "p, q = r > 0.11, s < 0.07"]
    for k in random.integers(len(steps), size=random.integers(1, 6)):
        lines.append(re.sub(r"(?<![.\w])T\b", f"{random.uniform(0.01, 0.6):.4f}", steps[k]))
    lines.append("return t + (r * c).sum() + (s * d).sum() + 0.1 * ((p * d).sum() + (q * c).sum())")
    source = "def f(w):\n    " + "\n    ".join(lines)
    scope = {"np": np, "pd": pd, "math": math, "cap": cap, "flags": random.random(rows) < 0.5}
    scope |= {
        "sectors": np.arange(rows) % 2,
        "groups": np.arange(rows) % 3 == np.arange(3)[:, None],
    }
    scope |= dict(zip("cd", random.normal(size=(2, rows))))
    data = dict(zip("RS", random.normal(size=(2, rows, 3))))
    tables = {"mu": pd.Series(random.normal(size=3), NAMES)}
    tables["cov"] = pd.DataFrame(random.normal(size=(3, 3)), NAMES, NAMES)
    if labelled:
        tables |= {name: pd.DataFrame(values, columns=NAMES) for name, values in data.items()}
    order = list(random.permutation(NAMES))
    shuffled = {k: v[order] for k, v in tables.items()} | {"cov": tables["cov"].loc[order, order]}
    in_order = source.replace("w['b']", "w[1]").replace(
        "{'c': 1.0, 'b': 5.0, 'a': 2.0}", "[2.0, 5.0, 1.0]"
    )
    return (
        source,
        _function(source, scope | data | shuffled),
        _function(in_order, scope | data | tables),
    )


def _function(source, scope):
    exec(source, scope)
    return scope["f"]


def check_trace(seed):
    """Whether the program was traced. If so, its tape alone has to have the code's values."""
    source, given, oracle = program(seed)
    random = np.random.default_rng([seed, 1])
    points = np.vstack([np.eye(3), (1 - np.eye(3)) / 2, random.dirichlet([0.5] * 3, 6)])
    try:
        values = np.array([float(oracle(x.copy())) for x in points])
    except (TypeError, ValueError, AttributeError):  # NumPy or pandas refuses it too.
        return False
    problem = dmdist.Formula(given, names=NAMES)
    try:
        expression = problem.expression(
            make_request(problem, "minimize", parse_options({})).graph()
        )
    except UntraceableError as refusal:
        assert "at line" in str(refusal), (seed, source, refusal)
        return False
    tape = lay_out(expression, 3, 1.0)
    for x, value in zip(points, values):
        assert _agree(evaluate(tape, x[None])[0], value), (seed, source, x)
    for x in _beside_a_jump(oracle, points, values):
        assert _agree(evaluate(tape, x[None])[0], oracle(x.copy())), (seed, source, x)
    assert _agree(problem(points[-1]), values[-1]), (seed, source)
    return True


def _agree(traced, value):
    return abs(traced - value) <= 1e-9 * (1 + abs(value))


def _beside_a_jump(oracle, points, values):
    """Bisects towards the steeper half, which ends on both sides of a jump or a kink."""
    (a, b), (at_a, at_b) = points[-2:], values[-2:]
    for _ in range(12):
        middle = (a + b) / 2
        here = oracle(middle.copy())
        if abs(here - at_a) > abs(here - at_b):
            b, at_b = middle, here
        else:
            a, at_a = middle, here
    return a, b


def check_solve(seed):
    """Whether it was solved: with a constraint that is another program, on every other seed."""
    (source, given, oracle), (other, limited, level) = program(seed), program(seed + 10**6)
    points = np.vstack([np.eye(3), np.random.default_rng(seed).dirichlet([0.5] * 3, 12)])
    try:
        values, levels = (np.array([float(f(x.copy())) for x in points]) for f in (oracle, level))
    except (TypeError, ValueError, AttributeError):
        return False
    most = float(np.median(levels)) + 1e-3 if seed % 2 else np.inf
    constraints = [dmdist.Constraint(limited, upper=most)] * (seed % 2)
    try:
        result = dmdist.minimize(
            dmdist.Formula(given, names=NAMES),
            constraints=constraints,
            node_limit=30,
            branching="bisect",
            backend="serial",
        )
    except dmdist.ProblemError as refusal:
        assert "at line" in str(refusal), (seed, source, other, refusal)
        return False
    best = values[levels <= most].min()
    assert result.bound <= best + 1e-9 * (1 + abs(best)), (seed, source, other)
    if result.x is not None:
        assert _agree(result.fun, oracle(result.x.copy())), (seed, source)
        assert level(result.x.copy()) <= most + 1e-6 * (1 + abs(most)), (seed, other)
    return True
