"""An objective's `if`, such as `if risk < 1e-12`, that goes one way on the whole domain."""

from collections.abc import Iterator
from contextlib import contextmanager

from dmdist.analysis.curvature import Curvature
from dmdist.analysis.definedness import evidently_defined
from dmdist.analysis.lower_bounds import lower_bound_of
from dmdist.analysis.structure import Structure
from dmdist.atoms.step import Above, AtLeast
from dmdist.frontend.tracing.symbolic.refusals import refuse_branch
from dmdist.frontend.tracing.symbolic.symbols import Truth
from dmdist.model.algebra import add
from dmdist.model.calls import calls_in
from dmdist.model.columns import Total, affine_of, largest, least
from dmdist.model.expression import Expr, ExpressionGraph, Node
from dmdist.model.layout import Layout
from dmdist.model.univariate import rebuilt, remade


@contextmanager
def guards_decided(graph: ExpressionGraph) -> Iterator[None]:
    """Within this, code may branch on a comparison whose outcome is proven."""
    graph.answer = None if graph.domain is None else _answer
    lend_prover(graph)
    try:
        yield
    finally:
        graph.answer = None


def lend_prover(graph: ExpressionGraph) -> None:
    """Lets a trace ask for the sign of an expression, if the graph has a domain."""
    graph.proves = None if graph.domain is None else _always_above_0


def _answer(truth: Truth) -> bool:
    outcome = rebuilt(truth.expr, _decided)
    return refuse_branch() if outcome.terms else bool(outcome.constant)


def _decided(node: Node, operands: list[Expr]) -> Expr:
    if node.atom in (Above, AtLeast) and operands[0].terms:
        lead = add(operands[0], Expr(-node.number))
        if _always_above_0(lead, or_at=node.atom is AtLeast):
            return Expr(1.0)
        if _always_above_0(lead.scaled(-1.0), or_at=node.atom is Above):
            return Expr(0.0)
    if node.atom is Total and not operands[0].terms:
        return operands[0].scaled(node.operands[0].length())
    return remade(node, operands)


def _always_above_0(lead: Expr, or_at: bool) -> bool:
    """Whether an expression is proven positive by its form, by intervals, or by convexity."""
    domain = lead.graph.domain
    assert domain is not None
    if lead.degree() <= 1:
        lowest = affine_of(lead, lead.graph, max(lead.length(), 1)).least(domain).min()
        return bool(lowest > 0 or (or_at and lowest == 0))
    if (rivals := _counted(lead, or_at)) is not None and _always_above_0(largest(rivals, 1), False):
        return True
    if lead.length() or calls_in(lead):
        return least(lead) > 0 or (or_at and least(lead) == 0)
    structure = Structure(Layout(lead, len(domain.lo), domain.total), domain)
    curvature = Curvature(structure)
    if not evidently_defined(lead.used_nodes(), lambda argument: curvature.sign_of(argument) > 0):
        return False
    if structure.interval(lead, strictly=True)[0] > 0:
        return True
    shape = curvature.of(lead)
    return (or_at and shape.nonnegative) or (shape.convex and lower_bound_of(lead, curvature) > 0)


def _counted(lead: Expr, or_at: bool) -> Expr | None:
    """The column whose positive rows it counts, if one such row is enough to make it positive."""
    (node, factor), *others = lead.terms.items()
    step, scale = node.operands[0].lone_term() if node.atom is Total else (None, 1.0)
    at_one = factor * scale + lead.constant
    is_enough = factor * scale > 0 and (at_one >= 0 if or_at else at_one > 0)
    if others or step is None or not (step.atom.jumps and is_enough):
        return None
    return add(step.operands[0], Expr(-step.number))
