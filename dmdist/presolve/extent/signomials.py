"""Expanding a formula into a sum of products of the variables' powers, which need not be whole."""

from collections import Counter, defaultdict
from fractions import Fraction

from dmdist.arrays import Floats
from dmdist.atoms.power import Power
from dmdist.atoms.product import Product
from dmdist.model.expression import Expr, Node, Variable

_MOST_NODES, _MOST_PRODUCTS, _HIGHEST_POWER = 500, 20_000, 20

Monomial = tuple[tuple[int, float], ...]
"""Variables in their order, each with its exponent."""
Signomial = dict[Monomial, Fraction]


def expanded(expr: Expr, lower: Floats) -> tuple[Signomial, Expr]:
    """The terms that can be expanded, and the others. Variables past those of `lower` are 0."""
    known: dict[Node, Signomial] = {}

    def summed(each: Expr) -> Signomial:
        total = defaultdict[Monomial, Fraction](Fraction, {(): Fraction(each.constant)})
        for node, factor in each.terms.items():
            for monomial, coefficient in known.get(node, {}).items():
                total[monomial] += Fraction(factor) * coefficient
        return {monomial: coefficient for monomial, coefficient in total.items() if coefficient}

    for node in expr.used_nodes()[:_MOST_NODES]:
        is_ready = not node.length and all(known.keys() >= o.terms.keys() for o in node.operands)
        if node.atom is Variable:
            known[node] = {((node.age, 1.0),): Fraction(1)} if node.age < len(lower) else {}
        elif is_ready and node.atom in (Product, Power):
            parts = list(map(summed, node.operands))
            own = _product(parts) if node.atom is Product else _power(parts[0], node.number, lower)
            known |= {} if own is None else {node: own}
    return summed(expr), Expr(0.0, {n: f for n, f in expr.terms.items() if n not in known})


def _power(base: Signomial, p: float, lower: Floats) -> Signomial | None:
    if p.is_integer() and 0 < p <= _HIGHEST_POWER:
        return _product([base] * int(p))
    (monomial, coefficient), *others = base.items() or [((), Fraction(0))]
    if others or not 1e-9 < coefficient < 1e9 or abs(p) > _HIGHEST_POWER:
        return None
    if any(lower[i] < 0 for i, _ in monomial):
        return None
    return {tuple((i, own * p) for i, own in monomial): Fraction(float(coefficient) ** p)}


def _product(parts: list[Signomial]) -> Signomial | None:
    product = parts[0]
    for part in parts[1:]:
        if len(product) * len(part) > _MOST_PRODUCTS:
            return None
        earlier, product = product, defaultdict(Fraction)
        for first, a in earlier.items():
            for second, b in part.items():
                powers = Counter(dict(first))
                powers.update(dict(second))  # type: ignore[arg-type]
                product[tuple(sorted(each for each in powers.items() if each[1]))] += a * b
    return product
