"""The one form that every front end ends in, that presolve rewrites, and that is searched."""

import functools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.base import Atom
from dmdist.errors import ProblemError
from dmdist.model.constraints import Constraints, NonlinearConstraint
from dmdist.model.expression import combine_all
from dmdist.model.functions import Expression, GreyBox, Objective
from dmdist.model.sparse_rows import SparseRows
from dmdist.polytope.bounds import counts_above
from dmdist.polytope.cardinality import NO_CARDINALITY, Cardinality
from dmdist.polytope.decisions import Decisions
from dmdist.polytope.domain import Domain, Range
from dmdist.polytope.indicators import INDICATOR
from dmdist.polytope.rows import Rows

Found = TypeVar("Found")


class OracleConstraint(NamedTuple):
    """A constraint that is bounded as an objective is: that of `model` has to be at most `most`."""

    model: "Model"
    most: float
    room: float
    """Nothing is pruned whose value is within this much above `most`."""
    margin: float
    """A point is accepted up to this much more."""
    name: str


class Indicator(NamedTuple):
    """A row of the table in `polytope/indicators.py`, in the units of the model's domain."""

    variable: int
    below: float
    above: float
    level: float


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise the objective over lower <= x <= upper and the constraints, to within `tol`.

    It is never changed, and a checkpoint can hold all of it but its oracles.
    """

    lower: Floats
    upper: Floats
    integer: Any
    """Each variable's type: whether x times `divisor` has to be an integer."""
    rows: SparseRows
    divisor: float = 1.0
    nonlinear: tuple[NonlinearConstraint, ...] = ()
    oracles: tuple[OracleConstraint, ...] = ()
    cardinality: Cardinality = NO_CARDINALITY
    """The limits on the number and the size of nonzero variables, in the units of `domain`."""
    objective: Objective | None = None
    """What is minimised. It is None until a front end has read it, which takes the bounds."""
    tol: float = 0.0
    infeasible: bool = False
    """Whether presolve has shown that no point is feasible."""
    indicators: tuple[Indicator, ...] = ()
    """The comparisons of single variables that presolve has found in its formulas."""

    @classmethod
    def on(cls, domain: Domain, rows: Rows | None = None, **fields: Any) -> "Model":
        """A model on a simplex."""
        n, total = len(domain.lo), domain.total
        sparse = SparseRows.of((total, total), rows or Rows.none(n))
        bounds = domain.lo / domain.divisor, domain.hi / domain.divisor
        return cls(*bounds, np.full(n, domain.integral), sparse, domain.divisor, **fields)

    @property
    def n(self) -> int:
        """The number of variables."""
        return len(self.lower)

    @property
    def total(self) -> float:
        """The greatest sum of the variables, which on a simplex is their only sum."""
        return self.rows.total[1]

    @property
    def constraints(self) -> Constraints:
        """The constraints whose form is known, but for the sum row."""
        return Constraints(self.rows.others, self.nonlinear)

    @property
    def is_constrained(self) -> bool:
        """Whether a point of the domain may be infeasible."""
        return bool(self.constraints.count or self.oracles or self.decisions.binds)

    @cached_property
    def decisions(self) -> Decisions:
        """Its discrete decisions, in the form that kernels take."""
        mixed = self.integer.any() and not self.integer.all()
        indicators = np.array(list(map(tuple, self.indicators)), dtype=INDICATOR)
        return Decisions(self.cardinality, self.integer[: self.n * mixed].copy(), indicators)

    @property
    def is_whole(self) -> bool:
        """Whether all its variables are whole numbers, and not the steps of a grid."""
        return self.domain.integral and self.divisor == 1.0

    @property
    def has_disjunctions(self) -> bool:
        """Whether it has decisions other than a grid and a cardinality constraint."""
        return bool(self.indicators or len(self.decisions.integer))

    @cached_property
    def jumps(self) -> bool:
        """Whether any of its formulas has a comparison."""
        return any(atom.jumps for atom in self.atoms)

    @cached_property
    def atoms(self) -> set[type[Atom]]:
        """The functions that its formulas are made of."""
        own = [self.objective.expr] if isinstance(self.objective, Expression) else []
        return {node.atom for node in combine_all(*self.constraints.exprs, *own).used_nodes()}

    @property
    def is_grey_box(self) -> bool:
        """Whether its objective or a constraint is a formula that calls black boxes."""
        models = self, *(each.model for each in self.oracles)
        return any(isinstance(model.objective, GreyBox) for model in models)

    @cached_property
    def domain(self) -> Domain:
        """The simplex that its sum row and its bounds make, in the form that kernels take."""
        (least, total), lower, upper = self.rows.total, self.lower, self.upper
        integral = bool(self.integer.all())
        if least != total or lower.min() < 0:
            raise ProblemError("A search needs variables that are not negative, with a fixed sum.")
        if integral:
            lower, total = counts_above(lower * self.divisor), float(round(total * self.divisor))
            upper = -counts_above(-np.minimum(upper * self.divisor, total))
        binding = upper < lower + max(total - lower.sum(), 0.0)
        return Domain(lower, np.where(binding, upper, math.inf), total, self.divisor, integral)

    @cached_property
    def derived(self) -> dict[Hashable, Any]:
        """What analysis and presolve have made of it, so that they do nothing twice."""
        return {}

    def changed(self, **fields: Any) -> "Model":
        """A copy of the model with other values in some fields."""
        if unknown := fields.keys() - self.__dataclass_fields__:
            raise TypeError(f"a Model has no field {min(unknown)!r}")
        model = object.__new__(Model)  # A frozen class's own __init__ is slow.
        vars(model).update({name: vars(self)[name] for name in self.__dataclass_fields__}, **fields)
        same_box = fields.keys().isdisjoint(("lower", "upper", "integer", "divisor"))
        if same_box and "domain" in vars(self) and model.rows.total == self.rows.total:
            vars(model)["domain"] = self.domain
        return model

    def within(self, domain: Domain) -> "Model":
        """A copy of the model with the bounds of a part of its domain."""
        return self.changed(lower=domain.lo / self.divisor, upper=domain.hi / self.divisor)

    def with_rows(self, rows: Rows, total: Range | None = None) -> "Model":
        """A copy of the model with other rows beside its sum row, and perhaps another total."""
        return self.changed(rows=SparseRows.of(total or self.rows.total, rows))


def once_a_model(function: Callable[[Model], Found]) -> Callable[[Model], Found]:
    """Makes a function of a model remember its answer."""

    @functools.wraps(function)
    def remembered(model: Model) -> Found:
        if function not in model.derived:
            model.derived[function] = function(model)
        return cast(Found, model.derived[function])

    return remembered
