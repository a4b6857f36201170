"""What the searches of a quadratic in standard form share."""

from collections.abc import Callable

import numpy as np

from dmdist.analysis.standard_form import StandardForm
from dmdist.arrays import Floats
from dmdist.compiler.clock import now
from dmdist.tree.run import Run, is_seed, offer
from dmdist.tree.search import Search


class QuadraticSearch(Search):
    """A search of y'My on the unit simplex, or on its grid."""

    form: StandardForm

    def seed(self, start: Floats | None) -> Floats:
        """The start; or else the best vertex, or as much of each in turn as its cap allows."""
        if start is not None:
            return start
        filled = np.minimum(self.form.domain.box()[1].cumsum(), self.form.domain.mass)
        filled[1:] -= filled[:-1]
        return filled

    def offer_seed(self, run: Run) -> None:
        """Evaluates the point of a call that has no other work."""
        if is_seed(run) and self.form.rows.admit(run.point):
            y = run.point / self.form.domain.mass
            offer(run, float(y @ self.form.matrix @ y), run.point)


def take_turns(run: Run, *kernels: Callable[[Run], object]) -> None:
    """Works on a stack with two kinds of node. Each kernel stops at one that is not its own."""
    tally, before = run.tally, -1
    deadline = now() + tally.seconds
    while tally.nodes > before:
        before = tally.nodes
        for work in kernels:
            work(run)
            tally.seconds = deadline - now()
