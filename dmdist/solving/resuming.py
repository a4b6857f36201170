"""What a checkpoint holds of a solve, and taking the solve up from that.

It holds the stage's presolved model, the way back from it, and the recipe of its search. So the
open nodes keep their meaning, whatever presolve and the planner would do today. Only the user's
own code comes from the caller. A fingerprint shows that a formula is the same, and a black box has
to repeat some of its known values.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, cast

import numpy as np

from dmdist.analysis.spectrum import Convexification
from dmdist.blocks import Block
from dmdist.display.text import printable
from dmdist.errors import BrokenPromiseError
from dmdist.frontend.bounds import bounds_of, integers_of, one_each, range_of
from dmdist.frontend.constraints.traced import constrained
from dmdist.frontend.options_to_model import checked_request
from dmdist.frontend.problem import Problem, digest
from dmdist.frontend.request import Attempt, Beyond, Formulation, Known, Notes, Request
from dmdist.model.constraints import NonlinearConstraint
from dmdist.model.functions import Bordered, Expression, GraphForm, Oracle, QuadraticForm
from dmdist.model.model import Indicator, Model
from dmdist.model.sparse_rows import SparseRows
from dmdist.oracles.calls import current_calls
from dmdist.oracles.known_values import Sample, keys_of
from dmdist.oracles.terms import Terms
from dmdist.planning.stage import Recipe, Stage
from dmdist.polytope.cardinality import Cardinality
from dmdist.polytope.domain import Domain
from dmdist.polytope.duplicates import DuplicateColumns
from dmdist.polytope.transform import Transform
from dmdist.presolve.chain import Presolved
from dmdist.presolve.postsolve import Columns, Layer, Substitution
from dmdist.presolve.substitution import Definitions
from dmdist.proofs.prover import Prover
from dmdist.result import PlanStep, sense_of
from dmdist.runtime.checkpoint import Checkpoint, Saved, same
from dmdist.runtime.codec import Encoded, decode, encode
from dmdist.solving.migration import covered, migrated, with_same_boxes
from dmdist.solving.plan import Plan, exact_plan_if_held, formulated, storable_recipe
from dmdist.solving.reporting import Reporter
from dmdist.solving.standing import Best, Standing
from dmdist.tree.boxes import BoxSearch
from dmdist.tree.search import Goal, Incumbent, Settings, Step

_FIRST_WITH_A_MODEL, _FIRST_WITH_VALUES = 6, 7  # Versions of the format.
_VALUES_ASKED_AGAIN = 4
_OF_A_STAGE = "name", "reason", "budget", "relaxed", "awaits", "work"

# These names, and those of their fields, are part of the file format.
RECORDS = (
    *(Model, Indicator, SparseRows, NonlinearConstraint, Cardinality, Domain, Transform),
    *(Bordered, QuadraticForm, GraphForm, Terms, Expression),
    *(Presolved, Layer, Columns, Substitution, Definitions, DuplicateColumns),
    *(Recipe, Settings, Goal, Convexification, Attempt, Beyond, Known, PlanStep, Standing, Best),
)


def describe(
    checkpoint: Checkpoint,
    problem: Problem,
    request: Request,
    plan: Plan,
    steps: tuple[PlanStep, ...],
    prover: Prover | None,
) -> None:
    """Tells a checkpoint what its next saves are of. `steps` are the stages that have ended."""
    stage = plan.stage
    untraced = request.constraints.untraced if request.constraints else request.model
    checkpoint.identity = _of_options(problem, request)
    checkpoint.identity |= _of_functions(problem, request, plan.formulation, request.domain, prover)
    boxes = stage.search if isinstance(stage.search, BoxSearch) else None
    description = {
        "simplex": untraced,
        "transform": request.transform,
        "sampled": request.domain,
        "attempt": request.attempt,
        "plan": steps,
        "stage": {name: getattr(stage, name) for name in _OF_A_STAGE},
        "recipe": storable_recipe(stage.recipe),
        "black box": isinstance(plan.formulation.model.objective, Oracle),
        "layout": stage.search.layout(),
        "columns": boxes and len(boxes.tree.discrete),
        "standing": checkpoint.standing,
    }
    checkpoint.description = encode(description)


def resumed(
    checkpoint: Checkpoint, problem: Problem, request: Request, prover: Prover | None
) -> tuple[Request, Plan, Step, tuple[PlanStep, ...]]:
    """The request, the plan and the state that a checkpoint holds, and the stages before those."""
    assert checkpoint.saved is not None
    header, steps = checkpoint.saved.header, tuple[PlanStep, ...]()
    if header["version"] < _FIRST_WITH_A_MODEL:
        request, plan, state = migrated(checkpoint, problem, request, prover)
    else:
        request, plan, state, steps = _restored(checkpoint, problem, request, prover)
    if broken := header.get("broken_promise"):
        raise BrokenPromiseError(
            f"{printable(broken)}\nThat was seen before the checkpoint {checkpoint.path} was "
            "saved. Once it is mended, remove that file."
        )
    fresh = plan.begin([] if request.start is None else [request.start])
    with checkpoint.refusing_damage():
        frontier = state.frontier.reshape(len(state.frontier), fresh.frontier.shape[1])
        point = state.incumbent.point.reshape(fresh.incumbent.point.shape)
    incumbent = Incumbent(state.incumbent.value, point)
    if not Reporter(problem, request, plan, None, steps).confirms(incumbent):
        raise checkpoint.refusal(
            "belongs to another problem: its best point has another value here"
        )
    _take_known_values(checkpoint, plan)
    checkpoint.saved = None
    return (
        request,
        plan,
        Step(frontier, incumbent.or_better(fresh.incumbent), state.counters),
        steps,
    )


def _take_known_values(checkpoint: Checkpoint, plan: Plan) -> None:
    """Holds them against this run's probes and a few new calls, and then trusts them."""
    calls, functions, samples = current_calls(), plan.search.functions(), []
    with checkpoint.refusing_damage():
        stored = list(cast(Saved, checkpoint.saved).known())
    for name, points, values in stored:
        own = calls.memory.get(functions[name].identity) if name in functions else None
        if own is None or own.width != points.shape[1]:
            raise checkpoint.refusal(f"belongs to another problem: it has values of another {name}")
        asked = np.array([key in own.by_key for key in keys_of(points)], dtype=bool)
        asked[:: -1 - len(points) // _VALUES_ASKED_AGAIN] = True
        samples.append((Sample(own.function, points, values), asked))
    answers = calls.answer([(sample.function, sample.points[asked]) for sample, asked in samples])
    for (sample, asked), here in zip(samples, answers):
        if sample._replace(values=sample.values[asked]).first_difference(here) is not None:
            raise checkpoint.refusal(
                f"belongs to another problem: its {sample.function.name} has other values here"
            )
    for sample, _ in samples:
        calls.remember(sample)


def _restored(
    checkpoint: Checkpoint, problem: Problem, given: Request, prover: Prover | None
) -> tuple[Request, Plan, Step, tuple[PlanStep, ...]]:
    saved = cast(Saved, checkpoint.saved)
    with checkpoint.refusing_damage():
        checkpoint.check_identity(_of_options(problem, given))
        held = decode(Encoded(saved.members["stage.json"], saved.members["arrays"]), RECORDS)
        state, recipe = saved.state(saved.header["open"]), held["recipe"]
        request = replace(
            given, model=held["simplex"], transform=held["transform"], attempt=held["attempt"]
        )
        request = replace(request, notes=Notes(black_box=held["black box"]))
    request = constrained(problem, checked_request(problem, request))
    exact = exact_plan_if_held(checkpoint, problem, request, prover)
    formulation = exact.formulation if exact else formulated(problem, request)
    facts = _of_functions(problem, request, formulation, held["sampled"], prover)
    if saved.header["version"] < _FIRST_WITH_VALUES:
        facts["objective"] = problem.fingerprint(formulation.values, held["sampled"])
    checkpoint.check_identity(facts)
    if exact:
        return request, exact, state, held["plan"]
    with checkpoint.refusing_damage():
        model, own = recipe.presolved.model, formulation.model
        objective = own.objective if model.objective is None else model.objective
        model = model.changed(objective=objective, oracles=own.oracles)
        recipe = recipe._replace(
            presolved=recipe.presolved._replace(model=model),
            settings=recipe.settings._replace(improve=request.options.local_search),
        )
        if (
            is_outdated := "convexification" in recipe.choices
            and recipe.relaxation == "perspective"
        ):
            doubt = recipe.choices["convexification"].rounding
            recipe = recipe._replace(
                choices={"diagonal": recipe.choices["diagonal"], "doubt": doubt}
            )
        plan = Plan(formulation, Stage(**held["stage"], recipe=recipe, search=recipe.search()))
        if is_outdated:
            state = state._replace(frontier=with_same_boxes(plan, state.frontier, held["columns"]))
        elif not same(plan.search.layout(), list(held["layout"])):
            state = state._replace(
                frontier=covered(checkpoint, plan, state.frontier, held["columns"])
            )
    return request, plan, state, held["plan"]


def standing_in(checkpoint: Checkpoint, blocks: list[Block]) -> Standing:
    """What a checkpoint holds of the combinations of choices."""
    saved = cast(Saved, checkpoint.saved)
    with checkpoint.refusing_damage():
        checkpoint.check_identity({"variables": blocks_text(blocks)})
        held = decode(Encoded(saved.members["stage.json"], saved.members["arrays"]), RECORDS)
        return Standing(*held["standing"])


def blocks_text(blocks: Iterable[Block]) -> str | None:
    """The names and the sizes of some blocks; None if there are none."""
    return ", ".join(f"{b.name}:{len(b.values or b.labels or ' ')}" for b in blocks) or None


def fingerprint_of(problem: Problem, request: Request) -> tuple[Any, ...]:
    """What tells a request from others, in a few numbers, since there may be a thousand."""
    request, found = constrained(problem, request), list[Any]()
    facts = _of_functions(problem, request, formulated(problem, request), request.domain, None)
    for fact in (_of_options(problem, request) | facts).values():
        if isinstance(fact, list):
            weights = 2.0 + np.sin(np.arange(len(fact)))
            found += [float(weights @ np.arcsinh(np.abs(np.nan_to_num(np.array(fact, float)))))]
        else:
            found += [fact if isinstance(fact, float) else str(fact)[:12]]
    return tuple(found)


def _of_options(problem: Problem, request: Request) -> dict[str, Any]:
    options, total = request.options, range_of(request.options)
    lower, upper = bounds_of(problem.n, options)
    with np.errstate(invalid="ignore"):
        upper = np.where(upper >= lower + (total[1] - lower.sum()), math.inf, upper)
    return {
        "variables": blocks_text(getattr(problem.text_names, "blocks", {}).values()),
        "n": problem.n,
        "sense": sense_of(request.sign),
        "m": options.m,
        "total": total[0] if total[0] == total[1] else repr(total),
        "lower or upper": digest(lower + 0.0, upper + 0.0),
        "off_grid": options.off_grid,
        "max_nonzero": options.max_nonzero,
        "threshold": digest(one_each(options.threshold, problem.n, "threshold")),
        "question": "optimum" if math.isinf(request.ceiling) else "sign",
        "tol": options.tol or None,
        "rel_tol": options.rel_tol,
        "integer": digest(integers) if (integers := integers_of(problem, options)).any() else None,
        "branching": "unit" if options.branching == "unit" else "bisect",
    }


def _of_functions(
    problem: Problem,
    request: Request,
    formulation: Formulation,
    sampled: Domain,
    prover: Prover | None,
) -> dict[str, Any]:
    objective, tape = formulation.model.objective, formulation.tape
    return {
        "list of constraints": request.constraints and request.constraints.fingerprint(),
        "bounding": objective.bounding
        if isinstance(objective, Oracle)
        else request.options.bounding,
        "objective": formulation.fingerprint()
        if formulation.fingerprint
        else problem.fingerprint(formulation.values, sampled),
        "formula": tape and tape.moments(),
        "exact problem": prover.digest if prover and request.attempt.exact else None,
    }
