"""The bound without weights. A clique holds at most one vertex of a colour.

Only as many colours are filled as cannot beat the incumbent. A vertex that is left over needs no
branch if propagation shows that it adds nothing.
"""

from typing import NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.combinatorial.cliques.degeneracy_order import OrderedGraph
from dmdist.combinatorial.cliques.neighbourhood import ONE, Neighbourhood, enqueue
from dmdist.combinatorial.cliques.propagation import Colours, absorbed, open_colour
from dmdist.compiler.intrinsics import lowest_bit
from dmdist.compiler.kernels import compiled_methods, inline
from dmdist.tree.run import Run, cutoff


@compiled_methods
class Colouring(NamedTuple):
    """A clique of k vertices has the value values[k], which falls with k."""

    values: Floats
    colours: Colours

    @classmethod
    def of(cls, graph: OrderedGraph, values: Floats) -> "Colouring":
        """Allocates the workspace for a graph."""
        return cls(values, Colours.of(graph.widest + 1))

    def value(self, weight: float) -> float:
        return float(self.values[min(int(weight), len(self.values) - 1)])

    def too_light(self, run: Run) -> float:
        size = 0
        while size + 1 < len(self.values) and self.values[size + 1] >= cutoff(run):
            size += 1
        return float(size)

    def choose_branches(self, local: Neighbourhood, level: int, room: float) -> float:
        colours, left, words = self.colours, local.uncoloured, local.words[0]
        filled = _fill_colours(colours, local, level, room)
        reach = float(filled)
        for word in range(words):
            bits = left[word]
            while bits:
                v, bits = 64 * word + lowest_bit(bits), bits & (bits - ONE)
                if filled < 2 or not absorbed(colours, local.adjacent, words, v):
                    reach += 1.0
                    enqueue(local, level, v, reach)
        return reach


@inline
def _fill_colours(colours: Colours, local: Neighbourhood, level: int, most: float) -> int:
    """Colours greedily, and returns how many colours it used. Other candidates stay uncoloured."""
    uncoloured, available, words, first = local.uncoloured, local.available, local.words[0], 0
    colours.sizes.colours = colours.sizes.spares = 0
    for word in range(words):
        uncoloured[word] = local.candidates[level, word]
    while colours.sizes.colours < most:
        while first < words and not uncoloured[first]:
            first += 1
        if first == words:
            break
        colour = open_colour(colours, words)
        count = mixed = 0
        for word in range(np.uint64(first), np.uint64(words)):
            available[word] = uncoloured[word]
        for word in range(np.uint64(first), np.uint64(words)):
            bits, taken = available[word], np.uint64(0)
            while bits:
                place = lowest_bit(bits)
                v, taken = 64 * np.int64(word) + place, taken | ONE << np.uint64(place)
                bits &= (bits - ONE) & ~local.adjacent[np.uint64(v), word]
                for later in range(word + ONE, np.uint64(words)):
                    available[later] &= ~local.adjacent[np.uint64(v), later]
                colours.colour_of[np.uint64(v)], count, mixed = colour, count + 1, int(mixed ^ v)
            uncoloured[word] ^= taken
            colours.members[colour, word] = taken
        colours.counts[colour], colours.mixed[colour] = count, mixed
    for word in range(words):
        colours.coloured[word] = local.candidates[level, word] ^ uncoloured[word]
    return int(colours.sizes.colours)
