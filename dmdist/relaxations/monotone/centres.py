"""Sampling the boxes that a black box's bound leaves open."""

import math
from typing import Any

from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline
from dmdist.linalg.vectors import copy
from dmdist.polytope.domain import centre
from dmdist.tree.loop import Batch
from dmdist.tree.nodes import Tree, box_of
from dmdist.tree.run import BOUND, Run, cutoff


@inline
def sample_open_boxes(
    bound: Any, room: tuple[Floats, Floats], batch: Batch, count: int, tree: Tree, run: Run
) -> None:
    """Evaluates their centres in one call. `room` is for those points and their values."""
    (points, values), wanted = room, 0
    for b in range(count):
        if batch.nodes[b, BOUND] < cutoff(run):
            lo, hi = box_of(batch.nodes[b], tree)
            centre(lo, hi, tree.domain, tree.integer, batch.points[b])
            copy(batch.points[b], points[wanted])
            wanted += 1
    bound.evaluate(points, wanted, values, tree.domain, run)
    for b in range(count - 1, -1, -1):
        batch.values[b] = math.inf
        if batch.nodes[b, BOUND] < cutoff(run):
            wanted -= 1
            batch.values[b] = values[wanted]
