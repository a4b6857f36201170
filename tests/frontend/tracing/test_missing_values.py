"""Random chains of pandas' methods on tables with gaps, traced and held against pandas itself."""

import numpy as np
import pandas as pd
import pytest
from oracles import seeds

import dmdist
from dmdist.frontend.problems.expressions import values_anywhere
from dmdist.frontend.tracing.symbolic.refusals import UntraceableError

TO_A_SERIES = [
    lambda R, w: R @ w,
    lambda R, w: (R * w).sum(axis=1),
    lambda R, w: (R * w).mean(axis=1),
    lambda R, w: (1 + R * w).prod(axis=1),
    lambda R, w: (R * w).dropna().max(axis=1),
    lambda R, w: (R * w + R.iloc[::-1, ::-1]).fillna(0.5).sum(axis=1),
    lambda R, w: np.exp(R.shift() * w).sum(axis=1),
    lambda R, w: (R * w).diff()[1],
    lambda R, w: (R * w).std(),
    lambda R, w: R.mul(R.fillna(0) @ w, axis=0).sum(),
]
STEPS = [
    lambda s, other: s - other,
    lambda s, other: other * s,
    lambda s, other: np.log(2 + s * s),
    lambda s, other: s / s.std() - s.mean(),
    lambda s, other: s.shift(2),
    lambda s, other: s.shift(-1, fill_value=0),
    lambda s, other: s.diff(),
    lambda s, other: s.dropna(),
    lambda s, other: s.fillna(0.25),
    lambda s, other: s.ffill(),
    lambda s, other: s.iloc[1:],
    lambda s, other: s[::-1],
    lambda s, other: s.reindex(other.index),
    lambda s, other: s.cumsum(),
    lambda s, other: s.cummax(),
    lambda s, other: s.rolling(2).max(),
    lambda s, other: s.expanding().sum(),
    lambda s, other: s.clip(-0.2, 0.4),
    lambda s, other: np.maximum(s, 0),
    lambda s, other: np.fmax(s, 0),
    lambda s, other: s.where(s > 0, 0.1),
    lambda s, other: (s > 0) * 1.0,
    lambda s, other: s.sub(other, fill_value=0),
    lambda s, other: s.sort_values(ascending=False).reset_index(drop=True),
]


@pytest.mark.filterwarnings("ignore")
def test_a_trace_has_pandas_own_values_or_is_refused():
    traced = 0
    for seed in (tried := seeds(300)):
        random = np.random.default_rng(seed)
        rows = random.choice([9, 210])
        R = pd.DataFrame(random.normal(size=(rows, 3)))
        R[random.random(R.shape) < random.choice([0, 0.1])] = np.nan
        R.iloc[: random.integers(3)] = np.nan
        other = pd.Series(random.normal(size=rows), random.permutation(rows)).iloc[1:]
        first = random.choice(TO_A_SERIES)
        steps = random.choice(STEPS, random.integers(4))

        def f(w, R=R, other=other, first=first, steps=steps):
            series = first(R, w)
            for step in steps:
                series = step(series, other)
            return series.fillna(7).values @ np.sqrt(np.arange(1, len(series) + 1))

        points = random.dirichlet(np.ones(3), 3)
        try:
            values = values_anywhere(dmdist.Formula(f, n=3).expression, points)
        except (UntraceableError, dmdist.ProblemError):
            continue
        if not np.isnan(values).any():  # Which a solve reports as undefined.
            assert values == pytest.approx(list(map(f, points)), rel=1e-9), seed
            traced += 1
    assert traced > 0.6 * len(tried)
