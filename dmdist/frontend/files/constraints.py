"""The `constraints` of a config: text, functions in files, coefficients, or limited problems."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.constraint import Constraint
from dmdist.display.text import quoted
from dmdist.errors import FileError, ProblemError, suggestion
from dmdist.frontend.files.kinds import Folder
from dmdist.frontend.files.matrices import read_table

KEYS = ("coefficients", "formula", "problem", "lower", "upper", "name")


@dataclass(frozen=True)
class _Labelled:
    """Coefficients whose columns have names, as a DataFrame's do."""

    values: Floats
    columns: tuple[str, ...]
    index: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self.values, dtype=dtype, copy=copy)


def code_or_text(given: str, folder: Folder) -> Any:
    """The function, if it names one as "file.py:name"."""
    return folder.function(given) if ".py:" in given else given


def limited(keys: dict[str, Any], folder: Folder) -> Constraint:
    """The constraint that a config gives by keys. Any `problem` in it has been built."""
    for key in keys.keys() - set(KEYS):
        raise ProblemError(f"a constraint has no key {quoted(key)}. {suggestion(key, KEYS)}")
    if sum(key in keys for key in KEYS[:3]) != 1:
        raise ProblemError(
            "a constraint with limits needs one of coefficients, formula and problem."
        )
    g = keys.get("problem")
    if "formula" in keys:
        g = code_or_text(str(keys["formula"]), folder)
    elif "coefficients" in keys:
        g = _numbers(keys["coefficients"], folder, _coefficients)
    lower, upper = (_numbers(keys.get(side), folder, _limits) for side in ("lower", "upper"))
    return Constraint(g, lower, upper, name=keys.get("name"))


def _numbers(given: Any, folder: Folder, read: Any) -> Any:
    if isinstance(given, dict):
        return {name: folder.numbers(value) for name, value in given.items()}
    if isinstance(given, list) and None in given:
        return [None if each is None else folder.numbers(each) for each in given]
    return None if given is None else folder.numbers(given, read)


def _coefficients(path: Any) -> Any:
    """A row for each constraint; or one column, with a row for each variable."""
    table = read_table(path)
    values, columns, rows = np.atleast_2d(table.values), table.names, table.row_names
    summed = len(values) > 2 and np.allclose(values[-1], values[:-1].sum(axis=0))
    if summed and rows and re.fullmatch(r"(grand )?totals?:?", rows[-1], re.I):
        raise FileError(f"{path}: its last row is the total of the others. Leave it out.")
    if values.shape[1] == 1:
        values, columns, rows = values.T, rows, columns
    return (
        _Labelled(values, columns, rows or tuple(map(str, range(len(values)))))
        if columns
        else values
    )


def _limits(path: Any) -> Floats:
    return read_table(path).values.ravel()
