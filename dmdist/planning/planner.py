"""The planner: which stage comes next, given the names of those that have used up their budgets.

It reads from top to bottom, and the first `return` that is reached decides. It never looks at a
clock or at a limit, so a run repeats node for node. Its constants are in `dmdist/tuning.py`.
"""

import math
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from dmdist.analysis.formula import analyse
from dmdist.arrays import Floats
from dmdist.combinatorial.bernstein.search import BernsteinSearch
from dmdist.model.functions import Expression, GraphForm, GreyBox, Oracle
from dmdist.model.model import Model
from dmdist.planning import traits
from dmdist.planning.brief import Brief
from dmdist.planning.levels import AT_A_LEVEL, LevelSearch, stage_at_a_level
from dmdist.planning.quadratics import by_perspective, for_graph, for_quadratic
from dmdist.planning.rivals import rivals_for
from dmdist.planning.stage import Stage
from dmdist.planning.staging import CAREFUL, FIRST_LOOK, UNCONSTRAINED, Staging
from dmdist.planning.turns import turns_in
from dmdist.presolve.chain import Presolved
from dmdist.presolve.passes import (
    AS_EVALUATED_POLYNOMIAL,
    DENOMINATORS,
    DUPLICATES,
    FIRST,
    MONOTONE,
    REWRITINGS,
)
from dmdist.presolve.products import factors_of, in_logarithms
from dmdist.presolve.substitution import substitute
from dmdist.relaxations.convex.search import TangentSearch
from dmdist.relaxations.fitted.search import FittedSearch
from dmdist.relaxations.grey_box.search import GreyBoxSearch
from dmdist.relaxations.mccormick.search import McCormickSearch
from dmdist.relaxations.monotone.search import BlackBoxSearch
from dmdist.tree.search import EmptySearch
from dmdist.tuning import tuning


class Planner:
    """Plans the stages of one model. `known` has good points of it, and gains those it finds."""

    def __init__(self, model: Model, brief: Brief, known: list[Floats]) -> None:
        given = Presolved(model) if model.infeasible else Presolved(model).then(*FIRST)
        self._staging, self._brief, self._tuning = Staging(given, brief, known), brief, tuning()
        self._substitution = partial(substitute, derived=brief.derived)

    def next_stage(
        self, spent: tuple[str, ...] = (), *, careful: bool = False, leader: str = ""
    ) -> Stage:
        """The first stage that is not spent; with `careful`, of those that round the least.

        The `leader` is the relaxation that last raised the bound in its turn.
        """
        staging = self._staging
        given, brief, staging.spent, staging.leader = staging.given, self._brief, spent, leader
        model, objective = given.model, given.model.objective
        if model.infeasible:
            return staging.stage("empty", "the linear rows leave no point", EmptySearch, given)
        if model.is_grey_box:
            whole = given if isinstance(objective, Oracle | GreyBox) else staging.formula(given)
            return staging.stage("grey box", "a formula calls black boxes", GreyBoxSearch, whole)
        if isinstance(objective, Oracle):
            reason, bound = "the objective is a black box", objective.bounding
            stage = staging.stage("black box", reason, BlackBoxSearch, given, bounding=bound)
            return self._frugal_while_it_pays(stage)
        if isinstance(objective, GraphForm):
            return for_graph(staging, given)
        if traits.has_fitted_models(model) and not (model.oracles or brief.bounding):
            return self._for_fitted(staging.formula(given), careful=careful)
        if careful:
            return staging.careful("rounding left too wide a gap", limited=CAREFUL not in spent)
        if brief.bounding:
            terms, reason = traits.as_polynomial(given, brief.bounding), "that bound was asked for"
            return staging.stage("asked", reason, BlackBoxSearch, terms, bounding=brief.bounding)
        if model.oracles:
            stage = staging.mccormick(
                "asked", "a constraint is a black box", staging.formula(given)
            )
            return self._frugal_while_it_pays(stage)
        if brief.branching:
            return staging.mccormick(
                "asked", "that branching was asked for", staging.formula(given)
            )
        if brief.derived is not None and not brief.short:
            given = given.then(self._substitution)
        return self._for_structure(given)

    def _frugal_while_it_pays(self, stage: Stage) -> Stage:
        """A long search of vectorized functions goes on with the open nodes, for speed."""
        if not traits.is_vectorized(self._staging.given.model):
            return stage
        if FIRST_LOOK not in self._staging.spent:
            return replace(stage, name=FIRST_LOOK, budget=self._tuning.frugal_vectorized_nodes)
        recipe = stage.recipe._replace(settings=stage.recipe.settings._replace(frugal=False))
        reason = "vectorized functions are quicker to call than to spare"
        return replace(stage, reason=reason, recipe=recipe)

    def _for_fitted(self, formula: Presolved, *, careful: bool) -> Stage:
        """One relaxation takes any formula with ensembles of trees or kernel models."""
        if not careful and math.isinf(self._brief.ceiling):
            formula = formula.then(*MONOTONE)
        polish = None if traits.is_linear_in_each_cell(formula.model) else "smooth"
        name, reason = "fitted", "it holds a fitted model that is best bounded whole"
        if careful:
            name, reason = CAREFUL, "rounding left too wide a gap"
        stage = self._staging.stage(
            name, reason, FittedSearch, formula, polish=polish, careful=careful
        )
        first = polish and self._staging.first_point(
            stage.search, formula, self._tuning.most_starts
        )
        return replace(stage, start=formula.back(first.point) if first else None)

    def _for_structure(self, presolved: Presolved, *, rewriting: bool = True) -> Stage:
        """Quadratics and dense polynomials have searches of their own, however they are written."""
        staging = self._staging
        model, tuning = presolved.model, self._tuning
        if model.infeasible:
            return staging.stage("empty", "a constraint cannot hold", EmptySearch, presolved)
        standard = traits.as_standard_form(presolved, self._brief)
        discrete = model.is_whole or (not standard and (self._is_discrete(model) or model.jumps))
        if discrete and (found := traits.as_separable(presolved)):
            return by_perspective(staging, *found, math.inf)
        if standard and not traits.is_better_as_formula(standard.model):
            return for_quadratic(staging, presolved, standard)
        dense, written = traits.is_dense_polynomial(model), isinstance(model.objective, Expression)
        if dense and not written:
            return self._bernstein(presolved, math.inf) or self._for_formula(presolved)

        formula = staging.formula(presolved)
        # A pass that changes the formula may uncover such a structure, so the rules start again.
        may_strip = written and math.isinf(self._brief.ceiling)
        if may_strip and (inner := formula.then(*MONOTONE)) is not formula:
            return self._for_structure(inner, rewriting=rewriting)
        if written or model.constraints.count:
            merged, discrete = formula.then(*DUPLICATES), self._is_discrete(model)
            if not discrete and "convex" not in staging.spent and traits.is_convex(merged.model):
                reason = "it is convex, so one node should close it"
                return staging.stage("convex", reason, TangentSearch, merged, budget=1)
            is_convex = discrete and traits.is_convex(merged.model)
            may_rewrite = rewriting and not (is_convex or dense)
            if may_rewrite and (plainer := formula.then(*REWRITINGS)) is not formula:
                return self._for_structure(plainer)
            if not dense and (stage := self._by_the_incumbent(formula, rewriting=rewriting)):
                return stage
            if not is_convex and (bounded := formula.then(*DENOMINATORS)) is not formula:
                return self._for_structure(bounded, rewriting=False)  # That would undo it.

        if dense and "bernstein" not in staging.spent:
            work = tuning.bernstein_work if analyse(formula.model).has_inner_sums else math.inf
            return self._bernstein(presolved, work) or self._for_formula(presolved)
        if dense:  # The form as written gets one try, if probing expects it to close soon.
            probed = None if turns_in(staging.spent) else self._probed(formula.then(*DUPLICATES))
            if probed and probed.work < tuning.most_turn_work:
                return probed
            return self._bernstein(presolved, math.inf) or self._for_formula(presolved)
        return self._for_formula(presolved)

    def _for_formula(self, presolved: Presolved) -> Stage:
        """Any formula gets a first look, and then whichever relaxation promises to close first."""
        formula = self._staging.formula(presolved).then(*DUPLICATES)
        if not self._has_looked:
            return self._staging.first_look(formula)
        return self._probed(formula)

    @property
    def _has_looked(self) -> bool:
        return bool(
            {FIRST_LOOK, "convex"} & set(self._staging.spent) or self._tuning.formula_relaxation
        )

    def _by_the_incumbent(self, formula: Presolved, *, rewriting: bool) -> Stage | None:
        """A ratio is bounded at the incumbent's level, and a product in logarithms above that."""
        staging = self._staging
        if not self._has_looked:
            return None
        model = formula.model
        tried = [name for name in staging.spent if name.startswith(AT_A_LEVEL)]
        # A stage that has fallen short twice leaves the ratio to the other bounds.
        is_a_ratio = len(set(tried)) == len(tried) and traits.suits_a_level(model)
        product = factors_of(model) if rewriting and math.isinf(self._brief.ceiling) else None
        if not (is_a_ratio or product):
            return None
        search = staging.recipe(McCormickSearch, formula, polish="smooth").search()
        staging.first_point(search, formula, self._tuning.most_starts)
        # Its second start is the best point.
        best = staging.multistart(search, formula, 2, math.inf)
        if is_a_ratio or not product:
            stage = stage_at_a_level(
                staging.recipe(LevelSearch, formula), best, self._plan_for_a_sign
            )
            return replace(stage, at_a_limit=partial(staging.last_starts, search, formula))
        if (inner := formula.then(partial(in_logarithms, value=best.value))) is not formula:
            return self._for_structure(inner, rewriting=False)
        awaits = formula.searched_value(min(product.least_of_use, best.value))
        return replace(self._probed(formula.then(*DUPLICATES)), awaits=awaits)

    def _plan_for_a_sign(self, difference: Model, ceiling: float, point: Floats) -> Stage:
        """The stage of a ratio's difference. That keeps its own list of what is spent."""
        spent = (
            n.removeprefix(AT_A_LEVEL) for n in self._staging.spent if n.startswith(AT_A_LEVEL)
        )
        planner = Planner(difference, self._brief.for_a_sign(ceiling), [point])
        return planner.next_stage((UNCONSTRAINED, *spent))

    def _probed(self, formula: Presolved) -> Stage:
        """The relaxation that promises to close a formula first, or whichever has its turn."""
        return self._staging.turn(formula.model, partial(rivals_for, self._staging, formula))

    def _bernstein(self, presolved: Presolved, work: float) -> Stage | None:
        """The stage of Bernstein's bound; None if its rounding is too coarse for the tolerance."""
        terms = presolved.then(*AS_EVALUATED_POLYNOMIAL)
        with np.errstate(all="ignore"):  # An extreme total overflows, which rules this search out.
            stage = self._staging.stage(
                "bernstein", "it is a dense polynomial", BernsteinSearch, terms
            )
        search = cast(BernsteinSearch, stage.search)
        if not 4.0 * (search.rounding + terms.inner_offset.allowance) <= terms.model.tol:
            return None
        return replace(stage, budget=float(np.floor(work / search.coefficients_a_node)))

    def _is_discrete(self, model: Model) -> bool:
        return self._brief.integer or model.decisions.binds
