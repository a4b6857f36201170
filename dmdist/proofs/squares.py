"""Squares whose sum leaves a matrix a harmless rest, in the sense of `Face.covered`."""

import math
from fractions import Fraction

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.linalg.lapack import is_definite
from dmdist.proofs.checker import MOST_BITS, MOST_DIGITS

Squares = list[tuple[Fraction, list[int]]]
"""Weights w and forms c, for the sum of w cc'."""

_MARGIN = 1e-3  # The least eigenvalue to aim for, so that a positive one is reached soon.
_FLAT = 1e-10


class Balanced:
    """A matrix of integers in doubles, with each variable scaled to a diagonal entry near 1."""

    def __init__(self, R: list[list[int]]) -> None:
        self.shifts = [row[j].bit_length() // 2 for j, row in enumerate(R)]
        sizes = [[1 << (a + b) for b in self.shifts] for a in self.shifts]
        # No semidefinite matrix has a larger entry than 4, so the clipping loses none.
        clipped = [
            [max(-4 * s, min(r, 4 * s)) / s for r, s in zip(*rows)] for rows in zip(R, sizes)
        ]
        self.matrix = np.array(clipped).reshape(len(R), len(R))

    def rounded_squares(self, signed: list[bool], rounds: int) -> Squares | None:
        """Squares from a definite part's Cholesky factor. Only `signed` variables go negative."""
        m, part = len(signed), _definite_part(self.matrix, np.array(signed), rounds)
        if part is None:
            return None
        margin = 0.5 * np.linalg.eigvalsh(part)[0]
        if margin < 8.0 * m * EPSILON:
            return None
        bits, least = math.ceil(math.log2(8.0 * m**1.5 / margin)), min(self.shifts)
        factor = np.rint(np.ldexp(np.linalg.cholesky(part - margin * np.eye(m)), bits))
        forms = (
            [int(c) << (s - least) for c, s in zip(column, self.shifts)] for column in factor.T
        )
        return [(Fraction(4) ** (least - bits), form) for form in forms]

    @property
    def looks_semidefinite(self) -> bool:
        """Whether doubles cannot tell that it is not."""
        return bool(np.linalg.eigvalsh(self.matrix)[0] > -_FLAT)


def _definite_part(R: Floats, signed: np.ndarray, rounds: int) -> Floats | None:
    """R less positive entries between variables that are not signed, by Douglas and Rachford."""
    may_fall = ~(signed | signed[:, None] | np.eye(len(R), dtype=bool))
    if R.diagonal().min() <= 0 or not _is_clearly_definite(R[np.ix_(signed, signed)]):
        return None
    state = R
    for _ in range(rounds):
        part = np.where(may_fall, np.minimum(state, R), R)
        if _is_clearly_definite(part):
            return part
        values, vectors = np.linalg.eigh(2.0 * part - state)
        state = state + (vectors * values.clip(min=_MARGIN)) @ vectors.T - part
        state = 0.5 * (state + state.T)
    return None


def _is_clearly_definite(matrix: Floats) -> bool:
    return is_definite(matrix - 32.0 * len(matrix) * EPSILON * np.eye(len(matrix)))


def exact_squares(R: list[list[int]]) -> Squares | None:
    """The squares of a semidefinite matrix by Bareiss's elimination, if their numbers are short."""
    squares, det = Squares(), 1
    bits_left = min(MOST_DIGITS, MOST_BITS // (8 * len(R) ** 2))
    for p in range(len(R)):
        form, pivot = R[p], R[p][p]
        bits_left -= pivot.bit_length()
        if pivot < 0 or (pivot == 0 and any(form)) or bits_left < 0:
            return None
        if pivot:
            squares.append((Fraction(1, pivot * det), form))
            R = [[(pivot * r - a * b) // det for r, b in zip(row, form)] for row, a in zip(R, form)]
            det = pivot
    return squares
