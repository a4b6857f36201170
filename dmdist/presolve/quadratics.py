"""Passes that bring a quadratic into standard form: y'My on the unit simplex."""

import math
from typing import cast

import numpy as np

from dmdist.arrays import EPSILON, Floats, Ints
from dmdist.atoms.power import Power
from dmdist.model.functions import Bordered, GraphForm, QuadraticForm
from dmdist.model.model import Model
from dmdist.model.offsets import dwarfs, middle
from dmdist.polytope.cardinality import Cardinality
from dmdist.polytope.domain import Domain
from dmdist.polytope.duplicates import DuplicateColumns
from dmdist.presolve.chain import Reduction
from dmdist.presolve.formulas import merging
from dmdist.presolve.postsolve import Columns, Layer, Substitution
from dmdist.stopping import check_stop

_TINY = 1e-30  # The squares of smaller entries would soon underflow.


def relax_integers(model: Model) -> Reduction | None:
    """Drops the grid, for a solve in which a point between the grid's is an answer too."""
    if not model.domain.integral:
        return None
    domain, (zero, below, above, most) = model.domain, model.cardinality
    levels = (part / model.divisor for part in (zero, below, above))
    cardinality = Cardinality._make((*levels, most))
    continuous = model.within(domain).changed(
        integer=~model.integer, divisor=1.0, cardinality=cardinality
    )
    substitution = Substitution(np.zeros(model.n), model.divisor, cardinality.zero, zero)
    return Reduction(continuous, (substitution,))


def take_common_offsets(model: Model) -> Reduction:
    """Takes out what all the entries share, which is a constant where the sum is fixed."""
    (given, error), n, total = cast(Bordered, model.objective), model.n, model.total
    bordered = given + given.T
    bordered *= 0.5
    offsets = total**2 * _take_least(bordered[:n, :n]), 2.0 * total * _take_least(bordered[n, :n])
    bordered[:n, n] = bordered[n, :n]
    layers = tuple(Layer(each, 0.5 * _growth(model) * EPSILON * abs(each)) for each in offsets)
    return Reduction(model.changed(objective=Bordered(bordered, error)), layers)


def merge_duplicate_columns(model: Model) -> Reduction | None:
    """Lets one variable stand for all with the same column, in a symmetric matrix and the rows."""
    bordered = cast(Bordered, model.objective).bordered
    square, rows = bordered[:-1, :-1], model.rows.others
    if model.cardinality.binds or np.diff(np.sort(square.diagonal())).all():
        return None
    # A duplicate's row holds its diagonal entry twice, which few other rows do.
    suspects = np.flatnonzero(np.count_nonzero(square == square.diagonal()[:, None], axis=1) > 1)
    columns = np.hstack([bordered[:-1], rows.matrix.T]) if len(rows.least) else bordered
    return merging(model, DuplicateColumns.among(suspects, columns, model.domain))


def to_unit_simplex(model: Model) -> Reduction:
    """Measures each variable from its lower bound, as a share of the mass that those leave free."""
    (given, error), domain, n = cast(Bordered, model.objective), model.domain, model.n
    spare, corner = domain.spare / domain.divisor, np.append(domain.lo / domain.divisor, 1.0)
    # The errors in the new entries are relative, but for what negative terms have cancelled.
    lows = given[:n, :n].min(), (given[n, :n] + given[:n, n]).min(), given[n, n]
    cancelled = -float(np.minimum(lows, 0.0) @ [model.total**2, model.total, 1.0])
    bordered = given * (spare * spare)
    bordered[n, :n], bordered[:n, n] = spare * (given @ corner + corner @ given)[:n], 0.0
    bordered[n, n] = corner @ given @ corner
    rounding = Layer(0.0, error + EPSILON * _growth(model) * cancelled)
    if not (domain.integral or np.count_nonzero(domain.lo)) and spare == 1.0:
        return Reduction(model.changed(objective=Bordered(bordered)), (rounding,))
    counts = domain.integral and domain.spare > 0
    mass, unit = (domain.spare, 1.0) if counts else (1.0, domain.spare)
    room = (domain.hi - domain.lo) / unit if unit else np.full(n, math.inf)
    free = Domain(np.zeros(n), room, mass, mass, counts)
    cardinality = model.cardinality.mapped(lambda u: (u - domain.lo) / (unit or 1.0), free)
    standard = Model.on(
        free,
        model.rows.others.in_terms_of(corner[:n], spare),
        objective=Bordered(bordered),
        cardinality=cardinality,
        tol=model.tol,
    )
    substitution = Substitution(domain.lo, unit, cardinality.zero, model.cardinality.zero)
    return Reduction(standard, (substitution, rounding))


def take_constant(model: Model) -> Reduction | None:
    """Takes out the constant of a quadratic on the unit simplex, if that dwarfs the rest."""
    bordered, n = cast(Bordered, model.objective).bordered, model.n
    constant = float(bordered[n, n])
    if not dwarfs(constant, middle(np.abs(bordered.diagonal() + bordered[n])[:n])):
        return None
    bordered = bordered.copy()
    bordered[n, n] = 0.0
    allowance = 0.5 * (4.0 + math.sqrt(n)) * EPSILON * abs(constant)
    return Reduction(model.changed(objective=Bordered(bordered)), (Layer(constant, allowance),))


def homogenise(model: Model) -> Reduction:
    """Folds the linear terms into a symmetric matrix, and sorts the variables by its diagonal.

    The searches then take their differences from small entries.
    """
    bordered, n = cast(Bordered, model.objective).bordered, model.n
    half = bordered[:n, :n] + (bordered[n, :n] + bordered[:n, n] + bordered[n, n])[:, None]
    half *= 0.5
    order = np.argsort(half.diagonal(), kind="stable")
    check_stop()
    return _picked(model, half + half.T, order)


def drop_fixed_columns(model: Model) -> Reduction | None:
    """Leaves out the variables of a standard form that can only be 0."""
    kept = np.flatnonzero(model.domain.hi > 0)
    if model.cardinality.binds or len(kept) in (0, model.n):
        return None
    return _picked(model, cast(QuadraticForm, model.objective).matrix, kept)


def magnify(model: Model) -> Reduction | None:
    """Multiplies a standard form of tiny entries by a power of two."""
    matrix = cast(QuadraticForm, model.objective).matrix
    if not 0 < (size := float(max(matrix.max(), -matrix.min()))) < _TINY:
        return None
    unit = math.ldexp(1.0, math.frexp(size)[1])
    larger = model.changed(objective=QuadraticForm(matrix / unit), tol=model.tol / unit)
    return Reduction(larger, (Layer(0.0, atom=Power, factor=unit),))


def to_graph(model: Model) -> Reduction | None:
    """Finds the graph of a standard form with a constant diagonal and just one value below it."""
    matrix = cast(QuadraticForm, model.objective).matrix
    loop = float(matrix[0, 0])
    if matrix[-1, -1] != loop or model.domain.capped or model.is_constrained:
        return None
    if not (edge := float(matrix.min())) < loop or ((matrix > edge) & (matrix < loop)).any():
        return None
    graph = GraphForm(np.argwhere(np.triu(matrix == edge)), np.ones(model.n), (edge, loop))
    return Reduction(model.changed(objective=graph))


def _picked(model: Model, matrix: Floats, columns: Ints) -> Reduction:
    rows, (zero, below, above, most) = model.rows.others, model.cardinality
    levels = (part[columns] if len(part) else part for part in (zero, below, above))
    if len(rows.least) or len(columns) < model.n:
        model = model.with_rows(rows._replace(matrix=rows.matrix.take(columns, axis=1)))
    picked = model.changed(
        lower=model.lower[columns],
        upper=model.upper[columns],
        integer=model.integer[columns],
        objective=QuadraticForm(matrix.take(columns, axis=0).take(columns, axis=1)),
        cardinality=Cardinality._make((*levels, most)),
    )
    return Reduction(picked, (Columns(columns, model.n),))


def _growth(model: Model) -> float:
    """How many roundings a value at the corner of the lower bounds may gather."""
    return 4.0 + math.sqrt(np.count_nonzero(model.lower))


def _take_least(entries: Floats) -> float:
    """Subtracts the least entry from all, if that leaves little, and returns it; else 0."""
    least = float(entries.min())
    typical = middle(entries.diagonal() if entries.ndim == 2 else entries)
    if len(entries) == 1 or not dwarfs(least, typical - least):
        return 0.0
    entries -= least
    return least
