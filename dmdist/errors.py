"""Errors for misuse. How a search ends is a status on its result, never an error."""

from __future__ import annotations

import dataclasses
import difflib
import importlib
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self

if TYPE_CHECKING:
    from dmdist.api.sweeps import Sweep
    from dmdist.result import Result, Status


class DmdistError(Exception):
    """The base of all errors here. `result` is the best found before the error, if any."""

    result: Result | None = None
    sweep: Sweep | None = None
    """The runs of a sweep that had ended."""
    point: Any = None
    """A point that the message shows in a search's own variables."""

    def with_result(self, result: Result, status: Status = "interrupted") -> Self:
        """This error, carrying a copy of a result whose message is the error's."""
        self.result = dataclasses.replace(result, status=status, message=str(self))
        return self


class OptionError(DmdistError, ValueError):
    """An option is unknown, out of range, or at odds with another."""


class EmptyBoundsError(OptionError):
    """No point keeps the bounds, the total, `max_nonzero` and `threshold`."""


class UnboundedError(OptionError):
    """The objective keeps improving as a variable moves without end."""


class UnprovableError(OptionError):
    """The tolerance is below what double precision can prove."""


class ProblemError(DmdistError, ValueError):
    """A problem is malformed, or breaks a promise that its bounds rest on."""


class UndefinedError(ProblemError):
    """A formula has no finite value at `point`, or none that a search can bound beside it."""


class MisuseError(ProblemError):
    """A black box is declared or called wrongly, which no other way of tracing would mend."""


class BrokenPromiseError(ProblemError):
    """A black box was seen to break its promise, which voids all that its search has pruned."""


class ObjectiveError(DmdistError):
    """The user's function raised, returned no number, or crashed its process."""


class FileError(DmdistError):
    """A file cannot be read or written."""


class CheckpointError(FileError):
    """A checkpoint is damaged, or belongs to another problem."""


class ProofError(DmdistError):
    """A proof is refuted, or is about another problem."""


class ClusterError(DmdistError):
    """Ray cannot be started, reached or used."""


class MissingExtraError(DmdistError, ImportError):
    """An optional package is not installed."""


def missing_extra(package: str, extra: str) -> MissingExtraError:
    """The error for a feature whose package comes with an extra."""
    return MissingExtraError(f"This needs {package}. Install it: pip install 'dmdist[{extra}]'")


def pandas_or_error() -> Any:
    """The module, which comes with an extra."""
    try:
        return importlib.import_module("pandas")
    except ImportError:
        raise missing_extra("pandas", "plot") from None


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest known word, or else lists them."""
    choices = list(known)
    close = difflib.get_close_matches(word.lower(), choices, n=1, cutoff=0.55)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(choices[:40])}."
