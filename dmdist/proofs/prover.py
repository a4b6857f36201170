"""The last attempt of a solve that is to be exact: its search, its conclusion and its file."""

import dataclasses
import hashlib
import math
from fractions import Fraction
from functools import cached_property, reduce
from pathlib import Path
from typing import Any

from dmdist.errors import DmdistError, OptionError, ProblemError
from dmdist.frontend.problem import WHAT_CAN_BE_PROVEN, Problem
from dmdist.frontend.request import Request
from dmdist.proofs import checker
from dmdist.proofs.bisection import BisectionProof
from dmdist.proofs.records import Best, points_in, tree_in
from dmdist.proofs.search import Aim, ExactSearch, doubles_of, within_limits
from dmdist.proofs.supports import SupportProof
from dmdist.proofs.writing import line_of_claim, lines_of_point, lines_of_problem, write_proof
from dmdist.rationals import double_below, nearest_double, power_of_ten, shown
from dmdist.result import Result
from dmdist.runtime.ledger import Ledger
from dmdist.stopping import check_stop
from dmdist.storage import check_writable

_SLACK_SHARE = Fraction(99, 100)  # The rest lets a bound be rounded to a double.


class Prover:
    """Holds the exact problem. `unit` times that is the one in doubles, which guides the search."""

    def __init__(self, problem: Problem, path: Path | None, unit: Fraction = Fraction(1)) -> None:
        self._problem, self._unit, self._path = problem, unit, path
        if path:
            check_writable(path)
        self.best: Best | None = None
        self.bound: Fraction | None = None
        """The bound of a finished proof. A maximum's has its sign reversed, as has its value."""

    @within_limits()
    def prepare(self, request: Request) -> None:
        """Refuses what cannot be proven."""
        if self._problem.n > checker.MOST_VARIABLES:
            raise ProblemError(f"A proof may have {checker.MOST_VARIABLES:,} variables at most.")
        terms, self._sign = self._problem.exact_terms(), int(request.sign)
        self._signed = {factors: self._sign * c for factors, c in terms.items()}
        check_stop()
        self._top = checker.root(self._problem.n, self._signed)
        self._statement = list(lines_of_problem(self._problem.n, terms))

    @cached_property
    def digest(self) -> str:
        """The digest of the problem, as the checker prints it."""
        return hashlib.sha256("".join(self._statement).encode()).hexdigest()

    def search(self, request: Request) -> tuple[ExactSearch, float]:
        """The exact search, and the gap that it proves."""
        tol = request.options.tol or request.attempt.tol or 0.0
        ceiling = None
        if math.isfinite(request.ceiling):
            ceiling = power_of_ten(Fraction(request.ceiling) / self._unit)
        self._search: ExactSearch
        if isinstance(self._top, checker.Face):
            self._search, tol = SupportProof(self._top, Aim(Fraction(0), ceiling, self._unit)), 0.0
        else:
            aim = Aim(_SLACK_SHARE * Fraction(tol), ceiling, self._unit)
            self._search = BisectionProof(self._top, self._signed, aim)
        return self._search, tol

    @within_limits()
    def concluded(self, result: Result, ledger: Ledger) -> Result:
        """Writes the proof if the search is finished, and says in the result what it shows."""
        aim, best = self._search.aim, reduce(Best.or_better, points_in(ledger.trail))
        tree: Any = tree_in(ledger.trail)
        if aim.needs_no_tree(best):
            bound, tree = self._search.least_coefficient(), [b"close\n"]
        elif not result.success:
            return result
        else:
            bound = aim.level(best)
            if aim.ceiling is None and math.isfinite(floor := ledger.counters.floor):
                bound = max(bound, min(Fraction(floor) / self._unit, best.value))
        self.best, self.bound = best, bound
        result = self._as_proven(result, best, bound)
        if self._path:
            sense = "minimum" if self._sign > 0 else "maximum"
            claim = line_of_claim(sense, *sorted((self._sign * bound, self._sign * best.value)))
            try:
                write_proof(
                    self._path, [*self._statement, *lines_of_point(best.point), claim], tree
                )
            except DmdistError as error:
                error.result = result
                raise
        return result

    def remarked(self, result: Result) -> Result:
        """The result with a word on the file, if the solve was stopped before that was written."""
        remark = " No proof was written." if self._path and self.bound is None else ""
        return dataclasses.replace(result, message=result.message + remark)

    def _as_proven(self, result: Result, best: Best, bound: Fraction) -> Result:
        how = f"to within {result.tol:.3g}, in exact arithmetic"
        if bound == best.value:
            how = f"exactly: {shown(self._sign * bound)}"
        message = f"Optimal on the whole simplex, {how}."
        optimal = bound == best.value or self._search.aim.ceiling is None
        return dataclasses.replace(
            result,
            x=doubles_of(best.point, self._problem.n),
            fun=self._sign * nearest_double(best.value * self._unit),
            bound=self._sign * double_below(bound * self._unit),
            status="optimal" if optimal else "target",
            message=message if optimal else "The sign is known.",
        )


def check_provable(request: Request) -> None:
    """Refuses a proof on anything but the whole unit simplex."""
    options, domain = request.options, request.domain
    for name, given in {
        "a grid": options.m is not None,
        "constraints, max_nonzero or threshold": options.restricted,
        "another total, or a lower": not request.transform.is_plain or request.total != 1,
        "lower or upper": domain.lo.any() or domain.capped,
    }.items():
        if given:
            raise OptionError(f"There can be no proof with {name}. {WHAT_CAN_BE_PROVEN}")
    if (
        options.proof
        and options.checkpoint
        and options.proof.resolve() == options.checkpoint.resolve()
    ):
        raise OptionError("proof and checkpoint name the same file. Give each its own.")
