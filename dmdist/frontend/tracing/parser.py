"""Formulas as text. The text is parsed, never run; errors point at the column."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np

from dmdist.display.text import printable, quoted
from dmdist.errors import ProblemError, suggestion
from dmdist.frontend.tracing.symbolic import symbols
from dmdist.frontend.tracing.symbolic.elementwise import operate
from dmdist.frontend.tracing.symbolic.named import Places
from dmdist.frontend.tracing.symbolic.products import matmul
from dmdist.frontend.tracing.symbolic.refusals import UntraceableError
from dmdist.frontend.tracing.symbolic.symbols import Long
from dmdist.frontend.tracing.trace import tracing
from dmdist.frontend.tracing.vocabulary import COMPARISONS, WORDS, call, stacked, summed
from dmdist.model.expression import Expr, ExpressionGraph

LONGEST_TEXT = 200_000
DEEPEST_NESTING = 60
MOST_OPERATIONS = 2_000_000

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)"
    r"""|(?P<quoted>"[^"\n]*"|'[^'\n]*'|`[^`\n]*`)"""
    r"|(?P<sign>\*\*|\.T\b|[<>=!]=|[-+*/^@(),:<>\[\]])|(?P<space>\s+)|(?P<other>.)",
    re.DOTALL,
)
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00d7": "*", "\u00b7": "*"})
_RELATIONS = {sign: COMPARISONS[sign] for sign in ("<=", ">=", "==")}
_RELATIONS |= {"\u2264": "less_equal", "\u2265": "greater_equal", "=": "equal"}


class Token(NamedTuple):
    """A number, a name or a sign, and where it starts."""

    kind: str
    text: str
    start: int


class Chosen(NamedTuple):
    """A choice that has been made: the index of its value among all of them."""

    place: int
    values: tuple[Any, ...]


class Lookup(dict[str, Any]):
    """Numbers or arrays by the values of a choice, as text."""


def numbered_variables(text: str) -> int:
    """The greatest k for which the text says xk."""
    return max(map(int, re.findall(r"\bx([1-9][0-9]{0,8})\b", text[:LONGEST_TEXT])), default=0)


def parse(text: str, names: Places, constants: Mapping[str, Any], graph: ExpressionGraph) -> Expr:
    """The expression of a text in variables that have these places in the vector x."""
    with tracing(graph):
        return _parser(text, names, constants, graph, "formula").formula()


def parse_values(
    text: str, names: Places, constants: Mapping[str, Any], graph: ExpressionGraph
) -> Any:
    """Parses a text that may have any number of values."""
    with tracing(graph):
        return _parser(text, names, constants, graph, "constraint").values()


def parse_comparisons(
    text: str, names: Places, constants: Mapping[str, Any], graph: ExpressionGraph
) -> list[Any]:
    """The truths of each link in a chain such as 0 <= x1 - x2 <= 1."""
    with tracing(graph):
        return _parser(text, names, constants, graph, "constraint").chain()


def _parser(
    text: str,
    names: Places,
    constants: Mapping[str, Any],
    graph: ExpressionGraph,
    what: str,
) -> "_Parser":
    if len(text) > LONGEST_TEXT:
        raise ProblemError(
            f"A formula's text may have {LONGEST_TEXT:,} characters, not {len(text):,}. "
            "Put its numbers in named vectors and matrices."
        )
    x = symbols.variables(graph)
    scope = {
        "pi": math.pi,
        "e": math.e,
        "inf": math.inf,
        "x": x,
        **constants,
        **names.scope(x),
    }
    return _Parser(text, scope, names, what)


class _Parser:
    """Recursive descent, computing on symbols as it goes."""

    def __init__(self, text: str, scope: Mapping[str, Any], names: Places, what: str) -> None:
        self.text, self.scope, self.names, self.what = text, scope, names, what
        matches = _TOKEN.finditer(text.translate(_TYPOGRAPHY))
        tokens = (Token(match.lastgroup or "", match[0], match.start()) for match in matches)
        self.tokens = [token for token in tokens if token.kind != "space"]
        self.tokens.append(Token("end", "", len(text)))
        self.place = self.depth = self.operations = 0
        self.compared = 0, -1
        """Where the last comparison of a choice starts and ends."""

    def formula(self) -> Expr:
        value = self.values()
        if np.size(value) != 1:
            self.fail(self.tokens[0], f"it has {np.size(value)} values. Reduce them with sum().")
        return symbols.expression(np.asarray(value).flat[0])

    def values(self) -> Any:
        value = self.sum()
        self.finish()
        return value

    def chain(self) -> list[Any]:
        links, left = [], self.sum()
        if self.next.kind == "end" and self.compared == (0, self.place):
            return [left == 1.0]
        while sign := self.accept(*_RELATIONS):
            right = self.sum()
            links.append(self.compute(sign, operate, _RELATIONS[sign.text], left, right))
            left = right
        if self.next.text in COMPARISONS:
            self.fail(self.next, "a strict comparison may leave no least point. Use <=, >= or ==.")
        self.finish()
        return links or self.fail(self.next, "<=, >= or == was expected.")

    def finish(self) -> None:
        if self.next.kind != "end":
            hint = " To multiply, write *." if self.next.text.isalnum() else ""
            hint = (
                " Give each constraint by itself." if self.next.text in ("and", ",", ";") else hint
            )
            self.fail(self.next, f"{quoted(self.next.text)} was not expected.{hint}")

    def comparison(self) -> Any:
        value = self.sum()
        if sign := self.accept(*COMPARISONS):
            truths = self.compute(sign, operate, COMPARISONS[sign.text], value, self.sum())
            return symbols.retyped(truths, symbols.as_number)  # In text they are 0 and 1.
        return value

    def sum(self) -> Any:
        first, terms = self.next, [self.product()]
        while sign := self.accept("+", "-"):
            term = self.product()
            if sign.text == "-":
                term = self.compute(sign, operate, "negative", term)
            terms.append(term)
        if len(terms) == 1:
            return terms[0]
        return self.compute(first, summed, *terms)

    def product(self) -> Any:
        value = self.signed()
        while sign := self.accept("*", "/", "@"):
            if sign.text == "@":
                value = self.compute(sign, matmul, value, self.signed())
            else:
                name = "multiply" if sign.text == "*" else "divide"
                value = self.compute(sign, operate, name, value, self.signed())
        return value

    def signed(self) -> Any:
        self.depth += 1
        if self.depth > DEEPEST_NESTING:
            self.fail(self.next, f"it is nested more than {DEEPEST_NESTING} deep. Flatten it.")
        if sign := self.accept("-", "+"):
            name = "negative" if sign.text == "-" else "positive"
            value = self.compute(sign, operate, name, self.signed())
        else:
            value = self.indexed()
            if sign := self.accept("^", "**"):
                value = self.compute(sign, operate, "power", value, self.signed())
        self.depth -= 1
        return value

    def indexed(self) -> Any:
        value = self.atom()
        while sign := self.accept("[", ".T"):
            if sign.text == ".T":
                value = self.compute(sign, np.transpose, value)
            elif (entry := self.entry_of(value)) is not None:
                value = entry
            else:
                index = tuple(self.items(self.subscript, "]"))
                value = self.compute(sign, lambda a, i=index: symbols.array_of(a)[i], value)
        if isinstance(value, Lookup):
            self.fail(self.next, "a choice in square brackets was expected.")
        return value

    def entry_of(self, value: Any) -> Any:
        """What follows an opening bracket, if that is a label or a choice; else None."""
        token, chosen = self.next, self.scope.get(self.next.text)
        if isinstance(chosen, Chosen):
            key = chosen.values[chosen.place]
            if isinstance(value, Lookup):
                key = str(key)
            elif not all(type(each) is int for each in chosen.values):
                key = chosen.place
                if np.shape(value)[:1] != (len(chosen.values),):
                    self.fail(
                        token, f"that needs {len(chosen.values)} entries, one for each value."
                    )
        elif token.kind == "quoted":
            key = token.text[1:-1]
        else:
            return None
        self.take()
        self.expect("]")
        try:
            return value[key]
        except (LookupError, TypeError):
            self.fail(token, f"it has no entry {quoted(str(key))}.")

    def choice(self, token: Token, chosen: Chosen) -> Any:
        """A choice's truth as 0 or 1, if it is compared with a value; or else its number."""
        texts, start = list(map(str, chosen.values)), self.place - 1
        other = self.tokens[min(self.place + 1, len(self.tokens) - 1)]
        text = other.text[1:-1] if other.kind == "quoted" else other.text
        is_number = all(isinstance(each, int | float) for each in chosen.values)
        is_whole = start == 0 and len(self.tokens) == 4 and text in texts
        if (is_whole or not is_number) and (sign := self.accept("==", "=", "!=")):
            if text not in texts:
                self.fail(
                    other, f"{quoted(text)} is not one of its values. {suggestion(text, texts)}"
                )
            self.take()
            self.compared = start, self.place
            return 1.0 * ((texts[chosen.place] == text) != (sign.text == "!="))
        if not is_number:
            example = f"({token.text} == {quoted(texts[0])}), or cost[{token.text}]"
            self.fail(token, f"{quoted(token.text)} is no number. Write {example}.")
        return float(chosen.values[chosen.place])

    def subscript(self) -> int | slice:
        start = self.integer()
        if self.accept(":"):
            return slice(start, self.integer())
        if start is None:
            self.fail(self.next, "a whole number or a slice was expected.")
        return start

    def integer(self) -> int | None:
        sign = -1 if self.accept("-") else 1
        if self.next.kind == "number" and self.next.text.isdigit() and len(self.next.text) < 10:
            return sign * int(self.take().text)
        return None if sign > 0 else self.fail(self.next, "a whole number was expected.")

    def atom(self) -> Any:
        token = self.take()
        if token.kind == "number":
            return self.compute(token, lambda: symbols.coefficient(token.text))
        if token.text == "(":
            value = self.comparison()
            self.expect(")")
            return value
        if token.text == "[":
            return self.compute(token, stacked, *self.items(self.sum, "]"))
        if (
            token.text == "x"
            and "x" not in getattr(self.names, "blocks", ())
            and self.tokens[min(self.place + 1, len(self.tokens) - 1)].kind == "quoted"
            and self.accept("[")
        ):
            value = self.atom()
            self.expect("]")
            return value
        if token.kind == "quoted":  # A name with spaces or signs in it.
            token = token._replace(text=token.text[1:-1])
        elif token.kind != "name":
            found = quoted(token.text) if token.text else "the end"
            self.fail(token, f"a number, a name or a bracket was expected, not {found}.")
        if self.accept("("):
            if callable(own := self.scope.get(token.text)):
                return self.compute(token, own, *self.items(self.comparison, ")"))
            if token.text not in WORDS:
                hint = suggestion(token.text, WORDS)
                self.fail(token, f"there is no function {quoted(token.text)}. {hint}")
            arguments = self.items(self.comparison, ")")
            if token.text == "dot" and len(arguments) == 2:
                return self.compute(token, matmul, *arguments)
            return self.compute(token, call, token.text, *arguments)
        if token.text not in self.scope:
            hint = suggestion(token.text[:40], self.scope)
            self.fail(token, f"{quoted(token.text)} is no variable or constant. {hint}")
        if callable(value := self.scope[token.text]):
            self.fail(token, f"{quoted(token.text)} is a function. Give its arguments in brackets.")
        return self.choice(token, value) if isinstance(value, Chosen) else value

    def items(self, item: Callable[[], Any], closing: str) -> list[Any]:
        found = [item()]
        while self.accept(","):
            found.append(item())
        self.expect(closing)
        return found

    def compute(self, token: Token, function: Callable[..., Any], *operands: Any) -> Any:
        self.operations += _work(function, operands)
        if self.operations > MOST_OPERATIONS:
            self.fail(token, f"it needs more than {MOST_OPERATIONS:,} operations. Simplify it.")
        try:
            return function(*operands)
        except (
            ValueError,
            TypeError,
            IndexError,
            OverflowError,
            RecursionError,
            UntraceableError,
        ) as error:
            self.fail(token, f"{str(error).strip().rstrip('.')}.")

    @property
    def next(self) -> Token:
        return self.tokens[min(self.place, len(self.tokens) - 1)]

    def take(self) -> Token:
        token, self.place = self.next, self.place + 1
        return token

    def accept(self, *texts: str) -> Token | None:
        return self.take() if self.next.text in texts else None

    def expect(self, text: str) -> None:
        if not self.accept(text):
            self.fail(self.next, f"{text!r} was expected.")

    def fail(self, token: Token, cause: str) -> NoReturn:
        line_start = self.text.rfind("\n", 0, token.start) + 1
        before = printable(self.text[max(line_start, token.start - 40) : token.start])
        after = printable(self.text[token.start : token.start + 30].partition("\n")[0])
        line = f"line {self.text.count(chr(10), 0, token.start) + 1}, " if line_start else ""
        raise ProblemError(
            f"In the {self.what}, at {line}column {token.start - line_start + 1}: {cause}\n"
            f"  {before}{after}\n  {' ' * len(before)}^"
        ) from None


def _work(function: Callable[..., Any], operands: tuple[Any, ...]) -> int:
    """An upper estimate of the scalar operations that a step takes, before it is taken."""
    shapes = [operand.shape for operand in operands if isinstance(operand, np.ndarray)]
    if not shapes or any(isinstance(operand, Long) for operand in operands):
        return len(operands)
    if function is matmul and len(shapes) == 2:
        data = [
            o
            for o in operands
            if o.dtype != object and o.ndim == 2 and symbols.is_long(max(o.shape))
        ]
        if data and min(map(len, shapes)) == 1:
            return min(data[0].shape)
        return math.prod(shapes[0]) * math.prod(shapes[1][1:])
    sides = range(1, max(map(len, shapes)) + 1)
    size = math.prod(max(shape[-k] for shape in shapes if len(shape) >= k) for k in sides)
    return size * len(operands)
