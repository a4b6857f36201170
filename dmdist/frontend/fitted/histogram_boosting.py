"""scikit-learn's histogram gradient boosting, which compares doubles.

No public attribute holds its trees, so this reads three private ones.
"""

from typing import Any

import numpy as np

from dmdist.frontend.fitted.readers import Classifier, Reader, output
from dmdist.frontend.fitted.rows import Row, single, vector
from dmdist.frontend.fitted.splits import Tree, ensemble, settled
from dmdist.frontend.tracing.symbolic.elementwise import operate


class _Boosting(Reader):
    def scores(self, row: Row) -> Any:
        """The sum for each column of trees."""
        model, (row, codes) = self.model, self._encoded(row)
        sums = []
        for first, column in zip(model._baseline_prediction.ravel(), zip(*model._predictors)):
            trees = (_tree_of(predictor, codes) for predictor in column)
            sums.append(ensemble([Tree.of_one_leaf(first), *trees], row))
        return single(vector(sums))

    def _encoded(self, row: Row) -> tuple[Row, Any]:
        """The row with its categories first, as their codes; and those codes."""
        if (mask := self.model.is_categorical_) is None:
            return row, None
        if not (categories := row.picked(np.flatnonzero(mask))).is_constant:
            self.refuse("with a variable as a category", "Make that a dmdist.Choice")
        encoder = self.model._preprocessor.named_transformers_["encoder"]
        codes = Row(list(output(encoder, "transform", categories)))
        numbers = np.array([code.constant for code in codes.numbers], dtype=int)
        return Row(codes.values + row.picked(np.flatnonzero(~mask)).values), numbers


def _tree_of(predictor: Any, codes: Any) -> Tree:
    nodes = predictor.nodes
    features, thresholds = nodes["feature_idx"].astype(int), nodes["num_threshold"].copy()
    if len(places := np.flatnonzero(nodes["is_categorical"] & ~nodes["is_leaf"].astype(bool))):
        code = codes[features[places]]
        words = predictor.raw_left_cat_bitsets[nodes["bitset_idx"][places], code // 32]
        thresholds[places] = settled((words.astype(int) >> code % 32) & 1)
    left = np.where(nodes["is_leaf"], -1, nodes["left"].astype(int))
    return Tree(features, thresholds, left, nodes["right"].astype(int), nodes["value"])


class Regression(_Boosting):
    """Two of its losses predict the exponential of the sum."""

    reads = "HistGradientBoostingRegressor"

    def predict(self, row: Row) -> Any:
        if not isinstance(loss := self.model.loss, str):
            self.refuse("with a loss of its own")
        return (
            operate("exp", self.scores(row)) if loss in ("poisson", "gamma") else self.scores(row)
        )


class Classification(_Boosting, Classifier):
    """Its scores are log odds."""

    reads = "HistGradientBoostingClassifier"
    decision_function = _Boosting.scores
