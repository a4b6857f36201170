"""The vector x, of numbers or of symbols, such that x["name"] is that variable."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dmdist.errors import suggestion
from dmdist.frontend.tracing.symbolic.symbols import Symbols


class Named(np.ndarray):
    """`places` has each name's index."""

    places: Mapping[str, int] = {}

    @property
    def loc(self) -> Any:
        """Indexing by label, as a pandas Series has it."""
        return self

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            key = self._place(key)
        elif not isinstance(key, int | slice | tuple) and np.ndim(key) == 1 and len(key):
            key = list(map(self._place, key)) if isinstance(next(iter(key)), str) else key
        return super().__getitem__(key)

    def _place(self, name: str) -> int:
        if name not in self.places:
            raise KeyError(f"{name!r} is no variable. {suggestion(name, self.places)}")
        return self.places[name]


class _Numbers(Named):
    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if array.ndim == 0 else np.asarray(array)

    def copy(self, order: Any = "C") -> Any:
        return named(np.array(self), self.places)


class _Symbols(Named, Symbols):
    pass


def named(x: Any, places: Mapping[str, int]) -> Any:
    """A view of x."""
    view = x.view(_Symbols if isinstance(x, Symbols) else _Numbers)
    view.places = places
    return view
