"""Matrix Market files, checked and then read by SciPy."""

import io
import re
from typing import Any

from dmdist.display.text import quoted
from dmdist.frontend.files.source import Source

_BANNER = re.compile(r"\s*%+\s*matrixmarket[ \t]+([^\n]*)", re.IGNORECASE)
_LONGEST_LINE = 100_000
_REAL = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"


def is_market(source: Source) -> bool:
    """Whether the text starts with the format's banner."""
    return bool(_BANNER.match(source.text[:1000]))


def read_market(
    source: Source, most_rows: int, most_cells: int, values: list[str] | None = None
) -> Any:
    """A dense array, or a sparse one in coordinate form.

    Given a list, the values' text goes there, and the array has their places in it, from 1.
    """
    import scipy.io

    (first, banner), *lines = [(k, " ".join(line.split())) for k, line in source.lines()]
    words = banner.lower().partition("matrixmarket")[2].split()
    if len(words) != 4 or words[2] not in ("real", "double", "integer", "pattern"):
        raise source.error("the banner must name a real, integer or pattern matrix.", first)
    _, layout, field, symmetry = words
    lines = [(k, line.replace("\u2212", "-")) for k, line in lines if not line.startswith("%")]
    sparse = layout == "coordinate"
    if not lines or not re.fullmatch(" ".join([r"\d{1,18}"] * (2 + sparse)), lines[0][1], re.ASCII):
        raise source.error("the matrix's size was expected.", lines[0][0] if lines else first)
    rows, columns, *stated = map(int, lines[0][1].split())
    if not 0 < min(rows, columns) <= max(rows, columns) <= most_rows or rows * columns > most_cells:
        raise source.error(
            f"it claims {rows:,} x {columns:,}, and the limit is {most_rows:,}.", lines[0][0]
        )
    if symmetry != "general" and rows != columns:
        raise source.error(f"a {symmetry} matrix must be square.", lines[0][0])
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    expected = stated[0] if sparse else rows * columns if symmetry == "general" else triangle
    fields = ["[0-9]+"] * 2 * sparse + [_REAL] * (field != "pattern")
    _check_entries(source, lines, expected, fields)
    # Read as real, since an integer may not fit in 64 bits. Blank lines keep SciPy's count right.
    kept = dict(lines)
    field = "pattern" if field == "pattern" else "real"
    if values is not None and field == "real":
        for k, line in lines[1:]:
            *place, value = line.split()
            values.append(value)
            kept[k] = " ".join([*place, str(len(values))])
    text = f"%%MatrixMarket matrix {layout} {field} {symmetry}\n"
    text += "".join(kept.get(k, "").replace("+", "") + "\n" for k in range(2, lines[-1][0] + 1))
    try:
        return scipy.io.mmread(io.BytesIO(text.encode()), spmatrix=False)
    except (ValueError, OverflowError) as error:
        raise source.error(f"{str(error).rstrip('.')}.") from None


def _check_entries(
    source: Source, lines: list[tuple[int, str]], expected: int, fields: list[str]
) -> None:
    """SciPy passes over whatever follows a number, such as the rest of 1,5."""
    entry = re.compile(" ".join(fields))
    for number, line in lines[1:]:
        if len(line) > _LONGEST_LINE or not entry.fullmatch(line):
            raise source.error(
                f"{quoted(line)} is not an entry of {len(fields)} number(s).", number
            )
    if len(lines) - 1 != expected:
        raise source.error(
            f"it ends after {len(lines) - 1:,} entries, and its header says {expected:,}. "
            "Check that the file is whole.",
            lines[-1][0],
        )
