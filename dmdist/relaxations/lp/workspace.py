"""What the kernel works on."""

from typing import Any, NamedTuple

from dmdist.arrays import Floats, Ints
from dmdist.compiler.kernels import inline
from dmdist.relaxations.lp.warm_starts import WarmStartCache
from dmdist.relaxations.mccormick.search import (
    McCormick,
)
from dmdist.tape.composites import Composites
from dmdist.tape.entries import Tape
from dmdist.tree.search import (
    HEADER,
)


class LinearRelaxation(NamedTuple):
    """The tape that is relaxed, with room to work in. `exact` has the one that gives values."""

    tape: Tape
    composites: Composites
    cells: Any
    notes: Any
    cache: WarmStartCache
    exact: McCormick
    node: Floats
    rates: Floats
    multipliers: Floats
    nonzeros: Ints
    effort: Any


@inline
def intervals_of(model: LinearRelaxation) -> tuple[Floats, Floats]:
    count = len(model.cells)
    return model.node[HEADER : HEADER + count], model.node[HEADER + count : HEADER + 2 * count]
