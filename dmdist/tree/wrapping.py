"""A search whose bounds are a rising function of another search's."""

from abc import abstractmethod

import numpy as np

from dmdist.arrays import Floats
from dmdist.tree.run import BOUND
from dmdist.tree.search import Search


class Wrapping(Search):
    """A node is one of the inner search's with the outer bound, and then its bound there."""

    inner: Search

    @abstractmethod
    def outer_bound(self, inner: Floats) -> Floats:
        """What some bounds of the inner search prove of this one's objective."""

    def root(self) -> Floats:
        return self.wrapped(self.inner.root())

    def layout(self) -> list[float]:
        return self.inner.layout()

    def wrapped(self, nodes: Floats, known: float = -np.inf) -> Floats:
        """The inner search's nodes as this one's, none of whose bounds is below the `known`."""
        frontier = np.column_stack([nodes, nodes[:, BOUND]])
        frontier[:, BOUND] = self.outer_bound(nodes[:, BOUND]).clip(min=known)
        return frontier

    @staticmethod
    def unwrapped(frontier: Floats) -> Floats:
        """This search's nodes as the inner one's."""
        nodes = frontier[:, :-1].copy()
        nodes[:, BOUND] = frontier[:, -1]
        return nodes
