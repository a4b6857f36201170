"""Which relaxations suit a formula, and which of them is likely to close it first."""

import math
from functools import partial

from dmdist.analysis.convexity import smooth_arguments
from dmdist.analysis.formula import analyse
from dmdist.combinatorial.bernstein.formulas import BernsteinFormulaSearch
from dmdist.planning import traits
from dmdist.planning.probing import probe
from dmdist.planning.stage import Stage
from dmdist.planning.staging import Staging
from dmdist.planning.turns import Rivals
from dmdist.presolve.chain import Presolved
from dmdist.relaxations.convex.search import TangentSearch
from dmdist.relaxations.lp.search import LPSearch
from dmdist.relaxations.mccormick.search import McCormickSearch


def rivals_for(staging: Staging, formula: Presolved) -> Rivals:
    """The stages that suit a formula, with the favourite first. A new relaxation joins here."""
    model, tuning, analysis = formula.model, staging.tuning, analyse(formula.model)
    convex = analysis.convex_once_merged
    plain = convex is not None and convex.bottom < 0  # A ratio is convex at some levels only.
    polish = "convex" if plain and not model.indicators else "smooth"
    eager = tuning.always_second_order
    recipes = [staging.recipe(McCormickSearch, formula, polish=polish, eager=eager)]
    if convex:
        recipes.append(staging.recipe(TangentSearch, formula))
    is_a_ratio = convex and not plain and (model.decisions.binds or recipes[1].settings.pseudocosts)
    if not convex and analysis.convex_by_secants:
        recipes.append(staging.recipe(TangentSearch, formula, form="secant"))
    if not convex and traits.has_dense_parts(model):
        recipes.append(staging.recipe(BernsteinFormulaSearch, formula))
    if traits.suits_cutting_planes(model):
        relaxed = analysis.with_products_of_rows
        recipes.append(staging.recipe(LPSearch, formula, relaxed=relaxed, polish=polish))

    searches = [recipe.search() for recipe in recipes]
    first = staging.first_point(searches[0], formula, 1 if plain else tuning.most_starts)
    names, work = [recipe.relaxation for recipe in recipes], tuning.most_turn_work
    # Cutting arguments has the edge where they are few, and none where they outnumber x.
    arguments = smooth_arguments(analysis.expr, analysis.curvature) / model.n
    few = arguments <= tuning.few_arguments and not traits.has_many_kinks(model)
    if tuning.formula_relaxation in names:
        order, reason = [names.index(tuning.formula_relaxation)], "that relaxation was forced"
    elif is_a_ratio:
        order, reason = [1, *range(2, len(names))], "no other bound sees a ratio whole"
    elif "lp" in names and model.nonlinear and (not convex or model.decisions.binds):
        order, work = [*reversed(range(len(names)))], tuning.even_turn_work
        reason = "its cuts keep nonlinear constraints best"
    elif names == ["mccormick", "lp"] and few:
        order, reason = [1, 0], "its nonconvex terms have few arguments"
    else:
        outsider = "lp" in names and arguments >= 1
        winner, first, work = probe(searches, first, last_is_outsider=outsider)
        order = [winner, *(k for k in reversed(range(len(names))) if k != winner)]
        reason = f"probing expects the least work of it, among {len(searches)} relaxations"
    if model.constraints.count:  # The estimates know little of what propagation will cut off.
        work = min(work, tuning.most_turn_work_under_constraints)
    start = formula.back(first.point)
    last = None if plain else partial(staging.last_starts, searches[0], formula)
    stages = (
        Stage("probed", reason, recipes[k], searches[k], math.inf, start, last) for k in order
    )
    return Rivals(list(stages), work)
