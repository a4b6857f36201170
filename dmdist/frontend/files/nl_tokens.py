"""The letters and numbers of an .nl file after its header, which are text or binary."""

import io
import math
import struct
from abc import ABC, abstractmethod

from dmdist.display.text import quoted
from dmdist.errors import FileError
from dmdist.frontend.files.source import Source

_CUT_SHORT = "it ends too soon. Write it again, or copy all of it."


class Tokens(ABC):
    """A file's records. Each is a line of text, and may start with a letter."""

    @abstractmethod
    def start(self) -> str:
        """Goes to the next record and returns its letter; nothing at the end of the file."""

    @abstractmethod
    def start_plain(self) -> None:
        """Goes to the next record, which has no letter."""

    @abstractmethod
    def whole(self) -> int:
        """The next integer."""

    @abstractmethod
    def real(self, letter: str = "n") -> float:
        """The next number. In a binary file the letters s and l stand for shorter ones."""

    @abstractmethod
    def word(self) -> str:
        """The next name."""

    @abstractmethod
    def error(self, cause: str) -> FileError:
        """An error about the place that has been reached."""

    def letter(self) -> str:
        """The letter of the next record, which has to be there."""
        if not (letter := self.start()):
            raise self.error(_CUT_SHORT)
        return letter

    def index(self, count: int, what: str) -> int:
        """The next integer, which numbers one of so many things from 0."""
        if not 0 <= (index := self.whole()) < count:
            raise self.error(f"there is no {what} {index}: the header counts {count:,}.")
        return index

    def finite(self, letter: str = "n") -> float:
        """The next number, which may not be infinite."""
        if not math.isfinite(number := self.real(letter)):
            raise self.error(f"a coefficient is {number}. Mend the model's data.")
        return number


class TextTokens(Tokens):
    """The records of a text file, which is split as it is read."""

    def __init__(self, source: Source, text: str) -> None:
        self._source, self._lines = source, io.StringIO(text)
        self._number, self._fields = 0, list[str]()

    def fields(self) -> list[str]:
        """All the words of the next line that has any."""
        self.start_plain()
        fields, self._fields = self._fields[::-1], []
        return fields

    def start(self) -> str:
        if not self._advance():
            return ""
        first = self._fields.pop()
        if len(first) > 1:
            self._fields.append(first[1:])
        return first[0]

    def start_plain(self) -> None:
        if not self._advance():
            raise self.error(_CUT_SHORT)

    def whole(self) -> int:
        field = self.word()
        if not (field.isascii() and field.removeprefix("-").isdigit() and len(field) < 20):
            raise self.error(f"{quoted(field)} stands where a whole number should.")
        return int(field)

    def real(self, letter: str = "n") -> float:
        field = self.word()
        try:
            number = float(field) if field.isascii() and "_" not in field else math.nan
        except ValueError:
            number = math.nan
        if math.isnan(number):
            raise self.error(f"{quoted(field)} stands where a number should.")
        return number

    def word(self) -> str:
        if not self._fields:
            raise self.error("a number is missing from this line.")
        return self._fields.pop()

    def error(self, cause: str) -> FileError:
        return self._source.error(cause, self._number)

    def _advance(self) -> bool:
        if self._fields:
            raise self.error(f"{quoted(self._fields[-1])} is more than this line should hold.")
        for line in self._lines:
            self._number += 1
            if fields := line.partition("#")[0].split():
                self._fields = fields[::-1]
                return True
        return False


class BinaryTokens(Tokens):
    """The records of a binary file, from a given byte on. `order` is that of a number's bytes."""

    def __init__(self, source: Source, place: int, order: str) -> None:
        self._source, self._place, self._order = source, place, order

    def start(self) -> str:
        return chr(self._unpacked("B")) if self._place < len(self._source.content) else ""

    def start_plain(self) -> None:
        """Does nothing, since no mark divides binary records."""

    def whole(self) -> int:
        return self._unpacked("i")

    def real(self, letter: str = "n") -> float:
        if math.isnan(number := float(self._unpacked({"s": "h", "l": "i"}.get(letter, "d")))):
            raise self.error("a number is NaN. Mend the model's data.")
        return number

    def word(self) -> str:
        length = self.whole()
        start, self._place = self._place, self._place + max(length, 0)
        return self._source.content[start : self._place].decode(errors="replace")

    def error(self, cause: str) -> FileError:
        return FileError(f"{self._source.name}, byte {self._place:,}: {cause}")

    def _unpacked(self, code: str) -> int:
        try:
            (value,) = struct.unpack_from(self._order + code, self._source.content, self._place)
        except struct.error:
            raise self.error(_CUT_SHORT) from None
        self._place += struct.calcsize(self._order + code)
        return value  # type: ignore[no-any-return]
