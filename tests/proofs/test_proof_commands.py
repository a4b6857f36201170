"""Files taken as written, and the commands that prove and verify."""

import json
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from proving import HORN, TINY, lines_in, write_lines

import dmdist

HUGE = 10**600
THIRDS = [[Fraction(1, 3), Fraction(-1, 2)], [Fraction(-1, 2), Fraction(3, 4)]]
TENTHS = [[Fraction(1, 10), Fraction(-3, 10)], [Fraction(-3, 10), Fraction(9, 10)]]
MARKET = "%%MatrixMarket matrix "


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, rows):
    Path(name).write_text("\n".join(",".join(map(str, row)) for row in rows))


@pytest.mark.parametrize(
    ("text", "entries"),
    [
        ("1/3,-1/2\n-1/2,3/4", THIRDS),
        ("name\ta\tb\na\t1/3\t\u22121/2\nb\t-0.5\t75%", THIRDS),
        ("1/3\n-1/2 3/4", THIRDS),
        ("0,1;-0,3\n-0,3;9e-1", TENTHS),
        (MARKET + "array real symmetric\n2 2\n0.1\n-.3\n9e-1", TENTHS),
        (
            MARKET + "coordinate real skew-symmetric\n2 2 1\n2 1 0.1",
            [[0, -TENTHS[0][0]], [TENTHS[0][0], 0]],
        ),
        (MARKET + f"coordinate integer general\n2 2 1\n1 2 {HUGE}", [[0, HUGE], [0, 0]]),
        (f"{HUGE},-{HUGE + 1}\n1e600,1e-600", [[HUGE, -HUGE - 1], [HUGE, Fraction(1, HUGE)]]),
    ],
)
def test_a_files_entries_are_taken_as_written(text, entries):
    Path("Q").write_text(text)
    assert dmdist.read_matrix("Q", exact=True).values.tolist() == entries
    if HUGE not in entries[0]:
        doubles = dmdist.read_matrix("Q")
        assert doubles.values.tolist() == np.array(entries, float).tolist()
        dmdist.minimize(dmdist.Quadratic(doubles), proof="a.proof")
        assert dmdist.verify("a.proof", entries).compared


def test_dates_stay_labels_and_an_edited_entry_holds():
    Path("Q").write_text("1/2020,2/2020\n0.1,-0.3\n-0.3,0.9")
    Q = dmdist.read_matrix("Q")
    assert Q.names == ("1/2020", "2/2020") and dmdist.copositivity(Q, exact=True).fun == 0
    Q.values[0, 0] = 0.0
    assert dmdist.copositivity(Q, exact=True).verdict == "not_copositive"


@pytest.mark.parametrize("text", ["1/3,1/0\n1,1", "1/3,1,1\n1/2,1,1", "1/3,1e99999\n1,1"])
def test_a_broken_file_of_fractions_is_refused(text):
    Path("Q").write_text(text)
    with pytest.raises(dmdist.FileError, match="line"):
        dmdist.read_matrix("Q", exact=True)


def test_copositive_proves_and_verify_gives_its_three_exit_codes(cli):
    write("horn.csv", HORN)
    write("below.csv", HORN - TINY)
    Path("above.csv").write_text(
        Path("horn.csv").read_text().replace("1", "1." + "0" * 29 + "1", 1)
    )
    assert json.loads(cli("copositive", "below.csv", "--exact", "--json")[1])["fun"] == -1e-30
    answer = json.loads(cli("copositive", "horn.csv", "--proof", "a.proof", "--json")[1])
    x = np.array(list(map(Fraction, answer["witness"])))
    assert answer["verdict"] == "boundary" and x @ HORN @ x == 0
    code, output, _ = cli("verify", "a.proof", "horn.csv")
    digest = json.loads(cli("verify", "a.proof", "--json")[1])["digest"]
    assert code == 0 and all(part in output for part in ("exactly 0", "n = 5", digest))
    for other in ("below.csv", "above.csv", "example:blend"):
        code, output, errors = cli("verify", "a.proof", other)
        assert (code, output) == (1, "") and "another problem" in errors
    write_lines(
        Path("b.proof"),
        [line.replace("minimum 0", "minimum 1") for line in lines_in(Path("a.proof"))],
    )
    assert [cli("verify", name)[0] for name in ("b.proof", "horn.csv", "absent")] == [1, 2, 2]
    assert cli("copositive", "horn.csv", "--proof", "horn.csv")[0] == 2
    assert cli("copositive", "horn.csv", "--proof", "c.proof", "--node-limit", "1")[0] == 3
    assert not Path("c.proof").exists()


def test_a_file_that_prints_doubles_matches_their_proof_with_a_remark():
    np.savetxt("Q.txt", Q := np.random.default_rng(0).normal(size=(4, 4)))
    dmdist.minimize(dmdist.Quadratic(Q), proof="a.proof")
    assert "in doubles" in dmdist.verify("a.proof", "Q.txt").compared


@pytest.mark.parametrize(
    "problem",
    [
        '{"kind": "quadratic", "matrix": [[0.1, 0], [0, "1/5"]]}',
        '{"kind": "quadratic", "matrix": "Q.csv", "linear": "c.csv"}',
        '{"kind": "polynomial", "terms": {"2 0": 0.1, "0 2": "1/5"}}',
        '{"kind": "formula", "formula": "k*x1^2 + x2^2/5", "constants": {"k": 0.1}}',
    ],
)
@pytest.mark.parametrize("config", ["job.json", "job.yaml"])
def test_a_config_is_proven_as_written_and_recognised(problem, config, cli):
    Path("Q.csv").write_text("0,-0.1\n-0.1,0.1")
    Path("c.csv").write_text("0.1\n0.1")
    Path(config).write_text(f'{{"problem": {problem}, "options": {{"proof": "a.proof"}}}}')
    code, output, _ = cli("solve", config, "--plot", "a.png")
    assert code == 0 and "exactly: 1/15" in output and cli("verify", "a.proof", config)[0] == 0
    for change in ('"sense": "max"', '"options": {"upper": 0.6}', '"constraints": "x1 <= x2"'):
        Path(config).write_text(f'{{"problem": {problem}, {change}}}')
        assert cli("verify", "a.proof", config)[0] == 1
