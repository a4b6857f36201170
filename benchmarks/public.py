"""Public problems with known answers, from a folder that is not part of the project."""

import itertools
import json
import re
from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats

# From the Second DIMACS Challenge (Johnson and Trick).
CLIQUE_NUMBERS = {
    "johnson8-2-4": 4, "johnson8-4-4": 14, "johnson16-2-4": 8, "hamming6-2": 32, "hamming6-4": 4,
    "hamming8-4": 16, "MANN_a9": 16, "keller4": 11, "brock200_1": 21, "brock200_2": 12,
    "brock200_4": 17, "C125.9": 34, "p_hat300-1": 8, "p_hat300-3": 36, "san200_0.7_1": 30,
    "c-fat200-1": 12,
}  # fmt: skip

# Each one's clique number, and the seconds of Li, Jiang and Manya's MoMC in a run of its own.
HARD_GRAPHS = {
    "DSJC500.5": (13, 3.5), "san1000": (15, 2.9), "san400_0.7_1": (40, 0.57),
    "p_hat700-2": (44, 1.5), "MANN_a27": (126, 0.33), "gen200_p0.9_44": (44, 0.08),
    "sanr200_0.9": (42, 2.8), "gen400_p0.9_55": (55, 2.2), "frb30-15-1": (30, 0.6),
    "p_hat500-3": (50, 19.5),
}  # fmt: skip
MOMCS_UNIT = 1.5
"""The seconds of dmdist's first release on DSJC500.5, in that run."""
HEAVIEST_CLIQUES = {"keller4": 1153, "brock200_1": 2821, "C125.9": 2529, "p_hat300-3": 3774}


def dimacs_graphs(data: Path) -> Iterator[tuple[str, Path, int]]:
    """Each graph's name, file and clique number."""
    for path in sorted((data / "dimacs").glob("*.clq*")):
        name = path.name.partition(".clq")[0]
        yield name, path, CLIQUE_NUMBERS[name]


def circulants(data: Path) -> Iterator[tuple[str, Floats, float]]:
    """Bomze, Schachinger and Ullrich's matrices, each with its maximum."""
    for case in json.loads((data / "quadratic/circulants.json").read_text()):
        first_row = [float(Fraction(entry)) for entry in case["first_row"]]
        matrix = np.array([np.roll(first_row, k) for k in range(case["n"])])
        yield f"n={case['n']}", matrix, float(Fraction(case["maximum"]))


def covariance(data: Path, number: int) -> Floats:
    """That of an OR-Library portfolio."""
    n, *rest = (data / f"portfolio/port{number}.txt").read_text().split()
    deviations = np.array(rest[1 : 2 * int(n) : 2], dtype=float)
    i, j, correlation = np.array(rest[2 * int(n) :], dtype=float).reshape(-1, 3).T
    matrix = np.zeros((int(n), int(n)))
    matrix[i.astype(int) - 1, j.astype(int) - 1] = correlation
    return np.asarray((matrix + np.triu(matrix, 1).T) * np.outer(deviations, deviations))


def weekly_returns(data: Path) -> Floats:
    """The last 200 weeks of 20 stocks from PyPortfolioOpt, in which all were listed."""
    prices = np.genfromtxt(data / "portfolio/stock_prices.csv", delimiter=",", skip_header=1)[:, 1:]
    weekly = prices[np.isfinite(prices).all(axis=1)][::5][-201:]
    return np.asarray(weekly[1:] / weekly[:-1] - 1)


def mixtures(data: Path) -> list[dict[str, Any]]:
    """The phase stability problems of McDonald and Floudas, and of Tessier and others."""
    return list(json.loads((data / "phase/tangent-plane.json").read_text()))


def excess_energy(mixture: dict[str, Any], log: Any = np.log) -> Callable[[Any], Any]:
    """gE, by NRTL or UNIQUAC."""
    tau = np.array(mixture["tau"])
    if mixture["model"] == "NRTL":
        G = np.array(mixture["G"])
        return lambda x: x @ ((x @ (tau * G)) / (x @ G))
    r, q = np.array(mixture["r"]), np.array(mixture["q"])
    return lambda x: (
        x @ (np.log(r) + 5 * q * np.log(q / r))
        + (5 * (q @ x) - 1) * log(r @ x)
        - 4 * (q @ x) * log(q @ x)
        - (q * x) @ log((q * x) @ tau)
    )


def tangent_plane(mixture: dict[str, Any]) -> Floats:
    """log z + log g(z), differentiating by a complex step."""
    z, energy = np.array(mixture["z"]), excess_energy(mixture)
    moles = z + 1e-30j * np.eye(len(z))
    return np.log(z) + np.array([(n.sum() * energy(n / n.sum())).imag * 1e30 for n in moles])


def tangent_plane_distance(mixture: dict[str, Any]) -> Callable[[Any], Any]:
    """The objective."""
    energy, plane = excess_energy(mixture), tangent_plane(mixture)
    return lambda x: x @ np.log(x) + energy(x) - x @ plane


class Equilibrium(NamedTuple):
    """A GLOBALLib model as text, with the best value that MINLPLib lists for it."""

    names: list[str]
    lower: list[float]
    upper: list[float]
    objective: str
    equalities: list[str]
    best: float

    def restated(self) -> "Equilibrium":
        """Without the variables that only stand for a ratio, as in x4*(x2 + x3) - x2 = 0."""
        model = self
        for equality in self.equalities:
            if found := re.fullmatch(r"(x\d+)\*(\(.*\)) - (x\d+) = 0", equality):
                kept = [name != found[1] for name in model.names]
                model = Equilibrium(
                    *(list(itertools.compress(part, kept)) for part in model[:3]),
                    re.sub(rf"\b{found[1]}\b", f"({found[3]}/{found[2]})", model.objective),
                    [other for other in model.equalities if other != equality],
                    model.best,
                )
        return model

    @property
    def options(self) -> dict[str, Any]:
        """For `minimize`."""
        return {
            "lower": self.lower,
            "upper": self.upper,
            "total": None,
            "constraints": self.equalities,
        }


EQUILIBRIA = {
    "chem": -47.70651483,
    "ex6_1_2": -0.03246375,
    "ex6_1_4": -0.29454129,
    "ex6_2_9": -0.03406618,
    "ex6_2_12": 0.28919475,
    "ex6_2_13": -0.21620944,
    "ex6_2_14": -0.69535793,
    "ex6_2_7": -0.16084762,
}


def equilibrium(data: Path, name: str) -> Equilibrium:
    """One of `EQUILIBRIA`, from its AMPL text."""
    text = " ".join(re.sub("#.*", "", (data / "gibbs" / f"{name}.mod").read_text()).split())
    variables = re.findall(r"var (\w+) [^;]*?>= ([^,;]+)(?:, <= ([^;]+))?;", text)
    return Equilibrium(
        [name for name, _, _ in variables],
        [float(lower) for _, lower, _ in variables],
        [float(upper or "inf") for _, _, upper in variables],
        re.findall("minimize obj: ([^;]*);", text)[0],
        re.findall(r"\be\d+: ([^;]*);", text),
        EQUILIBRIA[name],
    )


FRONTIERS = (1, 2, 5)


def mean_returns(data: Path, k: int) -> Floats:
    """Those of OR-Library's portfolio k."""
    count, *lines = (data / "portfolio" / f"port{k}.txt").read_text().strip().splitlines()
    return np.loadtxt(lines[: int(count)])[:, 0]


def frontier(data: Path, k: int) -> Floats:
    """Its published frontier, as rows of a mean return and a variance."""
    return np.loadtxt(data / "portfolio" / f"portef{k}.txt")


# The least variance of OR-Library's portfolio k at a least return, with at most ten assets, each 0
# or at least 0.01. They are dmdist's own, and the benchmark holds them against SCIP's points
# and bounds.
TEN_ASSETS = {
    (k, least): variance
    for least, variances in {
        None: (6.4225721e-4, 1.4811423e-4, 2.0602417e-4, 1.3303742e-4),
        0.004: (6.6753969e-4, 1.7367804e-4, 2.4152397e-4, 1.9090269e-4),
        0.006: (8.6956334e-4, 2.7565925e-4, 4.2022333e-4, 3.7119946e-4),
    }.items()
    for k, variance in enumerate(variances, start=1)
}
BUY_IN = {"pard200_a": 185.999197, "pard200_b": 207.088097, "pard300_a": 266.397069}
"""Frangioni and Gentile's best values."""


def buy_in(data: Path, name: str) -> tuple[Floats, Floats, float, Floats, Floats]:
    """One of their instances: Q, the means, the least return, and each asset's range."""
    path = data / "buy-in" / name
    lows, highs = np.loadtxt(path.with_suffix(".bds")).T
    Q = np.array(path.with_suffix(".mat").read_text().split()[1:], dtype=float)
    means = np.loadtxt(path.with_suffix(".txt"), skiprows=1, usecols=0)
    least = float(path.with_suffix(".rho").read_text().split()[0])
    return Q.reshape(len(lows), -1), means, least, lows, highs
