"""pandas' exponentially weighted windows. pandas itself says what the weights are."""

import sys
from typing import Any

import numpy as np

from dmdist.frontend.tracing.symbolic.elementwise import operate
from dmdist.frontend.tracing.symbolic.linear_maps import mapped
from dmdist.frontend.tracing.symbolic.products import matmul
from dmdist.frontend.tracing.symbolic.reductions import along
from dmdist.frontend.tracing.symbolic.refusals import refuse
from dmdist.frontend.tracing.symbolic.symbols import wrapped
from dmdist.frontend.tracing.symbolic.tables import Labelled, is_symbolic

_MOST_VARIANCES = 3000


class WeightedWindows:
    """What `ewm` returns."""

    def __init__(self, table: Labelled, *arguments: Any, **keywords: Any) -> None:
        if is_symbolic((*arguments, *keywords.values())):
            refuse("calls ewm with a decay that depends on x. Use scipy.signal.lfilter")
        self._table = table if table.gaps is None else table.like(table.values)
        self._given = arguments, keywords

    def mean(self) -> Labelled:
        """The weighted mean so far."""
        return self._linear("mean")

    def sum(self) -> Labelled:
        """The weighted sum so far."""
        return self._linear("sum")

    def var(self, bias: bool = False) -> Labelled:
        """The weighted variance so far. Each is a sum of its own, which costs only if used."""
        table, kept = self._table, self._kept("var", bias=bias)
        if len(table) > _MOST_VARIANCES:
            refuse(f"takes the ewm variance of over {_MOST_VARIANCES:,} values. Use fewer")
        weights = self._of("mean", np.eye(len(table.cells)))[kept]

        def variances(vector: Any) -> Any:
            squares = (operate("square", vector - matmul(row, vector)) for row in weights)
            sums = wrapped(np.array(list(map(matmul, weights, squares)), dtype=object))
            return sums if bias else sums / (1.0 - (weights**2).sum(axis=1))

        return Labelled(along(variances, table.cells, 0), table.axes, kept)

    def std(self, bias: bool = False) -> Labelled:
        """The weighted standard deviation so far."""
        variances = self.var(bias)
        return variances.like(operate("sqrt", variances.cells))

    def _linear(self, name: str) -> Labelled:
        table, kept = self._table, self._kept(name)
        cells = along(lambda v: mapped(lambda m: self._of(name, m)[kept], v), table.cells, 0)
        return Labelled(cells, table.axes, kept)

    def _kept(self, name: str, **more: Any) -> Any:
        """The rows of the result that are not missing."""
        return ~np.isnan(self._of(name, np.ones((len(self._table.cells), 1)), **more)[:, 0])

    def _of(self, name: str, matrix: Any, **more: Any) -> Any:
        """pandas' own result for some columns that stand in the rows that are kept."""
        whole = np.full((len(self._table), matrix.shape[1]), np.nan)
        arguments, keywords = self._given
        whole[self._table.kept] = matrix
        windows = sys.modules["pandas"].DataFrame(whole).ewm(*arguments, **keywords)
        return getattr(windows, name)(**more).to_numpy()
