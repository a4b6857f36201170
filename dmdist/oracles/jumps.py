"""Whether a user's function may land on the other side of a jump once it is compiled.

Numba and NumPy round powers, sums and the like differently in the last place. That is harmless
unless such a value goes on into a comparison, a floor or another jump, which is read off the code.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
from numba.core import ir
from numba.core.compiler import run_frontend


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_EXACT = _words(
    "abs absolute add array copy empty enumerate fabs float float64 getitem iadd imul isub "
    "itruediv len max maximum min minimum mul neg ones pos range sqrt sub truediv zeros zip"
)
_ROUNDED = _words(
    "arctan atan cos cumsum dot exp expm1 ipow log log10 log1p log2 matmul mean norm pow power "
    "prod sin sum tanh"
)
_JUMPS = _words(
    "all and_ any bool ceil eq floor floordiv ge gt int le lt mod ne not_ or_ rint sign trunc where"
)
_LIBRARIES = ("builtins", "_operator", "math", "numpy")
_STORED = "in some array"


def may_jump_differently(function: Callable[..., Any]) -> bool:
    """True also if the code calls anything that is not known here."""
    code = run_frontend(function)
    steps: list[tuple[str, set[str], str]] = []  # What is written, from what, and by what.
    for block in code.blocks.values():
        for statement in block.body:
            used = {variable.name for variable in statement.list_vars()}
            if isinstance(statement, ir.SetItem | ir.StaticSetItem):
                steps.append((_STORED, used, "copy"))
            elif isinstance(statement, ir.Assign):
                name = _operation(statement.value, code)
                in_place = getattr(statement.value, "op", "") == "inplace_binop"
                steps.append((statement.target.name, used - {statement.target.name}, name))
                if in_place and _may_be_array(statement.value.lhs, code):
                    steps.append((_STORED, {statement.target.name}, "copy"))
    if any(name not in _EXACT | _ROUNDED | _JUMPS for _, _, name in steps):
        return True
    rounded = {target for target, _, name in steps if name in _ROUNDED}
    while fresh := {target for target, used, _ in steps if used & rounded} - rounded:
        rounded |= fresh
    everywhere = _STORED in rounded  # Any other array may be a view of that one.
    return any(name in _JUMPS and (everywhere or used & rounded) for _, used, name in steps)


def _operation(value: Any, code: Any) -> str:
    """The name of what an assignment computes; "copy" if it only moves data."""
    kind = getattr(value, "op", None)
    if kind in ("binop", "inplace_binop", "unary"):
        return str(value.fn.__name__)
    if kind == "call":
        callee = _named(value.func, code)
        if isinstance(callee, str):
            return callee
        # In NumPy 2.0 a ufunc has no module of its own.
        module = getattr(callee, "__module__", "numpy" * isinstance(callee, np.ufunc)) or ""
        return str(callee.__name__) if module.partition(".")[0] in _LIBRARIES else ""
    return "" if kind == "make_function" else "copy"


def _named(variable: Any, code: Any) -> Any:
    """The global object that a variable holds, or the name of the method; else None."""
    definitions = code._definitions[variable.name]
    value: Any = definitions[0] if len(definitions) == 1 else None
    if isinstance(value, ir.Global | ir.FreeVar):
        return value.value
    if getattr(value, "op", None) != "getattr":
        return None
    owner = _named(value.value, code)
    return getattr(owner, value.attr) if isinstance(owner, ModuleType) else value.attr


def _may_be_array(variable: Any, code: Any) -> bool:
    """False for a running total that starts from a number."""
    return not any(isinstance(value, ir.Const) for value in code._definitions[variable.name])
