"""Users' numbers with nothing rounded, and the ways from those to doubles and to text."""

import decimal
import math
import numbers
import operator
import sys
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from dmdist.errors import ProblemError

ExactTerms = dict[tuple[int, ...], Fraction]
"""A polynomial: each coefficient by the sorted places of its factors."""

MOST_VARIABLES = 1000  # The checker's limit, which it states itself as it stands alone.
_TINIEST = math.ulp(0.0)
_MOST_DIGITS_SHOWN = 400
_ROUGHLY = decimal.Context(prec=12, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX)
_LARGEST_EXPONENT = 100_000


class Exact(Fraction):
    """A fraction that stays one when it meets a double, as a double is a rational too."""

    __slots__ = ()

    def __neg__(self) -> "Exact":
        return Exact(-self.numerator, self.denominator)


def _exactly(operation: Callable[[Any, Any], Any], *, reflected: bool) -> Any:
    def method(self: Exact, other: Any) -> Any:
        if not isinstance(other, float | int | Fraction):
            return NotImplemented
        pair = Fraction(self), Fraction(other)
        return Exact(operation(*(pair[::-1] if reflected else pair)))

    return method


for _name in ("add", "sub", "mul", "truediv"):
    setattr(Exact, f"__{_name}__", _exactly(getattr(operator, _name), reflected=False))
    setattr(Exact, f"__r{_name}__", _exactly(getattr(operator, _name), reflected=True))


def rational(value: Any) -> Fraction:
    """A double, an integer, a Fraction, a Decimal, or text such as "1/3" or "0.1"."""
    if isinstance(value, numbers.Rational):
        return Fraction(int(value.numerator), int(value.denominator))
    if isinstance(value, str):
        top, slash, bottom = value.partition("/")
        try:
            return rational(Decimal(top)) / rational(Decimal(bottom if slash else 1))
        except ArithmeticError:
            raise ValueError(f"{value[:40]!r} is no finite number") from None
    if isinstance(value, Decimal) and abs(value.adjusted()) > _LARGEST_EXPONENT:
        raise ValueError(f"an exponent may be {_LARGEST_EXPONENT:,} at most")
    if isinstance(value, np.bool_):
        return Fraction(bool(value))
    if not hasattr(value, "as_integer_ratio"):
        raise TypeError(f"it holds a {type(value).__name__}")
    return Fraction(*map(int, value.as_integer_ratio()))


def as_given(values: Any, doubles: Any) -> Any:
    """What their doubles lose: None, a copy of the values, or a file's means to read them."""
    if as_written := getattr(values, "as_written", None):
        return as_written
    plain = values if hasattr(values, "toarray") else np.asarray(values)
    usual = plain.dtype.kind in "biuf" and plain.dtype.itemsize <= 8
    largest = np.maximum.reduce(np.abs(doubles), axis=None, initial=0.0)
    return None if usual and largest < 2.0**53 else _objects(values)


def exact_array(values: Any, name: str) -> np.ndarray:
    """Fractions, from any array or table."""
    if as_written := getattr(values, "as_written", None):
        return restored(np.asarray(values), as_written, name)
    try:
        return np.array(np.frompyfunc(rational, 1, 1)(_objects(values)), dtype=object)
    except (TypeError, ValueError, OverflowError) as error:
        raise ProblemError(
            f"{name} must hold finite real numbers, in rows of equal length ({error})."
        ) from None


def restored(doubles: Any, given: Any, name: str) -> np.ndarray:
    """Fractions, from doubles and what `as_given` kept. A double that has been edited holds."""
    if given is not None:
        exact = exact_array(given() if callable(given) else given, name)
        if exact.size == np.size(doubles):
            exact = exact.reshape(np.shape(doubles))
            doubles = np.where(exact.astype(float) == doubles, exact, doubles)
    return exact_array(doubles, name)


def exact_square(Q: Any) -> np.ndarray:
    """A square matrix as fractions, if it is small enough for a proof."""
    if max(getattr(Q, "shape", None) or [len(Q) if hasattr(Q, "__len__") else 0]) > MOST_VARIABLES:
        raise ProblemError(f"In exact arithmetic the limit is n = {MOST_VARIABLES:,}.")
    exact = exact_array(Q, "Q")
    if exact.ndim != 2 or not 0 < exact.shape[0] == exact.shape[1]:
        raise ProblemError(f"Q must be a square matrix, but its shape is {exact.shape}.")
    return exact


def _objects(values: Any) -> np.ndarray:
    if hasattr(values, "columns"):  # Or a column of doubles would round the others.
        values = values.astype(object)
    return np.array(values.toarray() if hasattr(values, "toarray") else values, dtype=object)


def quadratic_terms(Q: np.ndarray) -> ExactTerms:
    """The terms of x'Qx, for a matrix of fractions."""
    rows, n = Q.tolist(), len(Q)
    pairs = ((i, j) for i in range(n) for j in range(i, n))
    sums = (((i, j), rows[i][j] + rows[j][i] if i < j else rows[i][i]) for i, j in pairs)
    return {pair: coefficient for pair, coefficient in sums if coefficient}


def fractions_of(weights: dict[int, int], n: int) -> tuple[Fraction, ...]:
    """The point of the simplex that is in proportion to some weights, by their places."""
    total = sum(weights.values())
    return tuple(Fraction(weights.get(j, 0), total) for j in range(n))


def nearest_double(value: Fraction) -> float:
    """But finite, and 0 only for 0."""
    sign = 1.0 if value > 0 else -1.0
    try:
        return float(value) or (sign * _TINIEST if value else 0.0)
    except OverflowError:
        return sign * sys.float_info.max


def double_below(value: Fraction) -> float:
    """The greatest that is no more than the value."""
    nearest = nearest_double(value)
    return nearest if nearest <= value else math.nextafter(nearest, -math.inf)


def power_of_ten(value: Fraction) -> Fraction:
    """A power of ten that is within a factor of ten below a positive value."""
    return Fraction(10) ** _roughly(value).adjusted()


def written(value: Fraction | int) -> str:
    """A fraction in full, as in -3/4. `str` refuses integers of a few thousand digits."""
    top = f"{Decimal(value.numerator):f}"
    return top if value.denominator == 1 else f"{top}/{Decimal(value.denominator):f}"


def shown(value: Fraction) -> str:
    """A fraction for a message: in full if that is short, and with its first digits."""
    text, roughly = written(value), f"{_roughly(value).normalize(_ROUGHLY):g}"
    if len(text) > _MOST_DIGITS_SHOWN:
        return f"about {roughly} (it has {len(text):,} digits)"
    return text if len(text) <= 12 else f"{text} (about {roughly})"


def range_text(lower: Fraction, upper: Fraction) -> str:
    """An interval, which may be one number."""
    return f"exactly {shown(lower)}" if lower == upper else f"from {shown(lower)} to {shown(upper)}"


def _roughly(value: Fraction) -> Decimal:
    return _ROUGHLY.divide(Decimal(value.numerator), Decimal(value.denominator))
