"""The one reader of matrices. It tells the format by the content."""

import os
import re
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dmdist.arrays import Floats, finite_array
from dmdist.display.text import printable
from dmdist.errors import FileError, ProblemError
from dmdist.frontend.files import containers
from dmdist.frontend.files.cells import MOST_CELLS, MOST_COLUMNS, text_rows, workbook_rows
from dmdist.frontend.files.market import is_market, read_market
from dmdist.frontend.files.numerals import rationals_as_numbers
from dmdist.frontend.files.portfolios import is_portfolio, read_covariance
from dmdist.frontend.files.source import Source
from dmdist.frontend.files.tables import Matrix, any_table, square_table
from dmdist.rationals import MOST_VARIABLES, exact_array

_BINARY_MARKS = (b"\x93NUMPY", b"PK\x03\x04", b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")
_FRACTION = re.compile(rb"/[ \0]{0,3}[1-9]")
_OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0"


def read_matrix(path: str | os.PathLike[str], *, exact: bool = False) -> Matrix:
    """A square matrix from delimited text, xlsx, .npy, .npz, Matrix Market or .mat.

    A portfolio in OR-Library's layout gives its covariance.
    "file:name" chooses a sheet or an array. The result has `values` and `names`.
    With `exact` the values are Fractions, of any size and just as they are written.
    """
    source, part = _open(path)
    matrix = _read_exactly(source, part, True, True) if exact else _read_square(source, part)
    values = matrix.values
    if np.tril(values, -1).any() != np.triu(values, 1).any():
        source.notice(
            "one triangle is all zeros, and is taken as written. "
            "To have it mirror the other, leave its cells empty."
        )
    return matrix


def read_table(path: str | os.PathLike[str]) -> Matrix:
    """A matrix of any shape, with any labels."""
    return _read(*_open(path), square=False, fractions=False)


def read_array(path: str | os.PathLike[str]) -> Floats:
    """A file's numbers without labels. One row or one column becomes a vector."""
    return read_numbers(path).values


def read_numbers(path: str | os.PathLike[str]) -> Matrix:
    """A file's numbers, with the means to read them as they are written."""
    table = read_table(path)
    values = table.values
    flat = values.ndim == 2 and 1 in values.shape
    return Matrix(values.ravel() if flat else values, as_written=table.as_written)


def _read(source: Source, part: str | None, *, square: bool, fractions: bool) -> Matrix:
    """Reads a matrix in doubles. With `fractions`, 1/2 is a number and no label."""
    with rationals_as_numbers(fractions):
        matrix = matrix_from(source, part, square=square)
    if matrix.values.size > MOST_VARIABLES**2:
        return matrix
    return replace(matrix, as_written=partial(_read_exactly, source, part, square, fractions))


def _read_exactly(source: Source, part: str | None, square: bool, fractions: bool) -> Matrix:
    with rationals_as_numbers(fractions):
        return matrix_from(source, part, square=square, exact=True)


def _read_square(source: Source, part: str | None) -> Matrix:
    """Fractions are numbers, unless it only makes a matrix with them as labels, as dates do."""
    fractions = bool(_FRACTION.search(source.content))
    try:
        return _read(source, part, square=True, fractions=fractions)
    except FileError:
        with suppress(FileError):
            if fractions and (matrix := _read(source, part, square=True, fractions=False)).names:
                source.notice("its fractions are taken as labels.")
                return matrix
        raise


def is_binary_matrix(source: Source) -> bool:
    """Whether it is in one of the binary formats."""
    return source.content.startswith(_BINARY_MARKS)


def matrix_from(source: Source, part: str | None, *, square: bool, exact: bool = False) -> Matrix:
    """The matrix in a file that has been opened."""
    table = partial(square_table if square else any_table, exact=exact)
    texts: list[str] = []
    if source.content.startswith(_OLD_EXCEL_MARK):
        raise source.error("this is the old .xls format, or is encrypted. Save it as .xlsx or CSV.")
    if is_binary_matrix(source):
        try:
            if containers.is_workbook(source):
                return table(source, workbook_rows(source, part), "\t")
            matlab = source.content.startswith(b"MATLAB")
            arrays = containers.matlab_arrays(source) if matlab else containers.numpy_arrays(source)
            array = containers.choose(source, arrays, part, square=square)
        except FileError:
            raise
        except Exception as error:  # These libraries fail in many ways on a damaged file.
            raise source.error(
                f"it cannot be read: {printable(error)}. Check that it is whole."
            ) from None
    elif is_market(source):
        array = _without_repeats(
            source, read_market(source, MOST_COLUMNS, MOST_CELLS, texts if exact else None)
        )
    elif is_portfolio(source):
        array = read_covariance(source)
    else:
        return table(source, *text_rows(source))
    try:
        values = finite_array(array.toarray() if hasattr(array, "toarray") else array, "its entry")
        if texts:  # A skew-symmetric matrix negates its places, and so its values.
            numbers, places = exact_array(["0", *texts], "its entries"), values.astype(int)
            values = numbers[np.abs(places)] * np.sign(places).astype(object)
        elif exact:
            values = exact_array(array, "its entries")
    except ProblemError as error:
        raise source.error(str(error)) from None
    if square and (values.ndim != 2 or not 0 < values.shape[0] == values.shape[1]):
        raise source.error(f"its shape is {values.shape}, and a square matrix is needed.")
    return Matrix(values)


def _without_repeats(source: Source, array: Any) -> Any:
    """SciPy would add them up, which doubles a symmetric matrix that lists both triangles."""
    if hasattr(array, "coords"):
        places = np.sort(np.ravel_multi_index(array.coords, array.shape))
        if len(repeats := places[1:][np.diff(places) == 0]):
            i, j = np.unravel_index(repeats[0], array.shape)
            raise source.error(f"entry ({i + 1}, {j + 1}) is given twice. Give each once.")
    return array


def _open(path: str | os.PathLike[str]) -> tuple[Source, str | None]:
    file, _, part = os.fspath(path).rpartition(":")
    if not os.path.exists(path) and os.path.isfile(file):
        return Source(file), part
    return Source(path), None
