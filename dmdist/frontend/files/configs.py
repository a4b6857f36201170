"""What `dmdist solve FILE` solves: a config, a model, or a bare matrix."""

import os
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from dmdist.display.text import quoted
from dmdist.errors import FileError, OptionError, ProblemError, suggestion
from dmdist.frontend.blocks.flattening import with_choices
from dmdist.frontend.constraints.statements import LimitedRows, Text, statement_of
from dmdist.frontend.files.constraints import code_or_text, limited
from dmdist.frontend.files.documents import MOST_BYTES, Lines, read_document
from dmdist.frontend.files.kinds import KINDS, Folder
from dmdist.frontend.files.matrices import read_matrix
from dmdist.frontend.files.nl import is_nl, read_nl
from dmdist.frontend.files.source import Source
from dmdist.frontend.problem import Problem
from dmdist.frontend.problems.quadratic import Quadratic
from dmdist.model.expression import MOST_VARIABLES, ExpressionGraph
from dmdist.options import SWEPT, check_each

SUFFIXES = (".yaml", ".yml", ".json", ".toml")
_ODD_SPACE = re.compile("[^#]*?([\u00a0\u2000-\u200a\u202f\u205f\u3000])")
_SECTIONS = ("problem", "sense", "options", "constraints")
_SENSES = {"min": "minimize", "max": "maximize"}


class Job(NamedTuple):
    """A problem, and how its file says to solve it."""

    problem: Problem
    sense: str
    options: dict[str, Any]


def read_job(path: str | os.PathLike[str]) -> Job:
    """A config or an .nl file, by its suffix; any other is a matrix Q, for the least x'Qx."""
    if is_nl(path):
        content = read_nl(path)
        return Job(content.problem, content.sense, content.options)
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        return Job(Quadratic(read_matrix(path)), "minimize", {})
    source = Source(path, MOST_BYTES)
    odd_space = _odd_space(source)
    try:
        data, lines = read_document(source, suffix)
        job = _Config(source, lines, Path(path).parent).job(data)
    except FileError as error:
        raise FileError(f"{error} Note that {odd_space}") if odd_space else error from None
    if odd_space:
        source.notice(odd_space)
    return job


def _odd_space(source: Source) -> str | None:
    """Where a space is, outside comments, that only looks like one: web pages are full of them."""
    for number, line in enumerate(source.text.split("\n"), start=1):
        if found := _ODD_SPACE.match(line):
            name = unicodedata.name(found[1]).lower()
            return (
                f"line {number}, column {found.end()} has a {name} (U+{ord(found[1]):04X}), which "
                "counts as a letter. Put an ordinary space there."
            )
    return None


def spelt_out(word: str) -> str:
    """The full American spelling of a sense."""
    word = word.strip().lower()
    if word[:3] not in _SENSES or word[3:] not in ("", "imize", "imise"):
        raise OptionError(f"sense must be minimize or maximize, not {quoted(word)}.")
    return _SENSES[word[:3]]


class _Config:
    def __init__(self, source: Source, lines: Lines, folder: Path) -> None:
        self.source, self.lines, self.folder = source, lines, Folder(folder)

    def job(self, data: Any) -> Job:
        config = self._section(data)
        for key in config:
            if key not in _SECTIONS:
                hint = suggestion(key, _SECTIONS)
                raise self._error(f"a config has no section {quoted(key)}. {hint}", key)
        try:
            sense = spelt_out(str(config.get("sense", "minimize")))
        except OptionError as error:
            raise self._error(str(error), "sense") from None
        options = self._options(self._section(config.get("options") or {}, "options"))
        problem = self._problem(self._section(config.get("problem"), "problem"), "problem")
        given = {
            ("options", "constraints"): options.pop("constraints", None),
            ("constraints",): config.get("constraints"),
        }
        constraints = [
            each
            for path, items in given.items()
            for each in self._constraints(items, problem.with_choices(0), *path)
        ]
        return Job(problem, sense, options | ({"constraints": constraints} if constraints else {}))

    def _constraints(self, items: Any, problem: Problem, *path: str) -> Iterator[Any]:
        """Text and coefficients are tried here, so that an error can name the file."""
        for number, item in enumerate(
            items if isinstance(items, list) else [items] * (items is not None), 1
        ):
            try:
                if isinstance(item, str):
                    item = code_or_text(item, self.folder)
                else:
                    keys = self._section(item, *path)
                    if "problem" in keys:
                        keys["problem"] = self._problem(
                            self._section(keys["problem"], *path), *path
                        )
                    item = limited(keys, self.folder)
                statement = statement_of(with_choices(item, 0), f"constraint {number}", problem)
                if isinstance(statement, Text | LimitedRows) and problem.n <= MOST_VARIABLES:
                    statement.relations(ExpressionGraph(problem.n))
            except (ProblemError, OptionError) as error:
                raise self._error(str(error), *path) from None
            yield item

    def _options(self, options: dict[str, Any]) -> dict[str, Any]:
        for name, value in options.items():
            try:
                for each in value if name in SWEPT and isinstance(value, list) else [value]:
                    check_each({name: each})
            except OptionError as error:
                raise self._error(str(error), "options", name) from None
        for name in filter(options.get, ("checkpoint", "proof")):
            options[name] = self.folder.path / Path(options[name]).expanduser()
        return options

    def _problem(self, keys: dict[str, Any], *path: str) -> Problem:
        kind = _keyword(str(keys.pop("kind", None) or "")).replace("mixedm", "mixed_m")
        if kind not in KINDS:
            cause = f"there is no kind of problem {quoted(kind)}" if kind else "kind is missing"
            raise self._error(f"{cause}. {suggestion(kind, KINDS)}", *path, "kind")
        try:
            return KINDS[kind].model_validate(keys).build(self.folder)
        except ValidationError as invalid:
            error = min(invalid.errors(), key=lambda error: error["type"] != "extra_forbidden")
            key, fields = str(error["loc"][0]), KINDS[kind].model_fields
            cause = f"{key}: {error['msg']}. {fields[key].description if key in fields else ''}"
            if error["type"] == "extra_forbidden":
                cause = f"a {kind} problem has no key {quoted(key)}. {suggestion(key, fields)}"
            raise self._error(cause, *path, key) from None
        except (ProblemError, RecursionError) as error:
            raise self._error(str(error), *path, "formula" if kind == "formula" else "") from None

    def _section(self, data: Any, *path: str) -> dict[str, Any]:
        if not isinstance(data, dict):
            what = f"the section {path[0]!r}" if path else "a config"
            raise self._error(f"{what} must hold keys and values. See `dmdist examples`.", *path)
        section: dict[str, Any] = {}
        for key, value in data.items():
            if _keyword(key) in section:
                raise self._error(
                    f"the key {quoted(key)} is given twice. Keep one.", *path, _keyword(key)
                )
            section[_keyword(key)] = value
        return section

    def _error(self, cause: str, *path: str) -> FileError:
        return self.source.error(cause, self.lines.get(path) or self.lines.get(path[:1]))


def _keyword(word: str) -> str:
    return word.strip().lower().replace("-", "_").replace(" ", "_")
