"""Looking for a feasible point at which a formula is undefined.

The search's bounds hold where the formula is defined, so it might prune such a point unseen.
"""

import numpy as np

from dmdist.analysis.formula import analyse
from dmdist.model.model import Model, once_a_model
from dmdist.relaxations.mccormick.search import McCormickSearch
from dmdist.stopping import check_stop
from dmdist.tape.entries import Tape
from dmdist.tape.evaluation import evaluate, undefined_near
from dmdist.tree.search import Budget, Goal, Settings

_MOST_WORK = 10_000_000  # About a tenth of a second.
_WORK_A_NODE, _FEWEST_NODES, _FIRST_NODES = 50, 16, 64
_NEGLIGIBLE = 1e-13


@once_a_model
def check_defined(model: Model) -> None:
    """Minimises, for a moment, each argument of a root or a logarithm that may fall too low."""
    analysis = analyse(model)
    # Constraints may be there to keep a formula from such points.
    if model.constraints.count or analysis.is_evidently_defined:
        return
    tape, cells = analysis.layout.tape, analysis.structure.cells
    lowest = cells["lo"] + cells["padding"]
    low = (tape.entries["grace"] > 0) & (
        lowest[tape.entries["a"] % len(lowest)] < tape.entries["start"]
    )
    doubtful = sorted(set(tape.entries[low][["a", "start"]].tolist()))
    work = _MOST_WORK
    for number, (a, start) in enumerate(doubtful):
        ceiling, cost = start - _NEGLIGIBLE * min(start - lowest[a], 1.0), tape.work + _WORK_A_NODE
        search = McCormickSearch(model, Settings(Goal(0.0, ceiling), model.domain.integral))
        search.tape = tape._replace(entries=tape.entries[: a + 1])
        nodes = max(work // (len(doubtful) - number) // cost, _FEWEST_NODES)
        work -= cost * _look_below(tape, search, nodes)
        if work <= 0:
            return


def _look_below(tape: Tape, search: McCormickSearch, most_nodes: int) -> int:
    """Raises if the search's best point is one where the tape is undefined; returns its nodes."""
    (frontier, incumbent, _), nodes = search.begin(), 0
    while True:
        check_stop()
        x = incumbent.point[None, :] / search.tree.domain.divisor
        if incumbent.value < search.goal.ceiling and np.isnan(evaluate(tape, x)[0]):
            raise undefined_near(x[0])
        if not len(frontier) or nodes >= most_nodes:
            return nodes
        budget = Budget(min(nodes + _FIRST_NODES, most_nodes - nodes))
        frontier, incumbent, done = search.advance(frontier, incumbent, budget)
        nodes += done.nodes
