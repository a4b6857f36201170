"""Ways to make a formula's search use one bound, which small problems would never come to.

Each takes the fixture `force`, which fails the test unless that bound has run.
"""

import numpy as np

import dmdist
from dmdist.frontend.constraints.traced import constrained
from dmdist.options import parse_options
from dmdist.solving.plan import first_plan
from dmdist.solving.requests import make_request
from dmdist.tree.nodes import BOX_NODE
from dmdist.tree.search import root_node


def as_chosen(force):
    pass


def cutting_planes(force):
    force("lp", formula_relaxation="lp")


def tangent_planes(force):
    """For a convex formula on a grid."""
    force("tangent", formula_relaxation="convex")


def second_order_bounds(force):
    force("linear", always_second_order=True)


def no_first_look(force):
    """So that small ratios and products come to the stages that rest on an incumbent."""
    force(first_look_work=())


WAYS = [as_chosen, cutting_planes, second_order_bounds]


def first_plan_of(problem, **options):
    """The first stage of a solve, whose search a test can then step through."""
    request = make_request(problem, "minimize", parse_options(options))
    return first_plan(problem, constrained(problem, request))


def domain_of(n, **options):
    return make_request(dmdist.Quadratic(np.eye(n)), "minimize", parse_options(options)).domain


def box_node(lo, hi):
    return root_node([BOX_NODE], lo, hi)
