"""sweep: one problem under many settings, as a table."""

import csv
import io
import itertools
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmdist.api.solve import solve
from dmdist.arrays import Floats
from dmdist.display.text import csv_cell, html_table, plain_table
from dmdist.errors import DmdistError, OptionError, pandas_or_error
from dmdist.frontend.blocks.flattening import main_block
from dmdist.frontend.bounds import in_order
from dmdist.frontend.problem import Problem
from dmdist.options import SWEPT, Options, parse_options
from dmdist.oracles.calls import Calls, Memory
from dmdist.result import Result, value_text
from dmdist.runtime.coordinator import Controls
from dmdist.solving.requests import make_request
from dmdist.storage import write_atomically

MOST_RUNS = 10_000
_VARIABLES_SHOWN = 8
_COLUMNS = ("status", "fun", "bound", "gap", "nodes", "nfev", "seconds")


@dataclass(frozen=True, repr=False)
class Sweep:
    """The runs that have ended: the settings that varied, and each one's result."""

    settings: list[dict[str, Any]]
    results: list[Result]
    interrupted: bool = False
    complete: bool | None = None
    """Of alternatives, whether the list is proven to be whole."""

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[Result]:
        return iter(self.results)

    def __getitem__(self, index: int) -> Result:
        return self.results[index]

    def rows(self) -> list[dict[str, Any]]:
        """The table, without the variables."""
        return [
            setting | {name: getattr(result, name) for name in _COLUMNS}
            for setting, result in zip(self.settings, self.results)
        ]

    def distinguishing(self, most: int) -> list[int]:
        """The places of the variables in which its points differ most, or else are not 0."""
        if not len(points := np.array([result.x for result in self if result.x is not None])):
            return []
        sizes = np.abs(points).max(axis=0)
        order = np.lexsort((-sizes, -np.ptp(points, axis=0)))[:most]
        return sorted(order[sizes[order] > 0].tolist())

    def to_pandas(self) -> Any:
        """The table as a DataFrame, with a column for each variable too."""
        header, *rows = self._wide_table()
        return pandas_or_error().DataFrame(rows, columns=header)

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """The table as CSV text, which is also written to the path if one is given."""
        text = io.StringIO()
        rows = ([csv_cell(value) for value in row] for row in self._wide_table())
        csv.writer(text, lineterminator="\n").writerows(rows)
        if path is not None:
            write_atomically(path, text.getvalue().encode())
        return text.getvalue()

    def __repr__(self) -> str:
        return "\n\n".join([plain_table(self._short_table()), *self._remarks()])

    def _repr_html_(self) -> str:
        remarks = (f"<p>{remark}</p>" for remark in self._remarks())
        return html_table(self._short_table(), header=True) + "".join(remarks)

    def _remarks(self) -> list[str]:
        if self.complete is None:
            return []
        whole = "The list is complete." if self.results else "No point is feasible."
        return [whole if self.complete else "The list is not proven to be complete."]

    def _header(self) -> list[str]:
        return [*(self.settings[0] if self.settings else ()), *_COLUMNS]

    def _short_table(self) -> list[list[Any]]:
        rows = (row | {key: f"{row[key]:.3g}" for key in ("gap", "seconds")} for row in self.rows())
        if self.complete is None:
            return [self._header(), *(list(row.values()) for row in rows)]
        shown, kept = self.distinguishing(_VARIABLES_SHOWN), ("rank", "status", "fun", "gap")
        return [
            [*kept, *(self[0].names[i] for i in shown)],
            *(
                [*map(row.get, kept), *(value_text(result.entries()[i]) for i in shown)]
                for row, result in zip(rows, self)
            ),
        ]

    def _wide_table(self) -> list[list[Any]]:
        header = self._header()
        names = self.results[0].names if self.results else ()
        variables = [f"x[{name}]" if name in header else name for name in names]
        rows = ([*row.values(), *result.entries()] for row, result in zip(self.rows(), self))
        return [header + variables, *rows]


def sweep(
    problem: Problem, *, sense: str = "minimize", warm_start: bool = True, **options: Any
) -> Sweep:
    """Solve once for each combination of the options that are given as lists.

    For `lower`, `upper` and `threshold`, a flat list of n numbers is one limit a variable.
    Each run starts from the best feasible point so far, rounded to its own grid, and knows the
    values that black boxes have given; `warm_start=False` gives fair timings. Ctrl-C ends the sweep
    and keeps its rows. An error carries them as `sweep`.
    """
    space = getattr(problem, "block_space", None)
    main = space and main_block(space)
    combinations = _combinations(options, len(main.places) if main else getattr(problem, "n", 0))
    runs = [parse_options(options | combination) for combination in combinations]
    for run in runs:
        make_request(problem, sense, run)  # A bad setting is refused before the first run.
    runs = runs if space else [in_order(run, problem) for run in runs]
    settings = [{name: getattr(run, name) for name in combinations[0]} for run in runs]
    results: list[Result] = []
    memory: Memory | None = {} if warm_start else None
    try:
        for number, run in enumerate(runs, start=1):
            run = run.model_copy(update=numbered_files(run, number))
            guess = _warm_start(run, results * warm_start)
            results.append(solve(problem, sense, run, Controls(calls=Calls(memory)), guess=guess))
            if results[-1].status == "interrupted":
                raise KeyboardInterrupt
    except KeyboardInterrupt:
        return Sweep(settings[: len(results)], results, interrupted=True)
    except DmdistError as error:
        error.sweep = Sweep(settings[: len(results)], results, interrupted=True)
        raise
    return Sweep(settings, results)


def _is_axis(name: str, value: Any, n: int) -> bool:
    if name not in SWEPT or not isinstance(value, list | tuple | range | np.ndarray):
        return False
    return (
        name not in ("lower", "upper", "threshold")
        or len(value) != n
        or any(map(_is_several, value))
    )


def _is_several(limits: Any) -> bool:
    return isinstance(limits, Mapping) or np.ndim(limits) > 0


def _combinations(options: Mapping[str, Any], n: int) -> list[dict[str, Any]]:
    axes = {
        name: value[: MOST_RUNS + 1] for name, value in options.items() if _is_axis(name, value, n)
    }
    if not 0 < np.prod([float(len(values)) for values in axes.values()]) <= MOST_RUNS:
        raise OptionError(f"A sweep has 1 to {MOST_RUNS:,} runs. Check the lists' lengths.")
    return [dict(zip(axes, values)) for values in itertools.product(*axes.values())]


def _warm_start(run: Options, earlier: list[Result]) -> Floats | None:
    """The best earlier point that keeps a run's bounds. One in blocks is fitted to them."""
    found = [result for result in earlier if result.x is not None]
    if found and not found[0].blocks:
        lower, upper = np.array(run.lower), np.array(np.inf if run.upper is None else run.upper)
        found = [r for r in found if np.count_nonzero(r.x) <= (run.max_nonzero or len(r.x))]
        found = [r for r in found if (r.x >= lower).all() and (r.x <= upper).all()]
    if not found:
        return None
    return np.asarray((min if found[0].sense == "minimize" else max)(found, key=lambda r: r.fun).x)


def numbered_files(run: Options, number: int) -> dict[str, Any]:
    """The change of options that gives a run its own checkpoint and proof, if it is to have any."""
    paths = {"checkpoint": run.checkpoint, "proof": run.proof}
    return {name: path.with_stem(f"{path.stem}.{number}") for name, path in paths.items() if path}
