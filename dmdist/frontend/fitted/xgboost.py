"""XGBoost's trees, from the booster's JSON.

It rounds each feature to 32 bits, goes left where that is below the threshold, and adds the leaves
up in 32 bits too.
"""

import json
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.frontend.fitted.readers import Classifier, Reader, probabilities
from dmdist.frontend.fitted.rows import Row, single, vector
from dmdist.frontend.fitted.splits import Tree, ensemble, in_single_precision
from dmdist.frontend.tracing.symbolic.elementwise import operate
from dmdist.frontend.tracing.symbolic.winners import Winner

_PLAIN = ("squarederror", "squaredlogerror", "absoluteerror", "pseudohubererror", "quantileerror")
_TREE_KEYS = "split_indices", "left_children", "right_children"
_LINKS = {
    **dict.fromkeys((*(f"reg:{name}" for name in _PLAIN), "binary:logitraw"), "positive"),
    **dict.fromkeys(("reg:logistic", "binary:logistic"), "expit"),
    **dict.fromkeys(("count:poisson", "reg:gamma", "reg:tweedie"), "exp"),
    **dict.fromkeys(("multi:softprob", "multi:softmax"), "softmax"),
}


def _below(thresholds: Floats) -> Floats:
    before = np.nextafter(thresholds.astype(np.float32), np.float32(-np.inf))
    return in_single_precision(before.astype(float))


class Booster(Reader):
    """A booster by itself uses all its rounds, and scikit-learn's wrappers stop at the best."""

    library, reads = "xgboost", "Booster XGBRegressor XGBRFRegressor"

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self._is_wrapper, self._objective = hasattr(model, "get_booster"), ""

    def predict(self, row: Row, output_margin: bool = False) -> Any:
        scores = self.scores(row)
        if output_margin:
            return scores
        if self._objective == "multi:softmax":
            return Winner.of(range(len(scores)), scores)
        link = _LINKS[self._objective]
        return probabilities(scores) if link == "softmax" else operate(link, scores)

    inplace_predict = predict

    def scores(self, row: Row) -> Any:
        """The margin of each output."""
        booster = self.model.get_booster() if self._is_wrapper else self.model
        learner = json.loads(booster.save_raw("json"))["learner"]
        self._check(learner)
        held, settings = learner["gradient_booster"]["model"], learner["learner_model_param"]
        best = learner["attributes"].get("best_iteration") if self._is_wrapper else None
        count = len(held["trees"]) if best is None else held["iteration_indptr"][int(best) + 1]
        groups = max(int(settings["num_class"]), int(settings["num_target"]))
        firsts = np.array(settings["base_score"].strip("[]").split(","), dtype=np.float32)
        sums = []
        for group, first in enumerate(np.resize(self._as_margin(firsts), groups).tolist()):
            owned = zip(held["trees"][:count], held["tree_info"])
            trees = [self._tree_of(tree) for tree, owner in owned if owner == group]
            sums.append(ensemble([Tree.of_one_leaf(first), *trees], row, _below, single=True))
        return single(vector(sums))

    def _check(self, learner: dict[str, Any]) -> None:
        kind, self._objective = learner["gradient_booster"]["name"], learner["objective"]["name"]
        if kind != "gbtree" or "weight_drop" in learner["gradient_booster"]:
            self.refuse(f"with the booster {'dart' if kind == 'gbtree' else kind}", "Use gbtree")
        if self._objective not in _LINKS:
            self.refuse(f"with the objective {self._objective}")
        if self._is_wrapper and self.model.missing is not None and not np.isnan(self.model.missing):
            self.refuse("with a number as missing", "Leave missing out")

    def _as_margin(self, firsts: Any) -> Any:
        if _LINKS[self._objective] == "expit":
            return -np.log(np.float32(1) / firsts - np.float32(1))
        return np.log(firsts) if _LINKS[self._objective] == "exp" else firsts

    def _tree_of(self, tree: dict[str, Any]) -> Tree:
        if any(tree["split_type"]):
            self.refuse("with enable_categorical", "Put a one-hot encoder before it")
        if int(tree["tree_param"]["size_leaf_vector"]) > 1:
            self.refuse("with multi_output_tree", "Use one_output_per_tree")
        numbers = np.array(tree["split_conditions"], dtype=np.float32).astype(float)
        features, left, right = map(np.array, map(tree.get, _TREE_KEYS))
        return Tree(features, numbers, left, right, numbers)


class Classification(Booster, Classifier):
    """Its margins are log odds."""

    reads = "XGBClassifier XGBRFClassifier"

    def predict(self, row: Row, output_margin: bool = False) -> Any:
        return self.scores(row) if output_margin else Classifier.predict(self, row)

    def scores(self, row: Row) -> Any:
        scores = super().scores(row)
        if not self._objective.startswith("multi:" if np.ndim(scores) else "binary:logistic"):
            self.refuse(f"with the objective {self._objective}, or with several labels a row")
        return scores
