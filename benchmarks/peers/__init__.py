"""The solvers that dmdist is raced against, each on one thread.

Read a solver's licence before you add it: it has to let the results be published.
"""

from benchmarks.peers.base import Answer, Modeller, Peer
from benchmarks.peers.clarabel import Clarabel
from benchmarks.peers.highs import Highs
from benchmarks.peers.maingo import Maingo
from benchmarks.peers.scip import Scip

__all__ = ["ALL", "Answer", "Modeller", "Peer", "installed"]

ALL: tuple[type[Peer], ...] = (Scip, Highs, Clarabel, Maingo)


def installed() -> list[type[Peer]]:
    """The peers whose packages are here."""
    return [peer for peer in ALL if peer.installed()]
