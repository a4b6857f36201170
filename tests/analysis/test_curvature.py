"""What the rules say of a formula's shape, against its chords."""

import numpy as np
import random_ratios
from forcing import domain_of
from oracles import seeds
from random_formulas import random_convex_formula, random_formula

from dmdist.analysis.curvature import Curvature
from dmdist.analysis.rewriting import merged
from dmdist.analysis.structure import Structure
from dmdist.frontend.problem import user_function
from dmdist.frontend.tracing.trace import trace
from dmdist.model.expression import ExpressionGraph
from dmdist.model.layout import Layout


def shapes_of(f, n):
    """As it is written, and with each function of one argument as a whole."""
    domain = domain_of(n)
    written = trace(user_function(f, "f", vectorized=False), ExpressionGraph(n, domain))
    for expr in (written, merged(written)) if written.terms else ():
        yield Curvature(Structure(Layout(expr, n, 1.0), domain)).of(expr)


def bulges(f, n, random):
    """How far it is above its chords at their middles, less rounding; and the same below."""
    ends = random.dirichlet(np.ones(n) / 2, (40, 2))
    ends[20:, 1] = 0.97 * ends[20:, 0] + 0.03 * ends[20:, 1]
    values = np.array([[f(a), f((a + b) / 2), f(b)] for a, b in ends])
    excess, rounding = values @ [-0.5, 1, -0.5], 1e-11 * (1 + np.abs(values).max())
    return excess.max() - rounding, -excess.min() - rounding


def test_what_is_called_convex_or_concave_is_so():
    claims = 0
    for seed in seeds(400):
        random = np.random.default_rng(seed)
        n = int(random.integers(2, 5))
        f = random_formula(random, n, depth=int(random.integers(1, 4)))
        for shape in shapes_of(f, n):
            if shape.convex or shape.concave:
                above, below = bulges(f, n, random)
                assert not (shape.convex and above > 0) and not (shape.concave and below > 0), seed
                claims += 1
    assert claims > len(seeds(400)) / 3


def test_what_is_called_a_convex_perspective_is_so():
    claims = 0
    for seed in seeds(200):
        random = np.random.default_rng(seed)
        f = random_ratios.perspective(random, n := int(random.integers(2, 5)))
        shape = next(shapes_of(f, n))
        if shape.convex or shape.concave:
            above, below = bulges(f, n, random)
            assert not (shape.convex and above > 0) and not (shape.concave and below > 0), seed
            claims += 1
    assert claims > len(seeds(200)) / 4


def test_what_is_convex_by_construction_is_seen_to_be():
    for seed in seeds(150):
        random = np.random.default_rng(seed)
        n = int(random.integers(2, 7))
        f = random_convex_formula(random, n)
        assert bulges(f, n, random)[0] <= 0
        assert all(shape.convex for shape in list(shapes_of(f, n))[:1]), seed
