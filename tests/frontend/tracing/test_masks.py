"""Masks, filters, sparse matrices, contractions and eigenvalues, held against the code itself."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
from oracles import grid_points
from scipy import sparse
from scipy.signal import lfilter

import dmdist
from dmdist.frontend.problems.expressions import values_anywhere
from dmdist.model.expression import ExpressionGraph


def series(x, R):
    return pd.DataFrame(R) @ x


def scaled_losses(x, R):
    r = R @ x
    r[r < 0] *= 2.25
    return r.mean()


def by_pieces(x, R):
    r, utility = R @ x, np.zeros(len(R))
    utility[r > 0] = np.sqrt(1 + r[r > 0])
    utility[r <= 0] = 1 - r[r <= 0] ** 2
    return utility.sum()


def scaled_series(x, R):
    r = series(x, R)
    r[r < 0] = r[r < 0] * 3
    return r.sum()


def guarded(x, R):
    r = R @ x
    losses = r[r < 0]
    if len(losses) == 0 or not losses.size:
        return 0.0
    return losses.mean()


def information(x, R):
    return R[:3].T @ np.diag(x) @ R[:3] + 0.1 * np.eye(3)


# Each is a function of x and of a matrix of data, which is tried short and long.
CALLS = {
    "sum": lambda x, R: (r := R @ x)[r > 0].sum() / -np.sum(r[r < 0]),
    "mean": lambda x, R: (r := R @ x)[r > 0.1].mean() + np.mean(r[r < -0.1] ** 2),
    "std": lambda x, R: (r := R @ x)[r < 0.2].std() + np.var(100 * r[r > -0.1], ddof=1),
    "std of others": lambda x, R: np.exp(R @ x)[R @ x < 0.2].std(),
    "len": lambda x, R: len((r := R @ x)[r < 0]) + r[r > 0.3].size + r[r > 0.1].shape[0],
    "Python's own": lambda x, R: sum((r := R @ x)[r < 0]) + max(r[r < 0.1]) - min(r[r < 0]),
    "max and min": lambda x, R: (r := R @ x)[r < 0].max() + np.min(r[r > 0]) + r[r > 0].max(),
    "prod": lambda x, R: np.prod(1 + 0.1 * (r := R[:20] @ x)[r < 0]),
    "norm and dot": lambda x, R: np.linalg.norm(d := (r := R @ x)[r < 0]) + d @ d + np.dot(d, d),
    "undefined elsewhere": lambda x, R: np.log((r := R @ x)[r > 0.05]).sum(),
    "two conditions": lambda x, R: (r := R @ x)[(r > -0.5) & (r < 0.4)].sum() + r[~(r < 0)].sum(),
    "picked twice": lambda x, R: (d := (r := R @ x)[r < 0.3])[d > -0.4].sum() + (d < -0.2).sum(),
    "below the mean": lambda x, R: (r := R @ x)[r < r.mean()].std(),
    "moments": lambda x, R: scipy.stats.skew((r := R @ x)[r < 0.9]) + scipy.stats.moment(r, 4),
    "of x": lambda x, R: x[x > 0.3].sum() - np.log(x[x > 0]) @ x[x > 0] + len(x[x > 0.2]),
    "data": lambda x, R: R[:, 0][R @ x < 0].mean() + R[0][x > 0.3].sum(),
    "weights": lambda x, R: np.average((r := R @ x)[r < 0], weights=np.abs(R[:, 1])[r < 0]),
    "rows": lambda x, R: (R[R @ x < 0] @ x).sum() + (R * x)[R @ x > 0].sum(axis=0) @ R[0],
    "rows' sums": lambda x, R: (R * x)[R @ x > 0].sum(axis=1).mean(),
    "a matrix's elements": lambda x, R: (M := R[:9] * x)[M > 0.1].sum(),
    "scaled in place": scaled_losses,
    "stored by pieces": by_pieces,
    "a guard": guarded,
    "where=": lambda x, R: (
        np.mean(r := R @ x, where=r < 0) + r.std(where=r > 0) + r.sum(where=r > 1)
    ),
    "where= and initial": lambda x, R: np.max(r := R @ x, where=r < 0, initial=-0.05),
    "where= of data": lambda x, R: (
        np.var(R @ x, where=R[:, 0] > 0) + np.add.reduce(x, where=x > 0.3)
    ),
    "where= along an axis": lambda x, R: np.mean(M := R * x + 1, axis=0, where=M > 0.5) @ R[0],
    "a Series": lambda x, R: (
        (r := series(x, R))[r < 0].std() + np.std(r[r > 0]) + r.loc[r < 0].mean()
    ),
    "its count": lambda x, R: (
        (r := series(x, R))[r < 0].count() + len(r[r > 0.2]) + r[r < 0].abs().sum()
    ),
    "its values": lambda x, R: (
        (r := series(x, R))[r < 0].values.std() + r[lambda s: s > 0].pow(2).sum()
    ),
    "its moments": lambda x, R: (r := series(x, R))[r < 0.9].skew(),
    "a Series of data": lambda x, R: pd.Series(R[:, 0])[series(x, R) < 0].mean(),
    "beside the whole": lambda x, R: ((r := series(x, R))[r < 0] - pd.Series(R[:, 0])).mean(),
    "a DataFrame's rows": lambda x, R: (pd.DataFrame(R)[series(x, R) < 0] @ x).mean(),
    "a Series in place": scaled_series,
    "Series.where": lambda x, R: (r := series(x, R)).where(r < 0).std() + r.mask(r < 0).mean(),
    "where, mended": lambda x, R: (
        (r := series(x, R)).where(r < 0).fillna(0.1).std()
        + len(r.where(r > 0).dropna())
        + len(r.where(r > 0))
    ),
    "select": lambda x, R: np.select([(r := R @ x) < -0.2, r < 0.3], [2 * r, r**2], 0.5).sum(),
    "select of numbers": lambda x, R: np.select([x[0] > 0.5, x[1] > 0.2], [x[2], 3.0]) + 0.0,
    "piecewise": lambda x, R: np.piecewise(
        r := R @ x, [r < 0.3, r < 0], [np.exp, lambda t: -t, 2]
    ).sum(),
    "piecewise by parts": lambda x, R: np.piecewise(
        r := R @ x, [r < 0], [lambda t: t - t.mean() ** 2]
    ).sum(),
    "lfilter": lambda x, R: np.tanh(lfilter([1, 0.3], [2, -0.5], R @ x)).sum(),
    "lfilter of curves": lambda x, R: lfilter([1], [1, -0.5], (R @ x) ** 2)[-1],
    "lfilter by x": lambda x, R: lfilter([1], [1, -0.5 * x[0]], R[:9] @ x).sum(),
    "lfilter with zi": lambda x, R: np.square(lfilter([1, 2], [1, -0.5], x, zi=[0.7])[0]).sum(),
    "lfilter along an axis": lambda x, R: np.abs(lfilter([1], [1, -0.5], R * x, axis=0)).sum(),
    "ewm": lambda x, R: series(x, R).ewm(span=5).mean().abs().sum(),
    "ewm with a wait": lambda x, R: (
        series(x, R).diff().ewm(alpha=0.3, adjust=False, min_periods=3).mean().min()
    ),
    "ewm of squares": lambda x, R: (series(x, R) ** 2).ewm(halflife=4).mean().iloc[-1],
    "ewm's deviation": lambda x, R: (
        series(x, R).ewm(com=3).std().iloc[-1] + series(x, R).ewm(com=2).var(bias=True).iloc[3]
    ),
    "sparse": lambda x, R: (
        np.abs(sparse.csr_array(R) @ x).sum() + np.exp(x @ sparse.csc_array(R.T)).sum()
    ),
    "a sparse matrix": lambda x, R: (
        np.abs((A := sparse.csr_matrix(R)) * x).max() + A.T.dot(np.tanh(A.dot(x))) @ x
    ),
    "sparse differences": lambda x, R: np.abs(
        (sparse.eye(len(R)) - sparse.eye(len(R), k=1)) @ (R @ x)
    ).sum(),
    "tensordot": lambda x, R: np.exp(np.tensordot(x, R.T[:, :, None] * R[:25, 0], 1)).mean(),
    "tensordot, flat": lambda x, R: np.abs(
        np.tensordot(R[:, None] * R[:25], x, (2, 0)).ravel()
    ).max(),
    "a tensor's axes": lambda x, R: (
        np.tanh(T := (R[:, None] * R[:25]) @ x).mean(axis=0) @ T[0] + T.T[2, 3]
    ),
    "a tensor's picks": lambda x, R: np.exp((R[:, None] * R[:25]) @ x)[
        np.arange(7), np.arange(7) % 3
    ].sum(),
    "a tensor's mask": lambda x, R: (
        (T := (R[:, None] * R[:25]) @ x)[T > 1].sum() + (T * R[:25, 0] * x[0]).sum()
    ),
    "a tensor's norm": lambda x, R: np.log(
        (T := np.exp((R[:, None] * R[:25]) @ x)) / T.sum(axis=1, keepdims=True)
    )[:, 0].sum(),
    "einsum": lambda x, R: (
        np.einsum("i,ti,tj,j", x, R, R, x) + np.abs(np.einsum("...i,i", R, x)).sum()
    ),
    "einsum of curves": lambda x, R: (
        np.einsum("ti,t->i", R, np.tanh(R @ x)) @ x + np.einsum("t,t->", R @ x, R @ x)
    ),
    "einsum's diagonal": lambda x, R: (
        np.einsum("ii", np.outer(x, x)) + np.einsum("i,j->ji", x, R[0])[0, 1]
    ),
    "einsum by lists": lambda x, R: (
        np.einsum(R, [1, 0], x, [0], [1], dtype=float).max() + np.einsum(x, [0], x, [0])
    ),
    "piecewise by data": lambda x, R: (
        np.piecewise(R @ x, np.array([R[:, 0] > 0]), [np.cumsum, 1.0]) @ R[:, 1]
    ),
    "where= and keepdims": lambda x, R: np.sum(x, where=x > 0.3, keepdims=True)[0],
    "a large matrix's eigenvalue": lambda x, R: np.linalg.eigvalsh(
        np.einsum("k,ik,jk", x, *[np.vstack([R, -R])[:16]] * 2) + np.eye(16)
    )[-1],
    "a cubic form": lambda x, R: np.einsum("ijk,i,j,k", np.einsum("ti,tj,tk", R, R, R), x, x, x),
    "eigvalsh": lambda x, R: np.linalg.eigvalsh(information(x, R))[0],
    "the largest": lambda x, R: np.linalg.eigvalsh(R[:3] * x, "U").max(),
    "eigvals": lambda x, R: -min(np.linalg.eigvals(information(x, R)).real),
    "eigh": lambda x, R: np.linalg.eigh(information(x**2, R))[0][-1] - x[0],
    "SciPy's": lambda x, R: scipy.linalg.eigvalsh(information(x, R), subset_by_index=[0, 0])[0],
    "the spectral radius": lambda x, R: np.abs(np.linalg.eigvalsh(R[:3] * x)).max(),
    "the spectral norm": lambda x, R: np.linalg.norm(R[:4] * x, 2),
    "cond": lambda x, R: np.linalg.cond(information(x, R)),
    "gmean": lambda x, R: scipy.stats.gmean(1 + x, weights=[1, 2, 3]),
}


def data(rows):
    """No mask of it is empty, and none has a tie on the grid."""
    R = np.random.default_rng(rows).normal(size=(rows, 3))
    R[:4] = np.abs(R[:4]) * [[1], [1], [-1], [-1]] + [[0.35], [0.35], [-0.35], [-0.35]]
    return R


@pytest.mark.parametrize("rows", [9, 250])
@pytest.mark.parametrize("call", CALLS)
def test_it_has_the_values_of_the_code_and_solves_as_enumeration_does(call, rows):
    R = data(rows)
    problem = dmdist.Formula(lambda x: CALLS[call](x, R), n=3)
    values = [CALLS[call](x, R) for x in grid_points(3, 7)]
    assert dmdist.minimize(problem, m=7).fun == pytest.approx(min(values), rel=1e-10, abs=1e-12)
    assert dmdist.maximize(problem, m=7).fun == pytest.approx(max(values), rel=1e-10, abs=1e-12)
    if call not in ("a guard", "cond"):  # Those take a domain to decide.
        points = np.random.default_rng(0).dirichlet(np.ones(3), 20)
        wanted = [CALLS[call](x, R) for x in points]
        assert values_anywhere(problem.expression, points) == pytest.approx(wanted, rel=1e-10)


def test_a_sparse_matrix_may_be_a_global():
    A = sparse.random_array((40, 5), density=0.4, rng=0).tocsr()
    wanted = dmdist.minimize(dmdist.Formula(lambda x: np.exp(A.toarray() @ x).sum(), n=5))
    for f in (lambda x: np.exp(A @ x).sum(), lambda x: np.exp(x @ (2 * A).T / 2).sum()):
        assert dmdist.minimize(dmdist.Formula(f, n=5)).fun == pytest.approx(wanted.fun)


def test_a_contraction_of_half_a_million_rows_is_a_few_nodes():
    P = np.random.default_rng(0).random((4, 2000, 250))
    for mix in (
        lambda w: np.tensordot(w, P, axes=1),
        lambda w: np.einsum("k,knc->nc", w, P),
        lambda w: np.moveaxis(P, 0, -1) @ w,
        lambda w: np.average(P, axis=0, weights=w),
    ):
        problem = dmdist.Formula(lambda w, mix=mix: -np.log(mix(w)).ravel().mean(), n=4)
        assert len(problem.expression(ExpressionGraph(4)).used_nodes()) < 20


REFUSED = {
    "needs the places": lambda x, R: (r := R @ x)[r < 0][0],
    "needs the places of": lambda x, R: np.median((r := R @ x)[r < 0]),
    "needs the places of elements": lambda x, R: (r := series(x, R))[r < 0].cumsum().min(),
    "different comparisons": lambda x, R: ((r := R @ x)[r < 0] * r[r**3 < 0]).sum(),
    "np.sort": lambda x, R: (r := R @ x)[r <= np.percentile(r, 5)].mean(),
    "missing values": lambda x, R: ((r := series(x, R)).where(r < 0) < 1).sum(),
    "the largest and the least": lambda x, R: np.linalg.eigvalsh(information(x, R))[1],
    "eigenvalues other than": lambda x, R: np.linalg.eigvals(information(x, R)).real[0],
    "eigenvectors": lambda x, R: np.linalg.eigh(information(x, R))[1][0, 0],
    "may not be symmetric": lambda x, R: np.linalg.eigvals(R[:3] * x).real.max(),
    "Phase stability": lambda x, R: np.roots([1, x[0], -1]).max(),
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_has_no_formula_is_refused_with_a_way_round(words):
    R = data(250)
    with pytest.raises(dmdist.ProblemError, match=words):
        dmdist.minimize(dmdist.Formula(lambda x: REFUSED[words](x, R), n=3))
