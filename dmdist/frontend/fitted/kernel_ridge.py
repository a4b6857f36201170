"""scikit-learn's kernel ridge regression."""

from typing import Any

import numpy as np

from dmdist.frontend.fitted.kernels import dense, named_sum
from dmdist.frontend.fitted.readers import Reader
from dmdist.frontend.fitted.rows import Row, vector


class KernelRidge(Reader):
    """A weighted sum of the kernel at the rows that it was fitted to."""

    reads = "KernelRidge"

    def predict(self, row: Row) -> Any:
        model, centres = self.model, dense(self.model.X_fit_)
        gamma = 1.0 / centres.shape[1] if model.gamma is None else model.gamma
        columns = np.reshape(model.dual_coef_, (len(centres), -1)).T
        sums = [named_sum(model, gamma, row.numbers, centres, weights) for weights in columns]
        return vector(sums) if model.dual_coef_.ndim == 2 else sums[0]
