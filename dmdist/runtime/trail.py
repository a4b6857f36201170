"""The records that a search leaves of its work, kept on disk once they are many."""

import tempfile
from collections.abc import Iterator

from dmdist.errors import FileError

_BYTES_IN_MEMORY, _CHUNK = 1 << 22, 1 << 20


class Trail:
    """Bytes that only grow. Their file has no name, so it ends with the process."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY, buffering=0)  # noqa: SIM115
        self.size = 0

    def append(self, record: bytes) -> None:
        """Adds all of it, or nothing."""
        try:
            self._file.seek(self.size)
            rest = memoryview(record)
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            raise FileError(
                f"Cannot keep the proof so far in {tempfile.gettempdir()}: {error.strerror}. "
                "Free some space, or name another folder in TMPDIR."
            ) from error
        self.size += len(record)

    def read(self, start: int, count: int) -> bytes:
        """Reads so many bytes from a place in the trail."""
        self._file.seek(start)
        return self._file.read(min(count, self.size - start))

    def chunks(self) -> Iterator[bytes]:
        """The whole trail in pieces, in order."""
        return (self.read(start, _CHUNK) for start in range(0, self.size, _CHUNK))

    def __del__(self) -> None:
        self._file.close()
