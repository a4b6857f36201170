"""The `variables` of a config: a block for each name."""

import dataclasses
from collections.abc import Callable
from typing import Any

from dmdist.display.text import quoted
from dmdist.errors import ProblemError, suggestion
from dmdist.variables import Choice, Integer, Real, Simplex

_KINDS = {"simplex": Simplex, "real": Real, "integer": Integer, "choice": Choice}
_EXAMPLES = "{simplex: [a, b]}, {real: [0, 9]}, {integer: [0, 9]} or {choice: [a, b]}"


def block_of(name: str, given: Any, numbers: Callable[[Any], Any]) -> Any:
    """The block that some keys describe. `numbers` reads a file that a bound names."""
    keys = {str(k).strip().lower(): v for k, v in given.items()} if isinstance(given, dict) else {}
    if len(kinds := keys.keys() & _KINDS.keys()) != 1:
        raise ProblemError(f"the block {quoted(name)} has to be one such as {_EXAMPLES}.")
    kind = _KINDS[word := kinds.pop()]
    first = keys.pop(word)
    known = [field.name for field in dataclasses.fields(kind) if field.kw_only]
    for key in keys.keys() - set(known):
        raise ProblemError(
            f"the block {quoted(name)} has no key {quoted(key)}. {suggestion(key, known)}"
        )

    def read(value: Any) -> Any:
        is_a_file = isinstance(value, str) and value.rpartition(".")[2].isalpha() and "." in value
        return numbers(value) if is_a_file else value

    if kind is Choice:
        values = first if isinstance(first, list) else None
        return Choice(
            values and [float(each) if isinstance(each, float) else each for each in values]
        )
    if kind is Simplex:
        return Simplex(first, **{key: read(value) for key, value in keys.items()})
    if not (isinstance(first, list) and len(first) == 2):
        raise ProblemError(
            f"the block {quoted(name)} needs [lower, upper], where null is no bound."
        )
    return kind(*map(read, first), **keys)
