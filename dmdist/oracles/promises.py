"""A black box inside a formula: its code, and what its user promises of it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.oracles.user_functions import UserFunction


class Promise(NamedTuple):
    """What holds wherever the arguments can be."""

    directions: tuple[float, ...] = ()
    """For each argument, 1 if the function rises in it and -1 if it falls; none if unknown."""
    convex: bool = False
    concave: bool = False
    lipschitz: float | None = None
    norm: float = 2.0
    on_the_domain: bool = False
    """Whether its arguments are x, and it holds only where that is feasible."""

    @property
    def may_jump(self) -> bool:
        """Whether it allows a function that is not continuous."""
        return not self.is_curved and self.lipschitz is None

    @property
    def is_curved(self) -> bool:
        """Whether it gives bounds of second order."""
        return self.convex or self.concave


@dataclass(frozen=True)
class Callee:
    """A function with its promise. Equal ones share their known values."""

    function: UserFunction = field(compare=False)
    promise: Promise
    identity: Any = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "identity", self.function.identity)

    def points(self, arguments: Floats, opposite: Floats | None = None) -> Floats:
        """The points for rows of arguments. A mixed monotone function takes a second vector."""
        if self.function.arity == 1:
            return arguments
        return np.hstack([arguments, arguments if opposite is None else opposite])


class FunctionOfNumbers(UserFunction):
    """A function whose arguments are single numbers. Those that are `whole` are given as ints."""

    def __init__(self, function: Any, name: str, whole: tuple[bool, ...], known_as: int) -> None:
        super().__init__(function, name)
        self.whole, self.identity = whole, (known_as, whole)

    def apply(self, point: Floats) -> Any:
        return self.function(*(int(t) if whole else t for t, whole in zip(point, self.whole)))
