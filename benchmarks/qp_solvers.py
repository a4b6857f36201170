"""The active-set method with rows beside DAQP, on the QPs that a tree would ask of either."""

import importlib.util
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import dmdist
from benchmarks import instances
from benchmarks.report import Settings, geometric_mean, require, table, timed
from dmdist.arrays import Floats
from dmdist.frontend.constraints.traced import constrained
from dmdist.options import parse_options
from dmdist.solving.plan import first_plan
from dmdist.solving.requests import make_request
from dmdist.tree.nodes import BOX
from dmdist.tree.search import Budget, Incumbent

_DEPTH, _REPEATS = 8, 9
_EQUALITY = 5  # In DAQP's own code.


def _least_seconds(call: Callable[[], object]) -> float:
    return min(timed(call)[1] for _ in range(_REPEATS))


def _our_dive(Q: Floats, rows: dmdist.Constraint) -> Iterator[tuple[Any, ...]]:
    """Each node's QP, value and seconds. A child halves the largest variable of its parent."""
    problem, options = dmdist.Quadratic(Q), {"constraints": rows, "local_search": False}
    request = constrained(problem, make_request(problem, "minimize", parse_options(options)))
    search: Any = first_plan(problem, request).search
    node, n, none = search.root(), len(Q), Incumbent(math.inf, np.full(len(Q), math.nan))
    idle = _least_seconds(partial(search.advance, node, none, Budget(0)))
    upper = node[0, BOX + n : BOX + 2 * n]
    for _ in range(_DEPTH):
        solve = partial(search.advance, node, none, Budget(1))
        value, point = solve().incumbent
        yield search.form, upper.copy(), value, _least_seconds(solve) - idle
        node[0, -n:], upper[point.argmax()] = point, 0.5 * point.max()


def _daqps_dive(form: Any, uppers: list[Floats], *, anew: bool) -> Iterator[tuple[float, float]]:
    """Each node's value and seconds. With `anew`, each has to factorise its matrix."""
    import daqp

    n, (matrix, least, most, _), hessian = len(form.matrix), form.rows, 2.0 * form.matrix
    rows, lower = np.vstack([np.ones(n), matrix]), np.concatenate([np.zeros(n), [1.0], least])
    sense, model, tiny = np.zeros(len(lower), dtype=np.intc), daqp.Model(), daqp.Model()
    sense[n] = _EQUALITY
    tiny.setup(np.eye(1), np.zeros(1), np.eye(1), one := np.ones(1))
    idle = _least_seconds(lambda: (tiny.update(bupper=one), tiny.solve()))
    for depth, upper in enumerate(np.concatenate([each, [1.0], most]) for each in uppers):
        prepare = partial(model.update, hessian if anew else None, bupper=upper)
        if not depth:
            prepare = partial(model.setup, hessian, np.zeros(n), rows, upper, lower, sense)
        before, ((_, value, flag, _), seconds) = timed(prepare)[1], timed(model.solve)
        require(flag > 0, "DAQP has failed")
        yield value, before + seconds - idle


def _microseconds(n: int, count: int, seed: int) -> list[float]:
    A, b = instances.cutting_rows(n, count, seed)
    Q, rows = 1e4 * instances.sample_covariance(n, seed), dmdist.Constraint(A, upper=1.07 * b)
    forms, uppers, values, ours = map(list, zip(*_our_dive(Q, rows)))
    theirs = []
    for anew in (False, True):
        dives = np.array([[*_daqps_dive(forms[0], uppers, anew=anew)] for _ in range(_REPEATS)])
        require(np.allclose(dives[0, :, 0], values, rtol=1e-5), "DAQP has other values")
        theirs.append(dives[:, :, 1].min(axis=0))
    seconds = ours[0], theirs[0][0], *(np.mean(each[1:]) for each in (ours, *theirs))
    return [max(1e6 * each, 1.0) for each in seconds]  # Less is lost in the noise of the calls.


def run(settings: Settings) -> list[str]:
    """The section's paragraphs."""
    if not importlib.util.find_spec("daqp"):
        return ["Skipped: this needs DAQP."]
    rows = []
    for n, count in settings.pick(
        ((30, 10), (100, 10), (300, 10), (300, 50), (600, 10)), ((30, 10),)
    ):
        times = zip(*(_microseconds(n, count, seed) for seed in range(settings.pick(3, 1))))
        rows.append([n, count, *map(geometric_mean, times)])
    children = "child, dmdist", "child, DAQP", "child with a new matrix, DAQP"
    return [table(["n", "rows", "root, dmdist", "root, DAQP", *children], rows)]
