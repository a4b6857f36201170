"""scikit-learn's models that are made of others: pipelines, searches, votes and their like."""

from typing import Any

import numpy as np

from dmdist.frontend.fitted.readers import Classifier, Reader, normalised, output, probabilities
from dmdist.frontend.fitted.rows import Row, single, vector
from dmdist.frontend.tracing.symbolic.elementwise import operate
from dmdist.frontend.tracing.symbolic.symbols import plain

_SKIPPED = (None, "passthrough")


def _transformed(step: Any, row: Row) -> Row:
    return row if step in _SKIPPED else Row(list(plain(output(step, "transform", row))))


class _Wrapper(Reader):
    """It hands every method on to one model."""

    def inner(self, row: Row) -> tuple[Any, Row]:
        """That model, and the row that it gets."""
        raise NotImplementedError

    def __getattr__(self, method: str) -> Any:
        def handed_on(row: Row, **keywords: Any) -> Any:
            model, features = self.inner(row)
            if model in _SKIPPED:
                return vector(features.values)
            return output(model, method, features, **keywords)

        return handed_on


class Pipeline(_Wrapper):
    """Its transformers come before its last step."""

    reads = "Pipeline"

    def inner(self, row: Row) -> tuple[Any, Row]:
        *steps, last = (step for _, step in self.model.steps)
        for step in steps:
            row = _transformed(step, row)
        return last, row

    def inverse_transform(self, row: Row) -> Any:
        for _, step in reversed(self.model.steps):
            row = row if step in _SKIPPED else Row(list(output(step, "inverse_transform", row)))
        return vector(row.values)


class Search(_Wrapper):
    """A search of settings stands for its best estimator."""

    reads = "GridSearchCV RandomizedSearchCV HalvingGridSearchCV HalvingRandomSearchCV"

    def inner(self, row: Row) -> tuple[Any, Row]:
        return self.model.best_estimator_, row


class Frozen(_Wrapper):
    """A model that is not to be fitted again."""

    reads = "FrozenEstimator"

    def inner(self, row: Row) -> tuple[Any, Row]:
        return self.model.estimator, row


class Columns(Reader):
    """Each transformer gets some of the columns, which go by name if they have names."""

    reads = "ColumnTransformer"

    def transform(self, row: Row) -> Any:
        model, values = self.model, []
        names = list(getattr(model, "feature_names_in_", row.names or ()))
        for name, step, columns in model.transformers_:
            if step == "drop" or model.output_indices_[name] == slice(0, 0):
                continue
            places = _places(columns, names, model.n_features_in_)
            places = [row.names.index(names[k]) for k in places] if row.names else places
            weight = (model.transformer_weights or {}).get(name)
            own = _transformed(step, row.picked(places)).values
            values += own if weight is None else [weight * value for value in own]
        return vector(values)


def _places(columns: Any, names: list[Any], count: int) -> list[int]:
    """The positions of some columns that are given by position, by name, by a mask or a slice."""
    if isinstance(columns, slice):
        start, stop = columns.start, columns.stop
        start = names.index(start) if isinstance(start, str) else start
        stop = names.index(stop) + 1 if isinstance(stop, str) else stop
        return list(range(count)[start : stop : columns.step])
    keys = np.atleast_1d(columns).tolist()
    if isinstance(keys[0], str):
        return list(map(names.index, keys))
    return list(np.arange(count)[keys])


class Union(Reader):
    """Each transformer gets the whole row."""

    reads = "FeatureUnion"

    def transform(self, row: Row) -> Any:
        if self.model.transformer_weights:
            self.refuse("with transformer_weights", "Leave them out")
        steps = (step for _, step in self.model.transformer_list if step != "drop")
        return vector([value for step in steps for value in _transformed(step, row).values])


class Voting(Reader):
    """A weighted mean of some regressors."""

    reads = "VotingRegressor"

    def predict(self, row: Row) -> Any:
        members = self.model.estimators
        given = [1.0] * len(members) if self.model.weights is None else self.model.weights
        weights = [weight for weight, (_, member) in zip(given, members) if member != "drop"]
        predictions = (output(each, "predict", row) for each in self.model.estimators_)
        return sum(weight / sum(weights) * each for weight, each in zip(weights, predictions))


class Bagging(Reader):
    """The mean of some regressors, each of which has its own features."""

    reads = "BaggingRegressor"

    def predict(self, row: Row) -> Any:
        members = list(zip(self.model.estimators_, self.model.estimators_features_))
        return sum(output(each, "predict", row.picked(own)) for each, own in members) / len(members)


class Stacking(Reader):
    """A last regressor takes the others' predictions as its features."""

    reads = "StackingRegressor"

    def predict(self, row: Row) -> Any:
        features = [output(each, "predict", row) for each in self.model.estimators_]
        features += row.values if self.model.passthrough else []
        return output(self.model.final_estimator_, "predict", Row(features))


class SeveralOutputs(Reader):
    """A regressor for each output."""

    reads = "MultiOutputRegressor"

    def predict(self, row: Row) -> Any:
        return vector([output(each, "predict", row) for each in self.model.estimators_])


class TransformedTarget(Reader):
    """The regressor's prediction goes back through a transformer."""

    reads = "TransformedTargetRegressor"

    def predict(self, row: Row) -> Any:
        inner = np.ravel(plain(output(self.model.regressor_, "predict", row)))
        return single(output(self.model.transformer_, "inverse_transform", Row(list(inner))))


class Calibrated(Classifier):
    """The mean over some classifiers of a logistic function of each score."""

    reads = "CalibratedClassifierCV"

    def predict_proba(self, row: Row) -> Any:
        if self.model.method != "sigmoid":
            self.refuse(f"with the method {self.model.method}", "Use sigmoid")
        members = self.model.calibrated_classifiers_
        return sum(_calibrated(member, row) for member in members) / len(members)

    scores = predict_proba


def _calibrated(member: Any, row: Row) -> Any:
    has_scores = hasattr(member.estimator, "decision_function")
    method = "decision_function" if has_scores else "predict_proba"
    scores = np.ravel(plain(output(member.estimator, method, row)))[-len(member.calibrators) :]
    odds = [-(own.a_ * score + own.b_) for own, score in zip(member.calibrators, scores)]
    return probabilities(odds[0]) if len(odds) == 1 else normalised(operate("expit", vector(odds)))
