"""A traced constraint read back in the user's terms: each row's name, limits and value."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.frontend.constraints.scaled import Scaled
from dmdist.frontend.constraints.statements import Limited, Statement
from dmdist.frontend.tracing.relations import Relations
from dmdist.sensitivity.functions import Differentiable, Level, Traced


class Reading(NamedTuple):
    """Some rows. Naming them waits until it is asked for, since they may be very many."""

    names: Callable[[], list[str]]
    sides: Floats
    """The lower limits, and the upper."""
    functions: Differentiable


def reading_of(statement: Statement, scaled: Scaled) -> Reading:
    """The reading of a constraint whose form is known, in the order of the user's values."""
    relations, order = scaled.relations, np.argsort(scaled.relations.owners, kind="stable")
    places = np.argsort(order)[scaled.places].tolist()
    entries = scaled.entries if scaled.tape else order[:0]
    signs, zeros, limits = relations.stated[order].T
    rows = relations.matrix[order], scaled.tape, places, entries
    functions = Traced(scaled.request.transform, *rows, signs, limits - signs * zeros)
    return _reading(statement, relations, order, functions)


def reading_at(statement: Statement, relations: Relations, values: Floats) -> Reading:
    """The reading of a constraint with a black box, whose rows have these values."""
    order, (signs, zeros, limits) = np.argsort(relations.owners, kind="stable"), relations.stated.T
    return _reading(statement, relations, order, Level((signs * (values - zeros) + limits)[order]))


def _reading(
    statement: Statement, relations: Relations, order: Ints, functions: Differentiable
) -> Reading:
    signs, zeros, limits = relations.stated.T
    if isinstance(statement, Limited):  # The very numbers that the user gave.
        sides = np.array(statement.limits(len(order)))[:, relations.owners]
    else:
        ends = np.array([relations.least, relations.most])
        sides = np.sort(signs * (ends - zeros) + limits, axis=0)
    names = partial(statement.row_names, relations.owners[order])
    return Reading(names, sides[:, order], functions)
