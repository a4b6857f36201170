"""The constants that steer the planner and the runtime, each with its reason.

None of them bears on whether an answer is right. Work is counted in operations, of which a core
does about 10^9 a second, so that no choice depends on a clock.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple


class Tuning(NamedTuple):
    """The values of the constants. Tests and benchmarks change them through `tuned`."""

    # Formulas.
    first_look_work: tuple[tuple[int, float], ...] = ((9, 6e7), (20, 3e6))
    """The work of McCormick's bound, by the most variables, before anything dearer is
    set up. Most small formulas close within it; past 20 variables hardly any does."""
    first_look_nodes_of_a_ratio: int = 2000
    """With fewer, a ratio gets one node, since its bound at a level is far the tighter."""
    most_starts: int = 6
    """Starts of local search before the tree. More seldom beat what the tree finds."""
    enough_repeats: int = 2
    """Repeats of the best minimum that end those starts. A search that lasts tries more."""
    last_starts: int = 10
    """Starts of local search once a limit has stopped the tree, which can then find no more."""
    few_arguments: float = 0.5
    """Nonconvex arguments a variable, up to which the LP wins too often to be worth probing."""
    kinks_a_variable: int = 20
    """Past so many, cutting the variables may settle kinks and jumps sooner than the LP does."""
    most_tableau_entries: int = 2_000_000
    """Past this a dense tableau leaves the caches, and the LP is too slow to be a candidate."""
    new_products_a_known: float = 0.5
    """An equality is multiplied by a factor if that needs at most so many new products."""
    products_of_rows_a_variable: int = 3
    """More such products slow each of the LP's pivots, for little gain. Equalities come first."""
    careful_work: float = 5e7
    """The work of the search as written, which follows if rounding left a gap: about a second."""
    formula_relaxation: str | None = None
    """If set, the relaxation of that name runs wherever it applies, in place of any probing."""
    always_second_order: bool = False
    """Whether McCormick's second-order bound is tried on every box, however seldom it prunes."""

    nodes_a_combination: int = 1000
    """The first look at a combination of choices. Most close in it, once a good point is known."""

    # Variables without bounds.
    nodes_before_a_look: int = 100
    """A search of a trial box gets so many, before its best point is asked for a proven box."""
    nodes_without_a_point: int = 1000
    """After so many, a trial box is taken to be too small."""
    most_open_nodes: int = 300
    """Nodes with an infinite side, each of which takes an LP in exact arithmetic: 1 s in all."""

    # Probing.
    probing_work: float = 4e8
    """The most that is spent on estimating the sizes of trees: a fraction of a second."""
    budget_over_estimate: float = 20.0
    """An estimate can fall far short, so the winner may take this many times its own."""

    # Turns.
    even_turn_work: float = 6e7
    """Up to about this, rivals get as much as the leader. Less would not repay the change."""
    most_turn_work: float = 2e9
    """The first turn of a favourite that the planner is fairly sure of: a second or two."""
    most_turn_work_under_constraints: float = 3e8
    """There its guesses are often wrong."""
    growth_a_round: float = 3.0
    """Few changes of turn are needed, and the last round still wastes little."""
    rivals_share: float = 0.125
    """What each rival gets of the leader's work, in a long search."""

    # Polynomials.
    dense_terms: int = 3
    """Terms a variable, past which relaxing them one by one is weaker than Bernstein's bound."""
    bernstein_work: float = 1e8
    """The coefficients that Bernstein's bound may visit before the form as written is probed."""

    # Quadratics.
    few_products: float = 3.0
    """Terms of degree 2 a variable, up to which the LP takes turns with the semidefinite bound."""
    few_variables: int = 12
    """Even all the supports of so many take under a millisecond, which no set-up beats."""
    variables_a_direction: int = 4
    """A negative direction costs the QP search as much as so many variables cost the supports."""
    most_variables_with_rows: int = 600
    """Past so many variables an interior point is quicker: each active-set step factorises anew."""
    loose_cap: float = 0.2
    """Caps above this share seldom bind at an indefinite optimum, which has few variables."""
    unconstrained_nodes: int = 50
    """Nodes a matrix entry, to see whether the optimum without constraints keeps them."""
    qp_first_look_work: float = 3e6
    """What diagonal shifts may spend before the semidefinite bound takes over. A node costs n^3."""
    most_semidefinite_variables: int = 300
    """Past this, one eigendecomposition after another makes a node take minutes."""
    perspective_nodes: float = 2000
    """After these nodes and n^2 / 10 more, a diagonal tuned to the root is worth its set-up."""
    nodes_a_grid_point: float = 2.0
    """The box tree has fewer, so it takes over from a search of a grid that has needed more."""
    least_grid_nodes: float = 1000
    """Below this the change is not worth its set-up."""

    # Cliques.
    dense_graph: float = 0.55
    """Above this share of all edges, a good first clique and the order of the vertices matter."""
    clique_nodes: float = 1000
    """Most dense graphs close within these nodes and n^2 / 16 more, with no tabu search."""
    tabu_steps_a_vertex: int = 20
    """Enough to find a largest clique in most of the DIMACS graphs."""
    tight_colouring: float = 1.3
    """Colours a vertex of the best clique, up to which the order by colour wins."""

    # Black boxes.
    known_megabytes: float = 100.0
    """The memory for one function's known values. It holds half a million in six variables."""
    frugal_vectorized_nodes: float = 20_000
    """About a second. NumPy makes a hundred calls in the time that it takes to save one."""
    slow_call_seconds: float = 5e-4
    """From here on, calls are worth a message to a worker. Below, workers get subtrees."""

    # Exact proofs.
    squares_everywhere: bool = False
    """Whether a sum of squares is sought at every face, and not only where it is likely to pay."""

    # The runtime.
    round_work: float = 5e7
    """Between two looks at the limits in a serial run. Each round starts from the lowest bounds."""
    least_set_up_seconds: float = 0.5
    """The set-up always gets this, so that even time_limit=0 gives a good first point."""
    seconds_before_ray: float = 3.0
    """Ray takes about twice this to start, so a shorter search would end without it anyway."""
    silence_seconds: float = 10.0
    """How long a task may be overdue before a copy races it. A busy machine stalls for seconds."""
    hand_back: bool = True
    """Whether a Ray task returns its open nodes when others are idle. Benchmarks show the gain."""
    share: bool = True
    """Whether workers share incumbents through the actor. Benchmarks show the gain."""


_current: ContextVar[Tuning] = ContextVar("tuning", default=Tuning())  # noqa: B039


def tuning() -> Tuning:
    """The values that are in force in this thread."""
    return _current.get()


@contextmanager
def tuned(**changes: Any) -> Iterator[None]:
    """Changes some of them for a while, so as to force a stage that small problems never reach."""
    token = _current.set(tuning()._replace(**changes))
    try:
        yield
    finally:
        _current.reset(token)
