"""All of a model's trees, and the part of them that a box leaves open.

A split is open if points of the box that keep the sum rows reach both of its sides. Each side of an
open split is an edge, which leads to the next open split or to a leaf.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import EPSILON, SINGLE_EPSILON, Floats, Ints
from dmdist.compiler.kernels import inline, shared
from dmdist.compiler.records import Record, record_type
from dmdist.model.ensembles import Trees
from dmdist.relaxations.fitted.outer_tape import OuterLayout
from dmdist.relaxations.fitted.sums import Sums, measure
from dmdist.tape.trees import added

# It is narrow, since a large forest's nodes do not fit the caches. A leaf's column is -1.
# The charges are the multipliers of a split's two edges, which are kept from one box to the next.
NODE = np.dtype(
    (
        Record,
        [(name, "i4") for name in ("column", "cut", "below", "above")]
        + [(name, "f4") for name in ("lower_charge", "upper_charge")]
        + [("value", "f8")],
    )
)
CUT = record_type("column", "end start")
"""A threshold. Its lower side ends at `end`, and its upper side starts at `start`."""
ENSEMBLE = record_type(
    "entry single first_tree end_tree",
    # `fixed` is the sum of the trees that have one leaf left. The library's own sum may be
    # `rounding` from the true one. `size` is the sum of the trees' sizes.
    "fixed rounding size",
)
SPAN = record_type("splits tops")
SPLIT = record_type("node cut edge place")
"""`edge` leads into it. `place` is for the Lagrangian, and starts as whether it has a charge."""
EDGE = record_type("split", "least most")
"""The open split that it leads to, or -1; and the range of the leaves beyond it."""
FRAME = record_type("split on_the_right", "lo hi spare excess")


class Forest(NamedTuple):
    """The open trees and splits of ensemble e are those from `spans[e]` up to `spans[e + 1]`.

    The first edges lead into the open trees. After as many as there are trees come those of the
    open splits, in pairs. A split is after the one above it.
    """

    nodes: Any
    roots: Ints
    cuts: Any
    """The thresholds, in the order of their columns, and rising within each."""
    ensembles: Any
    spans: Any
    splits: Any
    edges: Any
    frames: Any
    sums: Sums

    def copy(self) -> "Forest":
        """A copy whose arrays a kernel may write to."""
        return Forest._make((*map(np.array, self[:-1]), Sums(*map(np.array, self.sums))))

    @classmethod
    def of(cls, layout: OuterLayout, discrete: Any, sums: Sums) -> "Forest":
        """The trees of a layout, with room for all their splits to be open."""
        parts = [Trees.of(node) for node, _, _ in layout.ensembles]
        firsts = np.cumsum([0, *(len(part.features) for part in parts)])
        nodes, ends = np.zeros(firsts[-1], dtype=NODE), np.zeros(firsts[-1])
        nodes["column"], roots = -1, [np.zeros(0, dtype=np.int64)]
        ensembles = np.zeros(len(parts), dtype=ENSEMBLE)
        for e, (trees, (node, entry, thresholds)) in enumerate(zip(parts, layout.ensembles)):
            first, count = firsts[e], sum(map(len, roots))
            ensembles[e] = entry, node.number, count, count + len(trees.roots), 0.0, 0.0, 0.0
            roots.append(first + trees.roots)
            nodes["value"][first : firsts[e + 1]] = trees.numbers
            for places, column, own, rising in thresholds:
                sides = first + trees.left[places], first + trees.right[places]
                nodes["below"][first + places] = sides[not rising]
                nodes["above"][first + places] = sides[rising]
                nodes["column"][first + places], ends[first + places] = column, own
        cuts, all_roots = _numbered_cuts(nodes, ends, discrete), np.concatenate(roots)
        most, largest = len(nodes) // 2, np.diff(all_roots, append=len(nodes)).max(initial=0)
        room = len(parts) + 1, most, len(all_roots) + 2 * most, largest // 2 + 1
        work = (np.zeros(size, dtype) for size, dtype in zip(room, (SPAN, SPLIT, EDGE, FRAME)))
        return cls._make((nodes, all_roots, cuts, ensembles, *work, sums))


def _numbered_cuts(nodes: Any, ends: Floats, discrete: Any) -> Any:
    """The distinct thresholds. Each split is given the number of its own."""
    parts, columns = [np.zeros(0, dtype=CUT)], nodes["column"].copy()
    for column in np.flatnonzero(np.bincount(columns + 1)[1:]):
        places = np.flatnonzero(columns == column)
        own, numbers = np.unique(ends[places], return_inverse=True)
        nodes["cut"][places] = sum(map(len, parts)) + numbers
        parts.append(cuts := np.zeros(len(own), dtype=CUT))
        cuts["column"], cuts["end"] = column, own
        cuts["start"] = own + 1.0 if discrete[column] else np.nextafter(own, math.inf)
    return np.concatenate(parts, dtype=CUT)


@inline
def open_splits(forest: Forest) -> int:
    """How many splits are open in all."""
    return int(forest.spans[len(forest.ensembles)].splits)


@inline
def edge_of(forest: Forest, split: int, upper: bool) -> int:
    """The edge on one side of an open split."""
    return len(forest.roots) + 2 * split + upper


@shared
def open_trees(forest: Forest, e: int, lo: Floats, hi: Floats) -> tuple[float, float]:
    """Lists an ensemble's open splits, after those of the earlier ones, and returns its range.

    That is added up as the library adds, so it is exact if no split is open.
    """
    ensemble, span = forest.ensembles[e], forest.spans[e + 1]
    span.splits, span.tops = forest.spans[e].splits, forest.spans[e].tops
    measure(forest.sums, lo, hi)
    least = most = ensemble.fixed = ensemble.size = running = 0.0
    for t in range(ensemble.first_tree, ensemble.end_tree):
        before = span.splits
        _open_tree(forest, forest.roots[t], span, lo, hi)
        low, high = forest.edges[span.tops].least, forest.edges[span.tops].most
        if span.splits == before:
            ensemble.fixed += low
        else:
            span.tops += 1
        least = added(least, low, ensemble.single != 0)
        most = added(most, high, ensemble.single != 0)
        ensemble.size, running = ensemble.size + max(-low, high), running + max(-least, most)
    ensemble.rounding = running * (SINGLE_EPSILON if ensemble.single else 2.0 * EPSILON)
    return least, most


@inline
def _open_tree(forest: Forest, place: int, span: Any, lo: Floats, hi: Floats) -> None:
    """Walks one tree depth first. The box and its sums are narrowed going down, and put back."""
    edges, depth, into = forest.edges, 0, span.tops
    while True:
        node = forest.nodes[place]
        if node.column >= 0:
            c, cut = node.column, forest.cuts[node.cut]
            row = forest.sums.rows[forest.sums.of_column[c]]
            if hi[c] < cut.start or cut.start - lo[c] > row.spare:
                place = node.below
            elif lo[c] > cut.end or hi[c] - cut.end > row.excess:
                place = node.above
            else:
                frame, split = forest.frames[depth], forest.splits[span.splits]
                frame.split = edges[into].split = span.splits
                frame.lo, frame.hi, frame.spare, frame.excess = lo[c], hi[c], row.spare, row.excess
                split.node, split.cut, split.edge = place, node.cut, into
                split.place, frame.on_the_right = node.lower_charge + node.upper_charge > 0.0, False
                row.excess, hi[c] = row.excess - (hi[c] - cut.end), cut.end
                place, into, depth = node.below, edge_of(forest, span.splits, False), depth + 1
                span.splits += 1
            continue
        edges[into].split, edges[into].least, edges[into].most = -1, node.value, node.value
        while depth > 0 and forest.frames[depth - 1].on_the_right:
            depth -= 1
            _close(forest, forest.frames[depth], lo)
        if depth == 0:
            return
        frame = forest.frames[depth - 1]
        node = forest.nodes[forest.splits[frame.split].node]
        c, start = node.column, forest.cuts[node.cut].start
        row = forest.sums.rows[forest.sums.of_column[c]]
        lo[c], hi[c], frame.on_the_right = start, frame.hi, True
        row.spare, row.excess = frame.spare - (start - frame.lo), frame.excess
        place, into = node.above, edge_of(forest, frame.split, True)


@inline
def _close(forest: Forest, frame: Any, lo: Floats) -> None:
    """Leaves a split whose sides have both been walked."""
    split, lower = forest.splits[frame.split], edge_of(forest, frame.split, False)
    c, edges = forest.nodes[split.node].column, forest.edges
    lo[c], forest.sums.rows[forest.sums.of_column[c]].spare = frame.lo, frame.spare
    edges[split.edge].least = min(edges[lower].least, edges[lower + 1].least)
    edges[split.edge].most = max(edges[lower].most, edges[lower + 1].most)
