"""Kernel models: their Taylor models against sampling, and their optima against a lattice."""

import math

import mpmath
import numpy as np
import pytest
from fitted_models import trials
from forcing import box_node, first_plan_of
from oracles import grid_points, seeds
from scipy.stats import norm
from sklearn.decomposition import PCA
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.kernel_ridge import KernelRidge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.svm import SVR

import dmdist
from dmdist.relaxations.fitted import radial
from dmdist.tree.search import Budget, Incumbent

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

KERNELS = {
    math.inf: lambda r: mpmath.exp(-(r**2) / 2),
    2.5: lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * mpmath.exp(-(mpmath.sqrt(5)) * r),
    1.5: lambda r: (1 + 3**0.5 * r) * mpmath.exp(-(mpmath.sqrt(3)) * r),
    -0.3: lambda r: (1 + r**2 / 0.6) ** -0.3,
}


@pytest.mark.parametrize("p", KERNELS)
def test_a_kernels_remainders_hold_and_are_close_at_short_range(p):
    k = KERNELS[p]
    with mpmath.workdps(40):
        second, fourth = -mpmath.diff(k, 0, 2), mpmath.diff(k, 0, 4)
        for r in map(mpmath.mpf, np.geomspace(0.02, 20, 25)):
            squares = [2 * (1 - k(r))]
            squares.append(squares[0] + r**2 * second + 2 * r * mpmath.diff(k, r))
            squares.append(squares[1] + r**4 * fourth / 4 - r**2 * (mpmath.diff(k, r, 2) + second))
            for square, bound in zip(
                squares[: 2 if p == 1.5 else 3], radial.remainders(p, float(r))
            ):
                assert square <= bound**2 * (1 + 1e-9) and (r > 0.03 or bound**2 < 1.1 * square)
            for aside in (0, 0.05, 0.3, 1):
                third = mpmath.diff(lambda t, aside=aside: k(mpmath.hypot(t, aside)), r, 3)
                assert abs(third) <= radial.steepest_third(p)


def process(random, n):
    """Long scales and little noise make the weights cancel."""
    scales = 10.0 ** random.uniform(-1, 0.7) * random.uniform(0.5, 2, n)
    shape = [
        *(kernels.RBF(scales), kernels.Matern(scales, nu=1.5), kernels.Matern(scales, nu=2.5)),
        kernels.RationalQuadratic(scales[0], random.uniform(0.2, 3)),
    ][random.integers(4)]
    kernel = 10.0 ** random.uniform(-1, 2) * shape
    kernel = [kernel, kernel + 3.0, kernel + kernels.WhiteKernel(0.01)][random.integers(3)]
    alpha = 10.0 ** random.uniform(-6, -1)
    model = GaussianProcessRegressor(kernel, alpha=alpha, optimizer=None, normalize_y=True)
    return model.fit(*trials(random, n, int(random.integers(1, 30)) + 1))


def improvement(mean, sd):
    z = (mean - 1.0) / sd
    return sd * (z * norm.cdf(z) + norm.pdf(z))


FORMS = {
    "mean": lambda mean, sd: mean,
    "deviation": lambda mean, sd: sd,
    "confidence": lambda mean, sd: mean + 2 * sd,
    "improvement": improvement,
}


def drawn(form, seed):
    """A function of a row for each point, and its number of variables."""
    random = np.random.default_rng(seed)
    n, sign = int(random.integers(2, 5)), random.choice([-1, 1])
    if form in FORMS:
        model, sign = process(random, n), -1 if form == "improvement" else sign
        if seed % 3 == 2:  # Its features are then not all affine, nor do they fill their space.
            return (
                lambda X: (
                    sign
                    * FORMS[form](*model.predict(np.column_stack([X[:, :1] ** 2, X[:, 1:]]), True))
                ),
                n,
            )
        return lambda X: sign * FORMS[form](*model.predict(X, return_std=True)), n
    before = [StandardScaler(), PCA(n - 1), PolynomialFeatures(), "passthrough"][seed % 4]
    last = (
        SVR(C=10.0 ** random.integers(3)) if form == "support" else KernelRidge(1e-5, kernel="rbf")
    )
    model = make_pipeline(before, last).fit(*trials(random, n, 30))
    return lambda X: sign * model.predict(X), n


@pytest.mark.parametrize("form", [*FORMS, "support", "ridge"])
def test_no_box_is_bounded_above_a_point_of_it(form):
    narrowing = []
    for seed in seeds(12):
        (f, n), random = drawn(form, seed), np.random.default_rng(seed)
        # A slight tilt keeps presolve from taking the root off a deviation.
        problem = dmdist.Formula(lambda x, f=f: f(x[None, :])[0] + 1e-12 * x[0], n=n)
        plan = first_plan_of(problem, local_search=False)
        search, gaps = plan.search, []
        assert search.method.bounding == "kernel"
        for width in np.geomspace(1, 1e-3, 12):
            corner = (1 - width) * random.dirichlet(np.ones(n))
            points = corner + width * grid_points(n, [0, 0, 200, 30, 12][n])
            node = box_node(corner, corner + width * random.uniform(0.6, 1, n))
            points = points[(points <= node[0, -n:]).all(axis=1)]
            step = search.advance(node, Incumbent(math.inf, points[0]), Budget(1))
            bound = min([step.counters.floor, *step.frontier[:, 0]]) + plan.offset.constant
            values = f(points)
            assert bound <= values.min() + 1e-7, (seed, width)
            gaps.append(values.min() - bound)
        narrowing.append(gaps[-1] / gaps[0])
    assert np.median(narrowing) < 1e-2


@pytest.mark.parametrize("m", [None, 12])
@pytest.mark.parametrize("form", [*FORMS, "support", "ridge"])
def test_the_optimum_is_no_worse_than_a_lattices(form, m):
    closed = []
    for seed in seeds(6):
        (f, n), (g, size) = drawn(form, seed), drawn("mean", seed)
        points = grid_points(n, m or [0, 0, 2000, 120, 30][n])
        level = np.median(g(points)) + 1e-6 if seed % 2 else math.inf
        limit = [lambda x, g=g, level=level: g(x[None, :])[0] <= level] * (seed % 2)
        problem = dmdist.Formula(lambda x, f=f: f(x[None, :])[0], n=size)
        options = {"tol": 1e-5, "node_limit": 200_000, "backend": "serial"}
        result = dmdist.minimize(problem, m=m, constraints=limit, **options)
        least = f(points[g(points) <= level]).min()
        assert result.bound <= least + 1e-7 and result.fun <= least + 1e-5, seed
        assert result.fun == f(result.x[None, :])[0]
        closed.append(result.success)
    assert np.mean(closed) >= 0.9  # A deviation with short length scales can stay open.
