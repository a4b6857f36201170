"""Checkpoints: a ZIP file of a header, the stage, the nodes, known values and a trail."""

import json
import logging
import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.errors import CheckpointError, DmdistError, FileError
from dmdist.oracles.known_values import Sample
from dmdist.runtime.codec import Encoded
from dmdist.runtime.trail import Trail
from dmdist.storage import check_writable, writing_atomically
from dmdist.tree.search import Counters, Incumbent, Step

FORMAT = "dmdist-checkpoint"
FORMAT_VERSION = 11

_log = logging.getLogger("dmdist")
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError),
    *(LookupError, ValueError, TypeError, AttributeError, AssertionError, RuntimeError),
)


class Saved(NamedTuple):
    """What a file holds. Its numbers are flat, since only its search knows their shapes."""

    header: dict[str, Any]
    members: dict[str, bytes]

    def state(self, open_nodes: int, member: str = "frontier") -> Step:
        """The open nodes, the incumbent and the counters."""
        header = self.header
        nodes, point = (np.frombuffer(self.members[name], "<f8") for name in (member, "point"))
        if np.isnan(nodes).any():
            raise ValueError("a node holds NaN")
        return Step(
            nodes.reshape(open_nodes, -1 if open_nodes else 0),
            Incumbent(float(header["value"]), point),
            Counters(int(header["nodes"]), int(header["evaluations"]), float(header["floor"])),
        )

    def known(self) -> Iterator[tuple[str, Floats, Floats]]:
        """Each black box's name, with the points that it was called at and its values there."""
        numbers = np.frombuffer(self.members.get("known", b""), "<f8")
        if np.isnan(numbers).any():
            raise ValueError("a known value is NaN")
        for name, (count, width) in self.header.get("known", {}).items():
            table, numbers = np.split(numbers, [count * (width + 1)])
            table = table.reshape(count, width + 1)
            yield name, table[:, :-1], table[:, -1]


class Checkpoint:
    """The file of one problem, which is read at once if it exists."""

    def __init__(self, path: Path) -> None:
        check_writable(path)
        self.path = path
        self.identity: dict[str, Any] = {}
        """JSON data that tells this problem from others."""
        self.description: Encoded = Encoded(b"", b"")
        """The presolved model, the stage that searches it, and the plan so far."""
        self.standing: Any = None
        """What the other combinations of choices have come to, for the description."""
        self.broken_promise: str | None = None
        """The error that voided the search, if any did."""
        self.current = False
        """Whether the last save succeeded."""
        self.trail = Trail()
        """What the search has recorded, before this run too."""
        self._warned = False
        self.saved = self._read() if path.exists() else None
        """What the file held, until a search has taken it up."""

    def save(self, state: Step, known: dict[str, Sample]) -> None:
        """Replaces the file. If that fails the last one stays, and the search goes on."""
        header = {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "identity": self.identity,
            "broken_promise": self.broken_promise,
            "open": len(state.frontier),
            "nodes": state.counters.nodes,
            "evaluations": state.counters.evaluations,
            "known": {name: sample.points.shape for name, sample in known.items()},
            # As text, since JSON has no infinity.
            "value": repr(state.incumbent.value),
            "floor": repr(state.counters.floor),
        }
        try:
            with writing_atomically(self.path) as file, zipfile.ZipFile(file, "w") as archive:
                archive.writestr("header.json", json.dumps(header))
                archive.writestr("stage.json", self.description.text)
                archive.writestr("arrays", self.description.arrays)
                archive.writestr("frontier", state.frontier.astype("<f8").tobytes())
                archive.writestr("point", state.incumbent.point.astype("<f8").tobytes())
                tables = (np.column_stack([each.points, each.values]) for each in known.values())
                archive.writestr("known", b"".join(t.astype("<f8").tobytes() for t in tables))
                with archive.open("trail", "w", force_zip64=True) as member:
                    member.writelines(self.trail.chunks())
        except FileError as error:
            if not self._warned:
                _log.warning("%s The last checkpoint stays, and the search goes on.", error)
            self.current, self._warned = False, True
        else:
            self.current, self._warned = True, False

    def check_identity(self, ours: dict[str, Any]) -> None:
        """Refuses a file in which any of these facts is another."""
        assert self.saved is not None
        for name, own in ours.items():
            if not same(own, theirs := self.saved.header["identity"].get(name)):
                plain = not isinstance(own or theirs, list) and len(f"{own}{theirs}") < 60
                detail = f" ({theirs!r} there, {own!r} here)" if plain else ""
                raise self.refusal(f"belongs to another problem: its {name} differs{detail}")

    @contextmanager
    def refusing_damage(self) -> Iterator[None]:
        """Within this, an error from reading what the file holds becomes a refusal of it."""
        try:
            yield
        except DmdistError:
            raise
        except _DAMAGE as error:
            raise self.refusal(f"is damaged, or is no checkpoint ({error})") from None

    def refusal(self, cause: str) -> CheckpointError:
        """The error for a file that cannot be resumed."""
        return CheckpointError(
            f"The checkpoint {self.path} {cause}. It is untouched. "
            "Name another file, or remove this one to start afresh."
        )

    def _read(self) -> Saved:
        with self.refusing_damage(), zipfile.ZipFile(self.path) as archive:
            if any(item.compress_type != zipfile.ZIP_STORED for item in archive.infolist()):
                raise ValueError("it is compressed")
            header = json.loads(archive.read("header.json"))
            if header["format"] != FORMAT:
                raise ValueError("another format")
            if header["version"] > FORMAT_VERSION:
                raise CheckpointError(f"{self.path} is from a newer dmdist. Upgrade to resume it.")
            members = {}
            for name in archive.namelist():
                with archive.open(name) as member:
                    while name == "trail" and (chunk := member.read(1 << 20)):
                        self.trail.append(chunk)
                    members[name] = member.read()
        return Saved(header, members)


def same(ours: Any, theirs: Any) -> bool:
    """Whether two facts agree, but for the last digits, in which machines differ."""
    if isinstance(ours, list) and isinstance(theirs, list):
        return len(ours) == len(theirs) and all(map(same, ours, theirs))
    if isinstance(ours, float) and isinstance(theirs, float):
        return math.isclose(ours, theirs, rel_tol=1e-11)
    return bool(ours == theirs)
