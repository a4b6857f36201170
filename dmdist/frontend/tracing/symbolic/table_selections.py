"""The part of a Series that a comparison picks, or that `where` leaves, with pandas' methods."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dmdist.frontend.tracing.symbolic import tables
from dmdist.frontend.tracing.symbolic.elementwise import ELEMENTWISE, operate
from dmdist.frontend.tracing.symbolic.functions import FUNCTIONS
from dmdist.frontend.tracing.symbolic.refusals import refuse
from dmdist.frontend.tracing.symbolic.selections import Selection, check_untied, selected
from dmdist.frontend.tracing.symbolic.symbols import is_boolean
from dmdist.frontend.tracing.symbolic.tables import Labelled

_DEFAULTS: dict[str, tuple[str, dict[str, Any]]] = {
    **{name: (name, {}) for name in ("sum", "prod", "mean", "max", "min")},
    **{name: (name, {"ddof": 1}) for name in ("var", "std")},
    "skew": ("skew", {"bias": False}),
    **dict.fromkeys(("kurt", "kurtosis"), ("kurtosis", {"bias": False})),
}
_OPERATORS = {"abs": "absolute", "pow": "power", "add": "add", "sub": "subtract"}
_OPERATORS |= {"mul": "multiply", "div": "divide"}
_HIDING_NAN = {f for name, f in ELEMENTWISE.items() if name.startswith(tables.HIDING_NAN)}


class TableSelection(Selection):
    """`table` has the labels of the whole, and its rows that are kept are the cells."""

    table: Labelled

    @classmethod
    def of(cls, table: Labelled, mask: Any, *, packed: bool) -> "TableSelection":
        """table[mask]; or unless `packed`, table.where(mask)."""
        if table.ndim == 2 and (np.ndim(mask) != 1 or not packed):
            refuse(
                "makes a DataFrame's values missing by a comparison. Give where a number for them"
            )
        if tables.has_labels(mask):
            mask = Labelled.of(mask).in_order_of(table)
        mask = tables.values_of(mask)
        check_untied(mask)
        part = selected(table.values, mask)
        own = cls(part.cells, part.mask, packed=packed)
        own.table = table.like(None)
        return own

    def elementwise(self, function: Callable[..., Any], operands: tuple[Any, ...]) -> Any:
        """Beside a whole Series, pandas makes the elements that are gone missing."""
        whole = [k for k, each in enumerate(operands) if tables.has_labels(each)]
        if any(not operands[k].index.equals(self.table.index) for k in whole) or (
            function in _HIDING_NAN and (whole or not self.packed)
        ):
            refuse("uses a table's missing values. Call dropna() or fillna(0) on it first")
        if not whole:
            return super().elementwise(function, operands)
        spread = [
            each._as(packed=False) if isinstance(each, TableSelection) else tables.values_of(each)
            for each in operands
        ]
        return self._as(packed=False).elementwise(function, tuple(spread))

    def product(self, a: Any, b: Any) -> Any:
        if a is self and self.ndim == 2 and self.packed and not isinstance(b, Selection):
            rows = tables.product(self.table.like(self.cells), b)
            return TableSelection.of(rows, self.mask[:, 0], packed=True)
        return super().product(a, b)

    def _as(self, *, packed: bool) -> Any:
        other = self.like(self.cells)
        other.packed = packed
        return other

    def _reduced(self, name: str, axis: Any = 0, **keywords: Any) -> Any:
        function, defaults = _DEFAULTS[name]
        if axis not in (0, "index") or not keywords.pop("skipna", True):
            self.refuse()
        if is_boolean(self) and name not in ("sum", "mean"):
            self.refuse()
        return tables.labelled(
            FUNCTIONS[function](self, axis=0, **defaults | keywords), self.table.axes[1:]
        )

    def count(self, axis: Any = None, keepdims: bool = False) -> Any:
        return (
            super().count(axis, keepdims) if self.ndim == 1 or axis is not None else self.refuse()
        )

    def fillna(self, value: Any) -> Any:
        """The whole Series with a number in the gaps."""
        return self if self.packed else self.table.like(self.filled(value))

    def dropna(self) -> Any:
        """The elements that are not missing."""
        return self._as(packed=True)

    def to_numpy(self) -> Selection:
        """The elements without their labels."""
        return Selection(self.cells, self.mask, packed=True) if self.packed else self.refuse()

    values = property(to_numpy)

    @property
    def empty(self) -> Any:
        """Whether it has no element."""
        return operate("less", self.size, 0.5)

    def clip(self, lower: Any = None, upper: Any = None) -> Any:
        """The elements, kept between two numbers."""
        return FUNCTIONS["clip"](self, lower, upper)

    def __getattr__(self, name: str) -> Any:
        if name in _OPERATORS:
            return partial(getattr(np, _OPERATORS[name]), self)
        if (
            not name.startswith("_")
            and name != "astype"
            and hasattr(sys.modules["pandas"].Series, name)
        ):
            self.refuse()
        return super().__getattr__(name)


for _name in _DEFAULTS:
    setattr(TableSelection, _name, lambda self, *a, name=_name, **k: self._reduced(name, *a, **k))
