"""The `problem` section of a config: one model for each kind, which builds its problem."""

import importlib.util
import math
import re
import sys
from abc import abstractmethod
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any

from pydantic import AliasChoices, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from dmdist.display.text import quoted, traceback_text
from dmdist.errors import FileError, ProblemError, suggestion
from dmdist.frontend.black_box import BlackBoxFunction, black_box
from dmdist.frontend.files.blocks import block_of
from dmdist.frontend.files.matrices import read_array, read_matrix, read_numbers
from dmdist.frontend.files.numerals import exact_number
from dmdist.frontend.fitted.stand_ins import FittedModel
from dmdist.frontend.problem import Problem
from dmdist.frontend.problems.dm import DM
from dmdist.frontend.problems.formula import Formula
from dmdist.frontend.problems.lipschitz import Lipschitz
from dmdist.frontend.problems.mixed import MixedMonotone
from dmdist.frontend.problems.polynomial import Polynomial
from dmdist.frontend.problems.quadratic import Quadratic
from dmdist.options import Integer, Real
from dmdist.rationals import rational

_FUNCTION = 'A function, as "file.py:name".'


class Folder:
    """The config's folder, to which its paths are relative."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._modules: dict[Path, Any] = {}

    def numbers(self, given: Any, read: Callable[[Path], Any] = read_array) -> Any:
        """Inline numbers, or those of a file."""
        return self.as_written(given, read, float)

    def as_written(self, given: Any, read: Any = read_numbers, kind: Any = Fraction) -> Any:
        """The numbers as they are written, in forms that a proof can have unrounded."""
        if isinstance(given, str) and exact_number(given) is None:
            return read(self.path / Path(given).expanduser())
        return _inline(given, kind)

    def function(self, reference: str) -> Any:
        """Runs the file, once, and returns the function."""
        file, _, name = reference.rpartition(":")
        path = (self.path / file).resolve()
        if path.suffix != ".py" or not path.is_file():
            raise ProblemError(f"{quoted(reference)} names no Python file here. Give: {_FUNCTION}")
        if path not in self._modules:
            self._modules[path] = _run(path)
        members = vars(self._modules[path])
        if name not in members:
            functions = [key for key, member in members.items() if callable(member)]
            raise ProblemError(f"{file} has no {quoted(name)}. {suggestion(name, functions)}")
        return members[name]


def _inline(given: Any, kind: Any = Fraction) -> Any:
    if isinstance(given, list):
        return [_inline(item, kind) for item in given]
    value: Any = exact_number(given) if isinstance(given, str) and "," not in given else given
    if isinstance(value, bool) or not isinstance(value, int | float | Fraction):
        value = math.nan
    if kind is float and isinstance(given, float):  # An infinite limit is none.
        return float(given)
    if not -sys.float_info.max <= value <= sys.float_info.max:
        raise ProblemError(f"{quoted(str(given))} is not a finite number.")
    return kind(rational(getattr(value, "text", value)))


def _run(path: Path) -> Any:
    spec: Any = importlib.util.spec_from_file_location(
        f"dmdist_config_{path.stem.replace('.', '_')}", path
    )
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # For the modules beside it.
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except Exception as error:
        raise FileError(f"{path} failed as it was loaded:\n{traceback_text(error)}") from None
    return module


class Kind(BaseModel):
    """The keys that every kind has."""

    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)
    names: list[str] | None = Field(
        None,
        validation_alias=AliasChoices("names", "variables"),
        description="The variables' names.",
    )

    @abstractmethod
    def build(self, folder: Folder) -> Problem:
        """Builds the problem that these keys describe."""


class QuadraticKind(Kind):
    """x'Qx + c'x"""

    matrix: Any = Field(description="Q: a file, or rows.")
    linear: Any = Field(None, description="c: a file, or a list.")

    def build(self, folder: Folder) -> Problem:
        linear = None if self.linear is None else folder.as_written(self.linear)
        return Quadratic(folder.as_written(self.matrix, read_matrix), linear, names=self.names)


def _terms(given: Any) -> Any:
    if not isinstance(given, dict):
        return given
    return [(re.split(r"[\s,]+", key.strip("()[], ")), value) for key, value in given.items()]


class PolynomialKind(Kind):
    """A sum of terms."""

    terms: Annotated[list[tuple[list[Integer], Any]], BeforeValidator(_terms)] = Field(
        description='Coefficients by exponents, as in {"2 0 1": 3.0}.'
    )

    def build(self, folder: Folder) -> Problem:
        terms = {tuple(exponents): _inline(coefficient) for exponents, coefficient in self.terms}
        if len(terms) < len(self.terms):
            raise ProblemError("Two terms have the same exponents. Add their coefficients up.")
        return Polynomial(terms, names=self.names)


class FunctionKeys(BaseModel):
    """The keys of a black box in a formula."""

    model_config = ConfigDict(extra="allow")
    function: str
    increasing: bool | list[bool] | None = None
    convex: bool = False
    concave: bool = False
    lipschitz: Real | None = None

    def build(self, folder: Folder) -> Any:
        """The black box that these keys describe, or the fitted model."""
        for key in self.model_extra or ():
            hint = suggestion(key, type(self).model_fields)
            raise ProblemError(f"{quoted(self.function)} has no key {quoted(key)}. {hint}")
        g, promises = folder.function(self.function), self.model_dump(exclude_defaults=True)
        del promises["function"]
        is_made = isinstance(g, BlackBoxFunction | FittedModel) and not promises
        return g if is_made else black_box(g, **promises)


def _function_keys(given: Any) -> Any:
    return {"function": given} if isinstance(given, str) else given


class FormulaKind(Kind):
    """The keys of a formula."""

    names: list[str] | None = Field(None, description="The variables' names.")
    formula: str = Field(description='Text, or a NumPy-style function as "file.py:name".')
    n: Integer | None = Field(
        None, description="How many variables, unless names or x1, x2, ... tell."
    )
    constants: dict[str, Any] = Field({}, description="Numbers, lists, rows or files, by name.")
    functions: dict[str, Annotated[FunctionKeys, BeforeValidator(_function_keys)]] = Field(
        {},
        description='Black boxes by name. Each has `function`, as "file.py:name", and the promises '
        "of `black_box`; or is just such a name, of one that its file has made, or of what "
        "`fitted` has returned there.",
    )

    blocks: dict[str, Any] | None = Field(
        None,
        alias="variables",
        description="Blocks by name. Each has one of the keys `simplex`, `real`, `integer` and "
        "`choice`, and that class's other arguments. A list is taken as `names`.",
    )

    @model_validator(mode="before")
    @classmethod
    def _names_or_blocks(cls, keys: dict[str, Any]) -> dict[str, Any]:
        listed = "variables" in keys and not isinstance(keys["variables"], dict)
        if listed and "names" not in keys:
            return {"names" if key == "variables" else key: value for key, value in keys.items()}
        return keys

    def build(self, folder: Folder) -> Problem:
        formula = folder.function(self.formula) if ".py:" in self.formula else self.formula
        constants = {name: _constant(given, folder) for name, given in self.constants.items()}
        if twice := constants.keys() & self.functions.keys():
            raise ProblemError(f"{quoted(min(twice))} is a constant and a function. Rename one.")
        constants |= {name: keys.build(folder) for name, keys in self.functions.items()}
        blocks = self.blocks and {
            k: block_of(k, keys, folder.numbers) for k, keys in self.blocks.items()
        }
        return Formula(formula, n=self.n, names=self.names, constants=constants, variables=blocks)


def _constant(given: Any, folder: Folder) -> Any:
    if isinstance(given, dict):
        return {key: folder.numbers(value) for key, value in given.items()}
    return folder.as_written(given)


class BlackBoxKind(Kind):
    """The keys that black boxes share."""

    n: Integer = Field(description="How many variables.")


class DMKind(BlackBoxKind):
    """f1 - f2"""

    f1: str = Field(description=_FUNCTION)
    f2: str | None = Field(None, description=_FUNCTION)
    vectorized: bool = Field(False, description="Whether they take a matrix of points.")

    def build(self, folder: Folder) -> Problem:
        f1, f2 = folder.function(self.f1), folder.function(self.f2) if self.f2 else None
        return DM(f1, f2, n=self.n, vectorized=self.vectorized, names=self.names)


class LipschitzKind(BlackBoxKind):
    """g, with its constant."""

    g: str = Field(description=_FUNCTION)
    constant: Real = Field(
        validation_alias=AliasChoices("constant", "l"), description="L; also as `L`."
    )
    norm: float = Field(2.0, description="1, 2 or inf.")
    vectorized: bool = Field(False, description="Whether g takes a matrix of points.")

    def build(self, folder: Folder) -> Problem:
        shape = {"n": self.n, "norm": self.norm, "vectorized": self.vectorized, "names": self.names}
        return Lipschitz(folder.function(self.g), self.constant, **shape)  # type: ignore[arg-type]


class MixedMonotoneKind(BlackBoxKind):
    """The keys of a mixed monotone function F(x, x)."""

    f: str = Field(description=_FUNCTION)

    def build(self, folder: Folder) -> Problem:
        return MixedMonotone(folder.function(self.f), n=self.n, names=self.names)


KINDS: dict[str, type[Kind]] = {
    "quadratic": QuadraticKind,
    "polynomial": PolynomialKind,
    "formula": FormulaKind,
    "dm": DMKind,
    "lipschitz": LipschitzKind,
    "mixed_monotone": MixedMonotoneKind,
}
