"""What the kernel works on."""

from typing import Any, NamedTuple

from dmdist.arrays import Floats, Ints
from dmdist.compiler.kernels import inline
from dmdist.relaxations.lp.warm_starts import Shelf
from dmdist.relaxations.mccormick.search import (
    Relaxation,
)
from dmdist.tape.composites import Composites
from dmdist.tape.entries import Tape
from dmdist.tree.search import (
    HEADER,
)


class Lifted(NamedTuple):
    """The tape that is relaxed, with room to work in. `exact` has the one that gives values."""

    tape: Tape
    composites: Composites
    cells: Any
    marks: Any
    shelf: Shelf
    exact: Relaxation
    row: Floats
    rates: Floats
    multipliers: Floats
    nonzeros: Ints
    effort: Any


@inline
def intervals_of(model: Lifted) -> tuple[Floats, Floats]:
    count = len(model.cells)
    return model.row[HEADER : HEADER + count], model.row[HEADER + count : HEADER + 2 * count]
