"""HiGHS (MIT), for linear, convex quadratic and mixed-integer LPs."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.peers.base import Answer, Peer
from benchmarks.standard_forms import StandardForm


class Highs(Peer):
    """It is handed whole matrices, which is its quickest way in."""

    name, module = "HiGHS", "highspy"

    def __init__(self) -> None:
        import highspy

        self.api, self.model = highspy, highspy.Highs()
        self.model.silent()

    @staticmethod
    def takes(form: StandardForm) -> bool:
        return form.cones is None and (form.quadratic is None or not form.integer.any())

    def solve(self, form: StandardForm, tol: float, seconds: float) -> Answer:
        model, width = self.model, len(form.cost)
        settings = {"threads": 1, "mip_rel_gap": 0.0, "mip_abs_gap": tol, "time_limit": seconds}
        for name, value in settings.items():
            model.setOptionValue(name, value)
        model.addVars(width, form.lower, form.upper)
        model.changeColsCost(width, np.arange(width), form.cost)
        model.addRows(len(form.row_lower), form.row_lower, form.row_upper, *_by_rows(form.rows))
        if mixed := form.integer.any():
            model.changeColsIntegrality(width, np.arange(width), form.integer.astype(np.uint8))
        if form.quadratic is not None:
            count, *hessian = _by_rows(np.triu(2 * form.quadratic))
            model.passHessian(width, count, int(self.api.HessianFormat.kTriangular), *hessian)
        model.run()
        info = model.getInfo()
        closed = model.getModelStatus() == self.api.HighsModelStatus.kOptimal
        found = info.primal_solution_status == int(self.api.kSolutionStatusFeasible)
        value = info.objective_function_value if found else math.inf
        bound = info.mip_dual_bound if mixed else value if closed else -math.inf
        point = np.array(model.getSolution().col_value) if found else None
        return Answer(closed, point, bound, value)


def _by_rows(matrix: Any) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """The count of nonzeros, and the starts, columns and values of compressed rows."""
    rows = sparse.csr_array(matrix)
    return rows.nnz, rows.indptr[:-1], rows.indices, rows.data
