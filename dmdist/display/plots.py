"""Pictures of results. Each function returns a matplotlib figure, or draws on the axes given."""

import io
import itertools
import math
import os
import textwrap
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from dmdist.api.sweeps import Sweep
from dmdist.display.pruned_regions import Replay, has_triangle, replay
from dmdist.display.text import printable
from dmdist.errors import FileError, OptionError, missing_extra
from dmdist.frontend.problem import Problem
from dmdist.labels import ByName
from dmdist.result import Result, value_text
from dmdist.storage import check_writable, write_atomically

try:
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import LinearSegmentedColormap
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
except ImportError:
    raise missing_extra("matplotlib", "plot") from None

_BLUE, _ORANGE, _GREY = "#1f6fb2", "#d9730d", "#8c8c8c"
_CURVES = (_BLUE, "#2e8b57", "#7b4fa6", "#b03050")
_INFEASIBLE, _UNPROVEN = ("infeasible", _GREY, ":"), ("not proven", _ORANGE, "--")
# Light enough throughout for the outlines to show.
_SHADES = LinearSegmentedColormap.from_list("objective", ["#5aa7dc", "#d5eef0", "#ffe9a8"])
_MOST_BARS, _LONGEST_LABEL, _LONGEST_LINE = 25, 28, 60
_CORNERS = np.array([[0.0, 0.0], [1.0, 0.0], [0.5, math.sqrt(0.75)]])
_PANELS = {"nodes": "nodes", "seconds": "seconds", "fun": "best value", "nfev": "calls"}
_LABEL_WIDTH = 0.045  # Of one character, as a share of a panel's width.
_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_MOST_CELLS = 25


class _Figure(Figure):
    """Shows in a notebook without pyplot, whose global state a library should leave alone."""

    def _repr_png_(self) -> bytes:
        return _rendered(self, "png")


def convergence(result: Result, axes: Any = None) -> Figure:
    """The best value and the proven bound, against time."""
    axes = axes or _new_axes()
    seconds, _, best, bound = np.array(result.history, dtype=float).T
    scale, unit = (1e3, "milliseconds") if result.seconds < 1 else (1.0, "seconds")
    style = {"where": "post", "marker": "o", "markevery": [-1]}
    axes.step(scale * seconds, best, color=_BLUE, label="best value", **style)
    axes.step(scale * seconds, bound, "--", color=_ORANGE, ms=3, label="proven bound", **style)
    found = "No feasible point" if result.x is None else f"Gap {result.gap:.2g}"
    title = f"{found} ({result.status.replace('_', ' ')})"
    axes.set(xlabel=unit, ylabel="objective", title=title, xlim=(0, 1.04 * scale * seconds[-1]))
    axes.ticklabel_format(useOffset=False)
    axes.legend(loc="best")
    return _figure_of(axes)


def weights(result: Result, axes: Any = None) -> Figure:
    """The solution's largest variables. Of blocks, the vectors; the others stand beneath."""
    axes = axes or _new_axes()
    if result.x is None:
        axes.set(title="Weights (no feasible point)", xticks=[], yticks=[])
        return _figure_of(axes)
    apart = [block for block in result.blocks if block.labels is None]
    apart = apart if len(apart) < len(result.blocks) else [b for b in apart if b.values]
    places = np.delete(np.arange(len(result.x)), [block.start for block in apart])
    x = result.x[places]
    shown = np.argsort(-np.abs(x), kind="stable")[:_MOST_BARS]
    if len(x) > _MOST_BARS:
        shown = shown[x[shown] != 0]
    bars = axes.barh(range(len(shown)), x[shown], color=_BLUE)
    axes.bar_label(bars, fmt="%.3g", padding=3, fontsize=8)
    names = [_label(result.names[i]) for i in places[shown]]
    axes.set_yticks(range(len(shown)), names, parse_math=False)
    part = f" (the largest {len(shown)} of {len(x):,})" if len(shown) < len(x) else ""
    ends = 1.3 * x.min(initial=0.0), 1.15 * x.max(initial=0.0) or None
    axes.set(title=f"Weights{part}", xlim=ends)
    beneath = (
        f"{_label(b.name)} = {_label(value_text(b.of(result.x)))}" for b in apart[:_MOST_BARS]
    )
    axes.set_xlabel(textwrap.fill(", ".join(beneath), _LONGEST_LINE) or "x", parse_math=False)
    axes.invert_yaxis()
    return _figure_of(axes)


def timeline(result: Result, axes: Any = None) -> Figure:
    """When each worker ran a task. White is time spent starting or waiting."""
    axes = axes or _new_axes()
    spans = defaultdict(list)
    for stint in result.timeline:
        spans[stint.worker].append((stint.start, stint.end - stint.start))
    for row, stints in enumerate(spans.values(), start=1):
        axes.broken_barh(stints, (row - 0.35, 0.7), facecolors=(_BLUE, "#8ab9df"))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.yaxis.set_visible(bool(spans))
    axes.set(
        xlabel="seconds", ylabel="worker", xlim=(0, result.seconds), ylim=(len(spans) + 0.6, 0.4)
    )
    axes.set_title("Tasks (white: starting or waiting)" if spans else "Solved before any task ran")
    return _figure_of(axes)


def cost_and_value(sweep: Sweep) -> Figure:
    """Nodes, seconds, the best value and calls against m; or else the first swept option."""
    if not sweep.settings or not sweep.settings[0]:
        raise OptionError("This sweep varies nothing. Give a list, as in m=[10, 100, 1000].")
    across = "m" if "m" in sweep.settings[0] else next(iter(sweep.settings[0]))
    lines = defaultdict(list)
    for setting, row in zip(sweep.settings, sweep.rows()):
        label = ", ".join(f"{key}={value}" for key, value in setting.items() if key != across)
        listed = isinstance(row[across], list | ByName | None)
        lines[label].append(row | {across: str(row[across]) if listed else row[across]})
    figure = _Figure(figsize=(13, 3.4), layout="constrained")
    for axes, column in zip(figure.subplots(1, len(_PANELS)), _PANELS):
        for label, rows in lines.items():
            axes.plot(*zip(*((row[across], row[column]) for row in rows)), "o-", label=label)
        for row in itertools.chain(*lines.values()):
            if row["status"] not in ("optimal", "infeasible"):
                axes.plot(row[across], row[column], "kx", ms=11)
                figure.supxlabel("A cross marks a run that stopped early.", fontsize=9)
        axes.set(xlabel=across, ylabel=_PANELS[column])
        if across in ("m", "eps", "tol", "rel_tol"):
            axes.set_xscale("log")
            _mark_values(axes, [row[across] for row in sweep.rows()])
        if column == "fun":
            axes.ticklabel_format(axis="y", useOffset=False)
        elif any(row[column] for row in sweep.rows()):
            axes.set_yscale("log")
    if len(lines) > 1:
        figure.legend(
            figure.axes[0].lines[: len(lines)],
            lines,
            loc="outside upper center",
            ncols=4,
            fontsize=9,
        )
    return figure


def frontier(sweep: Sweep, axes: Any = None, *, label: str | None = None) -> Figure:
    """A trade-off: each level against its best value, and how far an open one could improve."""
    if not all("level" in setting for setting in sweep.settings):
        raise OptionError("This sweep has no levels. Give what trade_off returns.")
    axes, rows = axes or _new_axes(), sorted(sweep.rows(), key=lambda row: row["level"])
    colour = _CURVES[sum(line.get_marker() == "o" for line in axes.lines) % len(_CURVES)]
    values, levels = ([row[key] for row in rows] for key in ("fun", "level"))
    axes.plot(values, levels, "o-", ms=4, color=colour, label=label and _label(label))
    for row in (row for row in rows if row["status"] != "optimal"):
        name, colour, style = _INFEASIBLE if row["status"] == "infeasible" else _UNPROVEN
        known = name in axes.get_legend_handles_labels()[1]
        line = {"color": colour, "ls": style, "lw": 1, "label": "" if known else name}
        if math.isfinite(row["gap"]):
            axes.hlines(row["level"], row["fun"], row["bound"], **line)
        else:
            axes.axhline(row["level"], **line)
    axes.set(xlabel="best value", ylabel="level", title="Trade-off")
    axes.locator_params(axis="x", nbins=6)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="best")
    return _figure_of(axes)


def alternatives(sweep: Sweep, axes: Any = None) -> Figure:
    """A row for each point and a column for each variable, shaded by the share of its largest."""
    found = [(rank, result) for rank, result in enumerate(sweep, 1) if result.x is not None]
    if not found:
        raise OptionError("This list has no point to draw.")
    shown, found = sweep.distinguishing(_MOST_CELLS) or [0], found[:_MOST_CELLS]
    axes = axes or _new_axes((3.0 + 0.6 * len(shown), 1.6 + 0.35 * len(found)))
    sizes = np.abs([result.x[shown] for _, result in found])
    axes.imshow(
        sizes / sizes.max(axis=0).clip(min=1e-300), cmap="Blues", vmin=0, vmax=1.7, aspect="auto"
    )
    for row, (_, result) in enumerate(found):
        entries = result.entries()
        for column, entry in enumerate(entries[i] for i in shown):
            text = f"{entry:.3g}" if isinstance(entry, float) else _label(str(entry))
            axes.text(
                column,
                row,
                text * (text != "0"),
                ha="center",
                va="center",
                size=8,
                parse_math=False,
            )
    names = [_label(found[0][1].names[i]) for i in shown]
    axes.set_xticks(range(len(shown)), names, rotation=45, ha="right", parse_math=False)
    values = [
        f"{rank}: {each.fun:.6g}{' (not proven)' * (not each.success)}" for rank, each in found
    ]
    axes.set_yticks(range(len(found)), values)
    axes.set(ylabel="rank and value", title="Alternatives")
    return _figure_of(axes)


def triangle(
    problem: Problem, axes: Any = None, *, sense: str = "minimize", **options: Any
) -> Figure:
    """For n = 3: the objective, what is infeasible, the regions pruned, and the optimum."""
    axes = axes or _new_axes(size=(6.4, 5.4))
    return _draw_triangle(axes, problem, replay(problem, sense, options))


def overview(result: Result, problem: Problem | None = None, **options: Any) -> Figure:
    """Convergence and weights; with Ray, the timeline; given a problem with n = 3, the triangle."""
    panels = [convergence, weights] + [timeline] * (result.backend == "ray")
    count = len(panels) + (problem is not None and has_triangle(problem, options))
    rows, columns = (2, 2) if count == 4 else (1, count)
    figure = _Figure(figsize=(5.4 * columns, 4.3 * rows), layout="constrained")
    cells = figure.subplots(rows, columns).ravel()
    for panel, axes in zip(panels, cells):
        panel(result, axes)
    if problem and count > len(panels):
        history = replay(problem, result.sense, options | {"x0": result.x})
        _draw_triangle(cells[-1], problem, history._replace(best=result.x, proven=result.success))
    return figure


def check_path(path: str | os.PathLike[str]) -> None:
    """Refuses a path that a figure cannot be saved to."""
    if Path(path).suffix.lower() not in _FORMATS:
        raise FileError(f"Cannot draw in {path}. End its name in one of {', '.join(_FORMATS)}.")
    check_writable(path)


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write a figure atomically, in the format of the file's suffix."""
    check_path(path)
    write_atomically(path, _rendered(figure, Path(path).suffix[1:].lower()))


def _draw_triangle(axes: Any, problem: Problem, history: Replay) -> Figure:
    def flat(x: np.ndarray) -> np.ndarray:
        return np.asarray(
            (x - history.corner) @ _CORNERS / (history.mesh[0] - history.corner).sum()
        )

    finite = np.isfinite(history.values)
    if finite.sum() > 3 and np.linalg.matrix_rank(history.mesh[finite]) == 3:
        mesh, values = flat(history.mesh[finite]), history.values[finite]
        shades = axes.tricontourf(*mesh.T, values, 24, cmap=_SHADES)
        axes.figure.colorbar(shades, ax=axes, shrink=0.75, label="objective")
    if (history.violations > 0).any() and np.linalg.matrix_rank(history.mesh - history.corner) == 3:
        broken = np.nan_to_num(history.violations, posinf=1.0).clip(-1.0, 1.0)
        shading = {"colors": [_GREY], "alpha": 0.8, "zorder": 1.5}
        axes.tricontourf(*flat(history.mesh).T, broken, [1e-12, 2.0], **shading)
        axes.fill([], [], color=_GREY, label="infeasible")
    outlines = [flat(region) for region in history.regions]
    label = f"pruned regions ({history.nodes:,} nodes{'' if history.whole else ', cut short'})"
    axes.add_collection(PolyCollection(outlines, fc="none", ec="#333333", lw=0.45, label=label))
    axes.fill(*_CORNERS.T, fill=False, lw=1.0)
    found = "optimum" if history.proven else "best point"
    if history.best is not None:
        star = {"ms": 14, "color": "#e4002b", "mec": "white", "clip_on": False}
        axes.plot(*flat(history.best), "*", label=found, **star)
    for (x, y), name, shift in zip(_CORNERS, problem.names, (-0.05, -0.05, 0.04)):
        axes.text(x, y + shift, _label(name), ha="center", va="center", parse_math=False)
    axes.set(aspect="equal", xlim=(-0.05, 1.05), ylim=(-0.2, 0.95))
    axes.set_axis_off()
    axes.legend(loc="lower center", ncols=3, fontsize=8, frameon=False)
    return _figure_of(axes)


def _mark_values(axes: Any, values: list[Any]) -> None:
    """Labels a logarithmic axis at the values themselves, as many as have room."""
    if len(marks := sorted({value for value in values if value})) < 2 or None in values:
        return
    labels, span, end = {}, math.log(marks[-1] / marks[0]), -math.inf
    for mark in marks:
        text = f"{mark:.5g}".replace("e+0", "e").replace("e-0", "e-")
        place, half = math.log(mark / marks[0]) / span, 0.5 * _LABEL_WIDTH * (len(text) + 1)
        if place - half >= end:
            labels[mark], end = text, place + half
    axes.set_xticks(list(labels), list(labels.values()))
    axes.set_xticks([], minor=True)


def _new_axes(size: tuple[float, float] = (6.0, 4.0)) -> Any:
    return _Figure(figsize=size, layout="constrained").subplots()


def _figure_of(axes: Any) -> Figure:
    figure: Figure = axes.figure
    return figure


def _label(name: str) -> str:
    text = printable(name)
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 3] + "..."


def _rendered(figure: Figure, kind: str) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format=kind, dpi=110)
    return image.getvalue()
