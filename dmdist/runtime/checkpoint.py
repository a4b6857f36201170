"""Checkpoints: a ZIP file of a JSON header and two arrays of little-endian doubles."""

import io
import json
import logging
import math
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from dmdist.errors import CheckpointError, FileError
from dmdist.search.contract import Counters, Incumbent, Step
from dmdist.storage import check_writable, write_atomically

FORMAT = "dmdist-checkpoint"
FORMAT_VERSION = 1

_log = logging.getLogger("dmdist")
_DAMAGE = (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError, RuntimeError)


class Checkpoint:
    """The file of one problem. `identity` is JSON data that tells that problem from others."""

    def __init__(self, path: Path, identity: dict[str, Any]) -> None:
        check_writable(path)
        self.path, self._identity = path, identity
        self.current = False
        """Whether the last save succeeded."""
        self._warned = False

    def load(self, like: Step) -> Step | None:
        """The saved state, in arrays of the same widths as `like`; None if there is no file."""
        if not self.path.exists():
            return None
        try:
            with zipfile.ZipFile(self.path) as archive:
                if any(item.compress_type != zipfile.ZIP_STORED for item in archive.infolist()):
                    raise ValueError("it is compressed")
                header = json.loads(archive.read("header.json"))
                self._check(header)
                rows, point = (np.frombuffer(archive.read(n), "<f8") for n in ("rows", "point"))
            if np.isnan(rows).any():
                raise ValueError("a row holds NaN")
            return Step(
                rows.reshape(header["rows"], like.rows.shape[1]),
                Incumbent(float(header["value"]), point.reshape(like.incumbent.point.shape)),
                Counters(int(header["nodes"]), int(header["evaluations"]), float(header["floor"])),
            )
        except (*_DAMAGE, OSError) as error:
            raise self._refusal(f"is damaged, or is no checkpoint ({error})") from None

    def save(self, state: Step) -> None:
        """Replaces the file. If that fails the last one stays, and the search goes on."""
        header = {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "identity": self._identity,
            "rows": len(state.rows),
            "nodes": state.counters.nodes,
            "evaluations": state.counters.evaluations,
            # As text, since JSON has no infinity.
            "value": repr(state.incumbent.value),
            "floor": repr(state.counters.floor),
        }
        content = io.BytesIO()
        with zipfile.ZipFile(content, "w") as archive:
            archive.writestr("header.json", json.dumps(header))
            archive.writestr("rows", state.rows.astype("<f8").tobytes())
            archive.writestr("point", state.incumbent.point.astype("<f8").tobytes())
        try:
            write_atomically(self.path, content.getvalue())
        except FileError as error:
            if not self._warned:
                _log.warning("%s The last checkpoint stays, and the search goes on.", error)
            self.current, self._warned = False, True
        else:
            self.current, self._warned = True, False

    def _check(self, header: dict[str, Any]) -> None:
        if header["format"] != FORMAT:
            raise ValueError("another format")
        if header["version"] > FORMAT_VERSION:
            raise CheckpointError(f"{self.path} is from a newer dmdist. Upgrade to resume it.")
        for name, ours in self._identity.items():
            theirs = header["identity"][name]
            if not _same(ours, theirs):
                plain = not isinstance(ours, list) and len(f"{ours}{theirs}") < 60
                detail = f" ({theirs!r} there, {ours!r} here)" if plain else ""
                raise self._refusal(f"belongs to another problem: its {name} differs{detail}")

    def _refusal(self, cause: str) -> CheckpointError:
        return CheckpointError(
            f"The checkpoint {self.path} {cause}. It is untouched. "
            "Name another file, or remove this one to start afresh."
        )


def _same(ours: Any, theirs: Any) -> bool:
    """Equal, but for the last digits, in which one machine's functions differ from another's."""
    if isinstance(ours, list):
        return len(ours) == len(theirs) and all(map(_same, ours, theirs))
    if isinstance(ours, float) and isinstance(theirs, float):
        return math.isclose(ours, theirs, rel_tol=1e-11)
    return bool(ours == theirs)
