"""The kinds of block that `Formula(f, variables=...)` takes. A formula checks them."""

from dataclasses import KW_ONLY, dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Simplex:
    """Shares of a total, given by their names or their number.

    The other arguments are the options of those names, for this block alone.
    """

    names: Any
    _: KW_ONLY
    total: Any = 1.0
    lower: Any = 0.0
    upper: Any = None
    m: int | None = None
    max_nonzero: int | None = None
    threshold: Any = 0.0


@dataclass(frozen=True, eq=False)
class Real:
    """A number between two bounds, where None is no bound; or with `size`, a vector of those.

    `size` is a count or a list of names. A vector's bounds are one for all, one each, or by name.
    """

    lower: Any = None
    upper: Any = None
    _: KW_ONLY
    size: Any = None


class Integer(Real):
    """A whole number between two bounds, or a vector of those. The arguments are `Real`'s."""


@dataclass(frozen=True, eq=False)
class Choice:
    """One of some values of any kind. Functions get the value itself."""

    values: Any
