import numpy as np
import pytest

import dmdist
from dmdist import plots

RISK, MEANS = dmdist.Quadratic(np.eye(2)), np.array([0.0, 1.0])


def variance(level):
    return np.maximum(level, 0.5) ** 2 + np.minimum(1 - level, 0.5) ** 2


@pytest.mark.parametrize("second", [MEANS, "x2", lambda x: x[1], dmdist.Formula("x2", n=2)])
def test_a_count_of_levels_spans_the_frontier(second):
    table = dmdist.trade_off(RISK, at_least=second, levels=6).to_pandas()
    assert table["level"].tolist() == pytest.approx(np.linspace(0.5, 1, 6))
    assert table["fun"].tolist() == pytest.approx(variance(table["level"]).tolist())


def test_the_same_frontier_from_its_other_side():
    runs = dmdist.trade_off(dmdist.Formula("x2", n=2), at_most=RISK, levels=4, sense="maximize")
    levels = [row["level"] for row in runs.rows()]
    assert levels == pytest.approx(np.linspace(1, 0.5, 4))
    assert [variance(run.fun) for run in runs] == pytest.approx(levels, abs=1e-5)


def test_levels_keep_their_order_and_an_infeasible_one_is_a_row():
    runs = dmdist.trade_off(RISK, at_least=MEANS, levels=[0.7, 0.95, 0.1], constraints="x1 >= 0.1")
    assert [run.status for run in runs] == ["optimal", "infeasible", "optimal"]
    assert [run.fun for run in runs] == pytest.approx([0.58, np.inf, 0.5])
    assert runs.to_csv().splitlines()[2].startswith("0.95,infeasible")
    (axes,) = plots.frontier(runs).axes
    assert [text.get_text() for text in axes.get_legend().texts] == ["infeasible"]


def test_an_empty_set_is_one_row():
    (run,) = dmdist.trade_off(RISK, at_least=MEANS, constraints="x1 >= 2")
    assert run.status == "infeasible"


def test_a_stop_keeps_the_finished_levels():
    def stop_at_the_third(result):
        if result.fun < 0.6:
            raise StopIteration

    runs = dmdist.trade_off(
        RISK, at_least=MEANS, levels=[0.5, 0.6, 0.8, 0.9], callback=stop_at_the_third
    )
    assert runs.interrupted and [run.fun for run in runs][-2:] == pytest.approx([0.68, 0.82])


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({}, "at_least or as at_most"),
        ({"at_least": MEANS, "at_most": MEANS}, "not as both"),
        ({"at_least": MEANS, "levels": 0}, "levels is a count"),
        ({"at_least": MEANS, "levels": 10**9}, "levels is a count"),
        ({"at_least": MEANS, "levels": [np.nan]}, "levels"),
        ({"at_least": [1, 2, 3]}, "2"),
    ],
)
def test_a_mistake_is_named(arguments, complaint):
    with pytest.raises(dmdist.DmdistError, match=complaint):
        dmdist.trade_off(RISK, **arguments)
