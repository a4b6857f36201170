"""What each of NumPy's and SciPy's ufuncs is, in terms of atoms."""

import math
from collections.abc import Callable
from functools import partial

from dmdist.atoms.absolute import Absolute
from dmdist.atoms.arctan import Arctan
from dmdist.atoms.erf import Ndtr
from dmdist.atoms.huber import Huber
from dmdist.atoms.log_add_exp import LogAddExp
from dmdist.atoms.maximum import Maximum
from dmdist.atoms.sinusoids import Cos, Sin
from dmdist.atoms.table import ATOMS
from dmdist.model.algebra import (
    ONE,
    add,
    applied,
    divide,
    exp,
    expm1,
    log,
    log1p,
    maximum,
    minimum,
    multiply,
    power,
    subtract,
    xlogy,
)
from dmdist.model.coefficients import logarithm, quotient
from dmdist.model.expression import Expr
from dmdist.model.piecewise import Test, choose, positive_part

ZERO, HALF = Expr(0.0), Expr(0.5)


def _negative(a: Expr) -> Expr:
    return a.scaled(-1.0)


def _square(a: Expr) -> Expr:
    return power(a, Expr(2.0))


def _cube_root(a: Expr) -> Expr:
    above, below = (power(positive_part(side), Expr(1 / 3)) for side in (a, _negative(a)))
    return subtract(above, below)


def _arccos(a: Expr) -> Expr:
    """The inverse cosine, as a chain of monotone functions that presolve can take off."""
    squared_tangent = subtract(divide(Expr(2.0), add(ONE, a)), ONE)
    return applied(Arctan, power(squared_tangent, HALF)).scaled(2.0)


def _arcsin(a: Expr) -> Expr:
    cosine = power(subtract(ONE, _square(a)), HALF)
    return applied(Arctan, divide(a, add(ONE, cosine))).scaled(2.0)


def _arcsinh(a: Expr) -> Expr:
    """Each sign is taken apart, since the usual formula loses its digits below 0."""
    sides = (positive_part(side) for side in (a, _negative(a)))
    return subtract(*(log(add(t, power(add(_square(t), ONE), HALF))) for t in sides))


def _relative_entropy(a: Expr, b: Expr) -> Expr:
    return xlogy(a, divide(a, b)) if a.degree() else subtract(xlogy(a, a), xlogy(a, b))


def _huber(width: Expr, a: Expr) -> Expr:
    if a.degree() > 1 and not width.terms and 0 < width.constant < math.inf:
        return applied(Huber, a, number=float(width.constant))
    size = applied(Absolute, a)
    outside = multiply(width, subtract(size, width.scaled(0.5)))
    return choose(Test(subtract(size, width), False), outside, _square(a).scaled(0.5))


# An atom that has rewritings is named again, later.
OPERATIONS: dict[str, Callable[..., Expr]] = {
    **{name: partial(applied, atom) for atom in ATOMS.values() for name in atom.ufuncs},
    "add": add,
    "subtract": subtract,
    "multiply": multiply,
    "divide": divide,
    "power": power,
    "float_power": power,
    "negative": _negative,
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "real": lambda a: a,
    "imag": lambda a: ZERO,
    "reciprocal": partial(divide, ONE),
    "square": _square,
    "sqrt": lambda a: power(a, HALF),
    "cbrt": _cube_root,
    "hypot": lambda a, b: power(add(multiply(a, a), multiply(b, b)), HALF),
    "exp": exp,
    "exp2": lambda a: exp(a.scaled(logarithm(2.0))),
    "log": log,
    "log1p": log1p,
    "log2": lambda a: divide(log(a), log(Expr(2.0))),
    "log10": lambda a: divide(log(a), log(Expr(10.0))),
    "logit": lambda a: subtract(log(a), log1p(_negative(a))),
    "log_expit": lambda a: _negative(applied(LogAddExp, _negative(a), ZERO)),
    "xlogy": xlogy,
    "xlog1py": lambda a, b: multiply(a, log1p(b)) if a.terms or a.constant else a,
    "entr": lambda a: _negative(xlogy(a, a)),
    "rel_entr": _relative_entropy,
    "kl_div": lambda a, b: add(_relative_entropy(a, b), subtract(b, a)),
    **dict.fromkeys(Maximum.ufuncs, maximum),
    "minimum": minimum,
    "fmin": minimum,
    "clip": lambda a, lo, hi: minimum(maximum(a, lo), hi),
    "sign": lambda a: subtract(Test(a, False).outcome(), Test(_negative(a), False).outcome()),
    "huber": _huber,
    "sinh": lambda a: subtract(expm1(a), expm1(_negative(a))).scaled(0.5),
    "cosh": lambda a: add(exp(a), exp(_negative(a))).scaled(0.5),
    "tan": lambda a: divide(applied(Sin, a), applied(Cos, a)),
    "arccos": _arccos,
    "arcsin": _arcsin,
    "arcsinh": _arcsinh,
    "arccosh": lambda a: log(add(a, power(subtract(_square(a), ONE), HALF))),
    "arctanh": lambda a: subtract(log1p(a), log1p(_negative(a))).scaled(0.5),
    "erfc": lambda a: applied(Ndtr, a.scaled(quotient(-2.0, math.sqrt(2.0)))).scaled(2.0),
}
