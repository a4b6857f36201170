"""Ways to make a formula's search use one bound, which small problems would never come to."""

import math

from dmdist.planning import formula_searches
from dmdist.relaxations.mccormick import second_order


def as_chosen(monkeypatch):
    pass


def _audition_picks(place, monkeypatch):
    def audition(searches, first, *_):
        return searches[min(place, len(searches) - 1)], first, math.inf

    monkeypatch.setattr(formula_searches, "_FIRST_LOOKS", ())
    monkeypatch.setattr(formula_searches, "audition", audition)


def cutting_planes(monkeypatch):
    _audition_picks(-1, monkeypatch)


def tangent_planes(monkeypatch):
    """For a convex formula on a grid."""
    _audition_picks(1, monkeypatch)


def second_order_bounds(monkeypatch):
    monkeypatch.setattr(second_order, "_WINS_A_PASS", -1.0)


WAYS = [as_chosen, cutting_planes, second_order_bounds]
