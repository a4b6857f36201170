"""The DIMACS graphs: beside Cliquer, and beside MoMC's times in units of the first release's."""

import math
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import dmdist
from benchmarks import public
from benchmarks.report import (
    DOCS,
    Settings,
    figure,
    note,
    require,
    table,
    targets,
    timed,
    timed_warm,
)

Goal = tuple[str, str, bool]
_FIRST_RELEASE = "13f1d80"
_TIMING = """
import sys, time, dmdist
for _ in range(3):
    start = time.perf_counter()
    assert dmdist.max_clique(sys.argv[1], backend="serial").success
    print(time.perf_counter() - start)
"""


def cliquer_seconds(path: Path, best: int, limit: float, *, weighted: bool) -> float:
    """Its whole process; infinite if it does not finish, and NaN if it is not installed."""
    if not shutil.which("cliquer"):
        return math.nan
    command = ["cliquer", *["--unweighted"] * (not weighted), "--quiet", "--quiet", str(path)]
    try:
        output, seconds = timed(lambda: subprocess.check_output(command, text=True, timeout=limit))
    except subprocess.TimeoutExpired:
        return math.inf
    require(re.search(rf"weight={best}:", output), f"Cliquer disagrees on {path.name}")
    return seconds


def _seconds(path: Path, best: int, *, weighted: bool = False) -> float:
    result, seconds = timed_warm(
        partial(dmdist.max_clique, path, weight=weighted, backend="serial")
    )
    require(result.success and result.weight == best, f"wrong answer for {path.name}")
    note(path.name, seconds)
    return seconds


def _beside_cliquer(
    graphs: list[tuple[str, Path, int]], settings: Settings, *, weighted: bool
) -> tuple[str, list[tuple[float, float]]]:
    limit, rows, times = 3 * settings.limit, [], []
    for name, path, best in graphs:
        ours = _seconds(path, best, weighted=weighted)
        peer = cliquer_seconds(path, best, limit, weighted=weighted)
        rows.append([name, best, ours, f"> {limit:g}" if math.isinf(peer) else peer])
        times.append((ours, min(peer, limit)))
    return table(
        ["graph", "weight" if weighted else "clique", "dmdist, s", "Cliquer, s"], rows
    ), times


def _share_goal(what: str, times: list[tuple[float, float]]) -> Goal:
    ours, theirs = map(sum, zip(*times))
    measured = f"{figure(ours)} s against at least {figure(theirs)} s"
    return f"{what}: all in a fifth of Cliquer's time", measured, 5 * ours <= theirs


def _worst_goal(target: str, shares: list[float]) -> Goal:
    met = sum(share <= 1 for share in shares)
    return (
        target,
        f"{met} of {len(shares)}; {figure(max(shares))} of that at worst",
        met == len(shares),
    )


def _unit(path: Path) -> float:
    """The first release's seconds on a graph. It comes from the project's history."""
    archive = subprocess.check_output(["git", "archive", _FIRST_RELEASE], cwd=DOCS.parent)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        command = [sys.executable, "-c", _TIMING, str(path.resolve())]
        return min(map(float, subprocess.check_output(command, cwd=folder).split()))


def _beside_momc(folder: Path) -> tuple[str, list[Goal]]:
    unit, rows, shares = _unit(folder / "DSJC500.5.clq.gz"), [], []
    for name, (size, theirs) in public.HARD_GRAPHS.items():
        seconds = _seconds(folder / f"{name}.clq.gz", size)
        allowed = theirs / public.MOMCS_UNIT
        rows.append((name, size, seconds, seconds / unit, allowed))
        shares.append(seconds / (2 * allowed * unit + 0.05))
    total = sum(row[3] for row in rows)
    text = table(["graph", "clique", "dmdist, s", "dmdist, units", "MoMC, units"], rows)
    return f"One unit is {figure(unit)} s in this run.\n\n{text}", [
        ("the hard graphs: 11 units in all", f"{figure(total)} units", total <= 11),
        _worst_goal("each within twice MoMC's time plus 50 ms", shares),
    ]


def _two_workers(path: Path) -> str:
    solve = partial(dmdist.max_clique, dmdist.read_graph(path))
    solve(workers=2, time_limit=20)  # Ray starts, and both workers load their kernels.
    (one, alone), (two, together) = (timed(partial(solve, workers=count)) for count in (1, 2))
    dmdist.shutdown()
    require(one.success and two.success and one.size == two.size, "one worker and two disagree")
    return (
        f"On p_hat500-3 one Ray worker takes {figure(alone)} s, and two take {figure(together)} s."
    )


def _easy_graphs(data: Path) -> list[tuple[str, Path, int]]:
    return [graph for graph in public.dimacs_graphs(data) if graph[1].suffix == ".clq"]


def _weighted_graphs(data: Path) -> list[tuple[str, Path, int]]:
    known = public.HEAVIEST_CLIQUES.items()
    return [(name, data / f"weighted/{name}.wclq", best) for name, best in known]


def solvers(settings: Settings) -> Iterator[tuple[str, Callable[[], dmdist.Result]]]:
    """dmdist's call for each graph, with its family."""

    def search(path: Path) -> dmdist.Result:
        return dmdist.max_clique(path, weight=path.suffix == ".wclq", backend="serial").search

    if (data := settings.data) and not settings.quick:
        yield from (("DIMACS", partial(search, path)) for _, path, _ in _easy_graphs(data))
        yield from (("weighted", partial(search, path)) for _, path, _ in _weighted_graphs(data))
        hard = (data / f"dimacs-hard/{name}.clq.gz" for name in public.HARD_GRAPHS)
        yield from (("hard", partial(search, path)) for path in hard)


def run(settings: Settings) -> list[str]:
    """The section's paragraphs."""
    if not (data := settings.data):
        return ["Skipped: this needs the public problems."]
    graphs, heavy = _easy_graphs(data), _weighted_graphs(data)
    plain, times = _beside_cliquer(settings.pick(graphs, graphs[1:2]), settings, weighted=False)
    weighted, heavy_times = _beside_cliquer(
        settings.pick(heavy, heavy[:1]), settings, weighted=True
    )
    shares = [ours / (2 * theirs + 0.005) for ours, theirs in times]
    goals = [
        _share_goal("without weights", times),
        _worst_goal("each within twice Cliquer's time plus 5 ms", shares),
        _share_goal("with weights", heavy_times),
    ]
    if settings.quick:
        return [plain, weighted, targets(goals)]
    hard, more = _beside_momc(data / "dimacs-hard")
    on_ray = _two_workers(data / "dimacs-hard/p_hat500-3.clq.gz")
    return [plain, weighted, hard, on_ray, targets(goals + more)]
