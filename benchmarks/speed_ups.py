"""What two workers gain on each search, and what each part of the Ray backend buys."""

import numpy as np

import dmdist
from benchmarks import instances
from benchmarks.report import Settings, note, table
from benchmarks.scaling import Case, compared, papers_search, serially, side_by_side, warm_up
from dmdist.tuning import tuned


def _second_core() -> str:
    case = papers_search(5, 190, "unit")
    rounds = ((side_by_side(case), serially(case)) for _ in range(5))
    gains = sorted(sum(alone.seconds / each.seconds for each in pair) for pair, alone in rounds)
    return (
        f"On this machine two serial runs side by side do {gains[2]:.2f} times the work of one: "
        f"the median of five rounds, which range from {gains[0]:.2f} to {gains[-1]:.2f}."
    )


def _parts_bought(settings: Settings) -> str:
    """Local search is off, or the root's incumbent would leave the actor nothing to share."""
    rows = []
    for branching, n, m in settings.pick([("unit", 5, 170), ("bisect", 8, 80)], [("unit", 4, 20)]):
        case = papers_search(n, m, branching, local_search=False)
        serial = serially(case)
        for hand_back, share in ((False, False), (False, True), (True, False), (True, True)):
            with tuned(hand_back=hand_back, share=share):
                result = compared(case, serial, split_depth=3)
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


def run(settings: Settings) -> list[str]:
    """The section's paragraphs."""
    parts = [_parts_bought(settings)]
    if not settings.quick:
        parts += [_each_search(), _second_core()]
    dmdist.shutdown()
    return parts
