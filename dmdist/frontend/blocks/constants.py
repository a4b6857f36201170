"""Constants of a text that are given by the names in a block, or by the values of a choice."""

from collections.abc import Mapping
from typing import Any

from dmdist.arrays import finite_array
from dmdist.display.text import quoted
from dmdist.errors import ProblemError
from dmdist.frontend.blocks.space import Space
from dmdist.frontend.tracing.parser import Lookup
from dmdist.labels import ByName


def by_position(constants: Mapping[str, Any], space: Space) -> dict[str, Any]:
    """The constants, with each such dict as a vector in its block's order, or as a look-up."""
    for name in constants.keys() & {block.name for block in space.blocks}:
        raise ProblemError(f"A block and a constant are both called {quoted(name)}. Rename one.")
    return {name: _read(name, given, space) for name, given in constants.items()}


def _read(name: str, given: Any, space: Space) -> Any:
    if (by_name := ByName.of(given)) is None or (by_name.ordered and by_name.is_counted):
        return given
    entries = dict(zip(by_name.labels, by_name.values))
    for block in space.blocks:
        if block.labels and entries.keys() == set(block.labels):
            return [entries[label] for label in block.labels]
    for block in space.choices:
        if entries.keys() >= set(map(str, block.values or ())):
            arrays = {
                key: finite_array(own, f"The constant {name}") for key, own in entries.items()
            }
            return Lookup({key: own if own.ndim else float(own) for key, own in arrays.items()})
    if by_name.ordered:
        return given
    raise ProblemError(
        f"The constant {quoted(name)} needs a key for each name in a block, or for each value of "
        "a choice. Add what is missing."
    )
