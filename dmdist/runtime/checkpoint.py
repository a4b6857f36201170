"""Checkpoints: a ZIP file of a JSON header, two arrays of little-endian doubles, and a trail."""

import json
import logging
import math
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.display.text import printable
from dmdist.errors import BrokenPromiseError, CheckpointError, FileError
from dmdist.runtime.trail import Trail
from dmdist.storage import check_writable, writing_atomically
from dmdist.tree.search import Counters, Incumbent, Step

FORMAT = "dmdist-checkpoint"
FORMAT_VERSION = 5

_log = logging.getLogger("dmdist")
_ON_BOXES = ("linear", "tangent", "lp")
_DAMAGE = (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError, RuntimeError)


class Checkpoint:
    """The file of one problem, which is read at once if it exists."""

    def __init__(self, path: Path) -> None:
        check_writable(path)
        self.path = path
        self.identity: dict[str, Any] = {}
        """JSON data that tells this problem and its search from others."""
        self.former: dict[str, Any] = {}
        """What that was for the same problem before version 5, where it may differ."""
        self.attempt: dict[str, Any] = {}
        """JSON data that says how the problem was posed for that search."""
        self.broken_promise: str | None = None
        """The error that voided the search, if any did."""
        self.current = False
        """Whether the last save succeeded."""
        self.trail = Trail()
        """What the search has recorded, before this run too."""
        self._warned = False
        self._saved = self._read() if path.exists() else None

    @property
    def waiting(self) -> bool:
        """Whether it holds a search that has yet to be loaded."""
        return self._saved is not None

    def load(self, like: Step, adapted: Callable[[Floats], Floats]) -> Step | None:
        """The saved state, in arrays of the same widths as `like`; None if there is no file.

        `adapted` gives nodes that cover those of a formula that an earlier version laid out.
        """
        if self._saved is None:
            return None
        (header, frontier, point), self._saved = self._saved, None
        with self._refusing_damage():
            if not self._check_identity(header) and len(frontier):
                frontier = adapted(frontier.reshape(header["rows"], -1))
            saved = Step(
                frontier.reshape(header["rows"], like.frontier.shape[1]),
                Incumbent(float(header["value"]), point.reshape(like.incumbent.point.shape)),
                Counters(int(header["nodes"]), int(header["evaluations"]), float(header["floor"])),
            )
        if header["broken_promise"]:
            raise BrokenPromiseError(
                f"{printable(header['broken_promise'])}\nThat was seen before the checkpoint "
                f"{self.path} was saved. Once it is mended, remove that file."
            )
        return saved

    def save(self, state: Step) -> None:
        """Replaces the file. If that fails the last one stays, and the search goes on."""
        header = {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "identity": self.identity,
            "attempt": self.attempt,
            "broken_promise": self.broken_promise,
            "rows": len(state.frontier),
            "nodes": state.counters.nodes,
            "evaluations": state.counters.evaluations,
            # As text, since JSON has no infinity.
            "value": repr(state.incumbent.value),
            "floor": repr(state.counters.floor),
        }
        try:
            with writing_atomically(self.path) as file, zipfile.ZipFile(file, "w") as archive:
                archive.writestr("header.json", json.dumps(header))
                archive.writestr("rows", state.frontier.astype("<f8").tobytes())
                archive.writestr("point", state.incumbent.point.astype("<f8").tobytes())
                with archive.open("trail", "w", force_zip64=True) as member:
                    member.writelines(self.trail.chunks())
        except FileError as error:
            if not self._warned:
                _log.warning("%s The last checkpoint stays, and the search goes on.", error)
            self.current, self._warned = False, True
        else:
            self.current, self._warned = True, False

    def _read(self) -> tuple[dict[str, Any], Floats, Floats]:
        with self._refusing_damage(), zipfile.ZipFile(self.path) as archive:
            if any(item.compress_type != zipfile.ZIP_STORED for item in archive.infolist()):
                raise ValueError("it is compressed")
            header = json.loads(archive.read("header.json"))
            if header["format"] != FORMAT:
                raise ValueError("another format")
            if header["version"] > FORMAT_VERSION:
                raise CheckpointError(f"{self.path} is from a newer dmdist. Upgrade to resume it.")
            if header["version"] == 1:
                header |= {"attempt": {"presolve": False}, "broken_promise": None}
            if header["version"] < 3:
                header["attempt"]["reorder"] = False
            if header["version"] < 5:
                header["attempt"]["magnify"] = False
            frontier, point = (np.frombuffer(archive.read(n), "<f8") for n in ("rows", "point"))
            if header["version"] >= 4:
                with archive.open("trail") as member:
                    while chunk := member.read(1 << 20):
                        self.trail.append(chunk)
            if np.isnan(frontier).any():
                raise ValueError("a node holds NaN")
            self.attempt = header["attempt"] | {"bounding": header["identity"]["bounding"]}
        return header, frontier, point

    def _check_identity(self, header: dict[str, Any]) -> bool:
        """Refuses another problem's checkpoint. Returns whether its nodes are laid out as ours."""
        older, as_ours = header["version"] < 5, True
        for name, ours in self.identity.items():
            theirs = header["identity"].get(name)
            if _same(ours, theirs) or (older and _same(self.former.get(name, ours), theirs)):
                continue
            if older and name == "row layout" and self.identity["bounding"] in _ON_BOXES:
                # Its nodes have boxes, which hold for the formula however that is laid out.
                as_ours = False
                _log.warning(
                    "%s is from an earlier dmdist, and is matched to this formula by its values "
                    "at sample points alone. If you have edited the formula, remove it.",
                    self.path,
                )
                continue
            plain = not isinstance(ours or theirs, list) and len(f"{ours}{theirs}") < 60
            detail = f" ({theirs!r} there, {ours!r} here)" if plain else ""
            raise self.refusal(f"belongs to another problem: its {name} differs{detail}")
        return as_ours

    @contextmanager
    def _refusing_damage(self) -> Iterator[None]:
        try:
            yield
        except (*_DAMAGE, OSError) as error:
            raise self.refusal(f"is damaged, or is no checkpoint ({error})") from None

    def refusal(self, cause: str) -> CheckpointError:
        """The error for a file that cannot be resumed."""
        return CheckpointError(
            f"The checkpoint {self.path} {cause}. It is untouched. "
            "Name another file, or remove this one to start afresh."
        )


def _same(ours: Any, theirs: Any) -> bool:
    """Equal, but for the last digits, in which one machine's functions differ from another's."""
    if isinstance(ours, list) and isinstance(theirs, list):
        return len(ours) == len(theirs) and all(map(_same, ours, theirs))
    if isinstance(ours, float) and isinstance(theirs, float):
        return math.isclose(ours, theirs, rel_tol=1e-11)
    return bool(ours == theirs)
