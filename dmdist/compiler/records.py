"""Structured types for the state of kernels, whose fields Python too can reach as attributes."""

from typing import Any

import numpy as np


class Record(np.void):  # type: ignore[misc]
    """An element of a structured array. It is several times quicker than `np.record`."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value


def record_type(integers: str, *reals: str) -> Any:
    """The type with these integer fields and then these real ones. Spaces part the names."""
    fields = [(name, "i8") for name in integers.split()]
    return np.dtype((Record, fields + [(name, "f8") for name in " ".join(reals).split()]))
