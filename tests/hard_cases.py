"""Seeded problems that strain rounding, each with its objective in exact or 60-digit arithmetic."""

import functools
import itertools
import math
import operator
from fractions import Fraction
from typing import NamedTuple

import families
import mpmath
import numpy as np
import scipy.special

import dmdist

PRECISE = mpmath.mp.clone()
PRECISE.dps = 60


class Case(NamedTuple):
    problem: object
    exact: object
    """The objective at a point of Fractions."""
    size: object
    """The size of the terms there, on whose last places doubles cannot be held to agree."""


def _power_of_ten(random, low, high):
    return 10.0 ** int(random.integers(low, high + 1))


def hard_matrix(random, n):
    Q, style = families.matrix(random, n), random.integers(9)
    big = _power_of_ten(random, 3, 14) * random.choice([1, -1])
    if style == 0:
        return Q + big
    if style == 1:
        scales = 10.0 ** random.integers(-6, 7, n)
        return Q * np.outer(scales, scales)
    if style == 2:  # Pairs that are not to be held together.
        forbidden = np.triu(random.random((n, n)) < 0.3, random.integers(2))
        return np.where(forbidden | forbidden.T, abs(big), Q)
    if style == 3:  # A row to be met.
        row = random.integers(-2, 3, n)
        return Q + abs(big) * np.outer(row, row)
    if style == 4:
        small = random.random(n) < 0.5
        return np.where(small[:, None] == small, Q, 0) * np.where(small, 1 / abs(big), 1e3)
    if style == 5:
        skew = np.triu(random.integers(-1, 2, (n, n)), 1) * big
        return Q + skew - skew.T
    if style == 6:
        signs, (i, j) = random.choice([1, -1], n), np.indices((n, n))
        return np.outer(signs, signs) / (i + j + 1) - np.eye(n) * _power_of_ten(random, -12, -2)
    if style == 7:
        return np.rint(Q) + random.normal(size=(n, n)) / big
    return Q * _power_of_ten(random, -100, 100)


def _of_terms(problem, terms):
    """From pairs of a coefficient and the variables that it multiplies."""
    terms = [(Fraction(c), factors) for c, factors in terms if c]

    def values(x):
        return [c * math.prod(x[i] for i in factors) for c, factors in terms]

    return Case(problem, lambda x: sum(values(x)), lambda x: float(sum(map(abs, values(x)))))


def quadratic(random, n):
    Q, big = hard_matrix(random, n), _power_of_ten(random, 3, 13)
    c = [
        np.zeros(n),
        np.zeros(n),
        random.normal(size=n) * np.abs(Q).min(),
        random.normal(size=n) + big * random.choice([1, -1]),
        big * (random.random(n) < 0.3),
    ][random.integers(5)]
    problem = dmdist.Quadratic(Q, c)
    if random.random() < 0.3:
        problem = dmdist.Formula(lambda x: x @ Q @ x + c @ x, n=n)
    terms = [(Q[i, j], (i, j)) for i, j in np.ndindex(n, n)]
    return _of_terms(problem, terms + [(c[i], (i,)) for i in range(n)])


def polynomial(random, n):
    degree, style = int(random.integers(1, 5)), random.integers(5)
    powers = [e for e in itertools.product(range(degree + 1), repeat=n) if sum(e) <= degree]
    share, big = random.choice([0.4, 1.0]), _power_of_ten(random, 3, 13)
    terms = {e: random.normal() for e in powers if random.random() < share or e == powers[-1]}
    for e in powers:
        ways = math.factorial(sum(e)) / math.prod(map(math.factorial, e))
        added = [
            big * (sum(e) == 0),
            big * (random.random() < 0.1),
            big * ways * (sum(e) == degree),
            big * ways * ((sum(e) == degree) - (sum(e) == 0)),
            terms.get(e, 0.0) * _power_of_ten(random, -8, 8),
        ][style]
        if added:
            terms[e] = terms.get(e, 0.0) + added
    listed = [(c, [i for i, k in enumerate(e) for _ in range(k)]) for e, c in terms.items()]
    return _of_terms(dmdist.Polynomial(terms), listed)


class Sized:
    """A 60-digit number, with a first-order bound on what doubles make of it, in epsilons."""

    def __init__(self, value, size=None):
        self.value = PRECISE.mpf(value)
        self.size = abs(self.value) if size is None else size

    @staticmethod
    def lift(function):
        def lifted(*operands):
            operands = [each if isinstance(each, Sized) else Sized(each, 0) for each in operands]
            values = [each.value for each in operands]
            value = function(*values)
            size = abs(value)
            for k, each in enumerate(operands):
                if each.size and PRECISE.isfinite(value):
                    moved = [*values[:k], values[k] + each.size * 2.0**-50, *values[k + 1 :]]
                    size += abs(function(*moved) - value) * 2.0**50
            return Sized(value, size)

        return lifted


for _name in ("add", "sub", "mul", "truediv", "pow"):
    _lifted = Sized.lift(getattr(operator, _name))
    setattr(Sized, f"__{_name}__", _lifted)
    setattr(Sized, f"__r{_name}__", lambda a, b, lifted=_lifted: lifted(b, a))


class InDoubles:
    exp, expm1, log, log1p, sqrt, sin, tanh, sinh, abs, maximum, minimum, expit = map(
        staticmethod,
        (np.exp, np.expm1, np.log, np.log1p, np.sqrt, np.sin, np.tanh, np.sinh, np.abs,
         np.maximum, np.minimum, scipy.special.expit),
    )  # fmt: skip
    inverse = staticmethod(lambda t: 1 / t)
    logaddexp, ndtr, tan, cbrt = map(
        staticmethod, (np.logaddexp, scipy.special.ndtr, np.tan, np.cbrt)
    )
    median = staticmethod(lambda *three: np.median(np.array(three)))
    two_largest = staticmethod(lambda *three: np.sort(np.array(three))[1:].sum())
    above = staticmethod(lambda t, a, b: np.where(t > 0.1234, a, b))


class Precisely:
    exp, expm1, log, log1p, sqrt, sin, tanh, sinh, abs, maximum, minimum, expit, inverse = (
        staticmethod(Sized.lift(function))
        for function in (
            PRECISE.exp, PRECISE.expm1, PRECISE.log, PRECISE.log1p, PRECISE.sqrt, PRECISE.sin,
            PRECISE.tanh, PRECISE.sinh, abs, max, min, PRECISE.sigmoid,
            lambda t: 1 / t if t else PRECISE.inf,
        )
    )  # fmt: skip
    logaddexp, ndtr, tan, cbrt, median, two_largest, above = (
        staticmethod(Sized.lift(function))
        for function in (
            lambda a, b: max(a, b) + PRECISE.log1p(PRECISE.exp(-abs(a - b))),
            PRECISE.ncdf,
            PRECISE.tan,
            lambda t: PRECISE.sign(t) * PRECISE.cbrt(abs(t)),
            lambda *three: sorted(three)[1],
            lambda *three: sum(sorted(three)[1:]),
            lambda t, a, b: a if t > 0.1234 else b,
        )
    )


def _form(random, n, offset=0.0):
    whole = random.random() < 0.5
    w = (random.integers(-2, 3, n) / 2 if whole else random.normal(size=n)) + offset
    shift = float(random.choice([0.0, -0.3, 0.25])) - offset
    return lambda x, M: functools.reduce(operator.add, map(operator.mul, x, w.tolist())) + shift


def _ordinary(random, n, depth):
    if depth == 0:
        return _form(random, n)
    a, b = _ordinary(random, n, depth - 1), _ordinary(random, n, int(random.integers(depth)))
    return [
        lambda x, M: a(x, M) * b(x, M),
        lambda x, M: a(x, M) ** 2 - b(x, M),
        lambda x, M: M.sin(3 * a(x, M)) + b(x, M),
        lambda x, M: M.exp(M.tanh(a(x, M))) - b(x, M) / 3,
        lambda x, M: M.maximum(a(x, M), b(x, M)),
        lambda x, M: M.minimum(a(x, M), b(x, M)),
        lambda x, M: M.log(1 + a(x, M) ** 2 / (0.5 + b(x, M) ** 2)),
        lambda x, M: M.expit(4 * a(x, M)) + M.expm1(M.sin(b(x, M))),
        lambda x, M: a(x, M) ** 3 + M.abs(b(x, M)),
        lambda x, M: M.logaddexp(3 * a(x, M), b(x, M)),
        lambda x, M: M.ndtr(2 * a(x, M)) - M.tan(M.tanh(b(x, M))),
        lambda x, M: M.median(a(x, M), b(x, M), 0.2 - a(x, M)),
        lambda x, M: M.two_largest(a(x, M), b(x, M), 0.2 - b(x, M)),
        lambda x, M: M.above(a(x, M), b(x, M), M.cbrt(a(x, M) - 0.4321)),
    ][random.integers(14)]


def _strained(random, n):
    g, h = (_ordinary(random, n, int(random.integers(3))) for _ in range(2))
    big, (i, j) = _power_of_ten(random, 3, 17), random.integers(n, size=2)
    row, far = _form(random, n), _form(random, n, _power_of_ten(random, 3, 12))
    ways = [
        lambda x, M: g(x, M) + big,
        lambda x, M: g(x, M) + big - big,
        lambda x, M: g(x, M) + big * x[i] - big * x[i],
        lambda x, M: g(x, M) + big * (x[i] / 3 * 3 - x[i]),
        lambda x, M: g(x, M) + big * row(x, M) ** 2,
        lambda x, M: g(x, M) + big * M.abs(row(x, M)),
        lambda x, M: g(x, M) + big * M.maximum(row(x, M), 0.0),
        lambda x, M: g(x, M) + big * x[i] * x[j],
        lambda x, M: g(x, M) + M.exp(300 * row(x, M) - 50),
        lambda x, M: g(x, M) + far(x, M) ** 2,
        lambda x, M: g(x, M) * M.sin(far(x, M)),
        lambda x, M: M.maximum(g(x, M), big * (x[i] - 2)),
        lambda x, M: M.minimum(row(x, M), big * (x[i] + x[j] / 2)),
        lambda x, M: big * M.log1p(M.sin(g(x, M)) / big),
        lambda x, M: big * M.log1p(x[i] / big / (1 + x[j])) + g(x, M),
        lambda x, M: big * M.expm1(g(x, M) / big),
        lambda x, M: big * M.sinh(g(x, M) / big),
        lambda x, M: M.log(M.expit(M.sin(g(x, M)) - 60)),
        lambda x, M: big * (M.exp(M.sin(g(x, M)) / big) - 1),
        lambda x, M: (big + g(x, M)) * (big - h(x, M)) - big * big,
        lambda x, M: g(x, M) / big + big * x[i] ** 2,
        lambda x, M: g(x, M) + M.tanh(big * row(x, M)),  # All but a jump.
        lambda x, M: g(x, M) + M.sqrt(M.minimum(x[i], x[j])),
        lambda x, M: g(x, M) - M.sqrt(x[i] * 4 - x[i] ** 2),
        lambda x, M: g(x, M) + M.log(x[i] + x[j] / big + 1 / big),
        lambda x, M: M.logaddexp(g(x, M), big * (x[i] - 2)),
        lambda x, M: M.median(g(x, M), big * (x[i] + 1), row(x, M)),
        lambda x, M: M.two_largest(g(x, M), big * (x[i] - 2), row(x, M)),
        lambda x, M: M.above(row(x, M), big, g(x, M)),
        lambda x, M: g(x, M) + 0.1 * M.inverse(x[i]) - M.log(x[j]),
    ]
    return ways[random.integers(len(ways))]


def _strained_ratio(random, n):
    g, h = (_ordinary(random, n, int(random.integers(3))) for _ in range(2))
    big, (i, j), row = _power_of_ten(random, 3, 14), random.integers(n, size=2), _form(random, n)
    rows = [_form(random, n) for _ in range(9)]

    def fall(x, M):
        wealth = peak = 1 + rows[0](x, M) / 30
        for each in rows[1:]:
            wealth = wealth * (1 + each(x, M) / 30)
            peak = M.maximum(peak, wealth)
        return 1 - wealth / peak

    def clip(t, M):
        return M.minimum(M.maximum(t, 0.0), 1.0)

    ways = [
        lambda x, M: (g(x, M) + big) / (1 + h(x, M) ** 2),
        lambda x, M: g(x, M) / (1 / big + row(x, M) ** 2),
        lambda x, M: (g(x, M) + big * (1 + x[i])) / (1 + x[i]),
        lambda x, M: g(x, M) / (big + h(x, M)) * big,
        lambda x, M: big + g(x, M) / (-0.5 - M.abs(h(x, M))),
        lambda x, M: M.exp(M.sin(g(x, M)) / (0.5 + big * x[i] * x[j])),
        lambda x, M: M.maximum(row(x, M), 0.0) / (M.maximum(0 - row(x, M), 0.0) + 1 / big),
        lambda x, M: g(x, M) / M.sqrt(1 + h(x, M) ** 2) ** 3 * M.sqrt(1 + h(x, M) ** 2),
        lambda x, M: (x[i] + 1 / big) * M.logaddexp(row(x, M) / (x[i] + 1 / big), 0 * x[j]),
        lambda x, M: M.log(M.minimum(M.maximum(x[i], 1 / big), 1 - 1 / big)) + g(x, M),
        lambda x, M: M.log(1 - M.minimum(x[i], 1 - 1 / big)) + g(x, M),
        lambda x, M: clip(g(x, M), M) * clip(big * row(x, M), M) * clip(h(x, M) + 0.5, M),
        lambda x, M: big * fall(x, M) + g(x, M),
        lambda x, M: fall(x, M) - row(x, M) / big,
    ]
    return ways[random.integers(len(ways))]


def ratio(random, n):
    """Ratios, perspectives, clips and long products."""
    return _case_of(_strained_ratio(random, n), n)


def formula(random, n):
    return _case_of(_strained(random, n), n)


def _case_of(f, n):
    @functools.cache
    def at(x):
        return f([Sized(PRECISE.mpf(t.numerator) / t.denominator) for t in x], Precisely)

    def exact(x):
        value = at(x).value
        if abs(value) > 1e280:  # Doubles overflow about here.
            return math.copysign(math.inf, PRECISE.sign(value))
        if abs(value) < PRECISE.mpf(10) ** -999:  # Its denominator would fill the memory.
            return Fraction(0)
        return Fraction(*map(int, mpmath.libmp.to_rational(value._mpf_)))

    return Case(dmdist.Formula(lambda x: f(x, InDoubles), n=n), exact, lambda x: float(at(x).size))


FAMILIES = [quadratic, polynomial, formula]
