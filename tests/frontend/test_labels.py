"""Numbers given by the variables' names."""

import numpy as np
import pandas as pd
import pytest

import dmdist

NAMED = dmdist.Quadratic(pd.DataFrame(np.eye(3), list("abc"), list("abc")))
CAPS = {"c": 1, "b": 1, "a": 0.2}


@pytest.mark.parametrize("upper", [pd.Series(CAPS), CAPS, {"a": 0.2}, pd.Series([0.2, 1, 1])])
def test_limits_go_by_name(upper):
    assert dmdist.minimize(NAMED, m=10, upper=upper).counts.tolist() == [2, 4, 4]


def test_so_do_lower_a_first_point_and_a_point_to_evaluate():
    assert dmdist.minimize(NAMED, m=10, lower={"c": 0.6}).counts.tolist() == [2, 2, 6]
    start = pd.Series({"c": 0.3, "b": 0.3, "a": 0.4})
    assert dmdist.minimize(NAMED, x0=start, node_limit=0).x == pytest.approx([0.4, 0.3, 0.3])
    assert dmdist.Formula("a + 2*b", names=list("abc"))(start) == 1


def test_an_unknown_label_is_an_error():
    with pytest.raises(dmdist.OptionError, match=r"upper names 'A', which is no variable.*'a'"):
        dmdist.minimize(NAMED, upper=pd.Series({"A": 0.2, "B": 1, "C": 1}))


def test_a_series_goes_by_position_where_the_variables_have_no_labels():
    result = dmdist.minimize(dmdist.Quadratic(np.eye(3)), m=10, upper=pd.Series(CAPS))
    assert result.counts.tolist() == [4, 4, 2]


@pytest.mark.parametrize("labels", [[0, 1, 2], [2, 0, 1]])
def test_whole_numbers_are_labels_too(labels):
    problem = dmdist.Quadratic(pd.DataFrame(np.eye(3), labels, labels))
    for upper in (pd.Series([0.2, 1, 1], [1, 0, 2]), pd.Series([1, 0.2, 1])):
        assert dmdist.minimize(problem, m=10, upper=upper).counts[labels.index(1)] == 2


def test_a_formulas_labelled_constants_are_put_in_order():
    table = pd.DataFrame([[1, 2, 3], [0, 0, 5]], columns=list("cab"))
    constants = {"cap": pd.Series(CAPS), "T": table}
    problem = dmdist.Formula("cap @ x + sum(T @ x)", names=list("abc"), constants=constants)
    assert problem([1, 0, 0]) == 2.2


def test_a_sweep_and_a_config_take_names(cli, tmp_path):
    table = dmdist.sweep(NAMED, m=10, upper=[{"a": 0.2}, {"b": 0.2}, pd.Series({"c": 0.2})])
    assert [run.counts.argmin() for run in table] == [0, 1, 2]
    (tmp_path / "job.yaml").write_text(
        "problem: {kind: formula, names: [a, b], formula: b}\noptions: {m: 4, upper: {a: 0.25}}"
    )
    assert '"counts": [1, 3]' in cli("solve", tmp_path / "job.yaml", "--json")[1]


MEANS = pd.Series({"c": 3.0, "a": 1.0, "b": 2.0})
RISK = pd.DataFrame(np.diag([3.0, 1.0, 2.0]), MEANS.index, MEANS.index)


@pytest.mark.parametrize(
    "f",
    [
        lambda w: w @ RISK @ w,
        lambda w: np.dot(w.T, np.dot(RISK, w)),
        lambda w: (MEANS * w**2).sum(),
        lambda w: MEANS.dot(np.asarray(w) ** 2),
        lambda w: (RISK.sum() * w * w).sum(),
        lambda w: MEANS @ w[[2, 0, 1]] ** 2,
        lambda w: MEANS.values @ w[list(MEANS.index)] ** 2,
        lambda w: sum(MEANS[name] * w[name] ** 2 for name in "abc"),
    ],
)
@pytest.mark.parametrize("kind", [dmdist.Formula, dmdist.DM])
def test_a_functions_tables_go_by_label(f, kind):
    problem = kind(f, n=3, names=list("abc"))
    assert problem([1, 0, 0]) == 1
    assert dmdist.minimize(problem).x == pytest.approx(np.array([6, 3, 2]) / 11, abs=1e-3)


def test_so_do_a_matrixs_columns_its_linear_part_and_its_names():
    crossed = RISK[["b", "c", "a"]]
    assert dmdist.Quadratic(crossed, MEANS[["a", "b", "c"]])({"a": 1}) == 2
    assert dmdist.Quadratic(crossed, names=list("abc")).Q.tolist() == np.diag([1, 2, 3]).tolist()
    path = pd.DataFrame([[0, 1, 0], [1, 0, 1], [0, 1, 0]], list("pqr"), list("pqr"))
    assert dmdist.max_clique(path[list("qrp")]).size == 2
