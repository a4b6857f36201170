"""The forms that a model's objective can have. Each keeps the structure that a search can use."""

from typing import Any, NamedTuple

from dmdist.arrays import Floats, Ints
from dmdist.model.expression import Expr, ExpressionGraph
from dmdist.model.layout import Layout
from dmdist.oracles.kernel_functions import KernelFunction
from dmdist.oracles.terms import Terms
from dmdist.oracles.user_functions import UserFunction


class Bordered(NamedTuple):
    """The quadratic (x, 1)' bordered (x, 1), to within `error`."""

    bordered: Floats
    error: float = 0.0


class QuadraticForm(NamedTuple):
    """The quadratic x' matrix x, for a symmetric matrix whose diagonal is sorted."""

    matrix: Floats


class GraphForm(NamedTuple):
    """The Motzkin-Straus quadratic of a graph, which is least on a largest clique."""

    edges: Ints
    weights: Floats
    entries: tuple[float, float] | None
    """The matrix's entries for an edge and on the diagonal; None if the vertices have weights."""


class Expression(NamedTuple):
    """A formula, with the graph that it is built on and its values at some feasible points."""

    expr: Expr
    graph: ExpressionGraph
    sampled: Floats
    layout: Layout | None = None
    """The formula's tape with the model's constraints, if that has been laid out already."""


class Oracle(NamedTuple):
    """A black box: `sign` times the first part less the second, where None is zero."""

    bounding: str
    """The bound that its promise gives: u1, lipschitz or mixed-monotone."""
    parts: tuple[KernelFunction | Terms | None, ...]
    remedy: str
    """What to tell the user if the promise is seen to fail."""
    margin: float
    """By how much a value may undercut a bound through rounding."""
    sign: float = 1.0
    lipschitz: float = 0.0
    norm: float = 2.0
    as_printed: bool = False
    """Whether it is to be searched just as the paper does, however costly its calls are."""

    @property
    def callees(self) -> list[KernelFunction]:
        """The parts that are the user's functions."""
        return [part for part in self.parts if isinstance(part, KernelFunction)]

    @property
    def is_costly(self) -> bool:
        """Whether calls are worth saving at some cost in time: whether any runs as Python."""
        return any(f.evaluation != "compiled" for f in self.callees)

    def fingerprint(self) -> list[Any]:
        """JSON data that tells it from others, beside the values of its functions."""
        return [self.lipschitz, 1 / self.norm, *(part is None for part in self.parts)]


class GreyBox(NamedTuple):
    """A formula that calls black boxes."""

    expr: Expr
    code: UserFunction | None
    """The function of a search's x that it was traced from, if any."""
    sign: float = 0.0
    """If not 0, the formula is this times the value of that code."""


Objective = Bordered | QuadraticForm | GraphForm | Terms | Expression | Oracle | GreyBox
