"""From delimited text or a workbook to rows of cells."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from dmdist.frontend.files.numerals import is_number
from dmdist.frontend.files.source import Source
from dmdist.silence import warnings_ignored

MOST_ROWS, MOST_COLUMNS = 1_000_000, 5_100
MOST_CELLS = MOST_COLUMNS**2
DELIMITERS = "\t;,| "
_SAMPLED_LINES, _SAMPLED_CHARACTERS = 12, 400
_MOST_BREAKS_IN_A_CELL = 200
_LONG_NUMERAL = re.compile("[0-9]{40,}")
_OPEN_CELL = re.compile(r'(?:^|[\t;,| ])"[^"]*$')


class Row(NamedTuple):
    """Trimmed cells, with no empty ones at the end."""

    line: int
    cells: list[str]


def split(source: Source, number: int, line: str, delimiter: str) -> list[str]:
    """One line's cells. The delimiter " " stands for any run of white space."""
    if '"' not in line:
        cells = line.split(None if delimiter == " " else delimiter)
    else:
        line = " ".join(line.split()) if delimiter == " " else line
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise source.error(f"{error}. Check its quotation marks.", number) from None
    return _trimmed(cells)


def records(source: Source, lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """The lines, joined where a quoted cell runs over several, as a wrapped heading does."""
    joined, rest = [], iter(lines)
    for number, line in rest:
        breaks = 0
        while line.count('"') % 2 and _OPEN_CELL.search(line.replace('""', "")):
            following, breaks = next(rest, None), breaks + 1
            if following is None or breaks > _MOST_BREAKS_IN_A_CELL:
                raise source.error("a quotation mark opens here and is not closed.", number)
            line += " " + following[1]
        joined.append((number, line))
    return joined


def declared_delimiter(lines: list[tuple[int, str]]) -> str | None:
    """Takes Excel's "sep=;" off the top of the lines, if it is there."""
    if lines and (match := re.fullmatch(r'"?sep=([\t;,|])"?', lines[0][1], re.IGNORECASE)):
        del lines[0]
        return match[1]
    return None


def text_rows(source: Source) -> tuple[list[Row], str]:
    """The rows, and the delimiter: that which makes the most numbers and the least else."""
    lines = [line for line in source.lines() if not line[1].lstrip().startswith("# ")]
    if len(lines) > MOST_ROWS:
        raise source.error(f"it has more than {MOST_ROWS:,} rows.")
    lines = records(source, lines)
    declared = declared_delimiter(lines)

    ends = lines[-_SAMPLED_LINES:] + lines[:_SAMPLED_LINES]
    sample = [(k, _LONG_NUMERAL.sub("1", line)) for k, line in ends]

    def score(delimiter: str) -> int:
        rows = (split(source, k, line[:_SAMPLED_CHARACTERS], delimiter) for k, line in sample)
        marks = ([is_number(cell) for cell in row[1:] if cell] for row in rows)
        return sum(max(2 * sum(row) - len(row), all(row[:2])) for row in marks if any(row))

    delimiter = declared or max(DELIMITERS, key=score)
    rows = (Row(number, split(source, number, line, delimiter)) for number, line in lines)
    return _limited(source, rows), delimiter


def workbook_rows(source: Source, sheet: str | None) -> list[Row]:
    """The rows of the named sheet, or of the only one that has numbers."""
    import openpyxl

    with warnings_ignored():
        book = openpyxl.load_workbook(io.BytesIO(source.content), read_only=True, data_only=True)
        sheets = {}
        for each in book.worksheets:
            if sheet in (None, each.title):
                each.reset_dimensions()  # A sheet may claim any size.
                values = enumerate(each.iter_rows(values_only=True), start=1)
                texts = (Row(k, _trimmed(list(map(_text_of, row)))) for k, row in values)
                sheets[each.title] = _limited(source, texts)
    filled = [
        name for name, rows in sheets.items() if any(is_number(row.cells[-1]) for row in rows)
    ] or list(sheets)
    if len(filled) != 1:
        raise source.error(
            f"{f'it has no sheet {sheet!r}' if sheet else 'several sheets could be meant'}. "
            f"Choose one of {book.sheetnames}, as in book.xlsx:Sheet1."
        )
    return sheets[filled[0]]


def _text_of(value: object) -> str:
    return "" if value is None else unicodedata.normalize("NFC", str(value))


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _limited(source: Source, rows: Iterator[Row]) -> list[Row]:
    kept, cells = [], 0
    for row in rows:
        cells += len(row.cells)
        if row.line > 2 * MOST_ROWS or len(row.cells) > MOST_COLUMNS or cells > MOST_CELLS:
            limits = f"{MOST_ROWS:,} rows, {MOST_COLUMNS:,} columns and {MOST_CELLS:,} cells"
            raise source.error(f"a table may have {limits}.", row.line)
        if row.cells:
            kept.append(row)
    return kept
