"""How results show, and how they are stored."""

import json
import os

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from deployment import SAMPLES
from families import ENDLESS, endless

import dmdist

ODD_NAMES = ["<script>alert(1)</script>", "\x1b[2Jred", "=SUM(A1)"]
FRAME = pd.DataFrame(np.diag([1.0, 2.0, 2.0]), ODD_NAMES, ODD_NAMES)


def answers():
    return [
        dmdist.minimize(dmdist.Quadratic(FRAME), m=4),
        dmdist.max_clique(nx.complete_graph(ODD_NAMES)),
        dmdist.copositivity(FRAME - 1),
    ]


def test_names_carry_through_and_stay_text():
    for answer in answers():
        assert "&lt;script&gt;" in answer._repr_html_() and "<script" not in answer._repr_html_()
        assert "\\x1b[2Jred" in repr(answer) and "\x1b" not in repr(answer)


def test_a_printed_result_lists_what_is_not_0_and_counts_the_rest():
    problem = dmdist.Quadratic(np.diag(np.arange(1.0, 131)))
    shown = repr(dmdist.minimize(problem, upper=[1.0] * 25 + [0.0] * 105))
    assert "x25 " in shown and "x26 " not in shown and shown.endswith("(105 others)  0")
    shown = repr(dmdist.minimize(problem))
    assert "x100 " in shown and "x101 " not in shown and "(30 smaller)" in shown


def test_each_kind_of_result_loads_as_it_was_saved(tmp_path):
    unbounded = dmdist.maximize(endless(), **ENDLESS, node_limit=0)
    assert unbounded.bound == np.inf
    for answer in [*answers(), unbounded]:
        answer.save(tmp_path / "result.json")
        json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
        loaded = type(answer).load(tmp_path / "result.json")
        assert loaded.to_dict() == answer.to_dict() and repr(loaded) == repr(answer)
    assert loaded.bound == np.inf and loaded.history == unbounded.history


def test_the_committed_samples_of_format_1_open():
    result = dmdist.Result.load(SAMPLES / "result-1.json")
    assert (result.fun, result.counts.tolist(), result.names) == (0.5, [2, 1, 1], ("a", "b", "c"))
    assert result.success and result.history[-1].fun == 0.5
    clique = dmdist.CliqueResult.load(SAMPLES / "clique-1.json")
    assert (clique.clique, clique.upper_bound, clique.search.success) == (["a", "b", "c"], 3, True)
    verdict = dmdist.CopositivityResult.load(SAMPLES / "copositivity-1.json")
    assert verdict.verdict == "not_copositive" and verdict.witness == pytest.approx([0.5, 0.5])


def test_the_committed_samples_of_format_2_open():
    assert dmdist.CliqueResult.load(SAMPLES / "clique-2.json").weight == 3.5
    result = dmdist.Result.load(SAMPLES / "result-2.json")
    assert (result.status, result.x, result.fun) == ("infeasible", None, np.inf)
    exact = dmdist.CopositivityResult.load(SAMPLES / "copositivity-2.json")
    assert (exact.verdict, sum(exact.witness), exact.exact.fun) == ("boundary", 1, 0)


def test_the_committed_samples_of_format_3_open():
    (step,) = dmdist.Result.load(SAMPLES / "result-3.json").plan
    assert (step.relaxation, step.reason) == ("convex", "it is convex")
    assert dmdist.CliqueResult.load(SAMPLES / "clique-3.json").search.plan[0].reason
    assert dmdist.CopositivityResult.load(SAMPLES / "copositivity-3.json").search.plan
    assert dmdist.Result.load(SAMPLES / "result-2.json").plan == ()


def test_the_committed_samples_of_format_4_open():
    result = dmdist.Result.load(SAMPLES / "result-4.json")
    assert (result["oven"], result["passes"], result["mix"]["fat"]) == ("fan", 3, 0.25)
    assert dmdist.CliqueResult.load(SAMPLES / "clique-4.json").search.blocks == ()
    assert dmdist.CopositivityResult.load(SAMPLES / "copositivity-4.json").search.blocks == ()
    assert dmdist.Result.load(SAMPLES / "result-3.json")["a"] > 0


def test_the_committed_samples_of_format_5_open():
    result = dmdist.Result.load(SAMPLES / "result-5.json")
    assert result.constraints["x1 >= 0.5"].multiplier == pytest.approx(0.5)
    assert dmdist.CliqueResult.load(SAMPLES / "clique-5.json").cliques == [[1, 2], [0, 1]]
    assert dmdist.CopositivityResult.load(SAMPLES / "copositivity-5.json").search.constraints
    assert dmdist.Result.load(SAMPLES / "result-4.json").constraints == ()


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda text: text[:-40], "not a whole"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "newer dmdist"),
        (lambda text: text.replace('"nodes"', '"knots"'), "not a whole"),
        (lambda text: (SAMPLES / "clique-1.json").read_text(), "not a whole dmdist-result"),
    ],
)
def test_a_file_that_is_no_result_is_refused(tmp_path, change, complaint):
    (tmp_path / "r.json").write_text(change((SAMPLES / "result-1.json").read_text()))
    with pytest.raises(dmdist.FileError, match=rf"r\.json.*{complaint}"):
        dmdist.Result.load(tmp_path / "r.json")


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "r.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(dmdist.FileError, match="No space"):
        dmdist.Result.load(SAMPLES / "result-1.json").save(tmp_path / "r.json")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_point_as_a_series():
    problem = dmdist.Quadratic(np.diag([1.0, 3.0]), names=["a", "b"])
    assert dmdist.minimize(problem, m=4).to_series().to_dict() == {"a": 0.75, "b": 0.25}
    with pytest.raises(dmdist.DmdistError, match=r"no point.*Infeasible"):
        dmdist.minimize(problem, constraints="a >= 2").to_series()
