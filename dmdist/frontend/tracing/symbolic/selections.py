"""The elements that a comparison picks, as in r[r < 0]. How many there are depends on x.

So all the elements are kept, beside the mask, and a reduction gives the others its neutral value.
"""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from dmdist.frontend.tracing.symbolic.elementwise import broadcast, operate
from dmdist.frontend.tracing.symbolic.reductions import reduce
from dmdist.frontend.tracing.symbolic.refusals import refuse
from dmdist.frontend.tracing.symbolic.symbols import (
    Long,
    StandIn,
    Symbol,
    array_of,
    as_number,
    cells_of,
    expression,
    is_boolean,
    plain,
    retyped,
    wrapped,
)
from dmdist.frontend.tracing.symbolic.wrappers import Wrapper
from dmdist.model.algebra import subtract
from dmdist.model.coefficients import quotient
from dmdist.model.columns import Ranked, least
from dmdist.model.expression import Expr

_NEUTRAL = {"add": 0.0, "multiply": 1.0}


class Selection(Wrapper):
    """The `cells` where the `mask` holds. The others are gone if it is `packed`; else missing."""

    def __init__(self, cells: Any, mask: Any, *, packed: bool) -> None:
        self.cells, self.mask, self.packed, self.ndim = cells, mask, packed, np.ndim(cells)

    def like(self, cells: Any) -> "Selection":
        other = object.__new__(type(self))
        vars(other).update(vars(self), cells=cells, ndim=np.ndim(cells))
        return other

    @property
    def shape(self) -> tuple[Any, ...]:
        """Its first length is a symbol, if it is packed."""
        first, *others = np.shape(self.cells)
        return (reduce("add", retyped(self.mask, as_number)) if self.packed else first, *others)

    @property
    def size(self) -> Any:
        """How many elements it has."""
        return self.count(None) if self.packed else np.size(self.cells)

    def count(self, axis: Any = None, keepdims: bool = False) -> Any:
        """How many are picked, along an axis."""
        return self.like(np.ones(np.shape(self.cells))).reduced("add", axis, keepdims)

    def filled(self, others: Any) -> Any:
        """The whole array, with other values where the mask does not hold."""
        return operate("where", self.mask, self.cells, others)

    def elementwise(self, function: Callable[..., Any], operands: tuple[Any, ...]) -> Any:
        return self.like(broadcast(function, *map(self.beside, operands)))

    def reduced(self, name: str, axis: Any, keepdims: bool) -> Any:
        if self.packed and axis is not None and 0 not in np.atleast_1d(axis) % self.ndim:
            rows = self.like(reduce(name, self.cells, axis, keepdims))
            rows.mask = self.mask[(slice(None), *[0] * (self.ndim - rows.ndim))]
            return rows
        if name in _NEUTRAL:
            return reduce(name, self.filled(_NEUTRAL[name]), axis, keepdims)
        if name not in ("maximum", "minimum"):
            self.refuse()
        # The other extreme is no rival. Nor is 0, if every element is on the wanted side of it.
        sign, other = (1.0, "minimum") if name == "maximum" else (-1.0, "maximum")
        whole = self.filled(0.0)
        if not all(least(expression(each).scaled(sign)) >= 0 for each in cells_of(whole)):
            whole = self.filled(reduce(other, whole, axis, self.ndim > 1))
        return reduce(name, whole, axis, keepdims)

    def product(self, a: Any, b: Any) -> Any:
        if a is self and self.packed and self.ndim == 2 and not isinstance(b, Wrapper):
            rows = self.like(np.matmul(self.cells, b))
            rows.mask = self.mask if rows.ndim == 2 else self.mask[:, 0]
            return rows
        if not (self.packed and np.ndim(a) == np.ndim(b) == 1):
            self.refuse()
        return reduce("add", operate("multiply", a, b))

    def from_threshold(self) -> "Selection | None":
        """Its elements less the level that they were compared with, if that is how it was made."""
        levels: dict[Any, Expr] = {}
        alike = self.ndim == 1 and isinstance(self.cells, Long) == isinstance(self.mask, Long)
        for cell, truth in zip(cells_of(self.cells), cells_of(self.mask)) if alike else ():
            value, test = expression(cell), getattr(truth, "test", None)
            if not (test and (shared := [n for n in test.lead.terms if n in value.terms])):
                return None
            ratio = quotient(value.terms[shared[0]], test.lead.terms[shared[0]])
            level = subtract(value, test.lead.scaled(ratio))
            levels[level.key()] = level
        if len(levels) != 1 or level.length():
            return None
        return operate("subtract", self, Symbol(level))  # type: ignore[no-any-return]

    def has_the_mask(self, mask: Any) -> bool:
        """Whether a mask is its own."""
        ours, theirs = ([expression(e).key() for e in cells_of(m)] for m in (self.mask, mask))
        return ours == theirs

    def refuse(self) -> NoReturn:
        refuse(
            "needs the places of elements that a comparison has picked. Take their sum, mean, std, "
            "max, min or len; or keep them all, with np.where(condition, values, 0)"
        )

    def beside(self, operand: Any) -> Any:
        """An operand, with an element for each of the cells."""
        if isinstance(operand, Selection):
            if operand.packed != self.packed or not self.has_the_mask(operand.mask):
                refuse("joins elements that different comparisons have picked. Use np.where")
            return operand.cells
        if self.packed and np.ndim(operand) >= self.ndim and len(operand) != 1:
            self.refuse()
        return operand

    def __getitem__(self, index: Any) -> Any:
        if not (isinstance(index, Selection) and is_boolean(index) and self.ndim == 1):
            self.refuse()
        other = self.like(self.cells)
        other.mask = operate("logical_and", self.mask, self.beside(index))
        return other


def selected(values: Any, mask: Any) -> Selection:
    """values[mask], for a mask that depends on x."""
    if not is_boolean(mask):
        refuse("indexes by a value that depends on x. Use np.where, np.max or np.sort instead")
    values, mask = wrapped(array_of(values)), wrapped(array_of(mask))
    if mask.shape != values.shape[: mask.ndim] or not mask.ndim:
        raise IndexError(f"a mask of shape {mask.shape} does not fit the shape {values.shape}")
    check_untied(mask)
    if mask.ndim > 1:
        shape = -1, *values.shape[mask.ndim :]
        values, mask = wrapped(plain(values).reshape(shape)), wrapped(plain(mask).ravel())
    mask = mask[(slice(None), *[None] * (values.ndim - 1))] if values.ndim > 1 else mask
    return Selection(values.copy(), mask.copy(), packed=True)


def check_untied(mask: Any) -> None:
    """Refuses values that are held against their own quantile, where an optimum has ties."""
    for test in filter(None, (getattr(each, "test", None) for each in cells_of(mask)[:1])):
        ranked = (node.operands[0] for node in test.lead.terms if node.atom is Ranked)
        if any(not column.terms.keys().isdisjoint(test.lead.terms) for column in ranked):
            refuse(
                "picks the values beyond their own quantile. At an optimum several tie with that, "
                "and rounding would decide how many count. For the worst k, use np.sort(values)[:k]"
            )


def overwritten(values: Any, mask: Any, new: Any) -> Any:
    """An array after values[mask] = new."""
    if isinstance(new, Selection) and new.packed and new.has_the_mask(mask) and new.ndim == 1:
        new = new.cells
    elif np.ndim(new):
        refuse("stores an array at the places that a comparison picks. Use np.where")
    if np.shape(mask) != np.shape(values):
        mask = mask[(..., *[None] * (np.ndim(values) - np.ndim(mask)))]
    return np.where(mask, new, values)


def select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    """np.select, in which the first condition that holds decides."""
    if len(condlist) != len(choicelist) or not all(map(is_boolean, condlist)):
        raise ValueError("select needs one comparison for each choice")
    for condition, choice in list(zip(condlist, choicelist))[::-1]:
        default = np.where(condition, choice, default)
    return default


def piecewise(x: Any, condlist: Any, funclist: Any, *arguments: Any, **keywords: Any) -> Any:
    """np.piecewise, in which the last condition that holds decides."""
    x, single = wrapped(array_of(x)), not np.ndim(x)
    is_a_list = isinstance(condlist, list | tuple) or np.ndim(condlist) > x.ndim
    conditions = list(condlist) if is_a_list else [condlist]
    if has_a_default := len(funclist) == len(conditions) + 1:
        taken = functools.reduce(np.logical_or, conditions)
        conditions.append(np.logical_not(taken))
    if len(funclist) != len(conditions) or not all(map(is_boolean, conditions)):
        raise ValueError("piecewise needs a function for each comparison, and may have one more")
    pieces = []
    for condition, piece in zip(conditions, funclist):
        if callable(piece) and single:
            piece = piece(x, *arguments, **keywords)
        elif callable(piece) and not isinstance(condition, StandIn):
            part = piece(x[condition], *arguments, **keywords)
            piece = wrapped(np.zeros(x.shape, object))
            piece[condition] = part
        elif callable(piece):
            part = Selection(x, condition, packed=True)
            piece = part.beside(piece(part, *arguments, **keywords))
        pieces.append(piece)
    # A piece for all the rest needs no test, and so makes no jump.
    result = pieces.pop() if has_a_default else 0.0
    for condition, piece in zip(conditions, pieces):
        result = operate("where", condition, piece, result)
    return retyped(result, as_number)
