"""What every kind of problem provides: its values, and a plan for one request."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats, finite_array
from dmdist.errors import OptionError, ProblemError
from dmdist.options import Options
from dmdist.search.boxes import Tree
from dmdist.search.contract import Goal, Search
from dmdist.search.domain import Domain
from dmdist.search.gate import UserFunction

SAMPLE_SIZE = 64
MOST_BLACK_BOX_VARIABLES = 1000
_DEFAULT_RELATIVE_TOL = 1e-6
_OUTLIER = 100.0
# The rest of the tolerance covers the rounding between a search's values and the user's own.
_SLACK_SHARE = 0.99

Values = Callable[[Floats], Floats]
"""The objective at each row."""


@dataclass(frozen=True)
class Request:
    """One solve: minimise `sign` times the objective over the domain."""

    domain: Domain
    sign: float
    options: Options
    ceiling: float = math.inf
    """Only values below this are of interest."""

    @property
    def tree(self) -> Tree:
        """How to walk a box tree."""
        options = self.options
        whole = self.domain.integral and not options.off_grid
        return Tree(self.domain, options.branching == "unit", whole, options.local_search)

    @property
    def paper_bound(self) -> str | None:
        """u1, u2 or u3, if one was asked for."""
        return None if self.options.bounding == "auto" else self.options.bounding

    def tolerance(self, values: Values) -> float:
        """The gap to prove."""
        if self.options.tol is not None or self.domain.integral:
            return self.options.tol or 0.0
        return _DEFAULT_RELATIVE_TOL * _spread(self.sign * values(self.domain.sample(SAMPLE_SIZE)))

    def stated_tolerance(self, reason: str) -> float:
        """The same for a black box, whose cost grows too fast to choose for the user."""
        if self.options.tol is None and not self.domain.integral:
            raise OptionError(
                f"This problem is a black box ({reason}), so it needs a grid or a tolerance. "
                "Give m (50, say), or tol."
            )
        return self.options.tol or 0.0

    def goal(self, tol: float) -> Goal:
        """What a search may prune."""
        return Goal(_SLACK_SHARE * tol, self.ceiling)


def _spread(values: Floats) -> float:
    """Their range, less any wall: beside a pole, a millionth of the range can dwarf the minimum."""
    least, whole = float(values.min()), float(np.ptp(values))
    usual = float(np.sort(values)[len(values) // 4]) - least
    return min(whole, max(_OUTLIER * usual, abs(least))) if usual else whole


class Plan(NamedTuple):
    """A search, and what a result needs to know beside it."""

    search: Search
    tol: float
    values: Values
    degree: float = math.inf


class Problem(ABC):
    """A function of n variables, to be minimised or maximised over a simplex."""

    def __init__(self, n: int, names: Sequence[str] | None, most: int) -> None:
        if isinstance(n, bool) or not isinstance(n, int | np.integer) or not 1 <= n <= most:
            raise ProblemError(
                f"A {type(self).__name__} has a whole number of variables, n, "
                f"from 1 to {most:,}; not {n!r}."
            )
        self.n = int(n)
        numbered = (f"x{i}" for i in range(1, n + 1))
        self.names = tuple(numbered if names is None else map(str, names))
        if len(self.names) != n:
            raise ProblemError(
                f"There are {len(self.names)} names for {n} variables. Give one each."
            )

    def __call__(self, x: Any) -> float:
        """The objective at a point."""
        point = finite_array(x, "x")
        if point.shape != (self.n,):
            raise ProblemError(f"x has shape {point.shape}, but there are {self.n} variables.")
        return float(self.values(point[None, :])[0])

    def __repr__(self) -> str:
        return f"<dmdist.{type(self).__name__} in {self.n} variables>"

    @abstractmethod
    def values(self, points: Floats) -> Floats:
        """The objective at each row."""

    @abstractmethod
    def plan(self, request: Request) -> Plan:
        """Checks the problem against a request, and chooses its search."""

    def degree(self) -> float:
        """As a polynomial; infinite if it is not known to be one."""
        return math.inf

    def fingerprint(self, plan: Plan, domain: Domain) -> Any:
        """JSON data that tells this objective from others: by default, some of its values."""
        values = np.nan_to_num(plan.values(domain.sample(SAMPLE_SIZE)), posinf=0.0, neginf=0.0)
        scale = float(np.abs(values).max()) or 1.0
        return [scale, *(2.0 + values / scale).tolist()]

    def shown(self, value: float) -> float:
        """A value or a bound, as a progress bar should show it."""
        return value


def user_function(function: Any, name: str, *, vectorized: bool, arity: int = 1) -> UserFunction:
    """The gate for a function that the user gave."""
    if not callable(function):
        raise ProblemError(f"{name} must be a function, not {type(function).__name__}.")
    return UserFunction(function, name, vectorized=vectorized, arity=arity)


def digest(*arrays: np.ndarray) -> str:
    """A fingerprint of exact data."""
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
