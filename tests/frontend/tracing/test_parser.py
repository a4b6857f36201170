import math

import numpy as np
import pytest
from oracles import seeds

import dmdist

X = [0.2, 0.3, 0.5]
CONSTANTS = {"k": 2, "v": [1, 2, 3], "A": [[1, 2, 0], [0, 1, 0], [4, 0, 3]]}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x1^2", -0.04),
        ("2^-x1", 2**-0.2),
        ("2^3^x1", 2 ** (3**0.2)),
        ("x1 - x2 - x3", -0.6),
        ("x1 / x2 / x3", 0.2 / 0.3 / 0.5),
        ("x1 ** 2 * .5e1 \u2212 1.", -0.8),
        ("k * v @ x", 4.6),
        ("x @ A @ x + x @ A.T[0]", 1.4 + 2.2),
        ("dot(diag(A), x) + A[2, 0] * x[-1]", 4.0),
        ("sum(x[1:]) + prod(x[:2]) + mean(v * x)", 0.86 + 2.3 / 3),
        ("max(x) - min(x1, x2, 0.1) + sum(max(x, 0.4))", 1.7),
        ("[1, x1, 2] @ x", 1.26),
        (
            "abs(x1 - x3) + sqrt(x3) + tanh(x1) + sin(pi*x3) + cos(x2)",
            1.3 + 0.5**0.5 + math.tanh(0.2) + math.cos(0.3),
        ),
        ("exp(x1) + log(e*x2) + log1p(x3) + log2(x3)", math.exp(0.2) + math.log(0.45)),
    ],
)
def test_text_means_what_it_says(text, value):
    assert dmdist.Formula(text, n=3, constants=CONSTANTS)(X) == pytest.approx(value)


def test_variables_have_the_names_given():
    result = dmdist.minimize(dmdist.Formula("(öl - 0.25)^2 + 0*e", names=["öl", "e"]), m=4)
    assert dict(zip(result.names, result.counts)) == {"öl": 1, "e": 3}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x1 + * x2", "column 6"),
        ("x1 + lgo(x2)", "column 6: .*'log'"),
        ("x1 + y", "column 6: 'y' is no variable"),
        ("2 x1", r"column 3.*write \*"),
        ("(x1 + x2", r"column 9: '\)'"),
        ("x1 +\n  x2 $", "line 2, column 6"),
        ("x * 2", "3 values.*sum"),
        ("x[3]", "column 2.*out of bounds"),
        ("[1, 2] @ x", "column 8: shapes"),
        ("sin(x1, x2)", "1 argument"),
        ("__import__('os').system('true')", "column 1"),
        ("", "column 1"),
        ("(" * 5000 + "x1" + ")" * 5000, "nested"),
        ("-" * 5000 + "x1", "nested"),
        ("x1+" * 100_000 + "x1", "200,000 characters"),
    ],
    ids=lambda value: value[:20],
)
def test_errors_point_at_the_column(text, message):
    with pytest.raises(dmdist.ProblemError, match=message):
        dmdist.Formula(text, n=3)


def test_text_that_asks_for_huge_arrays_is_refused():
    with pytest.raises(dmdist.ProblemError, match="operations"):
        dmdist.Formula("sum(A @ A @ A * x)", n=300, constants={"A": np.ones((300, 300))})
    with pytest.raises(dmdist.ProblemError, match="3,000"):
        dmdist.Formula("x999999999")


def test_an_undefined_constant_is_refused():
    with pytest.raises(dmdist.ProblemError, match="constant"):
        dmdist.minimize(dmdist.Formula("x1/0 + x2"))


def test_any_text_gives_a_formula_or_a_clean_error():
    spaced = "x1 x2 x v A k .T 0 1 2.5 1e400 1e-320 log( sum( max( diag( dot( sqrt( prod( xlogy("
    words = [*"+-*/^@(),:[]()\x00é\n²", *spaced.split()]
    valid = ["x @ A @ log( x + 1 )", "sum( x [ 0 : 2 ] ^ 2 ) / k", "max( x1 , - x2 ) * v [ 1 ]"]
    outcomes = set()
    for seed in seeds(4000):
        random = np.random.default_rng(seed)
        tokens = valid[seed % 3].split() if seed % 2 else list(random.choice(words, 4))
        for _ in range(random.integers(1, 3)):
            tokens[random.integers(len(tokens))] = random.choice(words)
        try:
            outcomes.add(type(dmdist.Formula(" ".join(tokens), n=3, constants=CONSTANTS)(X)))
        except dmdist.ProblemError as error:
            outcomes.add(type(error))
    assert outcomes == {float, dmdist.ProblemError}
