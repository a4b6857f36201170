"""verify: run the checker on a proof, and compare its problem with the user's own."""

import decimal
import gzip
import os
import re
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from dmdist.display.text import ShownAsFacts, printable
from dmdist.errors import FileError, OptionError, ProblemError, ProofError
from dmdist.proofs import checker
from dmdist.rationals import (
    ExactTerms,
    exact_square,
    fractions_of,
    quadratic_terms,
    range_text,
    shown,
    written,
)
from dmdist.verdicts import verdict_between


@dataclass(frozen=True, repr=False)
class Verification(ShownAsFacts):
    """What the checker accepted: the optimum on the unit simplex is from `lower` to `upper`."""

    n: int
    terms: ExactTerms = field(compare=False)
    digest: str
    sense: str
    lower: Fraction
    upper: Fraction
    x: tuple[Fraction, ...]
    compared: str | None = None
    """How it stands to the problem that was given, if one was."""

    @property
    def claim(self) -> str:
        """What the proof shows, in words."""
        return f"the {self.sense[:5]}um on the unit simplex is {range_text(self.lower, self.upper)}"

    @property
    def verdict(self) -> str | None:
        """What follows for copositivity, if the problem is the least of some x'Qx."""
        if self.sense != "minimize" or set(map(len, self.terms)) - {2}:
            return None
        verdict = verdict_between(self.lower, self.upper)
        return None if verdict == "undecided" else verdict

    def to_dict(self) -> dict[str, Any]:
        """JSON data, with fractions as text."""
        plain = ("n", "digest", "sense", "verdict", "compared")
        ends = {"lower": written(self.lower), "upper": written(self.upper)}
        return {name: getattr(self, name) for name in plain} | ends | {"x": [*map(written, self.x)]}

    def _facts(self) -> list[tuple[str, object]]:
        degree = max(map(len, self.terms), default=0)
        facts: list[tuple[str, object]] = [
            ("accepted", self.claim),
            ("verdict", self.verdict),
            ("problem", f"n = {self.n:,}, degree {degree}, {len(self.terms):,} term(s)"),
            ("sha256", self.digest),
            ("compared", self.compared),
        ]
        return [fact for fact in facts if fact[1]]


def verify(
    path: str | os.PathLike[str], problem: Any = None, *, quiet: bool = False
) -> Verification:
    """Check a proof in exact arithmetic, and print what it shows.

    Given a problem, a matrix, or the path of a matrix or a config, also confirm that the proof is
    about that. A proof that fails raises ProofError; a file that is no whole proof, FileError.
    """
    name, claim = printable(os.fspath(path)), _checked(path)
    n, terms = claim["n"], claim["terms"]
    sense = claim["sense"].replace("imum", "imize")
    compared = None
    if problem is not None:
        try:
            compared = _compared(problem, n, terms, sense)
        except checker.Refuted as difference:
            raise ProofError(f"{name} holds, but is about another problem: {difference}") from None
    x = fractions_of(claim["point"], n)
    ends = claim["lower"], claim["upper"]
    verification = Verification(n, terms, claim["digest"], sense, *ends, x, compared)
    if not quiet:
        print(verification)
    return verification


def _checked(path: str | os.PathLike[str]) -> dict[str, Any]:
    name = printable(os.fspath(path))
    if not os.path.isfile(path):
        raise FileError(f"Cannot read {name}: there is no such file. Check the path.")
    try:
        return checker.check(path)
    except checker.Refuted as flaw:
        raise ProofError(f"{name} is refuted: {flaw}. Its claim is not proven.") from None
    except Exception as error:  # Whatever else stops the checker, nothing is proven.
        if _is_newer(path):
            raise FileError(f"{name} was written by a newer dmdist. Upgrade to read it.") from None
        raise FileError(
            f"{name} is unreadable: {printable(error)}. Give a whole file, as proof= wrote it."
        ) from None


def _is_newer(path: str | os.PathLike[str]) -> bool:
    with suppress(Exception), gzip.open(path) as file:
        return bool(re.match(rb"dmdist-proof (?!1\b)\d", file.read(20)))
    return False


def _compared(given: Any, n: int, terms: ExactTerms, sense: str) -> str:
    """A remark on their agreement; or Refuted, with the difference."""
    # Slow to import, so a check without them skips it.
    from dmdist.frontend.files.configs import SUFFIXES
    from dmdist.frontend.files.matrices import read_matrix
    from dmdist.frontend.problem import Problem

    is_file = isinstance(given, str | os.PathLike)
    if is_file and Path(given).suffix.lower() in SUFFIXES:
        given = _problem_in(given, sense)
    if isinstance(given, Problem):
        checker.require(given.n == n, f"it has {n} variables, not {given.n}.", checker.Refuted)
        try:
            own = given.exact_terms()
        except ProblemError as error:
            raise checker.Refuted(str(error)) from None
    else:
        Q = exact_square(read_matrix(given, exact=True) if is_file else given)
        checker.require(len(Q) == n, f"it has {n} variables, not {len(Q)}.", checker.Refuted)
        own = quadratic_terms(Q)
        if is_file and own != terms and quadratic_terms(np.vectorize(_as_loaded, "O")(Q)) == terms:
            return "it is about that file's matrix in doubles, not in its decimals as written"
    for factors in sorted(own.keys() | terms.keys()):
        if (theirs := own.get(factors, Fraction(0))) != (ours := terms.get(factors, Fraction(0))):
            term = " ".join(f"x{j + 1}" for j in factors) or "1"
            raise checker.Refuted(
                f"its coefficient of {term} is {shown(ours)}, not {shown(theirs)}."
            )
    return "it is about the problem that was given"


def _problem_in(config: Any, sense: str) -> Any:
    from dmdist.frontend.files.configs import read_job
    from dmdist.options import parse_options
    from dmdist.proofs.prover import check_provable
    from dmdist.solving.requests import make_request

    job = read_job(config)
    checker.require(job.sense == sense, f"the config says {job.sense}.", checker.Refuted)
    try:
        check_provable(make_request(job.problem, sense, parse_options(job.options)))
    except OptionError as error:
        raise checker.Refuted(str(error)) from None
    return job.problem


def _as_loaded(entry: Fraction) -> Fraction:
    """The double that this decimal is a print of, to its own number of digits; or else itself."""
    with suppress(ArithmeticError):
        exactly = decimal.Context(prec=800, traps=[decimal.Inexact])
        digits = exactly.divide(entry.numerator, entry.denominator).normalize(exactly).as_tuple()
        if decimal.Context(len(digits.digits)).create_decimal(float(entry)) == entry:
            return Fraction(float(entry))
    return entry
