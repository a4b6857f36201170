"""What functions and text see of a flat vector, once every choice is made."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from dmdist.blocks import Block, unknown
from dmdist.frontend.tracing.parser import Chosen
from dmdist.frontend.tracing.symbolic.named import Places, as_series, named


class BlockPlaces(Places):
    """`blocks` are placed in a vector without choices. A choice's `start` is its value's index."""

    def __init__(self, names: tuple[str, ...], blocks: list[Block]) -> None:
        super().__init__((name, i) for i, name in enumerate(names))
        self.blocks = {block.name: block for block in blocks}

    def __reduce__(self) -> Any:
        return BlockPlaces, (tuple(self), list(self.blocks.values()))

    def argument(self, x: Any, *, series: bool = False) -> "Values":
        return Values(x, self, as_series if series else named)

    def scope(self, x: Any) -> dict[str, Any]:
        blocks = {
            name: Chosen(block.start, block.values) if block.values else value
            for (name, block), value in zip(self.blocks.items(), Values(x, self).values())
        }
        return super().scope(x) | blocks


class Values(Mapping[str, Any]):
    """The argument v: each block by its name. A variable's name, or a list of those, works too."""

    def __init__(self, x: Any, places: BlockPlaces, vector: Callable[..., Any] = named) -> None:
        self._x, self._places, self._vector = x, places, vector

    def __getitem__(self, name: Any) -> Any:
        if not isinstance(name, str):
            if isinstance(name, int | slice):
                raise KeyError(f"v goes by name, not by position. It has {', '.join(self)}.")
            return named(self._x, self._places)[list(name)]
        if (block := self._places.blocks.get(name)) is None:
            if name not in self._places:
                raise unknown(name, [*self, *self._places])
            return self._x[self._places[name]]
        if block.values is not None:
            return block.values[block.start]
        if block.labels is None:
            return self._x[block.start]
        return self._vector(self._x[block.span], block.places)

    def __iter__(self) -> Iterator[str]:
        return iter(self._places.blocks)

    def __len__(self) -> int:
        return len(self._places.blocks)
