"""An .nl file's functions at a point, by code that shares nothing with dmdist's reader.

It knows as much of the text format as MINLPLib's files use.
"""

import operator
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

Function = Callable[[Any], Any]

_BINARY = {0: operator.add, 1: operator.sub, 2: operator.mul, 3: operator.truediv, 5: operator.pow}
_UNARY = {15: np.abs, 16: operator.neg, 39: np.sqrt, 41: np.sin, 43: np.log, 44: np.exp, 46: np.cos}
_SUM = 54


class Evaluator(NamedTuple):
    """The objective, the rows, and the lower and upper ends of the rows and of the variables."""

    objective: Function
    rows: Function
    sides: np.ndarray
    bounds: np.ndarray

    def worst_excess(self, x: np.ndarray) -> float:
        """How far a point is past any side or bound, as a share of that if it is above 1."""
        values = np.append(self.rows(x), x)
        nearest = values.clip(*np.hstack([self.sides, self.bounds]))
        return float((np.abs(values - nearest) / np.abs(nearest).clip(min=1.0)).max())


def read(path: Path) -> Evaluator:
    """The evaluator of a file."""
    lines = iter([line.partition("#")[0].split() for line in path.read_text().splitlines()])
    n, m = map(int, [next(lines) for _ in range(10)][1][:2])
    nonlinear, linear, limits = {}, np.zeros((m + 1, n)), {"r": np.zeros((2, 0))}
    for first, *rest in lines:
        kind, number = first[0], int(first[1:] or 0)
        if kind in "CO":
            nonlinear[number if kind == "C" else m] = _expression(lines)
        elif kind in "rb":
            ranges = [_range(*map(float, next(lines))) for _ in range(m if kind == "r" else n)]
            limits[kind] = np.reshape(ranges, (-1, 2)).T
        elif kind in "JG":
            for column, value in (next(lines) for _ in range(int(rest[0]))):
                linear[number if kind == "J" else m, int(column)] = float(value)
        else:
            for _ in range(number):
                next(lines)

    def row(k: int, x: Any) -> Any:
        return nonlinear[k](x) + linear[k] @ x

    return Evaluator(
        lambda x: row(m, x), lambda x: [row(k, x) for k in range(m)], limits["r"], limits["b"]
    )


def _range(code: float, *ends: float) -> tuple[float, ...]:
    return [ends, (-np.inf, *ends), (*ends, np.inf), (-np.inf, np.inf), ends * 2][int(code)]


def _expression(lines: Iterator[list[str]]) -> Function:
    (word,) = next(lines)
    if word[0] != "o":
        return (lambda x: float(word[1:])) if word[0] == "n" else lambda x: x[int(word[1:])]
    code = int(word[1:])
    count = int(next(lines)[0]) if code == _SUM else 2 if code in _BINARY else 1
    parts = [_expression(lines) for _ in range(count)]
    function = (lambda *terms: sum(terms)) if code == _SUM else (_BINARY | _UNARY)[code]
    return lambda x: function(*(part(x) for part in parts))
