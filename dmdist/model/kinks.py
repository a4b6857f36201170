"""One hinge for all the kinks of one linear argument: gains are the net plus the losses.

For a linear t, max(-t, 0) is max(t, 0) - t, and |t| is 2 max(t, 0) - t. So terms that bend opposite
ways become one, whose sign shows how their sum bends.
"""

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.absolute import Absolute
from dmdist.atoms.maximum import Maximum
from dmdist.atoms.product import Product
from dmdist.model.algebra import ONE, applied, multiply, subtract
from dmdist.model.columns import Total, affine_of, total
from dmdist.model.expression import Expr, Node, alone, combine

_ALIKE = 2e-15


class Kinks:
    """Rewrites the kinks at the top of sums. The first of each argument sets its direction."""

    def __init__(self) -> None:
        self._seen: dict[tuple[int, str], list[tuple[Floats, Expr]]] = {}
        self._hinges: dict[Node, Node] = {}
        self.repeats = False
        """Whether any two kinks have had one argument."""

    def as_hinges(self, expr: Expr) -> Expr:
        """An equal expression, with each kink at its top or summed there as a hinge of its own."""
        parts = [(1.0, Expr(expr.constant))]
        for node, factor in expr.terms.items():
            if node.atom is not Total:
                parts.append((factor, self._term(node)))
                continue
            (column,), length = node.operands, node.operands[0].length()
            for inner, own in column.terms.items():
                rows = self._term(inner)
                parts += [
                    (factor * own * f, total(alone(n), length)) for n, f in rows.terms.items()
                ]
                parts.append((factor * own * length, Expr(rows.constant)))
            parts.append((factor * length, Expr(column.constant)))
        return combine(parts)

    def _term(self, node: Node) -> Expr:
        weights, kink, scale = ONE, node, 1.0
        if node.atom is Product and node.length:
            weights, other = sorted(node.operands, key=Expr.degree)
            inner, scale = other.lone_term()
            kink = inner if inner and not weights.degree() else node
        if kink.atom not in (Maximum, Absolute) or max(map(Expr.degree, kink.operands)) != 1:
            return alone(node)
        a, *rest = sorted(kink.operands, key=Expr.degree, reverse=True)
        b = rest[0] if rest else a.scaled(-1.0)
        if not (lead := subtract(a, b)).degree():
            return alone(node)
        ratio, argument = self._direction(lead)
        hinge = applied(Maximum, argument, Expr(0.0))
        self.repeats |= self._hinges.setdefault(hinge.lone_term()[0] or kink, kink) is not kink
        parts = (b if ratio > 0 else a), hinge.scaled(abs(ratio))
        return combine((scale, multiply(weights, part)) for part in parts)

    def _direction(self, lead: Expr) -> tuple[float, Expr]:
        """A lead as a number times the first expression that was seen in its direction."""
        length, n = lead.length(), len(lead.graph.variables)
        rows = affine_of(lead, lead.graph, max(length, 1)).bordered((max(length, 1), n + 1))
        sizes = np.abs(rows)
        if not sizes.any():
            return 1.0, lead
        alike = self._seen.setdefault((length, f"{sizes.sum() / sizes.max():.8g}"), [])
        for known, argument in alike:
            ratio = float(rows.flat[sizes.argmax()] / (known.flat[sizes.argmax()] or np.inf))
            if (np.abs(rows - ratio * known) <= _ALIKE * sizes).all():
                return ratio, argument
        alike.append((rows, lead))
        return 1.0, lead


def with_kinks_paired(expr: Expr) -> Expr:
    """An equal expression; this very one unless two of its kinks have one argument."""
    tops = (t for n in expr.terms for t in (n.operands[0].terms if n.atom is Total else [n]))
    if sum(node.atom in (Maximum, Absolute, Product) and node.degree > 2 for node in tops) < 2:
        return expr
    kinks = Kinks()
    paired = kinks.as_hinges(expr)
    return paired if kinks.repeats else expr
