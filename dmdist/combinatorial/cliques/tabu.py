"""Heavy cliques by tabu search. A move takes a vertex in, and drops those not joined to it."""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.combinatorial.cliques.degeneracy_order import OrderedGraph
from dmdist.compiler.kernels import inline, kernel
from dmdist.compiler.records import record_type
from dmdist.linalg.vectors import copy, fill

MOST_TABU_VERTICES = 3000
_TENURE, _STEPS_A_START = 7, 4000
_STATE = record_type("random step size best_size")


class Tabu(NamedTuple):
    """`apart` has a 1 for each two vertices that are not joined. One of weight -inf is left out."""

    apart: Any
    weights: Floats
    gains: Floats
    """Each vertex's weight, less that of the members that it would drop."""
    barred: Ints
    """Until this step."""
    members: Ints
    best: Ints
    ties: Ints
    state: Any

    @classmethod
    def of(cls, apart: Any, weights: Floats, seed: int = 0) -> "Tabu":
        """A search that has not begun."""
        state = np.array([(seed, 0, 0, 0)], dtype=_STATE)[0]
        lists = np.zeros((4, len(weights) + 1), dtype=np.int64)
        return cls._make((apart, weights.copy(), weights.copy(), *lists, state))

    def run(self, steps: int, *, afresh: bool = False) -> Ints:
        """The heaviest clique that it meets in so many more steps."""
        self.state["step"] *= not afresh
        _walk(self, steps)
        return self.best[: self.state["best_size"]].copy()


def apart_in_core(graph: OrderedGraph) -> Any:
    """The complement's adjacency matrix on a graph's first vertices, its densest part."""
    size, (starts, neighbours) = min(len(graph.labels), MOST_TABU_VERTICES), graph.earlier
    apart = 1 - np.eye(size, dtype=np.uint8)
    tails = np.repeat(np.arange(size), np.diff(starts[: size + 1]))
    heads = neighbours[: starts[size]]
    apart[tails, heads] = apart[heads, tails] = 0
    return apart


@kernel
def _walk(tabu: Tabu, steps: int) -> None:
    state, weights, heaviest = tabu.state, tabu.weights, 0.0
    state.best_size = 0
    for _ in range(steps):
        if state.step % _STEPS_A_START == 0:
            state.size = 0
            copy(weights, tabu.gains)
            fill(tabu.barred, 0)
        state.step += 1
        v = _best_move(tabu)
        if v < 0:
            continue
        kept, weight = 0, weights[v]
        for k in range(state.size):
            member = tabu.members[k]
            if tabu.apart[v, member]:
                _change_gains(tabu, member, weights[member])
                tabu.barred[member] = state.step + _TENURE + _below(state, _TENURE)
            else:
                tabu.members[kept], kept, weight = member, kept + 1, weight + weights[member]
        _change_gains(tabu, v, -weights[v])
        tabu.members[kept], state.size, tabu.barred[v] = v, kept + 1, 2**62
        if weight > heaviest:
            heaviest, state.best_size = weight, state.size
            copy(tabu.members[: state.size], tabu.best)


@inline
def _best_move(tabu: Tabu) -> int:
    """A best move at random, and now and then any move at all; -1 if all are barred."""
    state, most, count = tabu.state, -1e300, 0
    step, any_will_do = state.step, state.size == 0 or _below(state, 200) == 0
    for v in range(len(tabu.gains)):
        gain = tabu.gains[v]
        if gain >= most and tabu.barred[v] < step:
            if gain > most and not any_will_do:
                most, count = gain, 0
            tabu.ties[count], count = v, count + 1
    return int(tabu.ties[_below(state, count)]) if count else -1


@inline
def _change_gains(tabu: Tabu, v: int, change: float) -> None:
    apart, gains = tabu.apart[v], tabu.gains
    for other in range(len(gains)):
        gains[other] += change * apart[other]


@inline
def _below(state: Any, count: int) -> int:
    """A random integer, by Park and Miller's generator."""
    state.random = (state.random * 48271 + 1) % (2**31 - 1)
    return int(state.random % count)


def independent_sets(apart: Any, steps: int) -> list[Ints]:
    """A partition, by taking off the largest independent set that so many steps find."""
    tabu = Tabu.of(1 - apart - np.eye(len(apart), dtype=np.uint8), np.ones(len(apart)))
    sets, left = [], len(apart)
    while left:
        sets.append(tabu.run(min(steps, 4 * left), afresh=True))
        tabu.weights[sets[-1]], left = -math.inf, left - len(sets[-1])
    return sets
