"""What the searches of a quadratic share."""

from collections.abc import Callable

import numpy as np

from dmdist.analysis.standard_form import StandardForm
from dmdist.arrays import Floats
from dmdist.compiler.clock import now
from dmdist.polytope.cardinality import Cardinality
from dmdist.tree.search import Run, Search


class QuadraticSearch(Search):
    """Its points are those of a standard form."""

    form: StandardForm

    @property
    def cardinality(self) -> Cardinality:
        return self.form.cardinality

    def seed(self, start: Floats | None) -> Floats:
        return self.form.seed(start)

    def locate(self, point: Floats) -> Floats:
        return self.form.locate(point)

    def layout(self) -> list[float]:
        return [float(self.form.order @ np.sqrt(np.arange(len(self.form.order))))]


def take_turns(run: Run, *kernels: Callable[[Run], None]) -> None:
    """For a stack with nodes of several kinds. Each kernel stops at a node that is not its own."""
    tally, before = run.tally, -1
    deadline = now() + tally.seconds
    while tally.nodes > before:
        before = tally.nodes
        for work in kernels:
            work(run)
            tally.seconds = deadline - now()
