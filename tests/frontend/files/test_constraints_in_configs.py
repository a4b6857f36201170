import json

import pytest

import dmdist
from dmdist.frontend.files.configs import read_job

PROBLEM = "problem: {kind: quadratic, names: [a, b, c], matrix: [[1,0,0], [0,2,0], [0,0,2]]}\n"


@pytest.fixture
def config(tmp_path):
    (tmp_path / "rows.csv").write_text(",c,b,a\nreal,1,1,0\nall,1,1,1\n")
    (tmp_path / "summed.csv").write_text(",c,b,a\nreal,1,1,0\nall,1,1,1\nTotal,2,2,1\n")
    (tmp_path / "column.csv").write_text("asset,real\nc,1\nb,1\na,0\n")
    (tmp_path / "own.py").write_text(
        "def rule(x):\n    return x[0] <= 0.2\ndef share(x):\n    return float(x[0])\n"
    )

    def write(text):
        (tmp_path / "job.yaml").write_text(PROBLEM + text)
        return tmp_path / "job.yaml"

    return write


@pytest.mark.parametrize(
    "text",
    [
        "constraints: a <= 0.2",
        "options: {constraints: [b + c >= 0.8]}",
        "constraints: [own.py:rule]",
        "constraints: [{formula: a, upper: 0.2}]",
        "constraints: [{coefficients: [0, 1, 1], lower: 0.8}]",
        "constraints: [{coefficients: {a: 1}, upper: 0.2}]",
        "constraints: [{coefficients: rows.csv, lower: [0.8, null]}]",
        "constraints: [{coefficients: rows.csv, lower: {real: 0.8}}]",
        "constraints: [{coefficients: column.csv, lower: 0.8}]",
        "constraints: [{problem: {kind: dm, n: 3, f1: 'own.py:share'}, upper: 0.2}]",
    ],
)
def test_each_form_says_the_same(text, config, cli):
    code, output, _ = cli("solve", config(text), "--m", "10", "--json")
    assert code == 0 and json.loads(output)["counts"] == [2, 4, 4]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("constraints: [{formula: a, uper: 1}]", "upper"),
        ("constraints: [{upper: 1}]", "needs one of"),
        ("constraints: [{coefficients: absent.csv, upper: 1}]", "absent.csv"),
        ("constraints: [{coefficients: summed.csv, upper: 1}]", "total of the others"),
    ],
)
def test_a_mistake_is_named(text, complaint, config):
    with pytest.raises(dmdist.DmdistError, match=complaint):
        read_job(config(text))


def test_flags_add_to_them_and_an_empty_set_gives_exit_code_4(config, cli, tmp_path):
    flags = "--constraint", "b <= 0.3", "--constraint", "c <= 0.3", "--plot", tmp_path / "p.png"
    code, output, _ = cli("solve", config("constraints: a <= 0.2"), *flags)
    assert code == 4 and "a <= 0.2" in output and "c <= 0.3" in output
    assert (tmp_path / "p.png").exists()


def test_a_range_of_the_total_and_negative_bounds_as_flags(config, cli):
    flags = "--total", "0.4,2", "--lower=-1", "--constraint", "b <= -0.1", "--json"
    assert json.loads(cli("solve", config(""), *flags)[1])["x"] == pytest.approx(
        [1 / 3, -0.1, 1 / 6]
    )
