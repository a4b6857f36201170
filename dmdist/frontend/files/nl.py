"""AMPL's .nl format, as David Gay's "Writing .nl Files" (2005) describes it."""

import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.constraint import Constraint
from dmdist.display.text import quoted
from dmdist.frontend.files.nl_expressions import read_expression, variable
from dmdist.frontend.files.nl_header import Header, read_header
from dmdist.frontend.files.source import Source
from dmdist.frontend.problems.program import Functions, Program, ProgramObjective

MOST_BYTES = 20_000_000
_SPECIAL_ORDERED_SETS = ("sos", "sosno")
_REAL_SUFFIX = 4  # The flag of a suffix whose values are no integers.


class NlContent(NamedTuple):
    """All that a file says. Its bounds, constraints and starting point are options of a solve."""

    header: Header
    problem: ProgramObjective
    sense: str
    options: dict[str, Any]
    constraint_names: tuple[str, ...]


def is_nl(path: str | os.PathLike[str]) -> bool:
    """Whether a file's name ends as that of an .nl file does."""
    return Path(path).name.lower().endswith((".nl", ".nl.gz"))


def read_nl(path: str | os.PathLike[str]) -> NlContent:
    """A file's model, with the names of any .col and .row files beside it."""
    segments = _Segments(Source(path, MOST_BYTES))
    header, program = segments.header, segments.program
    names = _names(path, ".col", header.n, header.n)
    rows = _names(path, ".row", header.constraints, header.constraints + header.objectives)
    rows = rows or tuple(f"c{k}" for k in range(1, header.constraints + 1))
    lower, upper = segments.ranges["b"]
    lower = np.where(header.binary, lower.clip(min=0.0), lower)
    upper = np.where(header.binary, upper.clip(max=1.0), upper)
    options: dict[str, Any] = {"total": None, "lower": lower.tolist(), "upper": upper.tolist()}
    if header.integer.any():
        options["integer"] = header.integer.tolist()
    if rows:
        bodies = Functions(program, [segments.function("C", k) for k in range(len(rows))], rows)
        options["constraints"] = [Constraint(bodies, *segments.ranges["r"])]
        # Ours is a share of a row's terms. AMPL's clients hold a row to 1e-6, however large those.
        options["feasibility_tol"] = 1e-11
    if segments.start is not None:
        options["x0"] = segments.start.clip(lower, upper).tolist()
    objective = ProgramObjective(Functions(program, [segments.function("O", 0)]), names)
    return NlContent(header, objective, segments.sense, options, rows)


def _names(
    model: str | os.PathLike[str], suffix: str, count: int, most: int
) -> tuple[str, ...] | None:
    """The first names in the file that has a model's name and this suffix, if there is one."""
    path = Path(os.fspath(model).removesuffix(".gz")).with_suffix(suffix)
    if not (count and path.is_file()):
        return None
    source = Source(path, MOST_BYTES)
    names = [line.strip() for _, line in source.lines()]
    if not count <= len(names) <= most or len(set(names[:count])) < count:
        raise source.error(
            f"it has {len(set(names)):,} different names, and the model needs {count:,}. "
            "Write both files again, or remove this one."
        )
    return tuple(names[:count])


class _Segments:
    """Reads all that follows the header, and checks that nothing is missing."""

    def __init__(self, source: Source) -> None:
        self.header, self._tokens = read_header(source)
        self.program, self.sense = Program(self.header.n), "minimize"
        self.ranges: dict[str, Floats] = {}
        """The lower and upper ends: under b those of the variables, and under r of the rows."""
        self.start: Floats | None = None
        self._variables = {i: i for i in range(self.header.n)}
        self._parts: dict[tuple[str, int], Any] = {}
        """By a segment's letter and number: the step of an expression, or some linear terms."""
        while letter := self._tokens.start():
            self._read(letter)
        self._check_whole()

    def function(self, letter: str, number: int) -> int:
        """The step of a constraint's body or of the objective: its expression plus its terms."""
        terms = self._parts.get(("J" if letter == "C" else "G", number), [])
        own = self._parts.get((letter, number))
        return self.program.combination([*terms, *([] if own is None else [(own, 1.0)])])

    def _read(self, letter: str) -> None:
        tokens, header = self._tokens, self.header
        if letter in "CJOG":
            self._read_part(letter)
        elif letter == "V":
            self._read_defined_variable()
        elif letter in "rb" and letter not in self.ranges:
            count = header.n if letter == "b" else header.constraints
            self.ranges[letter] = np.reshape([self._range() for _ in range(count)], (-1, 2)).T
        elif letter == "x":
            for i, value in self._pairs(tokens.whole(), header.n, "variable"):
                self.start = np.zeros(header.n) if self.start is None else self.start
                self.start[i] = value
        elif letter == "d":  # Guesses of the multipliers.
            self._pairs(tokens.whole(), header.constraints, "constraint")
        elif letter in "kK":  # The lengths of the Jacobian's columns.
            for _ in range(tokens.index(header.n, "column")):
                tokens.start_plain()
                tokens.whole()
        elif letter == "S":
            self._skip_suffix()
        else:
            raise tokens.error(f"{quoted(letter)} starts no segment that could stand here.")

    def _read_part(self, letter: str) -> None:
        tokens, header = self._tokens, self.header
        rows = header.constraints, "constraint"
        key = letter, tokens.index(*(rows if letter in "CJ" else (header.objectives, "objective")))
        if key in self._parts:
            raise tokens.error(f"the segment {letter}{key[1]} comes twice.")
        if letter == "O":
            self.sense = "maximize" if tokens.whole() else "minimize"
        if letter in "CO":
            self._parts[key] = read_expression(tokens, self.program, self._variables)
        else:
            self._parts[key] = self._pairs(tokens.whole(), header.n, "variable")

    def _read_defined_variable(self) -> None:
        tokens, terms = self._tokens, []
        index = tokens.index(self.header.n + self.header.defined, "variable")
        if index in self._variables:
            raise tokens.error(f"the variable v{index} is defined twice.")
        count, _ = tokens.whole(), tokens.whole()
        for _ in range(count):
            tokens.start_plain()
            terms.append((variable(tokens, self._variables), tokens.finite()))
        terms.append((read_expression(tokens, self.program, self._variables), 1.0))
        self._variables[index] = self.program.combination(terms)

    def _pairs(self, count: int, most: int, what: str) -> list[tuple[int, float]]:
        """So many records, each with an index and a number."""
        if not 0 <= count <= most:
            raise self._tokens.error(f"{count:,} entries are announced, for {most:,} {what}s.")
        pairs = []
        for _ in range(count):
            self._tokens.start_plain()
            pairs.append((self._tokens.index(most, what), self._tokens.finite()))
        return pairs

    def _range(self) -> tuple[float, float]:
        tokens = self._tokens
        if (kind := tokens.letter()) not in "01234":
            raise tokens.error(f"{quoted(kind)} stands where a kind of limit should, from 0 to 4.")
        lower = tokens.real() if kind in "024" else -math.inf
        return lower, tokens.real() if kind in "01" else lower if kind == "4" else math.inf

    def _skip_suffix(self) -> None:
        """Suffixes are hints, but for those that make special ordered sets."""
        tokens = self._tokens
        kind, count, name = tokens.whole(), tokens.whole(), tokens.word()
        if name in _SPECIAL_ORDERED_SETS:
            raise tokens.error(
                f"it has special ordered sets (the suffix {name}), which dmdist does not support. "
                "State them with binary variables."
            )
        for _ in range(count):
            tokens.start_plain()
            tokens.whole()
            tokens.real() if kind & _REAL_SUFFIX else tokens.whole()

    def _check_whole(self) -> None:
        header = self.header
        wanted = [("C", k) for k in range(header.constraints)] + [("O", 0)] * header.objectives
        missing = [f"{letter}{k}" for letter, k in wanted if (letter, k) not in self._parts]
        missing += [
            each for each in "br"[: 1 + bool(header.constraints)] if each not in self.ranges
        ]
        for letter, count in zip("JG", header.coefficients):
            found = sum(len(part) for key, part in self._parts.items() if key[0] == letter)
            missing += [letter] * (found < count)
        if missing:
            raise self._tokens.error(
                f"it ends with a segment {missing[0]} missing. Write it again, or copy all of it."
            )
