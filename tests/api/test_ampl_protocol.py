"""dmdist as a solver that Pyomo runs, and AMPL's protocol beneath that."""

import numpy as np
import pyomo.environ as pyo
import pytest
from deployment import SLOW
from pyomo.opt import TerminationCondition as Ending

from dmdist.cli import main


@pytest.fixture
def solver():
    return pyo.SolverFactory("asl:dmdist")


def haverly():
    """Haverly's pooling problem, whose best profit is 400."""
    m = pyo.ConcreteModel()
    m.feed, m.pooled, m.direct = (pyo.Var(range(2), within=pyo.NonNegativeReals) for _ in range(3))
    m.sulphur, m.rules = pyo.Var(bounds=(1, 3)), pyo.ConstraintList()
    m.rules.add(m.feed[0] + m.feed[1] == m.pooled[0] + m.pooled[1])
    m.rules.add(3 * m.feed[0] + m.feed[1] == m.sulphur * (m.pooled[0] + m.pooled[1]))
    sold = [m.pooled[k] + m.direct[k] for k in range(2)]
    for k, (demand, most) in enumerate([(100, 2.5), (200, 1.5)]):
        m.rules.add(sold[k] <= demand)
        m.rules.add(m.sulphur * m.pooled[k] + 2 * m.direct[k] <= most * sold[k])
    costs = 6 * m.feed[0] + 16 * m.feed[1] + 10 * (m.direct[0] + m.direct[1])
    m.profit = pyo.Objective(expr=9 * sold[0] + 15 * sold[1] - costs, sense=pyo.maximize)
    return m


def waves(n):
    m, forms = pyo.ConcreteModel(), np.random.default_rng(0).normal(size=(2 * n, n)).tolist()
    m.x = pyo.Var(range(n), bounds=(0, 1))
    m.cost = pyo.Objective(
        expr=sum(pyo.sin(sum(3 * f * m.x[i] for i, f in enumerate(row))) for row in forms)
    )
    return m


def test_optimal(solver):
    model = haverly()
    assert solver.available() and solver.solve(model).solver.termination_condition == Ending.optimal
    assert pyo.value(model.profit) == pytest.approx(400) and model.feed[1].value == pytest.approx(
        100
    )


def test_duals_are_the_rates_of_the_profit(solver):
    model = haverly()
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solver.solve(model)
    assert model.dual[model.rules[5]] == pytest.approx(400 / 200, abs=1e-4)


def test_infeasible(solver):
    model = haverly()
    model.rules.add(model.profit.expr >= 401)
    assert solver.solve(model).solver.termination_condition == Ending.infeasible


def test_stopped_at_a_limit_with_its_best_point(solver):
    model = waves(12)
    answer = solver.solve(model, options={"node_limit": 50, "local_search": True})
    assert answer.solver.termination_condition == Ending.maxIterations
    assert f"objective {pyo.value(model.cost):.8f}"[:-2] in answer.solver.message


@SLOW
def test_on_ray(solver):
    answer = solver.solve(waves(4), options={"backend": "ray", "workers": 2})
    assert answer.solver.termination_condition == Ending.optimal
    assert "2 Ray workers" in answer.solver.message


def solution(model, tmp_path, *words):
    model.write(str(tmp_path / "stub.nl"))
    main([str(tmp_path / "stub"), "-AMPL", *words])
    return (tmp_path / "stub.sol").read_text()


@pytest.mark.parametrize(
    ("bounds", "cost", "code"),
    [
        ((0, None), lambda t: -t, 300),
        ((0, None), lambda t: pyo.sin(t) + pyo.sin(1.7 * t), 404),
        ((2, 1), lambda t: t, 200),
        ((-1, 1), pyo.log, 500),
    ],
)
def test_only_a_proof_gets_the_code_of_one(bounds, cost, code, tmp_path):
    model = pyo.ConcreteModel()
    model.t = pyo.Var(bounds=bounds)
    model.cost = pyo.Objective(expr=cost(model.t))
    assert solution(model, tmp_path).endswith(f"objno 0 {code}\n")


def test_options_come_from_the_environment_and_then_from_the_arguments(tmp_path, monkeypatch):
    monkeypatch.setenv("dmdist_options", f'node_limit 0 wantsol=1 checkpoint = "{tmp_path}/a b"')
    assert solution(waves(2), tmp_path).endswith("objno 0 401\n") and (tmp_path / "a b").exists()
    assert solution(waves(2), tmp_path, "node_limit=100000").endswith("objno 0 0\n")


@pytest.mark.parametrize(("word", "message"), [("timelim=5", "time_limit"), ("tol", "no value")])
def test_a_bad_option_is_an_error_and_leaves_no_solution(word, message, tmp_path, cli):
    haverly().write(str(tmp_path / "stub.nl"))
    code, _, errors = cli(tmp_path / "stub", "-AMPL", word)
    assert code == 2 and message in errors and not (tmp_path / "stub.sol").exists()
