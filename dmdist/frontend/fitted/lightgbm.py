"""LightGBM's trees, from the booster's dump. It compares doubles, and stops at its best round."""

from typing import Any

import numpy as np

from dmdist.frontend.fitted.readers import Classifier, Reader, probabilities
from dmdist.frontend.fitted.rows import Row, single, vector
from dmdist.frontend.fitted.splits import Tree, ensemble, settled
from dmdist.frontend.tracing.symbolic.elementwise import operate
from dmdist.frontend.tracing.symbolic.symbols import Symbol

_PLAIN = ("regression", "regression_l1", "huber", "fair", "quantile", "mape")
_LINKS = {
    **dict.fromkeys(_PLAIN, "positive"),
    **dict.fromkeys(("poisson", "gamma", "tweedie"), "exp"),
    **dict.fromkeys(("binary", "cross_entropy", "multiclassova"), "expit"),
    "multiclass": "softmax",
}


class Booster(Reader):
    """A category is given by its value, or if the model was fitted to an array, by its code."""

    library, reads = "lightgbm", "Booster LGBMRegressor"

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self._objective: list[str] = []

    def predict(self, row: Row, raw_score: bool = False) -> Any:
        scores = self.scores(row)
        if raw_score:
            return scores
        name, *words = self._objective
        if name not in _LINKS or "sqrt" in words:
            self.refuse(f"with the objective {' '.join(self._objective)}")
        if _LINKS[name] == "softmax":
            return probabilities(scores)
        steepness = (float(word[8:]) for word in words if word.startswith("sigmoid:"))
        return operate(_LINKS[name], next(steepness, 1.0) * scores)

    def scores(self, row: Row) -> Any:
        """The raw score of each output."""
        dump = getattr(self.model, "booster_", self.model).dump_model()
        self._objective = dump.get("objective", "custom").split()
        groups = dump["num_tree_per_iteration"]
        row = self._encoded(row, dump)
        trees = [self._tree_of(each["tree_structure"], row) for each in dump["tree_info"]]
        count = len(trees) // groups if dump["average_output"] else 1
        return single(vector([ensemble(trees[k::groups], row) / count for k in range(groups)]))

    def _encoded(self, row: Row, dump: dict[str, Any]) -> Row:
        """The row with each of pandas' categories as its code, which is -1 for an unknown one."""
        if not (levels := dump.get("pandas_categorical")):
            return row
        values = list(row.values)
        if row.categories is None or len(row.categories) != len(levels):
            self.refuse("with categories in another form", "Give them the type that they had")
        for k, known in zip(row.categories, levels):
            values[k] = known.index(values[k]) if values[k] in known else -1
        return Row(values)

    def _tree_of(self, root: dict[str, Any], row: Row) -> Tree:
        waiting, nodes = [root], []
        for node in waiting:
            if "leaf_value" in node:
                if "leaf_coeff" in node:
                    self.refuse("with linear_tree", "Leave that out")
                nodes.append((0, 0.0, -1, -1, node["leaf_value"]))
                continue
            feature, first = node["split_feature"], len(waiting)
            nodes.append(
                (feature, self._threshold(node, row.values[feature]), first, first + 1, 0.0)
            )
            waiting += node["left_child"], node["right_child"]
        return Tree(*map(np.array, zip(*nodes)))

    def _threshold(self, node: dict[str, Any], value: Any) -> float:
        if node["missing_type"] == "Zero":
            self.refuse("with zero_as_missing", "Leave that out")
        if node["decision_type"] == "<=":
            return float(node["threshold"])
        if isinstance(value, Symbol):
            self.refuse("with a variable as a category", "Make that a dmdist.Choice")
        return float(settled(str(int(value)) in str(node["threshold"]).split("||")))


class Classification(Booster, Classifier):
    """The booster gives the probabilities; or of two classes, the second's."""

    reads = "LGBMClassifier"

    def predict(self, row: Row, raw_score: bool = False) -> Any:
        return self.scores(row) if raw_score else Classifier.predict(self, row)

    def predict_proba(self, row: Row) -> Any:
        shares = super().predict(row)
        return shares if np.ndim(shares) else vector([1.0 - shares, shares])

    def decision_function(self, row: Row) -> Any:
        """The raw scores."""
        return self.scores(row)
