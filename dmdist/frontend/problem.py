"""What every kind of problem provides: its values, and its model for one request."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np

from dmdist.arrays import Floats, finite_array
from dmdist.errors import ProblemError
from dmdist.frontend.blocks.space import Space
from dmdist.frontend.request import Formulation, Request, Values
from dmdist.frontend.tracing.symbolic.named import Places
from dmdist.frontend.tracing.symbolic.refusals import UntraceableError
from dmdist.frontend.tracing.trace import NamedFunction
from dmdist.labels import ByName, Grouped
from dmdist.model.expression import Expr, ExpressionGraph
from dmdist.oracles.user_functions import UserFunction
from dmdist.polytope.domain import SAMPLE_SIZE, Domain
from dmdist.rationals import ExactTerms

MOST_BLACK_BOX_VARIABLES = 1000
WHAT_CAN_BE_PROVEN = (
    "Exact proofs are for a Quadratic, a Polynomial, a Formula that is a polynomial, and "
    "copositivity, on the whole unit simplex. For anything else, leave proof out."
)


class Problem(ABC):
    """A function of n variables, to be minimised or maximised over a simplex."""

    constants: Mapping[str, Any] = {}
    """What its text, and that of its constraints, may use by name."""
    is_black_box = False
    block_space: Space | None = None
    """Its blocks of variables, if it has any."""
    grid_divisors: Floats | None = None
    """For each variable, the steps in a unit if it has a grid of its own; else 0."""
    _code: UserFunction | None = None  # The function that its expression is a trace of.

    def __init__(self, n: int, names: Sequence[str] | None, most: int) -> None:
        if isinstance(n, bool) or not isinstance(n, int | np.integer) or not 1 <= n <= most:
            raise ProblemError(
                f"A {type(self).__name__} has a whole number of variables, n, "
                f"from 1 to {most:,}; not {n!r}."
            )
        self.n = int(n)
        numbered = (f"x{i}" for i in range(1, n + 1))
        self.names = tuple(numbered if names is None else map(str, names))
        self.names = names if isinstance(names, Grouped) else self.names
        self.labels = None if names is None else self.names
        """What a pandas Series is matched against; None if the user gave the variables none."""
        if len(self.names) != n:
            raise ProblemError(
                f"There are {len(self.names)} names for {n} variables. Give one each."
            )

    def __call__(self, x: Any) -> float:
        """The objective at a point."""
        if self.block_space:
            x = self.block_space.point(x, "x")
        elif (by_name := ByName.of(x)) is not None:
            x = by_name.in_order(self.names, self.labels, "x", missing=0.0)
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
    def plan(self, request: Request) -> Formulation:
        """Checks the problem against a request, and states it as a model."""

    @cached_property
    def text_names(self) -> Places:
        """The place of each variable by its name, and by any other label that it has."""
        if isinstance(self.names, Grouped):
            return cast(Places, self.names.places)
        known = self.labels or (), self.names
        return Places((name, i) for names in known for i, name in enumerate(names))

    def with_choices(self, combination: int) -> "Problem":
        """The problem of a flat vector that a combination of its blocks' choices leaves."""
        return self

    def expression(self, graph: ExpressionGraph) -> Expr:
        """The objective as a formula in the graph's x; or UntraceableError."""
        raise UntraceableError(f"a {type(self).__name__} is always a black box")

    def gradient(self, x: Floats) -> Floats | None:
        """The objective's gradient, if its data give that. A formula's comes from its trace."""
        return None

    def exact_terms(self) -> ExactTerms:
        """The objective as a polynomial, with nothing rounded and no coefficient of 0."""
        raise ProblemError(f"A {type(self).__name__} has no exact proof. {WHAT_CAN_BE_PROVEN}")

    def degree(self) -> float:
        """The objective's degree as a polynomial; infinite if it is not known to be one."""
        return math.inf

    def values_by_choices(self, points: Floats) -> Floats:
        """The objective at each row, by the problem that its choices leave."""
        assert self.block_space is not None
        combinations = np.array([*map(self.block_space.combination_at, points)])
        values = np.zeros(len(points))
        for combination in np.unique(combinations).tolist():
            rows = combinations == combination
            values[rows] = self.with_choices(combination).values(
                self.block_space.flat(points[rows])
            )
        return values

    def fingerprint(self, values: Values, domain: Domain) -> Any:
        """JSON data that tells this objective from others: by default, some of its values."""
        sampled = np.nan_to_num(values(domain.sample(SAMPLE_SIZE)), posinf=0.0, neginf=0.0)
        scale = float(np.abs(sampled).max()) or 1.0
        return [scale, *(2.0 + sampled / scale).tolist()]

    def without_search(self, domain: Domain) -> tuple[Floats, float]:
        """A point in the domain's units and a bound, for a solve that is stopped in its set-up."""
        return domain.middle(integer=domain.integral), -math.inf

    def function_of_x(
        self, function: Any, name: str, *, vectorized: bool = False, black_box: bool = False
    ) -> UserFunction:
        """The gate for a function that the user gave, which knows any labels of the variables."""
        user = user_function(function, name, vectorized=vectorized)
        if self.labels is None:
            return user
        return NamedFunction(
            function, name, self.labels, self.text_names, vectorized=vectorized, black_box=black_box
        )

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
