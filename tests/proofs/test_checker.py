"""The checker accepts nothing false, and refuses oversized files."""

import ast
import gzip
import itertools
import shutil
import subprocess
import sys
from collections import Counter
from fractions import Fraction
from pathlib import Path

import numpy as np
import proving
import pytest
from deployment import SAMPLES
from oracles import rational_minimum, seeds
from proving import HORN, TINY, lines_in, proven, rational_grid, value_of, write_lines

import dmdist
from dmdist.proofs import checker, squares, supports, writing
from dmdist.rationals import quadratic_terms

HEAD = ["dmdist-proof 1", "variables 2", "term 1 1 1 1", "weight 2 1", "minimum 0 0"]


def test_it_is_short_and_imports_the_standard_library_alone():
    source = Path(checker.__file__).read_text()
    imports = [n for n in ast.walk(ast.parse(source)) if isinstance(n, ast.Import | ast.ImportFrom)]
    modules = {getattr(node, "module", node.names[0].name).split(".")[0] for node in imports}
    assert len(source.splitlines()) < 300 and modules <= sys.stdlib_module_names


def test_a_copy_runs_by_itself_with_the_three_exit_codes(tmp_path):
    copy, good = shutil.copy(checker.__file__, tmp_path), SAMPLES / "proof-1-supports.proof"
    better = [line.replace("minimum 0 0", "minimum 1 0") for line in lines_in(good)]
    files = good, write_lines(tmp_path / "better", better), tmp_path / "absent"
    runs = [subprocess.run([sys.executable, "-IS", copy, f], capture_output=True) for f in files]
    assert [run.returncode for run in runs] == [0, 1, 2]
    assert dmdist.verify(good).digest.encode() in runs[0].stdout


@pytest.mark.parametrize(
    ("name", "optimum", "word"),
    [
        ("supports", 0, "branch"),
        ("squares", Fraction(2520, 7381), "cover"),
        ("bisection", Fraction(1, 27), "split"),
    ],
)
def test_the_committed_samples_are_accepted(name, optimum, word):
    path = SAMPLES / f"proof-1-{name}.proof"
    accepted = dmdist.verify(path)
    assert any(line.startswith(word) for line in lines_in(path))
    assert accepted.lower <= optimum <= accepted.upper < accepted.lower + 1e-3


def test_no_tree_closes_above_the_minimum_and_every_full_one_closes_at_it():
    def closes(face, z, random):
        if not face.candidates or (face.closes(z) and random.random() < 0.7):
            return face.closes(z)
        p = random.choice(list(face.candidates))
        return closes(face.including(p), z, random) and closes(face.without(p), z, random)

    for seed in seeds(150):
        random = np.random.default_rng(seed)
        Q = proving.rational_matrix(random, random.integers(1, 6))
        top, least = checker.root(len(Q), quadratic_terms(Q)), rational_minimum(Q)
        assert closes(top, least, random) and not closes(top, least + TINY**4, random), seed


def test_the_excess_is_below_the_objective_and_squares_cover_nothing_false():
    outcomes = Counter()
    for seed in seeds(150):
        random = np.random.default_rng(seed)
        Q = proving.rational_matrix(random, 4)
        top, least = checker.root(4, quadratic_terms(Q)), rational_minimum(Q)
        local = supports.descend(top, np.eye(4)[seed % 4])
        above = least + abs(least) / 1000 + TINY**4
        for p, z in ((local.point, local.value), ({}, above), ({}, least - abs(least) / 10)):
            if not supports._is_stationary(top, p or local.point):
                continue
            variables, R = top.excess(z, p, K := 1 << 200)
            for x in rational_grid(4, 3):
                d = [x[j] - Fraction(p.get(j, 0), sum(p.values()) or 1) for j in variables]
                assert np.dot(d, np.dot(np.array(R, object), d)) <= (x @ Q @ x - z) * K * top.scale
            # These fit a matrix that is a little larger, as a forger's would.
            lifted = [
                [r + (j == k) * abs(r) // 50 for k, r in enumerate(R[j])] for j in range(len(R))
            ]
            for matrix in (R, lifted):
                found = squares.Balanced(matrix).rounded_squares([j in p for j in variables], 30)
                covered = top.covered(z, p, [(w / (K * top.scale), c) for w, c in found or ()])
                assert z <= least or not covered, seed
                outcomes[bool(found), z <= least, covered] += 1
    assert outcomes[True, True, True] > 50 and outcomes[True, False, False] > 20


def test_a_tangent_must_be_at_a_stationary_point_of_the_face_and_no_lower_than_the_claim():
    top = checker.root(3, quadratic_terms(proving.fractions(np.eye(3))))
    centre, third = dict.fromkeys(range(3), 1), Fraction(1, 3)
    assert top.excess(third, centre, 1)
    for face, z, p in (
        (top, third, {0: 1, 1: 1}),
        (top, third + TINY, centre),
        (top.without(2), third, centre),
    ):
        with pytest.raises(checker.Refuted):
            face.excess(z, p, 1)


def test_a_square_with_a_negative_weight_covers_nothing():
    top = checker.root(1, {(0, 0): Fraction(-1)})
    assert not top.covered(Fraction(0), {}, [(Fraction(-1), [1])])


def test_bernstein_coefficients_give_the_polynomial_on_every_half():
    for seed in seeds(30):
        random = np.random.default_rng(seed)
        n, degree = random.integers(2, 4), int(random.integers(3, 6))
        terms = dmdist.Polynomial(proving.polynomial(random, n, degree)).exact_terms()
        cell, vertices = checker.root(n, terms), proving.fractions(np.eye(n))
        lists = itertools.combinations_with_replacement(range(n), degree)
        places = {m: k for k, m in enumerate(lists)}
        for _ in range(5):
            i, j = random.choice(n, 2, replace=False).tolist()
            cell, vertices[j] = cell.half(i, j), (vertices[i] + vertices[j]) / 2
        shares = proving.fractions(random.integers(1, 9, n).astype(object))
        shares /= shares.sum()
        tensor = itertools.product(range(n), repeat=degree)
        mean = value_of({m: cell.coefficients[places[tuple(sorted(m))]] for m in tensor}, shares)
        assert mean / cell.scale == value_of(terms, shares @ vertices)


def end_of_subtree(lines, start):
    opened = 1
    while opened:
        word = lines[start].split()[0]
        opened += (word in ("branch", "split")) - (word in ("close", "cover"))
        start += 1
    return start


def changed(lines, random):
    """A dropped, repeated or closed subtree; another entry, claim or number; or a cut."""
    claim = next(k for k, line in enumerate(lines) if line.startswith(("minimum", "maximum")))
    start = random.integers(claim + 1, len(lines) - 1)
    end, kind = end_of_subtree(lines, start), random.integers(7)
    if kind < 3:
        return lines[:start] + [[], lines[start:end] * 2, ["close"]][kind] + lines[end:]
    if kind == 3:
        return lines[: random.integers(len(lines))]
    k = [random.integers(2, claim), claim, start][kind - 4]
    words = lines[k].split()
    if len(words) > 1:
        place = 1 if kind < 6 else random.integers(1, len(words))
        step = [TINY, -TINY, 1, -1, Fraction(1, 10), -5][random.integers(6)]
        words[place] = str(Fraction(words[place]) + step)
    return [*lines[:k], " ".join(words), *lines[k + 1 :]]


@pytest.mark.parametrize("kind", ["supports", "squares", "bisection"])
def test_a_changed_proof_is_accepted_only_if_its_claim_still_holds(kind, tmp_path, force):
    if kind == "squares":
        force("exact stationary", squares_everywhere=True)
    path, outcomes = tmp_path / "a.proof", Counter()
    for seed in seeds(12):
        random = np.random.default_rng(seed)
        problem = dmdist.Quadratic(proving.rational_matrix(random, 5) + 2 * np.eye(5, dtype=object))
        if kind == "bisection":
            problem = dmdist.Polynomial(proving.polynomial(random, 3, 3))
        proven(problem, path)
        lines = lines_in(path)
        for _ in range(60):
            try:
                claim = dmdist.verify(write_lines(path, changed(lines, random)), quiet=True)
            except (dmdist.ProofError, dmdist.FileError) as error:
                outcomes[type(error)] += 1
                continue
            outcomes["accepted"] += 1
            if kind == "bisection":
                least = min(value_of(claim.terms, x) for x in [claim.x, *rational_grid(3, 12)])
            else:
                least = rational_minimum(proving.matrix_of(5, claim.terms))
            assert claim.lower <= least and value_of(claim.terms, claim.x) == claim.upper
    assert len(outcomes) == 3 and min(outcomes.values()) > 20


def test_a_file_that_is_cut_or_spoilt_anywhere_is_unreadable(tmp_path):
    whole, path = (SAMPLES / "proof-1-supports.proof").read_bytes(), tmp_path / "a.proof"
    text = gzip.decompress(whole)
    cuts = [content[:k] for content in (whole, text) for k in range(len(content))]
    for content in [*cuts, whole + whole, text + b"close\n", whole[:-5] + b"\0" * 5]:
        path.write_bytes(content)
        with pytest.raises(dmdist.FileError, match="unreadable"):
            dmdist.verify(path)
    path.write_bytes(text.replace(b"\n", b"\r\n"))
    assert dmdist.verify(path, HORN).verdict == "boundary"


def unrelated_denominators():
    digits = np.random.default_rng(0).integers(1, 10, (40, 20_000)).astype(str)
    return [f"term 1/{''.join(row)} {j + 1}" for j, row in enumerate(digits)]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ([*HEAD[:2], "term " + "7" * 100_001 + " 1"], "up to 100,000 digits"),
        ([*HEAD[:2], "term 1e999999999 1"], "no number"),
        ([HEAD[0], "variables 1001"], "amiss"),
        ([*HEAD, *["split 1 2"] * 5000], "1,000 deep"),
        ([*HEAD, *["split 1 2", "close"] * 5000], "1,000 deep"),
        ([*HEAD, "close\n" * 5_000_000], "100-fold"),
        ([HEAD[0], "variables 1000", *HEAD[2:]], "too many coefficients"),
        ([HEAD[0], "variables 1000", "term " + "9" * 90_000, *HEAD[3:]], "too long"),
        ([HEAD[0], "variables 50", *unrelated_denominators(), *HEAD[3:]], "too long"),
        ([*HEAD[:4], "term 1 2", *HEAD[4:], "close", "end"], "lacks"),
        (["dmdist-proof 2"], "newer dmdist"),
        ([*HEAD[:2], "term \x1b[2J 1"], r"\\x1b"),
    ],
)
def test_a_file_past_a_limit_is_refused(lines, cause, tmp_path):
    with pytest.raises(dmdist.FileError, match=cause):
        dmdist.verify(write_lines(tmp_path / "a.proof", lines))


def test_a_very_regular_tree_is_written_within_the_ratio(tmp_path):
    writing.write_proof(tmp_path / "a.proof", [], [b"close\n" * 100_000] * 10)
    assert next(checker.lines_of(tmp_path / "a.proof")) == ["dmdist-proof", "1"]
