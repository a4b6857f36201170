"""The .nl reader, on files that Pyomo writes and on files that follow the format's description."""

import gzip
import math
import struct

import numpy as np
import pyomo.environ as pyo
import pytest
from deployment import SLOW

import dmdist
from benchmarks import minlplib

# Maximise v3 + 2 x2, where v3 = x0 * x1 + 3 x2 is a defined variable, and x2 is an integer.
SAMPLE = """g3 1 1 0\t# problem sample
 3 2 1 1 0\t# vars, constraints, objectives, ranges, eqns
 1 1
 0 0
 2 2 2
 0 0 0 1
 0 1 0 0 0
 5 1
 0 0
 1 0 0 0 0
S0 1 priority
2 5
V3 1 0
2 3
o2\t#*
v0
v1
C0
o54
3
o5
v0
n2
o77
v1
s0
C1
n0
O0 1
v3
d1
0 0.5
x2
0 1
2 9
r
1 8
0 -1 5.5
b
2 0
3
0 0 4
k2
2
4
J0 2
0 0
1 0
J1 3
0 1
1 1
2 1
G0 1
2 2
"""
BEST = 5 * 4 + 0.75**2


def read(tmp_path, text, name="model.nl"):
    (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return dmdist.read_model(tmp_path / name)


def as_binary(text, order):
    """The sample's records in binary, by the types of each one's fields."""
    lines = text.splitlines()
    header = "\n".join(
        ["b" + lines[0][1:], *lines[1:5], f" 0 0 {1 + (order == '>')} 1", *lines[6:10]]
    )
    body, segment = b"", ""
    for first, *rest in (line.partition("#")[0].split() for line in lines[10:]):
        segment = first[0] if first[0] in "SVCOdxrbkJG" else segment
        if first[0].isalpha() or segment in "rb":
            letter, fields = first[0], [first[1:], *rest] if first[1:] else rest
            kinds = {"n": "d", "s": "h"}.get(letter, "dd" if letter.isdigit() else "iii")
        else:
            letter, fields, kinds = "", [first, *rest], "ii" if segment == "S" else "id"
        body += letter.encode()
        for field, kind in zip(fields, kinds):
            if field.isalpha():
                body += struct.pack(f"{order}i", len(field)) + field.encode()
            else:
                body += struct.pack(order + kind, (float if kind == "d" else int)(field))
    return header.encode() + b"\n" + body


@pytest.mark.parametrize(
    "content",
    [
        SAMPLE,
        "\ufeff" + SAMPLE.replace("\n", "\r\n"),
        SAMPLE.rstrip(),
        gzip.compress(SAMPLE.encode()),
        as_binary(SAMPLE, "<"),
        as_binary(SAMPLE, ">"),
    ],
    ids=["text", "windows", "no last newline", "gzip", "little-endian", "big-endian"],
)
def test_every_segment_is_read(content, tmp_path):
    model = read(tmp_path, content)
    assert (model.sense, model.options["integer"]) == ("maximize", [False, False, True])
    assert model.options["x0"] == [1, 0, 4] and model.problem([2, 3, 1]) == 11
    result = model.solve()
    assert result.success and result.fun == pytest.approx(BEST, abs=1e-4)


def test_the_command_line_takes_a_model_with_its_names_and_more_constraints(tmp_path, cli):
    (tmp_path / "model.col").write_text("length\nwidth\ncrates['a b']\n")
    (tmp_path / "model.row").write_text("disc\nroom\nprofit\n")
    model = read(tmp_path, SAMPLE)
    assert model.constraint_names == ("disc", "room")
    assert model.solve(constraints="length <= 0.5")["crates['a b']"] == 4
    code, output, _ = cli("solve", tmp_path / "model.nl", "--constraint", "length >= 2.5")
    assert code == 0 and "crates['a b']" in output and "2.5" in output
    assert model.solve().constraints.keys() == ["disc", "room"]


@pytest.mark.parametrize("names", ["a\nb\n", "a\nb\nb\n", "a\nb\nc\nd\n"])
def test_names_that_are_of_another_model_are_refused(names, tmp_path):
    (tmp_path / "model.col").write_text(names)
    with pytest.raises(dmdist.FileError, match=r"model\.col.*needs 3"):
        read(tmp_path, SAMPLE)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("o77", "o13", r"line 24: it uses floor"),
        ("o77", "o64", "piecewise linear"),
        ("o77", "o99", "no operator o99"),
        ("3 2 1 1 0", "3 2 2 1 0", "line 2: it has several objectives"),
        ("3 2 1 1 0", "3 2 1 1 0 1", "logical constraints"),
        ("3 2 1 1 0", "3000000000 2 1 1 0", "3,000 variables"),
        (" 1 1\n", " 1 1 1 0\n", "line 3: it has complementarity"),
        (" 0 0 0 1", " 0 1 0 1", "imported functions"),
        (" 0 1 0 0 0", " 0 2 0 0 0", "line 7: these counts of integers"),
        ("priority", "sosno", "special ordered sets"),
        ("n2\n", "n2,5\n", "line 23: .2,5. stands where a number"),
        ("n2\n", "nnan\n", "where a number"),
        ("n2\n", "n1e999\n", "coefficient is inf"),
        ("n2\n", "n2 3\n", "more than this line should hold"),
        ("v0\nv1", "v0\nv3", "line 17: the variable v3 is not defined"),
        ("C1", "C0", "C0 comes twice"),
        ("C1", "C2", "no constraint 2"),
        ("o54\n3", "o54\n99999999999", "line 27"),
        ("J1 3", "J1 99999999999", "entries are announced"),
        ("g3 1 1 0", "NAME lp", "line 1: .* not as an .nl file"),
    ],
)
def test_what_is_broken_or_not_supported_is_refused_by_name(old, new, message, tmp_path):
    with pytest.raises(dmdist.FileError, match=message):
        read(tmp_path, SAMPLE.replace(old, new, 1))


@pytest.mark.parametrize(
    "content", [SAMPLE.encode(), as_binary(SAMPLE, "<")], ids=["text", "binary"]
)
def test_a_file_that_is_cut_short_anywhere_is_refused(content, tmp_path):
    for length in range(len(content) - 1):
        with pytest.raises(dmdist.FileError):
            read(tmp_path, content[:length])


def test_any_damage_gives_a_model_or_a_clear_error(tmp_path):
    random, refused = np.random.default_rng(0), 0
    for content in (SAMPLE.encode(), as_binary(SAMPLE, "<")) * 300:
        damaged = bytearray(content)
        damaged[random.integers(len(content))] = random.choice(list(b"09-nvo\n \xff\0"))
        try:
            read(tmp_path, bytes(damaged))
        except dmdist.FileError:
            refused += 1
    assert refused > 200


def of_one_variable(expression):
    header = (
        "g3 1 1 0\n 1 0 1 0 0\n 0 1\n 0 0\n 0 1 0\n 0 0 0 1\n 0 0 0 0 0\n 0 0\n 0 0\n 0 0 0 0 0\n"
    )
    return f"{header}O0 0\n{expression}b\n0 1 2\n"


@pytest.mark.parametrize(
    ("opening", "depth", "least"),
    [("o16\n", 50_000, 1.0), ("o0\nv0\n", 50_000, 50_001.0), ("o39\no0\nn2\n", 3000, 2.0)],
)
def test_deep_nesting_does_not_overflow_the_stack(opening, depth, least, tmp_path):
    model = read(tmp_path, of_one_variable(opening * depth + "v0\n"))
    assert model.solve(checkpoint=tmp_path / "deep", tol=1e-6).fun == pytest.approx(least)


def test_too_many_operations_are_refused(tmp_path):
    with pytest.raises(dmdist.FileError, match=r"line 300,?0\d\d: .* 300,000 operations"):
        read(tmp_path, of_one_variable("o16\n" * 2_000_000 + "v0\n"))


@pytest.mark.parametrize(
    ("expression", "function"),
    [
        ("o11\n3\nv0\nn1.5\no3\nn2\nv0\n", lambda t: min(t, 1.5, 2 / t)),
        ("o12\n2\nv0\no3\nn2\nv0\n", lambda t: max(t, 2 / t)),
        ("o1\no6\nv0\nn1.5\no76\nv0\nn0.5\n", lambda t: max(t - 1.5, 0) - t**0.5),
        ("o1\no78\nn2\nv0\no2\nl2\nv0\n", lambda t: 2**t - 2 * t),
        (
            "o35\no20\no22\nv0\nn1.25\no34\no29\nn1.75\nv0\nn3\nv0\n",
            lambda t: t if 1.25 <= t < 1.75 else 3,
        ),
        ("o35\no21\no28\nv0\nn1.5\no30\nn1\nn2\no16\nv0\nn0\n", lambda t: -t * (t >= 1.5)),
    ],
)
def test_the_operators_that_only_ampl_writes(expression, function, tmp_path):
    model, points = read(tmp_path, of_one_variable(expression)), np.linspace(1, 2, 4001)
    assert model.problem.values(points[:, None]) == pytest.approx(list(map(function, points)))
    assert model.solve().fun == pytest.approx(min(map(function, points)), abs=1e-4)


def written(model, tmp_path):
    model.write(str(tmp_path / "model.nl"), io_options={"symbolic_solver_labels": True})
    return dmdist.read_model(tmp_path / "model.nl")


@pytest.mark.parametrize(
    "function",
    [
        *(pyo.exp, pyo.log, pyo.log10, pyo.sqrt, pyo.sin, pyo.cos, pyo.tan, pyo.sinh, pyo.cosh),
        *(pyo.tanh, pyo.asin, pyo.acos, pyo.atan, pyo.atanh, lambda t: pyo.asinh(3 * t - 2)),
        *(lambda t: pyo.acosh(1 + t), lambda t: abs(t - 0.5), lambda t: t**t, lambda t: 1 / t),
        lambda t: pyo.Expr_if(pyo.inequality(0.3, t, 0.6), -t, t * t),
    ],
)
def test_each_function_means_what_it_does_in_pyomo(function, tmp_path):
    model = pyo.ConcreteModel()
    model.t = pyo.Var(bounds=(0.1, 0.9))
    model.cost = pyo.Objective(expr=function(model.t) + 3 * (model.t - 0.4) ** 2)
    result, values = written(model, tmp_path).solve(), []
    for model.t.value in (result["t"], *np.linspace(0.1, 0.9, 801)):
        values.append(pyo.value(model.cost))
    assert result.success and result.fun == pytest.approx(values[0], abs=1e-12)
    assert result.bound <= min(values) >= result.fun - result.tol


def test_each_variable_gets_its_type_whichever_groups_there_are(tmp_path):
    for seed in range(40):
        random, model = np.random.default_rng(seed), pyo.ConcreteModel()
        kinds = [(pyo.Reals, pyo.Integers, pyo.Binary)[k] for k in random.integers(3, size=8)]
        model.x = pyo.Var(range(8), domain=lambda _, i, kinds=kinds: kinds[i], bounds=(0, 3))
        powers = 1 + (random.random((2, 8)) < random.random((2, 1)))
        cost, load = (sum(model.x[i] ** int(p) for i, p in enumerate(own)) for own in powers)
        model.shared = pyo.Expression(expr=load)
        model.cost, model.limit = pyo.Objective(expr=cost), pyo.Constraint(expr=model.shared <= 9)
        ours = written(model, tmp_path)
        found = zip(ours.names, ours.options.get("integer", [False] * 8), ours.options["upper"])
        wanted = {(v.name, v.is_integer(), v.ub) for v in model.x.values()}
        assert set(found) == wanted, seed


@SLOW
@pytest.mark.parametrize("part", range(3))
def test_no_answer_contradicts_minlplib(part, data):
    results = [
        (each, minlplib.solved(each, 0.3)) for each in list(minlplib.instances(data))[part::9]
    ]
    assert max(minlplib.check(*pair) for pair in results) < math.inf
    assert any(result.success for _, result in results)
