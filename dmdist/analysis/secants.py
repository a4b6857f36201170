"""Relaxing a few concave curves by their secants, so that tangents bound the rest.

Compound growth is such a term: minus the exponential of a concave sum. A secant is below its curve
where the argument is in its interval, and above it elsewhere. So the argument need not be held in
that interval, and the bound still errs by no more than the secant does.
"""

import math
from typing import Any

import numpy as np

from dmdist.analysis.curvature import Curvature
from dmdist.atoms.base import Arc, Curve
from dmdist.atoms.cells import ALLOWANCE
from dmdist.compiler.interpreter import interpret
from dmdist.model.expression import Expr, Node, alone, combine
from dmdist.model.layout import Secant

_MOST_SECANTS = 3


def with_secants(objective: Expr, curvature: Curvature) -> Expr | None:
    """The objective with secants over their whole ranges; None unless it has a few such terms."""
    curves = [
        (node, factor)
        for node, factor in objective.terms.items()
        if issubclass(node.atom, Curve) and node.degree > 2 and node.operands[0].degree() > 1
        if not curvature.of_node(node).times(factor).convex
    ]
    if not 0 < len(curves) <= _MOST_SECANTS:
        return None
    parts = [(1.0, objective)]
    for node, factor in curves:
        lo, hi = curvature.structure.interval(node.operands[0], strictly=True)
        lo = max(lo, node.atom.start(node.number))
        if not _is_concave_and_monotone(node, factor, lo, hi):
            return None
        line = secant(node.atom, node.number, factor, lo, hi)
        data = (*line, node.atom, float(factor), lo, hi)
        parts += [
            (-factor, alone(node)),
            (1.0, alone(node.graph.node(Secant, node.operands, node.number, data))),
        ]
    return combine(parts)


def secant(atom: Any, p: float, factor: float, lo: float, hi: float) -> tuple[float, float]:
    """The slope and the offset of a line below a concave multiple of a curve, from lo to hi."""
    at_lo, at_hi = (factor * atom.numpy(np.array([lo, hi]), p)).tolist()
    slope = (at_hi - at_lo) / (hi - lo) if hi > lo else 0.0
    size = max(abs(at_lo), abs(at_hi)) + abs(slope) * max(-lo, hi)
    return slope, min(at_lo - slope * lo, at_hi - slope * hi) - ALLOWANCE * size


def _is_concave_and_monotone(node: Node, factor: float, lo: float, hi: float) -> bool:
    atom: Any = node.atom
    p = node.number
    ends = [(t, interpret(atom.value, t, p)) for t in (lo, hi)]
    if not all(map(math.isfinite, np.ravel(ends))) or (atom.has_pole(p) and lo <= 0 <= hi):
        return False
    sag, bulge = interpret(atom.bend, Arc(p, lo, hi, ends[0][1], ends[1][1]))
    slopes = [interpret(atom.derivatives, *end, p)[0] for end in ends]
    return bool((bulge <= 0 if factor > 0 else sag >= 0) and (min(slopes) >= 0 or max(slopes) <= 0))
