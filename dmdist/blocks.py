"""Parts of the vector x by name: a labelled vector, and the place of a block of variables."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dmdist.errors import suggestion


class Named(np.ndarray):
    """A vector in which x["name"] is that variable. `places` has each name's index."""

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
            raise unknown(name, self.places)
        return self.places[name]


class NamedNumbers(Named):
    """A vector of numbers. What is computed from it is a plain array."""

    @classmethod
    def of(cls, x: Any, places: Mapping[str, int]) -> "NamedNumbers":
        """A view of an array."""
        view: NamedNumbers = x.view(cls)
        view.places = places
        return view

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if array.ndim == 0 else np.asarray(array)

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __reduce__(self) -> Any:
        return self.of, (np.array(self), self.places)

    def copy(self, order: Any = "C") -> Any:
        return self.of(np.array(self), self.places)


class Block(NamedTuple):
    """Where a block starts in x. A vector has `labels`, and a choice has `values`."""

    name: str
    start: int
    labels: tuple[str, ...] | None = None
    integer: bool = False
    values: tuple[Any, ...] | None = None

    @property
    def span(self) -> slice:
        """Its part of x."""
        return slice(self.start, self.start + (1 if self.labels is None else len(self.labels)))

    @property
    def is_named(self) -> bool:
        """Whether its labels are the user's own."""
        return self.labels is not None and self.labels[0] != f"{self.name}[0]"

    @property
    def places(self) -> dict[str, int]:
        """The index of each label within it."""
        return {label: i for i, label in enumerate(self.labels or ())}

    def of(self, x: Any) -> Any:
        """Its value at a point: a labelled vector, a number, or what is chosen."""
        part = np.array(x[self.span], dtype=np.int64 if self.integer else np.float64)
        if self.values is not None:
            return self.values[part[0]]
        return part[0].item() if self.labels is None else NamedNumbers.of(part, self.places)


def unknown(name: Any, known: Any) -> KeyError:
    """The error for a name that is not among some."""
    return KeyError(f"{name!r} is no variable. {suggestion(str(name), known)}")
