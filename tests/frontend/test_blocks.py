"""variables=, integer= and rel_tol, wherever a user meets them."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import dmdist
from dmdist import Choice, Formula, Integer, Real, Simplex

NAMES, COST = ["flour", "sugar", "fat"], {"gas": 0.3, "fan": 0.1}
BLOCKS = {
    "mix": Simplex(NAMES, upper=0.6),
    "oven": Choice(["gas", "fan"]),
    "heat": Real(40, 90),
    "passes": Integer(1, 5),
}
TEXT = "sum((mix - aim)^2) + (heat - 60 - 20*fat)^2 / 100 + (passes - 2.7)^2 + cost[oven]"
AIM = np.array([0.5, 0.25, 0.25])


def loss(v):
    heat = (v["heat"] - 60 - 20 * v["fat"]) ** 2 / 100
    return ((v["mix"] - AIM) ** 2).sum() + heat + (v["passes"] - 2.7) ** 2 + COST[v["oven"]]


CAKE = Formula(loss, variables=BLOCKS)
AS_TEXT = Formula(TEXT, variables=BLOCKS, constants={"aim": AIM, "cost": COST})


@pytest.mark.parametrize("problem", [CAKE, AS_TEXT, pickle.loads(pickle.dumps(CAKE))])
def test_a_result_has_each_block_by_name(problem):
    result = dmdist.minimize(problem)
    assert result.success and result.fun == pytest.approx(0.19) == problem(result.x)
    assert (result["oven"], result["passes"], type(result["passes"])) == ("fan", 3, int)
    assert result.x == pytest.approx([*AIM, 1, 65, 3], abs=1e-3)
    assert result["mix"]["fat"] == result["fat"] == result["mix"][2] == result.x[2]
    assert result.names == (*NAMES, "oven", "heat", "passes")
    assert problem({"mix": AIM, "oven": "gas", "heat": 65, "passes": 3}) == pytest.approx(0.39)
    with pytest.raises(KeyError, match="heat"):
        result["het"]


@pytest.mark.parametrize(
    "rule",
    [
        "oven == 'gas'",
        "oven != fan",
        "heat * (oven == 'fan') <= 30",
        lambda v: v["oven"] == "gas",
        lambda v: v["heat"] <= 30 if v["oven"] == "fan" else [],
        dmdist.Constraint(Formula(lambda v: COST[v["oven"]] * v["heat"], variables=BLOCKS), 10),
    ],
)
def test_a_constraint_may_rule_out_a_choice(rule):
    result = dmdist.minimize(CAKE, constraints=rule)
    assert result["oven"] == "gas" and result.fun == pytest.approx(0.39)


def test_no_combination_may_be_feasible():
    result = dmdist.minimize(CAKE, constraints="flour + sugar <= 0.3")
    assert result.status == "infeasible" and "each of the 2" in result.message
    with pytest.raises(dmdist.DmdistError, match="no point"):
        result["oven"]


def test_choices_alone_and_of_any_kind(tmp_path):
    variables = {
        "f": Choice([np.sin, np.cos]),
        "at": Choice(np.arange(4)),
        "_": Choice([None, (1, 2)]),
    }
    result = dmdist.minimize(
        Formula(lambda v: v["f"](v["at"]) + (v["_"] is None), variables=variables)
    )
    assert (result["f"], result["at"], result["_"], result.fun) == (np.cos, 3, (1, 2), np.cos(3))
    result.save(tmp_path / "r.json")
    stored = dmdist.Result.load(tmp_path / "r.json")
    assert (stored["f"], stored["at"], stored["_"]) == (str(np.cos), 3, [1, 2])


def test_blocks_may_share_their_names_and_a_table_follows_each():
    means = pd.Series({"c": 3.0, "a": 1.0, "b": 2.0})
    variables = {"now": Simplex(list("abc")), "later": Simplex(list("abc"), upper={"c": 0.5})}
    problem = Formula(lambda v: means @ v["now"] + v["later"] @ means, variables=variables)
    result = dmdist.maximize(problem)
    assert result.x == pytest.approx([0, 0, 1, 0, 0.5, 0.5]) and result["later[c]"] == 0.5


@pytest.mark.parametrize("n", [6, 300])
def test_a_count_by_label(n):
    names = [f"s{i}" for i in range(n)]
    sector = pd.Series(np.arange(n) % 2, names).iloc[::-1]
    problem = Formula(lambda w: w**2 @ np.arange(1, n + 1), names=names)
    result = dmdist.minimize(problem, constraints=lambda w: (w > 0).groupby(sector).sum() <= 1)
    assert np.flatnonzero(result.x).tolist() == [0, 1]
    with pytest.raises(dmdist.ProblemError, match="groups by labels"):
        dmdist.minimize(
            Formula(lambda w: w @ w, n=n), constraints=lambda w: w.groupby(sector).sum() <= 1
        )


def test_options_go_to_the_one_simplex_or_by_name():
    result = dmdist.minimize(CAKE, m=10, max_nonzero=2, upper={"heat": 50, "mix": 0.7})
    assert result["heat"] == 50 and result["mix"].tolist() == [0.6, 0.4, 0.0]
    assert dmdist.minimize(CAKE, integer="heat", lower={"heat": 70.5})["heat"] == 71
    two = Formula(lambda v: v["p"] @ v["q"], variables={"p": Simplex(2), "q": Simplex(2)})
    with pytest.raises(dmdist.OptionError, match="which block m"):
        dmdist.minimize(two, m=5)


def test_a_start_a_target_and_a_callback():
    start, seen = {"mix": {"flour": 0.5, "fat": 0.5}, "oven": "fan", "heat": 70, "passes": 3}, []
    result = dmdist.minimize(CAKE, x0=start, target=0.35, callback=seen.append)
    assert result.status == "target" and result["oven"] == "fan" and result.bound == -np.inf
    assert seen and all(each.names == result.names for each in seen)


def test_a_stop_in_the_set_up_and_a_solve_in_the_background(force):
    assert dmdist.submit(CAKE).result()["oven"] == "fan"
    force(least_set_up_seconds=0.0)
    result = dmdist.minimize(CAKE, time_limit=0)
    assert (result.status, result.bound, result.names) == ("time_limit", -np.inf, CAKE.names)
    assert result.x is None or result.fun == CAKE(result.x)


def test_a_sweep_a_trade_off_and_their_pictures():
    table = dmdist.sweep(AS_TEXT, upper=[0.4, 0.6], rel_tol=[1e-6, 1e-7])
    assert table.to_pandas()["oven"].tolist() == ["fan"] * 4 and ",fan," in table.to_csv()
    assert [run["flour"] for run in table] == pytest.approx([0.4, 0.4, 0.5, 0.5], abs=1e-3)
    curve = dmdist.trade_off(AS_TEXT, at_least="passes + (oven == gas)", levels=4)
    assert [run.fun for run in curve] == pytest.approx([0.19, 0.39, 1.99, 5.59])
    assert "oven = fan" in dmdist.plots.overview(table[0], AS_TEXT).axes[1].get_xlabel()
    assert dmdist.plots.cost_and_value(table).axes and dmdist.plots.frontier(curve).axes
    assert "passes    3" in repr(table[0]) and ">fan<" in table[0]._repr_html_()


def test_a_config_and_flags(cli, tmp_path):
    code, output, _ = cli("solve", "example:oven", "--json", "--output", tmp_path / "r.json")
    stored = dmdist.Result.load(tmp_path / "r.json")
    assert code == 0 and json.loads(output)["x"] == stored.x.tolist() and stored["oven"] == "fan"
    assert "gas" in cli("solve", "example:oven", "--constraint", "oven != fan")[1]
    (tmp_path / "c.yaml").write_text(
        "problem: {kind: formula, variables: [a, b], formula: (a - 1.3)^2}"
    )
    flags = "--integer", "a", "--total", "2.5", "--rel-tol", "1e-3", "--json"
    assert json.loads(cli("solve", tmp_path / "c.yaml", *flags)[1])["x"] == [1.0, 1.5]


@pytest.mark.parametrize(
    ("block", "complaint"),
    [
        ("[1, 2]", "has to be one such as"),
        ("{real: 3}", r"needs \[lower, upper\]"),
        ("{simplex: 2, uper: 1}", "upper"),
        ("{choice: gas}", "list of values"),
    ],
)
def test_a_bad_block_in_a_config(block, complaint, cli, tmp_path):
    (path := tmp_path / "c.yaml").write_text(
        f"problem: {{kind: formula, formula: a, variables: {{a: {block}}}}}"
    )
    code, _, errors = cli("solve", path)
    assert code == 2 and "c.yaml" in errors and re.search(complaint, errors)


@pytest.mark.parametrize(
    ("variables", "complaint"),
    [
        (["a", "b"], "dict of blocks"),
        ({"a": (0, 1)}, "no block"),
        ({"a": Simplex("abc")}, "count or a list"),
        ({"a": Simplex(["b", "b"])}, "twice"),
        ({"a": Simplex(10**12)}, "3,000"),
        ({"a": Real([0, 1, 2], 3, size=2)}, "3 entries"),
        ({"a": Choice([])}, "from 1"),
        ({"a": Choice(range(10**12))}, "1,000"),
        ({k: Choice([0, 1]) for k in "abcdefghij"}, "1,024 combinations"),
        ({"a": Simplex(["x", "y"]), "b": Simplex(["y", "x"])}, "different orders"),
        ({"a": Integer(0.2, 0.8)}, "no whole number"),
        ({"a": Simplex(2, upper=0.3), "b": Real(0, 1)}, "block 'a'"),
    ],
)
def test_bad_blocks_are_refused(variables, complaint):
    with pytest.raises(dmdist.DmdistError, match=complaint):
        dmdist.minimize(Formula(lambda v: 0.0, variables=variables))


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("oven * heat", "is no number"),
        ("heat * (oven == 'wood')", "not one of its"),
        ("aim[oven]", "2 entries"),
    ],
)
def test_a_choice_that_is_misused_in_text(text, complaint):
    with pytest.raises(dmdist.ProblemError, match=complaint):
        Formula(text, variables=BLOCKS, constants={"aim": AIM})


def test_a_checkpoint_is_refused_if_any_combination_has_changed(tmp_path, monkeypatch):
    dmdist.minimize(CAKE, checkpoint=tmp_path / "run.ckpt")
    monkeypatch.setitem(COST, "gas", 0.0)
    with pytest.raises(dmdist.CheckpointError, match="oven='gas'"):
        dmdist.minimize(CAKE, checkpoint=tmp_path / "run.ckpt")
    with pytest.raises(dmdist.CheckpointError, match="variables"):
        dmdist.minimize(Formula("x @ x", n=5), checkpoint=tmp_path / "run.ckpt")


@pytest.mark.parametrize(
    ("integer", "x"),
    [(True, [1, 3]), (["b"], [1.3, 3]), ([True, False], [1, 2.6]), (np.array([0, 1]), [1.3, 3])],
)
def test_integers_in_a_flat_vector(integer, x):
    for problem in (
        Formula("(a - 1.3)^2 + (b - 2.6)^2", names=["a", "b"]),
        dmdist.Quadratic(np.eye(2), [-2.6, -5.2], names=["a", "b"]),
    ):
        result = dmdist.minimize(problem, integer=integer, total=None, lower=-4, upper=9)
        assert result.x == pytest.approx(x, abs=1e-4) and result["b"] == result.x[1]
        assert all(found == own for found, own in zip(result.x, x) if own == int(own))


def test_integers_for_a_black_box():
    problem = dmdist.Lipschitz(lambda x: float(abs(x[0] - 1.4) + abs(x[1] - 2.2)), 1.5, n=2)
    result = dmdist.minimize(problem, integer=[True, False], total=None, upper=4, tol=1e-3)
    assert result.x[0] == 1 and result.fun == pytest.approx(0.4, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"integer": [0, 2]}, "mask holds"),
        ({"integer": [True]}, "1 entries"),
        ({"integer": ["x3"]}, "no variable"),
        ({"integer": True, "m": 5}, "grid"),
        ({"integer": True, "total": 2.5}, "cannot sum"),
        ({"rel_tol": 1.5}, "rel_tol"),
    ],
)
def test_bad_options_are_refused(options, complaint):
    with pytest.raises(dmdist.OptionError, match=complaint):
        dmdist.minimize(Formula("x1 * x2"), **options)


def test_integrality_in_scipys_call():
    def solve(integrality):
        options, bounds = {"integrality": integrality}, [(-5, 5)] * 2
        f = lambda x: (x[0] + 1.3) ** 2 + (x[1] - 2.6) ** 2  # noqa: E731
        return minimize(f, [0.5, 0.5], bounds=bounds, method=dmdist.scipy_method, options=options)

    assert solve([1, 0]).x == pytest.approx([-1, 2.6]) and solve(1).x.tolist() == [-1, 3]
    with pytest.raises(dmdist.OptionError, match="threshold"):
        solve([2, 0])


@pytest.mark.parametrize(
    "text", ["sum(sin(9 * cumsum(x))) + x @ x + 40", "sqrt(sum(sin(9 * cumsum(x))) + x @ x + 40)"]
)
def test_a_relative_gap_ends_a_search_sooner(text):
    problem = Formula(text, n=6)
    tight, loose = (dmdist.minimize(problem, rel_tol=share) for share in (1e-9, 1e-2))
    assert tight.gap <= 1e-9 * tight.fun and loose.gap <= 1e-2 * loose.fun
    assert loose.success and loose.bound <= tight.fun and loose.nodes < tight.nodes


def test_a_users_subclass_keeps_its_own_everyday_names():
    class Distance(dmdist.Problem):
        def __init__(self):
            super().__init__(2, names=None, most=2)
            self.space, self.given, self.divisors = "plane", np.array([0.9, 0.3]), [2, 3]

        def values(self, points):
            return ((points - self.given) ** 2).sum(axis=1)

        def plan(self, request):
            return dmdist.Formula(lambda x: self.values(x[None])[0], n=2).plan(request)

    assert dmdist.minimize(Distance(), m=10).counts.tolist() == [8, 2]
