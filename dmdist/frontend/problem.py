"""What every kind of problem provides: its values, and a plan for one request."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from dmdist.arrays import Floats, finite_array
from dmdist.compiler.clock import now
from dmdist.errors import OptionError, ProblemError
from dmdist.frontend.tracing.symbolic.refusals import UntraceableError
from dmdist.frontend.tracing.trace import NamedFunction
from dmdist.labels import ByName
from dmdist.model.constraints import Constraints
from dmdist.model.expression import Expr, ExpressionGraph
from dmdist.options import Options
from dmdist.oracles.user_functions import UserFunction
from dmdist.polytope.cardinality import NO_CARDINALITY, Cardinality
from dmdist.polytope.domain import Domain
from dmdist.polytope.frame import Frame
from dmdist.rationals import ExactTerms
from dmdist.stopping import check_stop
from dmdist.tree.loop import Tree
from dmdist.tree.search import Goal, Search

if TYPE_CHECKING:
    from dmdist.frontend.constraints.traced import TracedConstraints

SAMPLE_SIZE = 64
MOST_BLACK_BOX_VARIABLES = 1000
DEFAULT_RELATIVE_TOL = 1e-6
WHAT_CAN_BE_PROVEN = (
    "Exact proofs are for a Quadratic, a Polynomial, a Formula that is a polynomial, and "
    "copositivity, on the whole unit simplex. For anything else, leave proof out."
)
_OUTLIER = 100.0
_SET_UP_SHARE = 0.4  # Of a time limit.
# The rest of the tolerance covers the rounding between a search's values and the user's own.
_SLACK_SHARE, _CAREFUL_SLACK_SHARE = 0.99, 0.5

Values = Callable[[Floats], Floats]
"""The objective at each row."""


Point = tuple[float, ...]


class Known(NamedTuple):
    """A point in the user's terms that has been found to keep the constraints."""

    x: Point
    violation: float


class Attempt(NamedTuple):
    """One search from the root. Another follows if it leaves more of a gap than is wanted."""

    tol: float | None = None
    """The default tolerance, once the values near the best point have set it."""
    careful: bool = False
    """Whether to search the objective as it is written, whose rounding is the least."""
    limited: bool = True
    """Whether a careful search gives up after a moment's work."""
    presolve: bool = True
    """Whether offsets are taken out and twins merged. Version 1 checkpoints had neither."""
    reorder: bool = True
    """Whether a graph may leave its order of degeneracy, as none did before version 3."""
    first_node: int = 0
    final: bool = False
    """Whether a formula's first, provisional search has been tried."""
    doubted: tuple[str, ...] = ()
    """The boundings of searches that took far longer than their audition promised."""
    constrained: bool = False
    """Whether it has been tried if the optimum without the constraints keeps them."""
    bounding: str | None = None
    """That of a search that is being resumed, whatever would be chosen now."""
    exact: bool = False
    """Whether this is the proof, which follows the searches in doubles."""
    box: tuple[Point, Point] | None = None
    """Bounds that every optimum keeps, in the user's terms, if they replace the given ones."""
    narrowings: int = 0
    """How often the box has been held against the best point."""
    infeasible_points: tuple[Point, ...] = ()
    """Points that earlier searches accepted, though they break the constraints by too much."""
    known: Known | None = None
    """The best point from before the box or the margins last changed."""
    magnify: bool = True
    """Whether a tiny quadratic is scaled up, as none was before version 5."""


@dataclass
class Notes:
    """What one attempt's set-up leaves for the next."""

    traces: dict[Any, Any] = field(default_factory=dict)
    point: Floats | None = None
    """The best so far, in the domain's units."""
    started: float = field(default_factory=now)
    stated_values: dict[tuple[int, float], float] = field(default_factory=dict)
    """For a variable and a value of a search's x, the number that the user wrote for it."""
    checking: bool = True
    """Whether traces are held against their code. Once is enough for a solve."""


@dataclass(frozen=True)
class Request:
    """One solve: minimise `sign` times the objective over the domain.

    The domain, the options and every point are in the frame's terms.
    """

    domain: Domain
    sign: float
    options: Options
    frame: Frame
    ceiling: float = math.inf
    """Only values below this are of interest."""
    attempt: Attempt = field(default_factory=Attempt)
    notes: Notes = field(default_factory=Notes)
    constraints: "TracedConstraints | None" = None
    """The option, once the set-up has posed it."""
    given: Options | None = None
    """The options in the user's terms, if the frame has changed them."""

    @property
    def total(self) -> float:
        """What a search's variables sum to."""
        return total_of(self.options)

    @property
    def conditions(self) -> Constraints:
        """The constraints whose form is known, less those that are the domain's bounds."""
        return (
            self.constraints.conditions
            if self.constraints
            else Constraints.none(len(self.domain.lo))
        )

    @property
    def cardinality(self) -> Cardinality:
        """The limits on which variables are not 0."""
        return self.constraints.cardinality if self.constraints else NO_CARDINALITY

    def graph(self) -> ExpressionGraph:
        """One to trace the objective on."""
        if self.constraints:
            return self.constraints.graph
        shared = not self.frame.is_plain
        graph = ExpressionGraph(
            len(self.domain.lo), self.domain, self.frame, lazy=self.attempt.presolve, shared=shared
        )
        graph.stated_values = self.notes.stated_values
        return graph

    def outer(self, u: Floats) -> Floats:
        """A point in the domain's units as the user's. One on a stated number is exactly that."""
        inner = u / self.domain.divisor
        x = self.frame.outer(inner)
        if self.frame.is_plain:
            return x
        for (i, value), stated in () if self.domain.integral else self.notes.stated_values.items():
            x[i] = stated if inner[i] == value else x[i]
        if self.cardinality.binds:
            x = np.where((u == self.cardinality.zero)[: len(x)], 0.0, x)
        return x

    def points_to_scale_by(self) -> list[Floats]:
        """Those of the attempt's strays, as a search's x."""
        return [
            self.frame.inner(np.array(x), self.total).clip(min=0.0)
            for x in self.attempt.infeasible_points
        ]

    def framed(self, values: Values) -> Values:
        """A function of the user's points, as one of a search's."""
        return values if self.frame.is_plain else lambda points: values(self.frame.outer(points))

    @property
    def tree(self) -> Tree:
        """How to walk a box tree."""
        options = self.options
        integer = self.domain.integral and not options.off_grid
        unit = options.branching == "unit" and not self.attempt.careful
        return Tree(self.domain, unit, integer, options.local_search, self.cardinality)

    @property
    def paper_bound(self) -> str | None:
        """u1, u2 or u3, if one was asked for."""
        return None if self.options.bounding == "auto" else self.options.bounding

    def share_of_time_is_up(self) -> bool:
        """Whether a set-up should leave off whatever it can do without."""
        check_stop()
        limit = self.options.time_limit
        return limit is not None and now() - self.notes.started > _SET_UP_SHARE * limit

    def shifted(self, offset: float) -> "Request":
        """The same request of the objective less an offset."""
        return replace(self, ceiling=self.ceiling - offset)

    def tolerance(self, values: Values) -> float:
        """The gap to prove. By default it is a first guess, made before any good point is known."""
        if self.options.tol is not None or self.domain.integral:
            return self.options.tol or 0.0
        if self.attempt.tol is not None:
            return self.attempt.tol
        sampled = self.sign * values(self.domain.sample(SAMPLE_SIZE))
        return DEFAULT_RELATIVE_TOL * spread(sampled)

    def stated_tolerance(self, reason: str) -> float:
        """The same for a black box, whose cost grows too fast to choose for the user."""
        if self.options.tol is None and not self.domain.integral:
            raise OptionError(
                f"This problem is a black box ({reason}), so it needs a grid or a tolerance. "
                "Give m (50, say), or tol."
            )
        return self.options.tol or 0.0

    def goal(self, tol: float, offset: float = 0.0, allowance: float = 0.0) -> Goal:
        """What a search may prune, if its values are the objective's less this offset."""
        share = _CAREFUL_SLACK_SHARE if self.attempt.careful else _SLACK_SHARE
        slack = max(share * tol - 2.0 * allowance, 0.25 * tol)
        return Goal(slack, self.ceiling - offset + 2.0 * allowance)


def total_of(options: Options) -> float:
    """That of options in a frame's terms, where it is one number."""
    return cast(float, options.total)


def spread(values: Floats) -> float:
    """Their range, less any wall: beside a pole, a millionth of the range can dwarf the minimum."""
    values = values[np.isfinite(values)]
    if not len(values):
        return 0.0
    least, whole = float(values.min()), float(np.ptp(values))
    usual = float(np.sort(values)[len(values) // 4]) - least
    return min(whole, max(_OUTLIER * usual, abs(least))) if usual else whole


class Scales(NamedTuple):
    """What the objective's own terms say of a point."""

    size: float
    """The sum of their sizes there, any offset aside."""
    grain: float
    """How much the objective varies without its penalties; infinite if it shows none."""


class Posing(NamedTuple):
    """How a search's values stand to the objective's, and what else could be tried."""

    offset: float = 0.0
    allowance: float = 0.0
    """The objective is the search's value plus the offset, to within this."""
    scales: Callable[[Floats], Scales] | None = None
    """Those at a point in the domain's units."""
    sharpens: bool = False
    """Whether a careful attempt can follow."""
    patience: float = math.inf
    """After this many nodes the search is given up."""
    provisional: bool = False
    """Whether a stronger search would then take over, and not a careful one."""
    on_trial: tuple[str, ...] = ()
    """Its bounding, if that is then to be doubted."""
    unconstrained: bool = False
    """Whether it ignores the constraints and the caps, so that its best point may break them."""

    def as_patient_as(self, other: "Posing") -> "Posing":
        """With that one's rules for giving up, and its disregard of any constraints."""
        return self._replace(
            patience=other.patience,
            provisional=other.provisional,
            on_trial=other.on_trial,
            unconstrained=other.unconstrained,
        )


Posed = tuple[Search, Posing]


class Plan(NamedTuple):
    """A search, and what a result needs to know beside it."""

    search: Search
    tol: float
    values: Values
    degree: float = math.inf
    posing: Posing = Posing()
    check: Callable[[Floats, float], None] | None = None
    """Holds a trace against its code at a search's x, to within a tolerance."""


class Problem(ABC):
    """A function of n variables, to be minimised or maximised over a simplex."""

    constants: Mapping[str, Any] = {}
    """What its text, and that of its constraints, may use by name."""
    is_black_box = False

    def __init__(self, n: int, names: Sequence[str] | None, most: int) -> None:
        if isinstance(n, bool) or not isinstance(n, int | np.integer) or not 1 <= n <= most:
            raise ProblemError(
                f"A {type(self).__name__} has a whole number of variables, n, "
                f"from 1 to {most:,}; not {n!r}."
            )
        self.n = int(n)
        numbered = (f"x{i}" for i in range(1, n + 1))
        self.names = tuple(numbered if names is None else map(str, names))
        self.labels = None if names is None else self.names
        """What a pandas Series is matched against; None if the user gave the variables none."""
        if len(self.names) != n:
            raise ProblemError(
                f"There are {len(self.names)} names for {n} variables. Give one each."
            )

    def __call__(self, x: Any) -> float:
        """The objective at a point."""
        if (by_name := ByName.of(x)) is not None:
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
    def plan(self, request: Request) -> Plan:
        """Checks the problem against a request, and chooses its search."""

    @cached_property
    def text_names(self) -> dict[str, int]:
        """The place of each variable by its name, and by any other label that it has."""
        return {
            name: i for known in (self.labels or (), self.names) for i, name in enumerate(known)
        }

    def expression(self, graph: ExpressionGraph) -> Expr:
        """It as a formula in the graph's x; or UntraceableError."""
        raise UntraceableError(f"a {type(self).__name__} is always a black box")

    def exact_terms(self) -> ExactTerms:
        """It as a polynomial, with nothing rounded and no coefficient of 0."""
        raise ProblemError(f"A {type(self).__name__} has no exact proof. {WHAT_CAN_BE_PROVEN}")

    def degree(self) -> float:
        """As a polynomial; infinite if it is not known to be one."""
        return math.inf

    def fingerprint(self, plan: Plan, domain: Domain) -> Any:
        """JSON data that tells this objective from others: by default, some of its values."""
        values = np.nan_to_num(plan.values(domain.sample(SAMPLE_SIZE)), posinf=0.0, neginf=0.0)
        scale = float(np.abs(values).max()) or 1.0
        return [scale, *(2.0 + values / scale).tolist()]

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
