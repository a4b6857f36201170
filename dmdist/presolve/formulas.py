"""Passes on an objective that is an expression or a polynomial."""

from collections.abc import Callable
from typing import cast

import numpy as np

from dmdist.analysis.formula import analyse
from dmdist.arrays import EPSILON
from dmdist.model.expansion import without_offset
from dmdist.model.exponents import in_exponents
from dmdist.model.expression import Expr
from dmdist.model.functions import Expression
from dmdist.model.kinks import with_kinks_paired
from dmdist.model.model import Model
from dmdist.model.offsets import dwarfs
from dmdist.model.powers import in_lowest_terms
from dmdist.oracles.terms import Terms
from dmdist.polytope.duplicates import DuplicateColumns
from dmdist.presolve.chain import Reduction
from dmdist.presolve.postsolve import Layer
from dmdist.presolve.rows import with_constraints


def rewritten(model: Model, rewrite: Callable[[Expr], Expr]) -> Reduction | None:
    """The reduction to equal expressions for a formula and its constraints, if any is another."""
    written = cast(Expression, model.objective)
    expr, constraints = rewrite(written.expr), model.constraints.rewritten(rewrite)
    pairs = zip((expr, *constraints.exprs), (written.expr, *model.constraints.exprs))
    if all(new.key() == old.key() for new, old in pairs):
        return None
    model = with_constraints(model, list(constraints.nonlinear))
    return Reduction(model.changed(objective=written._replace(expr=expr, layout=None)))


def take_exponents(model: Model) -> Reduction | None:
    """Writes long products as exponentials of sums."""
    return rewritten(model, in_exponents)


def cancel_powers(model: Model) -> Reduction | None:
    """Brings products of powers to their lowest terms, if no root can be undefined."""
    return rewritten(model, in_lowest_terms) if analyse(model).is_evidently_defined else None


def pair_kinks(model: Model) -> Reduction | None:
    """Joins the kinks that have one linear argument."""
    return rewritten(model, with_kinks_paired)


def take_constant(model: Model) -> Reduction | None:
    """Takes out a constant that would cost the search its digits, even one hidden in a sum."""
    assert isinstance(model.objective, Expression)
    written, graph, sampled, _ = model.objective
    expr = written.centred(model.total)
    left = np.abs(sampled - expr.constant)
    if dwarfs(expr.constant, np.sort(left)[len(left) // 4]):
        offset = float(expr.constant)
        rest = Expression(Expr(0.0, expr.terms), graph, sampled - offset)
        return Reduction(model.changed(objective=rest), (Layer(offset, EPSILON * abs(offset)),))
    if expr is written:
        return None
    return Reduction(model.changed(objective=Expression(expr, graph, sampled)))


def take_polynomial_offset(model: Model) -> Reduction | None:
    """Takes a large constant out of a polynomial, even one hidden as a power of the sum."""
    if not isinstance(model.objective, Terms):
        return None
    terms, offset = without_offset(model.objective, model.n, model.total)
    return Reduction(model.changed(objective=terms), (Layer(offset, EPSILON * abs(offset)),))


def allow_for_evaluation(model: Model) -> Reduction | None:
    """Notes the rounding of a polynomial's value, for searches that do not allow for it."""
    if not isinstance(model.objective, Terms):
        return None
    return Reduction(model.changed(), (Layer(0.0, 2.0 * model.objective.rounding(model.total)),))


def merge_duplicate_columns(model: Model) -> Reduction | None:
    """Lets one variable stand for all that have the same coefficient in every linear form."""
    if model.decisions.binds or model.oracles:
        return None
    return merging(model, analyse(model).tape.duplicates(model.domain))


def merging(model: Model, duplicates: DuplicateColumns) -> Reduction | None:
    """The reduction that fixes all but the first of each group."""
    return (
        Reduction(model.within(duplicates.merged()), (duplicates,)) if duplicates.groups else None
    )
