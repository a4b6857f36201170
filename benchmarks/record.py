"""The search and the node count of each instance, against which a change of design is held."""

import csv
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

RECORD = Path(__file__).with_name("record.csv")
_COLUMNS = ("section", "family", "instance", "bounding", "branching", "status", "nodes", "seconds")


@dataclass
class Record:
    """The solves of one section."""

    _lines: list[tuple[object, ...]] = field(default_factory=list)
    _seen: Counter[str] = field(default_factory=Counter)

    def add(self, family: str, result: Any, seconds: float) -> None:
        """Notes a result. The instances of a family are numbered in their order."""
        search = result.bounding, result.branching, result.status, result.nodes
        self._lines.append((family, self._seen[family], *search, f"{seconds:.3g}"))
        self._seen[family] += 1

    def write(self, section: str, path: Path = RECORD) -> None:
        """Replaces that section's lines in the file, and keeps the others."""
        if not self._lines:
            return
        stored = list(csv.reader(path.read_text().splitlines()))[1:] if path.exists() else []
        lines: list[Any] = [line for line in stored if line[0] != section]
        lines += [(section, *line) for line in self._lines]
        with path.open("w", newline="") as file:
            ordered = sorted(lines, key=lambda line: line[0])
            csv.writer(file, lineterminator="\n").writerows([_COLUMNS, *ordered])
