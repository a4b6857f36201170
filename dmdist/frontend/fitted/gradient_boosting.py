"""scikit-learn's gradient boosting, which starts from a first model and adds ordinary trees."""

from typing import Any

import numpy as np

from dmdist.arrays import EPSILON
from dmdist.frontend.fitted.forests import tree_of
from dmdist.frontend.fitted.readers import Classifier, Reader, probabilities
from dmdist.frontend.fitted.rows import Row, single, vector
from dmdist.frontend.fitted.splits import Tree, ensemble, in_single_precision


class _Boosting(Reader):
    def first_scores(self) -> Any:
        """What the default first model gives, for each column of trees."""
        raise NotImplementedError

    def scores(self, row: Row) -> Any:
        """The sum for each column of trees."""
        model, rate = self.model, self.model.learning_rate
        if model.init not in (None, "zero"):
            self.refuse("with an estimator as init", "Leave init out")
        firsts = self.first_scores() if model.init is None else np.zeros(model.estimators_.shape[1])
        sums = []
        for first, column in zip(firsts, model.estimators_.T):
            trees = [tree_of(each, lambda values: rate * values[:, 0, 0]) for each in column]
            sums.append(ensemble([Tree.of_one_leaf(first), *trees], row, in_single_precision))
        return single(vector(sums))


class Regression(_Boosting):
    """Every loss predicts the sum itself."""

    reads = "GradientBoostingRegressor"
    predict = _Boosting.scores

    def first_scores(self) -> Any:
        return self.model.init_.constant_.ravel()


class Classification(_Boosting, Classifier):
    """The exponential loss has half the log odds as its score."""

    reads = "GradientBoostingClassifier"
    decision_function = _Boosting.scores

    def first_scores(self) -> Any:
        logs = np.log(self.model.init_.class_prior_.clip(EPSILON, 1.0 - EPSILON))
        return np.diff(logs) / self._odds_a_score if len(logs) == 2 else logs - logs.mean()

    def predict_proba(self, row: Row) -> Any:
        return probabilities(self._odds_a_score * self.scores(row))

    @property
    def _odds_a_score(self) -> float:
        return 2.0 if self.model.loss == "exponential" else 1.0
