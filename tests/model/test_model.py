"""The model's rows, in which a sum row is found; and its way into a file and back."""

import math

import numpy as np
import pytest
from applications import CONVEX, NONCONVEX
from forcing import first_plan_of

import dmdist
from dmdist.analysis.formula import analyse
from dmdist.model.functions import Expression
from dmdist.model.sparse_rows import SparseRows
from dmdist.runtime.codec import Encoded, decode, encode
from dmdist.solving.plan import storable
from dmdist.solving.resuming import RECORDS


def sparse(matrix, least, most):
    owners, columns = np.nonzero(matrix := np.array(matrix, dtype=float))
    starts = np.searchsorted(owners, np.arange(len(matrix) + 1))
    sides = np.array([least, most, np.zeros(len(matrix))], dtype=float)
    return SparseRows(matrix.shape[1], starts, columns, matrix[owners, columns], *sides)


def test_a_sum_row_is_found_wherever_it_stands():
    rows = sparse([[1, 0, 1], [1, 2, 1], [1, 1, 1]], [0, 0, 2], [1, 3, 5])
    assert (rows.sum_row, rows.total) == (2, (2, 5))
    assert rows.others.matrix.tolist() == [[1, 0, 1], [1, 2, 1]]


def test_rows_may_have_none():
    rows = sparse([[1, 0, 1]], [0], [1])
    assert (rows.sum_row, rows.total, len(rows.others.least)) == (None, (-math.inf, math.inf), 1)


@pytest.mark.parametrize("total", [None, (0, 5)])
@pytest.mark.parametrize("row", ["sum(x) == 1", "3 * sum(x) == 3", ["sum(x) <= 1", "sum(x) >= 1"]])
def test_a_sum_among_the_constraints_gets_the_plain_simplexs_search(row, total):
    problem = dmdist.Quadratic(np.random.default_rng(0).uniform(-1, 1, (20, 20)))
    plain, stated = dmdist.minimize(problem), dmdist.minimize(problem, total=total, constraints=row)
    assert stated.plan == plain.plan and stated.fun == pytest.approx(plain.fun)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("family", CONVEX + NONCONVEX)
def test_a_stored_formula_has_the_same_tape(family):
    problem = dmdist.Formula(family(np.random.default_rng(0), 4), n=4)
    plan = first_plan_of(problem, constraints="x1 * x2 <= 0.1", branching="bisect")
    presolved = plan.stage.recipe.presolved
    loaded = decode(encode(storable(presolved)), RECORDS)
    assert isinstance(loaded.model.objective, Expression) and loaded.layers == presolved.layers
    ours, theirs = analyse(loaded.model).tape, analyse(presolved.model).tape
    assert ours.entries.tolist() == theirs.entries.tolist()
    assert ours.addends.tolist() == theirs.addends.tolist()
    assert np.array_equal(ours.forms, theirs.forms)


def test_a_misspelt_field_is_refused():
    model = first_plan_of(dmdist.Quadratic(np.eye(2))).formulation.model
    with pytest.raises(TypeError, match="uper"):
        model.changed(uper=model.upper)


def test_a_file_can_name_no_class_but_a_models_own():
    text = b'{"graphs": [], "value": {"record": "Popen", "fields": {"args": "true"}}}'
    with pytest.raises(KeyError, match="Popen"):
        decode(Encoded(text, b""), RECORDS)
