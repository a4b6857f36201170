"""The base of every search whose nodes are boxes."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.model.model import Model
from dmdist.tree.loop import Batch, NoHeuristic, PythonBatch, search_boxes, search_compiled
from dmdist.tree.nodes import Tree
from dmdist.tree.run import Run
from dmdist.tree.search import Search, Settings, root_node


class BoxSearch(Search):
    """Runs the node loop with the relaxation that a subclass supplies."""

    headroom, batch_size = 128, 1
    loop = staticmethod(search_compiled)
    """The form of the node loop. `search_boxes` itself runs it as Python."""

    def __init__(self, model: Model, settings: Settings, auxiliary: Any = ()) -> None:
        """`auxiliary` says of each column after the variables whether it is discrete."""
        domain = model.domain
        discrete = np.append(model.integer, np.array(auxiliary, dtype=bool))
        self.tree = Tree(domain, discrete, settings.integer, settings.unit)
        self.goal, self.improve = settings.goal, settings.improve
        self.decisions, self.rounds_seeds = model.decisions, model.has_disjunctions

    @abstractmethod
    def make_relaxation(self) -> Any:
        """The relaxation, with fresh room to work in."""

    def make_heuristic(self) -> Any:
        """The heuristic, with fresh room to work in."""
        return NoHeuristic()

    def root(self) -> Floats:
        return root_node([self.tree.kind], *self.tree.domain.box())

    def seed(self, start: Floats | None) -> Floats:
        domain, integer = self.tree.domain, self.tree.integer
        point = domain.middle(integer=integer) if start is None else start
        part = self.decisions.part_at(point, domain) if self.rounds_seeds else None
        return point if part is None else part.fit(point, integer=integer)

    def run_kernel(self, run: Run) -> None:
        self.run_loop(run)

    def run_loop(self, run: Run) -> int:
        """Calls the node loop, and returns what that does."""
        return self.loop(self._relaxation, self._heuristic, self._batch, self.tree, run)

    @cached_property
    def _relaxation(self) -> Any:
        return self.make_relaxation()

    @cached_property
    def _heuristic(self) -> Any:
        return self.make_heuristic()

    @cached_property
    def _batch(self) -> Batch:
        kind = PythonBatch if self.loop is search_boxes else Batch
        return kind.empty(self.batch_size, self._root.shape[1], len(self.tree.domain.lo))
