"""What is known of a formula's kernel models before the search: their norms, and their planes.

Features that are affine in x lie on a plane, since x does. A Gaussian process that was fitted there
knows nothing of the directions off it, so its Taylor polynomials are kept to the plane.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import cdist

from dmdist.analysis.formula import analyse
from dmdist.arrays import EPSILON, Floats
from dmdist.compiler.kernels import kernel
from dmdist.compiler.records import record_type
from dmdist.model.columns import coefficients
from dmdist.model.expression import Expr, Node
from dmdist.model.kernel_models import KernelSum, KernelVariance, Posterior
from dmdist.model.model import Model
from dmdist.presolve.sum_rows import sum_rows_of
from dmdist.relaxations.fitted.outer_tape import OuterLayout
from dmdist.relaxations.fitted.radial import moments, profile
from dmdist.stopping import check_stop

SURROGATE = record_type(
    # Its slack's entry; its entry on the tape as written; and its rows of the arrays.
    "entry written first_centre end_centre first_feature end_feature is_variance",
    "p norm",  # Its kernel; and a mean's norm in that kernel's space.
    "factor constant noise",  # A variance's prior.
    "inflation",  # The share by which that prior has to grow for rounding to leave a true variance.
    "drift",  # How far off their plane rounding may take the scaled features.
    "wobble",  # How far that may move its value.
)

_FLAT = 1e-12  # A direction that the features move along by this share is none.
_DISTANCES_AT_ONCE = 1_000_000


class Surrogates(NamedTuple):
    """The rows of all the models are in one array of each kind, padded with zeros."""

    models: Any
    centres: Floats
    weights: Floats
    """A row for each centre: of a mean, its weight; of a variance, its row of the whitening."""
    projectors: Floats
    """A row for each feature: the projector onto the plane's directions, and a point of it."""

    @classmethod
    def of(cls, layout: OuterLayout, model: Model) -> "Surrogates":
        """The kernel models of a layout."""
        models = np.zeros(len(layout.surrogates), dtype=SURROGATE)
        centres, weights, projectors = list[Floats](), list[Floats](), list[Floats]()
        for own, (surrogate, entry) in zip(models, layout.surrogates):
            node, own.entry, own.p = surrogate.data, entry, surrogate.data.number
            own.first_centre, own.first_feature = sum(map(len, centres)), sum(map(len, projectors))
            centres.append(node.data[1])
            weights.append(_described(own, node))
            projector, own.drift = _plane_of(surrogate.operands, node.data[0], model)
            projectors.append(projector)
            size = 2.0 * (own.factor + own.constant) * (1.0 + own.inflation) + own.norm
            own.wobble = 2.0 * math.sqrt(moments(own.p)[0]) * size * own.drift
            own.written = analyse(model).layout.places[node]
            own.end_centre, own.end_feature = sum(map(len, centres)), sum(map(len, projectors))
        return cls(models, *map(_padded, (centres, weights, projectors)))

    @property
    def work(self) -> int:
        """About how many operations it takes to fit them all to a box."""
        counts = self.models["end_centre"] - self.models["first_centre"]
        terms = (self.models["end_feature"] - self.models["first_feature"] + 2) ** 2
        return int(counts @ (terms * (2 + self.models["is_variance"] * counts // 16) + 40))


def _padded(parts: list[Floats]) -> Floats:
    width = max((part.shape[1] for part in parts), default=0)
    rows = (np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in parts)
    return np.ascontiguousarray(np.vstack([np.zeros((0, width)), *rows]))


def _described(own: Any, node: Node) -> Floats:
    """Fills in a model's record, and returns its rows of weights."""
    if node.atom is KernelVariance:
        _, centres, whitening, prior = Posterior(*node.data.arrays)
        own.is_variance, (own.factor, own.constant, own.noise) = True, prior
        # Cholesky's factor is that of a matrix near the covariance, which may be the smaller.
        error = 4.0 * EPSILON * len(centres) * (own.factor + own.constant)
        own.inflation = error * max(float((whitening**2).sum()), 1.0 / prior.sum())
        return whitening
    _, centres, weights = KernelSum(*node.data.arrays)
    square, batch = 0.0, 1 + _DISTANCES_AT_ONCE // len(centres)
    for first in range(0, len(centres), batch):
        check_stop()
        covariances = cdist(centres[first : first + batch], centres, "sqeuclidean")
        _to_covariances(covariances, own.p)
        square += weights[first : first + batch] @ covariances @ weights
    own.norm = np.sqrt(max(square, 0.0) + 16.0 * EPSILON * np.abs(weights).sum() ** 2)
    return weights[:, None]


@kernel
def _to_covariances(squares: Floats, p: float) -> None:
    for i in range(len(squares)):
        for j in range(squares.shape[1]):
            squares[i, j] = profile(p, squares[i, j])[0]


def _plane_of(features: tuple[Expr, ...], scales: Floats, model: Model) -> tuple[Floats, float]:
    """The projector for some scaled features, with a point of their plane; and their drift."""
    domain, n = model.domain, model.n
    rows = [(np.ones(n), model.total), *sum_rows_of(model)]
    fixed = np.flatnonzero(domain.lo == domain.hi)
    rows += [(np.arange(n) == i, domain.lo[i] / domain.divisor) for i in fixed]
    equalities, totals = (np.array(part, dtype=float) for part in zip(*rows))
    affine = np.array([feature.degree() <= 1 for feature in features])
    matrix, offsets = coefficients([f if a else Expr(0.0) for f, a in zip(features, affine)], n)
    matrix, offsets = scales[:, None] * matrix, scales * offsets
    point = matrix @ np.linalg.lstsq(equalities, totals)[0] + offsets
    moves, sizes, _ = np.linalg.svd(matrix @ null_space(equalities), full_matrices=False)
    kept = sizes > _FLAT * np.abs(matrix).max()
    projector = moves[:, kept] @ moves[:, kept].T + np.diag(1.0 * ~affine)
    rounding = 4.0 * EPSILON * (n * np.abs(matrix).max() * model.total + np.abs(point).sum())
    drift = rounding + 2.0 * model.total * sizes[~kept].max(initial=0.0)
    return np.column_stack([point, projector]), float(drift)
