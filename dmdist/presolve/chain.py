"""The one shape of a presolve pass, and the driver that runs a list of them."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

from dmdist.arrays import Floats
from dmdist.model.model import Model
from dmdist.presolve.postsolve import Layer, PointMap, ValueMap
from dmdist.stopping import check_stop

WayBack = PointMap | Layer


class Reduction(NamedTuple):
    """What a pass makes of a model: one with the same optimum, and the way back from that."""

    model: Model
    way_back: tuple[WayBack, ...] = ()


Pass = Callable[[Model], Reduction | None]
"""A pass returns None where it has nothing to do."""


class Presolved(NamedTuple):
    """A model, with the way back through every pass that has led to it, in their order."""

    model: Model
    way_back: tuple[WayBack, ...] = ()

    def then(self, *passes: Pass) -> "Presolved":
        """Applies some more passes. The result is this very object if none of them applies."""
        if passes not in self.model.derived:
            model, way_back = self.model, list[WayBack]()
            for each in passes:
                check_stop()
                if reduction := each(model):
                    model = reduction.model
                    way_back += reduction.way_back
            self.model.derived[passes] = None if model is self.model else (model, way_back)
        if (found := self.model.derived[passes]) is None:
            return self
        return Presolved(found[0], (*self.way_back, *found[1]))

    def back(self, point: Floats) -> Floats:
        """A point of the presolved model, as one of the first."""
        for step in reversed(self.way_back):
            point = point if isinstance(step, Layer) else step.back(point)
        return point

    def forth(self, point: Floats) -> Floats:
        """A point of the first model, as one of the presolved."""
        for step in self.way_back:
            point = point if isinstance(step, Layer) else step.forth(point)
        return point

    @property
    def layers(self) -> list[Layer]:
        """The way back for values."""
        return [step for step in self.way_back if isinstance(step, Layer)]

    @property
    def outer_offset(self) -> Layer:
        """The sum of the constants that were taken out before any other function was."""
        return _sum_of_offsets(self.layers)

    @property
    def inner_offset(self) -> Layer:
        """The sum of the constants that were taken out after every other function was."""
        return _sum_of_offsets(self.layers[::-1])

    @property
    def value_map(self) -> ValueMap | None:
        """All the layers but those of the outer offset; None if there are no others."""
        rest = tuple(itertools.dropwhile(_is_offset, self.layers))
        return ValueMap(rest) if rest else None

    def searched_value(self, value: float) -> float:
        """A value of the presolved model, as one of the first less the outer offset."""
        return float(self.value_map.value(value)) if self.value_map else value


def _is_offset(layer: Layer) -> bool:
    return layer.atom is None


def _sum_of_offsets(layers: list[Layer]) -> Layer:
    offsets = list(itertools.takewhile(_is_offset, layers))
    return Layer(
        math.fsum(each.constant for each in offsets), sum(each.allowance for each in offsets)
    )
