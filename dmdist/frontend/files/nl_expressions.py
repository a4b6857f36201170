"""The expressions of an .nl file, in which each operator comes before its operands."""

from dmdist.display.text import quoted
from dmdist.frontend.files.nl_tokens import Tokens
from dmdist.frontend.problems.program import Program

MOST_STEPS = 300_000

_LIST = 0  # In place of a number of operands: the next record has that.
_OPERATORS = {
    0: ("add", 2), 1: ("subtract", 2), 2: ("multiply", 2), 3: ("divide", 2), 5: ("power", 2),
    6: ("excess", 2), 11: ("least", _LIST), 12: ("greatest", _LIST), 15: ("absolute", 1),
    16: ("negative", 1), 20: ("logical_or", 2), 21: ("logical_and", 2), 22: ("less", 2),
    23: ("less_equal", 2), 24: ("equal", 2), 28: ("greater_equal", 2), 29: ("greater", 2),
    30: ("not_equal", 2), 34: ("logical_not", 1), 35: ("where", 3), 37: ("tanh", 1),
    38: ("tan", 1), 39: ("sqrt", 1), 40: ("sinh", 1), 41: ("sin", 1), 42: ("log10", 1),
    43: ("log", 1), 44: ("exp", 1), 45: ("cosh", 1), 46: ("cos", 1), 47: ("arctanh", 1),
    49: ("arctan", 1), 50: ("arcsinh", 1), 51: ("arcsin", 1), 52: ("arccosh", 1),
    53: ("arccos", 1), 54: ("sum", _LIST), 76: ("power", 2), 77: ("square", 1), 78: ("power", 2),
}  # fmt: skip
_UNSUPPORTED = {
    4: "mod", 13: "floor", 14: "ceil", 48: "atan2", 55: "div", 56: "precision", 57: "round",
    58: "trunc", 59: "count", 60: "numberof", 61: "numberof", 62: "atleast", 63: "atmost",
    64: "a piecewise linear term", 65: "a symbolic if", 66: "exactly", 67: "!atleast",
    68: "!atmost", 69: "!exactly", 70: "forall", 71: "exists", 72: "==>", 73: "<==>",
    74: "alldiff", 75: "!alldiff",
}  # fmt: skip


def read_expression(tokens: Tokens, program: Program, variables: dict[int, int]) -> int:
    """Adds the next expression to a program, and returns its step.

    `variables` has the step of each variable that may be used. A list of the operators that still
    lack operands stands in for recursion, so the nesting may be of any depth.
    """
    waiting: list[tuple[str, int, list[int]]] = []
    while True:
        if max(len(program.steps), len(waiting)) > MOST_STEPS:
            raise tokens.error(f"it has more than the limit of {MOST_STEPS:,} operations.")
        if (letter := tokens.letter()) == "o":
            waiting.append((*_operator(tokens), []))
            continue
        step = _leaf(tokens, letter, program, variables)
        while waiting:
            name, count, operands = waiting[-1]
            operands.append(step)
            if len(operands) < count:
                break
            step = program.applied(name, *waiting.pop()[2])
        else:
            return step


def _operator(tokens: Tokens) -> tuple[str, int]:
    """The name of an operation, and how many operands it has."""
    if (code := tokens.whole()) in _UNSUPPORTED:
        raise tokens.error(
            f"it uses {_UNSUPPORTED[code]} (o{code}), which dmdist does not support. "
            "State that part with integer variables and constraints."
        )
    if code not in _OPERATORS:
        raise tokens.error(f"the format has no operator o{code}.")
    name, count = _OPERATORS[code]
    if count == _LIST:
        tokens.start_plain()
        if (count := tokens.whole()) < 1:
            raise tokens.error(f"a list needs at least one operand, not {count}.")
    return name, count


def _leaf(tokens: Tokens, letter: str, program: Program, variables: dict[int, int]) -> int:
    if letter in "nsl":
        return program.constant(tokens.finite(letter))
    if letter != "v":
        raise tokens.error(f"{quoted(letter)} stands where an expression should go on.")
    return variable(tokens, variables)


def variable(tokens: Tokens, variables: dict[int, int]) -> int:
    """The step of the variable whose number is next."""
    if (index := tokens.whole()) not in variables:
        raise tokens.error(f"the variable v{index} is not defined before it is used.")
    return variables[index]
