"""scikit-learn's linear models, which are their coefficients and perhaps a link."""

from typing import Any

import numpy as np

from dmdist.frontend.fitted.readers import Classifier, Reader, normalised, output, probabilities
from dmdist.frontend.fitted.rows import Row, affine, single, vector
from dmdist.frontend.tracing.symbolic.elementwise import operate


class Regression(Reader):
    """The features times `coef_`, plus `intercept_`."""

    reads = """LinearRegression Ridge RidgeCV Lasso LassoCV ElasticNet ElasticNetCV Lars LarsCV
    LassoLars LassoLarsCV LassoLarsIC OrthogonalMatchingPursuit OrthogonalMatchingPursuitCV
    MultiTaskLasso MultiTaskLassoCV MultiTaskElasticNet MultiTaskElasticNetCV HuberRegressor
    QuantileRegressor TheilSenRegressor SGDRegressor PassiveAggressiveRegressor LinearSVR
    BayesianRidge ARDRegression"""

    def predict(self, row: Row) -> Any:
        return affine(self.model.coef_, row.numbers, self.model.intercept_)


class Generalised(Regression):
    """A linear model under a link, which is the logarithm unless Tweedie's has the identity."""

    reads = "PoissonRegressor GammaRegressor TweedieRegressor"

    def predict(self, row: Row) -> Any:
        link, score = getattr(self.model, "link", "log"), super().predict(row)
        is_plain = link == "identity" or (link == "auto" and self.model.power <= 0)
        return score if is_plain else operate("exp", score)


class PartialLeastSquares(Reader):
    """It centres its features on a mean that only its own prediction at 0 shows."""

    reads = "PLSRegression"

    def predict(self, row: Row) -> Any:
        origin = self.model.predict(Row([0.0] * len(row.values)).as_input(self.model))[0]
        outputs = affine(self.model.coef_, row.numbers, origin)
        return outputs if np.ndim(origin) else outputs[0]


class Consensus(Reader):
    """RANSAC predicts by the model that it has fitted to its inliers."""

    reads = "RANSACRegressor"

    def predict(self, row: Row) -> Any:
        return output(self.model.estimator_, "predict", row)


class Classification(Classifier):
    """A score for each class, or one for two."""

    reads = """LogisticRegression LogisticRegressionCV LinearDiscriminantAnalysis RidgeClassifier
    RidgeClassifierCV LinearSVC Perceptron PassiveAggressiveClassifier"""

    def scores(self, row: Row) -> Any:
        return single(affine(self.model.coef_, row.numbers, self.model.intercept_))

    decision_function = scores


class StochasticGradient(Classification):
    """It sets each class against the rest."""

    reads = "SGDClassifier"

    def predict_proba(self, row: Row) -> Any:
        if self.model.loss != "log_loss":
            self.refuse(f"for probabilities under {self.model.loss}", "Use log_loss")
        scores = self.scores(row)
        if np.ndim(scores):
            return normalised(vector([operate("expit", score) for score in scores]))
        return probabilities(scores)
