"""scikit-learn's multilayer perceptrons, neuron by neuron."""

from typing import Any

from dmdist.frontend.fitted.readers import Classifier, Reader
from dmdist.frontend.fitted.rows import Row, affine, single
from dmdist.frontend.tracing.symbolic.elementwise import operate
from dmdist.frontend.tracing.symbolic.symbols import Symbol, expression
from dmdist.model.piecewise import positive_part

_CURVES = {"identity": "positive", "logistic": "expit", "tanh": "tanh", "exp": "exp"}


class _Perceptron(Reader):
    def scores(self, row: Row) -> Any:
        """The last layer, before its activation."""
        *hidden, (weights, offsets) = zip(self.model.coefs_, self.model.intercepts_)
        values = row.numbers
        for inner, own in hidden:
            values = [self._activated(each).expr for each in affine(inner.T, values, own)]
        return single(affine(weights.T, values, offsets))

    def _activated(self, score: Symbol) -> Any:
        if self.model.activation == "relu":  # Many a neuron is on, or off, all over the domain.
            return Symbol(positive_part(expression(score)))
        return operate(_CURVES[self.model.activation], score)


class Regression(_Perceptron):
    """Under Poisson's loss it predicts the exponential of its last layer."""

    reads = "MLPRegressor"

    def predict(self, row: Row) -> Any:
        return operate(_CURVES[self.model.out_activation_], self.scores(row))


class Classification(_Perceptron, Classifier):
    """Its last layer holds log odds."""

    reads = "MLPClassifier"

    def scores(self, row: Row) -> Any:
        if self.model.n_outputs_ > 1 and self.model.out_activation_ != "softmax":
            self.refuse("with several labels a row", "Fit one model to each")
        return super().scores(row)
