"""The blocks that a formula is given, checked and laid out end to end."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Set
from dataclasses import replace
from typing import Any

import numpy as np

from dmdist.arrays import Floats, finite_array
from dmdist.blocks import Block
from dmdist.display.text import printable, quoted
from dmdist.errors import OptionError, ProblemError, suggestion
from dmdist.frontend.blocks.scope import BlockPlaces
from dmdist.labels import ByName, Grouped
from dmdist.model.expression import MOST_VARIABLES
from dmdist.options import Options, check_each, check_together
from dmdist.result import Result
from dmdist.variables import Choice, Integer, Real, Simplex

MOST_COMBINATIONS = 1000
_NO_VARIABLE = "(none)"  # A search needs one, though there be nothing but choices.


class Space:
    """x has every block, with a choice as its index. The *flat* vector leaves the choices out."""

    def __init__(self, variables: Any) -> None:
        if not isinstance(variables, Mapping) or not variables:
            raise ProblemError(
                'variables is a dict of blocks, such as {"mix": dmdist.Simplex(3)}. '
                "For one vector, give n or names."
            )
        self.blocks: list[Block] = []
        self.options: dict[str, Options] = {}
        """Each block's bounds and the like, but for the choices."""
        for name, given in variables.items():
            try:
                self._add(name, given)
            except (OptionError, ProblemError) as error:
                raise ProblemError(f"In the block {quoted(str(name))}: {error}") from None
        self.names = _names_of(self.blocks)
        self.choices = [block for block in self.blocks if block.values is not None]
        self.flat_blocks = [block for block in self.blocks if block.values is None]
        self.shape = tuple(len(block.values or ()) for block in self.choices)
        if (count := math.prod(self.shape)) > MOST_COMBINATIONS:
            raise ProblemError(
                f"The choices have {count:,} combinations, and the limit is {MOST_COMBINATIONS:,}, "
                "since each is traced by itself. State some as Integer(0, 1) variables."
            )
        self.count = count
        """How many combinations of choices there are."""
        self.is_flat = np.ones(len(self.names), dtype=bool)
        self.is_flat[[block.start for block in self.choices]] = False

    def _add(self, name: Any, given: Any) -> None:
        start = self.blocks[-1].span.stop if self.blocks else 0
        if not isinstance(name, str):
            raise ProblemError("its name has to be text.")
        if isinstance(given, Choice):
            self.blocks.append(Block(name, start, integer=True, values=_values_of(given)))
            return
        if isinstance(given, Simplex):
            keys = {key: value for key, value in vars(given).items() if key != "names"}
            labels: tuple[str, ...] | None = _labels(name, given.names)
        elif isinstance(given, Real):
            lower = -math.inf if given.lower is None else given.lower
            keys = {"total": None, "lower": lower, "upper": given.upper}
            labels = None if given.size is None else _labels(name, given.size)
        else:
            raise ProblemError(
                f"a {type(given).__name__} is no block. "
                "Give a Simplex, a Real, an Integer or a Choice."
            )
        block = Block(name, start, labels, isinstance(given, Integer))
        options = check_each(keys | {"integer": block.integer})
        check_together(options)
        free = {"lower": 0.0 if isinstance(given, Simplex) else -math.inf, "upper": math.inf}
        changes = {
            key: one_each_in(block, key, getattr(options, key), free.get(key, 0.0))
            for key in ("lower", "upper", "threshold")
        }
        self.blocks.append(block)
        self.options[name] = options.model_copy(update=changes)

    def indices(self, combination: int) -> tuple[int, ...]:
        """The index of each choice's value."""
        return tuple(map(int, np.unravel_index(combination, self.shape)))

    def combination_at(self, x: Floats) -> int:
        """The combination of choices that a point has."""
        indices = x[~self.is_flat]
        if ((indices != np.rint(indices)) | (indices < 0) | (indices >= self.shape)).any():
            raise ProblemError("In a flat point, a choice is the index of its value, from 0.")
        return (
            int(np.ravel_multi_index(tuple(indices.astype(int)), self.shape)) if self.shape else 0
        )

    def described(self, combination: int) -> str:
        """A combination in words."""
        pairs = zip(self.choices, self.indices(combination))
        shown = (f"{block.name}={(block.values or ())[k]!r:.40}" for block, k in pairs)
        return printable(", ".join(shown))

    def flat_names(self, combination: int) -> Grouped:
        """The names of the flat vector, which know what a function is to see of it."""
        names = tuple(name for name, flat in zip(self.names, self.is_flat) if flat)
        starts, indices = np.cumsum(self.is_flat) - 1, iter(self.indices(combination))
        blocks = [
            block._replace(start=next(indices) if block.values else int(starts[block.start]))
            for block in self.blocks
        ]
        groups = [(block.start, block.labels) for block in blocks if block.labels]
        return Grouped.of(names or (_NO_VARIABLE,), groups, BlockPlaces(names, blocks))

    def flat(self, x: Floats) -> Floats:
        """A point, or each of several, without its choices."""
        return x[..., self.is_flat] if self.is_flat.any() else np.ones((*x.shape[:-1], 1))

    def whole(self, flat: Any, combination: int) -> Any:
        """A flat point with the choices of a combination."""
        x = np.zeros(len(self.names), dtype=flat.dtype)
        x[self.is_flat] = flat[: np.count_nonzero(self.is_flat)]
        x[~self.is_flat] = self.indices(combination)
        return x

    def in_blocks(self, result: Result, combination: int) -> Result:
        """A result of the flat vector as one of the blocks, with the choices of a combination."""
        x, counts = (
            None if flat is None else self.whole(flat, combination)
            for flat in (result.x, None if result.m is None else result.counts)
        )
        return replace(result, x=x, counts=counts, names=self.names, blocks=tuple(self.blocks))

    def point(self, given: Any, what: str) -> Floats:
        """A point from a list, or from blocks and variables by name. What is left out is 0."""
        if (by_name := ByName.of(given)) is None or (by_name.ordered and by_name.is_counted):
            x = finite_array(by_name.values if by_name else given, what)
            if x.shape != (len(self.names),):
                raise OptionError(f"{what} has shape {x.shape}. Give {len(self.names)} numbers.")
            return x
        x, blocks = np.zeros(len(self.names)), {block.name: block for block in self.blocks}
        for name, value in zip(by_name.labels, by_name.values):
            span, block = self.span_of(name, what), blocks.get(name)
            if block and block.values:
                value = _index_of(value, block, by_name.ordered)
            elif block and block.labels:
                value = one_each_in(block, what, ByName.of(value) or np.ravel(value).tolist(), 0.0)
            x[span] = finite_array(value, f"{quoted(name)} in {what}")
        return x

    def span_of(self, name: str, what: str) -> slice:
        """The part of x that a block's or a variable's name stands for."""
        spans = {name: slice(i, i + 1) for i, name in enumerate(self.names)}
        spans |= {block.name: block.span for block in self.blocks}
        if name not in spans:
            hint = printable(suggestion(name, spans))
            raise OptionError(f"{what} names {quoted(name)}, which is no variable. {hint}")
        return spans[name]


def one_each_in(block: Block, what: str, given: Any, missing: float) -> list[float]:
    """A number for each variable of a block, from one for all, one each, or some by name."""
    labels = block.labels or (block.name,)
    if isinstance(given, ByName):
        given = given.in_order(labels, labels if block.is_named else None, what, missing=missing)
    if isinstance(given, list) and len(given) not in (1, len(labels)):
        raise OptionError(f"{what} has {len(given)} entries. Give one number, or {len(labels)}.")
    return list(np.full(len(labels), missing if given is None else given).tolist())


def _labels(block: str, given: Any) -> tuple[str, ...]:
    if isinstance(given, int | np.integer) and not isinstance(given, bool):
        labels = tuple(f"{block}[{i}]" for i in range(min(given, MOST_VARIABLES + 1)))
    elif isinstance(given, Iterable) and not isinstance(given, str | Set):
        labels = tuple(map(str, given))
    else:
        raise ProblemError(f"give a count or a list of names, not {printable(repr(given))[:60]}.")
    if not 1 <= len(labels) <= MOST_VARIABLES:
        raise ProblemError(f"it may have from 1 to {MOST_VARIABLES:,} variables.")
    for label in (label for label, uses in Counter(labels).items() if uses > 1):
        raise ProblemError(f"the name {quoted(label)} occurs twice. Rename one.")
    return labels


def _values_of(choice: Choice) -> tuple[Any, ...]:
    given = choice.values.tolist() if hasattr(choice.values, "tolist") else choice.values
    if not isinstance(given, Iterable) or isinstance(given, str | bytes | set | frozenset):
        raise ProblemError("a Choice takes a list of values, which has an order.")
    values = tuple(value for value, _ in zip(given, range(MOST_COMBINATIONS + 1)))
    if not 1 <= len(values) <= MOST_COMBINATIONS:
        raise ProblemError(f"a Choice has from 1 to {MOST_COMBINATIONS:,} values.")
    return values


def _index_of(value: Any, block: Block, is_an_index: bool) -> Any:
    """A Series is a flat point, so it has the index itself, unless that is no number."""
    if is_an_index and isinstance(value, int | float):
        return value
    for k, own in enumerate(block.values or ()):
        if own is value or (np.ndim(equal := own == value) == 0 and equal):
            return k
    hint = printable(suggestion(str(value), list(map(str, block.values or ()))))
    raise OptionError(f"{quoted(str(value))} is no value of {quoted(block.name)}. {hint}")


def _names_of(blocks: list[Block]) -> tuple[str, ...]:
    """A label that occurs elsewhere too is told apart by its block's name."""
    uses = Counter(name for block in blocks for name in (block.name, *(block.labels or ())))
    orders: dict[frozenset[str], Block] = {}
    names: list[str] = []
    for block in blocks:
        labels = block.labels or ()
        if (first := orders.setdefault(frozenset(labels), block)).labels != block.labels:
            raise ProblemError(
                f"The blocks {quoted(first.name)} and {quoted(block.name)} have the same names in "
                "different orders, so a table could not follow both. Give them one order."
            )
        shared = any(uses[label] > 1 for label in labels)
        names += [f"{block.name}[{label}]" if shared else label for label in labels] or [block.name]
    for name in (name for name, count in Counter(names).items() if count > 1):
        raise ProblemError(f"Two variables are called {quoted(name)}. Rename one.")
    return tuple(names)
