"""OR-Library's portfolios: n; each asset's mean and deviation; then lines "i j correlation"."""

import re

import numpy as np

from dmdist.arrays import Floats
from dmdist.display.text import quoted
from dmdist.frontend.files.cells import MOST_COLUMNS
from dmdist.frontend.files.source import Source

_START = re.compile(r"\s*\d{1,9}\s*\n(?:[ \t]*\S+[ \t]+\S+\s*\n){2}")
_FIRST_PAIR = re.compile(r"^[ \t]*1[ \t]+[12][ \t]+\S+[ \t]*$", re.M)


def is_portfolio(source: Source) -> bool:
    """Whether it has that layout, which no square table has."""
    return bool(_START.match(source.text[:1000]) and _FIRST_PAIR.search(source.text))


def read_covariance(source: Source) -> Floats:
    """The assets' covariance matrix."""
    (first, count), *lines = source.lines()
    if not 1 <= (n := int(count)) <= MOST_COLUMNS:
        raise source.error(f"a portfolio may have 1 to {MOST_COLUMNS:,} assets.", first)
    assets = _numbers(source, lines[:n], "a mean and a standard deviation", 2)
    pairs = _numbers(source, lines[n:], "two assets' numbers and their correlation", 3)
    places, given = pairs[:, :2] - 1, pairs[:, 2]
    known = np.asarray(np.isin(places, np.arange(n)).all(axis=1))
    i, j = np.sort(np.where(known[:, None], places, 0).astype(int)).T
    correlations = np.where(np.eye(n), 1.0, np.nan)
    correlations[i, j] = correlations[j, i] = given
    for wrong, offset, cause in (
        (assets[:, 1] < 0, 0, "a standard deviation cannot be negative"),
        (~known, n, f"assets are numbered from 1 to {n:,}"),
        (np.abs(given) > 1, n, "a correlation is from -1 to 1"),
        (correlations[i, j] != given, n, "this pair has another correlation on a later line"),
    ):
        if wrong.any():
            raise source.error(f"{cause}. Mend it.", lines[offset + int(wrong.argmax())][0])
    if len(missing := np.argwhere(np.isnan(correlations))):
        a, b = missing[0] + 1
        raise source.error(f"assets {a} and {b} have no correlation. Is it cut short?")
    source.notice("read as OR-Library's portfolio. This is its covariance; the means are left out.")
    return np.asarray(correlations * np.outer(assets[:, 1], assets[:, 1]))


def _numbers(source: Source, lines: list[tuple[int, str]], what: str, count: int) -> Floats:
    table = np.full((len(lines), count), np.nan)
    for row, (number, line) in zip(table, lines):
        try:
            row[:] = np.array(line.split(), dtype=float).reshape(count)
        except ValueError:
            row[:] = np.nan
        if not np.isfinite(row).all():
            raise source.error(
                f"in OR-Library's portfolio layout this line has {what}, "
                f"not {quoted(line.strip())}. Check the count on the first line.",
                number,
            )
    return table
