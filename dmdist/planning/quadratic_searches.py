"""What the choice of search asks about a quadratic, and each search made ready for it."""

from functools import cached_property, partial

import numpy as np

from dmdist.analysis.spectrum import Convexification
from dmdist.analysis.standard_form import StandardForm
from dmdist.combinatorial.cliques.search import CliqueSearch
from dmdist.combinatorial.supports.grid import GridSupportSearch
from dmdist.combinatorial.supports.search import SupportSearch
from dmdist.errors import ProblemError
from dmdist.frontend.problem import Posed, Posing, Request, Scales
from dmdist.planning.clique_searches import clique_search
from dmdist.planning.objectives import MOST_CAREFUL_TERMS, Bordered
from dmdist.relaxations.perspective.diagonal import separable_part
from dmdist.relaxations.perspective.focusing import focused
from dmdist.relaxations.perspective.search import PerspectiveSearch
from dmdist.relaxations.qp.search import QPSearch
from dmdist.relaxations.semidefinite.search import MOST_SEMIDEFINITE_VARIABLES, SemidefiniteSearch
from dmdist.tree.search import Budget

MOST_CAPPED_INDEFINITE_VARIABLES = 1000
_FIRST_LOOK = 3_000_000
_LOOSE_CAP = 0.2
_NODES_BEFORE_FOCUSING = 2000
_FEW_VARIABLES = 12  # Even all of their supports take under a millisecond.
_VARIABLES_A_DIRECTION = 4  # A negative direction costs the spectral search as much.
_MOST_VARIABLES_WITH_ROWS = 600
_TIGHT_SLACK = 1e-9
_NODES_A_GRID_POINT, _LEAST_PATIENCE = 2, 1000


class QuadraticSearches:
    """One quadratic in its standard form."""

    def __init__(self, bordered: Bordered, request: Request, tol: float) -> None:
        self._request, self.bordered = request, bordered
        self._presolve, self._improve = request.attempt.presolve, request.options.local_search
        # With off_grid, the whole simplex's minimum is an answer, and it is the quicker to find.
        self._whole = StandardForm.of(
            bordered.matrix,
            request.domain,
            request.conditions.rows,
            integer=request.tree.integer,
            presolve=self._presolve,
        )
        if request.cardinality.binds:
            self._form = form = self._whole.has_cardinality(request.cardinality)
        else:
            self._form = form = self._whole.reduced() if self._presolve else self._whole
        self._n, self._allowance = len(form.matrix), bordered.error + form.allowance
        self._goal = self._tight = request.goal(tol, form.offset, self._allowance)
        if request.options.tol is None:  # It costs little where a search ends at exact minimisers.
            slack = min(self._goal.slack, _TIGHT_SLACK * form.magnitude)
            self._tight = self._goal._replace(slack=slack)
        self.grid, self.capped = bool(form.units), form.free.capped
        self.rows, self._attempt = len(form.rows.least) > 0, request.attempt
        self.fenced = self.capped or self.rows or not form.cardinality.is_a_count(form.free)
        """Whether more than its own sides can hold a face's least point."""
        # A glance at a box has too few nodes for every support.
        plain = not (self.grid or self.fenced or self._attempt.box)
        self.small = plain and self._n <= _FEW_VARIABLES

    @cached_property
    def size(self) -> float:
        """That of its largest entry, over the domain."""
        return float(max(self._form.matrix.max(), -self._form.matrix.min()))

    @property
    def hopeful(self) -> bool:
        """Whether it is worth seeing if the optimum without constraints and caps keeps them."""
        attempt, loose = self._attempt, self._form.free.hi > _LOOSE_CAP * self._form.free.mass
        untried = not (attempt.constrained or attempt.bounding == "convex")
        return bool(self.fenced and untried and self._n > _FEW_VARIABLES and loose.all())

    @property
    def better_as_formula(self) -> bool:
        """With rows, each active-set step factorises anew, which a large face feels."""
        large = self.rows and self._n > _MOST_VARIABLES_WITH_ROWS
        if not large or self.grid or self._form.cardinality.binds or self._attempt.careful:
            return False
        return self._convexification is not None and not len(self._convexification.depths)

    @property
    def graph(self) -> bool:
        """Whether the diagonal is constant, and just one value is below it."""
        matrix, domain = self._whole.matrix, self._whole.domain
        loop = matrix[0, 0]
        limited = domain.capped or self.rows or self._form.cardinality.binds
        if limited or matrix[-1, -1] != loop or domain.integral != self.grid:
            return False
        edge = matrix.min()
        return bool(edge < loop and not ((matrix > edge) & (matrix < loop)).any())

    @property
    def convex(self) -> bool:
        """Whether branching on its negative directions is precise, and beats the supports."""
        if (convexification := self._convexification) is None:
            return False
        cost = _VARIABLES_A_DIRECTION * len(convexification.depths)
        # On a grid each cut along a direction keeps every point, so even few variables outweigh it.
        free = 0 if self.grid else _FEW_VARIABLES
        rivalled = not self.fenced and (self._presolve or not self.grid)
        if rivalled and 0 < self._n - free <= cost:
            return False
        slack = max(self._tight.slack, _TIGHT_SLACK * self._form.magnitude)
        return 8.0 * convexification.rounding <= slack

    @property
    def sparse(self) -> bool:
        """Whether it is convex, and has a cardinality constraint."""
        convexification = self._convexification if self._form.cardinality.binds else None
        return convexification is not None and not len(convexification.depths) and self.convex

    def perspectives(self) -> Posed:
        """In or out, with a diagonal in its perspective form. A long search gets a better one."""
        form, convexification, late = (
            self._form,
            self._convexification,
            self._request.share_of_time_is_up,
        )
        assert convexification is not None
        with_diagonal = partial(
            PerspectiveSearch, form, self._tight, convexification, improve=self._improve
        )
        if convexification.rounding:  # It is flat somewhere, so nothing can be taken from it.
            return with_diagonal(np.zeros(self._n)), self._posing()
        search = with_diagonal(separable_part(form.matrix, np.ones(self._n), late))
        if not self._attempt.final:
            nodes = _NODES_BEFORE_FOCUSING + self._n**2 // 10
            return search, self._posing()._replace(patience=nodes, provisional=True)
        root, known, _ = search.begin(self._request.notes.point)
        value = search.advance(root, known, Budget(self._n)).incumbent.value
        return focused(search, with_diagonal, value, late), self._posing()

    def supports(self) -> Posed:
        """Through the strictly convex faces."""
        return SupportSearch(self._form, self._tight), self._posing()

    def grid_supports(self) -> Posed:
        """The same, with a box of the grid round each good face."""
        return GridSupportSearch(self._form, self._goal, improve=self._improve), self._posing()

    def cliques(self) -> Posed:
        """Through the cliques of the graph whose edges are the low entries."""
        form = self._whole
        edge, loop = float(form.matrix.min()), float(form.matrix[0, 0])
        edges = form.order[np.argwhere(np.triu(form.matrix == edge))]
        search_of = partial(
            CliqueSearch, domain=form.domain, goal=self._tight, entries=(edge, loop)
        )
        posing = self._posing()._replace(patience=Posing().patience)
        return clique_search(edges, np.ones(len(form.matrix)), search_of, self._request, posing)

    def secants(self) -> Posed:
        """Convex QPs, with secants along the negative directions."""
        assert self._convexification is not None
        search = QPSearch(self._form, self._tight, self._convexification, improve=self._improve)
        return search, self._posing()

    def on_a_polytope(self) -> Posed:
        """Diagonal shifts for a moment; then, off the grid, the semidefinite bound."""
        search, posing = self.shifts()
        if self.grid or self._n > MOST_SEMIDEFINITE_VARIABLES:
            return search, posing
        # Without rows the semidefinite bound is the quicker, for all but a few variables.
        worth_a_look = self.rows or self._n <= _FEW_VARIABLES or self._attempt.bounding == "convex"
        if worth_a_look and not self._attempt.final:
            nodes = _FIRST_LOOK // self._n**3
            return search, posing._replace(patience=max(nodes, 1), provisional=True)
        return SemidefiniteSearch(self._form, self._goal), posing

    def shifts(self) -> Posed:
        """Convex QPs, by a diagonal shift on each box."""
        if self._n > MOST_CAPPED_INDEFINITE_VARIABLES:
            raise ProblemError(
                f"With upper bounds or constraints, a quadratic that is far from convex may have "
                f"{MOST_CAPPED_INDEFINITE_VARIABLES:,} variables. Leave upper and those out."
            )
        unknown = Convexification.unknown(self._n)
        return QPSearch(self._form, self._goal, unknown, improve=self._improve), self._posing()

    @cached_property
    def _convexification(self) -> Convexification | None:
        return Convexification.if_nearly_convex(self._form.matrix)

    def _posing(self) -> Posing:
        form, sharpens = self._form, self._whole.matrix.size <= 2 * MOST_CAREFUL_TERMS
        posing = Posing(
            form.offset, self._allowance, lambda u: Scales(form.size_at(u), 0.0), sharpens
        )
        if not (self.grid and sharpens):
            return posing
        # The box tree has under two nodes a grid point, so it takes over from a search with more.
        nodes = _NODES_A_GRID_POINT * form.free.grid_size()
        return posing._replace(patience=max(nodes, _LEAST_PATIENCE))
