"""scikit-learn's single trees and forests. They round each feature to 32 bits."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.frontend.fitted.readers import Classifier, Reader
from dmdist.frontend.fitted.rows import Row, single, vector
from dmdist.frontend.fitted.splits import Tree, ensemble, in_single_precision
from dmdist.frontend.tracing.symbolic.winners import Winner


def tree_of(estimator: Any, leaf: Callable[[Floats], Floats]) -> Tree:
    """A fitted tree, given what to make of its values by node, output and class."""
    tree = estimator.tree_
    return Tree(
        tree.feature, tree.threshold, tree.children_left, tree.children_right, leaf(tree.value)
    )


class _Forest(Reader):
    def mean(self, row: Row, leaf: Callable[[Floats], Floats]) -> Any:
        """The mean over the trees of some function of their leaves' values."""
        trees = [tree_of(each, leaf) for each in getattr(self.model, "estimators_", [self.model])]
        return ensemble(trees, row, in_single_precision) / len(trees)


class Regression(_Forest):
    """The mean of the trees' values."""

    reads = "DecisionTreeRegressor ExtraTreeRegressor RandomForestRegressor ExtraTreesRegressor"

    def predict(self, row: Row) -> Any:
        outputs = (itemgetter((slice(None), k, 0)) for k in range(self.model.n_outputs_))
        return single(vector([self.mean(row, leaf) for leaf in outputs]))


class Classification(_Forest, Classifier):
    """The mean of the shares of each class in the trees' leaves."""

    reads = "DecisionTreeClassifier ExtraTreeClassifier RandomForestClassifier ExtraTreesClassifier"

    def predict_proba(self, row: Row) -> Any:
        units = np.eye(len(self.model.classes_))
        if len(units) != 2:
            return vector([self._share(row, unit) for unit in units])
        second = self._share(row, units[1])
        return vector([1.0 - second, second])

    def predict(self, row: Row) -> Any:
        """Each lead is one ensemble, in which a tied vote is exactly 0."""
        units = np.eye(len(self.model.classes_))
        return Winner(self.model.classes_, lambda k, j: self._share(row, units[k] - units[j]))

    def _share(self, row: Row, weights: Floats) -> Any:
        if self.model.n_outputs_ > 1:
            self.refuse("with several outputs", "Fit one model to each")
        return self.mean(row, lambda values: values[:, 0] @ weights / values[:, 0].sum(axis=1))
