"""Splitting a convex form into a large diagonal, and a rest that is still convex."""

from typing import Any, NamedTuple

import numpy as np

from dmdist.analysis.separable import Separable
from dmdist.analysis.spectrum import firmness, hessian_of
from dmdist.arrays import EPSILON, Floats
from dmdist.linalg.lapack import is_definite
from dmdist.polytope.domain import Domain
from dmdist.stopping import check_stop

_MOST_VARIABLES = 1000  # Each step factorises three matrices.
_BARRIERS = (1.0, 0.4, 0.15, 0.06, 0.03, 0.02)
_FINER_BARRIERS = (0.01, 0.005, 0.003)  # Only a long search has weights, and repays these.
_FLAT = 1e-9
_MARGIN = 1e-6  # So that rounding cannot have let the last factorisation pass.


class Splitting(NamedTuple):
    """A form's quadratic as a rest plus a diagonal, which is in the units of x."""

    form: Separable
    domain: Domain
    diagonal: Floats
    doubt: float
    """How far from convex the rest may be, as a value."""

    def about(self, centres: Floats) -> tuple[Floats, Floats, Floats, float, float]:
        """The rest, the linear terms, the diagonal, the constant and its size, in u - centres.

        The sum row eliminates one variable from the rest, if that is convex on the plane only.
        """
        form, unit, moving = self.form, self.domain.divisor, _moving(self.domain)
        x, diagonal = centres / unit, self.diagonal * moving
        pull = form.matrix @ x
        constant = form.constant + x @ (form.linear + pull)
        size = abs(form.constant) + x @ np.abs(form.linear) + x @ np.abs(form.matrix) @ x
        rest = (form.matrix - np.diag(diagonal)) * np.outer(moving, moving)
        linear = (form.linear + 2.0 * pull) * moving
        if _needs_the_plane(form.matrix, moving):
            base = np.flatnonzero(moving)[form.matrix.diagonal()[moving].argmin()]
            left, corner = (self.domain.mass - centres.sum()) / unit, rest[base, base]
            linear += 2.0 * left * (rest[base] - corner) * moving
            constant, size = constant + left**2 * corner, size + left**2 * form.matrix[base, base]
            rest = rest - rest[base]
            rest = (rest - rest[:, [base]]) * np.outer(moving, moving)
        return rest / unit**2, linear / unit, diagonal / unit**2, float(constant), abs(float(size))


def doubt_of(form: Separable, domain: Domain) -> float | None:
    """How far rounding may keep the quadratic from convex, as a value; None if it is not convex."""
    moving, (lo, hi) = _moving(domain), domain.box()
    if _needs_the_plane(form.matrix, moving):
        hessian, coupled = hessian_of(form.matrix[np.ix_(moving, moving)]), moving
        sizes = np.abs(form.matrix.diagonal()[moving])
        sizes = sizes[1:] + sizes[0] + np.abs(hessian.diagonal())
    else:
        coupled = moving & form.matrix[moving].any(axis=0)
        hessian = form.matrix[np.ix_(coupled, coupled)]
        sizes = hessian.diagonal()
    if not len(hessian) or is_definite(hessian):
        return 0.0
    margins = 4.0 * len(hessian) * EPSILON * sizes
    if not is_definite(hessian + np.diag(margins + 1e-300)):
        return None
    reach = (hi - lo)[coupled][-len(sizes) :]
    return (
        2.0
        * float(min(margins @ reach**2, 2.0 * margins.max() * domain.spare**2))
        / domain.divisor**2
    )


def diagonal_of(form: Separable, domain: Domain, weights: Floats) -> Floats:
    """A large diagonal of a convex form. A variable that meets no other gives all of its own."""
    moving, matrix = _moving(domain), form.matrix
    own = matrix.diagonal() * moving
    coupled = moving & (np.count_nonzero(matrix[moving], axis=0) > (own != 0))
    if not coupled.any() and (own >= 0).all():
        return np.asarray(own)
    if _needs_the_plane(matrix, moving):
        own[moving] = separable_part(matrix[np.ix_(moving, moving)], weights[moving])
    else:
        padded = np.pad(matrix[np.ix_(coupled, coupled)], (1, 0))
        own[coupled] = separable_part(padded, np.append(1.0, weights[coupled]), slack=True)[1:]
    return np.asarray(own)


def _moving(domain: Domain) -> Any:
    return domain.hi > domain.lo


def _needs_the_plane(matrix: Floats, moving: Any) -> bool:
    """Whether every variable that can move has a part in the form, so that none is a slack."""
    return bool(moving.any() and matrix[moving].any(axis=0)[moving].all())


def separable_part(matrix: Floats, weights: Floats, *, slack: bool = False) -> Floats:
    """A diagonal that roughly maximises the weighted sum of log d_i; 0 for a flat form.

    The rest is convex on the plane. With `slack`, nothing is taken for the first variable.
    """
    d, hessian = firmness(matrix), hessian_of(matrix)
    if len(d) < 2 or (d[1:] <= _FLAT * hessian.diagonal()).any():
        return np.zeros(len(d))
    d[0] *= not slack
    if len(d) > _MOST_VARIABLES:
        return d
    d, weights = 0.5 * d, weights / weights.mean()
    for barrier in _BARRIERS + _FINER_BARRIERS * bool(np.ptp(weights)):
        check_stop()
        inverse = np.linalg.inv(_less(hessian, d))
        spread = np.empty_like(matrix)
        spread[1:, 1:], spread[0, 0] = inverse, inverse.sum()
        spread[0, 1:] = spread[1:, 0] = -inverse.sum(axis=0)
        spread *= d[:, None]
        pressure = barrier * spread.diagonal()
        curvature = barrier * spread * spread.T + np.diag(weights)
        step = np.linalg.solve(curvature, weights - pressure)
        for length in 0.6 ** np.arange(12) / max(1.0, -1.25 * step.min()):
            if is_definite(_less(hessian, d * (1.0 + 1.2 * length * step))):
                d = d * (1.0 + length * step)
                break
    return np.asarray((1.0 - _MARGIN) * d)


def _less(hessian: Floats, d: Floats) -> Floats:
    less = hessian - d[0]
    less.flat[:: len(d)] -= d[1:]
    return np.asarray(less)
