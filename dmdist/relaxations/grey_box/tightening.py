"""Reduced-cost bound tightening: cutting off where a node's Lagrangian passes the cutoff."""

from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.polytope.domain import Domain, resolution
from dmdist.relaxations.grey_box.envelope import KNOWN, Columns, Envelope

_ROUNDED_COUNT = 0.25


def tighten_variables(lo: Floats, hi: Floats, costs: Floats, room: float, domain: Domain) -> None:
    """Narrows the variables by their reduced costs."""
    reach = room / np.abs(costs) * (1.0 + 1e-9)
    reach = np.floor(reach) if domain.integral else reach + resolution(domain)
    hi[:] = np.where(costs > 0, np.minimum(hi, lo + reach), hi)
    lo[:] = np.where(costs < 0, np.maximum(lo, hi - reach), lo)


def tighten_arguments(
    lo: Floats, hi: Floats, envelope: Envelope, columns: Columns, kept: Any, domain: Domain
) -> None:
    """Narrows a call's arguments to the pieces that have any column which is to be kept."""
    kept = kept | np.isin(columns.piece, columns.piece[kept & (columns.piece != KNOWN)])
    ends = np.array([columns.lo[kept].min(axis=0), columns.hi[kept].max(axis=0)])
    for axis, own in zip(envelope.axes, ends.T):
        i, (start, end) = axis.column, np.sort(axis.in_column(own, domain))
        if axis.factor and domain.integral:
            start, end = np.ceil(start - _ROUNDED_COUNT), np.floor(end + _ROUNDED_COUNT)
        elif axis.factor:
            start, end = start - resolution(domain), end + resolution(domain)
        lo[i], hi[i] = np.clip([start, end], lo[i], hi[i])
