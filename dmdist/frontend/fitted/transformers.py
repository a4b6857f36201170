"""scikit-learn's scalers, polynomial features, projections, selectors and one-hot encoder."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dmdist.frontend.fitted.readers import Reader, of_users_code
from dmdist.frontend.fitted.rows import Rescaled, Row, affine, vector
from dmdist.frontend.tracing.symbolic.elementwise import operate
from dmdist.frontend.tracing.symbolic.symbols import Symbol, as_number


class Scaler(Reader):
    """Each maps a feature to (t - centre) / divisor * factor + offset, rounded in that order."""

    reads = "StandardScaler RobustScaler MaxAbsScaler MinMaxScaler"

    def transform(self, row: Row) -> Any:
        def forwards(centre: float, divisor: float, factor: float, offset: float, t: Any) -> Any:
            scaled = (t - centre) / divisor * factor + offset
            return np.clip(scaled, *ends) if getattr(self.model, "clip", False) else scaled

        ends = getattr(self.model, "feature_range", (-1.0, 1.0))
        return self._mapped(row, forwards)

    def inverse_transform(self, row: Row) -> Any:
        def backwards(centre: float, divisor: float, factor: float, offset: float, t: Any) -> Any:
            return (t - offset) / factor * divisor + centre

        return self._mapped(row, backwards)

    def _mapped(self, row: Row, function: Callable[..., Any]) -> Any:
        model, count = self.model, len(row.numbers)
        if hasattr(model, "min_"):
            numbers = 0.0, 1.0, model.scale_, model.min_
        else:
            centre = (
                model.mean_ if getattr(model, "with_mean", 0) else getattr(model, "center_", None)
            )
            numbers = (
                0.0 if centre is None else centre,
                1.0 if model.scale_ is None else model.scale_,
                1.0,
                0.0,
            )
        columns = zip(*(np.broadcast_to(each, count).tolist() for each in numbers))
        maps = (partial(function, *column) for column in columns)
        pairs = zip(row.values, maps)
        return vector([Rescaled(t, f) if isinstance(t, Symbol) else f(t) for t, f in pairs])


class Polynomial(Reader):
    """Products of powers of the features."""

    reads = "PolynomialFeatures"

    def transform(self, row: Row) -> Any:
        features = vector(row.numbers)

        def product(powers: list[int]) -> Any:
            if sum(powers) == 1:  # So that trees can still see through its scaler.
                return row.values[powers.index(1)]
            return math.prod((t**p for t, p in zip(features, powers, strict=True) if p), start=1.0)

        return vector(list(map(product, self.model.powers_.tolist())))


class Projection(Reader):
    """The coordinates along some components."""

    reads = "PCA IncrementalPCA TruncatedSVD"

    def transform(self, row: Row) -> Any:
        model, components = self.model, self.model.components_
        if getattr(model, "whiten", False):
            deviations = np.sqrt(model.explained_variance_).clip(np.finfo(float).eps)
            components = components / deviations[:, None]
        return affine(
            components,
            row.numbers,
            -components @ np.resize(getattr(model, "mean_", 0.0), len(row.values)),
        )


class Selector(Reader):
    """Some of the features."""

    reads = """SelectKBest SelectPercentile SelectFromModel VarianceThreshold RFE RFECV
    SequentialFeatureSelector"""

    def transform(self, row: Row) -> Any:
        return vector(row.picked(self.model.get_support(indices=True)).values)


class Imputer(Reader):
    """A variable is never missing."""

    reads = "SimpleImputer"

    def transform(self, row: Row) -> Any:
        model = self.model
        if model.add_indicator or model.missing_values == model.missing_values:
            self.refuse("with add_indicator, or with a value as missing", "Leave those out")
        pairs = zip(row.values, model.statistics_)
        kept = ((t, fill) for t, fill in pairs if fill == fill or model.keep_empty_features)
        return vector([t if isinstance(t, Symbol) or t == t else fill for t, fill in kept])


class OneHot(Reader):
    """A comparison with each category. A row of choices alone is left to the library."""

    reads = "OneHotEncoder"

    def transform(self, row: Row) -> Any:
        model, columns = self.model, []
        if model.min_frequency or model.max_categories:
            self.refuse("with infrequent categories, on a variable", "Make that a dmdist.Choice")
        dropped = [None] * len(row.values) if model.drop_idx_ is None else model.drop_idx_
        for value, categories, left_out in zip(row.values, model.categories_, dropped):
            kept = (each for k, each in enumerate(categories.tolist()) if k != left_out)
            columns += [as_number(_equal(value, category)) for category in kept]
        return vector(columns)


def _equal(value: Any, category: Any) -> Any:
    return operate("equal", value, category) if isinstance(value, Symbol) else value == category


class Function(Reader):
    """The user's own function, which is traced as any other is."""

    reads = "FunctionTransformer"

    def transform(self, row: Row) -> Any:
        return self._applied(self.model.func, self.model.kw_args, row)

    def inverse_transform(self, row: Row) -> Any:
        return self._applied(self.model.inverse_func, self.model.inv_kw_args, row)

    def _applied(self, function: Any, keywords: Any, row: Row) -> Any:
        if function is None:
            return vector(row.values)
        features = row.as_input(None if self.model.validate else self.model)
        return of_users_code(partial(function, **keywords or {}), features)
