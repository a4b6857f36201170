"""What a problem is told when it is asked for its model, and what it gives back."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dmdist.analysis.scales import spread
from dmdist.arrays import Floats
from dmdist.errors import OptionError
from dmdist.model.expression import ExpressionGraph
from dmdist.model.functions import Objective
from dmdist.model.model import Model
from dmdist.options import Options
from dmdist.polytope.domain import SAMPLE_SIZE, Box, Domain, resolution
from dmdist.polytope.transform import Transform
from dmdist.result import Result
from dmdist.tape.entries import Tape

if TYPE_CHECKING:
    from dmdist.frontend.constraints.traced import TracedConstraints
    from dmdist.frontend.free_trace import FreeTrace

DEFAULT_RELATIVE_TOL = 1e-6
_UNDER_REL_TOL = 0.01  # The scale may be a hundred times the best value.

Values = Callable[[Floats], Floats]
"""The objective at each of some points."""
Point = tuple[float, ...]


def stored(box: Box) -> tuple[Point, Point]:
    """A box as an attempt holds it."""
    return tuple(box[0].tolist()), tuple(box[1].tolist())


class Known(NamedTuple):
    """A point in the user's terms that has been found to keep the constraints."""

    x: Point
    violation: float


class Beyond(NamedTuple):
    """What is known of the feasible points outside a box, in the user's terms."""

    box: tuple[Point, Point]
    proven: tuple[Point, Point]
    """The box that they are known to lie in, if they are of any interest."""
    bound: float
    """The minimum is at least this, unless it lies inside."""
    trials: int = 0
    value: float = math.inf
    fall: float = math.inf
    """How many trial boxes came before, the best value in them, and the last one's gain."""

    @classmethod
    def proven_by(cls, box: Box, cutoff: float) -> "Beyond":
        """What lies beyond a box which holds all that matters below a cutoff."""
        return cls(stored(box), stored(box), cutoff)

    @property
    def is_a_trial(self) -> bool:
        """Whether some of the box's sides are made up."""
        return self.box != self.proven


class Attempt(NamedTuple):
    """What a solve has learnt from its stages so far, for the one that is to follow."""

    spent: tuple[str, ...] = ()
    """The names of the stages that are not to run again."""
    first_node: int = 0
    tol: float | None = None
    """The default tolerance, once the values near the best point have set it."""
    careful: bool = False
    """Whether to search the objective as it is written, whose rounding is the least."""
    exact: bool = False
    """Whether this is the proof, which follows the searches in doubles."""
    box: tuple[Point, Point] | None = None
    """Bounds that every optimum keeps, in the user's terms, if they replace the given ones."""
    narrowings: int = 0
    """How often the box has been held against the best point."""
    infeasible_points: tuple[Point, ...] = ()
    """Points that earlier searches accepted, though they violate the constraints by too much."""
    known: Known | None = None
    """The best point from before the box or the margins last changed."""
    cause: str = ""
    """Why the planning starts again, if it does. It goes before the next stage's reason."""
    cutoff: float = math.inf
    """What it is enough to prove of the minimum, since other choices have given a good point."""
    proven: float = -math.inf
    leader: str = ""
    """Among stages that take turns, the best bound so far, and the relaxation that raised it."""
    beyond: Beyond | None = None
    """If this is set, an optimum need not keep `box`, and every result has to allow for that."""

    @property
    def bound_beyond(self) -> float:
        """What holds of the minimum, should it lie outside the box."""
        return self.beyond.bound if self.beyond else math.inf


@dataclass
class Notes:
    """What one stage's set-up leaves for the next, in the same variables."""

    traces: dict[Any, Any] = field(default_factory=dict)
    points: list[Floats] = field(default_factory=list)
    """Good points, in the domain's units."""
    stated_values: dict[tuple[int, float], float] = field(default_factory=dict)
    """The number that the user wrote, by a variable and its value in a search's x."""
    checking: bool = True
    """Whether traces are held against their code. Once is enough for a solve."""
    black_box: bool = False
    """Whether the objective is not to be traced, since a checkpoint's search did not trace it."""
    leans_on_the_total: bool = False
    """Whether the objective's formula has used what x sums to."""


class Formulation(NamedTuple):
    """A problem as a model, with what a result needs to know beside that."""

    model: Model
    values: Values
    tol: float
    degree: float = math.inf
    tape: Tape | None = None
    """The tape of the objective as it is written, if it was traced."""
    check: Callable[[Floats, float], None] | None = None
    """Holds the trace against its code at a search's x, to within a tolerance."""
    fingerprint: Callable[[], list[Any]] | None = None
    """Gives JSON data that tells the objective from others, where its values would cost calls."""


@dataclass(frozen=True)
class Request:
    """One solve: minimise `sign` times the objective over a model that still lacks it.

    The model's variables are the transform's, and the options are the user's own.
    """

    model: Model
    transform: Transform
    sign: float
    options: Options
    ceiling: float = math.inf
    """The value from which on the objective is of no interest."""
    attempt: Attempt = field(default_factory=Attempt)
    notes: Notes = field(default_factory=Notes)
    constraints: "TracedConstraints | None" = None
    """The user's constraints, once they are traced and the model has them."""
    free: "FreeTrace | None" = None
    """The problem before it had a domain, unless that was a plain simplex."""

    @property
    def domain(self) -> Domain:
        """The model's simplex."""
        return self.model.domain

    @property
    def total(self) -> float:
        """What the model's variables sum to."""
        return self.model.total

    @property
    def integer(self) -> bool:
        """Whether only a point of the grid is an answer."""
        return self.domain.integral and not self.options.off_grid

    @property
    def paper_bound(self) -> str | None:
        """u1, u2 or u3, if one was asked for."""
        return None if self.options.bounding == "auto" else self.options.bounding

    @property
    def as_printed(self) -> bool:
        """Whether the paper's bounds or its branching were asked for."""
        return bool(self.paper_bound) or self.options.branching == "unit"

    @property
    def start(self) -> Floats | None:
        """A point of the domain near x0. It need not keep the constraints."""
        if self.options.x0 is None:
            return None
        u = self.transform.forth(np.array(self.options.x0)) * self.domain.divisor
        return self.domain.fit(u, integer=self.integer)

    def formulation(
        self, objective: Objective, values: Values, tol: float, **more: Any
    ) -> Formulation:
        """The model with this objective, which already has the request's sign."""
        return Formulation(self.model.changed(objective=objective, tol=tol), values, tol, **more)

    def graph(self) -> ExpressionGraph:
        """The graph to trace the objective on."""
        if self.constraints:
            return self.constraints.graph
        graph = ExpressionGraph(
            self.model.n, self.domain, self.transform, shared=not self.transform.is_plain
        )
        graph.stated_values = self.notes.stated_values
        return graph

    def outer(self, u: Floats) -> Floats:
        """A point in the domain's units as the user's. One on a stated number is exactly that."""
        inner, cardinality = u / self.domain.divisor, self.model.cardinality
        x = self.transform.back(inner)
        if self.transform.is_plain:
            return x
        for (i, value), stated in () if self.domain.integral else self.notes.stated_values.items():
            x[i] = stated if inner[i] == value else x[i]
        return np.where((u == cardinality.zero)[: len(x)], 0.0, x) if cardinality.binds else x

    def point_of(self, result: Result) -> Floats | None:
        """A result's point in the domain's units."""
        if result.x is None:
            return None
        u = self.transform.forth(result.x) * self.domain.divisor
        u = self.model.decisions.cleaned(u, resolution(self.domain)).clip(*self.domain.box())
        return u if result.counts is None else np.rint(u)

    def points_to_scale_by(self) -> list[Floats]:
        """The attempt's infeasible points, as a search's x."""
        return [
            self.transform.forth(np.array(x)).clip(min=0.0) for x in self.attempt.infeasible_points
        ]

    def transformed(self, values: Values) -> Values:
        """A function of the user's points, as one of a search's."""
        return (
            values
            if self.transform.is_plain
            else lambda points: values(self.transform.back(points))
        )

    def tolerance(self, values: Values, samples: int = SAMPLE_SIZE) -> float:
        """The gap to prove. By default it is a first guess, made before any good point is known."""
        if self.options.tol is not None or self.domain.integral:
            return self.options.tol or 0.0
        if self.attempt.tol is not None:
            return self.attempt.tol
        return self.default_share * spread(self.sign * values(self.domain.sample(samples)))

    @property
    def default_share(self) -> float:
        """The default tolerance as a share of the objective's scale. It keeps below a rel_tol."""
        return min(DEFAULT_RELATIVE_TOL, _UNDER_REL_TOL * (self.options.rel_tol or 1.0))

    def stated_tolerance(self, reason: str) -> float:
        """The gap to prove for a black box, whose cost grows too fast to choose for the user."""
        if self.options.tol is None and not (self.domain.integral or self.options.rel_tol):
            raise OptionError(
                f"This problem is a black box ({reason}), so it needs a grid or a tolerance. "
                "Give m (50, say), or tol."
            )
        return self.options.tol or 0.0
