"""The nodes that wait for a worker. Only their public columns are read here."""

import heapq
import itertools
import math

import numpy as np

from dmdist.arrays import Floats
from dmdist.tree.run import BOUND, SHARE

_PYTHON_BYTES_A_NODE = 170


class Frontier:
    """Deals out the lowest bounds first; past its memory cap, the newest nodes first.

    Newest first is depth first, so the overflow stays as small as the tree is deep.
    """

    def __init__(self, width: int, megabytes: float) -> None:
        self.width = width
        self._capacity = int(megabytes * 1e6 / (8 * width + _PYTHON_BYTES_A_NODE))
        self._heap: list[tuple[float, int, bytes]] = []
        self._overflow: list[tuple[float, bytes]] = []  # Each with the least bound up to it.
        self._age = itertools.count(0, -1)
        self.share = 0.0

    def __len__(self) -> int:
        return len(self._heap) + len(self._overflow)

    @property
    def bound(self) -> float:
        """The least bound of any node."""
        return min(self._heap[0][0] if self._heap else math.inf, self._overflow_bound)

    @property
    def _overflow_bound(self) -> float:
        return self._overflow[-1][0] if self._overflow else math.inf

    def add(self, nodes: Floats) -> None:
        """Takes in a stack of nodes."""
        self.share += float(nodes[:, SHARE].sum())
        for bound, node in zip(nodes[:, BOUND].tolist(), nodes):
            if self._overflow or len(self._heap) >= self._capacity:
                self._overflow.append((min(bound, self._overflow_bound), node.tobytes()))
            else:
                heapq.heappush(self._heap, (bound, next(self._age), node.tobytes()))

    def take(self, count: int) -> Floats:
        """Removes up to `count` nodes, as a stack with the most urgent on top."""
        if self._overflow:
            taken = [self._overflow.pop()[1] for _ in range(min(count, len(self._overflow)))]
        else:
            taken = [heapq.heappop(self._heap)[2] for _ in range(min(count, len(self._heap)))]
        nodes = self._stack(taken[::-1])
        self.share = self.share - float(nodes[:, SHARE].sum()) if self else 0.0
        return nodes

    def nodes(self) -> Floats:
        """A copy of all the waiting nodes."""
        return self._stack(
            [entry[2] for entry in self._heap] + [node for _, node in self._overflow]
        )

    def _stack(self, nodes: list[bytes]) -> Floats:
        return np.frombuffer(b"".join(nodes)).reshape(len(nodes), self.width)
