"""Products of powers in their lowest terms, with single numbers taken out of sums over rows.

So the mean of (d / s)^4 is the mean of d^4 over s^4, and for s a root, s^4 is a square.
"""

import math
from collections.abc import Hashable
from functools import reduce
from typing import NamedTuple

from dmdist.atoms.power import Power
from dmdist.atoms.product import Product
from dmdist.model.algebra import ONE, multiply, power
from dmdist.model.columns import Total, total
from dmdist.model.expression import Expr, Node, alone
from dmdist.model.univariate import rebuilt, remade

_MOST_BASES = 6


class _Monomial(NamedTuple):
    """A number times some powers, each by the key of its base."""

    scale: float
    powers: dict[Hashable, tuple[Expr, float]]

    def times(self, other: "_Monomial") -> "_Monomial":
        powers = self.powers.copy()
        for key, (base, p) in other.powers.items():
            powers[key] = base, p + powers.get(key, (base, 0.0))[1]
        return _Monomial(self.scale * other.scale, powers)

    def raised(self, q: float) -> "_Monomial":
        return _Monomial(self.scale**q, {key: (b, p * q) for key, (b, p) in self.powers.items()})

    def part(self, *, columns: bool) -> "_Monomial":
        """Its columns alone, or all else."""
        own = {key: each for key, each in self.powers.items() if bool(each[0].length()) == columns}
        return _Monomial(1.0 if columns else self.scale, own)

    def written(self) -> Expr:
        """Its expression, with any denominators last."""
        ordered = sorted(self.powers.values(), key=lambda each: each[1] < 0)
        return reduce(multiply, (power(base, Expr(p)) for base, p in ordered), ONE).scaled(
            self.scale
        )


def in_lowest_terms(expr: Expr) -> Expr:
    """An expression that is equal wherever this one is defined."""
    read: dict[Node, _Monomial] = {}

    def monomial(operand: Expr) -> _Monomial:
        node, factor = operand.lone_term()
        if node is None:
            return _Monomial(1.0, {operand.key(): (operand, 1.0)})
        own = read.get(node) or _Monomial(1.0, {node: (alone(node), 1.0)})
        return own._replace(scale=own.scale * factor)

    def remembered(made: Expr, found: _Monomial) -> Expr:
        node, factor = made.lone_term()
        if node and node.atom in (Power, Product) and len(found.powers) <= _MOST_BASES:
            read.setdefault(node, found._replace(scale=found.scale / factor))
        return made

    def make(node: Node, operands: list[Expr]) -> Expr:
        is_plain = node.atom in (Power, Total) or (node.atom is Product and not node.number)
        if not (is_plain and all(operand.terms for operand in operands)):
            return remade(node, operands)
        first, *others = map(monomial, operands)
        if node.atom is Total:
            outside, inside = first.part(columns=False), first.part(columns=True)
            if not (outside.powers and inside.powers):
                return remade(node, operands)
            found = monomial(total(inside.written(), operands[0].length())).times(outside)
            return remembered(found.written(), found)
        if node.atom is Product:
            found = first.times(others[0])
            gains = len(found.powers) < len(first.powers) + len(others[0].powers)
        elif _may_raise(first, node.number):
            found = first.raised(node.number)
            gains = any(p % 1 for _, p in first.powers.values()) and node.number != -1
        else:
            return remade(node, operands)
        gains = gains and node.degree == math.inf  # A polynomial keeps its form.
        return remembered(found.written() if gains else remade(node, operands), found)

    return rebuilt(expr, make)


def _may_raise(monomial: _Monomial, q: float) -> bool:
    """Whether a power of it is the product of its factors' powers."""
    is_alone = [p for _, p in monomial.powers.values()] == [1.0]  # Then its root shows its sign.
    signed = (base for base, p in monomial.powers.values() if not (p % 1 or base.nonnegative()))
    sized = abs(monomial.scale) and abs(q * math.log(abs(monomial.scale))) < 300
    return bool(
        sized and (q.is_integer() or (monomial.scale > 0 and (is_alone or not any(signed))))
    )
