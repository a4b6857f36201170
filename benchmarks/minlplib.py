"""MINLPLib's models with at most 60 variables, beside SCIP. Each solver reads the same .nl file."""

import csv
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import dmdist
from benchmarks import nl_evaluator
from benchmarks.races import Race, in_own_process, profile, totals
from benchmarks.report import (
    Settings,
    figure,
    geometric_mean,
    note,
    require,
    table,
    targets,
    timed,
)

MOST_VARIABLES, SECONDS = 60, 3.0
TOL, REL_TOL = 1e-6, 1e-4
_SHIFTS = (1.0, 0.01)  # Seconds. The first is that of the target.
_PUBLISHED_ERROR = 1e-5  # The published points may break their rows by about 1e-6.
_MOST_EXCESS = 1e-6


class Instance(NamedTuple):
    """A file with its published best value and bound, which are those of a minimum."""

    path: Path
    has_integers: bool
    sign: float
    value: float
    bound: float


def instances(data: Path) -> Iterator[Instance]:
    """Every model in the folder that is small enough."""
    with (data / "minlplib/answers.csv").open() as answers:
        for row in csv.DictReader(answers):
            if int(row["variables"]) <= MOST_VARIABLES:
                sign, path = 1.0 if row["sense"] == "min" else -1.0, data / "minlplib" / row["name"]
                value = sign * float(row["best_value"]) if row["best_value"] else math.inf
                bound = sign * float(row["best_bound"]) if row["best_bound"] else -math.inf
                yield Instance(Path(f"{path}.nl"), int(row["integers"]) > 0, sign, value, bound)


def solved(instance: Instance, seconds: float = SECONDS) -> dmdist.Result:
    """dmdist's result, from reading the file on."""
    model = dmdist.read_model(instance.path)
    return model.solve(tol=TOL, rel_tol=REL_TOL, time_limit=seconds, backend="serial")


def check(instance: Instance, result: dmdist.Result) -> float:
    """Holds a result against the published values and the file. Returns its point's excess."""
    name, fun, bound = instance.path.stem, instance.sign * result.fun, instance.sign * result.bound
    room = _PUBLISHED_ERROR * (1.0 + abs(instance.value))
    require(bound <= instance.value + room, f"{name}: our bound is above the published point")
    if result.x is None:
        return 0.0
    room, model = _PUBLISHED_ERROR * (1.0 + abs(fun)), nl_evaluator.read(instance.path)
    require(fun >= instance.bound - room, f"{name}: our point is below the published bound")
    with np.errstate(all="ignore"):
        excess, value = model.worst_excess(result.x), model.objective(result.x)
    require(excess <= _MOST_EXCESS, f"{name}: our point breaks a row by {excess:.2g}")
    require(not abs(value - result.fun) > 1e-9 * (1 + abs(value)), f"{name}: our value is wrong")
    return excess


def _scips_seconds(path: Path) -> float:
    """Infinite unless it closes the gap."""
    import pyscipopt

    def closes() -> bool:
        model = pyscipopt.Model()
        model.hideOutput()
        model.readProblem(str(path))
        model.setParams({"limits/time": SECONDS, "limits/gap": REL_TOL, "limits/absgap": TOL})
        try:
            model.optimize()
        except Exception:  # PySCIPOpt has no narrower class for a failure of its LP solver.
            return False
        return model.getStatus() in ("optimal", "gaplimit", "infeasible")

    closed, seconds = timed(closes)
    return seconds if closed and seconds < SECONDS else math.inf


def _race(instance: Instance) -> tuple[Race, float]:
    """Each time is the better of two, if it is short. The first may have loaded a kernel."""
    ours = theirs = math.inf
    for _ in range(2):
        result, seconds = timed(partial(solved, instance))
        excess, is_closed = check(instance, result), result.status in ("optimal", "infeasible")
        ours = min(ours, seconds if is_closed and seconds < SECONDS else math.inf)
        if not is_closed:
            break
    for _ in range(2):
        theirs = min(
            theirs, in_own_process(partial(_scips_seconds, instance.path), SECONDS) or theirs
        )
        if theirs == math.inf:
            break
    note(instance.path.stem, figure(ours), figure(theirs))
    return Race(instance.path.stem, ours, result.nodes, {"SCIP": (theirs, "")}, SECONDS), excess


def _closed(races: list[Race]) -> tuple[int, int]:
    return sum(race.ours < math.inf for race in races), sum(race.peer_closes for race in races)


def _means(races: list[Race], shift: float) -> tuple[float, ...]:
    """The shifted geometric means of dmdist's times and of SCIP's."""
    times = zip(*((min(race.ours, SECONDS), race.best_peer) for race in races))
    return tuple(geometric_mean(each + shift for each in own) - shift for own in times)


def run(settings: Settings) -> list[str]:
    """The tables, the profile and the targets."""
    if settings.data is None:
        return []
    listed = list(instances(settings.data))
    listed = settings.pick(listed, [each for each in listed if each.path.stem.startswith("st_e")])
    races, excesses = zip(*map(_race, listed))
    kinds = {
        kind: [race for race, each in zip(races, listed) if each.has_integers == integers]
        for kind, integers in (("continuous", False), ("with integers", True))
    }
    header = ["models", "number", "dmdist closes", "SCIP closes"]
    header += [f"{who}, s, shift {shift:g}" for shift in _SHIFTS for who in ("dmdist", "SCIP")]
    rows = [
        [kind, len(own), *_closed(own), *(mean for s in _SHIFTS for mean in _means(own, s))]
        for kind, own in kinds.items()
    ]
    (ours, theirs), (whole, peers) = map(_closed, kinds.values())
    share = np.divide(*_means(kinds["continuous"], _SHIFTS[0]))
    lost = [race.family for race in races if race.peer_closes and race.ours == math.inf]
    return [
        table(header, rows),
        f"SCIP alone closes: {', '.join(lost) or 'none'}.",
        totals(list(races)),
        profile(list(races), "MINLPLib", settings),
        targets(
            [
                ("continuous: close more than SCIP", f"{ours} against {theirs}", ours > theirs),
                ("continuous: half of SCIP's mean time", f"{share:.2f} of it", share <= 0.5),
                ("integers: close as many as SCIP", f"{whole} against {peers}", whole >= peers),
                (
                    "no point breaks a row",
                    f"by {max(excesses):.1e} at most",
                    max(excesses) <= _MOST_EXCESS,
                ),
            ]
        ),
    ]
