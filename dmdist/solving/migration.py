"""Resuming the checkpoints of formats 1 to 5, and nodes whose layout no longer exists.

Those formats hold no model, only the name of a bound. So the model is presolved again, with just
the passes that their version ran, and the nodes are rewritten in today's layout.
"""

import logging
import math
from dataclasses import replace
from typing import Any, cast

import numpy as np
from pydantic import TypeAdapter

from dmdist.analysis.formula import analyse
from dmdist.analysis.spectrum import Convexification
from dmdist.analysis.standard_form import convexification_of, standard_form
from dmdist.arrays import Floats
from dmdist.combinatorial.bernstein.search import BernsteinSearch
from dmdist.combinatorial.cliques.search import CliqueSearch
from dmdist.combinatorial.supports.grid import GridSupportSearch
from dmdist.combinatorial.supports.search import SupportSearch
from dmdist.frontend.bounds import bounds_of, range_of
from dmdist.frontend.constraints.traced import constrained
from dmdist.frontend.options_to_model import requested
from dmdist.frontend.problem import Problem, digest
from dmdist.frontend.request import Attempt, Formulation, Request
from dmdist.model.coefficients import quotient
from dmdist.model.functions import Bordered, Expression, GraphForm, Oracle
from dmdist.model.model import Model
from dmdist.oracles.terms import Terms
from dmdist.planning import traits
from dmdist.planning.brief import Brief
from dmdist.planning.planner import Planner
from dmdist.planning.stage import Recipe, Stage
from dmdist.planning.staging import CAREFUL, FIRST_LOOK, UNCONSTRAINED
from dmdist.polytope.domain import Box
from dmdist.presolve import bounds, conversions, formulas, quadratics, rows, simplex
from dmdist.presolve.chain import Pass, Presolved
from dmdist.presolve.passes import (
    AS_EVALUATED_POLYNOMIAL,
    AS_FORMULA,
    DENOMINATORS,
    DUPLICATES,
    MONOTONE,
    TO_SIMPLEX,
    without,
)
from dmdist.presolve.postsolve import Columns
from dmdist.proofs.prover import Prover
from dmdist.relaxations.convex.search import TangentSearch
from dmdist.relaxations.formula import FormulaSearch
from dmdist.relaxations.lp.search import LPSearch
from dmdist.relaxations.mccormick.search import McCormickSearch
from dmdist.relaxations.monotone.search import BlackBoxSearch
from dmdist.relaxations.perspective.diagonal import separable_part
from dmdist.relaxations.perspective.search import PerspectiveSearch
from dmdist.relaxations.qp.search import QPSearch
from dmdist.relaxations.quadratic import QuadraticSearch
from dmdist.relaxations.semidefinite.search import SemidefiniteSearch
from dmdist.result import sense_of
from dmdist.runtime.checkpoint import Checkpoint, Saved, same
from dmdist.solving.plan import Plan, brief_of, exact_plan_if_held, formulated
from dmdist.tree.boxes import BoxSearch
from dmdist.tree.nodes import BOX, BOX_NODE, KIND, box_of
from dmdist.tree.run import BOUND, SHARE
from dmdist.tree.search import Incumbent, Search, Settings, Step
from dmdist.tuning import tuning

_log = logging.getLogger("dmdist")

_PAPER = ("u1", "u2", "u3")
_OF_FORMULAS = ("linear", "tangent", "lp")
_OF_QUADRATICS: dict[str, type[Search]] = {
    "stationary": SupportSearch,
    "stationary+convex": GridSupportSearch,
    "convex": QPSearch,
    "perspective": PerspectiveSearch,
    "semidefinite": SemidefiniteSearch,
    "colouring": CliqueSearch,
}
_WITH_KINDS = ("stationary", "stationary+convex", "convex", "perspective")
_NEW_IN_2 = (
    *(formulas.take_constant, formulas.take_polynomial_offset, formulas.merge_duplicate_columns),
    *(quadratics.take_common_offsets, quadratics.merge_duplicate_columns),
    *(quadratics.take_constant, quadratics.drop_fixed_columns, *MONOTONE, *DENOMINATORS),
)


def covered(checkpoint: Checkpoint, plan: Plan, frontier: Floats, columns: int) -> Floats:
    """Nodes of the plan's search that cover some with so many columns of another meaning.

    Each keeps its bound and its variables' box, and has the root's intervals for the rest.
    """
    if not len(frontier):
        return frontier
    _log.warning(
        "The nodes in %s have a layout that no longer exists. Each is replaced by one that covers "
        "it, so some work may be repeated.",
        checkpoint.path,
    )
    return with_same_boxes(plan, frontier, columns)


def with_same_boxes(plan: Plan, frontier: Floats, columns: int) -> Floats:
    """Nodes of the plan's search, with the bounds and the variables' boxes of some others."""
    if not len(frontier):
        return frontier
    tree, n = cast(BoxSearch, plan.stage.search).tree, plan.stage.recipe.presolved.model.n
    frontier = frontier[np.argsort(frontier[:, BOUND], kind="stable")]
    boxes = np.hstack([frontier[:, BOX : BOX + n], frontier[:, BOX + columns : BOX + columns + n]])
    _, firsts, owners = np.unique(boxes, axis=0, return_index=True, return_inverse=True)
    covers = plan.search.root().repeat(len(firsts), axis=0)
    covers[:, BOUND] = frontier[firsts, BOUND]
    covers[:, SHARE] = np.bincount(owners.ravel(), frontier[:, SHARE])
    for cover, box in zip(covers, boxes[firsts]):
        lo, hi = box_of(cover, tree)
        lo[:], hi[:] = box.reshape(2, n)
    if plan.stage.recipe.presolved.value_map:
        covers[:, -1] = frontier[firsts, -1]
    return covers


def migrated(
    checkpoint: Checkpoint, problem: Problem, given: Request, prover: Prover | None
) -> tuple[Request, Plan, Step]:
    """The request, the plan and the state of an older checkpoint."""
    saved = cast(Saved, checkpoint.saved)
    with checkpoint.refusing_damage():
        old = _Old(saved.header)
        attempt, state = old.attempt(), saved.state(saved.header["rows"], "rows")
    # Before version 5 no loose bound was tightened, and from then on the attempt has the box.
    newer = () if attempt.box else (bounds.tighten_loose, simplex.scale_columns)
    passes = without(TO_SIMPLEX, bounds.find_sum_row, *newer)
    request = requested(problem, given.sign, given.options, given.ceiling, attempt, passes)
    request.notes.black_box = old.bounding in ("u1", "lipschitz")
    request = constrained(problem, request)
    exact = exact_plan_if_held(checkpoint, problem, request, prover)
    formulation = exact.formulation if exact else formulated(problem, request)
    checkpoint.check_identity(old.facts_of(problem, request, formulation, prover))
    plan = exact or Plan(formulation, old.stage(request, formulation.model))
    if not (exact or _has_its_values(plan, state.incumbent)):
        plan = Plan(formulation, old.unstripped().stage(request, formulation.model))
    method = plan.search.method
    checkpoint.check_identity({"bounding": method.bounding, "branching": method.branching})
    with checkpoint.refusing_damage():
        state = old.in_todays_layout(state, plan, checkpoint)
    return request, plan, state


def _has_its_values(plan: Plan, incumbent: Incumbent) -> bool:
    """Whether the same rising functions come off a formula, whose trace may be another by now."""
    value_map = plan.stage.recipe.presolved.value_map
    if not (value_map and isinstance(plan.stage.search, FormulaSearch)):
        return True
    if len(incumbent.point) == plan.stage.recipe.presolved.model.n:
        return False
    inner = incumbent.point[plan.stage.recipe.presolved.model.n]
    return inner == math.inf or math.isclose(value_map.value(inner), incumbent.value, rel_tol=1e-9)


class _Old:
    """The header of such a file."""

    def __init__(self, header: dict[str, Any]) -> None:
        self._version, self._identity = header["version"], header["identity"]
        self._attempt = dict(header["attempt"]) if self._version > 1 else {"presolve": False}
        self.bounding, self._layout = self._identity["bounding"], list(self._identity["row layout"])
        self._unwanted: tuple[Pass, ...] = () if self._attempt.get("presolve", True) else _NEW_IN_2
        if self._version < 5 or not self._attempt.get("magnify", True):
            self._unwanted += (quadratics.magnify,)

    def unstripped(self) -> "_Old":
        """This header, to be searched with every function left on the objective."""
        self._unwanted += MONOTONE
        return self

    def attempt(self) -> Attempt:
        old = self._attempt | {"infeasible_points": self._attempt.get("strays", ())}
        spent = [UNCONSTRAINED] * old.get("constrained", False)
        spent += [FIRST_LOOK, "convex", "bernstein"] * old.get("final", False)
        spent += [CAREFUL] * (not old.get("limited", True))
        fields = {name: old[name] for name in Attempt._fields if name in old}
        return TypeAdapter(Attempt).validate_python(fields | {"spent": spent})

    def facts_of(
        self, problem: Problem, request: Request, formulation: Formulation, prover: Prover | None
    ) -> dict[str, Any]:
        """The identity that its version would have given this problem."""
        options, domain, cardinality = request.options, request.domain, request.model.cardinality
        limits = digest(domain.lo, domain.hi)
        if request.constraints and limits != self._identity["lower or upper"]:
            limits = digest(*_bounds_before_5(request.constraints.stated))
        given = *bounds_of(problem.n, options), np.array(range_of(options))
        facts = {
            "n": problem.n,
            "sense": sense_of(request.sign),
            "m": options.m and int(domain.mass),
            "total": request.total,
            "lower or upper": limits,
            "given bounds": request.attempt.box and digest(*given),
            "off_grid": options.off_grid,
            "objective": problem.fingerprint(formulation.values, domain),
            "shift by lower": None
            if request.transform.is_plain
            else digest(request.transform.shift),
            "max_nonzero": options.max_nonzero,
            "threshold": digest(cardinality.above) if cardinality.binds else None,
            "list of constraints": request.constraints and request.constraints.fingerprint(),
            "question": "optimum" if math.isinf(request.ceiling) else "sign",
            "exact problem": prover.digest if prover and request.attempt.exact else None,
        }
        is_graph = isinstance(formulation.model.objective, GraphForm)  # Its tol is not the user's.
        return facts if is_graph else facts | {"tol": formulation.tol}

    def stage(self, request: Request, model: Model) -> Stage:
        """The stage that it was in. Where that cannot be, any stage, which is then refused."""
        brief, attempt = brief_of(request), request.attempt
        planned = Planner(model, brief, []).next_stage(attempt.spent, careful=attempt.careful)
        if model.infeasible or isinstance(model.objective, Oracle):
            return planned
        if (recipe := self._recipe(request, brief, model)) is None:
            return planned
        search, presolved = recipe.search(), recipe.presolved
        relaxed = self._is_relaxed(model, brief)
        stage = Stage("resumed", "its checkpoint was in it", recipe, search, relaxed=relaxed)
        if relaxed:
            budget = tuning().unconstrained_nodes * presolved.model.n**2
            return replace(stage, name=UNCONSTRAINED, budget=budget)
        if planned.search.method.bounding == search.method.bounding:
            return replace(stage, name=planned.name, budget=planned.budget)
        return stage

    def in_todays_layout(self, state: Step, plan: Plan, checkpoint: Checkpoint) -> Step:
        """The state, with its nodes and its point as today's search has them."""
        presolved, (frontier, incumbent, counters) = plan.stage.recipe.presolved, state
        width = len(plan.stage.search.seed(None))
        extra, n = len(incumbent.point) - width, presolved.model.n  # One for each rising function.
        kept = bool(extra and presolved.value_map)
        incumbent = incumbent._replace(point=incumbent.point[: width + kept])
        layout, columns = self._expected_layout(plan), 0
        if self.bounding in _OF_FORMULAS and not same(layout[:3], self._layout[:3]):
            if self._version >= 5:
                raise checkpoint.refusal("belongs to another problem: its formula differs")
            _log.warning(
                "%s is from an earlier dmdist, and is matched to this formula by its values at "
                "sample points alone. If you have edited the formula, remove it.",
                checkpoint.path,
            )
        elif self.bounding in _OF_QUADRATICS and not same(layout[:1], self._layout[:1]):
            raise checkpoint.refusal("belongs to another problem: its order of variables differs")
        if not len(frontier):
            return Step(frontier, incumbent, counters)
        nodes, inner_bounds = np.hsplit(frontier, [frontier.shape[1] - extra])
        if self.bounding in _WITH_KINDS and nodes.shape[1] >= BOX + 3 * n:
            # They had lo, hi, a point, and the ends of the directions' intervals.
            header, lo, hi, point, ends = np.hsplit(nodes, BOX + n * np.arange(4))
            near, far = np.hsplit(ends, 2)
            nodes, columns = np.hstack([header, lo, near, hi, far, point]), n + near.shape[1]
        elif isinstance(plan.stage.search, BoxSearch):
            nodes = np.insert(nodes, KIND, BOX_NODE, axis=1)
            columns = (nodes.shape[1] - BOX) // 2
        frontier = np.hstack([nodes, inner_bounds[:, : int(kept)]])
        if self.bounding == "perspective":
            frontier = with_same_boxes(plan, frontier, columns)
        elif columns > n and not same(layout, self._layout):
            frontier = covered(checkpoint, plan, frontier, columns)
        return Step(frontier, incumbent, counters)

    def _expected_layout(self, plan: Plan) -> list[float]:
        """The numbers that its version would have stored, if the nodes mean the same today."""
        presolved, search = plan.stage.recipe.presolved, plan.stage.search
        if isinstance(search, FormulaSearch):
            return [*search.tape.moments(), *search.layout()]
        if not isinstance(search, QuadraticSearch):
            return self._layout
        order = np.arange(plan.formulation.model.n)
        for step in presolved.way_back:
            order = order[step.order] if isinstance(step, Columns) else order
        return [float(order @ np.sqrt(np.arange(len(order)))), *search.layout()]

    def _recipe(self, request: Request, brief: Brief, model: Model) -> Recipe | None:
        bounding, careful, given = self.bounding, request.attempt.careful, Presolved(model)
        if (brief.bounding if not careful else None) != (bounding if bounding in _PAPER else None):
            return None
        if bounding in _PAPER:
            terms = given.then(*self._passes(AS_EVALUATED_POLYNOMIAL))
            return brief.recipe(BlackBoxSearch, terms, model.tol, bounding=bounding)
        as_written = careful or brief.branching or model.oracles
        presolved = given if as_written else self._stripped(given, brief)
        if bounding == "bernstein":
            terms = presolved.then(*self._passes(AS_EVALUATED_POLYNOMIAL))
            is_polynomial = isinstance(terms.model.objective, Terms)
            return brief.recipe(BernsteinSearch, terms, model.tol) if is_polynomial else None
        if bounding in _OF_FORMULAS:
            merging = () if brief.branching else DUPLICATES
            formula = presolved.then(*self._passes((*AS_FORMULA, *merging)))
            return self._for_formula(brief, formula, model.tol, careful)
        return self._for_quadratic(brief, presolved, model) if bounding in _OF_QUADRATICS else None

    def _stripped(self, presolved: Presolved, brief: Brief) -> Presolved:
        """The model with monotone functions off and denominators bounded, down to a quadratic."""
        while isinstance(presolved.model.objective, Expression):
            standard = traits.as_standard_form(presolved, brief)
            if standard and not traits.is_better_as_formula(standard.model):
                break
            formula = presolved.then(*self._passes(AS_FORMULA))
            inner = formula.then(*self._passes(MONOTONE * math.isinf(brief.ceiling)))
            if inner is formula and not (
                self.bounding == "tangent" and traits.is_convex(formula.model)
            ):
                inner = formula.then(*self._passes(DENOMINATORS))
            if inner is formula:
                break
            presolved = inner
        return presolved

    def _for_formula(self, brief: Brief, formula: Presolved, tol: float, careful: bool) -> Recipe:
        analysis = analyse(formula.model)
        if self.bounding == "tangent" and analysis.convex_once_merged:
            return brief.recipe(TangentSearch, formula, tol)
        polish = "smooth" if formula.model.is_constrained and not formula.model.oracles else None
        if self.bounding == "lp":
            relaxed = analysis.for_cutting_planes
            recipe = brief.recipe(LPSearch, formula, tol, relaxed=relaxed, polish="smooth")
            return recipe._replace(settings=recipe.settings._replace(pseudocosts=False))
        return brief.recipe(McCormickSearch, formula, tol, polish=polish, careful=careful)

    def _for_quadratic(self, brief: Brief, presolved: Presolved, model: Model) -> Recipe | None:
        choices: dict[str, Any] = {}
        if not isinstance(model.objective, GraphForm):
            presolved = presolved.then(conversions.to_matrix)
            if not isinstance(presolved.model.objective, Bordered):
                return None
            if self._is_relaxed(model, brief):
                presolved = traits.without_constraints(presolved)
            merging = quadratics.merge_duplicate_columns, quadratics.drop_fixed_columns
            unwanted = *self._unwanted, *merging * (self.bounding == "colouring")
            presolved = traits.standard_form_of(presolved, brief, *unwanted)
        if self.bounding == "colouring":
            if not isinstance(model.objective, GraphForm):
                presolved = presolved.then(quadratics.to_graph)
            if not isinstance(presolved.model.objective, GraphForm):
                return None
            if self._version >= 3 and self._attempt["final"] and self._attempt["reorder"]:
                search = CliqueSearch(presolved.model, Settings())
                choices["order"] = traits.clique_and_order(search)[1]
        elif self.bounding in ("convex", "perspective"):
            found, n = convexification_of(presolved.model), presolved.model.n
            spectral = self._identity["branching"] == "spectral"
            fits = found is not None and spectral == bool(len(found.depths))
            if self.bounding == "perspective":
                matrix = standard_form(presolved.model).matrix
                doubt = found.rounding if found else 0.0
                diagonal = np.zeros(n) if doubt else separable_part(matrix, np.ones(n))
                choices = {"diagonal": diagonal, "doubt": doubt}
            else:
                choices["convexification"] = found if fits else Convexification.unknown(n)
        return brief.recipe(_OF_QUADRATICS[self.bounding], presolved, model.tol, **choices)

    def _is_relaxed(self, model: Model, brief: Brief) -> bool:
        """Whether its search cannot take the model's constraints, and so was run without them."""
        if self.bounding not in ("stationary", "stationary+convex", "colouring"):
            return False
        if isinstance(model.objective, GraphForm):
            return False
        standard = traits.as_standard_form(self._stripped(Presolved(model), brief), brief)
        if standard is None:
            return False
        return traits.has_side_constraints(standard.model) or (
            self.bounding == "colouring" and model.is_constrained
        )

    def _passes(self, passes: tuple[Pass, ...]) -> tuple[Pass, ...]:
        return without(passes, *self._unwanted)


def _bounds_before_5(stated: Model) -> Box:
    """The domain's bounds, when those from single rows were not yet rounded outwards."""
    domain, scaled = stated.domain, Presolved(stated).then(rows.scale).model.rows.others
    lo, hi = domain.lo.copy(), domain.hi.copy()
    for row, *sides, _ in zip(*scaled.picked(np.count_nonzero(scaled.matrix, axis=1) == 1)):
        i = int(np.abs(row).argmax())
        least, most = sorted(float(quotient(float(side), float(row[i]))) + 0.0 for side in sides)
        lo[i], hi[i] = max(lo[i], least), min(hi[i], most)
    return lo, np.where(hi < lo + domain.mass - lo.sum(), hi, math.inf)
