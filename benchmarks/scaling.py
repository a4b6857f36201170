"""Two Ray workers beside one core. Ray's start-up is shown apart."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

import dmdist
from benchmarks import instances
from benchmarks.report import Settings, figure, note, require, table, targets, timed
from dmdist.api import solve
from dmdist.options import parse_options
from dmdist.runtime.coordinator import Controls
from dmdist.runtime.executor import Tuning

Case = tuple[dmdist.Problem, dict[str, Any]]


def on_ray(case: Case, tuning: Tuning | None = None, **more: Any) -> dmdist.Result:
    """On two workers, unless told otherwise."""
    options = parse_options({"workers": 2, **case[1], **more})
    return solve(case[0], "minimize", options, Controls(tuning=tuning or Tuning()))


def serially(case: Case) -> dmdist.Result:
    """With the kernel loaded beforehand."""
    dmdist.minimize(case[0], **case[1], node_limit=1, backend="serial")
    return dmdist.minimize(case[0], **case[1], backend="serial")


def _papers(n: int, m: int, branching: str, **more: Any) -> Case:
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
    serially(small := _papers(4, 5, "unit"))
    _, start_up = timed(partial(on_ray, small, split_depth=0))
    efficiency, goals = _efficiency(settings)
    parts = [f"Starting the embedded Ray and running a first task took {figure(start_up)} s."]
    parts += [efficiency, targets(goals), _parts_bought(settings)]
    if not settings.quick:
        parts += [_each_search(), _second_core()]
    dmdist.shutdown()
    return parts


def _side_by_side(case: Case) -> list[dmdist.Result]:
    dmdist.shutdown()  # Even an idle Ray would slow the serial runs.
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(serially, [case, case]))


def _second_core() -> str:
    case = _papers(5, 190, "unit")
    pair, alone = _side_by_side(case), serially(case)
    gain = sum(alone.seconds / each.seconds for each in pair)
    return f"On this machine two serial runs side by side do {gain:.2f} times the work of one."


def _round(case: Case) -> tuple[float, dmdist.Result, dmdist.Result]:
    """Two serial runs side by side, then two workers; first, the ratio of their throughputs."""
    pair = _side_by_side(case)
    warm_up(case)
    result = compared(case, pair[0])
    share = result.nodes / result.seconds / sum(each.nodes / each.seconds for each in pair)
    note(case[1], share, *(each.seconds for each in (*pair, result)))
    return share, pair[0], result


def _efficiency(settings: Settings) -> tuple[str, list[tuple[str, str, bool]]]:
    rows, shares, extras = [], [], []
    cases = [_papers(5, 370, "unit"), _papers(8, 680, "bisect")]
    for case in settings.pick(cases, [_papers(5, 20, "unit")]):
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


def _parts_bought(settings: Settings) -> str:
    """Local search is off, or the root's incumbent would leave the actor nothing to share."""
    rows = []
    for branching, n, m in settings.pick([("unit", 5, 170), ("bisect", 8, 80)], [("unit", 4, 20)]):
        case = _papers(n, m, branching, local_search=False)
        serial = serially(case)
        for hand_back, share in ((False, False), (False, True), (True, False), (True, True)):
            result = compared(case, serial, tuning=Tuning(hand_back, share), split_depth=3)
            rows.append(
                [
                    branching,
                    "yes" if hand_back else "no",
                    "yes" if share else "no",
                    result.nodes,
                    result.seconds,
                ]
            )
            note(*rows[-1])
    return table(["branching", "work handed back", "incumbent actor", "nodes", "s"], rows)


def _each_search() -> str:
    graph = np.triu(np.random.default_rng(0).random((280, 280)) < 0.79, 1)
    cases: dict[str, Case] = {
        "supports: Nowak n=750, density 0.9": (dmdist.Quadratic(instances.nowak(750, 0.9, 0)), {}),
        "grid: Nowak n=750, density 0.9, m=100": (
            dmdist.Quadratic(instances.nowak(750, 0.9, 0)),
            {"m": 100},
        ),
        "spectral: n=150, 12 negative": (dmdist.Quadratic(instances.nearly_convex(150, 0, 12)), {}),
        "clique: n=280, density 0.79": (dmdist.Quadratic(-1.0 * (graph | graph.T)), {}),
        "formula: sum rate n=18": (
            dmdist.Formula(instances.minus_sum_rate(instances.gains(18, 0)), n=18),
            {"tol": 1e-5},
        ),
        "Bernstein: quartic n=17": (
            dmdist.Polynomial(instances.dense_polynomial(17, 4, 0)),
            {"tol": 1e-5},
        ),
    }
    rows = []
    for name, case in cases.items():
        serial = serially(case)
        warm_up(case)
        result = compared(case, serial)
        rows.append([name, serial.seconds, result.seconds, serial.seconds / result.seconds])
        note(*rows[-1])
    return table(["search", "one core, s", "two workers, s", "speed-up"], rows)
