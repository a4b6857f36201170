"""The ten lines of counts with which an .nl file starts."""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.display.text import quoted
from dmdist.frontend.files.nl_tokens import BinaryTokens, TextTokens, Tokens
from dmdist.frontend.files.source import Source
from dmdist.model.expression import MOST_VARIABLES

MOST_CONSTRAINTS = 20_000
_LINES, _LONGEST_HEADER = 10, 10_000
_BIG_ENDIAN = 2


class Header(NamedTuple):
    """What a header says of a model."""

    options: tuple[str, ...]
    """The numbers of the first line, which a .sol file has to repeat."""
    n: int
    constraints: int
    objectives: int
    integer: Any
    binary: Any
    """Whether each variable is an integer; and whether it is one that is declared 0 or 1."""
    coefficients: tuple[int, int]
    """How many the linear parts have: those of the constraints, and that of the objective."""
    defined: int
    """How many defined variables there are."""


def read_header(source: Source) -> tuple[Header, Tokens]:
    """A file's header, and the records that follow it."""
    lines = source.content[:_LONGEST_HEADER].split(b"\n", _LINES)[:_LINES]
    length = sum(map(len, lines)) + _LINES
    is_binary = source.content.startswith(b"b")
    text = source.content[:length].decode("latin-1") if is_binary else source.text
    tokens = TextTokens(source, text)
    options = _options(tokens)

    n, constraints, objectives, _, _, logical = _counts(tokens, 3, 6)
    _refuse(tokens, logical, "logical constraints")
    if not 1 <= n <= MOST_VARIABLES or constraints > MOST_CONSTRAINTS:
        raise tokens.error(
            f"it has {n:,} variables and {constraints:,} constraints. A model may have from 1 to "
            f"{MOST_VARIABLES:,} variables, and up to {MOST_CONSTRAINTS:,} constraints."
        )
    _refuse(tokens, objectives > 1, "several objectives", "Keep one of them.")
    _refuse(tokens, any(_counts(tokens, 2, 6)[2:4]), "complementarity constraints")
    _counts(tokens, 2, 2)  # The constraints of a network are listed as any others are.
    nonlinear = _counts(tokens, 2, 3)
    _, functions, arithmetic, _ = _counts(tokens, 2, 4)
    _refuse(tokens, functions, "imported functions")
    integer, binary = _types(tokens, n, nonlinear)
    in_constraints, in_objective = _counts(tokens, 2, 2)
    _counts(tokens, 2, 2)  # The lengths of names.
    defined = sum(_counts(tokens, 5, 5))
    sizes = n, constraints, objectives
    header = Header(options, *sizes, integer, binary, (in_constraints, in_objective), defined)
    if is_binary:
        return header, BinaryTokens(source, length, ">" if arithmetic == _BIG_ENDIAN else "<")
    return header, tokens


def _options(tokens: TextTokens) -> tuple[str, ...]:
    first, *rest = tokens.fields()
    options = (first[1:], *rest) if first[1:] else tuple(rest) or ("0",)
    try:
        are_numbers = all(math.isfinite(float(each)) for each in options) and options[0].isdecimal()
    except ValueError:
        are_numbers = False
    if first[0] not in "gb" or not are_numbers or int(float(options[0])) >= len(options):
        raise tokens.error(
            f"it starts with {quoted(first)}, and not as an .nl file does, with g3 1 1 0 or the "
            "like. Have Pyomo, JuMP or AMPL write the model as .nl."
        )
    return options


def _counts(tokens: TextTokens, fewest: int, most: int) -> list[int]:
    """The numbers of the next line, with 0 for those that older writers leave out."""
    fields = tokens.fields()
    if len(fields) < fewest or not all(f.isascii() and f.isdigit() and len(f) < 19 for f in fields):
        raise tokens.error(f"this line of the header should hold {fewest} or more counts.")
    return [*map(int, fields), *[0] * most][:most]


def _refuse(tokens: Tokens, count: int, what: str, remedy: str = "") -> None:
    if count:
        remedy = remedy or "State the model without them."
        raise tokens.error(f"it has {what}, which dmdist does not support. {remedy}")


def _types(tokens: TextTokens, n: int, nonlinear: list[int]) -> tuple[Any, Any]:
    """Only its place tells a variable's type.

    First come those that are nonlinear in both the constraints and the objective, then in the
    constraints alone, then in the objective alone. Each group ends in its integers. The linear
    variables follow, and end in the binary ones and then the other integers.
    """
    (in_constraints, in_objective, in_both), counts = nonlinear, _counts(tokens, 2, 5)
    binaries, others, *of_groups = counts
    ends = [in_both, in_constraints, max(in_constraints, in_objective), n]
    integer, binary = np.zeros((2, n), dtype=bool)
    for start, end, count in zip([0, *ends], ends, [*of_groups, binaries + others]):
        if not start + count <= end <= n:
            raise tokens.error(f"these counts of integers do not fit among the {n:,} variables.")
        integer[end - count : end] = True
    binary[n - others - binaries : n - others] = True
    return integer, binary
