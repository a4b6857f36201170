"""Numbers that are given by the variables' names: a dict, or a pandas Series."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dmdist.display.text import printable, quoted
from dmdist.errors import OptionError, suggestion


@dataclass(frozen=True)
class ByName:
    """Labels, each with its number."""

    labels: tuple[str, ...]
    values: tuple[Any, ...]
    ordered: bool
    """Whether they may be taken by position if the labels mean nothing, as a Series may."""

    @classmethod
    def of(cls, given: Any) -> "ByName | None":
        """The numbers in a dict or a Series by their labels; None if it has no labels."""
        if isinstance(given, Mapping):
            return cls(tuple(map(str, given)), tuple(given.values()), ordered=False)
        if hasattr(given, "axes") and getattr(given, "ndim", 0) == 1:
            return cls(tuple(map(str, given.index)), tuple(given.tolist()), ordered=True)
        return given if isinstance(given, ByName) else None

    @property
    def is_counted(self) -> bool:
        """Whether its labels are 0, 1, 2 and so on, which may mean nothing."""
        return self.labels == tuple(map(str, range(len(self.labels))))

    def in_order(
        self, names: Sequence[str], labels: Sequence[str] | None, what: str, *, missing: float
    ) -> list[Any]:
        """The numbers in the variables' order. `labels` are those that the user gave, if any."""
        places = {name: i for known in (labels or (), names) for i, name in enumerate(known)}
        unknown = [label for label in self.labels if label not in places]
        meaningless = (self.is_counted and unknown) or (
            not labels and len(unknown) == len(self.labels)
        )
        if self.labels == tuple(names) or (self.ordered and meaningless):
            return list(self.values)
        if unknown:
            hint = printable(suggestion(unknown[0], names))
            raise OptionError(f"{what} names {quoted(unknown[0])}, which is no variable. {hint}")
        uses = Counter(self.labels) + Counter(names)
        if twice := [label for label in self.labels if uses[label] > 2]:
            raise OptionError(
                f"{what} cannot go by name, as {quoted(twice[0])} occurs twice. Give a list."
            )
        numbers = [missing] * len(names)
        for label, value in zip(self.labels, self.values):
            numbers[places[label]] = value
        return numbers

    def __str__(self) -> str:
        return ", ".join(f"{label}: {value}" for label, value in zip(self.labels, self.values))


Group = tuple[int, Sequence[str]]
"""The labels of some variables in a row, and the index of the first."""


class Grouped(tuple[str, ...]):
    """The names of variables that come in blocks, any of which a table may be labelled by."""

    groups: Sequence[Group]
    places: Any

    @classmethod
    def of(cls, names: Iterable[str], groups: Sequence[Group], places: Any) -> "Grouped":
        """`places` finds each variable and block by name."""
        grouped = cls(names)
        grouped.groups, grouped.places = groups, places
        return grouped


def groups_of(names: Sequence[str]) -> list[Group]:
    """All the names, and then each block's labels."""
    return [(0, names), *getattr(names, "groups", ())]


def labels_in_order(table: Any) -> list[str]:
    """A DataFrame's row labels, or its columns' if the rows have none. Anything else has none."""
    if not hasattr(table, "columns"):
        return []
    rows, columns = (list(map(str, axis)) for axis in table.axes)
    counted = rows == list(map(str, range(len(rows))))
    return columns if counted and set(rows) != set(columns) else rows


def reordering(labels: Iterable[Any], names: Sequence[str]) -> list[int]:
    """The place of each name among labels that are just those in another order; else empty."""
    texts = list(map(str, labels))
    places = {label: i for i, label in enumerate(texts)}
    order = [places.get(name, -1) for name in names]
    return order if order != sorted(order) == list(range(len(texts))) else []


def aligned(table: Any, names: Sequence[str]) -> Any:
    """A Series or a DataFrame with each axis that holds just these names put in their order."""
    axes = table.axes if hasattr(table, "take") and hasattr(table, "axes") else ()
    for number, axis in enumerate(axes):
        orders = (reordering(axis, own) for _, own in groups_of(names) if len(own) == len(axis))
        if order := next(filter(None, orders), None):
            table = table.take(order, axis=number)
    return table
