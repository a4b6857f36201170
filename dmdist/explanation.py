"""What binds at a result's point, and what easing each limit would be worth."""

import math
from collections import Counter
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

from dmdist.errors import suggestion


class ConstraintRow(NamedTuple):
    """One constraint at the point, in the units in which it was written."""

    name: str
    value: float
    lower: float
    upper: float
    slack: float
    """How far the value is from the nearer limit."""
    binding: bool
    multiplier: float | None
    """The rate at which the optimal value changes with the limit; None where there is none."""
    unique: bool = True
    """If not, the rates up and down may differ, and the multiplier lies between them."""
    source: int | None = None
    """The place in the option `constraints` of the item that it comes from."""


class ConstraintRows(tuple[ConstraintRow, ...]):
    """The rows in their order. A name finds one too, as it would in a dict."""

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return super().__getitem__(key)
        for row in (row for row in self if row.name == key):
            return row
        raise KeyError(f"{key!r} is no constraint. {suggestion(key, self.keys())}")

    def __contains__(self, key: object) -> bool:
        return key in self.keys() or super().__contains__(key)

    def keys(self) -> list[str]:
        """Their names."""
        return [row.name for row in self]

    def values(self) -> list[ConstraintRow]:
        """The rows."""
        return list(self)

    def items(self) -> list[tuple[str, ConstraintRow]]:
        """Each name with its row."""
        return [(row.name, row) for row in self]


def distinct(names: list[str]) -> list[str]:
    """The names, with a number after each repeat."""
    seen, numbered = Counter[str](), []
    for name in names:
        seen[name] += 1
        numbered.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return numbered


Parts = tuple[ConstraintRows, dict[str, float | None]]
"""The rows, and each variable's reduced cost."""


class Explanation:
    """A result's rows and reduced costs, which are worked out when they are first asked for."""

    def __init__(
        self, source: Parts | Callable[[], Parts] | None = None, *, restricted: bool = False
    ) -> None:
        self._source, self.restricted = source or (ConstraintRows(), {}), restricted
        """Whether there is any row but the total."""

    @cached_property
    def parts(self) -> Parts:
        """The rows and the reduced costs. What they were worked out from is then let go."""
        self._source = self._source() if callable(self._source) else self._source
        return self._source

    def __reduce__(self) -> Any:
        return partial(Explanation, restricted=self.restricted), (self.parts,)

    @classmethod
    def from_data(cls, rows: list[dict[str, Any]], costs: dict[str, Any]) -> "Explanation":
        """The explanation that a result's JSON holds, in which an infinite number is null."""
        nulls: dict[str, Any] = {
            "value": math.nan,
            "lower": -math.inf,
            "upper": math.inf,
            "slack": math.inf,
        }
        whole = (
            row | {key: null for key, null in nulls.items() if row[key] is None} for row in rows
        )
        parts = ConstraintRows(ConstraintRow(**row) for row in whole), dict(costs)
        return cls(parts, restricted=any(row.name != "total" for row in parts[0]))
