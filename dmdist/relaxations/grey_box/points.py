"""Points of the domain: what the known values suggest of them, and their true values."""

import math
from contextlib import suppress

import numpy as np

from dmdist.arrays import Floats
from dmdist.errors import ObjectiveError
from dmdist.heuristics.restoration import restored
from dmdist.oracles.rehearsal import if_known, rehearsing
from dmdist.polytope.decisions import allows
from dmdist.polytope.domain import Domain
from dmdist.polytope.rows import Rows
from dmdist.relaxations.grey_box.boxes import Envelopes
from dmdist.relaxations.grey_box.lifted import Lifted
from dmdist.relaxations.grey_box.univariate import UnivariateEnvelope
from dmdist.tape.evaluation import undefined_near
from dmdist.tree.nodes import Tree
from dmdist.tree.run import Run, offer

_DIFFERENCE, _ONTO_A_KNOT = 1e-8, 1e-13  # As shares of the mass.
_MOST_RESTORATIONS = 6
_NEARLY = 1e3  # Times its margin, a constraint's likely excess may be.


class Points:
    """The heuristic of the search. Its points are in the domain's units."""

    def __init__(self, lifted: Lifted, envelopes: Envelopes, tree: Tree) -> None:
        self._lifted, self._envelopes, self._tree = lifted, envelopes, tree
        self._limits, self._domain = lifted.limits, tree.domain

    def guessed(self, u: Floats) -> Floats:
        """For each point, the objective's likely value and then those of the constraints."""
        tape, points = self._lifted.tape, self._envelopes.guessed(u / self._domain.divisor)
        return tape.entries_at(points, tape.outputs[: self._lifted.count])

    def excesses(self, values: Floats) -> Floats:
        """By how much each constraint is past what is accepted, given such a row."""
        beyond = np.fmax(self._limits.lowest - values[1:], values[1:] - self._limits.highest)
        return np.where(np.isnan(values[1:]), math.inf, np.fmax(beyond, -math.inf))

    def likely_excesses(self, u: Floats) -> Floats:
        """By how much each constraint is likely to be past what is accepted, at a point."""
        return self.excesses(self.guessed(u[None, :])[0]) if self._lifted.count > 1 else np.zeros(0)

    def candidate(self, u: Floats, run: Run) -> tuple[float, Floats]:
        """A point near any other, with its likely value; infinite if it is likely infeasible."""
        if (domain := run.decisions.part_at(u, self._domain)) is None:
            return math.inf, u
        u = self._mended(u, domain, 0.0)
        (values,), (least, most, lowest, highest) = self.guessed(u[None, :]), self._limits
        margins = np.fmax(np.fmax(highest - most, least - lowest), 0.0)
        is_hopeful = (self.excesses(values) <= _NEARLY * margins).all()
        return float(np.fmin(values[0], math.inf)) if is_hopeful else math.inf, u

    def offer(self, u: Floats, run: Run) -> None:
        """Evaluates a point. If it breaks a constraint, its new values show where to try next."""
        domain = run.decisions.part_at(u, self._domain)
        for _ in range(_MOST_RESTORATIONS):
            excesses = self.excesses(values := self._true_values(u))
            if (excesses <= 0).all() and allows(run.decisions, u):
                if math.isnan(values[0]):
                    raise undefined_near(u / self._domain.divisor)
                offer(run, values[0], u)
                return
            if self._tree.integer or not (domain and values[0] < run.tally.value):
                return
            u = self._mended(u, domain, np.nan_to_num(excesses, posinf=0.0).clip(min=0.0))

    def _true_values(self, u: Floats) -> Floats:
        lifted, x = self._lifted, u[None, :] / self._domain.divisor
        (values,) = lifted.exact.values(x)
        self._envelopes.update()
        if lifted.code and lifted.sign:  # At a comparison, its rounding has the last word.
            with rehearsing(if_known), suppress(ObjectiveError):
                own = lifted.sign * lifted.code.unchecked(x)[0]
                values[0] = values[0] if math.isnan(own) else own
        return np.asarray(values)

    def _mended(self, u: Floats, domain: Domain, inwards: Floats | float) -> Floats:
        """A point that the constraints likely accept, with so much to spare if they have room."""
        u = domain.fit(u, integer=self._tree.integer)
        if self._tree.integer:
            return u
        least, most, lowest, highest = self._limits
        inwards = np.where(most - least > 8.0 * inwards, inwards, 0.0)
        steps = _DIFFERENCE * domain.mass * np.eye(len(u) + 1, len(u), -1)

        def tangents(at: Floats) -> Rows:
            here, *beside = self.guessed(at + steps)[:, 1:]
            slopes = np.nan_to_num((beside - here).T / steps[1, 0], posinf=0.0, neginf=0.0)
            offsets, margins = here - slopes @ at, np.fmax(highest - most, least - lowest)
            return Rows(slopes, least + inwards - offsets, most - inwards - offsets, margins)

        return self._onto_knots(restored(u, domain, tangents) if len(least) else u, domain)

    def _onto_knots(self, u: Floats, domain: Domain) -> Floats:
        """Undoes the rounding that has moved a call off a known value, and perhaps off a step."""
        u, (lo, hi) = u.copy(), domain.box()
        for envelope in self._envelopes.all:
            axis, i = envelope.axes[0], envelope.axes[0].column
            if isinstance(envelope, UnivariateEnvelope) and axis.factor:
                knot = envelope.nearest_known(axis.offset + axis.factor * u[i] / domain.divisor)
                near = axis.in_column(np.array(knot), domain)
                near = near + np.spacing(near) * np.array([0.0, 1.0, -1.0])
                near = near[
                    np.abs(axis.offset + axis.factor * (near / domain.divisor) - knot).argmin()
                ]
                if abs(near - u[i]) <= _ONTO_A_KNOT * domain.mass and lo[i] <= near <= hi[i]:
                    u[i] = near
        return u
