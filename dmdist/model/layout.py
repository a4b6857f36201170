"""Laying an expression out as a tape. A column becomes an entry for each of its rows."""

import math
from collections.abc import Container, Sequence
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.base import Atom
from dmdist.atoms.product import Product
from dmdist.atoms.table import (
    CODES,
    COMPOSITE,
    EIGENVALUE,
    ENSEMBLE,
    LARGEST,
    LINEAR,
    MAXIMUM,
    QUANTILE,
    SLACK,
    SUM,
    VARIABLE,
)
from dmdist.errors import ProblemError
from dmdist.model.calls import Call
from dmdist.model.columns import (
    Largest,
    Ranked,
    RunningMaximum,
    RunningSum,
    Stack,
    Take,
    Total,
    affine_of,
    split_affine,
)
from dmdist.model.constraints import Constraints
from dmdist.model.ensembles import Ensemble, tree_nodes
from dmdist.model.expression import Expr, Node, Variable, combine_all
from dmdist.model.kernel_models import KernelMean, KernelVariance
from dmdist.model.matrices import Determinant, InverseEntry, LargestEigenvalue, LogDeterminant
from dmdist.stopping import check_stop
from dmdist.tape.entries import ADDEND, ENTRY, FORGIVEN, Tape
from dmdist.tape.limits import LIMIT
from dmdist.tape.trees import NO_TREES

MOST_ENTRIES = 12_000_000
MOST_FORM_ENTRIES = 100_000_000
_GRACE = 1000 * FORGIVEN


class Composite(Atom):
    """A function of one argument that is made of several atoms. Its data is that expression."""


class Slack(Atom):
    """An unknown number between -p and p, for what a rewriting may have lost to rounding."""


class Ramp(Atom):
    """The convex envelope of an indicator, or with p = -1 that of its opposite: max(a x + b, 0).

    Its data is the indicator's place in the model, and a and b for the whole domain. They get an
    entry of their own, just before its own, so that a search can fit them to each box.
    """

    @classmethod
    def nonnegative(cls, arguments: Sequence[bool], p: float) -> bool:
        return True


class Secant(Atom):
    """A line a t + b in place of a multiple of a curve, which a search fits to each interval of t.

    Its data is a and b for the whole range, the curve, its factor, and the ends of that range.
    """


def lay_out(objective: Expr, n: int, total: float, *, centre: bool = False) -> Tape:
    """The tape of an expression in n variables. With `centre`, it holds if they sum to `total`."""
    return Layout(objective, n, total, centre=centre).tape


class _Table:
    """An array that grows by single rows, or by blocks."""

    def __init__(self, dtype: np.dtype, most: int) -> None:
        self._dtype, self._most, self.size = dtype, most, 0
        self._blocks: list[Any] = []
        self._rows: list[Any] = []

    def append(self, *row: Any) -> int:
        self._rows.append(row)
        self.size += 1
        return self.size - 1

    def extend(self, count: int, *fields: Any) -> Any:
        """Takes a number or an array for each field, and returns the new rows' places."""
        self.size += count
        if self.size > self._most:
            raise ProblemError(
                f"A formula may take {self._most:,} operations, counting each row of its data. "
                "Use fewer rows."
            )
        block = np.empty(count, self._dtype)
        for name, field in zip(self._dtype.names or (), fields):
            block[name] = field
        self._blocks += [np.array(self._rows, self._dtype), block] if self._rows else [block]
        self._rows = []
        return np.arange(self.size - count, self.size)

    def array(self) -> Any:
        last = np.array(self._rows, self._dtype)
        return np.concatenate([*self._blocks, last], dtype=self._dtype) if self._blocks else last


class Layout:
    """A tape, and where each node is on it.

    A `lifted` sum of the k largest is kt + the sum of max(v - t, 0), where t is the k-th largest;
    None lifts them all. Any other t gives more, so a solver may treat t as one more variable.
    `also` has more expressions to be given entries, and the `constraints` become the tape's limits.
    """

    def __init__(
        self,
        objective: Expr,
        n: int,
        total: float,
        *,
        centre: bool = False,
        lifted: Container[Node] | None = (),
        also: tuple[Expr, ...] = (),
        constraints: Constraints | None = None,
    ) -> None:
        self._n, self.total, self.centre, self._lifted = n, total, centre, lifted
        also = (*also, *constraints.exprs) if constraints else also
        self._entries, self._addends = _Table(ENTRY, MOST_ENTRIES), _Table(ADDEND, 3 * MOST_ENTRIES)
        self._forms: list[Any] = []
        self._trees = [NO_TREES]
        self._form_count, self.constraints = 0, constraints
        self.is_as_written = True
        """Whether no sum has been centred, so that the tape holds off the sum row too."""
        self._ranked: dict[Any, tuple[int, int]] = {}
        self.places: dict[Any, Any] = {}
        self.bodies: list[Node] = []
        """The composite nodes, in the order in which their entries number them."""
        self.thresholds: list[int] = []
        """The entry of each lifted sum's threshold t."""
        for _ in range(n):
            self._append(VARIABLE, 0, 0, 0.0)
        for node in (combine_all(objective, *also) if also else objective).used_nodes():
            check_stop()
            if node.atom is Variable:
                self.places[node] = node.age
            elif node.atom is Call or node.atom is Slack:
                self.places[node] = self._leaf(node)
            elif not (node.length and node.degree <= 1):  # Those are folded into their sums.
                self.places[node] = _PLACERS.get(node.atom, type(self)._function)(self, node)
        for expr in also:
            self.place(expr)
        self._objective, limits = objective, self._limits(constraints)
        self._sum(self._centred(objective))
        self.tape = self._finished()._replace(limits=limits)

    def place_of(self, expr: Expr) -> Any:
        """The entry or entries that an operand was given, if any."""
        node, factor = expr.lone_term()
        return self.places.get(node if factor == 1.0 and node in self.places else expr.key())

    def found(self, expr: Expr) -> Any:
        """The entries of any expression, if it has some. The objective has the last one too."""
        place = self.place_of(expr)
        if expr.key() != self._objective.key():
            return place
        last = len(self.tape.entries) - 1
        return last if place is None else np.array([place, last])

    def place(self, expr: Expr) -> Any:
        """An operand's entry, or an array of them for a column."""
        node, factor = expr.lone_term()
        if node and factor == 1.0 and node in self.places:
            return self.places[node]
        key = expr.key()
        if key not in self.places:
            if expr.terms and expr.graph.has_columns and expr.length():
                self.places[key] = self._column(expr)
            elif (centred := self._centred(expr)) is not expr:
                self.places[key] = self.place(centred)
            elif len(expr.terms) > 1 and all(node.atom is Variable for node in expr.terms):
                self.places[key] = self._append(LINEAR, self._keep(expr.terms, 1), 0, expr.constant)
            else:
                self.places[key] = self._sum(expr)
        return self.places[key]

    def _limits(self, constraints: Constraints | None) -> Any:
        if constraints is None or not constraints.count:
            return np.zeros(0, dtype=LIMIT)
        limits = [(self.place(each.expr), *each[1:]) for each in constraints.nonlinear]
        rows, count = constraints.rows, len(constraints.rows.least)
        places = self._extend(
            count, LINEAR, self._keep(rows.matrix, count) + np.arange(count), 0, 0.0
        )
        return np.array([*limits, *zip(places, *rows[1:], np.ones(count))], dtype=LIMIT)

    def _centred(self, expr: Expr) -> Expr:
        centred = expr.centred(self.total if self.centre else None)
        self.is_as_written &= centred is expr
        return centred

    def _append(self, kind: int, a: int, b: int, number: float) -> int:
        return self._entries.append(kind, a, b, number, -math.inf, 0.0, False)

    def _extend(self, count: int, kind: int, a: Any, b: Any, number: Any) -> Any:
        return self._entries.extend(count, kind, a, b, number, -math.inf, 0.0, False)

    def _keep(self, forms: Any, count: int) -> int:
        self._forms.append(forms)
        self._form_count += count
        if self._form_count * self._n > MOST_FORM_ENTRIES:
            raise ProblemError(
                f"A formula's linear forms may have {MOST_FORM_ENTRIES:,} coefficients in all: "
                "that is its rows of data times its variables. Use fewer of either."
            )
        return self._form_count - count

    def _sum(self, expr: Expr) -> int:
        """Lays out a sum. Its variables get a form of their own, whose range on a box is exact."""
        linear = {node: factor for node, factor in expr.terms.items() if node.atom is Variable}
        if len(linear) < 2:
            linear = {}
        addends = [(self.places[node], f) for node, f in expr.terms.items() if node not in linear]
        if linear:
            addends.append((self.place(Expr(0.0, linear)), 1.0))
        for addend in addends:
            self._addends.append(*addend)
        end = self._addends.size
        return self._append(SUM, end - len(addends), end, expr.constant)

    def _sums(self, count: int, addends: list[tuple[Any, Any]], constants: Any) -> Any:
        """A sum for each row. A factor of 0 drops its addend, even if that is infinite."""
        sources, factors = np.zeros((2, count, len(addends)))
        for k, (places, factor) in enumerate(addends):
            sources[:, k], factors[:, k] = places, factor
        kept = factors != 0
        ends = self._addends.size + np.cumsum(kept.sum(axis=1))
        self._addends.extend(int(kept.sum()), sources[kept], factors[kept])
        return self._extend(count, SUM, ends - kept.sum(axis=1), ends, constants)

    def _column(self, expr: Expr) -> Any:
        count, (linear, rest) = expr.length(), split_affine(expr)
        matrix, offset = affine_of(linear, expr.graph, count)
        addends = [(self.places[node], factor) for node, factor in rest.terms.items()]
        if matrix is None:
            return self._sums(count, addends, offset)
        if np.count_nonzero(matrix) <= count and np.count_nonzero(matrix, axis=1).max() == 1:
            variables, factors = np.abs(matrix).argmax(axis=1), matrix.sum(axis=1)
            if not (addends or offset.any() or (factors != 1).any()):
                return variables
            return self._sums(count, [*addends, (variables, factors)], offset)
        forms = self._extend(count, LINEAR, self._keep(matrix, count) + np.arange(count), 0, offset)
        return self._sums(count, [*addends, (forms, 1.0)], 0.0) if addends else forms

    def _function(self, node: Node) -> Any:
        if node.length and node.atom is Product:
            data, other = sorted(node.operands, key=Expr.degree)
            if data.degree() == 0:
                factors = affine_of(data, node.graph, node.length).offset
                return self._sums(node.length, [(self.place(other), factors)], 0.0)
        places = [self.place(operand) for operand in node.operands]
        start, has_pole, grace = node.atom.start(node.number), node.atom.has_pole(node.number), 0.0
        if has_pole or start > -math.inf:
            grace = max(_GRACE * self._size(node.operands[0]), 1e-300)
        fields = CODES[node.atom], places[0], places[-1], node.number, start, grace, has_pole
        return (
            self._entries.extend(node.length, *fields)
            if node.length
            else self._entries.append(*fields)
        )

    def _size(self, argument: Expr) -> float:
        size = abs(argument.constant) + self.total * sum(map(abs, argument.terms.values()))
        if argument.length() and argument.degree() == 1:
            matrix, offset = affine_of(argument, argument.graph, argument.length())
            size = np.abs(offset).max() + self.total * self._n * np.abs(matrix).max()
        return float(size)

    def _composite(self, node: Node) -> Any:
        self.bodies.append(node)
        fields = COMPOSITE, self.place(node.operands[0]), len(self.bodies) - 1, 0.0
        return self._extend(node.length, *fields) if node.length else self._append(*fields)

    def _ramp(self, node: Node) -> int:
        zero, (_, slope, offset) = self.place(Expr(0.0)), node.data
        first = self._addends.append(self.place(node.operands[0]), slope)
        return self._append(MAXIMUM, self._append(SUM, first, first + 1, offset), zero, 0.0)

    def _secant(self, node: Node) -> int:
        first = self._addends.append(self.place(node.operands[0]), node.data[0])
        return self._append(SUM, first, first + 1, node.data[1])

    def _leaf(self, node: Node) -> int:
        if node.atom is Call:
            raise TypeError("only a CallTape can give a black box's entry its value")
        return self._append(SLACK, 0, 0, node.number)

    def _operand(self, node: Node) -> Any:
        return self.place(node.operands[0])

    def _stack(self, node: Node) -> Any:
        return np.array([self.place(operand) for operand in node.operands])

    def _take(self, node: Node) -> Any:
        return self.place(node.operands[0])[node.data[0]]

    def _total_of(self, node: Node) -> int:
        return self._append(SUM, *self._slice(node.operands[0]), 0.0)

    def _slice(self, column: Expr) -> tuple[int, int]:
        """The addends that are a column's rows."""
        if column.key() not in self._ranked:
            places = self.place(column)
            first = int(self._addends.extend(len(places), places, 1.0)[0])
            self._ranked[column.key()] = first, first + len(places)
        return self._ranked[column.key()]

    def _largest(self, node: Node) -> int:
        (column,), k = node.operands, node.number
        if self._lifted is not None and node not in self._lifted:
            return self._append(LARGEST, *self._slice(column), k)
        count, threshold = column.length(), self._append(QUANTILE, *self._slice(column), k)
        excesses = self._sums(count, [(self.place(column), 1.0), (threshold, -1.0)], 0.0)
        hinges = self._extend(count, MAXIMUM, excesses, self.place(Expr(0.0)), 0.0)
        first = int(self._addends.extend(count, hinges, 1.0)[0])
        self.thresholds.append(threshold)
        return self._append(SUM, first, self._addends.append(threshold, k) + 1, 0.0)

    def _quantiles(self, node: Node) -> Any:
        first, end = self._slice(node.operands[0])
        if node.length * (end - first) > MOST_FORM_ENTRIES:
            raise ProblemError(
                f"Using {node.length:,} sorted values one by one is too slow. Take their sum, "
                "their mean or a weighted sum of them."
            )
        places = self._extend(max(node.length, 1), QUANTILE, first, end, node.data[0])
        return places if node.length else int(places[0])

    def _running_maximum(self, node: Node) -> Any:
        rows = self.place(node.operands[0])
        places = np.append(rows[0], self._entries.size + np.arange(len(rows) - 1))
        self._extend(len(rows) - 1, MAXIMUM, places[:-1], rows[1:], 0.0)
        return places

    def _ensemble(self, node: Node) -> int:
        places, root = list(map(self.place, node.operands)), sum(map(len, self._trees))
        first = int(self._addends.extend(len(places), places, 1.0)[0])
        self._trees.append(tree_nodes(node, root))
        return self._append(ENSEMBLE, first, first + len(places), root)

    def _eigenvalue(self, node: Node) -> int:
        lower = np.tri(math.isqrt(2 * len(node.operands))).ravel()
        sources = np.zeros(len(lower))
        sources[lower > 0] = list(map(self.place, node.operands))
        elements = self._sums(len(lower), [(sources, lower)], 0.0)
        first = int(self._addends.extend(len(lower), elements, 1.0)[0])
        return self._append(EIGENVALUE, first, first + len(lower), node.number)

    def _finished(self) -> Tape:
        forms, row = np.zeros((self._form_count, self._n)), 0
        for part in self._forms:
            if isinstance(part, dict):
                forms[row, [node.age for node in part]] = list(part.values())
            else:
                forms[row : row + len(part)] = part
            row += 1 if isinstance(part, dict) else len(part)
        tape = Tape(self._entries.array(), self._addends.array(), forms, _ranks(forms))
        numbers = tape.entries["number"], tape.addends["factor"], forms
        if not all(np.isfinite(part).all() for part in numbers):
            raise ProblemError(
                "A constant in the formula is undefined or infinite, as 1/0, log(0) and a missing "
                "value in its data are. Mend it."
            )
        if len(self._trees) <= 2:  # Joining records is slow.
            return tape._replace(trees=self._trees[-1])
        return tape._replace(trees=np.concatenate(self._trees, dtype=NO_TREES.dtype))


def _ranks(forms: Floats) -> Any:
    return np.argsort(forms, axis=1).astype(np.int16)


_PLACERS: dict[type[Atom], Any] = {
    Composite: Layout._composite,
    Ramp: Layout._ramp,
    Secant: Layout._secant,
    **dict.fromkeys((Determinant, InverseEntry, LogDeterminant), Layout._operand),
    **dict.fromkeys((KernelMean, KernelVariance, RunningSum), Layout._operand),
    Ensemble: Layout._ensemble,
    LargestEigenvalue: Layout._eigenvalue,
    Stack: Layout._stack,
    Take: Layout._take,
    Total: Layout._total_of,
    Largest: Layout._largest,
    Ranked: Layout._quantiles,
    RunningMaximum: Layout._running_maximum,
}
