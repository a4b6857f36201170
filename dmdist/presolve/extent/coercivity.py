"""Bounds from a sum that rises in every direction, though no interval shows that.

Both rules take a sum that is at most 0, and bound its variables that lack a side.
"""

import math
from collections.abc import Iterator

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.base import Curve
from dmdist.model.algebra import add
from dmdist.model.expansion import quadratic_of, rearranges
from dmdist.model.expression import Expr, Node, alone, combine, combine_all
from dmdist.polytope.domain import Box
from dmdist.presolve.extent.free_model import FAR, FreeModel
from dmdist.presolve.extent.outer_approximation import tangents
from dmdist.presolve.extent.signomials import expanded

_ROOM = 1.001  # Far more than the rounding of any step here.
_WORST_CONDITION = 1e10
_MOST_SUMS, _MOST_DOUBLINGS = 200, 900


def narrow_by_growth(free: FreeModel, node: Floats) -> None:
    """Narrows a node by each finite side of the objective, of a constraint or of an argument."""
    for excess in _excesses(free, node):
        for rule in (_by_definiteness, _by_leading_powers):
            if np.isfinite(box := free.box_of(node)).all():
                return
            with np.errstate(all="ignore"):
                lo, hi = rule(free, node, excess, box) or box
            node[0, : free.n] = np.fmax(node[0, : free.n], lo)
            node[1, : free.n] = np.fmin(node[1, : free.n], hi)


def _excesses(free: FreeModel, node: Floats) -> Iterator[Expr]:
    """Expressions that are at most 0 on the node, and have a variable that lacks a side."""
    exprs = [*free.constraints.exprs, *([free.objective] if free.objective else [])]
    exprs += [each for inner in combine_all(*exprs).used_nodes() for each in inner.operands]
    sums = [e for e in exprs if e.degree() > 1 and not e.length() and e.lone_term()[0] is None]
    ranges = free.ranges(free.box_of(node))
    for expr in (*sums[:_MOST_SUMS], *(e for e in exprs if e.degree() == 2 and e.lone_term()[0])):
        place = -1 if expr is free.objective else free.layout.place_of(expr)
        if place is not None and not np.ndim(place):
            (least, most), (lowest, highest) = node[:, place].tolist(), ranges[:, place]
            if most < FAR <= highest:
                yield add(expr, Expr(-most))
            if least > -FAR >= lowest:
                yield add(expr.scaled(-1.0), Expr(least))


def _least_of(free: FreeModel, node: Floats, expr: Expr) -> float:
    ends = (f * node[int(f < 0), free.layout.places[each]] for each, f in expr.terms.items())
    return float(sum(ends))


def _by_definiteness(free: FreeModel, node: Floats, excess: Expr, box: Box) -> Box | None:
    """A convex curve of a linear form, such as a barrier, joins the quadratic as its tangent."""
    parts, most = [(1.0, Expr(excess.constant))], 0.0
    for each, factor in excess.terms.items():
        if each.degree <= 2:
            parts.append((factor, alone(each)))
        elif math.isfinite(least := _least_of(free, node, Expr(0.0, {each: factor}))):
            most -= least
        elif (line := _tangent(free, node, each, factor)) is not None:
            parts.append((factor, line))
        else:
            return None
    quadratic = combine(parts)
    return _ellipsoid(free, quadratic, most, box) if quadratic.degree() == 2 else None


def _tangent(free: FreeModel, node: Floats, curve: Node, factor: float) -> Expr | None:
    if not issubclass(curve.atom, Curve) or (argument := curve.operands[0]).degree() > 1:
        return None
    entry = free.tape.entries[free.layout.places[curve]]
    lo, hi = node[:, entry["a"]]
    for sign, slope, intercept in tangents(entry, lo, hi, np.clip([1.0, -1.0], lo + 1, hi - 1)):
        if sign * factor > 0:
            return add(argument.scaled(float(slope)), Expr(float(intercept)))
    return None


def _ellipsoid(free: FreeModel, quadratic: Expr, most: float, box: Box) -> Box | None:
    """The box round a definite quadratic's level set. Equalities' squares may make it definite."""
    if rearranges(quadratic):
        return None
    kept = np.append(np.arange(free.n), free.width)
    matrix = quadratic_of(quadratic, free.width, 1.0, centre=False)[0][np.ix_(kept, kept)]
    matrix, rows = 0.5 * (matrix + matrix.T), free.constraints.rows
    equal = rows.picked(rows.most - rows.least <= 1e-6 * np.abs(rows.most).clip(max=FAR))
    forms = np.column_stack([equal.matrix[:, : free.n], -equal.most])
    weights = np.abs(matrix[:-1, :-1]).max() / (equal.matrix**2).sum(axis=1)
    with_squares = matrix + (forms.T * weights) @ forms
    slack = float(weights @ (equal.most - equal.least) ** 2)
    return _level_set(matrix, most, box) or _level_set(with_squares, most + slack, box)


def _level_set(matrix: Floats, most: float, box: Box) -> Box | None:
    """A box round the points of another at which (x, 1)' matrix (x, 1) is at most a number."""
    (lo, hi), is_curved = np.array(box), matrix[:-1, :-1].any(axis=1)
    slopes = 2.0 * matrix[-1, :-1] * ~is_curved
    most -= np.where(slopes > 0, slopes * lo, np.where(slopes < 0, slopes * hi, 0.0)).sum()
    loose, held = (np.flatnonzero(is_curved & (np.isinf(hi - lo) == each)) for each in (1, 0))
    middle, radii = np.append(0.5 * (lo + hi)[held], 1.0), np.append(0.5 * (hi - lo)[held], 0.0)
    held, own = np.append(held, len(lo)), matrix[np.ix_(loose, loose)]
    if not (len(loose) and math.isfinite(most) and (own.diagonal() > 0).all()):
        return None
    units = own.diagonal() ** -0.5
    depths, directions = np.linalg.eigh(own * units * units[:, None])
    if not depths[0] * _WORST_CONDITION > depths[-1]:
        return None
    # With y = root^-1 x the form is |y|^2 + 2 y . g + the rest, and g = root' cross (held, 1).
    root, rest = units[:, None] * directions / np.sqrt(depths), matrix[np.ix_(held, held)]
    cross = root.T @ matrix[np.ix_(loose, held)]
    size = np.abs(middle) + radii
    doubt = (size + np.abs(middle)) @ np.abs(rest) @ radii + 1e-12 * size @ np.abs(rest) @ size
    pull, drift = np.linalg.norm(cross @ middle), np.linalg.norm(np.abs(cross) @ radii)
    room = most - middle @ rest @ middle + doubt + 1e-12 * abs(most) + _ROOM * (pull + drift) ** 2
    reach = _ROOM * (np.sqrt(max(room, 0.0)) + drift) * np.linalg.norm(root, axis=1)
    centre = -root @ (cross @ middle)
    lo[loose], hi[loose] = centre - reach, centre + reach
    return lo, hi


def _by_leading_powers(free: FreeModel, node: Floats, excess: Expr, box: Box) -> Box | None:
    """Let S be the sum of the variables' highest powers, if those are positive.

    By the inequality of means, any other term is at most a multiple of a power of S. If no such
    power is above 1, S cannot pass the point where it outgrows them all.
    """
    (lo, hi), sizes = np.array(box), np.abs(box).max(axis=0)
    terms, others = expanded(excess, lo)
    if not math.isfinite(most := -_least_of(free, node, others)):
        return None
    monomials = [(float(coefficient), dict(powers)) for powers, coefficient in terms.items()]
    leading: dict[int, tuple[float, float]] = {}
    for coefficient, powers in monomials:
        for i, p in powers.items() if len(powers) == 1 else ():
            if sizes[i] == math.inf and p > leading.get(i, (0.0,))[0]:
                leading[i] = p, coefficient

    def is_positive(coefficient: float, powers: dict[int, float]) -> bool:
        odd = [i for i, p in powers.items() if p % 2]
        signs = [1.0 if lo[i] >= 0 else -1.0 if hi[i] <= 0 else 0.0 for i in odd]
        return bool(coefficient * math.prod(signs) > 0)

    leading = {i: (d, abs(c)) for i, (d, c) in leading.items() if is_positive(c, {i: d})}
    lower_order = [(max(most, 0.0), 0.0)]
    for coefficient, powers in (each for each in monomials if not is_positive(*each)):
        shares = {i: p / leading[i][0] for i, p in powers.items() if i in leading and p > 0}
        degree = sum(shares.values())
        others_sizes = (
            (sizes[i] if p > 0 else lo[i]) ** p for i, p in powers.items() if i not in shares
        )
        size = math.prod(others_sizes)
        size *= math.prod((s / degree / leading[i][1]) ** s for i, s in shares.items())
        if degree > 1.0 + 1e-12 or not math.isfinite(size):
            return None
        lower_order.append((abs(coefficient) * size, degree))
    (multiples, degrees), levels = np.array(lower_order).T, np.exp2(np.arange(-60, _MOST_DOUBLINGS))
    outgrown = _ROOM * (levels[:, None] ** (degrees.clip(max=1.0) - 1.0) @ multiples) < 1.0
    for i, (degree, coefficient) in leading.items() if outgrown.any() else ():
        reach = _ROOM * (levels[outgrown.argmax()] / coefficient) ** (1.0 / degree)
        lo[i], hi[i] = max(lo[i], -reach), min(hi[i], reach)
    return lo, hi
