"""Clarabel (Apache 2.0), for convex problems."""

import math

import numpy as np
from scipy.sparse import csc_array

from benchmarks.peers.base import Answer, Peer
from benchmarks.standard_forms import StandardForm


class Clarabel(Peer):
    """It is called directly, with no modelling layer to pay for."""

    name, module = "Clarabel", "clarabel"

    def __init__(self) -> None:
        import clarabel

        self.api = clarabel

    @staticmethod
    def takes(form: StandardForm) -> bool:
        return not form.integer.any()

    def solve(self, form: StandardForm, tol: float, seconds: float) -> Answer:
        api, width = self.api, len(form.cost)
        rows = np.vstack([form.rows, np.eye(width)])
        lo, hi = np.append(form.row_lower, form.lower), np.append(form.row_upper, form.upper)
        equal = lo == hi
        below, above = np.isfinite(hi) & ~equal, np.isfinite(lo) & ~equal
        A, b = [rows[equal], rows[below], -rows[above]], [hi[equal], hi[below], -lo[above]]
        cones = [api.ZeroConeT(len(b[0])), api.NonnegativeConeT(len(b[1]) + len(b[2]))]
        if form.cones is not None:
            A.append(-form.cones[:, :-1])
            b.append(form.cones[:, -1])
            cones += [api.ExponentialConeT()] * (len(form.cones) // 3)
        settings = api.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.time_limit, settings.tol_gap_abs = seconds, tol
        P = csc_array((width, width) if form.quadratic is None else np.triu(2 * form.quadratic))
        solver = api.DefaultSolver(
            P, form.cost, csc_array(np.vstack(A)), np.concatenate(b), cones, settings
        )
        solution = solver.solve()
        if solution.status != api.SolverStatus.Solved:
            return Answer(False, None, -math.inf)
        return Answer(True, np.array(solution.x), solution.obj_val_dual, solution.obj_val)
