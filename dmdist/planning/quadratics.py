"""The planner's rules for quadratics, and for the graphs and separable forms among them."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from dmdist.analysis.formula import analyse
from dmdist.analysis.separable import Separable, separable_form
from dmdist.analysis.spectrum import Convexification
from dmdist.analysis.standard_form import standard_form
from dmdist.arrays import Floats
from dmdist.combinatorial.cliques.search import CliqueSearch
from dmdist.combinatorial.cliques.tabu import MOST_TABU_VERTICES
from dmdist.combinatorial.supports.grid import GridSupportSearch
from dmdist.combinatorial.supports.search import SupportSearch
from dmdist.errors import ProblemError
from dmdist.model.functions import GraphForm
from dmdist.planning import traits
from dmdist.planning.stage import Stage
from dmdist.planning.staging import FIRST_LOOK, UNCONSTRAINED, Staging
from dmdist.planning.turns import Rivals
from dmdist.presolve.chain import Presolved
from dmdist.relaxations.lp.search import LPSearch
from dmdist.relaxations.perspective.diagonal import diagonal_of
from dmdist.relaxations.perspective.focusing import focused_weights
from dmdist.relaxations.perspective.search import PerspectiveSearch
from dmdist.relaxations.qp.search import QPSearch
from dmdist.relaxations.semidefinite.search import SemidefiniteSearch
from dmdist.tree.run import UNLIMITED
from dmdist.tree.search import Search

MOST_CAPPED_INDEFINITE_VARIABLES = 1000


def for_quadratic(staging: Staging, presolved: Presolved, standard: Presolved) -> Stage:
    """Goes by a quadratic's curvature, and by whether anything but the simplex holds it."""
    model, tuning, spent = standard.model, staging.tuning, staging.spent
    n, grid, constrained = model.n, model.domain.integral, traits.has_side_constraints(model)
    if "grid" in spent:
        return staging.careful("the grid has fewer points than that took nodes", limited=False)
    last = partial(_last, staging, standard)

    if not (grid or constrained or staging.brief.short) and n <= tuning.few_variables:
        return last("it has few variables", SupportSearch, exact=True)
    if graph := traits.as_graph(presolved, standard, staging.brief):
        return for_graph(staging, graph, standard_form(model).magnitude)
    slack = staging.recipe(QPSearch, standard, standard_form(model).magnitude).settings.goal.slack
    if convexification := traits.nearly_convex(model, slack):
        if model.cardinality.binds and not len(convexification.depths):
            magnitude = standard_form(model).magnitude
            return by_perspective(staging, standard, convexification.rounding, magnitude)
        reason = "it is nearly convex" if len(convexification.depths) else "it is convex"
        return last(reason, QPSearch, exact=True, convexification=convexification)
    if not constrained and grid:
        return last("it is indefinite, on a grid", GridSupportSearch)
    if not constrained:
        return last("it is indefinite", SupportSearch, exact=True)

    if UNCONSTRAINED not in spent and n > tuning.few_variables and traits.has_loose_caps(model):
        free = traits.without_constraints(presolved)
        stage = for_quadratic(staging, free, traits.standard_form_of(free, staging.brief))
        budget = min(stage.budget, tuning.unconstrained_nodes * free.model.n**2)
        reason = "the optimum without the constraints may well keep them"
        return replace(stage, name=UNCONSTRAINED, reason=reason, budget=budget, relaxed=True)
    if n > MOST_CAPPED_INDEFINITE_VARIABLES:
        raise ProblemError(
            f"With upper bounds or constraints, a quadratic that is far from convex may have "
            f"{MOST_CAPPED_INDEFINITE_VARIABLES:,} variables. Leave upper and those out."
        )
    shifts = partial(last, relaxation=QPSearch, convexification=Convexification.unknown(n))
    if grid or n > tuning.most_semidefinite_variables:
        return shifts("it is indefinite, and on a grid or too large for a semidefinite bound")
    # Without rows the semidefinite bound is the quicker, for all but a few variables.
    if FIRST_LOOK not in spent and (model.constraints.count or n <= tuning.few_variables):
        budget = max(tuning.qp_first_look_work // n**3, 1)
        stage = shifts("diagonal shifts soon close most small indefinite problems")
        return replace(stage, name=FIRST_LOOK, budget=budget)
    semidefinite = partial(last, "it is indefinite, on a polytope", SemidefiniteSearch)
    return staging.turn(model, lambda: _beside_the_lp(staging, semidefinite(), presolved))


def _beside_the_lp(staging: Staging, semidefinite: Stage, quadratic: Presolved) -> Rivals:
    """The LP's nodes are far cheaper, and its bound is as good if the products are few."""
    if not traits.has_few_products(quadratic.model):
        return Rivals([semidefinite])
    formula = staging.formula(quadratic)
    if not traits.suits_cutting_planes(formula.model):
        return Rivals([semidefinite])
    relaxed, reason = analyse(formula.model).with_products_of_rows, "it has few products"
    lp = staging.stage("lp", reason, LPSearch, formula, relaxed=relaxed, polish="smooth")
    return Rivals([lp, semidefinite], staging.tuning.most_turn_work_under_constraints)


def by_perspective(staging: Staging, presolved: Presolved, doubt: float, magnitude: float) -> Stage:
    """The perspective bound. Its second stage goes on with the open nodes of the first."""
    model, n = presolved.model, presolved.model.n
    form = cast(Separable, separable_form(model))

    def stage_for(weights: Floats, reason: str = "") -> Stage:
        # A form that is flat somewhere has no diagonal to spare.
        diagonal = np.zeros(n) if doubt else diagonal_of(form, model.domain, weights)
        choices: dict[str, Any] = {"diagonal": diagonal, "doubt": doubt}
        return staging.stage(
            "perspective", reason, PerspectiveSearch, presolved, magnitude, **choices
        )

    plain = stage_for(np.ones(n), "it is convex but for its discrete decisions")
    if doubt or np.count_nonzero(form.matrix) == np.count_nonzero(form.matrix.diagonal()):
        return plain
    if FIRST_LOOK not in staging.spent:
        budget = staging.tuning.perspective_nodes + n**2 // 10
        return replace(plain, name=FIRST_LOOK, budget=budget)
    values = (plain.search.begin(presolved.forth(u)).incumbent.value for u in staging.known)
    value = min(values, default=math.inf)
    weights = focused_weights(lambda each: cast(Any, stage_for(each).search), n, value)
    return stage_for(weights, "a long search repays a diagonal that is tuned to its root")


def for_graph(staging: Staging, graph: Presolved, magnitude: float = math.inf) -> Stage:
    """The clique search. A dense graph that outlasts a first look gets a tabu search first."""
    tuning, form, n = staging.tuning, cast(GraphForm, graph.model.objective), graph.model.n
    stage = staging.stage("cliques", "it is a graph's quadratic", CliqueSearch, graph, magnitude)
    if n > MOST_TABU_VERTICES or len(form.edges) <= tuning.dense_graph * n * (n - 1) / 2:
        return stage
    if FIRST_LOOK not in staging.spent:
        return replace(stage, name=FIRST_LOOK, budget=tuning.clique_nodes + n * n // 16)
    start, order = traits.clique_and_order(cast(CliqueSearch, stage.search))
    reason = "a long search repays a tabu search for a large clique"
    if order is not None:
        reason = "its vertices have few colours, and are best taken colour by colour"
        stage = staging.stage("cliques", reason, CliqueSearch, graph, magnitude, order=order)
    return replace(stage, reason=reason, start=graph.back(start))


def _last(
    staging: Staging,
    standard: Presolved,
    reason: str,
    relaxation: type[Search],
    exact: bool = False,
    **choices: Any,
) -> Stage:
    """A stage that runs to the end; or on a grid, until listing its points would be quicker."""
    model, tuning, budget = standard.model, staging.tuning, math.inf
    if model.domain.integral and traits.can_be_careful(staging.given.model):
        nodes = tuning.nodes_a_grid_point * min(model.domain.grid_size(), UNLIMITED)
        budget = max(nodes, tuning.least_grid_nodes)
    name = "grid" if budget < math.inf else "quadratic"
    magnitude = standard_form(model).magnitude if exact else math.inf
    return staging.stage(name, reason, relaxation, standard, magnitude, budget=budget, **choices)
