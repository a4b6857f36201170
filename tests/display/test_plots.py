import itertools
import time

import numpy as np
import pytest
from clusters import start_python
from matplotlib.path import Path
from oracles import grid_points

import dmdist
from benchmarks import costly
from benchmarks.instances import split_by_sign
from dmdist import plots
from dmdist.display.pruned_regions import replay

NAMES = [r"$\broken{$", "a" * 99, "tab\there"]
PROBLEM = dmdist.Quadratic(split_by_sign(3, 1), names=NAMES)


def test_the_overview_shows_the_result_and_names_stay_text(tmp_path):
    result = dmdist.minimize(PROBLEM, m=20, bounding="u1")
    figure = plots.overview(result, PROBLEM, m=20, bounding="u1")
    convergence, weights, triangle, _ = figure.axes
    ends = [line.get_ydata()[-1] for line in convergence.lines]
    assert ends == pytest.approx([result.fun, result.bound])
    assert [bar.get_width() for bar in weights.patches] == sorted(result.x, reverse=True)
    assert [text.get_text() for text in triangle.texts] == [
        NAMES[0],
        "a" * 25 + "...",
        r"tab\there",
    ]
    plots.save(figure, tmp_path / "p.svg")
    assert "<svg" in (tmp_path / "p.svg").read_text()
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_the_replay_is_the_solves_own_tree():
    options = {"m": 12, "bounding": "u1", "branching": "unit", "local_search": False}
    history = replay(PROBLEM, "minimize", options)
    assert history.proven
    assert PROBLEM(history.best) == pytest.approx(PROBLEM.values(grid_points(3, 12)).min())
    assert Path(history.regions[0][:, :2]).contains_point((0.3, 0.3))
    assert 1 < len(history.regions) <= history.nodes < 2 * len(grid_points(3, 12))


def test_the_timeline_has_a_bar_for_each_task():
    result = dmdist.minimize(PROBLEM, m=300, bounding="u1", branching="unit")
    (bars,) = plots.timeline(result).axes[0].collections
    assert len(bars.get_paths()) == len(result.timeline) > 1


def test_cost_and_value_has_a_line_for_each_other_setting():
    table = dmdist.sweep(PROBLEM, m=[5, 50], bounding=["u1", "u3"])
    figure = plots.cost_and_value(table)
    nodes = [line.get_ydata().tolist() for line in figure.axes[0].lines]
    assert nodes == [[table[k].nodes, table[k + 2].nodes] for k in (0, 1)]
    assert [text.get_text() for text in figure.legends[0].texts] == ["bounding=u1", "bounding=u3"]


@pytest.mark.parametrize(
    "m", [[10, 20, 40, 80], [100, 101, 102, 10**6], [10**k for k in range(10)]]
)
def test_cost_and_value_shows_the_calls_and_no_label_overprints(m):
    table = dmdist.sweep(PROBLEM, m=m)
    figure = plots.cost_and_value(table)
    figure.draw_without_rendering()
    assert figure.axes[3].get_ylabel() == "calls"
    assert figure.axes[3].lines[0].get_ydata().tolist() == [run.nfev for run in table]
    for axes in figure.axes:
        boxes = [label.get_window_extent() for label in axes.get_xticklabels(which="both")]
        assert len(boxes) > 1 and all(a.x1 < b.x0 for a, b in itertools.pairwise(boxes))


def test_the_triangle_is_frugal_with_a_black_box_and_keeps_to_its_time_limit(monkeypatch):
    case = costly.sum_rate(np.random.default_rng(0), 3)
    assert plots.triangle(case.problem, m=12)._repr_png_() and case.calls < 4 * 91
    whole, monotonic = case.calls, time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: monotonic() + case.calls)  # A second a call.
    for limit in (5, 60):
        before = case.calls
        assert plots.triangle(case.problem, m=12, time_limit=limit)._repr_png_()
        assert case.calls - before <= limit + 2 < whole


def test_the_triangle_of_a_formula_with_black_boxes():
    root = dmdist.black_box(np.sqrt, increasing=True)
    problem = dmdist.Formula(lambda x: root(x) @ [1, 2, 2], n=3)
    history = replay(problem, "maximize", {"m": 9, "constraints": lambda x: root(x[1]) <= 0.9})
    assert history.proven and problem(history.best) == pytest.approx(3) == history.values.max()


@pytest.mark.parametrize(
    "options",
    [
        {"lower": 1 / 3},
        {"m": 1},
        {"upper": 0.4, "total": 1.1},
        {"node_limit": 0},
        {"constraints": "x1 * x2 >= 1"},
        {"constraints": "x1 == x2"},
        {"lower": -1},
        {"total": (0, 1)},
    ],
)
def test_a_degenerate_problem_is_drawn_too(options):
    flat = dmdist.Quadratic(np.ones((3, 3)))
    figure = plots.overview(dmdist.minimize(flat, **options), flat, **options)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_the_triangle_needs_three_variables():
    with pytest.raises(dmdist.ProblemError, match="three variables"):
        plots.triangle(dmdist.Quadratic(np.eye(4)))


def test_without_matplotlib_the_message_names_the_extra_before_any_search(tmp_path):
    script = "import sys, dmdist.cli; sys.modules['matplotlib'] = None; dmdist.cli.main()"
    command = start_python("-c", script, "solve", "example:genetics", "--plot", tmp_path / "p.png")
    output, errors = command.communicate()
    assert (command.returncode, output) == (2, "") and "pip install 'dmdist[plot]'" in errors
