"""The one reader of matrices. It tells the format by the content."""

import os
from typing import Any

import numpy as np

from dmdist.arrays import Floats, finite_array
from dmdist.display.text import printable
from dmdist.errors import FileError, ProblemError
from dmdist.files import containers
from dmdist.files.cells import MOST_CELLS, MOST_COLUMNS, text_rows, workbook_rows
from dmdist.files.market import is_market, read_market
from dmdist.files.portfolios import is_portfolio, read_covariance
from dmdist.files.source import Source
from dmdist.files.tables import Matrix, any_table, square_table

_BINARY_MARKS = (b"\x93NUMPY", b"PK\x03\x04", b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")
_OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0"


def read_matrix(path: str | os.PathLike[str]) -> Matrix:
    """A square matrix from delimited text, xlsx, .npy, .npz, Matrix Market or .mat.

    A portfolio in OR-Library's layout gives its covariance.
    "file:name" chooses a sheet or an array. The result has `values` and `names`.
    """
    source, part = _open(path)
    matrix = matrix_from(source, part, square=True)
    values = matrix.values
    if np.tril(values, -1).any() != np.triu(values, 1).any():
        source.notice(
            "one triangle is all zeros, and is taken as written. "
            "To have it mirror the other, leave its cells empty."
        )
    return matrix


def read_table(path: str | os.PathLike[str]) -> Matrix:
    """A matrix of any shape, with any labels."""
    return matrix_from(*_open(path), square=False)


def read_array(path: str | os.PathLike[str]) -> Floats:
    """Its numbers alone; one row or one column becomes a vector."""
    values = read_table(path).values
    return values.ravel() if values.ndim == 2 and 1 in values.shape else values


def is_binary_matrix(source: Source) -> bool:
    """Whether it is in one of the binary formats."""
    return source.content.startswith(_BINARY_MARKS)


def matrix_from(source: Source, part: str | None, *, square: bool) -> Matrix:
    """The matrix in a file that has been opened."""
    table = square_table if square else any_table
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
        array = _without_repeats(source, read_market(source, MOST_COLUMNS, MOST_CELLS))
    elif is_portfolio(source):
        array = read_covariance(source)
    else:
        return table(source, *text_rows(source))
    try:
        values = finite_array(array.toarray() if hasattr(array, "toarray") else array, "its entry")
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
