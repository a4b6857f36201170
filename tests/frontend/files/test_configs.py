"""Configs as people write them."""

import numpy as np
import pytest
from oracles import seeds
from spoiling import spoilt

import dmdist
from dmdist.frontend.files.configs import read_job
from dmdist.options import parse_options

YAML = """\
problem:
  kind: quadratic
  names: [Zoë, no]
  matrix: [[1.5, -0.25], [-0.25, 2e0]]
sense: maximize
options:
  m: 1e6
  tol: 1e-6
  off_grid: true
"""
JSON = """{
"problem": {"kind": "quadratic", "names": ["Zoë", "no"], "matrix": [[1.5, -0.25], [-0.25, 2]]},
"sense": "max",
"options": {"m": 1e6, "tol": 1e-6, "off_grid": true}
}"""
TOML = """\
sense = "maximise"
problem = {kind = "quadratic", names = ["Zoë", "no"], matrix = [[1.5, -0.25], [-0.25, 2]]}
[options]
m = 1e6
tol = 1e-6
off-grid = true
"""
POLYNOMIAL = 'problem:\n  kind: polynomial\n  terms: {"2 0": 3, "1 1": -1}\n'
FORMULA = "problem:\n  kind: formula\n  formula: c @ x^2\n  n: 2\n  constants: {c: [1, 2]}\n"
SHOUTED = YAML.replace("kind: quadratic", "Kind: QUADRATIC").replace("sense: max", "SENSE: Max")
LAUGHS = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{k}: &a{k} [{', '.join([f'*a{k - 1}'] * 9)}]\n" for k in range(1, 12)
)


@pytest.fixture
def read(tmp_path):
    def read_content(content, suffix="yaml"):
        path = tmp_path / f"job.{suffix}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_job(path)

    return read_content


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    ("text", "suffix"), [(YAML, "yaml"), (SHOUTED, "YML"), (JSON, "json"), (TOML, "toml")]
)
def test_each_format_in_each_encoding(read, text, suffix, encoding):
    problem, sense, options = read(text.replace("\n", "\r\n").encode(encoding), suffix)
    assert problem.Q.tolist() == [[1.5, -0.25], [-0.25, 2]] and problem.names == ("Zoë", "no")
    assert sense == "maximize"
    assert parse_options(options) == parse_options({"m": 10**6, "tol": 1e-6, "off_grid": True})


def test_a_comment_in_any_legacy_code_page_is_passed_over(read):
    comment = b"# " + bytes(range(128, 256)) + b"\n"
    assert read(comment + POLYNOMIAL.encode()).problem.n == 2


def test_paths_are_relative_to_the_config(read, tmp_path):
    (tmp_path / "Q.csv").write_text("a,b\n1,0\n0,2\n")
    (tmp_path / "c.txt").write_text("3\n4\n")
    job = read("problem: {kind: quadratic, matrix: Q.csv, linear: c.txt}\noptions: {checkpoint: c}")
    assert job.problem([0, 1]) == 6 and job.problem.names == ("a", "b")
    assert job.options["checkpoint"] == tmp_path / "c"


BROKEN = {
    "duplicate key": (YAML + "  m: 5\n", "yaml", "line 10: the key 'm' is given twice"),
    "duplicate by case": (YAML + "  M: 5\n", "yaml", "line 10: the key 'M' is given twice"),
    "duplicate in JSON": (JSON.replace('"tol"', '"m"'), "json", "line 4: .* twice"),
    "duplicate in TOML": (TOML + "m = 5\n", "toml", "line 7"),
    "misspelt option": (YAML + "  time_limt: 5\n", "yaml", "line 10: .*'time_limit'"),
    "misspelt key": (YAML.replace("matrix", "matirx"), "yaml", "line 4: .*'matrix'"),
    "misspelt kind": (YAML.replace("quadratic", "quadric"), "yaml", "line 2: .*'quadratic'"),
    "misspelt section": (YAML.replace("options", "option"), "yaml", "line 6: .*'options'"),
    "no kind": (YAML.replace("quadratic", ""), "yaml", "line 2: kind is missing"),
    "empty sense": (YAML.replace("maximize", ""), "yaml", "line 5: sense must be"),
    "fractional m": (YAML.replace("1e6", "2.5"), "yaml", "line 7: Option m"),
    "ragged": (YAML.replace("1.5, ", ""), "yaml", "equal length"),
    "bad formula": (FORMULA.replace("^2", "^^2"), "yaml", "line 3: .*column"),
    "no such file": ("problem: {kind: dm, f1: 'f.py:f', n: 2}", "yaml", "no Python file"),
    "tab": (YAML.replace("  kind", "\tkind"), "yaml", "line 2: this is not YAML"),
    "no-break indent": (
        YAML.replace("  kind", "\xa0\xa0kind"),
        "yaml",
        "line 2, column 1 .*no-break",
    ),
    "no-break after a key": (YAML.replace("kind: ", "kind:\xa0"), "yaml", "no-break space"),
    "no-break in JSON": (JSON.replace(" ", "\xa0"), "json", "no-break space"),
    "no-break in TOML": (TOML.replace(" ", "\u202f"), "toml", "narrow no-break space"),
    "Python tag": ("problem: !!python/name:len ''", "yaml", "line 1: the tag"),
    "endless expansion": (LAUGHS, "yaml", "limit of 1,000,000 values"),
    "cycle": ("problem: &a [*a]", "yaml", "30 levels"),
    "deep": ("[" * 100_000, "json", "nested"),
    "large": (YAML + "#" * 2_000_000, "yaml", "limit of 2 MB"),
}


@pytest.mark.parametrize("form", BROKEN)
def test_a_broken_config_gets_its_name_line_and_cause(read, form):
    content, suffix, complaint = BROKEN[form]
    with pytest.raises(dmdist.FileError, match=rf"(?s)job\.{suffix}.*{complaint}"):
        read(content, suffix)


def test_a_python_file_that_fails_shows_its_own_traceback(read, tmp_path):
    (tmp_path / "f.py").write_text("\n1 / 0\n")
    with pytest.raises(dmdist.FileError, match=r"(?s)f\.py\", line 2.*ZeroDivisionError"):
        read("problem: {kind: dm, f1: 'f.py:f', n: 2}")


def test_any_damage_gives_a_problem_or_a_clean_error(read):
    forms = (YAML, "yaml"), (JSON, "json"), (TOML, "toml"), (POLYNOMIAL, "yaml"), (FORMULA, "yaml")
    outcomes = set()
    for seed in seeds(200):
        random = np.random.default_rng(seed)
        for text, suffix in forms:
            try:
                outcomes.add(isinstance(read(spoilt(text, random), suffix).problem, dmdist.Problem))
            except dmdist.FileError:
                outcomes.add("refused")
    assert outcomes == {True, "refused"}
