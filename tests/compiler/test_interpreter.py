"""Kernels give the same answers as Python and compiled."""

import json
import math
import os

import families
import forcing
import networkx as nx
import numba
import numpy as np
import pytest
from clusters import start_python
from fitted_models import ENSEMBLES, trials
from oracles import seeds
from sklearn.gaussian_process import GaussianProcessRegressor as Process
from sklearn.gaussian_process.kernels import RBF

import dmdist
from dmdist.compiler.interpreter import interpret
from dmdist.compiler.kernels import Kernel


def extremes(values, out, counts):
    zero, product = 0.0, 3
    out[0], out[1], out[2] = 1.0 / zero, zero / zero, -1.0 / float(len(values) - 2)
    out[3], out[4], out[5] = math.log(zero), math.log(-1.0), math.log1p(-1.0)
    out[6], out[7], out[8] = math.exp(values[1]), math.sqrt(-1.0), math.sin(math.inf)
    out[9], out[10], out[11] = zero**-0.5, (zero - 8.0) ** 0.3, 10.0 ** values[1]
    out[12], out[13] = max(math.nan, 1.0), max(1.0, math.nan)
    for _ in range(70):
        product *= 3
    counts[0], counts[1] = product, 7 // (product - product)


def test_overflow_and_division_by_zero_end_as_they_do_when_compiled():
    outcomes = []
    for run in (
        numba.njit(error_model="numpy")(extremes),
        lambda *each: interpret(extremes, *each),
    ):
        outcomes.append((np.zeros(14), np.ones(2, dtype=np.int64)))
        run(np.array([0.0, 1000.0]), *outcomes[-1])
    for compiled, python in zip(*outcomes):
        np.testing.assert_array_equal(python, compiled)


def solves(seed):
    """At least one for each kernel."""
    random = np.random.default_rng(seed)
    Q, graph = families.matrix(random, 6), nx.gnp_random_graph(70, 0.3, seed=seed)
    for options in ({}, {"m": 7}, {"upper": 0.4}, {"m": 9, "upper": 0.4}):
        yield dmdist.minimize(dmdist.Quadratic(Q), **options)
    yield dmdist.minimize(dmdist.Quadratic(Q @ Q), m=30)
    yield dmdist.minimize(dmdist.Quadratic(Q[:3, :3]), m=5, bounding="u2")
    yield dmdist.minimize(families.polynomial(random, 3, degree=4, share=1).problem, tol=1e-3)
    for family in (families.dm, families.lipschitz, families.mixed, families.formula):
        yield dmdist.minimize(family(random, 3).problem, m=6)
    yield dmdist.minimize(families.formula(random, 2).problem, tol=1e-3)
    yield dmdist.minimize(dmdist.Formula("1/x1 - log(x2) + sqrt(x3 - x3^2)"), tol=1e-2)
    yield dmdist.max_clique(graph).search
    X, y = trials(random, 3, 12)
    trees, process = ENSEMBLES["boosting"](4).fit(X, y), Process(RBF(0.5), optimizer=None).fit(X, y)
    yield dmdist.minimize(dmdist.Formula(dmdist.fitted(trees), n=3), constraints="x1 <= 2 * x2")
    yield dmdist.maximize(dmdist.Formula(lambda x: sum(process.predict([x], True)), n=3), m=4)


def test_every_search_takes_the_same_steps(monkeypatch):
    for seed in seeds(4):
        compiled = list(solves(seed))
        with monkeypatch.context() as patch:
            patch.setattr(Kernel, "__call__", lambda self, *each: interpret(self._function, *each))
            for python, wanted in zip(solves(seed), compiled, strict=True):
                assert python.success and (python.nodes, python.nfev) == (wanted.nodes, wanted.nfev)
                assert python.x == pytest.approx(wanted.x, abs=1e-12)


@pytest.mark.parametrize("way", forcing.WAYS)
def test_the_solved_relaxations_give_the_same_answers(way, monkeypatch, force):
    def answers():
        for text in (
            "sum(sin(5 * cumsum(x))) + x1 * x2",
            "median(x) - sqrt(x1)",
            "norm(x - 0.2, 1)",
        ):
            yield dmdist.minimize(dmdist.Formula(text, n=3), tol=1e-3)

    way(force)
    compiled = list(answers())
    monkeypatch.setattr(Kernel, "__call__", lambda self, *each: interpret(self._function, *each))
    for python, wanted in zip(answers(), compiled):
        assert python.success and python.bounding == wanted.bounding
        assert python.fun == pytest.approx(wanted.fun, abs=1e-3)


@pytest.mark.parametrize("example", ["genetics", "clique", "phase"])
def test_it_works_with_numbas_compiler_switched_off(example, cli):
    command = "solve", f"example:{example}", "--backend", "serial", "--json"
    run = start_python("-m", "dmdist", *command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    output, errors = run.communicate(timeout=200)
    python, compiled = json.loads(output), json.loads(cli(*command)[1])
    assert python["success"] and not errors
    assert python["fun"] == pytest.approx(compiled["fun"], abs=compiled["tol"])
