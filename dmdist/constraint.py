"""Constraint: limits on a function of x."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, eq=False)
class Constraint:
    """lower <= g(x) <= upper. Give both the same value for an equality.

    g is a function, text, any problem, or coefficients: a vector, a matrix with one constraint a
    row, or numbers by name. If it has several values, each limit is one number or one each.
    """

    g: Any
    lower: Any = None
    upper: Any = None
    name: str | None = field(default=None, kw_only=True)
    """What messages call it."""
