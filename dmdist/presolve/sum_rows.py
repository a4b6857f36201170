"""The pass that lends a formula the sum rows of its blocks, beside the one of its domain.

On a box, 1 + r . w may well be negative, though it is not where w sums to 1. Written as
1 + min(r) + (r - min(r)) . w, it has its true least value on the box too. So its logarithm is seen
to be defined and concave, as it would be on that simplex alone.
"""

import math
from typing import Any

import numpy as np

from dmdist.analysis.formula import expression_in
from dmdist.arrays import Floats
from dmdist.model.algebra import add
from dmdist.model.columns import Affine, affine_of, column_of, expressions, split_affine
from dmdist.model.expression import Expr, Node
from dmdist.model.functions import Expression
from dmdist.model.model import Model
from dmdist.model.univariate import rebuilt, remade
from dmdist.polytope.domain import Domain
from dmdist.presolve.chain import Reduction

EXACT = 1e-13  # The width of a row that only rounding keeps from being an equality.


def sum_rows_of(model: Model) -> list[tuple[Any, float]]:
    """The rows that fix the sum of some variables, of which none is in two: a mask and a total."""
    found, taken = [], np.zeros(model.n, dtype=bool)
    for row, least, most in zip(*model.rows.others[:3]):
        mask, factor = row != 0, row[np.abs(row).argmax()]
        is_exact = most - least <= EXACT * abs(factor) and (row[mask] == factor).all()
        if is_exact and np.count_nonzero(mask) > 1 and not (mask & taken).any():
            found.append((mask, 0.5 * (least + most) / factor))
            taken |= mask
    return found


def onto_sum_rows(model: Model, points: Floats) -> Floats | None:
    """Some points of the domain, moved so that they keep those rows; None if there are none."""
    if model.domain.integral or not (rows := sum_rows_of(model)):
        return None
    rest = ~np.any([mask for mask, _ in rows], axis=0), model.total - sum(t for _, t in rows)
    moved = points.copy()
    for mask, total in (each for each in (*rows, rest) if each[0].any()):
        part = Domain(model.domain.lo[mask], model.domain.hi[mask], total, 1.0, False)
        shares = points[:, mask] - part.lo + 1e-9 * part.spare + 1e-300
        shares /= shares.sum(axis=1, keepdims=True)
        moved[:, mask] = part.fit(part.lo + part.spare * shares, integer=False)
    return moved


def centre_on_sum_rows(model: Model) -> Reduction | None:
    """Rewrites the argument of each root, logarithm or pole that only those rows keep defined."""
    written = model.objective if isinstance(model.objective, Expression) else None
    if model.is_grey_box or not (written or model.nonlinear) or not (rows := sum_rows_of(model)):
        return None

    def make(node: Node, operands: list[Expr]) -> Expr:
        edge = 0.0 if node.atom.has_pole(node.number) else node.atom.start(node.number)
        if edge > -math.inf and (linear := split_affine(operands[0])[0]).degree():
            affine = affine_of(linear, node.graph, max(linear.length(), 1))
            centred = _centred(affine, rows)
            if affine.least(model.domain).min() < edge <= centred.least(model.domain).min():
                forms = (
                    [column_of(centred, node.graph)]
                    if linear.length()
                    else expressions(centred, node.graph)
                )
                operands = [add(forms[0], split_affine(operands[0])[1]), *operands[1:]]
        return remade(node, operands)

    constraints = model.constraints.rewritten(lambda expr: rebuilt(expr, make))
    expr = written and rebuilt(written.expr, make)
    if all(new is old for new, old in zip(constraints.exprs, model.constraints.exprs)) and (
        not written or expr is written.expr
    ):
        return None
    model = model.changed(nonlinear=constraints.nonlinear)
    if written and expr:
        model = model.changed(objective=expression_in(model, expr, written.graph))
    return Reduction(model)


def _centred(affine: Affine, rows: list[tuple[Any, float]]) -> Affine:
    matrix, offset = affine.matrix.copy(), affine.offset.copy()
    for mask, total in rows:
        least = matrix[:, mask].min(axis=1)
        matrix[:, mask] -= least[:, None]
        offset += least * total
    return Affine(matrix, offset)
