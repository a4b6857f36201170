"""Exact answers against enumeration and published values, and proofs under limits."""

import json
from collections import Counter
from fractions import Fraction

import numpy as np
import pandas as pd
import proving
import pytest
from deployment import SLOW
from oracles import rational_minimum, seeds
from proving import HORN, TINY, lines_in, proven, rational_grid, value_of

import dmdist
from benchmarks.instances import nearly_convex, nowak, sample_covariance
from dmdist.proofs import supports

VERDICTS = {-1: "not_copositive", 0: "boundary", 1: "strictly_copositive"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.proof"


@pytest.fixture(params=["tree", "squares", "unguided"])
def way(request, monkeypatch, force):
    if request.param == "squares":
        force("exact stationary", squares_everywhere=True)
    if request.param == "unguided":

        def from_a_vertex(self, x):
            vertex = self.top.including(0)._replace(candidates={})
            return supports.descend(vertex, np.eye(self.n)[0])

        monkeypatch.setattr(supports.SupportProof, "near", from_a_vertex)
    return request.param


def test_a_quadratics_optimum_is_enumerations_exactly(way, path):
    words = Counter()
    for seed in seeds(120):
        random = np.random.default_rng(seed)
        n, sign = random.integers(1, 7), [1, -1][seed % 3 == 0]
        Q, c = proving.rational_matrix(random, n), random.integers(-1, 2, n) * (seed % 2)
        skew = np.triu(random.integers(0, 3, (n, n)), 1).astype(object)
        problem = dmdist.Quadratic(Q + skew - skew.T, c)
        result, claim = proven(problem, path, "minimize" if sign > 0 else "maximize")
        best = sign * rational_minimum(sign * (Q + proving.fractions((c + c[:, None]) / 2)))
        assert claim.lower == claim.upper == best == claim.x @ Q @ claim.x + c @ claim.x, seed
        assert result.success and result.fun == float(best) and sign * result.bound <= sign * best
        words.update(line.split()[0] for line in lines_in(path))
    assert words["cover" if way == "squares" else "branch"] > 20


def test_exact_verdicts_are_enumerations_on_and_next_to_the_boundary(way, path):
    for seed in seeds(40):
        random = np.random.default_rng(seed)
        Q = proving.rational_matrix(random, random.integers(1, 7))
        Q = (Q - rational_minimum(Q)) * Fraction(10) ** int(random.choice([0, 0, 500, -500]))
        for sign, verdict in VERDICTS.items():
            moved = Q + sign * TINY * (np.abs(Q).max() or 1)
            result = dmdist.copositivity(moved, proof=path)
            assert result.verdict == dmdist.verify(path, moved, quiet=True).verdict == verdict, seed
            assert result.exact.bound <= rational_minimum(moved) <= result.exact.fun
            assert (result.witness is None) == (sign > 0)
            if sign <= 0:
                x = result.witness
                assert min(x) >= 0 and sum(x) == 1 and np.sign(x @ moved @ x) == sign


def test_a_polynomials_bound_is_within_tol_and_below_every_grid_point(path):
    for seed in seeds(40):
        random = np.random.default_rng(seed)
        n, sign = int(random.integers(1, 5)), [1, -1][seed % 2]
        terms = proving.polynomial(random, n, int(random.integers(3, 5)))
        options = {"tol": 1e-8 * float(max(terms.values()))} if seed % 3 else {}
        sense = "minimize" if sign > 0 else "maximize"
        result, claim = proven(dmdist.Polynomial(terms), path, sense, **options)
        bound, reached = (claim.lower, claim.upper)[::sign]
        assert 0 <= claim.upper - claim.lower <= options.get("tol", result.tol)
        assert reached == sum(
            c * np.prod(np.array(claim.x) ** np.array(p, object)) for p, c in terms.items()
        )
        assert all(sign * value_of(claim.terms, x) >= sign * bound for x in rational_grid(n, 8))


def test_a_tolerance_beyond_doubles_is_proven(path):
    _, claim = proven(dmdist.Formula("x1*x2*x3"), path, "maximize", tol=1e-22)
    assert claim.lower <= Fraction(1, 27) <= claim.upper < claim.lower + Fraction(1, 10**22)
    with pytest.raises(dmdist.OptionError, match="larger tol"):
        proven(dmdist.Formula("x1*x2*x3"), path, "maximize", tol=1e-60)


def test_the_public_copositive_matrices(data, path):
    labels = {"Interior": 1, "Boundary": 0, "Cop": -1}
    files = sorted((data / "copositive").iterdir())
    for file in files:
        Q, sign = dmdist.read_matrix(file, exact=True).values, labels[file.stem.split("_")[-1]]
        for shift in [0] if sign else [0, 1, -1]:
            result = dmdist.copositivity(Q + shift * TINY, exact=True, proof=path)
            claim = dmdist.verify(path, Q + shift * TINY if shift else file, quiet=True)
            assert result.verdict == claim.verdict == VERDICTS[sign + shift], file.name
    assert len(files) == 81


@pytest.mark.parametrize("sizes", [range(17), pytest.param(range(17, 25), marks=SLOW)])
def test_the_published_maxima_of_circulants(sizes, data, path):
    cases = json.loads((data / "quadratic/circulants.json").read_text())
    for case in (cases := [case for case in cases if case["n"] in sizes]):
        rows = [np.roll(list(map(Fraction, case["first_row"])), k) for k in range(case["n"])]
        _, claim = proven(dmdist.Quadratic(rows), path, "maximize")
        assert claim.lower == claim.upper == Fraction(case["maximum"])
    assert len(cases) > 5


def singular_at_the_centre():
    B = np.random.default_rng(0).integers(-5, 6, (40, 9))
    return (B - np.roll(B, 1, axis=0)) @ (B - np.roll(B, 1, axis=0)).T


@pytest.mark.parametrize(
    "Q",
    [
        np.eye(60),
        sample_covariance(50, 0),
        sample_covariance(30, 0)[np.ix_(*[np.arange(33) % 30] * 2)],
        singular_at_the_centre(),
        nearly_convex(40, 0),
    ],
    ids=["identity", "covariance", "duplicates", "singular", "nearly convex"],
)
def test_a_large_support_needs_no_large_tree(Q, path):
    plain = dmdist.minimize(dmdist.Quadratic(Q), backend="serial")
    _, claim = proven(dmdist.Quadratic(Q), path, node_limit=plain.nodes + 10_000)
    assert claim.lower == claim.upper and float(claim.lower) == pytest.approx(plain.fun, abs=1e-7)


TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 3)))
EXACT = proving.fractions(TABLE.values)


def in_a_loop(x):
    y = np.zeros(3)
    for i in range(3):
        y[i] = x[i] - x[i - 1] / 3
    return (y**2).sum()


@pytest.mark.parametrize(
    ("formula", "exactly"),
    [
        (
            "x1^2/3 + 0.1*x2*x3 - (1/7)^2",
            lambda x: x[0] ** 2 / 3 + x[1] * x[2] / 10 - Fraction(1, 49),
        ),
        (
            "x @ (A.T @ A) @ x * k + [0.1, 2, -1/3] @ x",
            lambda x: sum((EXACT @ x) ** 2) / 3 + x[0] / 10 + 2 * x[1] - x[2] / 3,
        ),
        ("abs(x1 - 0.3)^2 * x3", lambda x: (x[0] - Fraction(3, 10)) ** 2 * x[2]),
        (lambda x: (TABLE @ x).var(), lambda x: sum((EXACT @ x - sum(EXACT @ x) / 30) ** 2) / 29),
        (lambda x: np.linalg.norm(TABLE.values @ x - 1) ** 2, lambda x: sum((EXACT @ x - 1) ** 2)),
        (lambda x: 0.1 * np.prod(x + 0.7), lambda x: Fraction(0.1) * np.prod(x + Fraction(0.7))),
        (in_a_loop, lambda x: sum((x - np.roll(x, 1) / 3) ** 2)),
    ],
)
def test_a_formula_is_expanded_with_nothing_rounded(formula, exactly, path):
    constants = {"A": TABLE, "k": Fraction(1, 3)} if isinstance(formula, str) else None
    _, claim = proven(dmdist.Formula(formula, n=3, constants=constants), path)
    assert all(value_of(claim.terms, x) == exactly(np.array(x)) for x in rational_grid(3, 4))


@pytest.mark.parametrize(
    "Q",
    [
        [[2**60 + 1, -(2**60)], [-(2**60), 2**60 - 1]],
        np.array([[2**60 + 1, -(2**60)], [-(2**60), 2**60 - 1]]),
        pd.DataFrame({0: [2**60 + 1, -(2**60)], 1: [-(2.0**60), 2.0**60]}),
        [[0.1, Fraction(-1, 10)], [Fraction(-1, 10), Fraction(1, 10)]],
    ],
)
def test_entries_that_no_double_holds_are_kept(Q, path):
    rows = Q.astype(object).values if hasattr(Q, "columns") else np.array(Q, object)
    least = rational_minimum(rows)
    assert least != 0 and proven(dmdist.Quadratic(Q), path)[1].lower == least
    assert dmdist.copositivity(Q, exact=True).verdict == VERDICTS[np.sign(least)]


def test_an_exact_verdict_is_stored_whole(tmp_path):
    result = dmdist.copositivity(HORN * 10**5000 - 1, exact=True)
    result.save(tmp_path / "r.json")
    loaded = dmdist.CopositivityResult.load(tmp_path / "r.json")
    assert loaded.exact == result.exact and "not_copositive" in repr(loaded) and loaded.fun == -1


BOWL = dmdist.Quadratic(np.eye(3))


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (dmdist.Formula("x @ log(x)", n=3), {}),
        (dmdist.Formula("x1 / (1 + x2)"), {}),
        (dmdist.Formula("sqrt(x1 - x2)^2"), {}),
        (dmdist.Formula(lambda x: max(x), n=3), {}),
        (dmdist.DM(np.sum, n=3), {"tol": 0.1}),
        (BOWL, {"m": 5}),
        *[(BOWL, {name: 0.1}) for name in ("eps", "lower")],
        (BOWL, {"upper": 0.5}),
        *[(BOWL, {name: 2}) for name in ("total", "max_nonzero")],
        (BOWL, {"lower": -1}),
        (BOWL, {"total": (0, 1)}),
        (BOWL, {"constraints": "x1 <= 0.2"}),
    ],
)
def test_anything_else_is_refused_before_the_search(problem, options, path):
    with pytest.raises(dmdist.DmdistError, match="Exact proofs are for a Quadratic"):
        dmdist.minimize(problem, proof=path, callback=pytest.fail, **options)
    assert not path.exists()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda path: dmdist.copositivity(HORN, exact=True, tol=1e-9), "no tolerance"),
        (lambda path: dmdist.copositivity([[1, np.nan], [0, 1]], exact=True), "finite real"),
        (lambda path: dmdist.copositivity([[1, 2], [3]], exact=True), "equal length"),
        (lambda path: dmdist.copositivity([[1j]], exact=True), "complex"),
        (lambda path: dmdist.copositivity([1, 2], exact=True), "square"),
        (lambda path: dmdist.copositivity(np.eye(1001), exact=True), "1,000"),
        (lambda path: dmdist.copositivity([[10**100_001]], exact=True), "100,000 digits"),
        (lambda path: dmdist.minimize(dmdist.Formula("sum(x^5)", n=40), proof=path), "too large"),
        (lambda path: dmdist.minimize(BOWL, proof=path, checkpoint=path), "same file"),
        (lambda path: dmdist.minimize(BOWL, proof=path / "none" / "a"), "Cannot write"),
        (lambda path: dmdist.trade_off(BOWL, at_least=[1, 2, 3], proof=path), "constraint"),
        (lambda path: dmdist.max_clique(np.zeros((2, 2)), proof=path), "takes no proof"),
    ],
)
def test_misuse_is_named(call, cause, path):
    with pytest.raises(dmdist.DmdistError, match=cause):
        call(path)


@pytest.mark.parametrize(
    "problem", [dmdist.Quadratic(nowak(30, 0.8, 0)), dmdist.Formula("sum(x^4) + x1*x2*x3", n=4)]
)
def test_a_proof_is_built_over_many_stops_and_none_leaves_a_file(problem, path, tmp_path):
    checkpoint, stops = tmp_path / "a.ckpt", Counter()
    options = {"proof": path, "checkpoint": checkpoint, "backend": "serial", "node_limit": 70}
    results = []
    while not (result := dmdist.minimize(problem, **options)).success:
        assert list(tmp_path.iterdir()) == [checkpoint] and "No proof" in result.message
        stops["exact" in result.bounding] += 1
        results.append(result)
    claim = dmdist.verify(path, problem)
    assert stops[True] > 3 and stops[False] > 0
    assert all(each.bound <= claim.upper and each.fun >= claim.lower - 1e-12 for each in results)
    path.unlink()
    assert dmdist.minimize(problem, **options).nodes == result.nodes and path.exists()
    with pytest.raises(dmdist.CheckpointError, match="holds an exact proof"):
        dmdist.minimize(problem, checkpoint=checkpoint)


def test_a_checkpoint_tells_matrices_apart_that_doubles_cannot(tmp_path):
    options = {"exact": True, "checkpoint": tmp_path / "a.ckpt"}
    assert dmdist.copositivity(HORN, **options).verdict == "boundary"
    with pytest.raises(dmdist.CheckpointError, match="exact problem differs"):
        dmdist.copositivity(HORN - TINY, **options)


def test_a_stop_gives_no_verdict_and_keeps_an_older_proof(path):
    def stop_once_exact(so_far):
        if "exact" in so_far.search.bounding:
            raise StopIteration

    dmdist.copositivity(HORN + 1, proof=path)
    result = dmdist.copositivity(HORN, proof=path, callback=stop_once_exact)
    assert (result.verdict, result.status, result.witness) == ("undecided", "interrupted", None)
    assert dmdist.verify(path, HORN + 1).verdict == "strictly_copositive"


def test_each_run_of_a_sweep_has_its_own_proof(path):
    dmdist.sweep(dmdist.Formula("-x1*x2*x3"), tol=[1e-3, 1e-6], proof=path)
    first, second = (dmdist.verify(path.with_stem(f"a.{k}")) for k in (1, 2))
    assert second.upper - second.lower <= 1e-6 < first.upper - first.lower <= 1e-3
