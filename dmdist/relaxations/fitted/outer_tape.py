"""The tape of what a formula does with its fitted models.

On it a kernel model is a quadratic in its features plus a slack, which are fitted anew to each box.
A feature of trees that is not simply one variable gets a column in the nodes, and a constraint that
keeps it within that column's interval.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.base import Atom
from dmdist.atoms.product import Product
from dmdist.atoms.table import ENSEMBLE, POWER, PRODUCT, SLACK, SUM
from dmdist.model.cancellation import cancelled_product
from dmdist.model.constraints import NonlinearConstraint
from dmdist.model.ensembles import Ensemble, Trees, pulled_back
from dmdist.model.expression import Expr, Node, Variable, alone
from dmdist.model.kernel_models import KernelMean, KernelVariance
from dmdist.model.layout import Layout
from dmdist.model.model import Model
from dmdist.model.univariate import rebuilt, remade

_DOUBT = 1e-13  # As a share of the mass. So near a threshold, rounding picks a grid point's side.


class Surrogate(Atom):
    """The quadratic in place of a kernel model. Its data is that model's node."""


class Feature(Atom):
    """Its operand, as a column of the nodes."""


class Thresholds(NamedTuple):
    """An ensemble's splits on one feature, as splits of a column."""

    nodes: Any
    column: int
    ends: Floats
    """The greatest value of the column on each split's lower side."""
    rising: bool
    """Whether the lower side is the left one."""


class OuterLayout(Layout):
    """`surrogates` and `ensembles` have the nodes and their entries, in the tape's order.

    A surrogate's entry is its slack. Then come, for each feature in turn: its distance d from the
    centre, the square of d, a sum of multiples of the earlier distances, and d times that sum. Last
    is the surrogate's own sum: the slack, and then those d, squares and products.
    """

    def __init__(self, objective: Expr, model: Model) -> None:
        self._model, self._columns = model, dict[Node, int]()
        self.features: list[Expr] = []
        """What each column after the variables stands for. Theirs are the tape's first limits."""
        self._token = object()  # It makes the features' nodes new, and so in the columns' order.
        self._splits: dict[Node, list[Thresholds]] = {}
        self.surrogates: list[tuple[Node, int]] = []
        self.ensembles: list[tuple[Node, int, list[Thresholds]]] = []
        objective = rebuilt(objective, self._replaced)
        given = model.constraints.rewritten(lambda expr: rebuilt(expr, self._replaced))
        free = (NonlinearConstraint(alone(f), -math.inf, math.inf, 0.0, 1.0) for f in self._columns)
        constraints = given._replace(nonlinear=(*free, *given.nonlinear))
        super().__init__(objective, model.n, model.total, centre=True, constraints=constraints)
        for node, splits in self._splits.items():
            if node in self.places:
                self.ensembles.append((node, self.places[node], splits))
        self.ensembles.sort(key=lambda each: each[1])
        # The trees are branched on by their thresholds, so their errors are not the variables'.
        for first, end in self.tape.entries[self.tape.entries["kind"] == ENSEMBLE][["a", "b"]]:
            self.tape.addends["factor"][first:end] = 0.0

    def _replaced(self, node: Node, operands: list[Expr]) -> Expr:
        graph = node.graph
        if node.atom in (KernelMean, KernelVariance):
            return alone(graph.node(Surrogate, tuple(operands[1:]), data=node))
        if node.atom is Product and (product := cancelled_product(*operands)):
            return product  # So the expected improvement has a bound where a deviation may be 0.
        if node.atom is not Ensemble:
            return remade(node, operands)
        trees, splits = Trees.of(node), []
        for k, operand in enumerate(operands):
            nodes = np.flatnonzero(trees.features == k)
            if (found := self._of_a_variable(operand, nodes, trees.numbers[nodes])) is None:
                operands[k] = alone(feature := graph.node(Feature, (operand,), data=self._token))
                if feature not in self._columns:
                    self._columns[feature] = self._model.n + len(self.features)
                    self.features.append(node.operands[k])
                found = Thresholds(nodes, self._columns[feature], trees.numbers[nodes], True)
            splits.append(found)
        own = graph.node(Ensemble, tuple(operands), node.number, node.data)
        self._splits[own] = splits
        return alone(own)

    def _of_a_variable(self, feature: Expr, nodes: Any, limits: Floats) -> Thresholds | None:
        """The splits of a x + b as splits of x, by the tape's own arithmetic; or None."""
        (variable, a), *others = feature.terms.items() or [(None, 0.0)]
        if others or variable is None or variable.atom is not Variable:
            return None
        b, domain, sign = float(feature.constant), self._model.domain, math.copysign(1.0, a)
        ends = limits if a > 0 else np.nextafter(-limits, -math.inf)
        if (a, b, domain.divisor) != (1.0, 0.0, 1.0):
            unique, places = np.unique(ends, return_inverse=True)
            ends = pulled_back(unique, lambda u: sign * (b + a * (u / domain.divisor)))[places]
        ends = ends.clip(-1.0, 2.0 * domain.mass + 1.0)
        if self._model.integer[variable.age]:
            exact = domain.divisor == 1.0 and float(a).is_integer() and b.is_integer()
            near = np.abs(ends - np.rint(ends)) < _DOUBT * domain.mass
            if not exact and (near & (np.abs(ends - 0.5 * domain.mass) < 0.6 * domain.mass)).any():
                return None
            ends = np.floor(ends)
        return Thresholds(nodes, variable.age, ends, a > 0)

    def _function(self, node: Node) -> Any:
        if node.atom is Feature:
            return self._weighted([self.place(node.operands[0])], 1.0)
        if node.atom is not Surrogate:
            return super()._function(node)
        features = [self.place(operand) for operand in node.operands]
        first = int(self._addends.extend(len(features), features, node.data.data[0])[0])
        terms = [self._append(SLACK, first, first + len(features), 0.0)]
        self.surrogates.append((node, terms[0]))
        for feature in features:
            distance = self._weighted([feature], 1.0)
            square = self._append(POWER, distance, distance, 2.0)
            earlier = self._weighted(terms[1::3], 0.0)
            terms += [distance, square, self._append(PRODUCT, distance, earlier, 0.0)]
        return self._weighted(terms, 1.0)

    def _weighted(self, places: list[int], factor: float) -> int:
        first = self._addends.size
        self._addends.extend(len(places), places, factor)
        return self._append(SUM, first, self._addends.size, 0.0)
