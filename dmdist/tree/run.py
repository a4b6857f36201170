"""A kernel's view of one call: a stack of nodes, the incumbent, and a tally of the work."""

import math
from typing import Any, NamedTuple

from dmdist.arrays import Floats
from dmdist.compiler.intrinsics import FOR_EVER, clock
from dmdist.compiler.kernels import inline
from dmdist.compiler.records import record_type
from dmdist.linalg.vectors import copy
from dmdist.polytope.decisions import Decisions, allows

BOUND, SHARE, HEADER = 0, 1, 2
"""A node's public columns, its lower bound and its share of the problem; and where they end."""

UNLIMITED = 2**62

TALLY = record_type(
    "height node_limit nodes evaluations fault",
    "value slack seconds floor",
    "least_slack ceiling relative offset",  # The fields of the `Goal`.
    # Work is counted in operations: so many for each node and evaluation, and `work` more.
    "work_limit node_work evaluation_work work",
    # Values closer than `noise` cannot be told apart in double precision.
    "noise deadline",
)


class Run(NamedTuple):
    """The frontier as a stack, the incumbent's point, and the tally, which has its value."""

    stack: Floats
    point: Floats
    tally: Any
    decisions: Decisions
    scratch: Floats
    """Room for a box."""


@inline
def start_clock(run: Run) -> None:
    """Turns the budget's seconds into a deadline."""
    run.tally.deadline = clock() + min(run.tally.seconds, FOR_EVER)


@inline
def work_done(tally: Any) -> float:
    """About how many operations a call has taken."""
    counted = tally.nodes * tally.node_work + tally.evaluations * tally.evaluation_work
    return float(counted + tally.work)


@inline
def within_budget(run: Run) -> bool:
    """Whether to visit another node. The first is always in time, so every call makes progress."""
    tally = run.tally
    if tally.nodes >= tally.node_limit or tally.fault:
        return False
    return tally.nodes == 0 or (work_done(tally) < tally.work_limit and clock() < tally.deadline)


@inline
def is_seed(run: Run) -> bool:
    """Whether the call is only to evaluate its point, as a first incumbent."""
    return bool(run.tally.value == math.inf and run.tally.height == 0)


@inline
def cutoff(run: Run) -> float:
    """A node whose bound reaches this is not worth searching."""
    tally = run.tally
    return min(tally.value - max(tally.slack, tally.noise), tally.ceiling)


@inline
def discard(run: Run, bound: float) -> None:
    """Records that a region with this bound is given up."""
    run.tally.floor = min(run.tally.floor, bound)


@inline
def pruned(run: Run, bound: float) -> bool:
    """Gives up a region if its bound allows."""
    if bound >= cutoff(run):
        discard(run, bound)
        return True
    return False


@inline
def offer(run: Run, value: float, point: Floats) -> bool:
    """Takes the point as the incumbent if it is better, and the decisions allow it."""
    tally = run.tally
    if value < tally.value and allows(run.decisions, point):
        tally.value = value
        if tally.relative > 0.0 and value > -math.inf:
            tally.slack = max(tally.least_slack, tally.relative * abs(value + tally.offset))
        copy(point, run.point)
        return True
    return False


@inline
def push(run: Run, node: Floats) -> int:
    """Copies a node onto the stack, and returns its place."""
    copy(node, run.stack[run.tally.height])
    run.tally.height += 1
    return run.tally.height - 1
