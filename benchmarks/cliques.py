"""The DIMACS graphs, beside Cliquer."""

import math
import re
import shutil
import subprocess
from functools import partial
from pathlib import Path

import dmdist
from benchmarks import public
from benchmarks.report import Settings, figure, note, require, table, targets, timed, timed_warm


def cliquer_seconds(path: Path, size: int, limit: float) -> float:
    """Its whole process; infinite if it does not finish, and NaN if it is not installed."""
    if not shutil.which("cliquer"):
        return math.nan
    command = ["cliquer", "--unweighted", "--quiet", "--quiet", str(path)]
    try:
        output, seconds = timed(lambda: subprocess.check_output(command, text=True, timeout=limit))
    except subprocess.TimeoutExpired:
        return math.inf
    require(re.match(rf"size={size},", output), f"Cliquer disagrees on {path.name}")
    return seconds


def run(settings: Settings) -> list[str]:
    """The section's paragraphs."""
    if not settings.data:
        return ["Skipped: this needs the public problems."]
    graphs = [graph for graph in public.dimacs_graphs(settings.data) if graph[1].suffix == ".clq"]
    rows, ours, theirs, limit = [], 0.0, 0.0, 3 * settings.limit
    for name, path, size in graphs[1:2] if settings.quick else graphs:
        result, seconds = timed_warm(partial(dmdist.max_clique, path, backend="serial"))
        require(result.success and result.size == size, f"wrong clique number for {name}")
        peer = cliquer_seconds(path, size, limit)
        ours, theirs = ours + seconds, theirs + min(peer, limit)
        rows.append([name, size, seconds, f"> {limit:g}" if math.isinf(peer) else peer])
        note(*rows[-1])
    goal = (
        "all solved in a fifth of Cliquer's total time",
        f"{figure(ours)} s against at least {figure(theirs)} s",
        5 * ours <= theirs,
    )
    return [table(["graph", "clique", "dmdist, s", "Cliquer, s"], rows), targets([goal])]
