"""The arrays that the LP relaxation works on."""

from typing import Any, NamedTuple

from dmdist.arrays import Floats, Ints
from dmdist.relaxations.evaluator import Evaluator
from dmdist.relaxations.lp.warm_starts import WarmStartCache
from dmdist.tape.composites import Composites
from dmdist.tape.entries import Tape
from dmdist.tree.pseudocosts import Pseudocosts


class LPWorkspace(NamedTuple):
    """The tape that is relaxed, with room to work in. `exact` has the one that gives values."""

    tape: Tape
    composites: Composites
    cells: Any
    notes: Any
    cache: WarmStartCache
    exact: Evaluator
    costs: Floats
    rates: Floats
    multipliers: Floats
    nonzeros: Ints
    effort: Any
    pseudocosts: Pseudocosts
    spatial_costs: Pseudocosts
    """Pseudocosts of continuous entries, whose gains are shares of what a parent's bound lacked."""
    spare_tableau: Floats
    spare_active: Any
    spare_pool: Any
    """Another LP's arrays, for bound tightening. Its pool is twice as long."""
