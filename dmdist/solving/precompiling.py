"""Filling the kernel cache ahead of time, by setting up one small problem for each kernel."""

import logging
import math
import multiprocessing
import signal
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dmdist.compiler.cache import cache_folder
from dmdist.cpus import local_cpus
from dmdist.errors import FileError
from dmdist.frontend.black_box import black_box
from dmdist.frontend.constraints.traced import constrained
from dmdist.frontend.fitted.kernels import Radial
from dmdist.frontend.fitted.rows import Row
from dmdist.frontend.options_to_model import requested
from dmdist.frontend.problem import Problem
from dmdist.frontend.problems.clique import MotzkinStraus
from dmdist.frontend.problems.dm import DM
from dmdist.frontend.problems.formula import Formula
from dmdist.frontend.problems.lipschitz import Lipschitz
from dmdist.frontend.problems.mixed import MixedMonotone
from dmdist.frontend.problems.polynomial import Polynomial
from dmdist.frontend.problems.quadratic import Quadratic
from dmdist.graph import Graph
from dmdist.options import parse_options
from dmdist.oracles.calls import Calls, using
from dmdist.planning.staging import FIRST_LOOK
from dmdist.solving.plan import first_plan
from dmdist.tape.evaluation import values_and_gradients
from dmdist.tree.search import Budget
from dmdist.tuning import tuned

_INDEFINITE = np.array([[1.0, 3.0, -2.0], [3.0, 2.0, 0.0], [-2.0, 0.0, -5.0]])
_RETURNS = np.sin(np.arange(600.0)).reshape(-1, 3)


def _first(*vectors: Any) -> float:
    return float(np.asarray(vectors[0])[0])


def _with_a_kernel_model(x: Any) -> Any:
    if x.dtype != object:
        return np.exp(-0.5 * x @ x)
    return Radial(math.inf, 1.0).weighted(Row(list(x)).numbers, np.zeros((1, 2)), np.ones(1))


# The slowest to compile come first.
EXAMPLES: dict[str, Callable[[], tuple[Problem, dict[str, Any]]]] = {
    "nonconvex formulas": lambda: (Formula("sin(9*x1) * exp(x1) + x2"), {"relaxation": "lp"}),
    "fitted models": lambda: (Formula(_with_a_kernel_model, n=2), {}),
    "convex formulas": lambda: (Formula("exp(x1) + x2"), {}),
    "small formulas": lambda: (Formula("sin(9*x1) + x2"), {}),
    "quadratics on a grid or with upper": lambda: (Quadratic(_INDEFINITE), {"m": 5}),
    "convex quadratics": lambda: (Quadratic(np.diag([1.0, 2.0, 3.0])), {"upper": 0.5}),
    "convex quadratics with max_nonzero": lambda: (Quadratic(np.eye(13)), {"max_nonzero": 2}),
    "formulas with counts": lambda: (
        Formula("sum(exp(x)) + sum(x > 0)", n=3),
        {"relaxation": "convex", "spent": (FIRST_LOOK,)},
    ),
    "formulas with black boxes": lambda: (
        Formula("g(x1) * x2", constants={"g": black_box(math.exp, convex=True)}),
        {"m": 5},
    ),
    "DM": lambda: (DM(_first, n=2), {"m": 5}),
    "the paper's bounds on polynomials": lambda: (
        Quadratic(_INDEFINITE),
        {"m": 5, "bounding": "u1"},
    ),
    "dense polynomials": lambda: (Polynomial({(k, 9 - k): (-1.0) ** k for k in range(10)}), {}),
    "moments": lambda: (
        Formula(lambda x: np.sin(np.sum((_RETURNS @ x) ** 3)), n=3),
        {"relaxation": "bernstein formula"},
    ),
    "Lipschitz": lambda: (Lipschitz(_first, 1.0, n=2), {"m": 5}),
    "MixedMonotone": lambda: (MixedMonotone(_first, n=2), {"m": 5}),
    "constraints": lambda: (MixedMonotone(_first, n=3), {"m": 5, "constraints": "x1 <= x2"}),
    "cliques": lambda: (
        Quadratic(np.eye(3)[::-1] * [1, 0, 1] + np.eye(3)),
        {"m": 5, "spent": (FIRST_LOOK,)},
    ),
    "weighted cliques": lambda: (MotzkinStraus(Graph.of(range(2), [0, 1]), np.ones(2)), {}),
    "variables without bounds": lambda: (Formula("x1"), {"total": None}),
    "indefinite quadratics": lambda: (Quadratic(_INDEFINITE), {}),
}


def compile_all() -> Iterator[str]:
    """Compiles every kernel that the cache lacks, and names each kind of problem as it is done."""
    if cache_folder() is None:
        raise FileError("No folder can be written for the kernels. Name one in DMDIST_CACHE_DIR.")
    processes = min(local_cpus(), len(EXAMPLES))
    with multiprocessing.get_context("spawn").Pool(processes, _quieten) as pool:
        yield from pool.imap_unordered(set_up, EXAMPLES)


def set_up(name: str) -> str:
    """Loads the kernels of one example."""
    problem, given = EXAMPLES[name]()
    spent, relaxation = given.pop("spent", ()), given.pop("relaxation", None)
    options = parse_options(given)
    request = constrained(problem, requested(problem, 1.0, options, math.inf))
    with tuned(formula_relaxation=relaxation):
        plan = first_plan(problem, request, spent)
    if tape := plan.formulation.tape:  # For a result's multipliers.
        values_and_gradients(tape, request.domain.sample(1)[0], np.zeros(1, dtype=np.int64))
    with using(Calls()):
        frontier, incumbent, _ = plan.search.begin()
        plan.search.advance(frontier, incumbent, Budget(1))
    return name


def _quieten() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent ends them.
    logging.getLogger("dmdist").setLevel(logging.ERROR)
