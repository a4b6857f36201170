"""Turns: where no rule is sure of the best relaxation, each searches a tree of its own in turn.

They share the best point, and the first to close its tree ends the solve. The budgets grow with
each round, and the one that last raised the bound gets the most. So a wrong guess costs a constant
factor, and a right one costs little.
"""

from collections.abc import Sequence
from dataclasses import replace

from dmdist.planning.stage import TURN, Stage
from dmdist.tuning import tuning


def turns_in(spent: tuple[str, ...]) -> int:
    """How many turns have ended."""
    return sum(name.startswith(TURN) for name in spent)


def next_turn(rivals: Sequence[Stage], spent: tuple[str, ...], leader: str, work: float) -> Stage:
    """The stage whose turn it is. The first is the favourite, and starts with so much work."""
    turns = turns_in(spent)
    rounds, place = divmod(turns, len(rivals))
    stage = rivals[place]
    if not turns:
        return replace(stage, name=f"{TURN}1", work=work)
    work *= tuning().growth_a_round ** rounds
    names = [each.recipe.relaxation for each in rivals]
    if stage.recipe.relaxation == (leader if leader in names else names[0]):
        reason = "it has proven the most so far"
    else:
        least = min(tuning().even_turn_work, work)
        work, reason = max(work * tuning().rivals_share, least), "another relaxation gets its turn"
    return replace(stage, name=f"{TURN}{turns + 1}", reason=reason, work=work)
