"""The base of the stand-ins that wrap an array: selections, folded arrays and spectra."""

from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np

from dmdist.frontend.tracing.symbolic.symbols import StandIn, array_of, as_doubles, wrapped


class Wrapper(StandIn):
    """An array that is more than its `cells`, and does its own arithmetic and reductions."""

    cells: Any
    ndim: int

    def like(self, cells: Any) -> Any:
        """One of its kind with other cells."""
        raise NotImplementedError

    def elementwise(self, function: Callable[..., Any], operands: tuple[Any, ...]) -> Any:
        """A function of single symbols, applied to operands of which it is one."""
        raise NotImplementedError

    def reduced(self, name: str, axis: Any, keepdims: bool) -> Any:
        """A ufunc's `reduce`."""
        raise NotImplementedError

    def product(self, a: Any, b: Any) -> Any:
        """a @ b, of which it is one."""
        return np.matmul(wrapped(array_of(a)), wrapped(array_of(b)))

    def as_array(self) -> Any:
        """The array of symbols that it stands for, if there is one."""
        self.refuse()

    def refuse(self) -> NoReturn:
        """Ends the trace at something that it cannot do."""
        raise NotImplementedError

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.as_array(), dtype, copy=copy or None)

    def __len__(self) -> int:
        self.refuse()

    def __iter__(self) -> Iterator[Any]:
        self.refuse()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"an array has no {name}", name=name, obj=self)
        if name == "astype":
            return lambda dtype, **_: self.like(as_doubles(self.cells, dtype))
        return np.dtype(object) if name == "dtype" else getattr(self.as_array(), name)
