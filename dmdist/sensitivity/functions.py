"""A solve's traces as functions of the user's own x, which hold none of the user's code."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.atoms.table import ABOVE, AT_LEAST
from dmdist.polytope.transform import Transform
from dmdist.tape.entries import Tape, of_kind
from dmdist.tape.evaluation import evaluate_entries, values_and_gradients

Differentiable = Callable[[Floats], tuple[Floats, Floats]]
"""Gives the values of some functions at a point, and a row for each one's gradient."""


@dataclass(frozen=True)
class Level:
    """Some rows that are known by their values at one point alone."""

    values: Floats

    def __call__(self, x: Floats) -> tuple[Floats, Floats]:
        return self.values, np.zeros((len(self.values), len(x)))


@dataclass(frozen=True)
class Traced:
    """Some rows: `signs` times (matrix x, or in `places` the tape's `entries`), plus `offsets`."""

    transform: Transform
    matrix: Floats
    tape: Tape | None
    places: list[int]
    entries: Ints
    signs: Floats
    offsets: Floats

    def __call__(self, x: Floats) -> tuple[Floats, Floats]:
        inner = self.transform.forth(x)
        values, slopes = self.matrix @ inner, self.matrix.copy()
        if self.tape is not None:
            found = values_and_gradients(self.tape, inner, self.entries)
            values[self.places], slopes[self.places] = found
        slopes = self.signs[:, None] * slopes[:, : len(x)] / self.transform.scale
        return self.signs * values + self.offsets, slopes

    @property
    def size(self) -> int:
        """About how many numbers it holds."""
        return self.matrix.size + (self.tape.work if self.tape else 0)

    def flipped_by(self, x: Floats, steps: Floats) -> Floats:
        """For each variable and each comparison, whether a step to either side changes it."""
        if self.tape is None or not self.tape.jumps:
            return np.zeros((len(x), 0), dtype=bool)
        comparisons = np.flatnonzero(of_kind(self.tape.entries, ABOVE, AT_LEAST))
        points = np.vstack([x, x + np.diag(steps), x - np.diag(steps)])
        inner = np.array(list(map(self.transform.forth, points))).clip(min=0.0)
        truths = evaluate_entries(self.tape, inner, comparisons).T
        changed = np.abs(truths[1:] - truths[0]) > 0.5
        return np.asarray(changed[: len(x)] | changed[len(x) :])
