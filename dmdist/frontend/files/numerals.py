"""Numbers as people and spreadsheets write them."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from fractions import Fraction

from dmdist.rationals import rational

_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'"})
_LONGEST = 400


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouping} '][0-9]{{3}})+"
    fraction = rf"[{decimal}][0-9]" + ("*" if decimal == "." else "+")
    return re.compile(
        rf"(?P<sign>[-+]?)[$€£]? ?(?P<digits>(?:{whole})(?:{fraction})?|[{decimal}][0-9]+)"
        r"(?:[eEdD](?P<exponent>[-+]?[0-9]{1,4}))? ?(?:(?P<percent>%)|[€£$])?"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_RATIONAL = re.compile(
    r"[-+]?[0-9]{1,100000}"
    r"(?: ?/ ?[1-9][0-9]{0,99999}|(?:\.[0-9]{0,100000})?(?:[eE][-+]?[0-9]{1,4})?)"
)
_rationals_count = ContextVar("rationals_count", default=False)


@contextmanager
def rationals_as_numbers(wanted: bool) -> Iterator[None]:
    """Within this, 1/3 is a number and not a label, as is a numeral past the range of doubles."""
    token = _rationals_count.set(wanted)
    try:
        yield
    finally:
        _rationals_count.reset(token)


def number(cell: str, decimal: str = ".") -> float | None:
    """The cell's finite value under a decimal mark, or None."""
    value = float(_plain(cell, decimal) or "nan")
    return value if math.isfinite(value) else None


def exact_number(cell: str, decimal: str = ".") -> Fraction | None:
    """The number or the fraction in a cell, with nothing rounded."""
    text = _plain(cell, decimal) or _rational(cell)
    return rational(text) if text else None


def is_number(cell: str) -> bool:
    """Whether it is one under either decimal mark."""
    if number(cell) is not None or number(cell, ",") is not None:
        return True
    return _rationals_count.get() and bool(_rational(cell))


def _rational(cell: str) -> str | None:
    text = cell.translate(_SIGNS).strip()
    return text if _RATIONAL.fullmatch(text) else None


def _plain(cell: str, decimal: str) -> str | None:
    """A numeral as Python would write it."""
    text = cell.translate(_SIGNS).strip()
    bracketed = text.startswith("(") and text.endswith(")")  # An accountant's minus.
    match = len(text) < _LONGEST and _PATTERNS[decimal].fullmatch(text[1:-1] if bracketed else text)
    if not match or (bracketed and match["sign"]):
        return None
    digits = re.sub(f"[^0-9{decimal}]", "", match["digits"]).replace(",", ".")
    exponent = int(match["exponent"] or 0) - 2 * bool(match["percent"])
    return f"{'-' if bracketed else match['sign']}{digits}e{exponent}"


def evidence(cells: Iterable[tuple[int, str]]) -> dict[str, tuple[int, str]]:
    """The first cell, with its line, that needs a decimal "." or ",", or could take "either"."""
    found: dict[str, tuple[int, str]] = {}
    for line, cell in cells:
        if "," in cell or "." in cell:
            point, comma = number(cell), number(cell, ",")
            if point != comma:
                kind = "." if comma is None else "," if point is None else "either"
                found.setdefault(kind, (line, cell))
    return found
