"""What the sections share: their settings, timing, and Markdown."""

import importlib.metadata
import math
import os
import platform
import re
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from dmdist.version import __version__

Value = TypeVar("Value")

DOCS = Path(__file__).parents[1] / "docs"
_PEERS = ("pyscipopt", "highspy", "clarabel", "maingopy", "cvxpy", "daqp", "polyblocks")


@dataclass(frozen=True)
class Settings:
    """A quick run checks answers on tiny instances, and its figures mean nothing."""

    quick: bool
    data: Path | None
    limit: float
    write: bool

    def pick(self, full: Value, quick: Value) -> Value:
        """Whichever applies."""
        return quick if self.quick else full


class WrongAnswerError(Exception):
    """Two solvers, or a solver and a published value, disagree."""


def use_one_core() -> None:
    """Holds the libraries to one thread each. To be called before NumPy loads."""
    for library in ("OPENBLAS", "OMP", "MKL", "NUMBA"):
        os.environ[f"{library}_NUM_THREADS"] = "1"


def require(condition: object, complaint: str) -> None:
    """Ends the run: no figure is worth publishing beside a wrong answer."""
    if not condition:
        raise WrongAnswerError(complaint)


def timed(call: Callable[[], Value]) -> tuple[Value, float]:
    """One call's value and seconds."""
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def timed_warm(call: Callable[[], Value], limit: float = math.inf) -> tuple[Value, float]:
    """The median of three calls after a first; of one, if they are long; and none past a limit."""
    value, seconds = timed(call)
    if seconds >= limit and not getattr(value, "success", True):
        return value, seconds
    return value, statistics.median(timed(call)[1] for _ in range(3 if seconds < 1 else 1))


def geometric_mean(values: Iterable[float]) -> float:
    """NaN if there are none."""
    logs = [math.log(value) for value in values]
    return math.exp(statistics.fmean(logs)) if logs else math.nan


def figure(value: float) -> str:
    """Two or three digits, with no exponent."""
    if not math.isfinite(value) or value <= 0:
        return "n/a" if math.isnan(value) else f"{value:g}"
    return f"{value:,.{max(0, 1 - math.floor(math.log10(value)))}f}"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(_cell, line))} |" for line in lines)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return figure(value)
    return f"{value:,}" if isinstance(value, int) else str(value)


def filled(page: str, blocks: dict[str, str]) -> str:
    """The page with each text between its <!-- name --> and the next <!-- end -->."""
    for name, text in blocks.items():
        before, mark, rest = page.partition(f"<!-- {name} -->\n")
        page = f"{before}{mark}{text}\n{rest[rest.index('<!-- end -->') :]}"
    return page


def targets(rows: Iterable[tuple[str, str, bool]]) -> str:
    """Each target, its figure, and whether it is met."""
    judged = ((target, measured, "met" if met else "**missed**") for target, measured, met in rows)
    return table(["target", "measured", ""], judged)


def note(*parts: object) -> None:
    """Progress, on standard error."""
    print(*parts, file=sys.stderr, flush=True)


def machine() -> str:
    """The hardware and the versions."""
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = [f"dmdist {__version__}", f"Python {platform.python_version()}"]
    for package in ("numba", "numpy", "ray", *_PEERS):
        try:
            versions.append(f"{package} {importlib.metadata.version(package)}")
        except importlib.metadata.PackageNotFoundError:
            continue
    processor = model[1] if model else platform.machine()
    return f"{processor}, {os.cpu_count()} cores, {platform.system()}; {', '.join(versions)}."
