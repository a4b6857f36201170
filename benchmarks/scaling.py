"""Two Ray workers beside one core. Ray's start-up is shown apart."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from operator import itemgetter
from typing import Any

import dmdist
from benchmarks import instances
from benchmarks.report import Settings, figure, note, require, table, targets, timed

Case = tuple[dmdist.Problem, dict[str, Any]]


def on_ray(case: Case, **more: Any) -> dmdist.Result:
    """On two workers, unless told otherwise."""
    return dmdist.minimize(case[0], **{"workers": 2, **case[1], **more})


def serially(case: Case) -> dmdist.Result:
    """With the kernel loaded beforehand."""
    dmdist.minimize(case[0], **case[1], node_limit=1, backend="serial")
    return dmdist.minimize(case[0], **case[1], backend="serial")


def papers_search(n: int, m: int, branching: str, **more: Any) -> Case:
    """Bound u1 on a quadratic."""
    problem = dmdist.Quadratic(instances.split_by_sign(n, 0))
    return problem, {"m": m, "bounding": "u1", "branching": branching, **more}


def warm_up(case: Case) -> None:
    """Has both workers load the kernel."""

    def until_both_have_worked(result: dmdist.Result) -> None:
        if len({stint.worker for stint in result.timeline}) >= 2:
            raise StopIteration

    on_ray(case, callback=until_both_have_worked)


def compared(case: Case, serial: dmdist.Result, **more: Any) -> dmdist.Result:
    """A run on Ray, which has to agree with the serial one."""
    result = on_ray(case, **more)
    agreed = abs(result.fun - serial.fun) <= serial.tol + 1e-10
    require(result.success and agreed, "Ray and one core disagree")
    return result


def run(settings: Settings) -> list[str]:
    """The section's paragraphs."""
    serially(small := papers_search(4, 5, "unit"))
    _, start_up = timed(partial(on_ray, small, split_depth=0))
    efficiency, goals = _efficiency(settings)
    parts = [f"Starting the embedded Ray and running a first task took {figure(start_up)} s."]
    parts += [efficiency, targets(goals)]
    dmdist.shutdown()
    return parts


def side_by_side(case: Case) -> list[dmdist.Result]:
    """Two serial runs at once."""
    dmdist.shutdown()  # Even an idle Ray would slow the serial runs.
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(serially, [case, case]))


def _round(case: Case) -> tuple[float, dmdist.Result, dmdist.Result]:
    """Two serial runs side by side, then two workers; first, the ratio of their throughputs."""
    pair = side_by_side(case)
    warm_up(case)
    result = compared(case, pair[0])
    share = result.nodes / result.seconds / sum(each.nodes / each.seconds for each in pair)
    note(case[1], share, *(each.seconds for each in (*pair, result)))
    return share, pair[0], result


def _efficiency(settings: Settings) -> tuple[str, list[tuple[str, str, bool]]]:
    rows, shares, extras = [], [], []
    cases = [papers_search(5, 340, "unit"), papers_search(8, 560, "bisect")]
    for case in settings.pick(cases, [papers_search(5, 20, "unit")]):
        rounds = sorted((_round(case) for _ in range(settings.pick(5, 1))), key=itemgetter(0))
        share, serial, result = rounds[len(rounds) // 2]
        shares.append(share)
        extras.append(result.nodes / serial.nodes - 1)
        spread = f"{share:.0%} ({rounds[0][0]:.0%} to {rounds[-1][0]:.0%})"
        figures = serial.nodes, serial.seconds, result.seconds, spread, f"{extras[-1]:+.2%}"
        rows.append([case[1]["branching"], *figures])
    header = [
        "branching",
        "nodes",
        "each of two serial runs, s",
        "two workers, s",
        "throughput",
        "extra nodes",
    ]
    return table(header, rows), [
        (
            "90% of the throughput of two independent serial runs",
            f"{min(shares):.0%} at worst",
            min(shares) >= 0.9,
        ),
        ("at most 10% more nodes than one", f"{max(extras):+.2%} at worst", max(extras) <= 0.1),
    ]
