"""A formula as a graph. An expression is a constant plus multiples of nodes.

Equal nodes are one object, so shared subexpressions merge. A node's operands are older than it.
A node may stand for a whole column of numbers, one for each row of some data: see `columns.py`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmdist.atoms.base import Atom
from dmdist.atoms.product import Product
from dmdist.errors import ProblemError
from dmdist.model.coefficients import plus, times
from dmdist.model.offsets import common_offset
from dmdist.polytope.domain import Domain
from dmdist.polytope.transform import Transform
from dmdist.stopping import check_stop

MOST_VARIABLES = 3000
MOST_NODES = 100_000
MOST_TERMS = 3_000_000


class Variable(Atom):
    """What stands at a formula's leaves."""


@dataclass(eq=False, slots=True)
class Node:
    """A variable (`number` is its index), or a function of expressions."""

    graph: ExpressionGraph
    age: int
    atom: type[Atom]
    operands: tuple[Expr, ...]
    number: float
    degree: float
    """The node's degree as a polynomial; infinite if it is none."""
    nonnegative: bool
    """Whether its form alone shows that, given x >= 0."""
    has_log: bool
    """Whether a logarithm is a factor of it."""
    length: int = 0
    """How many rows it has; 0 for a single number."""
    data: Any = None
    """Whatever else its atom needs to know. It is hashable."""


class ExpressionGraph:
    """The nodes of one formula. Given a domain, they need equal the formula only there.

    A long array stays one column. But if it is `exact`, each element is a node, and the numbers in
    it are fractions.
    """

    def __init__(
        self,
        n: int,
        domain: Domain | None = None,
        transform: Transform | None = None,
        *,
        shared: bool = False,
        exact: bool = False,
    ) -> None:
        if n > MOST_VARIABLES + 1:  # One may be a slack.
            raise ProblemError(f"A formula may have {MOST_VARIABLES:,} variables, not {n:,}.")
        self.nodes = [Node(self, i, Variable, (), i, 1, True, False) for i in range(n)]
        self.variables = self.nodes.copy()
        shifts = [0.0] * n if transform is None else transform.shift.tolist()
        scales = transform.scale.tolist() if transform and transform.is_scaled else [1.0] * n
        self.x = [Expr(c, {node: s}) for c, s, node in zip(shifts, scales, self.variables)]
        """The user's variables."""
        own_grids = transform is not None and np.ndim(transform.divisor)
        self.divisors = transform.divisor.tolist() if transform and own_grids else [0.0] * n
        """For each variable that has a grid of its own, the steps in a unit."""
        self.refusal: Exception | None = None
        """Why tracing failed, kept here in case the user's code swallows the exception."""
        self.pending: dict[Hashable, Exception] = {}
        """Reasons for which it will fail, unless the rest of the code puts them right."""
        self.proves: Callable[[Expr, bool], bool] | None = None
        """Whether an expression is shown to be above 0 on the domain; or if True, at least 0."""
        self.stated_values: dict[tuple[int, float], float] = {}
        """The user's own number, by a variable and a value that it is compared with."""
        self.names: tuple[str, ...] = ()
        """The variables' labels, by which the code's tables are to be aligned."""
        self.unrolls = False
        """Whether even long arrays are traced element by element, so that views are exact."""
        self.answer: Callable[[Any], bool] | None = None
        """What a comparison's truth is taken to be, if code may ask for that."""
        self.passes_for_floats = False
        """Whether code that asks for plain floats is given symbols all the same."""
        self.leans_on_the_total = False
        """Whether a formula has used what x sums to, and so has lost its slope in that."""
        self.shared = shared
        """Whether every formula has to be built on these very nodes."""
        self.memo: dict[Hashable, Any] = {}
        """Rewritten products and factorised matrices, so that none is done twice."""
        self.domain, self.exact, self.has_columns = domain, exact, False
        self.has_calls = False
        """Whether any node is a black box's."""
        self.constant_calls: dict[Any, dict[bytes, float]] = {}
        """The values of black boxes that have become constants, by their aliases and points."""
        self._known: dict[Any, Node] = {}
        self._terms = 0

    @property
    def is_unscaled(self) -> bool:
        """Whether each of the user's variables is one of the graph's, but for a shift."""
        return all(x.terms == {node: 1.0} for x, node in zip(self.x, self.variables))

    def node(
        self,
        atom: type[Atom],
        operands: tuple[Expr, ...],
        number: float = 0.0,
        data: Any = None,
        length: int | None = None,
    ) -> Node:
        """The one node of this description. By default it is as long as its operands."""
        if length is None:
            length = max(map(Expr.length, operands)) if self.has_columns else 0
        keys = tuple(operand.key() for operand in operands)
        key = atom, number, data, length, frozenset(keys) if atom.commutative else keys
        if key not in self._known:
            self._terms += sum(len(operand.terms) for operand in operands)
            if len(self.nodes) >= MOST_NODES or self._terms > MOST_TERMS:
                raise ProblemError(
                    f"A formula may have {MOST_NODES:,} operations and {MOST_TERMS:,} terms. "
                    "Work on whole arrays in place of a loop over them: each then counts as one."
                )
            traits = (
                atom.degree([operand.degree() for operand in operands], number),
                atom.nonnegative([operand.nonnegative() for operand in operands], number),
                atom.logarithm or (atom is Product and any(map(Expr.has_log, operands))),
            )
            self.has_columns |= length > 0
            age = len(self.nodes)
            self._known[key] = Node(self, age, atom, operands, number, *traits, length, data)
            self.nodes.append(self._known[key])
        return self._known[key]


class Expr:
    """constant + the sum of factor * node over `terms`. Never changed once made."""

    __slots__ = ("_degree", "_key", "_used", "constant", "terms")

    def __init__(self, constant: float, terms: dict[Node, float] | None = None) -> None:
        self.constant, self.terms = constant, terms or {}
        self._key: Hashable = None
        self._degree: float | None = None
        self._used: list[Node] | None = None

    def key(self) -> Hashable:
        """Equal for equal expressions."""
        self._key = self._key or (self.constant, frozenset(self.terms.items()))
        return self._key

    def degree(self) -> float:
        """The degree as a polynomial; infinite if it is none."""
        if self._degree is None:
            self._degree = max([node.degree for node in self.terms] or [0])
        return self._degree

    def length(self) -> int:
        """How many rows it has; 0 for a single number."""
        return max([node.length for node in self.terms] or [0])

    def nonnegative(self) -> bool:
        """Whether its form alone shows that it is never negative."""
        return self.constant >= 0 and all(n.nonnegative and f > 0 for n, f in self.terms.items())

    def has_log(self) -> bool:
        """Whether any term has a logarithm as a factor."""
        return any(node.has_log for node in self.terms)

    def lone_term(self) -> tuple[Node, float] | tuple[None, float]:
        """The node and its factor, if the expression is no more than that."""
        if len(self.terms) == 1 and self.constant == 0:
            return next(iter(self.terms.items()))
        return None, 1.0

    def scaled(self, factor: float) -> Expr:
        """A multiple of it."""
        check_stop()
        terms = {node: times(factor, own) for node, own in self.terms.items()} if factor else {}
        plain = not self.constant and math.isfinite(factor)
        return Expr(0.0 if plain else times(factor, self.constant), terms)

    def size(self) -> float:
        """The largest of its coefficients and its constant."""
        return max(abs(self.constant), max(map(abs, self.terms.values()), default=0.0))

    def centred(self, total: float | None) -> Expr:
        """An equal expression where x sums to `total`, less what all the x's factors share.

        1e7 x1 + (1e7 + 1) x2 - 1e7 is x2 there, and only as x2 does it keep its digits.
        """
        variables = self.graph.variables if self.terms else []
        if total is None or not 2 <= len(variables) <= len(self.terms):
            return self
        if not (offset := common_offset([self.terms.get(node, 0.0) for node in variables])):
            return self
        plane = Expr(total, dict.fromkeys(variables, -1.0))
        return combine([(1.0, self), (offset, plane)])

    @property
    def graph(self) -> ExpressionGraph:
        """The graph of the expression's nodes. A constant has none."""
        return next(iter(self.terms)).graph

    def used_nodes(self) -> list[Node]:
        """Every node that it depends on, oldest first."""
        if self._used is None:
            found, fresh = set(self.terms), list(self.terms)
            while fresh:
                for operand in fresh.pop().operands:
                    new = operand.terms.keys() - found
                    found |= new
                    fresh += new
            self._used = sorted(found, key=lambda node: node.age)
        return self._used.copy()

    def dependants(self, is_source: Callable[[Node], bool]) -> set[Node]:
        """The nodes that it uses which pass a test, or depend on one that does."""
        found: set[Node] = set()
        for node in self.used_nodes():
            if is_source(node) or any(not found.isdisjoint(o.terms) for o in node.operands):
                found.add(node)
        return found


def combine(parts: Iterable[tuple[float, Expr]]) -> Expr:
    """The sum of factor * expression."""
    check_stop()
    constant = 0.0
    terms: dict[Node, float] = {}
    for factor, part in parts:
        if part.constant or not math.isfinite(factor):
            constant = plus(constant, times(factor, part.constant))
        if factor == 1.0 and not terms:
            terms = part.terms.copy()
            continue
        for node, own in part.terms.items():
            value = factor if own == 1.0 else times(factor, own)
            if value := plus(terms[node], value) if node in terms else value:
                terms[node] = value
            else:
                terms.pop(node, None)
    return Expr(constant, terms)


def combine_all(*exprs: Expr) -> Expr:
    """An expression that uses every node that these do."""
    return Expr(0.0, {node: 1.0 for expr in exprs for node in expr.terms})


def alone(node: Node) -> Expr:
    """The expression that is just this node."""
    return Expr(0.0, {node: 1.0})
