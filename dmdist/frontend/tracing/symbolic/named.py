"""The vector x, of numbers or of symbols, such that x["name"] is that variable."""

import sys
from collections.abc import Mapping
from typing import Any

from dmdist.blocks import Named, NamedNumbers
from dmdist.frontend.tracing.symbolic.symbols import Symbols
from dmdist.frontend.tracing.symbolic.tables import Labelled


class Places(dict[str, int]):
    """The index of each variable by name, and what functions and text are shown of x."""

    def argument(self, x: Any, *, series: bool = False) -> Any:
        """What a function is called with. With `series`, its vectors are pandas'."""
        return as_series(x, self) if series else named(x, self)

    def scope(self, x: Any) -> dict[str, Any]:
        """What the names in a text stand for."""
        return {name: x[place] for name, place in self.items()}


class _Symbols(Named, Symbols):
    pass


def as_series(x: Any, places: Mapping[str, int]) -> Any:
    """x as a Series, or the stand-in for one, by each variable's first name."""
    pandas, labels = sys.modules["pandas"], {i: name for name, i in reversed(list(places.items()))}
    index = pandas.Index([labels[i] for i in range(len(x))])
    return Labelled(x, [index]) if isinstance(x, Symbols) else pandas.Series(x, index)


def named(x: Any, places: Mapping[str, int]) -> Any:
    """A view of x."""
    if not isinstance(x, Symbols):
        return NamedNumbers.of(x, places)
    view = x.view(_Symbols)
    view.places = places
    return view
