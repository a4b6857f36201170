"""What the choice of search asks about a formula, and each search made ready for it."""

import math
from collections.abc import Callable, Hashable, Iterator
from functools import cached_property, partial

import numpy as np

from dmdist.analysis.convexity import Penalised, convex_form, smooth_arguments, smooth_form
from dmdist.analysis.curvature import Curvature
from dmdist.analysis.rewriting import as_worst_case, merged, separated
from dmdist.analysis.scales import tape_scales
from dmdist.analysis.structure import Structure
from dmdist.arrays import EPSILON, Floats
from dmdist.frontend.problem import Posed, Posing, Request, spread
from dmdist.model.expression import Expr, Node, combine_all
from dmdist.model.layout import Layout
from dmdist.model.offsets import dwarfs
from dmdist.model.unrolling import rows_differ, unrolled
from dmdist.nlp.solver import Smooth
from dmdist.planning.definedness import evidently_defined, examined
from dmdist.planning.multistart import first_point
from dmdist.planning.probing import audition
from dmdist.planning.screening import screened
from dmdist.presolve.floors import floored
from dmdist.presolve.peeling import Peeled, peeled
from dmdist.relaxations.convex.search import TangentSearch
from dmdist.relaxations.formula import FormulaSearch, Setting
from dmdist.relaxations.lp.search import (
    MOST_TABLEAU_ENTRIES,
    LPSearch,
    tableau_shape,
)
from dmdist.relaxations.mccormick.search import McCormickSearch, node_work
from dmdist.tape.entries import Tape

_CAREFUL_WORK = 50_000_000  # About a second.
_WORK_A_NODE = 50
# The work that the lines get before anything dearer is set up, and for how many variables.
_FIRST_LOOKS = ((9, 60_000_000), (20, 3_000_000))
_FIRST_LOOK_SECONDS = 0.3
_FIRST_PENALTY_WEIGHT = 0.5  # Of a constraint's excess, where it and the objective both vary by 1.
_FEW_ARGUMENTS = 0.5  # For each variable.


class FormulaSearches:
    """One expression on one domain. `finish` amends the posing of whatever search is chosen."""

    def __init__(
        self,
        objective: Expr,
        request: Request,
        tol: float,
        sampled: Floats,
        layout: Layout | None = None,
        finish: Callable[[Posing], Posing] = lambda posing: posing,
    ) -> None:
        self._request, self._finish, self._offset = request, finish, 0.0
        self._conditions, self._sampled, total = request.conditions, sampled, request.total
        self._nodes = combine_all(objective, *self._conditions.exprs).used_nodes()
        if presolve := request.attempt.presolve:
            sums = [objective, *(operand for node in self._nodes for operand in node.operands)]
            if any(each.centred(total) is not each for each in sums):
                objective, layout = objective.centred(total), None
            left = np.abs(sampled - objective.constant)
            if dwarfs(objective.constant, np.sort(left)[len(left) // 4]):
                self._offset = float(objective.constant)
                objective, layout = Expr(0.0, objective.terms), None
        self._objective = objective
        self._mergers: dict[Hashable, tuple[Expr, Structure]] = {}
        self._layout = layout or Layout(
            objective, len(request.domain.lo), total, centre=presolve, conditions=self._conditions
        )
        self.goal = request.goal(tol, self._offset, EPSILON * abs(self._offset))

    @cached_property
    def peeled(self) -> Peeled | None:
        """It as a rising function of another formula, if it is one."""
        wanted = math.isinf(self._request.ceiling) and self._regular
        return peeled(self._objective, self._curvature) if wanted else None

    @cached_property
    def floored(self) -> Expr | None:
        """It with floors under its convex denominators, if it needs some."""
        if not self._request.attempt.presolve or (self._discrete and self._convex):
            return None
        found = floored(
            self._objective, self._curvature, lambda part: self._is_defined(part.used_nodes())
        )
        return found and Expr(found.constant + self._offset, found.terms) if self._offset else found

    @property
    def convex(self) -> bool:
        """Whether one node may well close it."""
        attempt = self._request.attempt
        untried = not (attempt.final or self._discrete)
        return untried and attempt.bounding in (None, "tangent") and self._convex is not None

    @property
    def _discrete(self) -> bool:
        """Whether even a convex one needs a tree."""
        return self._request.tree.integer or self._request.cardinality.binds

    @property
    def in_forms(self) -> bool:
        """Whether it has functions of sums, whose structure an expansion would lose."""
        operands = (operand for node in self._nodes for operand in node.operands)
        return any(len(operand.terms) > 1 or operand.length() for operand in operands)

    def posing(self, patience: float = math.inf, *, provisional: bool = False) -> Posing:
        """For any search of it."""
        scales = partial(tape_scales, self._layout.tape, self._request.domain)
        allowance = EPSILON * abs(self._offset)
        return self._finish(Posing(self._offset, allowance, scales, True, patience, provisional))

    def lines(self) -> Posed:
        """The box search, which can take any objective."""
        attempt = self._request.attempt
        limited = attempt.careful and attempt.limited
        patience = _CAREFUL_WORK // (self._tape.work + _WORK_A_NODE) if limited else math.inf
        search = self._started(McCormickSearch(self._setting, careful=attempt.careful))
        return screened(search, self._request), self.posing(patience)

    def tangents(self) -> Posed:
        """Newton's method and the tangent plane. If one node fails, an audition follows."""
        assert self._convex is not None
        return TangentSearch(self._setting, self._convex), self.posing(1, provisional=True)

    def quickest(self) -> Posed:
        """The lines for a moment; then the search that promises to close first."""
        request = self._request
        if not request.attempt.presolve:
            return self.lines()
        if not request.attempt.final and (nodes := self._first_look):
            return self._started(McCormickSearch(self._setting)), self.posing(
                nodes, provisional=True
            )
        convex = self._convex or self._convex_when_merged
        plain = convex is not None and convex.bottom < 0  # A ratio is convex at some levels only.
        smooth = convex if plain else self._smooth
        candidates = self._candidates(self._setting._replace(smooth=smooth), convex)
        if wanted := request.attempt.bounding:
            named = (search for search in candidates if search.method.bounding == wanted)
            return next(named, None) or McCormickSearch(self._setting), self.posing()
        searches = list(candidates)
        if convex and not plain and request.cardinality.binds:
            return searches[1], self.posing()  # No other bound sees a ratio whole.
        first = first_point(searches[0], request, convex=plain)
        # Cutting arguments has the edge where they are few, and none where they outnumber x.
        share = smooth_arguments(self._objective, self._curvature) / len(request.domain.lo)
        cutting: list[FormulaSearch] = [each for each in searches if isinstance(each, LPSearch)]
        searches = cutting if cutting and not convex and share <= _FEW_ARGUMENTS else searches
        outsiders = cutting if share >= 1 else []
        search, first, patience = audition(
            searches, first, request.attempt.doubted, request.share_of_time_is_up, outsiders
        )
        search.first = first.point
        posing = self.posing(patience, provisional=patience < math.inf)
        return search, posing._replace(on_trial=(search.method.bounding,))

    def promising(self) -> Posed | None:
        """The quickest, if that promises to close soon or is being resumed."""
        search, posing = self.quickest()
        return (search, posing) if posing.provisional or self._request.attempt.bounding else None

    def _started(self, search: McCormickSearch) -> McCormickSearch:
        """Under constraints, with a first point: none may turn up by chance."""
        if search.smooth:
            search.first = first_point(search, self._request, convex=False).point
        return search

    def _candidates(self, setting: Setting, convex: Smooth | None) -> Iterator[FormulaSearch]:
        yield McCormickSearch(setting)
        if convex:
            yield TangentSearch(setting, convex)
        if self._regular:
            domain, total = self._request.domain, self._layout.total

            def relaxable(expr: Expr) -> Expr:
                minimised = expr is self._objective
                expr = as_worst_case(expr := _by_rows(expr)) or expr
                return separated(expr, total, minimised=minimised)

            whole, relaxed = self._merged(relaxable(self._objective), lattice=domain.integral)
            if self._conditions.count:
                conditions = self._conditions.rewritten(
                    lambda expr: merged(relaxable(expr), lattice=domain.integral)
                )
                relaxed = relaxed.lifted(whole, conditions=conditions)
            if math.prod(tableau_shape(relaxed.layout.tape)) <= MOST_TABLEAU_ENTRIES:
                yield LPSearch(setting, relaxed.layout.tape, relaxed.composites)

    @property
    def _first_look(self) -> int:
        """Its nodes. There is none if a limit of the user's might leave no time for more."""
        options, n = self._request.options, len(self._request.domain.lo)
        work = next((work for most, work in _FIRST_LOOKS if n <= most), 0)
        nodes = work // node_work(self._tape)
        if bounding := self._request.attempt.bounding:
            return nodes * (bounding == "linear")
        few_nodes = options.node_limit is not None and options.node_limit <= nodes
        little_time = options.time_limit is not None and options.time_limit < _FIRST_LOOK_SECONDS
        return 0 if few_nodes or little_time or nodes < n else nodes

    @cached_property
    def _curvature(self) -> Curvature:
        return Curvature(Structure(self._layout, self._request.domain))

    @cached_property
    def _convex(self) -> Smooth | None:
        """Merging costs more than a first look, so where there is one it waits."""
        as_written = (
            convex_form(self._objective, self._curvature, self._penalised)
            if self._regular
            else None
        )
        return as_written or (None if self._first_look else self._convex_when_merged)

    @cached_property
    def _convex_when_merged(self) -> Smooth | None:
        """Huber's loss, say, is convex though its atoms do not show it."""
        if not self._regular:
            return None
        whole, structure = self._merged(_by_rows(self._objective), lattice=False)
        conditions = self._conditions.rewritten(lambda expr: merged(_by_rows(expr), lattice=False))
        pairs = zip((whole, *conditions.exprs), (self._objective, *self._conditions.exprs))
        if all(new.key() == old.key() for new, old in pairs):
            return None
        structure = (
            structure.lifted(whole, also=conditions.exprs) if conditions.curved else structure
        )
        penalised = self._penalised and self._penalised._replace(conditions=conditions)
        return convex_form(whole, Curvature(structure), penalised)

    @cached_property
    def _smooth(self) -> Smooth:
        return smooth_form(self._objective, self._curvature.structure, self._penalised)

    @cached_property
    def _penalised(self) -> Penalised | None:
        if not self._conditions.count:
            return None
        weight = _FIRST_PENALTY_WEIGHT * (spread(self._sampled) or 1.0)
        return Penalised(self._conditions, self._request.graph(), weight)

    def _merged(self, objective: Expr, *, lattice: bool) -> tuple[Expr, Structure]:
        if (key := (objective.key(), lattice)) not in self._mergers:
            whole = merged(objective, lattice=lattice)
            self._mergers[key] = whole, self._curvature.structure.lifted(whole)
        return self._mergers[key]

    def _is_defined(self, nodes: list[Node]) -> bool:
        return evidently_defined(nodes, lambda argument: self._curvature.sign_of(argument) > 0)

    @property
    def _regular(self) -> bool:
        """Whether it may be rewritten. With feasible points on both sides of a pole it may not."""
        return self._request.attempt.presolve and self._tape is self._layout.tape

    @cached_property
    def _tape(self) -> Tape:
        if self._is_defined(self._nodes):
            return self._layout.tape
        return examined(self._layout.tape, self._request.tree)

    @cached_property
    def _setting(self) -> Setting:
        request = self._request
        alone = not (request.constraints and request.constraints.black_boxes)
        has_cardinality = request.cardinality.binds
        merge = request.attempt.presolve and request.options.branching == "auto" and alone
        setting = Setting.of(
            self._tape, request.tree, self.goal, merge=merge and not has_cardinality
        )
        polished = alone and (self._conditions.count or has_cardinality)
        return setting._replace(smooth=self._smooth) if polished else setting


def _by_rows(expr: Expr) -> Expr:
    return unrolled(expr) if rows_differ(expr) else expr
