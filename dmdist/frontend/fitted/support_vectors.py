"""scikit-learn's support vector machines. Only a private attribute has the gamma that was used."""

from itertools import combinations
from typing import Any

import numpy as np

from dmdist.frontend.fitted.kernels import dense, named_sum
from dmdist.frontend.fitted.readers import Reader
from dmdist.frontend.fitted.rows import Row, vector
from dmdist.frontend.tracing.symbolic.elementwise import operate
from dmdist.frontend.tracing.symbolic.symbols import as_number
from dmdist.frontend.tracing.symbolic.winners import Winner


class _Machine(Reader):
    def decision(self, row: Row, weights: Any = None, pair: int = 0) -> Any:
        """The decision of one pair of classes, given a weight for each support vector."""
        model = self.model
        weights = dense(model.dual_coef_)[0] if weights is None else weights
        centres, used = dense(model.support_vectors_), weights != 0
        total = named_sum(model, model._gamma, row.numbers, centres[used], weights[used])
        return total + model.intercept_[pair]


class Regression(_Machine):
    """A weighted sum of the kernel at the support vectors."""

    reads = "SVR NuSVR"

    def predict(self, row: Row) -> Any:
        return self.decision(row)


class OneClass(_Machine):
    """The decision is positive among the rows that it was fitted to."""

    reads = "OneClassSVM"

    def decision_function(self, row: Row) -> Any:
        return self.decision(row)

    def predict(self, row: Row) -> Any:
        return Winner((-1, 1), lambda *_: self.decision(row))


class Classification(_Machine):
    """Of more than two classes, each pair has a machine with one vote."""

    reads = "SVC NuSVC"

    def decision_function(self, row: Row) -> Any:
        if len(self.model.classes_) == 2:
            return self.decision(row)
        pairs = self._pairs(row)
        if self.model.decision_function_shape == "ovo":
            return vector(list(pairs.values()))
        sums = self._by_class(pairs)
        return self._votes(pairs) + sums / (3.0 * (operate("absolute", sums) + 1.0))

    def predict(self, row: Row) -> Any:
        labels = self.model.classes_
        if len(labels) == 2:
            return Winner(labels, lambda *_: self.decision(row))
        if self.model.break_ties:
            return Winner.of(labels, self.decision_function(row))
        votes = self._votes(self._pairs(row))
        return Winner(labels, lambda k, j: votes[k] - votes[j] - 0.5)

    def predict_proba(self, row: Row) -> Any:
        """LIBSVM ends an iteration early there, so that they follow no formula."""
        self.refuse("for probabilities", "Use decision_function, or CalibratedClassifierCV")

    def _pairs(self, row: Row) -> dict[tuple[int, int], Any]:
        """Each pair's decision, which is positive for the first class."""
        coefficients, counts = dense(self.model.dual_coef_), self.model.n_support_
        owners, decisions = np.repeat(np.arange(len(counts)), counts), {}
        for pair, (i, j) in enumerate(combinations(range(len(counts)), 2)):
            weights = coefficients[j - 1] * (owners == i) + coefficients[i] * (owners == j)
            decisions[i, j] = self.decision(row, weights, pair)
        return decisions

    def _votes(self, pairs: dict[tuple[int, int], Any]) -> Any:
        leads = {pair: as_number(decision > 0.0) - 0.5 for pair, decision in pairs.items()}
        return self._by_class(leads) + 0.5 * (len(self.model.classes_) - 1)

    def _by_class(self, pairs: dict[tuple[int, int], Any]) -> Any:
        """For each class, the sum of its pairs' values, as they count for it."""
        sums = [0.0] * len(self.model.classes_)
        for (i, j), value in pairs.items():
            sums[i], sums[j] = sums[i] + value, sums[j] - value
        return vector(sums)
