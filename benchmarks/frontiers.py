"""OR-Library's efficient frontiers, beside HiGHS, Clarabel and CVXPY."""

import importlib.util
import math
from functools import partial
from pathlib import Path

import numpy as np

import dmdist
from benchmarks import public, standard_forms
from benchmarks.peers.clarabel import Clarabel
from benchmarks.peers.highs import Highs
from benchmarks.report import figure, require, table, timed_warm
from dmdist.arrays import Floats

_LEVELS = 50
_PER_CENT = 100.0  # The peers' tolerances are absolute.
_TOL, _SECONDS = 1e-8, 60.0


def _form(risk: Floats, means: Floats, level: float) -> standard_forms.StandardForm:
    form = standard_forms.convex_quadratic(_PER_CENT**2 * risk)
    form.require(_PER_CENT * means, lower=_PER_CENT * level)
    return form


def _with_highs(risk: Floats, means: Floats, levels: Floats) -> list[float]:
    peer = Highs()
    peer.model.setOptionValue("qp_allow_hot_start", True)
    values = [peer.solve(_form(risk, means, levels[0]), _TOL, _SECONDS).value]
    for level in levels[1:]:
        peer.model.changeRowBounds(1, _PER_CENT * level, math.inf)
        peer.model.run()
        values.append(peer.model.getObjectiveValue())
    return [value / _PER_CENT**2 for value in values]


def _with_clarabel(risk: Floats, means: Floats, levels: Floats) -> list[float]:
    answers = (Clarabel().solve(_form(risk, means, level), _TOL, _SECONDS) for level in levels)
    return [answer.value / _PER_CENT**2 for answer in answers]


def _with_cvxpy(risk: Floats, means: Floats, levels: Floats) -> list[float]:
    import cvxpy

    x, level = cvxpy.Variable(len(risk), nonneg=True), cvxpy.Parameter()
    variance = cvxpy.quad_form(x, cvxpy.psd_wrap(risk))
    problem = cvxpy.Problem(cvxpy.Minimize(variance), [cvxpy.sum(x) == 1, means @ x >= level])
    values = []
    for level.value in levels:
        values.append(float(problem.solve(solver="CLARABEL")))
    return values


def _with_dmdist(risk: Floats, means: Floats, levels: Floats) -> list[float]:
    runs = dmdist.trade_off(dmdist.Quadratic(risk), at_least=means, levels=levels, backend="serial")
    return [run.fun for run in runs]


_PEERS = {
    "HiGHS": ("highspy", _with_highs),
    "Clarabel": ("clarabel", _with_clarabel),
    "CVXPY": ("cvxpy", _with_cvxpy),
}


def compared(data: Path) -> tuple[str, list[tuple[str, str, bool]]]:
    """The table of times, and the target."""
    here = {name: way for name, (module, way) in _PEERS.items() if importlib.util.find_spec(module)}
    rows, shares = [], []
    for k in public.FRONTIERS:
        curve = public.frontier(data, k)
        levels, variances = curve[np.linspace(0, len(curve) - 1, _LEVELS).astype(int)].T
        given = public.covariance(data, k), public.mean_returns(data, k), levels
        errors, times = {}, {}
        for name, way in {"dmdist": _with_dmdist, **here}.items():
            values, times[name] = timed_warm(partial(way, *given))
            errors[name] = np.abs(values / variances - 1).max()
        require(errors["dmdist"] < 1e-5, f"port{k}: the published frontier has other variances")
        require(max(errors.values()) < 1e-3, f"port{k}: a peer has other variances: {errors}")
        rows.append([f"port{k}", len(given[0]), f"{errors['dmdist']:.0e}", *times.values()])
        shares.append(times["dmdist"] / times.get("CVXPY", math.nan))
    header = ["frontier", "n", "relative error", *(f"{name}, s" for name in ("dmdist", *here))]
    goal = "frontiers: no slower than CVXPY", f"{figure(max(shares))} of its time", max(shares) <= 1
    return table(header, rows), [goal]
