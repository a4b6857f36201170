"""Users' text, made safe for terminals, HTML and CSV; and numbers made readable."""

import html
import traceback
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np

from dmdist.arrays import Floats

_BIDI_CONTROLS = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


def printable(value: object) -> str:
    """The value's text with control characters spelt out, so that none drives a terminal."""
    return "".join(
        ascii(char)[1:-1]
        if unicodedata.category(char) in ("Cc", "Cs") or char in _BIDI_CONTROLS
        else char
        for char in str(value)
    )


def quoted(text: str) -> str:
    """A short quotation for an error message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def csv_cell(value: object) -> object:
    """The value, with an apostrophe before text that a spreadsheet would run as a formula."""
    if not isinstance(value, str):
        return value
    text = printable(value)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def point_text(x: Floats) -> str:
    """A point, as an error message shows it."""
    shown = [f"{value:.10g}" for value in np.ravel(x)[:24]]
    return "[" + ", ".join(shown) + (", ...]" if np.size(x) > 24 else "]")


def traceback_text(error: Exception) -> str:
    """An error in a user's code, without the frame that called it."""
    frames = error.__traceback__ and error.__traceback__.tb_next
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()


def cell_text(value: object) -> str:
    """A table cell: ten digits of a float, thousands marked in an integer."""
    if isinstance(value, float):
        return f"{value + 0.0:.10g}"
    if isinstance(value, int) and not isinstance(value, bool):
        return f"{value:,}"
    return "" if value is None else printable(value)


def plain_table(rows: Iterable[Sequence[object]]) -> str:
    """Rows of equal length in aligned columns."""
    cells = [[cell_text(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def html_table(rows: Iterable[Sequence[object]], *, header: bool = False) -> str:
    """A table for a notebook. The two class names keep MathJax from reading dollar signs."""
    lines = []
    for number, row in enumerate(rows):
        tag = "th" if header and number == 0 else "td"
        cells = (
            f'<{tag} style="text-align:left">{html.escape(cell_text(value))}</{tag}>'
            for value in row
        )
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(lines)}</table>'


class ShownAsFacts(ABC):
    """Shows as a table of facts, in a terminal and in a notebook."""

    @abstractmethod
    def _facts(self) -> list[tuple[str, object]]: ...

    def __repr__(self) -> str:
        return plain_table(self._facts())

    def _repr_html_(self) -> str:
        return html_table(self._facts())


def nodes_text(count: int) -> str:
    """A number of nodes, in words."""
    return f"{count:,} node{'s' * (count != 1)}"
