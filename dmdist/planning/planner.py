"""The planner: which stage comes next, given the names of those that have used up their budgets.

It reads from top to bottom, and the first `return` that is reached decides. It never looks at a
clock or at a limit, so a run repeats node for node. Its constants are in `dmdist/tuning.py`.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from dmdist.analysis.convexity import smooth_arguments
from dmdist.analysis.formula import analyse
from dmdist.analysis.separable import Separable, separable_form
from dmdist.analysis.spectrum import Convexification
from dmdist.analysis.standard_form import standard_form
from dmdist.arrays import Floats
from dmdist.combinatorial.bernstein.formulas import BernsteinFormulaSearch
from dmdist.combinatorial.bernstein.search import BernsteinSearch
from dmdist.combinatorial.cliques.search import CliqueSearch
from dmdist.combinatorial.cliques.tabu import MOST_TABU_VERTICES
from dmdist.combinatorial.supports.grid import GridSupportSearch
from dmdist.combinatorial.supports.search import SupportSearch
from dmdist.errors import ProblemError
from dmdist.model.functions import Expression, GraphForm, GreyBox, Oracle
from dmdist.model.model import Model
from dmdist.planning import traits
from dmdist.planning.brief import Brief
from dmdist.planning.definedness import check_defined
from dmdist.planning.levels import AT_A_LEVEL, LevelSearch, stage_at_a_level
from dmdist.planning.probing import probe
from dmdist.planning.stage import Recipe, Stage
from dmdist.planning.turns import next_turn, turns_in
from dmdist.presolve.chain import Presolved
from dmdist.presolve.passes import (
    AS_EVALUATED_POLYNOMIAL,
    AS_FORMULA,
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
from dmdist.relaxations.lp.search import LPSearch
from dmdist.relaxations.mccormick.search import McCormickSearch
from dmdist.relaxations.monotone.search import BlackBoxSearch
from dmdist.relaxations.perspective.diagonal import diagonal_of
from dmdist.relaxations.perspective.focusing import focused_weights
from dmdist.relaxations.perspective.search import PerspectiveSearch
from dmdist.relaxations.qp.search import QPSearch
from dmdist.relaxations.semidefinite.search import SemidefiniteSearch
from dmdist.tree.run import UNLIMITED
from dmdist.tree.search import EmptySearch, Incumbent, Search
from dmdist.tuning import tuning

FIRST_LOOK = "first look"
"""A cheap stage that closes most models of its kind, and so spares them a dear set-up."""
UNCONSTRAINED = "unconstrained"
"""A stage without the constraints, whose optimum is the answer if it happens to keep them."""
CAREFUL = "careful"
"""A stage on the objective as it is written, whose rounding is the least."""

MOST_CAPPED_INDEFINITE_VARIABLES = 1000


class Planner:
    """Plans the stages of one model. `known` has good points of it, and gains those it finds."""

    def __init__(self, model: Model, brief: Brief, known: list[Floats]) -> None:
        self._given, self._brief, self._known = Presolved(model), brief, known
        if not model.infeasible:
            self._given = self._given.then(*FIRST)
        self._tuning, self._spent, self._leader = tuning(), tuple[str, ...](), ""
        self._rivals: dict[Model, tuple[list[Stage], float]] = {}
        self._multistarted, self._substitution = False, partial(substitute, derived=brief.derived)

    def next_stage(
        self, spent: tuple[str, ...] = (), *, careful: bool = False, leader: str = ""
    ) -> Stage:
        """The first stage that is not spent; with `careful`, of those that round the least.

        The `leader` is the relaxation that last raised the bound in its turn.
        """
        given, brief, self._spent, self._leader = self._given, self._brief, spent, leader
        model, objective = given.model, given.model.objective
        if model.infeasible:
            return self._stage("empty", "the linear rows leave no point", EmptySearch, given)
        if model.is_grey_box:
            whole = given if isinstance(objective, Oracle | GreyBox) else self._formula(given)
            return self._stage("grey box", "a formula calls black boxes", GreyBoxSearch, whole)
        if isinstance(objective, Oracle):
            reason, bound = "the objective is a black box", objective.bounding
            stage = self._stage("black box", reason, BlackBoxSearch, given, bounding=bound)
            return self._frugal_while_it_pays(stage)
        if isinstance(objective, GraphForm):
            return self._for_graph(given)
        if traits.has_fitted_models(model) and not (model.oracles or brief.bounding):
            return self._for_fitted(self._formula(given), careful=careful)
        if careful:
            return self._careful("rounding left too wide a gap", limited=CAREFUL not in spent)
        if brief.bounding:
            terms, reason = traits.as_polynomial(given, brief.bounding), "that bound was asked for"
            return self._stage("asked", reason, BlackBoxSearch, terms, bounding=brief.bounding)
        if model.oracles:
            stage = self._mccormick("asked", "a constraint is a black box", self._formula(given))
            return self._frugal_while_it_pays(stage)
        if brief.branching:
            return self._mccormick("asked", "that branching was asked for", self._formula(given))
        if brief.derived is not None and not brief.short:
            given = given.then(self._substitution)
        return self._for_structure(given)

    def _frugal_while_it_pays(self, stage: Stage) -> Stage:
        """A long search of vectorized functions goes on with the open nodes, for speed."""
        if not traits.is_vectorized(self._given.model):
            return stage
        if FIRST_LOOK not in self._spent:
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
        stage = self._stage(name, reason, FittedSearch, formula, polish=polish, careful=careful)
        first = polish and self._first_point(stage.search, formula, self._tuning.most_starts)
        return replace(stage, start=formula.back(first.point) if first else None)

    def _for_structure(self, presolved: Presolved, *, rewriting: bool = True) -> Stage:
        """Quadratics and dense polynomials have searches of their own, however they are written."""
        model, tuning = presolved.model, self._tuning
        if model.infeasible:
            return self._stage("empty", "a constraint cannot hold", EmptySearch, presolved)
        standard = traits.as_standard_form(presolved, self._brief)
        discrete = model.is_whole or (not standard and (self._is_discrete(model) or model.jumps))
        if discrete and (found := traits.as_separable(presolved)):
            return self._by_perspective(*found, math.inf)
        if standard and not traits.is_better_as_formula(standard.model):
            return self._for_quadratic(presolved, standard)
        dense, written = traits.is_dense_polynomial(model), isinstance(model.objective, Expression)
        if dense and not written:
            return self._bernstein(presolved, math.inf) or self._for_formula(presolved)

        formula = self._formula(presolved)
        # A pass that changes the formula may uncover such a structure, so the rules start again.
        may_strip = written and math.isinf(self._brief.ceiling)
        if may_strip and (inner := formula.then(*MONOTONE)) is not formula:
            return self._for_structure(inner, rewriting=rewriting)
        if written or model.constraints.count:
            merged, discrete = formula.then(*DUPLICATES), self._is_discrete(model)
            if not discrete and "convex" not in self._spent and traits.is_convex(merged.model):
                reason = "it is convex, so one node should close it"
                return self._stage("convex", reason, TangentSearch, merged, budget=1)
            is_convex = discrete and traits.is_convex(merged.model)
            may_rewrite = rewriting and not (is_convex or dense)
            if may_rewrite and (plainer := formula.then(*REWRITINGS)) is not formula:
                return self._for_structure(plainer)
            if not dense and (stage := self._by_the_incumbent(formula, rewriting=rewriting)):
                return stage
            if not is_convex and (bounded := formula.then(*DENOMINATORS)) is not formula:
                return self._for_structure(bounded, rewriting=False)  # That would undo it.

        if dense and "bernstein" not in self._spent:
            work = tuning.bernstein_work if analyse(formula.model).has_inner_sums else math.inf
            return self._bernstein(presolved, work) or self._for_formula(presolved)
        if dense:  # The form as written gets one try, if probing expects it to close soon.
            probed = None if turns_in(self._spent) else self._probed(formula.then(*DUPLICATES))
            if probed and probed.work < tuning.most_turn_work:
                return probed
            return self._bernstein(presolved, math.inf) or self._for_formula(presolved)
        return self._for_formula(presolved)

    def _for_formula(self, presolved: Presolved) -> Stage:
        """Any formula gets a first look, and then whichever relaxation promises to close first."""
        formula = self._formula(presolved).then(*DUPLICATES)
        if not self._has_looked:
            return self._first_look(formula)
        return self._probed(formula)

    @property
    def _has_looked(self) -> bool:
        return bool({FIRST_LOOK, "convex"} & set(self._spent) or self._tuning.formula_relaxation)

    def _by_the_incumbent(self, formula: Presolved, *, rewriting: bool) -> Stage | None:
        """A ratio is bounded at the incumbent's level, and a product in logarithms above that."""
        if not self._has_looked:
            return None
        model, tried = formula.model, [name for name in self._spent if name.startswith(AT_A_LEVEL)]
        # A stage that has fallen short twice leaves the ratio to the other bounds.
        is_a_ratio = len(set(tried)) == len(tried) and traits.suits_a_level(model)
        product = factors_of(model) if rewriting and math.isinf(self._brief.ceiling) else None
        if not (is_a_ratio or product):
            return None
        search = self._recipe(McCormickSearch, formula, polish="smooth").search()
        self._first_point(search, formula, self._tuning.most_starts)
        best = self._multistart(search, formula, 2, math.inf)  # Its second start is the best point.
        if is_a_ratio or not product:
            stage = stage_at_a_level(
                self._recipe(LevelSearch, formula), best, self._plan_for_a_sign
            )
            return replace(stage, at_a_limit=partial(self._last_starts, search, formula))
        if (inner := formula.then(partial(in_logarithms, value=best.value))) is not formula:
            return self._for_structure(inner, rewriting=False)
        awaits = formula.searched_value(min(product.least_of_use, best.value))
        return replace(self._probed(formula.then(*DUPLICATES)), awaits=awaits)

    def _plan_for_a_sign(self, difference: Model, ceiling: float, point: Floats) -> Stage:
        """The stage of a ratio's difference. That keeps its own list of what is spent."""
        spent = (n.removeprefix(AT_A_LEVEL) for n in self._spent if n.startswith(AT_A_LEVEL))
        planner = Planner(difference, self._brief.for_a_sign(ceiling), [point])
        return planner.next_stage((UNCONSTRAINED, *spent))

    def _probed(self, formula: Presolved) -> Stage:
        """The relaxation that promises to close a formula first, or whichever has its turn."""
        if formula.model not in self._rivals:
            self._rivals[formula.model] = self._ranked(formula)
        return self._turn_of(*self._rivals[formula.model])

    def _turn_of(self, rivals: list[Stage], work: float) -> Stage:
        if len(rivals) == 1 or self._brief.short:
            return rivals[0]
        return next_turn(rivals, self._spent, self._leader, work)

    def _ranked(self, formula: Presolved) -> tuple[list[Stage], float]:
        """The stages that suit a formula, with the favourite first; and the work of its turn.

        A new relaxation joins here.
        """
        model, tuning, analysis = formula.model, self._tuning, analyse(formula.model)
        convex = analysis.convex_once_merged
        plain = convex is not None and convex.bottom < 0  # A ratio is convex at some levels only.
        polish = "convex" if plain and not model.indicators else "smooth"
        eager = tuning.always_second_order
        recipes = [self._recipe(McCormickSearch, formula, polish=polish, eager=eager)]
        if convex:
            recipes.append(self._recipe(TangentSearch, formula))
        if convex and not plain and (model.decisions.binds or recipes[1].settings.pseudocosts):
            reason = "no other bound sees a ratio whole"
            return [Stage("ratio", reason, recipes[1], recipes[1].search())], math.inf
        if not convex and analysis.convex_by_secants:
            recipes.append(self._recipe(TangentSearch, formula, form="secant"))
        if not convex and traits.has_dense_parts(model):
            recipes.append(self._recipe(BernsteinFormulaSearch, formula))
        if traits.suits_cutting_planes(model):
            relaxed = analysis.for_cutting_planes
            recipes.append(self._recipe(LPSearch, formula, relaxed=relaxed, polish=polish))

        searches = [recipe.search() for recipe in recipes]
        first = self._first_point(searches[0], formula, 1 if plain else tuning.most_starts)
        names, work = [recipe.relaxation for recipe in recipes], tuning.most_turn_work
        # Cutting arguments has the edge where they are few, and none where they outnumber x.
        arguments = smooth_arguments(analysis.expr, analysis.curvature) / model.n
        few = arguments <= tuning.few_arguments and not traits.has_many_kinks(model)
        if tuning.formula_relaxation in names:
            order, reason = [names.index(tuning.formula_relaxation)], "that relaxation was forced"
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
        last = None if plain else partial(self._last_starts, searches[0], formula)
        stages = (
            Stage("probed", reason, recipes[k], searches[k], math.inf, start, last) for k in order
        )
        return list(stages), work

    def _for_quadratic(self, presolved: Presolved, standard: Presolved) -> Stage:
        """Goes by a quadratic's curvature, and by whether anything but the simplex holds it."""
        model, tuning, spent = standard.model, self._tuning, self._spent
        n, grid, constrained = model.n, model.domain.integral, traits.has_side_constraints(model)
        if "grid" in spent:
            return self._careful("the grid has fewer points than that took nodes", limited=False)
        last = partial(self._last_for_quadratic, standard)

        if not (grid or constrained or self._brief.short) and n <= tuning.few_variables:
            return last("it has few variables", SupportSearch, exact=True)
        if graph := traits.as_graph(presolved, standard, self._brief):
            return self._for_graph(graph, standard_form(model).magnitude)
        slack = self._recipe(QPSearch, standard, standard_form(model).magnitude).settings.goal.slack
        if convexification := traits.nearly_convex(model, slack):
            if model.cardinality.binds and not len(convexification.depths):
                magnitude = standard_form(model).magnitude
                return self._by_perspective(standard, convexification.rounding, magnitude)
            reason = "it is nearly convex" if len(convexification.depths) else "it is convex"
            return last(reason, QPSearch, exact=True, convexification=convexification)
        if not constrained and grid:
            return last("it is indefinite, on a grid", GridSupportSearch)
        if not constrained:
            return last("it is indefinite", SupportSearch, exact=True)

        if UNCONSTRAINED not in spent and n > tuning.few_variables and traits.has_loose_caps(model):
            free = traits.without_constraints(presolved)
            stage = self._for_quadratic(free, traits.standard_form_of(free, self._brief))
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
        if model not in self._rivals:
            stage = last("it is indefinite, on a polytope", SemidefiniteSearch)
            self._rivals[model] = self._beside_the_lp(stage, presolved)
        return self._turn_of(*self._rivals[model])

    def _beside_the_lp(
        self, semidefinite: Stage, quadratic: Presolved
    ) -> tuple[list[Stage], float]:
        """The LP's nodes are far cheaper, and its bound is as good if the products are few."""
        if not traits.has_few_products(quadratic.model):
            return [semidefinite], math.inf
        formula = self._formula(quadratic)
        if not traits.suits_cutting_planes(formula.model):
            return [semidefinite], math.inf
        relaxed, reason = analyse(formula.model).for_cutting_planes, "it has few products"
        lp = self._stage("lp", reason, LPSearch, formula, relaxed=relaxed, polish="smooth")
        return [lp, semidefinite], self._tuning.most_turn_work_under_constraints

    def _by_perspective(self, presolved: Presolved, doubt: float, magnitude: float) -> Stage:
        """The perspective bound. Its second stage goes on with the open nodes of the first."""
        model, n = presolved.model, presolved.model.n
        form = cast(Separable, separable_form(model))

        def stage_for(weights: Floats, reason: str = "") -> Stage:
            # A form that is flat somewhere has no diagonal to spare.
            diagonal = np.zeros(n) if doubt else diagonal_of(form, model.domain, weights)
            choices: dict[str, Any] = {"diagonal": diagonal, "doubt": doubt}
            return self._stage(
                "perspective", reason, PerspectiveSearch, presolved, magnitude, **choices
            )

        plain = stage_for(np.ones(n), "it is convex but for its discrete decisions")
        if doubt or np.count_nonzero(form.matrix) == np.count_nonzero(form.matrix.diagonal()):
            return plain
        if FIRST_LOOK not in self._spent:
            budget = self._tuning.perspective_nodes + n**2 // 10
            return replace(plain, name=FIRST_LOOK, budget=budget)
        values = (plain.search.begin(presolved.forth(u)).incumbent.value for u in self._known)
        value = min(values, default=math.inf)
        weights = focused_weights(lambda each: cast(Any, stage_for(each).search), n, value)
        return stage_for(weights, "a long search repays a diagonal that is tuned to its root")

    def _for_graph(self, graph: Presolved, magnitude: float = math.inf) -> Stage:
        """The clique search. A dense graph that outlasts a first look gets a tabu search first."""
        tuning, form, n = self._tuning, cast(GraphForm, graph.model.objective), graph.model.n
        stage = self._stage("cliques", "it is a graph's quadratic", CliqueSearch, graph, magnitude)
        if n > MOST_TABU_VERTICES or len(form.edges) <= tuning.dense_graph * n * (n - 1) / 2:
            return stage
        if FIRST_LOOK not in self._spent:
            return replace(stage, name=FIRST_LOOK, budget=tuning.clique_nodes + n * n // 16)
        start, order = traits.clique_and_order(cast(CliqueSearch, stage.search))
        reason = "a long search repays a tabu search for a large clique"
        if order is not None:
            reason = "its vertices have few colours, and are best taken colour by colour"
            stage = self._stage("cliques", reason, CliqueSearch, graph, magnitude, order=order)
        return replace(stage, reason=reason, start=graph.back(start))

    def _bernstein(self, presolved: Presolved, work: float) -> Stage | None:
        """The stage of Bernstein's bound; None if its rounding is too coarse for the tolerance."""
        terms = presolved.then(*AS_EVALUATED_POLYNOMIAL)
        with np.errstate(all="ignore"):  # An extreme total overflows, which rules this search out.
            stage = self._stage("bernstein", "it is a dense polynomial", BernsteinSearch, terms)
        search = cast(BernsteinSearch, stage.search)
        if not 4.0 * (search.rounding + terms.inner_offset.allowance) <= terms.model.tol:
            return None
        return replace(stage, budget=float(np.floor(work / search.coefficients_a_node)))

    def _careful(self, reason: str, *, limited: bool) -> Stage:
        """McCormick's bound on the objective as it is written, to the last places."""
        formula = self._formula(self._given)
        formula = formula if self._brief.branching else formula.then(*DUPLICATES)
        nodes = self._tuning.careful_work // (analyse(formula.model).tape.work + 50)
        return self._mccormick(CAREFUL, reason, formula, nodes if limited else math.inf)

    def _first_look(self, formula: Presolved) -> Stage:
        """McCormick's bound on a small budget. It leaves the local search to the next stage."""
        if nodes := traits.first_look_nodes(formula.model):
            reason = "most small formulas close soon with the cheapest bound"
            stage = self._mccormick(FIRST_LOOK, reason, formula, nodes)
        else:
            recipe = self._recipe(McCormickSearch, formula, eager=self._tuning.always_second_order)
            recipe = recipe._replace(settings=recipe.settings._replace(improve=False))
            reason = "one cheap node gives a bound before the long set-up"
            stage = Stage(FIRST_LOOK, reason, recipe, recipe.search(), 1)
        smooth = partial(self._recipe, McCormickSearch, formula, polish="smooth")
        return replace(stage, at_a_limit=lambda: self._last_starts(smooth().search(), formula))

    def _mccormick(
        self, name: str, reason: str, formula: Presolved, budget: float = math.inf
    ) -> Stage:
        """Under constraints it gets Newton's method, since no sample may be feasible by chance."""
        polish = "smooth" if formula.model.is_constrained and not formula.model.oracles else None
        choices = {"careful": name == CAREFUL, "eager": self._tuning.always_second_order}
        stage = self._stage(name, reason, McCormickSearch, formula, polish=polish, **choices)
        first = polish and self._first_point(stage.search, formula, self._tuning.most_starts)
        return replace(stage, budget=budget, start=formula.back(first.point) if first else None)

    def _last_for_quadratic(
        self,
        standard: Presolved,
        reason: str,
        relaxation: type[Search],
        exact: bool = False,
        **choices: Any,
    ) -> Stage:
        """A stage that runs to the end; or on a grid, until listing its points would be quicker."""
        model, tuning, budget = standard.model, self._tuning, math.inf
        if model.domain.integral and traits.can_be_careful(self._given.model):
            nodes = tuning.nodes_a_grid_point * min(model.domain.grid_size(), UNLIMITED)
            budget = max(nodes, tuning.least_grid_nodes)
        name = "grid" if budget < math.inf else "quadratic"
        magnitude = standard_form(model).magnitude if exact else math.inf
        return self._stage(name, reason, relaxation, standard, magnitude, budget=budget, **choices)

    def _stage(
        self,
        name: str,
        reason: str,
        relaxation: type[Search],
        presolved: Presolved,
        magnitude: float = math.inf,
        *,
        budget: float = math.inf,
        **choices: Any,
    ) -> Stage:
        recipe = self._recipe(relaxation, presolved, magnitude, **choices)
        return Stage(name, reason, recipe, recipe.search(), budget)

    def _recipe(
        self,
        relaxation: type[Search],
        presolved: Presolved,
        magnitude: float = math.inf,
        **choices: Any,
    ) -> Recipe:
        return self._brief.recipe(
            relaxation, presolved, self._given.model.tol, magnitude, **choices
        )

    def _formula(self, presolved: Presolved) -> Presolved:
        formula = presolved.then(*AS_FORMULA)
        check_defined(formula.model)
        return formula

    def _is_discrete(self, model: Model) -> bool:
        return self._brief.integer or model.decisions.binds

    def _first_point(self, search: Any, formula: Presolved, starts: int) -> Incumbent:
        """The best of the known points and of a multistart, which runs once for a model."""
        wanted, self._multistarted = self._brief.multistart and not self._multistarted, True
        return self._multistart(search, formula, starts * wanted, self._tuning.enough_repeats)

    def _last_starts(self, search: Any, formula: Presolved) -> None:
        self._multistart(search, formula, self._tuning.last_starts, math.inf)

    def _multistart(self, search: Any, formula: Presolved, starts: int, enough: float) -> Incumbent:
        known = list(map(formula.forth, self._known))
        for best in search.multistart(known, starts * self._brief.improve, enough):
            if best.value < math.inf:
                self._known[:] = [formula.back(best.point)]
        return cast(Incumbent, best)
