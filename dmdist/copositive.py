"""copositivity: the sign of the least x'Qx over the simplex."""

import dataclasses
import os
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Literal

import numpy as np

from dmdist.api import solve
from dmdist.arrays import Floats
from dmdist.display.text import ShownAsFacts
from dmdist.errors import OptionError
from dmdist.options import parse_run_options
from dmdist.problems.quadratic import Quadratic
from dmdist.result import Result, json_data
from dmdist.storage import load_document, save_document

Verdict = Literal["strictly_copositive", "not_copositive", "boundary", "undecided"]

_FORMAT = "dmdist-copositivity"
_DEFAULT_RELATIVE_TOL = 1e-9
_LEAST_RELATIVE_TOL = 1e-10
# A sign is known past this share of tol, and the rest is the search's own gap.
_DECISIVE = 0.9


@dataclass(frozen=True, repr=False)
class CopositivityResult(ShownAsFacts):
    """The verdict. The least x'Qx on the simplex lies between `bound` and `fun`."""

    verdict: Verdict
    tol: float
    search: Result

    @property
    def witness(self) -> Floats | None:
        """For "not_copositive": an x >= 0 with x'Qx < 0 in exact arithmetic."""
        return self.search.x if self.verdict == "not_copositive" else None

    @property
    def fun(self) -> float:
        """The least value found."""
        return self.search.fun

    @property
    def bound(self) -> float:
        """No value is below this."""
        return self.search.bound

    @property
    def success(self) -> bool:
        """Whether there is a verdict."""
        return self.verdict != "undecided"

    @property
    def status(self) -> str:
        """As a Result's, and "optimal" with any verdict."""
        return "optimal" if self.success else self.search.status

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON data."""
        own = {name: getattr(self, name) for name in ("verdict", "witness", "fun", "bound", "tol")}
        effort = {name: getattr(self.search, name) for name in ("nodes", "seconds", "backend")}
        return json_data({**own, "status": self.status, "success": self.success, **effort})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result as versioned JSON, atomically."""
        save_document(path, _FORMAT, self.to_dict() | {"search": self.search.to_dict()})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "CopositivityResult":
        """Read what `save` wrote."""

        def build(fields: dict[str, Any]) -> CopositivityResult:
            return cls(fields["verdict"], fields["tol"], Result.from_dict(fields["search"]))

        return load_document(path, _FORMAT, build)

    def _facts(self) -> list[tuple[str, object]]:
        facts: list[tuple[str, object]] = [
            ("verdict", self.verdict),
            ("least x'Qx", f"from {self.bound:.6g} to {self.fun:.6g} (tol {self.tol:.3g})"),
            ("search", self.search.effort),
        ]
        if self.witness is not None:
            parts = (f"{name}={w:.6g}" for name, w in zip(self.search.names, self.witness) if w)
            facts.append(("witness", ", ".join(parts)))
        return facts


def copositivity(Q: Any, *, tol: float | None = None, **options: Any) -> CopositivityResult:
    """Decide whether x'Qx >= 0 for all x >= 0, and stop as soon as that is known.

    "boundary" means that the least value on the simplex is within `tol` of 0. By default that is
    1e-9 of the least diagonal entry or of the most negative entry, whichever is the larger in size.
    """
    problem = Quadratic(Q)
    checked = parse_run_options({"tol": tol, **options}, "copositivity", also=("tol", "x0"))
    symmetric = 0.5 * (problem.Q + problem.Q.T)
    size = max(abs(symmetric.diagonal().min()), -symmetric.min(), 1e-280)
    tol = checked.tol or float(_DEFAULT_RELATIVE_TOL * size)
    if tol < _LEAST_RELATIVE_TOL * size:
        raise OptionError(f"For this matrix tol must be at least {_LEAST_RELATIVE_TOL * size:.3g}.")

    def judged(result: Result) -> CopositivityResult:
        verdict: Verdict = "boundary" if result.success else "undecided"
        if result.fun < -0.99 * _DECISIVE * tol and _exact_value(Q, result.x) < 0:
            verdict = "not_copositive"
        elif result.bound >= _DECISIVE * tol:
            verdict = "strictly_copositive"
        if result.success and result.gap > tol:  # Only the sign is proven, not the optimum.
            result = dataclasses.replace(result, status="target", message="The sign is known.")
        return CopositivityResult(verdict, tol, result)

    changes: dict[str, Any] = {"tol": (1 - _DECISIVE) * tol, "target": -_DECISIVE * tol}
    if callback := checked.callback:
        changes["callback"] = lambda result: callback(judged(result))
    run = checked.model_copy(update=changes)
    return judged(solve(problem, "minimize", run, ceiling=_DECISIVE * tol))


def _exact_value(Q: Any, x: Floats) -> Fraction:
    """x'Qx in rational arithmetic, on Q's entries as they were given."""
    support = np.flatnonzero(x)
    entries = Q.toarray() if hasattr(Q, "toarray") else np.asarray(Q)
    weights = [Fraction(weight) for weight in x[support].tolist()]
    block = entries[np.ix_(support, support)].tolist()
    terms = (a * b * Fraction(q) for a, row in zip(weights, block) for b, q in zip(weights, row))
    return sum(terms, Fraction(0))
