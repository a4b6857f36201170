"""Each pass alone keeps the optimum.

That follows if each feasible point goes forth to a feasible point of the same value, and each
feasible point of the new model comes back to one. The oracle reads a model's own fields.
"""

import itertools
import math
from contextlib import suppress
from dataclasses import replace

import families
import numpy as np
import pytest
import random_cardinality
import random_constraints
import random_decisions
import random_ratios
from oracles import grid_counts, seeds

import dmdist
from dmdist.frontend.constraints.traced import constrained
from dmdist.model.functions import Bordered, Expression, GraphForm, QuadraticForm
from dmdist.model.layout import lay_out
from dmdist.model.model import Model
from dmdist.model.sparse_rows import SparseRows
from dmdist.options import parse_options
from dmdist.oracles.terms import Terms
from dmdist.polytope.rows import Rows
from dmdist.presolve import bounds, conversions, passes, quadratics
from dmdist.presolve.chain import Presolved
from dmdist.presolve.indicators import find_indicators
from dmdist.presolve.postsolve import ValueMap
from dmdist.presolve.products import in_logarithms
from dmdist.presolve.sum_rows import centre_on_sum_rows
from dmdist.solving.requests import make_request
from dmdist.tape.evaluation import evaluate

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def expression_values(expr, model, x):
    return evaluate(lay_out(expr, model.n, model.total), x)


def values(model, x):
    match model.objective:
        case Bordered(matrix):
            x = np.column_stack([x, np.ones(len(x))])
        case QuadraticForm(matrix):
            pass
        case GraphForm(edges, _, (edge, loop)):
            matrix = np.full((model.n, model.n), loop)
            matrix[tuple(edges.T)] = matrix[tuple(edges.T[::-1])] = edge
        case Terms(coefficients, factors):
            return np.column_stack([x, np.ones(len(x))])[:, factors].prod(axis=2) @ coefficients
        case Expression(expr):
            return expression_values(expr, model, x)
        case None:
            return np.zeros(len(x))
    return np.einsum("pi,ij,pj->p", x, matrix, x)


def feasible(model, x):
    rows, blur = model.rows, 1e-12 * (1 + np.abs(x))
    holds = ((model.lower - blur <= x) & (x <= model.upper + blur)).all(axis=1)
    counts = x[:, model.integer] * model.divisor
    holds &= (np.abs(counts - np.rint(counts)) < 1e-9).all(axis=1)
    for k, (start, end) in enumerate(itertools.pairwise(rows.starts)):
        terms = x[:, rows.columns[start:end]] * rows.values[start:end]
        at, room = terms.sum(axis=1), rows.margins[k] + 1e-12 * (1 + np.abs(terms).sum(axis=1))
        holds &= (rows.least[k] - room <= at) & (at <= rows.most[k] + room)
    for expr, least, most, margin, _ in model.nonlinear:
        at = expression_values(expr, model, x)
        holds &= (least - margin <= at) & (at <= most + margin)
    zero, below, above, most = model.cardinality
    if len(zero):
        u = x * model.divisor
        nonzero = np.abs(u - zero) > 1e-12
        holds &= ~(nonzero & (below + 1e-12 < u) & (u < above - 1e-12)).any(axis=1)
        holds &= nonzero.sum(axis=1) <= most
    return holds & (not model.infeasible)


def points_of(model):
    """Every point of a grid; else a lattice on the simplex, or the vertices if that is large."""
    spare, integer = model.total - model.lower.sum(), model.integer.any()
    lower = np.ceil(model.lower * model.divisor - 1e-9) / model.divisor if integer else model.lower
    steps = round((model.total - lower.sum()) * model.divisor) if integer else 1 + 24 // model.n
    counts = grid_counts(model.n, steps)
    return lower + (counts / model.divisor if integer else counts * spare / steps)


def check(before, reduction, *, relaxing=False):
    after = Presolved(*reduction)
    new, value_map = after.model, ValueMap(tuple(after.layers))
    allowance = sum(layer.allowance for layer in after.layers)

    def same(old_points, new_points):
        old, mapped = values(before, old_points), value_map.value(values(new, new_points))
        scale = np.abs(old[np.isfinite(old)]).max(initial=0.0)
        np.testing.assert_allclose(mapped, old, rtol=1e-9, atol=1e-11 * scale + 2 * allowance)

    if len(x := points_of(before)[feasible(before, points_of(before))]):
        y = np.array([after.forth(each * before.divisor) for each in x]) / new.divisor
        assert feasible(new, y).all()
        same(x, y)
    if len(y := points_of(new)[feasible(new, points_of(new))]):
        x = np.array([after.back(each * new.divisor) for each in y]) / before.divisor
        assert feasible(replace(before, integer=new.integer) if relaxing else before, x).all()
        same(x, y)


def request_of(problem, **options):
    return constrained(problem, make_request(problem, "minimize", parse_options(options)))


def check_each(models, chain):
    """Applies the passes in turn, and wants each of them to have done something to some model."""
    idle = set(chain)
    for model in models:
        for each in chain:
            if reduction := each(model):
                check(model, reduction, relaxing=each is quadratics.relax_integers)
                model = reduction.model
                idle.discard(each)
    assert not idle


def restricted(random, n):
    """Options of every kind that a pass has to carry along."""
    m = int(random.integers(3, 8))
    options = families.random_bounds(random, n, m) if random.random() < 0.4 else {}
    options |= {"m": m} if random.random() < 0.5 else {}
    row = dmdist.Constraint(random.integers(0, 3, n) + 0.0, upper=1.0)
    more = {}, {}, {"constraints": row}, {"max_nonzero": n - 1}, {"threshold": 0.15}
    return options | more[random.integers(len(more))]


def models_of(draw, count):
    for seed in seeds(count):
        random = np.random.default_rng(seed)
        problem = draw(random, n := int(random.integers(2, 6)))
        try:
            request = request_of(problem, **restricted(random, problem.n) if problem.n == n else {})
        except dmdist.OptionError:
            continue
        yield problem.plan(request).model


def test_finding_indicators_keeps_every_value_and_every_point():
    def models():
        for seed in seeds(60):
            random, n = np.random.default_rng(seed), 4
            old = random.multinomial(6, np.ones(n) / n) / 6
            kind = random.choice(["fees", "fixed costs", "discounts", "ratio"])
            rule = random.choice(["count", "sectors", "trades", "large ones", "budget"])
            g, _ = random_decisions.CONSTRAINTS[rule](random, old)
            options = restricted(random, n) | {
                "constraints": dmdist.Constraint(g, upper=g(old) + 1)
            }
            problem = dmdist.Formula(random_decisions.OBJECTIVES[kind](random, old), n=n)
            with suppress(dmdist.OptionError):
                yield problem.plan(request_of(problem, **options)).model

    check_each(models(), [find_indicators])


def test_centring_on_sum_rows_keeps_every_value_on_them():
    def models():
        for seed in seeds(10):
            slopes = np.random.default_rng(seed).uniform(-0.9, -0.6, (1 + 200 * (seed % 2), 4))
            problem = dmdist.Formula(
                lambda x, A=slopes: np.sqrt(2 + 2 * A[:, :2] @ x[:2]).sum() * x[3], n=4
            )
            row = dmdist.Constraint([1, 1, 0, 0], 1, 1)
            yield problem.plan(request_of(problem, total=7, constraints=row)).model

    check_each(models(), [centre_on_sum_rows])


def quadratic(random, n):
    Q, order = families.matrix(random, n), random.integers(0, n, n)
    kinds = Q, Q + 1e7, Q[np.ix_(order, order)], 1e-40 * Q, np.eye(n) - (np.abs(Q + Q.T) > 1)
    if random.random() < 0.2:
        return dmdist.Formula(lambda x: x @ Q @ x + 1e9, n=n)
    return dmdist.Quadratic(kinds[random.integers(len(kinds))])


def polynomial(random, n):
    if random.random() < 0.3:
        a = random.normal(size=n)
        return dmdist.Formula(lambda x: (a @ x - 0.3) ** 3 + 1e8 * x.sum() ** 2, n=n)
    return random.choice([families.polynomial, families.quadratic])(random, n).problem


def formula(random, n):
    a, b = random.integers(1, 3, (2, n)) + 0.0
    root = random.normal(size=(n, n))
    kinds = (
        lambda x: np.sin(3 * a @ x) + np.exp(b @ x) + 1e9,
        lambda x: 2 - np.sqrt(np.exp(np.cos(5 * x).sum())),
        lambda x: np.log(1 + a @ x**2) - np.log(b @ x + np.sin(x[0])),
        lambda x: -np.prod(x + 1) * np.sqrt(a @ x),
        lambda x: np.sin(a @ x) / np.sqrt(np.sum((root @ x) ** 2)),
        families.formula(random, n).problem,
    )
    drawn = kinds[random.integers(len(kinds))]
    return drawn if isinstance(drawn, dmdist.Problem) else dmdist.Formula(drawn, n=n)


def test_the_passes_to_a_standard_form():
    chain = conversions.to_matrix, *passes.AS_STANDARD_FORM, quadratics.to_graph
    check_each(models_of(quadratic, 150), chain)


def test_the_pass_that_drops_the_grid():
    check_each(models_of(quadratic, 30), (quadratics.relax_integers,))


def test_the_passes_to_a_polynomial():
    check_each(models_of(polynomial, 60), passes.AS_EVALUATED_POLYNOMIAL)


def test_the_passes_to_a_formula():
    large = dmdist.Quadratic(families.matrix(np.random.default_rng(0), 26), np.arange(26.0))
    model = large.plan(request_of(large, max_nonzero=3)).model
    models = model, *models_of(polynomial, 30), *models_of(formula, 30)
    check_each(models, passes.AS_FORMULA)


@pytest.mark.parametrize("chain", [passes.MONOTONE, passes.DENOMINATORS, passes.DUPLICATES])
def test_a_pass_on_a_formula(chain):
    check_each(models_of(formula, 80), chain)


def rewritable(random, n):
    family = random_ratios.FAMILIES[random.integers(len(random_ratios.FAMILIES))]
    return dmdist.Formula(family(random, n), n=n)


def test_the_rewritings_of_a_formula():
    check_each(models_of(rewritable, 200), passes.REWRITINGS)


def test_logarithms_keep_every_point_that_is_no_worse_than_the_known_one():
    applied = 0
    for model in models_of(lambda r, n: dmdist.Formula(random_ratios.desirability(r, n), n=n), 120):
        if model.jumps:
            continue
        model = Presolved(model).then(*passes.MONOTONE).model
        x = points_of(model)[feasible(model, points_of(model))]
        known = np.quantile(values(model, x), 0.2, method="lower") if len(x) else 0.0
        if reduction := in_logarithms(model, known):
            after, applied = Presolved(*reduction), applied + 1
            kept = feasible(after.model, x)
            assert kept[values(model, x) <= known].all()
            mapped = ValueMap(tuple(after.layers)).value(values(after.model, x[kept]))
            np.testing.assert_allclose(mapped, values(model, x[kept]), rtol=1e-9, atol=1e-13)
    assert applied > len(seeds(120)) / 5


def test_the_passes_on_constraints():
    def models():
        kinds = random_constraints.rows, random_constraints.curves, random_constraints.several
        for seed, kind in itertools.product(seeds(40), kinds):
            drawn = random_cardinality if seed % 4 == 0 else random_constraints
            case = drawn.drawn_problem(families.quadratic, kind, seed)
            options = case.space.options | {"m": case.space.m if seed % 2 else None}
            try:
                request = request_of(case.case.problem, constraints=case.drawn.given, **options)
            except dmdist.OptionError:
                continue
            yield request.constraints.stated
        pairs = ["x1 * x2 >= 0.1", "x1 * x2 <= 0.2"], ["x1 + x2 <= 0.5", "-2*x1 - 2*x2 <= -0.5"]
        for given in (*pairs, ["x1 - x2 >= 0.5", "x2 - x3 >= 0.5"]):
            yield request_of(dmdist.Quadratic(np.eye(3)), constraints=given).constraints.stated

    check_each(models(), passes.CONSTRAINTS)


def open_model(random):
    """With loose, missing or unlike bounds; and a lattice that holds all of its feasible set."""
    n = int(random.integers(2, 4))
    units = 4096.0 ** random.integers(0, 2, n) if random.random() < 0.4 else np.ones(n)
    last = np.full(n, 2) if random.random() < 0.3 else random.integers(-2, 3, n)
    matrix = np.vstack([np.eye(n) + 0.25 * np.eye(n)[::-1], last]) / units
    rows = Rows(matrix, np.full(n + 1, -1.0), np.full(n + 1, 2.0), np.zeros(n + 1))
    wide = random.choice([math.inf, 1e6, 2.0])
    lower = random.choice([0.0, -1.0, -wide], n) * units
    total = [(-math.inf, math.inf), (0.5, 0.5), (0.0, 1.5)][random.integers(3) * (units.max() == 1)]
    lattice = np.array(list(itertools.product(np.arange(-4, 4.1, 0.25), repeat=n))) * units
    return Model(lower, wide * units, np.zeros(n, bool), SparseRows.of(total, rows)), lattice


@pytest.mark.parametrize("capping", [bounds.tighten_loose, bounds.cap_total])
def test_the_passes_to_a_simplex(capping):
    chain = [capping if each is bounds.tighten_loose else each for each in passes.TO_SIMPLEX]
    idle = set(chain)
    for seed in seeds(60):
        model, x = open_model(np.random.default_rng(seed))
        for each in chain:
            if reduction := each(model):
                after = Presolved(*reduction)
                kept = feasible(model, x)
                y = np.array([after.forth(point) for point in x])
                assert (feasible(after.model, y) == kept).all(), (seed, each)
                assert after.back(y[kept]) == pytest.approx(x[kept], abs=1e-9)
                model, x = after.model, y[:: 1 + len(y) // 2000]
                idle.discard(each)
        assert model.lower.min() >= 0 and np.ptp(model.rows.total) == 0
    assert not idle


def test_a_pass_that_loses_a_point_or_a_value_is_caught():
    problem = dmdist.Quadratic(np.diag([1.0, 2.0, 3.0]))
    model = problem.plan(request_of(problem, m=4)).model
    doubled = Bordered(2 * model.objective.bordered)
    for wrong in (model.changed(upper=np.full(3, 0.75)), model.changed(objective=doubled)):
        with pytest.raises(AssertionError):
            check(model, (wrong, ()))
