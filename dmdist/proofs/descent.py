"""An active-set method that ends at an exact stationary point of x'Mx on a face."""

from collections.abc import Iterable
from fractions import Fraction

import numpy as np
from flint import fmpz_mat

from dmdist.arrays import Floats
from dmdist.proofs.checker import Face, Point
from dmdist.proofs.records import Best
from dmdist.proofs.search import doubles_of, weights_of
from dmdist.stopping import check_stop


def descend(face: Face, x: Floats) -> Best:
    """A point no worse than x. If x'Mx is convex there, it is as a rule the face's least."""
    variables, support = [*face.S, *face.candidates], np.flatnonzero(x > 0).tolist()
    best, last = _valued(face, weights_of(x)), None
    while True:
        check_stop()
        y = _stationary_point(face.M, support)
        if y is None or min(y.values()) < 0:
            x = _to_the_boundary(x, y, support)
            support = np.flatnonzero(x > 0).tolist()
            continue
        found = _valued(face, {j: weight for j, weight in y.items() if weight})
        if last is not None and found.value >= last:
            return best
        best, last, x = found.or_better(best), found.value, doubles_of(found.point, len(x))
        pulls = pulls_at(face, found.point, variables)
        steepest = min(pulls, key=pulls.__getitem__)
        if pulls[steepest] == pulls[min(found.point)]:
            return best
        support = [*found.point, steepest]


def pulls_at(face: Face, point: Point, variables: Iterable[int]) -> dict[int, int]:
    """(Mx)j for these variables, where x is the weights as they are."""
    return {j: sum(face.M[j][k] * weight for k, weight in point.items()) for j in variables}


def _valued(face: Face, point: Point) -> Best:
    value = sum(point[j] * pull for j, pull in pulls_at(face, point, point).items())
    return Best(Fraction(value, face.scale * sum(point.values()) ** 2), point)


def _stationary_point(M: list[list[int]], support: list[int]) -> dict[int, int] | None:
    """A stationary point on the support's plane, if any, as weights with a positive sum."""
    rows = [[M[j][k] - M[support[0]][k] for k in support] + [0] for j in support[1:]]
    reduced, _, rank = fmpz_mat([*rows, [1] * (len(support) + 1)]).rref()
    y = {}
    for row in reduced.tolist()[:rank]:
        lead = next(k for k, entry in enumerate(row) if entry)
        if lead == len(support):
            return None
        y[support[lead]] = int(row[-1] if row[lead] > 0 else -row[-1])
    return y


def _to_the_boundary(x: Floats, y: dict[int, int] | None, support: list[int]) -> Floats:
    """Moves towards y until a variable reaches 0. Without a y, the smallest is set to 0."""
    x = x.copy()
    if y is None:
        x[min((j for j in support if x[j] > 0), key=x.__getitem__)] = 0.0
        return x / x.sum() if x.any() else np.eye(1, len(x), support[-1])[0]
    total = sum(y.values())
    ends = {j: (Fraction(x[j]), Fraction(y.get(j, 0), total)) for j in support}
    step = min(a / (a - b) for a, b in ends.values() if b < 0)
    x[support] = [float(a + step * (b - a)) for a, b in ends.values()]
    return x
