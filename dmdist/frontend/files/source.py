"""A file's bytes and text, whatever its encoding, and errors that name the file and the line."""

import codecs
import gzip
import io
import logging
import os
import re
import unicodedata
import zlib
from functools import cached_property

from dmdist.display.text import printable
from dmdist.errors import FileError

MOST_BYTES = 1_000_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
# Each byte keeps a character of its own, so that two names never merge. The five that
# Windows-1252 lacks become letters, since YAML refuses control characters even in comments.
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(256 + byte)
    for byte in range(128, 256)
}
_log = logging.getLogger("dmdist")


class Source:
    """One file, read whole. A gzipped one is unpacked."""

    def __init__(self, path: str | os.PathLike[str], most_bytes: int = MOST_BYTES) -> None:
        self.name = printable(os.fspath(path))
        self._remarks: set[str] = set()
        try:
            with open(path, "rb") as file:
                too_big = os.fstat(file.fileno()).st_size > most_bytes
                self.content = b"" if too_big else _read_up_to(file, most_bytes)
            if self.content.startswith(b"\x1f\x8b"):
                unpacked = gzip.GzipFile(fileobj=io.BytesIO(self.content))
                self.content = _read_up_to(unpacked, most_bytes)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise self.error(f"it cannot be unpacked ({error}). Download it again.") from None
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or error
            raise FileError(f"Cannot read {self.name}: {cause}. Check the path.") from None
        if too_big or len(self.content) > most_bytes:
            raise self.error(f"it is larger than the limit of {most_bytes // 10**6:,} MB.")

    @cached_property
    def text(self) -> str:
        """The content decoded, with every line ending as \\n."""
        text = self._decode().translate(_INVISIBLE).replace("\r\n", "\n").replace("\r", "\n")
        if "\0" in text:
            line = text.count("\n", 0, text.index("\0")) + 1
            raise self.error("it is not text, nor a binary format that dmdist reads.", line)
        if not text.strip():
            raise self.error("it is empty.")
        return unicodedata.normalize("NFC", text)

    def lines(self) -> list[tuple[int, str]]:
        """The lines that are not blank, each with its number."""
        numbered = enumerate(self.text.split("\n"), start=1)
        return [(number, line) for number, line in numbered if line and not line.isspace()]

    def error(self, cause: str, line: int | None = None) -> FileError:
        """An error about this file."""
        return FileError(f"{self.name}{f', line {line}' if line else ''}: {cause}")

    def notice(self, remark: str) -> None:
        """Says how something that could be taken two ways was taken."""
        if remark not in self._remarks:
            self._remarks.add(remark)
            _log.warning("%s: %s", self.name, remark)

    def _decode(self) -> str:
        content = self.content
        encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
        if encoding is None and (wide := re.match(rb"((?:[^\0]\0){2})|(?:\0[^\0]){2}", content)):
            encoding = "utf-16-le" if wide[1] else "utf-16-be"
        try:
            return content.decode(encoding or "utf-8")
        except UnicodeDecodeError as error:
            if encoding:
                raise self.error(
                    f"its {encoding} is broken ({error.reason}). Save it again."
                ) from None
        if b"\0" not in content:
            self.notice(
                "not UTF-8, so read as Windows-1252. If names look wrong, save it as UTF-8."
            )
        return content.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES)


def _read_up_to(file: io.BufferedIOBase, most_bytes: int) -> bytes:
    """Stops just past the limit, so that an endless stream is refused too."""
    content = io.BytesIO()
    while content.tell() <= most_bytes and (chunk := file.read(1 << 22)):
        content.write(chunk)
    return content.getvalue()
