"""A problem's model with the stage that searches it, and the steps that lead to those."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.frontend.bounds import bounds_of
from dmdist.frontend.problem import Problem
from dmdist.frontend.request import Formulation, Request
from dmdist.model.functions import Expression, GreyBox, Oracle
from dmdist.planning.brief import Brief
from dmdist.planning.planner import Planner
from dmdist.planning.stage import Recipe, Stage
from dmdist.presolve.chain import Presolved
from dmdist.presolve.postsolve import Layer
from dmdist.proofs.prover import Prover
from dmdist.runtime.checkpoint import Checkpoint
from dmdist.runtime.codec import encode
from dmdist.tree.search import Counters, Goal, Incumbent, Search, Settings, Step


class Plan(NamedTuple):
    """What is searched now. It maps points and values between the search and the request."""

    formulation: Formulation
    stage: Stage

    @property
    def search(self) -> Search:
        """The search that the coordinator runs."""
        return self.stage.complete

    @property
    def tol(self) -> float:
        """The gap that it is to prove."""
        return self.formulation.tol

    @property
    def offset(self) -> Layer:
        """The objective is the search's value plus this constant, to within its allowance."""
        return self.stage.recipe.presolved.outer_offset

    def locate(self, incumbent: Incumbent) -> Floats:
        """An incumbent's point in the units of the request's domain."""
        return self.stage.recipe.presolved.back(self.search.locate(incumbent.point))

    def begin(self, known: list[Floats]) -> Step:
        """The root, with the best incumbent that the stage's start or any other point gives."""
        starts = known if self.stage.start is None else [self.stage.start, *known]
        distinct = {start.tobytes(): self.stage.recipe.presolved.forth(start) for start in starts}
        steps = [self.search.begin(start) for start in distinct.values()] or [self.search.begin()]
        model = self.stage.recipe.presolved.model
        if (
            model.indicators
            and (obvious := model.decisions.obvious_point(model.domain)) is not None
        ):
            steps.append(self.search.begin(obvious))
        best = min(steps, key=lambda step: step.incumbent.value)
        return best._replace(counters=sum((step.counters for step in steps), Counters()))

    def has_the_nodes_of(self, other: "Plan") -> bool:
        """Whether this search can go on with the open nodes of that one."""
        ours, theirs = self.stage.recipe, other.stage.recipe
        if (ours.relaxation, ours.goal) != (
            theirs.relaxation,
            theirs.goal,
        ) or self.stage.is_at_a_level:
            return False
        if self.search.layout() != other.search.layout():
            return False
        # A model from a checkpoint is another object, though it may be the same model.
        mine, stored = ours.presolved, theirs.presolved
        return mine.model is stored.model or encode(storable(mine)) == encode(storable(stored))


def formulated(problem: Problem, request: Request) -> Formulation:
    """The problem's model. The objective of an infeasible one is not read: it may be undefined."""
    if request.model.infeasible:
        return Formulation(request.model, request.transformed(problem.values), 0.0, degree=0)
    return problem.plan(request)


def brief_of(request: Request, *, short: bool = False) -> Brief:
    """What the planner is to know of a request."""
    options, attempt = request.options, request.attempt
    return Brief(
        request.integer,
        options.local_search,
        request.paper_bound,
        None if options.branching == "auto" else options.branching,
        request.ceiling,
        default_tol=options.tol is None,
        short=short,
        multistart=not (attempt.narrowings and attempt.known),  # A narrowing has done the looking.
        rel_tol=options.rel_tol or 0.0,
        cutoff=attempt.cutoff,
        derived=np.isinf(bounds_of(request.model.n - 1, options))
        if request.transform.slack
        else None,
    )


def first_plan(problem: Problem, request: Request, spent: tuple[str, ...] = ()) -> Plan:
    """The first plan that is not spent, for a request whose constraints are traced."""
    formulation = formulated(problem, request)
    return Plan(formulation, Planner(formulation.model, brief_of(request), []).next_stage(spent))


def exact_plan(problem: Problem, request: Request, prover: Prover) -> Plan:
    """The plan of the search that writes a proof. It has the problem in exact numbers."""
    search, tol = prover.search(request)
    recipe = Recipe("", Presolved(request.model), Settings(), {}, Goal())
    stage = Stage("proof", "an exact proof was asked for", recipe, search)
    return Plan(Formulation(request.model, problem.values, tol), stage)


def storable(presolved: Presolved) -> Presolved:
    """A presolved model without its black boxes, or the tape that can be laid out again."""
    objective = presolved.model.objective
    if isinstance(objective, Expression):
        objective = objective._replace(layout=None)
    objective = None if isinstance(objective, Oracle | GreyBox) else objective
    return presolved._replace(model=replace(presolved.model, objective=objective, oracles=()))


def storable_recipe(recipe: Recipe) -> Recipe:
    """A recipe whose model is storable, as is that of any recipe within it."""
    inner = {k: storable_recipe(v) for k, v in recipe.choices.items() if isinstance(v, Recipe)}
    return recipe._replace(presolved=storable(recipe.presolved), choices=recipe.choices | inner)


def exact_plan_if_held(
    checkpoint: Checkpoint, problem: Problem, request: Request, prover: Prover | None
) -> Plan | None:
    """The plan of a proof, if a checkpoint was saved in the middle of one."""
    if not request.attempt.exact:
        return None
    if prover is None:
        raise checkpoint.refusal("holds an exact proof, and none is asked for")
    return exact_plan(problem, request, prover)
