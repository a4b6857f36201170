"""python -m benchmarks.regression CHECKOUT [--data FOLDER] [--write]

Holds this dmdist against that of another checkout, on every instance of the record. Each has a
process of its own, and they take turns, so that a drift in the machine's speed hits both.
"""

import argparse
import csv
import importlib
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.checkouts import Run, Solver, serving
from benchmarks.report import (
    DOCS,
    Settings,
    figure,
    geometric_mean,
    note,
    require,
    table,
    targets,
    use_one_core,
)

RECORD = Path(__file__).with_name("record.csv")
SECTIONS = (
    *("black_boxes", "cliques", "constraints", "formulas", "nowak", "polynomials"),
    *("quadratics", "cardinality", "counts", "wide_suite"),
)
_SLOWEST_FAMILY = 1.3
_MOST_TURNS, _SECONDS_AN_INSTANCE = 9, 2.0


class Line(NamedTuple):
    """An instance's quickest run in each checkout."""

    section: str
    family: str
    ours: Run
    theirs: Run


def _solvers(section: str, settings: Settings) -> Iterator[tuple[str, Solver]]:
    module = importlib.import_module(f"benchmarks.{section}")
    if hasattr(module, "solvers"):
        return module.solvers(settings)
    return ((entry.family, entry.solver(settings)) for entry in module.entries(settings))


def compare(checkout: Path, sections: Sequence[str], settings: Settings) -> list[Line]:
    """Solves each instance with both, several times unless it takes long."""
    lines = []
    with serving(DOCS.parent) as here, serving(checkout) as there:
        for section in sections:
            for family, solver in _solvers(section, settings):
                turns = [(here(solver), there(solver))]
                while len(turns) < _MOST_TURNS and _deserves_another(turns):
                    turns.append((here(solver), there(solver)))
                ours, theirs = (min(runs, key=lambda run: run.seconds) for runs in zip(*turns))
                highest, least = max(ours.bound, theirs.bound), min(ours.value, theirs.value)
                require(highest <= least + 1e-7 * abs(least) + 1e-9, f"{family}: they disagree")
                note(family, *(f"{r.bounding} {r.nodes} {r.seconds:.3g} s" for r in (ours, theirs)))
                lines.append(Line(section, family, ours, theirs))
    return lines


def _deserves_another(turns: list[tuple[Run, Run]]) -> bool:
    """A first turn may have loaded kernels, so whatever closes gets a second."""
    spent = sum(run.seconds for turn in turns[1:] for run in turn)
    return spent < _SECONDS_AN_INSTANCE and all(run.status == "optimal" for run in turns[0])


def summary(lines: list[Line]) -> str:
    """Our time as a share of theirs, on what they close."""
    closed = [line for line in lines if line.theirs.status == "optimal"]
    kept = sum(line.ours.status == "optimal" for line in closed)

    def ratio(group: Any) -> float:
        return geometric_mean(line.ours.seconds / line.theirs.seconds for line in group)

    families = {key: ratio(group) for key, group in itertools.groupby(closed, lambda x: x[:2])}
    sections = itertools.groupby(closed, lambda line: line.section)
    (_, slowest), worst = max(families.items(), key=lambda item: item[1], default=("  ", math.nan))
    goals = [
        ("all that closed still close", f"{kept} of {len(closed)}", kept == len(closed)),
        (
            f"no family takes over {_SLOWEST_FAMILY} times as long",
            f"{worst:.2f} at worst, for {slowest}",
            worst <= _SLOWEST_FAMILY,
        ),
        ("the geometric mean is no slower", f"{ratio(closed):.2f}", ratio(closed) <= 1),
    ]
    rows = [(section, figure(100 * ratio(group))) for section, group in sections]
    return f"{table(['section', 'time, per cent of theirs'], rows)}\n\n{targets(goals)}"


def _write_record(lines: list[Line]) -> None:
    with RECORD.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["section", "family", "instance", *Run._fields[:5]])
        for key, group in itertools.groupby(lines, lambda line: line[:2]):
            for k, (*_, run, _) in enumerate(group):
                writer.writerow([*key, k, *run[:4], f"{run.seconds:.3g}"])


def main() -> None:
    """Prints the comparison."""
    use_one_core()
    parser = argparse.ArgumentParser(prog="python -m benchmarks.regression")
    parser.add_argument("checkout", type=Path, help="a folder that holds another dmdist")
    parser.add_argument("--data", type=Path, help="the folder of public problems")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    mode.add_argument("--write", action="store_true", help="replace the record with our runs")
    given = parser.parse_args()
    if not (given.checkout / "dmdist" / "__init__.py").is_file():
        parser.error(f"{given.checkout} holds no dmdist. Make one with: git worktree add")
    settings = Settings(False, given.data and given.data.resolve(), 20.0, given.write)
    lines = compare(given.checkout.resolve(), given.only, settings)
    print(summary(lines))
    if given.write:
        _write_record(lines)


if __name__ == "__main__":
    main()
