import numpy as np
import pytest
from clusters import start_python
from matplotlib.path import Path
from oracles import grid_points

import dmdist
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
