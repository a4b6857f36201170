"""scikit-learn's scalers, polynomial features, projections, selectors and one-hot encoder."""

import math
from functools import partial
from typing import Any

import numpy as np

from dmdist.frontend.fitted.readers import Reader, of_users_code
from dmdist.frontend.fitted.rows import Row, affine, vector
from dmdist.frontend.tracing.symbolic.elementwise import operate
from dmdist.frontend.tracing.symbolic.symbols import Symbol, as_number


class _Scaler(Reader):
    """It maps a feature to (t - centre) / divisor * factor + offset, rounded in that order."""

    def numbers(self) -> tuple[Any, Any, Any, Any]:
        """The centre, the divisor, the factor and the offset, for each feature or for all."""
        raise NotImplementedError

    def transform(self, row: Row) -> Any:
        centre, divisor, factor, offset = self.numbers()
        scaled = (self._features(row) - centre) / divisor * factor + offset
        ends = getattr(self.model, "feature_range", (-1.0, 1.0))
        return np.clip(scaled, *ends) if getattr(self.model, "clip", False) else scaled

    def inverse_transform(self, row: Row) -> Any:
        centre, divisor, factor, offset = self.numbers()
        return (self._features(row) - offset) / factor * divisor + centre

    def _features(self, row: Row) -> Any:
        pairs = zip(row.values, row.numbers)
        return vector([value if expr.terms else float(expr.constant) for value, expr in pairs])


class Centring(_Scaler):
    """Either step may be switched off."""

    reads = "StandardScaler RobustScaler MaxAbsScaler"

    def numbers(self) -> tuple[Any, Any, Any, Any]:
        model, centre = self.model, getattr(self.model, "center_", None)
        if getattr(model, "with_mean", False):
            centre = model.mean_
        divisor = 1.0 if model.scale_ is None else model.scale_
        return 0.0 if centre is None else centre, divisor, 1.0, 0.0


class MinMax(_Scaler):
    """It multiplies first."""

    reads = "MinMaxScaler"

    def numbers(self) -> tuple[Any, Any, Any, Any]:
        return 0.0, 1.0, self.model.scale_, self.model.min_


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
