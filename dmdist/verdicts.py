"""What `copositivity` returns, how it shows, and how it is stored."""

import os
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Literal, NamedTuple

import numpy as np

from dmdist.display.text import ShownAsFacts
from dmdist.rationals import (
    double_below,
    nearest_double,
    range_text,
    rational,
    shown,
    written,
)
from dmdist.result import Result, json_data
from dmdist.storage import load_document, save_document

Verdict = Literal["strictly_copositive", "not_copositive", "boundary", "undecided"]

_FORMAT = "dmdist-copositivity"


def verdict_between(lower: Fraction, upper: Fraction) -> Verdict:
    """The verdict on a matrix whose least x'Qx is known to lie between two values."""
    if upper < 0 or lower > 0:
        return "not_copositive" if upper < 0 else "strictly_copositive"
    return "boundary" if lower == upper else "undecided"


class ExactRange(NamedTuple):
    """The least x'Qx on the simplex is from `bound` to `fun`, which is the value at `x`."""

    bound: Fraction
    fun: Fraction
    x: tuple[Fraction, ...]


@dataclass(frozen=True, repr=False)
class CopositivityResult(ShownAsFacts):
    """The verdict on a matrix, whose least x'Qx on the simplex lies between `bound` and `fun`."""

    verdict: Verdict
    tol: float
    search: Result
    exact: ExactRange | None = None
    """The bound, the value and the best point as fractions, for an exact verdict."""

    @property
    def witness(self) -> Any:
        """An x >= 0 with x'Qx < 0 in exact arithmetic; or, on the exact boundary, with x'Qx = 0."""
        if self.exact:
            return np.array(self.exact.x, dtype=object) if self.exact.fun <= 0 else None
        return self.search.x if self.verdict == "not_copositive" else None

    @property
    def fun(self) -> float:
        """The least value found."""
        return nearest_double(self.exact.fun) if self.exact else self.search.fun

    @property
    def bound(self) -> float:
        """A lower bound on x'Qx over the simplex."""
        return double_below(self.exact.bound) if self.exact else self.search.bound

    @property
    def success(self) -> bool:
        """Whether there is a verdict."""
        return self.verdict != "undecided"

    @property
    def status(self) -> str:
        """The search's status, which is "optimal" with any verdict."""
        return "optimal" if self.success else self.search.status

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON data."""
        own = {name: getattr(self, name) for name in ("verdict", "witness", "fun", "bound", "tol")}
        own["exact"] = None
        if self.exact:
            bound = written(self.exact.bound)
            fun = written(self.exact.fun)
            x = [*map(written, self.exact.x)]
            own |= {
                "exact": {"bound": bound, "fun": fun, "x": x},
                "witness": x if self.exact.fun <= 0 else None,
            }
        effort = {name: getattr(self.search, name) for name in ("nodes", "seconds", "backend")}
        return json_data({**own, "status": self.status, "success": self.success, **effort})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result as versioned JSON, atomically."""
        save_document(path, _FORMAT, self.to_dict() | {"search": self.search.to_dict()})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "CopositivityResult":
        """Read what `save` wrote."""

        def build(fields: dict[str, Any]) -> CopositivityResult:
            if exact := fields.get("exact"):  # Version 1 had none.
                bound, fun, *x = map(rational, (exact["bound"], exact["fun"], *exact["x"]))
                exact = ExactRange(bound, fun, tuple(x))
            return cls(fields["verdict"], fields["tol"], Result.from_dict(fields["search"]), exact)

        return load_document(path, _FORMAT, build)

    def _facts(self) -> list[tuple[str, object]]:
        facts: list[tuple[str, object]] = [
            ("verdict", self.verdict),
            ("least x'Qx", self._range),
            ("search", self.search.effort),
        ]
        if self.witness is not None:
            text = shown if self.exact else "{:.6g}".format
            parts = (f"{name}={text(w)}" for name, w in zip(self.search.names, self.witness) if w)
            facts.append(("witness", ", ".join(parts)))
        return facts

    @property
    def _range(self) -> str:
        if self.exact:
            return range_text(self.exact.bound, self.exact.fun)
        return f"from {self.bound:.6g} to {self.fun:.6g} (tol {self.tol:.3g})"
