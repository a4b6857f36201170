"""Where a formula's roots, logarithms and poles stand to its domain."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dmdist.model.columns import least
from dmdist.model.expression import Expr, Node
from dmdist.tape.entries import Tape


def evidently_defined(nodes: list[Node], nonnegative: Callable[[Expr], bool]) -> bool:
    """Whether the form of each argument shows that it stays above any edge or pole."""
    for node in nodes:
        edge = 0.0 if node.atom.has_pole(node.number) else node.atom.start(node.number)
        doubtful = edge > -math.inf and least(node.operands[0]) < edge
        if doubtful and not nonnegative(node.operands[0]):
            return False
    return True


def with_crossed_poles(tape: Tape, cells: Any) -> Tape:
    """The tape, in which a pole with feasible points on both sides forgives no rounding."""
    lowest = cells["lo"] + cells["padding"]
    poles = np.flatnonzero(tape.entries["has_pole"] & (tape.entries["start"] == -math.inf))
    arguments, graces = tape.entries["a"][poles], tape.entries["grace"][poles]
    crossed = poles[(lowest[arguments] < 0) & (cells["hi"][arguments] >= -graces)]
    if not len(crossed):
        return tape
    entries = tape.entries.copy()
    entries["grace"][crossed] = 0.0
    return tape._replace(entries=entries)
