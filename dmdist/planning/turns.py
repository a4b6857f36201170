"""Turns: where no rule is sure of the best relaxation, each searches a tree of its own in turn.

They share the best point, and the first to close its tree ends the solve. The budgets grow with
each round, and the one that last raised the bound gets the most. So a wrong guess costs a constant
factor, and a right one costs little.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from dmdist.planning.stage import TURN, Stage
from dmdist.tuning import tuning


class Rivals(NamedTuple):
    """The stages that may take turns. The first is the favourite, and starts with so much work."""

    stages: list[Stage]
    work: float = math.inf


def turns_in(spent: tuple[str, ...]) -> int:
    """How many turns have ended."""
    return sum(name.startswith(TURN) for name in spent)


def next_turn(rivals: Rivals, spent: tuple[str, ...], leader: str) -> Stage:
    """The stage whose turn it is."""
    (stages, work), turns = rivals, turns_in(spent)
    rounds, place = divmod(turns, len(stages))
    stage = stages[place]
    if not turns:
        return replace(stage, name=f"{TURN}1", work=work)
    work *= tuning().growth_a_round ** rounds
    names = [each.recipe.relaxation for each in stages]
    if stage.recipe.relaxation == (leader if leader in names else names[0]):
        reason = "it has proven the most so far"
    else:
        least = min(tuning().even_turn_work, work)
        work, reason = max(work * tuning().rivals_share, least), "another relaxation gets its turn"
    return replace(stage, name=f"{TURN}{turns + 1}", reason=reason, work=work)
