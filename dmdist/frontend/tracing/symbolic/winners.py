"""The label with the highest score, as `argmax` and a classifier's `predict` give it."""

import functools
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from dmdist.frontend.tracing.symbolic.elementwise import ELEMENTWISE
from dmdist.frontend.tracing.symbolic.refusals import refuse
from dmdist.frontend.tracing.symbolic.symbols import Requirement, Symbol, Truth, expression, plain
from dmdist.model.algebra import ONE, subtract
from dmdist.model.ensembles import Ensemble
from dmdist.model.expression import Expr, combine
from dmdist.model.piecewise import Test

_CLEAR_LEAD = 1e-8  # Of its size. That is more than a constraint may be broken by.


class Winner(Symbol):
    """`lead(k, j)` is positive where label k beats label j, for j < k. Ties go to the first."""

    __slots__ = ("labels", "lead")

    def __init__(self, labels: Sequence[Any], lead: Callable[[int, int], Any]) -> None:
        self.labels, self.lead, self.native = list(labels), functools.cache(lead), False

    @classmethod
    def of(cls, labels: Sequence[Any], scores: Any) -> "Winner":
        """The label with the highest of some scores."""
        exprs = list(map(expression, plain(scores)))
        return cls(labels, lambda k, j: Symbol(subtract(exprs[k], exprs[j])))

    def __getattr__(self, name: str) -> Any:
        """Its value as a number, which is only worked out if it is asked for."""
        if name != "expr":
            raise AttributeError(name)
        if not all(isinstance(label, numbers.Real | np.bool_) for label in self.labels):
            refuse("computes with a predicted label that is text. Compare it, with == or !=")
        first, *others = map(float, self.labels)
        rises = ((label - first, self._wins(k).expr) for k, label in enumerate(others, 1))
        self.expr = combine([(first, ONE), *rises])
        return self.expr

    def __index__(self) -> NoReturn:
        refuse("picks an element by argmax. Use np.max, np.min or np.sort on the values")

    def equals(self, label: Any) -> Truth | None:
        """Whether that label wins; None if it is itself unknown."""
        if isinstance(label, Symbol):
            return None
        places = [k for k, own in enumerate(self.labels) if own == label]
        return self._wins(places[0]) if places else Truth(Expr(0.0))

    def _wins(self, k: int) -> Truth:
        tests = [Test(expression(self.lead(k, j)), False) for j in range(k)]
        later = range(k + 1, len(self.labels))
        tests += [Test(expression(self.lead(j, k)), False).negated() for j in later]
        truths = (Truth(test.outcome(), test, (_required(test),)) for test in tests)
        return functools.reduce(ELEMENTWISE["logical_and"], truths) if tests else Truth(ONE)


def _required(test: Test) -> Requirement:
    """What a constraint asks of a lead. A smooth one has to be clear of a tie, which might go
    either way. Trees tie on whole cells, so there it is the outcome itself that has to be 1."""
    if not test.lead.terms or any(node.atom is Ensemble for node in test.lead.used_nodes()):
        return Requirement(subtract(test.outcome(), ONE), ">=")
    return Requirement(subtract(test.lead, Expr(_CLEAR_LEAD * test.lead.size())), ">=")
