"""From rows of cells to a matrix: titles, labels, triangles and decimal marks."""

import re
import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.display.text import quoted
from dmdist.frontend.files.cells import Row
from dmdist.frontend.files.numerals import evidence, exact_number, is_number, number
from dmdist.frontend.files.source import Source
from dmdist.labels import reordering

_CELLS_JUDGED = 8
_NO_VALUE = re.compile(r"\W*(na|nan|n/a|null|none|inf|infinity)?\W*|#.+|.*\d.*", re.IGNORECASE)


@dataclass(frozen=True)
class Matrix:
    """Numbers from a file, with its labels if it has any. NumPy and dmdist take it as an array."""

    values: Floats
    names: tuple[str, ...] | None = None
    row_names: tuple[str, ...] | None = None
    """Where it need not be square, `names` are those of its columns."""
    as_written: Callable[[], Any] | None = field(default=None, repr=False, compare=False)
    """Reads the values again as fractions, if they are doubles."""

    @property
    def axes(self) -> list[tuple[str, ...]]:
        """The labels, as a DataFrame gives them."""
        return [self.names] if self.names else []

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self.values, dtype=dtype, copy=copy)


def square_table(source: Source, rows: list[Row], delimiter: str, *, exact: bool) -> Matrix:
    """A square matrix, whole or as one triangle, which is mirrored."""
    head, body = _head_and_body(source, rows)
    header = head[-1] if head else None
    row_labels = None
    if leading := _has_text_labels(body) or _has_numeric_labels(source, body, header):
        row_labels = [row.cells[0] for row in body]
        body = [Row(row.line, row.cells[1:]) for row in body]
    if bare := _without_remarks(body):
        header, row_labels = _after_remarks(source, body, bare, header, row_labels)
        body = bare
    n, decimal = len(body), _decimal_mark(source, body, delimiter)
    spans = _triangle(body)
    if spans is None:
        _check_lengths(source, body, square=True, margin=int(leading))
    elif header and row_labels is None and len(header.cells) > n + 1 and delimiter != " ":
        raise source.error(
            f"there are more labels than the {n} rows. Is it cut short?", header.line
        )
    values = np.full((n, n), Fraction(0) if exact else 0.0)
    for i, row in enumerate(body):
        first, last = spans[i] if spans else (0, n)
        values[i, first:last] = _numbers(
            source, row.line, row.cells[first - last :], decimal, exact
        )
    if spans:
        values += values.T - np.diag(values.diagonal())
    header = next((row for row in head if _columns_in_order(row, row_labels)), header)
    if not spans and (order := _columns_in_order(header, row_labels)):
        assert header is not None
        source.notice("its columns are put in the order of its rows, by their labels.")
        values, header = values[:, order], Row(header.line, [header.cells[-n:][k] for k in order])
    return Matrix(values, _names(source, header, row_labels, body))


def any_table(source: Source, rows: list[Row], delimiter: str, *, exact: bool) -> Matrix:
    """A vector or a matrix of any shape. Only text counts as a label here."""
    (head, body), row_names = _head_and_body(source, rows), None
    if _has_text_labels(body):
        row_names = tuple(row.cells[0] for row in body)
        body = [Row(row.line, row.cells[1:]) for row in body]
    _check_lengths(source, body, square=False)
    decimal = _decimal_mark(source, body, delimiter)
    values = np.array([_numbers(source, *row, decimal, exact) for row in body])
    header, width = head[-1].cells if head else [], values.shape[1]
    names = tuple(header[-width:]) if 0 <= len(header) - width <= bool(row_names) else None
    return Matrix(values, names, row_names)


def _is_data(row: Row) -> bool:
    """Whether it is mostly numbers, so that a stray word in it is an error and not a title."""
    cells = [cell for cell in row.cells[1:] if cell][-_CELLS_JUDGED:] or row.cells
    numbers = sum(map(is_number, cells))
    if 2 * numbers >= len(cells) or (is_number(row.cells[0]) and len(row.cells) == 2):
        return True
    return sum(map(is_number, row.cells[:3])) >= 2  # The words after them are a note.


def _head_and_body(source: Source, rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The titles and the header; and the rows of numbers, without any notes below them."""
    places = [k for k, row in enumerate(rows) if _is_data(row)]
    if not places:
        raise source.error("it has no row of numbers.", rows[0].line if rows else None)
    margin = min(next(k for k, cell in enumerate(rows[p].cells) if cell) for p in places)
    rows = [Row(row.line, row.cells[margin:] or row.cells) for row in rows]
    first, end = places[0], places[-1] + 1
    while end < len(rows) and len(rows[end].cells) == len(rows[end - 1].cells) > 2:
        end += 1  # As wide as the numbers, so a broken row rather than a note.
    widest = max(len(row.cells) for row in rows[first:end])
    labelled = _has_text_labels(rows[first:end])
    while first + 1 < end and _is_heading(rows[first], end - first, widest, labelled):
        first += 1
    return rows[:first], rows[first:end]


def _is_heading(row: Row, rows_left: int, widest: int, labelled: bool) -> bool:
    """Whether a first row with numbers is a title with a year in it, or numeric labels."""
    corner = row.cells[0]
    if not corner or not _is_data(row):
        return True
    if not is_number(corner):
        return not labelled or (rows_left >= widest and len(row.cells) < widest)
    return rows_left == widest + 1 and _counts_up(row.cells) and len(row.cells) == widest > 1


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(k) for k in range(start, start + len(cells))] for start in (0, 1))


def _has_text_labels(body: list[Row]) -> bool:
    words = sum(bool(row.cells[0]) and not is_number(row.cells[0]) for row in body)
    return 2 * words > len(body)


def _has_numeric_labels(source: Source, body: list[Row], header: Row | None) -> bool:
    if max(len(row.cells) for row in body) != len(body) + 1:
        return False
    column = [row.cells[0] for row in body]
    corner, *across = header.cells if header else [""]
    if len(across) == len(body) and (not corner or sorted(across) == sorted(column)):
        if header and _is_data(header) and not _counts_up(across):
            _check_corner(source, header, body)
        return True
    return len(body) > 1 and _counts_up(column)


def _check_corner(source: Source, header: Row, body: list[Row]) -> None:
    """A matrix whose first entry is spoilt looks just like a smaller one with numeric labels."""
    corner, *labels = header.cells
    codes = all(map(str.isdigit, labels)) and len(set(labels)) == len(labels)
    whole = all(cell.lstrip("-").isdigit() for row in body for cell in row.cells)
    if _NO_VALUE.fullmatch(corner) and (corner or whole or not codes):
        raise source.error(
            f"value 1 is {quoted(corner) if corner else 'empty'}. Put a number there; or, if this "
            "row holds labels, a word such as 'name'.",
            header.line,
        )
    source.notice(f"line {header.line} and the first column are taken as labels.")


def _without_remarks(body: list[Row]) -> list[Row] | None:
    """The rows less the labels or notes at their ends, if they have any and a matrix is left."""
    n = len(body)
    # A spoilt last entry can leave a triangle too, but not in every row.
    if n > 1 and not any(is_number(cell) for row in body for cell in row.cells[-1:]):
        bare = [Row(line, _up_to_text(cells)) for line, cells in body]
        if _triangle(bare):
            return bare
    extras = [next(filter(None, row.cells[n:]), "") for row in body]
    whole = all(len(row.cells) >= n for row in body)
    if whole and any(extras) and not any(map(is_number, extras)):
        return [Row(line, cells[:n]) for line, cells in body]
    return None


def _up_to_text(cells: list[str]) -> list[str]:
    end = next((k for k, cell in enumerate(cells) if cell and not is_number(cell)), len(cells))
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _after_remarks(
    source: Source, body: list[Row], bare: list[Row], header: Row | None, labels: list[str] | None
) -> tuple[Row | None, list[str] | None]:
    """The header without the remarks' heading, and the rows' labels, which those may be."""
    n, margin = len(body), int(labels is not None)
    remarks = [" ".join(row.cells[len(short.cells) :]).strip() for row, short in zip(body, bare)]
    if header:
        cornerless = header.cells[:n] == labels
        header = Row(header.line, header.cells[: n + margin * (not cornerless)])
    across = {cell.casefold() for cell in header.cells} if header else None
    distinct = len(set(remarks)) == n and all(remarks)
    if not labels and distinct and across in (None, {remark.casefold() for remark in remarks}):
        source.notice(f"column {n + 1} is taken as the rows' labels.")
        return header, remarks
    source.notice(f"column {n + margin + 1} holds text, and is passed over as notes.")
    return header, labels


def _triangle(body: list[Row]) -> list[tuple[int, int]] | None:
    """The columns that each row fills, if the rows make a triangle with its diagonal."""
    n = len(body)
    if all(len(row.cells) == i + 1 for i, row in enumerate(body)):
        return [(0, i + 1) for i in range(n)]
    indented = all(len(row.cells) == n and not any(row.cells[:i]) for i, row in enumerate(body))
    # With two rows, a triangle set flush left is just what a file cut short looks like.
    flush_left = n > 2 and all(len(row.cells) == n - i for i, row in enumerate(body))
    return [(i, n) for i in range(n)] if indented or flush_left else None


def _check_lengths(source: Source, body: list[Row], *, square: bool, margin: int = 0) -> None:
    lengths = Counter(len(row.cells) for row in body)
    width = len(body) if square and len(body) in lengths else lengths.most_common(1)[0][0]
    for row in body:
        if len(row.cells) != width:
            raise source.error(
                f"this row has {len(row.cells)} values where {width} are needed. "
                "Fill any empty cell, and check that the file is whole.",
                row.line,
            )
    if square and width != len(body):
        extra = f" If column {width + margin} holds labels, totals or notes, remove it."
        raise source.error(
            f"the matrix ends after {len(body)} rows of {width} values, so it is not square. "
            f"Check that the file is whole, and holds nothing else.{extra * (width > len(body))}",
            body[-1].line,
        )


def _decimal_mark(source: Source, body: list[Row], delimiter: str) -> str:
    if delimiter != ";" and not any("," in "".join(row.cells) for row in body):
        return "."
    found = evidence((row.line, cell) for row in body for cell in row.cells)
    if "." in found and "," in found:
        (_, one), (line, other) = sorted([found["."], found[","]])
        raise source.error(
            f"{quoted(other)} and {quoted(one)} differ in decimal mark. Use one.", line
        )
    if "," in found or "." in found or "either" not in found:
        return "," if "," in found else "."
    line, cell = found["either"]
    if delimiter == ";" and "," in cell:
        return ","
    raise source.error(
        f"{quoted(cell)} may be in thousands or have decimals. Write it without separators, "
        "or with a fourth decimal.",
        line,
    )


def _numbers(source: Source, line: int, cells: list[str], decimal: str, exact: bool) -> Floats:
    if not exact and decimal == "." and "_" not in "".join(cells):
        try:
            if np.isfinite(plain := np.array(cells, dtype=np.float64)).all():
                return plain
        except ValueError:
            pass
    values = [(exact_number if exact else _double)(cell, decimal) for cell in cells]
    if None in values:
        place = values.index(None)
        fault = f"is {quoted(cells[place])}, not a finite number" if cells[place] else "is empty"
        raise source.error(f"value {place + 1} {fault}. Put a number there.", line)
    return np.array(values)


def _double(cell: str, decimal: str) -> float | None:
    if (value := number(cell, decimal)) is not None or not is_number(cell):
        return value
    fraction = exact_number(cell, decimal)
    return None if fraction is None or abs(fraction) > sys.float_info.max else float(fraction)


def _columns_in_order(header: Row | None, row_labels: list[str] | None) -> list[int]:
    """The column of each row's label, if the columns have just those in another order."""
    if not (header and row_labels and len(header.cells) - len(row_labels) in (0, 1)):
        return []
    columns = map(str.casefold, header.cells[-len(row_labels) :])
    return reordering(columns, [label.casefold() for label in row_labels])


def _names(
    source: Source, header: Row | None, row_labels: list[str] | None, body: list[Row]
) -> tuple[str, ...] | None:
    n = len(body)
    column_labels = header.cells[-n:] if header and len(header.cells) in (n, n + 1) else None
    if column_labels and not all(column_labels):
        column_labels = None
    if header and row_labels:
        across = [label.casefold() for label in column_labels or header.cells]
        down = [label.casefold() for label in row_labels]
        shared = set(across) & set(down)
        counted = _counts_up(across) and _counts_up(down)
        if across != down and len(shared) > (column_labels is None) and not counted:
            k = next((k for k in range(n) if across[k : k + 1] != down[k : k + 1]), n - 1)
            raise source.error(
                f"the row label {quoted(row_labels[k])} does not match the labels on line "
                f"{header.line}. Give rows and columns the same labels; a triangle, in one order.",
                body[k].line,
            )
        if not shared and not is_number(row_labels[0]):
            return tuple(row_labels)
    names = column_labels or row_labels
    return tuple(names) if names and all(names) else None
