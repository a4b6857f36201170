import json
import os
import pty
import re
import signal
import subprocess
import sys

import pytest

import dmdist
from dmdist.frontend.files import examples

ENDLESS = "example:indefinite", "--backend", "serial", "--m", "1000", "--bounding", "u1"
HORN = "1 -1 1 1 -1\n-1 1 -1 1 1\n1 -1 1 -1 1\n1 1 -1 1 -1\n-1 1 1 -1 1\n"
PUBLISHED = {"pentagon": 1 / 2, "icosahedron": 1 / 3, "portfolio": 0.4839, "phase": -0.0116093}
PUBLISHED |= {"genetics": -49 / 3, "wells": -1}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "risk.csv").write_text(",bonds,gold\nbonds,1,0\ngold,0,3\n")
    return tmp_path


@pytest.mark.parametrize("name", examples.summaries())
def test_every_example_is_solved(cli, name):
    code, output, _ = cli("solve", f"example:{name}", "--json", "--backend", "serial")
    result = json.loads(output)
    shares = result["x"][: len(result["blocks"][0]["labels"]) if result["blocks"] else None]
    assert code == 0 and result["status"] == "optimal" and sum(shares) == pytest.approx(1)
    if name in PUBLISHED:
        assert result["fun"] == pytest.approx(PUBLISHED[name], rel=1e-4)


def test_a_matrix_needs_no_config(cli, folder):
    code, output, _ = cli("solve", "risk.csv", "--output", "r.json", "--plot", "r.png")
    assert code == 0 and re.search(r"(?s)Optimal.*value +0\.75\n.*bonds +0\.75\n", output)
    assert dmdist.Result.load("r.json").names == ("bonds", "gold")
    assert (folder / "r.png").read_bytes().startswith(b"\x89PNG")


def test_flags_override_the_config(cli):
    flags = "--m", "1e1", "--sense", "MAX", "--upper", "0.1,0.1,0.7,0.1,0.1", "--no-local-search"
    result = json.loads(cli("solve", "example:blend", *flags, "--json")[1])
    assert (result["m"], result["sense"], result["counts"][2]) == (10, "maximize", 7)


def test_an_objectives_prints_stay_out_of_the_json(cli, folder):
    (folder / "f.py").write_text("print('loaded')\ndef f(x):\n    print(x)\n    return x[0]\n")
    (folder / "f.yaml").write_text("problem: {kind: dm, f1: 'f.py:f', n: 2}")
    code, output, errors = cli("solve", "f.yaml", "--json")
    assert code == 0 and json.loads(output)["fun"] == 0 and "loaded" in errors


def test_a_limit_gives_exit_code_3_and_strict_json(cli):
    code, output, errors = cli("solve", *ENDLESS, "--node-limit", "0", "--json", "--progress")
    assert code == 3 and json.loads(output, parse_constant=pytest.fail)["status"] == "node_limit"
    assert re.search("settled .* best .* bound .* nodes/s", errors)


def test_ctrl_c_on_a_terminal_shows_a_bar_then_the_result_and_gives_130():
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "dmdist", "solve", *ENDLESS]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal, env=environment) as run:
        os.close(terminal)
        shown = b""
        while b"nodes/s" not in shown:
            shown += os.read(screen, 4096)
        run.send_signal(signal.SIGINT)
        assert run.stdout.read().startswith(b"Interrupted") and run.wait() == 130
    os.close(screen)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["solve", "absent.csv"], "absent.csv: No such file"),
        (["solve", "example:pentagram"], "Did you mean 'pentagon'"),
        (["solve", "risk.csv", "--m", "many"], "Option m cannot be 'many'"),
        (["solve", "risk.csv", "--worker", "2"], "--workers"),
        (["solve", "risk.csv", "--output", "absent/r.json"], "folder is missing"),
        (["solve", "risk.csv", "--plot", "r.txt"], ".png"),
        (["clique", "."], "Is a directory"),
        (["copositive", "\x1b[2J"], "\\x1b[2J"),
        (["examples", "--copy", "."], "new folder"),
    ],
)
def test_bad_input_gives_exit_code_2_and_no_traceback(cli, folder, arguments, complaint):
    code, output, errors = cli(*arguments)
    assert (code, output) == (2, "") and complaint in errors and "Traceback" not in errors


def test_sweep(cli, folder):
    flags = "--m", "1,2,4", "--output", "t.csv", "--plot", "t.pdf", "--json"
    code, output, _ = cli("sweep", "risk.csv", *flags)
    assert code == 0 and [row["fun"] for row in json.loads(output)] == [1, 1, 0.75]
    assert (folder / "t.csv").read_text().endswith(",0.75,0.25\n")
    assert (folder / "t.pdf").read_bytes().startswith(b"%PDF")


def test_clique(cli, folder):
    (folder / "g.txt").write_text("a b\nb c\nc a\nc d\n")
    code, output, _ = cli("clique", "g.txt", "--json", "--output", "c.json")
    assert code == 0 and json.loads(output)["clique"] == ["a", "b", "c"]
    assert dmdist.CliqueResult.load("c.json").size == 3


def test_copositive(cli, folder):
    (folder / "horn.txt").write_text(HORN)
    assert json.loads(cli("copositive", "horn.txt", "--json")[1])["verdict"] == "boundary"
    code, output, _ = cli("copositive", "horn.txt", "--node-limit", "0")
    assert code == 3 and "undecided" in output


def test_the_version_and_a_copy_of_the_examples(cli, folder):
    assert cli("--version")[:2] == (0, f"dmdist {dmdist.__version__}\n")
    assert "pentagon" in cli("examples", "--copy", "mine")[1]
    assert cli("solve", "mine/blend.yaml", "--m", "5")[0] == 0
