"""Binary files of named arrays: NumPy's and MATLAB's. Nothing is ever unpickled."""

import io
import math
import zipfile
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from dmdist.frontend.files.cells import MOST_CELLS
from dmdist.frontend.files.source import MOST_BYTES, Source
from dmdist.silence import warnings_ignored


class Stored(NamedTuple):
    """An array whose shape is known before it is read."""

    shape: tuple[int, ...]
    load: Callable[[], Any]


def is_workbook(source: Source) -> bool:
    """Tells .xlsx from .npz. Both are ZIP files, and one that unpacks too far is refused."""
    if not source.content.startswith(b"PK"):
        return False
    members = zipfile.ZipFile(io.BytesIO(source.content)).infolist()
    if sum(member.file_size for member in members) > MOST_BYTES:
        raise source.error(f"it unpacks to more than the limit of {MOST_BYTES // 10**6:,} MB.")
    return any(member.filename == "xl/workbook.xml" for member in members)


def numpy_arrays(source: Source) -> dict[str, Stored]:
    """The arrays of a .npy or a .npz file."""
    if not source.content.startswith(b"PK"):
        return {"": _npy(source.content)}
    archive = zipfile.ZipFile(io.BytesIO(source.content))
    arrays = {name.removesuffix(".npy"): _npy(archive.read(name)) for name in archive.namelist()}
    if {"format", "shape", "data"} <= arrays.keys():
        import scipy.sparse

        shape = tuple(arrays["shape"].load().tolist())
        return {"": Stored(shape, lambda: scipy.sparse.load_npz(io.BytesIO(source.content)))}
    return arrays


def matlab_arrays(source: Source) -> dict[str, Stored]:
    """The numeric variables of a .mat file."""
    import scipy.io

    if source.content.startswith(b"MATLAB 7.3"):
        raise source.error("MATLAB's -v7.3 format is not read. Save it with -v7.")

    def loader(name: str) -> Callable[[], Any]:
        def load() -> Any:
            with warnings_ignored():
                return scipy.io.loadmat(io.BytesIO(source.content), variable_names=[name])[name]

        return load

    listed = scipy.io.whosmat(io.BytesIO(source.content))
    other = ("char", "cell", "struct", "object", "function", "opaque", "unknown")
    return {name: Stored(shape, loader(name)) for name, shape, kind in listed if kind not in other}


def choose(source: Source, arrays: dict[str, Stored], name: str | None, *, square: bool) -> Any:
    """The named array, or the only one that fits."""
    fitting = [
        key
        for key, (shape, _) in arrays.items()
        if not square or (len(shape) == 2 and shape[0] == shape[1] > (len(arrays) > 1))
    ]
    if name is None and len(fitting) == 1:
        name = fitting[0]
        if len(arrays) > 1:
            source.notice(f"reading {name!r} alone, of {list(arrays)}.")
    if name not in arrays:
        shapes = ", ".join(f"{key!r} {array.shape}" for key, array in list(arrays.items())[:20])
        wanted = repr(name) if name else "one square matrix" if square else "one array"
        raise source.error(
            f"it should hold {wanted}, and holds: {shapes}. Name one, as in data.npz:Q."
        )
    if math.prod(arrays[name].shape) > MOST_CELLS:
        raise source.error(
            f"it claims the shape {arrays[name].shape}, past {MOST_CELLS:,} entries."
        )
    array = arrays[name].load()
    if hasattr(array, "check_format"):
        array.check_format()  # Bad indices would be followed out of bounds.
    return array


def _npy(content: bytes) -> Stored:
    file = io.BytesIO(content)
    major, _ = npy.read_magic(file)
    read = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
    shape, _, dtype = read(file)

    def load() -> Any:
        if dtype.kind not in "biufS":
            raise ValueError(f"it holds {dtype} values, not real numbers; a pickle is never loaded")
        if math.prod(shape) * dtype.itemsize > len(content):
            raise ValueError("it is shorter than its header says")
        return np.load(io.BytesIO(content), allow_pickle=False)

    return Stored(shape, load)
