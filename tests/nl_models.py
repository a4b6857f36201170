"""MINLPLib's models from AMPL's text format, as far as sums, products and a few functions go."""

import operator
from typing import NamedTuple

import numpy as np

import dmdist

_BINARY = {0: operator.add, 1: operator.sub, 2: operator.mul, 3: operator.truediv, 5: operator.pow}
_UNARY = {15: np.abs, 16: operator.neg, 39: np.sqrt, 41: np.sin, 43: np.log, 44: np.exp, 46: np.cos}


class Model(NamedTuple):
    objective: object
    sign: float
    rows: object
    sides: np.ndarray
    bounds: np.ndarray

    def solve(self, **options):
        problem = dmdist.Formula(lambda x: self.sign * self.objective(x), n=self.bounds.shape[1])
        rows = [dmdist.Constraint(self.rows, *self.sides)] * bool(self.sides.size)
        lower, upper = self.bounds
        return dmdist.minimize(
            problem, lower=lower, upper=upper, total=None, constraints=rows, **options
        )

    def worst_excess(self, x):
        values = np.array(self.rows(x))
        return np.maximum(self.sides[0] - values, values - self.sides[1]).max(initial=0.0)


def read(path):
    lines = iter([line.partition("#")[0].split() for line in path.read_text().splitlines()])
    n, m = map(int, [next(lines) for _ in range(10)][1][:2])
    nonlinear, linear, limits, sign = {}, np.zeros((m + 1, n)), {"r": np.zeros((2, 0))}, 1.0
    for first, *rest in lines:
        kind, number = first[0], int(first[1:] or 0)
        if kind in "CO":
            nonlinear[number if kind == "C" else m] = _expression(lines)
            sign = -1.0 if kind == "O" and rest == ["1"] else sign
        elif kind in "rb":
            ranges = [_range(*map(float, next(lines))) for _ in range(m if kind == "r" else n)]
            limits[kind] = np.reshape(ranges, (-1, 2)).T
        elif kind in "JG":
            for column, value in (next(lines) for _ in range(int(rest[0]))):
                linear[number if kind == "J" else m, int(column)] = float(value)
        else:
            [next(lines) for _ in range(number)]

    def row(k, x):
        return nonlinear[k](x) + linear[k] @ x

    return Model(
        lambda x: row(m, x), sign, lambda x: [row(k, x) for k in range(m)], limits["r"], limits["b"]
    )


def _range(code, *ends):
    return [ends, (-np.inf, *ends), (*ends, np.inf), (-np.inf, np.inf), ends * 2][int(code)]


def _expression(lines):
    (word,) = next(lines)
    if word[0] != "o":
        return (lambda x: float(word[1:])) if word[0] == "n" else lambda x: x[int(word[1:])]
    code = int(word[1:])
    count = int(next(lines)[0]) if code == 54 else 2 if code in _BINARY else 1
    parts = [_expression(lines) for _ in range(count)]
    function = (lambda *terms: sum(terms)) if code == 54 else (_BINARY | _UNARY)[code]
    return lambda x: function(*(part(x) for part in parts))
