"""Signs that follow from how an expression is built, where intervals are too wide to show them."""

from dmdist.atoms.exponentials import Exp
from dmdist.atoms.maximum import Maximum
from dmdist.model.columns import Largest, Ranked, RunningMaximum, Stack, Take, Total
from dmdist.model.expression import Expr, alone, combine

_DEEPEST = 8
_OF_ROWS = Largest, Ranked, RunningMaximum, Stack, Take, Total


def never_negative(expr: Expr, depth: int = _DEEPEST) -> bool:
    """Whether its form shows that, with no allowance for rounding. A drawdown's does."""
    if expr.nonnegative() or not (depth and expr.terms):
        return expr.nonnegative()
    for node, factor in expr.terms.items():
        if node.atom is RunningMaximum and factor > 0:  # It is at least its operand.
            lower = combine([(1.0, expr), (-factor, alone(node)), (factor, node.operands[0])])
            return never_negative(lower, depth - 1)
    (node, factor), *others = expr.terms.items()
    if node.atom is Exp and not others and expr.constant >= -factor:
        return never_negative(node.operands[0].scaled(factor), depth - 1)
    if others or expr.constant < 0 or node.atom not in (*_OF_ROWS, Maximum):
        return False
    signs = (never_negative(operand.scaled(factor), depth - 1) for operand in node.operands)
    return any(signs) if node.atom is Maximum and factor > 0 else all(signs)
