import csv
import io
import sys

import numpy as np
import pytest
from oracles import grid_points

import dmdist
from benchmarks.instances import split_by_sign

Q = split_by_sign(4, 0)
PROBLEM = dmdist.Quadratic(Q, names=["=1+1", "m", "a,b", "-c"])
PLAIN = {"bounding": "u1", "local_search": False}


@pytest.mark.parametrize("sense", ["minimize", "maximize"])
@pytest.mark.parametrize("warm_start", [True, False])
def test_each_row_is_its_own_grids_optimum(sense, warm_start):
    """A point of one grid is no point of the next, so it must not be kept as it is."""
    table = dmdist.sweep(
        PROBLEM, sense=sense, warm_start=warm_start, m=[11, 2, 7], bounding=["u1", "auto"]
    )
    assert [row["m"] for row in table.rows()] == [11, 11, 2, 2, 7, 7]
    for result in table:
        values = PROBLEM.values(grid_points(4, result.m))
        best = values.min() if sense == "minimize" else values.max()
        assert result.success and result.fun == pytest.approx(best)


def test_a_warm_start_begins_at_the_best_point_so_far_unless_it_is_off():
    warm, cold = (dmdist.sweep(PROBLEM, m=[20, 40], warm_start=w, **PLAIN) for w in (True, False))
    assert warm[1].history[0].fun == pytest.approx(warm[0].fun)
    assert warm[1].nodes < cold[1].nodes == dmdist.minimize(PROBLEM, m=40, **PLAIN).nodes


@pytest.mark.parametrize(
    ("upper", "runs"),
    [
        ([1.0, 0.3], [1.0, 0.3]),
        ([0.2, 0.3, 0.4, 0.5], [[0.2, 0.3, 0.4, 0.5]]),
        ([[1.0], [0.5], [0.3], [0.1, 1, 1, 0.1]], [1.0, 0.5, 0.3, [0.1, 1, 1, 0.1]]),
    ],
)
def test_a_sweep_over_upper_never_starts_from_a_point_that_breaks_it(upper, runs):
    for result, limit in zip(dmdist.sweep(PROBLEM, m=10, upper=upper), runs, strict=True):
        assert result.fun == pytest.approx(PROBLEM.values(grid_points(4, 10, upper=limit)).min())


def test_an_interrupted_sweep_keeps_its_rows():
    def stop_at_the_second(result):
        if result.m == 500:
            raise StopIteration

    table = dmdist.sweep(PROBLEM, m=[5, 500, 6], callback=stop_at_the_second, **PLAIN)
    assert table.interrupted and [result.status for result in table] == ["optimal", "interrupted"]


def test_an_error_carries_the_rows_before_it():
    problem = dmdist.DM(lambda x: float(x.sum()), n=2)
    with pytest.raises(dmdist.OptionError, match="black box") as failure:
        dmdist.sweep(problem, m=[5, None])
    assert [result.m for result in failure.value.sweep] == [5]


@pytest.mark.parametrize("m", [[], [5, 0], range(1, 10**9)])
def test_a_bad_list_is_refused_before_any_run(m):
    with pytest.raises(dmdist.OptionError):
        dmdist.sweep(PROBLEM, m=m, callback=pytest.fail)


def test_each_run_has_a_checkpoint_of_its_own(tmp_path):
    options = {"m": [30, 40], "checkpoint": tmp_path / "c.ckpt", "node_limit": 50, **PLAIN}
    dmdist.sweep(PROBLEM, **options)
    assert [result.nodes for result in dmdist.sweep(PROBLEM, **options)] == [100, 100]


def test_the_table_as_a_frame_and_as_csv(tmp_path, monkeypatch):
    table = dmdist.sweep(PROBLEM, m=np.array([3, 5]))
    frame = table.to_pandas()
    assert frame["m"].tolist() == [3, 5] and frame["x[m]"][1] == table[1].x[1]
    assert table.to_csv(tmp_path / "t.csv") == (tmp_path / "t.csv").read_text()
    header, first, _ = csv.reader(io.StringIO(table.to_csv()))
    assert header[-4:] == ["'=1+1", "x[m]", "a,b", "'-c"]
    assert float(first[header.index("fun")]) == table[0].fun < 0
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(dmdist.MissingExtraError, match=r"dmdist\[plot\]"):
        table.to_pandas()
