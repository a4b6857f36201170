"""Each bound on a formula's node, against the values in that node."""

import families
import forcing
import numpy as np
import pytest
from deployment import SLOW
from oracles import grid_points, seeds
from random_formulas import SMOOTH, random_convex_formula, random_formula

import dmdist
from dmdist.relaxations.lp.search import LPSearch
from dmdist.tree.nodes import BOX
from dmdist.tree.run import BOUND
from dmdist.tree.search import Budget, Incumbent

FINE = 10**9


def nodes_and_their_points(f, n, random):
    """Roots of many sizes, on a grid so fine that it stands for the whole box."""
    problem = dmdist.Formula(f, n=n)
    for size in (1.0, 0.1, 1e-3):
        corner = random.multinomial(FINE - int(size * FINE), random.dirichlet(np.ones(n) / 2))
        weights = random.dirichlet(np.ones(n) / 3, 25)
        points = corner + np.array([random.multinomial(int(size * FINE), w) for w in weights])
        box = {"lower": points.min(axis=0) / FINE, "upper": points.max(axis=0) / FINE}
        plan = forcing.first_plan_of(problem, m=FINE, local_search=False, **box)
        yield plan, points, np.array([f(point / FINE) for point in points])


def test_cutting_planes_keep_every_good_point_in_a_node_whose_bound_is_below_it(force):
    force(formula_relaxation="lp")
    tried = 0
    for seed in seeds(120):
        random = np.random.default_rng(seed)
        n = int(random.integers(2, 6))
        for plan, points, values in nodes_and_their_points(random_formula(random, n, 4), n, random):
            search = plan.search
            if not isinstance(search, LPSearch) or plan.offset.constant:
                continue
            start = Incumbent(np.median(values), search.seed(None))
            nodes, best, _ = search.advance(
                search.root(), start, Budget(int(random.integers(1, 9)))
            )
            rounding, tried = 1e-11 * (1 + np.abs(values).max()), tried + 1
            lo, hi = (nodes[:, BOX + k * len(search.relaxed.entries) :][:, :n] for k in (0, 1))
            for point, value in zip(map(plan.stage.recipe.presolved.forth, points * 1.0), values):
                inside = ((lo <= point) & (point <= hi)).all(axis=1)
                bound = nodes[inside, BOUND].min(initial=best.value - 1e2 * rounding)
                assert bound <= value + rounding, seed
    assert tried > len(seeds(120))


def test_the_second_order_bound_is_valid_and_errs_by_the_cube_of_the_width(force):
    random = np.random.default_rng(0)
    centres, heights = random.dirichlet(np.ones(4), 25), random.normal(size=25)

    def bumps(x):
        return heights @ np.exp(-0.5 * ((x - centres) ** 2).sum(axis=1))

    def error(width):
        middle = np.full(4, FINE // 4)
        points = middle + (grid_points(4, 16, upper=0.5) - 0.25) * 4 * width * FINE
        problem = dmdist.Formula(bumps, n=4)
        search = forcing.first_plan_of(
            problem, m=FINE, branching="bisect", local_search=False
        ).search
        node = search.root()
        node[0, BOX:] = np.concatenate([points.min(axis=0), points.max(axis=0)]).round()
        nodes = search.advance(node, Incumbent(100.0, middle * 1.0), Budget(1)).frontier
        return min(bumps(point / FINE) for point in points) - nodes[:, BOUND].min()

    first_order = error(0.01)
    force(always_second_order=True)
    assert 0 <= error(0.01) < first_order / 5


@pytest.mark.parametrize("way", forcing.WAYS[1:])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_grid_is_solved_and_the_whole_simplex_is_bracketed(way, sign, force):
    way(force)
    parts = SMOOTH if way is forcing.second_order_bounds else None
    for seed in seeds(60):
        random = np.random.default_rng([seed, 1])
        n, m = int(random.integers(2, 5)), int(random.choice([7, 11, 13]))
        f, bounds = random_formula(random, n, parts=parts), families.random_bounds(random, n, m)
        problem = dmdist.Formula(lambda x, f=f: sign * f(x), n=n)
        least = min(sign * f(x) for x in grid_points(n, m, **bounds))
        options = {"local_search": bool(seed % 2), "backend": "serial", **bounds}
        on_grid = dmdist.minimize(problem, m=m, **options)
        assert on_grid.success and on_grid.fun == pytest.approx(least, rel=1e-9, abs=1e-9), seed
        whole = dmdist.minimize(problem, tol=1e-5, node_limit=2000, **options)
        assert whole.bound <= least + 1e-9 * (1 + abs(least)), seed
        assert whole.fun == sign * f(whole.x)


@SLOW
def test_convex_formulas_close_at_the_root_below_every_sampled_value(force):
    forcing.tangent_planes(force)
    at_root = 0
    for seed in seeds(100):
        random = np.random.default_rng(seed)
        n, m = int(random.integers(2, 5)), 9
        f, scale = random_convex_formula(random, n), 10.0 ** random.integers(-6, 7)
        bounds = families.random_bounds(random, n, m)
        problem = dmdist.Formula(lambda x, f=f, scale=scale: scale * f(x), n=n)
        result, points = dmdist.minimize(problem, **bounds), grid_points(n, m, **bounds)
        near = [result.x + share * (x - result.x) for x in points for share in (1e-4, 1e-2)]
        least = min(map(f, points))
        rounding = 1e-12 * (1 + abs(least))
        assert result.success and result.bound / scale <= min(least, *map(f, near)) + rounding, seed
        on_grid = dmdist.minimize(problem, m=m, **bounds)
        assert on_grid.fun / scale == pytest.approx(least, rel=1e-9, abs=1e-9), seed
        at_root += result.nodes <= 1 or result.bounding not in ("linear", "lp", "tangent")
    assert at_root > 0.9 * len(seeds(100))
