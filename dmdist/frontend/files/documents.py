"""YAML, JSON and TOML as plain data, with no duplicate key and no endless expansion."""

import json
import tomllib
from functools import partial
from typing import Any

import yaml

from dmdist.display.text import printable, quoted
from dmdist.frontend.files.source import Source

MOST_BYTES = 2_000_000
MOST_VALUES = 1_000_000
DEEPEST_NESTING = 30

Lines = dict[tuple[str, ...], int]
"""The line of each key, by its path in lower case. Only YAML tells."""


class _Written(float):
    """A double that keeps its `text`, for a proof."""

    def __init__(self, text: str) -> None:
        self.text = text


def read_document(source: Source, suffix: str) -> tuple[Any, Lines]:
    """A config's data. YAML's scalars stay text, so 1e-6, 010 and no mean what a field wants."""
    try:
        if suffix == ".toml":
            return tomllib.loads(source.text, parse_float=_Written), {}
        if suffix == ".json":
            return json.loads(
                source.text, object_pairs_hook=partial(_unique, source), parse_float=_Written
            ), {}
        walker = _Walker(source)
        return walker.data(yaml.compose(source.text, Loader=yaml.SafeLoader), ()), walker.lines
    except json.JSONDecodeError as error:
        raise source.error(f"this is not JSON: {error.msg}.", error.lineno) from None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else None
        raise source.error(f"this is not YAML: {printable(error.problem)}.", line) from None
    except (yaml.YAMLError, ValueError) as error:
        raise source.error(f"it cannot be parsed: {printable(error)}.") from None
    except RecursionError:
        raise source.error(f"it is nested more than {DEEPEST_NESTING} deep.") from None


def _unique(source: Source, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    data: dict[str, Any] = {}
    for key, value in pairs:
        if key in data:
            line = source.text.count("\n", 0, max(source.text.rfind(json.dumps(key)), 0)) + 1
            raise source.error(f"the key {quoted(key)} is given twice. Keep one.", line)
        data[key] = value
    return data


class _Walker:
    def __init__(self, source: Source) -> None:
        self.source, self.values = source, 0
        self.lines: Lines = {}

    def data(self, node: Any, path: tuple[str, ...]) -> Any:
        if node is None or node.tag.endswith(":null"):
            return None
        self.values += 1
        line = node.start_mark.line + 1
        if self.values > MOST_VALUES or len(path) > DEEPEST_NESTING:
            limits = f"{MOST_VALUES:,} values or {DEEPEST_NESTING} levels"
            raise self.source.error(f"it expands past the limit of {limits}.", line)
        if "python/" in node.tag or node.tag.startswith("!"):
            raise self.source.error(
                f"the tag {quoted(node.tag)} is not allowed. Give plain data.", line
            )
        if isinstance(node, yaml.ScalarNode):
            return node.value
        if isinstance(node, yaml.SequenceNode):
            return [self.data(item, (*path, "")) for item in node.value]
        return self._mapping(node, path)

    def _mapping(self, node: Any, path: tuple[str, ...]) -> dict[str, Any]:
        data: dict[str, Any] = {}
        for key_node, value in node.value:
            key, line = self.data(key_node, (*path, "")), key_node.start_mark.line + 1
            key = " ".join(map(str, key)) if isinstance(key, list) else str(key)
            if key in data:
                raise self.source.error(f"the key {quoted(key)} is given twice. Keep one.", line)
            place = (*path, key.lower().replace("-", "_"))
            self.lines[place] = line
            data[key] = self.data(value, place)
        inherited = data.pop("<<") if isinstance(data.get("<<"), dict) else {}
        return inherited | data
