"""The questions that the planner asks of a model."""

import math
from typing import cast

import numpy as np

from dmdist.analysis.formula import analyse
from dmdist.analysis.polynomial_parts import polynomial_parts
from dmdist.analysis.polynomials import polynomial_size
from dmdist.analysis.scales import Scales, polynomial_scales, tape_scales
from dmdist.analysis.separable import separable_form
from dmdist.analysis.spectrum import Convexification
from dmdist.analysis.standard_form import convexification_of, standard_form
from dmdist.arrays import Floats, Ints
from dmdist.atoms.absolute import Absolute
from dmdist.atoms.maximum import Maximum
from dmdist.combinatorial.cliques.search import CliqueSearch
from dmdist.combinatorial.cliques.tabu import Tabu, apart_in_core, independent_sets
from dmdist.errors import OptionError
from dmdist.model.columns import Largest, RunningMaximum, Total
from dmdist.model.ensembles import Ensemble
from dmdist.model.expression import Expr, Node, combine_all
from dmdist.model.functions import Bordered, Expression, GraphForm, Oracle, QuadraticForm
from dmdist.model.kernel_models import KernelMean, KernelVariance
from dmdist.model.matrices import LargestEigenvalue
from dmdist.model.model import Model
from dmdist.model.unrolling import rows_differ
from dmdist.oracles.terms import Terms
from dmdist.planning.brief import Brief
from dmdist.planning.levels import ratio_of
from dmdist.polytope.cardinality import NO_CARDINALITY
from dmdist.polytope.domain import resolution
from dmdist.polytope.rows import Rows
from dmdist.presolve import conversions, formulas, quadratics
from dmdist.presolve.chain import Pass, Presolved
from dmdist.presolve.passes import (
    AS_EVALUATED_POLYNOMIAL,
    AS_FORMULA,
    AS_POLYNOMIAL,
    AS_STANDARD_FORM,
    without,
)
from dmdist.presolve.products import factors_of
from dmdist.relaxations.lp.search import tableau_shape
from dmdist.relaxations.mccormick.search import passes_a_node
from dmdist.relaxations.perspective.diagonal import doubt_of
from dmdist.tuning import tuning

_MOST_CAREFUL_TERMS = 50_000  # More would take too long to lay out as a formula.
_KINKS = Maximum, Absolute, RunningMaximum
_MOST_MERGED_AT_ONCE = 30  # Nodes.
_TABU_STEPS_A_COLOUR = 300
_LEAST_RELATIVE_SLACK = 1e-9


def as_polynomial(presolved: Presolved, bounding: str) -> Presolved:
    """The objective as terms, which the paper's bounds split by their signs."""
    terms = presolved.then(*AS_EVALUATED_POLYNOMIAL)
    if not isinstance(terms.model.objective, Terms):
        raise OptionError(
            f"bounding={bounding!r} needs two rising parts, which this formula does not show. "
            "Leave bounding out, or give the parts as a DM."
        )
    return terms


def is_dense_polynomial(model: Model) -> bool:
    """Whether it is one of degree 3 or more, on a whole simplex with linear rows at most."""
    size, domain = polynomial_size(model), model.domain
    plain = not (domain.integral or domain.capped or model.nonlinear or model.decisions.binds)
    dense = size.degree > 2 and size.terms > tuning().dense_terms * model.n
    return plain and dense and domain.spare > 1e-6 * domain.mass and size.is_cheap_to_list


def can_be_careful(model: Model) -> bool:
    """Whether the objective can be searched as a formula, as it is written."""
    if model.is_grey_box:
        return False
    if isinstance(model.objective, Bordered | Terms):
        return polynomial_size(model).terms <= _MOST_CAREFUL_TERMS
    return isinstance(model.objective, Expression)


def has_fitted_models(model: Model) -> bool:
    """Whether a formula of it holds an ensemble of trees or a kernel model."""
    return not model.atoms.isdisjoint((Ensemble, KernelMean, KernelVariance))


def is_linear_in_each_cell(model: Model) -> bool:
    """Whether a formula and its constraints are linear wherever no tree changes its leaf."""
    level = set[Node]()
    exprs = analyse(model).expr, *model.constraints.exprs
    for node in combine_all(*exprs).used_nodes():
        inner = (term for operand in node.operands for term in operand.terms)
        if node.atom is Ensemble or (node.degree > 1 and level.issuperset(inner)):
            level.add(node)
    return all(node in level or node.degree <= 1 for expr in exprs for node in expr.terms)


def has_many_kinks(model: Model) -> bool:
    """Whether its nonconvex terms have far more comparisons and kinks than it has variables."""
    analysis = analyse(model)
    terms = ((node, f) for node, f in analysis.expr.terms.items() if node.degree > 1)
    bent = {node: f for node, f in terms if not analysis.curvature.of_node(node).times(f).convex}
    nodes = Expr(0.0, bent).used_nodes()
    kinks = sum(max(node.length, 1) for node in nodes if node.atom.jumps or node.atom in _KINKS)
    kinks += sum(node.operands[0].length() for node in nodes if node.atom is Largest)
    return kinks > tuning().kinks_a_variable * model.n


def has_dense_parts(model: Model) -> bool:
    """Whether it is a function of a few dense polynomials, under linear constraints at most."""
    domain = model.domain
    plain = not (domain.integral or model.nonlinear or model.decisions.binds)
    return plain and domain.spare > 1e-6 * domain.mass and polynomial_parts(model) is not None


def is_vectorized(model: Model) -> bool:
    """Whether it would be searched frugally, though all that runs as Python takes batches."""
    objectives = model.objective, *(each.model.objective for each in model.oracles)
    oracles = [each for each in objectives if isinstance(each, Oracle)]
    ways = {callee.evaluation for oracle in oracles for callee in oracle.callees}
    return ways - {"compiled"} == {"vectorized"} and not any(o.as_printed for o in oracles)


def is_convex(model: Model) -> bool:
    """Whether a formula is convex. Merging many terms is dear, so that waits for any first look."""
    analysis = analyse(model)
    if analysis.convex:
        return True
    nodes = [node for node in analysis.expr.used_nodes() if node.degree > 1]
    few = len(nodes) <= _MOST_MERGED_AT_ONCE and any(node.atom is Total for node in nodes)
    is_cheap = few and not rows_differ(analysis.expr)
    return bool((is_cheap or not first_look_nodes(model)) and analysis.convex_once_merged)


def suits_a_level(model: Model) -> bool:
    """Whether it is a ratio, unless the tangent bound sees it whole and nothing better could."""
    if (ratio := ratio_of(model)) is None:
        return False
    is_quadratic = max(ratio.top.degree(), ratio.bottom.degree()) <= 2
    is_discrete = model.decisions.binds or model.domain.integral
    return is_quadratic or not (is_discrete and analyse(model).convex_once_merged)


def first_look_nodes(model: Model) -> int:
    """How many nodes McCormick's bound gets before anything dearer is set up; 0 if too few."""
    tape, looks = analyse(model).tape, tuning().first_look_work
    work = next((work for most, work in looks if model.n <= most), 0)
    nodes = int(work // ((passes_a_node(tape) + 2) * tape.evaluation_work))
    fewest = tuning().first_look_nodes_of_a_ratio if nodes and ratio_of(model) else model.n
    product = factors_of(model) if nodes else None
    return nodes if nodes >= fewest and not (product and product.is_clipped) else 0


def suits_cutting_planes(model: Model) -> bool:
    """Whether a formula may be rewritten for the LP, and its tableau is small enough."""
    analysis = analyse(model)
    if not analysis.is_regular or LargestEigenvalue in model.atoms:  # No cut has its many operands.
        return False
    tape = analysis.laid_out(analysis.with_products_of_rows).layout.tape
    return math.prod(tableau_shape(tape)) <= tuning().most_tableau_entries


def as_standard_form(presolved: Presolved, brief: Brief) -> Presolved | None:
    """The standard form of a quadratic whose constraints are linear; None for anything else."""
    model = presolved.model
    # A standard form blows a single point up into a simplex, which a cardinality cannot follow.
    is_a_point = model.cardinality.binds and model.domain.spare <= resolution(model.domain)
    if model.nonlinear or model.has_disjunctions or is_a_point:
        return None
    matrix = presolved.then(conversions.to_matrix)
    return standard_form_of(matrix, brief) if isinstance(matrix.model.objective, Bordered) else None


def as_separable(presolved: Presolved) -> tuple[Presolved, float] | None:
    """A model whose separable form is convex, and the doubt of that; None for any other."""
    if isinstance(presolved.model.objective, Expression):
        presolved = presolved.then(formulas.take_constant)
    if polynomial_size(presolved.model).degree <= 2:
        presolved = presolved.then(conversions.to_matrix)
        if not isinstance(presolved.model.objective, Bordered):
            return None
    if tuning().formula_relaxation or (form := separable_form(presolved.model)) is None:
        return None
    doubt = doubt_of(form, presolved.model.domain)
    return None if doubt is None else (presolved, doubt)


def standard_form_of(matrix: Presolved, brief: Brief, *unwanted: Pass) -> Presolved:
    """The standard form of a matrix. With `off_grid` that is continuous, which is the quicker."""
    unwanted += () if math.isinf(brief.ceiling) else (quadratics.magnify,)
    relaxing = () if brief.integer else (quadratics.relax_integers,)
    return matrix.then(*relaxing, *without(AS_STANDARD_FORM, *unwanted))


def as_graph(presolved: Presolved, standard: Presolved, brief: Brief) -> Presolved | None:
    """A quadratic as that of a graph, if it is one. Its duplicate columns are vertices too."""
    if presolved.model.domain.integral != standard.model.domain.integral:
        return None
    if standard.model.n < presolved.model.n:
        unwanted = quadratics.merge_duplicate_columns, quadratics.drop_fixed_columns
        standard = standard_form_of(presolved.then(conversions.to_matrix), brief, *unwanted)
    graph = standard.then(quadratics.to_graph)
    return None if graph is standard else graph


def without_constraints(presolved: Presolved) -> Presolved:
    """A quadratic as a matrix, with its lower bounds and its sum row alone."""
    model, way_back = presolved.then(conversions.to_matrix)
    upper, rows = np.full(model.n, math.inf), Rows.none(model.n)
    return Presolved(
        model.with_rows(rows).changed(upper=upper, cardinality=NO_CARDINALITY), way_back
    )


def has_side_constraints(standard: Model) -> bool:
    """Whether more than its own sides can hold the least point of a face of the simplex."""
    domain, only_a_count = standard.domain, standard.cardinality.is_a_count(standard.domain)
    return bool(domain.capped or standard.constraints.count or not only_a_count)


def has_few_products(model: Model) -> bool:
    """Whether a quadratic is written with few terms of degree 2, such as a square a variable."""
    objective, most = model.objective, tuning().few_products * model.n
    if isinstance(objective, Expression):
        nodes = (node for node in objective.expr.used_nodes() if node.degree == 2)
        return sum(max(node.length, 1) for node in nodes) <= most
    return (
        isinstance(objective, Bordered | Terms) and polynomial_size(model).terms <= most + model.n
    )


def has_loose_caps(standard: Model) -> bool:
    """Whether no upper bound is likely to bind."""
    return bool((standard.domain.hi > tuning().loose_cap * standard.domain.mass).all())


def is_better_as_formula(standard: Model) -> bool:
    """Whether it is convex and continuous, and too large for the active-set method with rows."""
    large = standard.constraints.count and standard.n > tuning().most_variables_with_rows
    if not large or standard.domain.integral or standard.cardinality.binds:
        return False
    convexification = convexification_of(standard)
    return convexification is not None and not len(convexification.depths)


def nearly_convex(standard: Model, slack: float) -> Convexification | None:
    """A quadratic's negative directions, if branching on them is precise and beats the supports."""
    if (found := convexification_of(standard)) is None:
        return None
    # On a grid each cut along a direction keeps every point, so even few variables outweigh it.
    costly = standard.n - (0 if standard.domain.integral else tuning().few_variables)
    if not has_side_constraints(standard) and 0 < costly <= tuning().variables_a_direction * len(
        found.depths
    ):
        return None
    slack = max(slack, _LEAST_RELATIVE_SLACK * standard_form(standard).magnitude)
    return found if 8.0 * found.rounding <= slack else None


def clique_and_order(search: CliqueSearch) -> tuple[Floats, Ints | None]:
    """The point of a large clique of a dense graph; and the order by colour, if that is tight."""
    graph, apart = search.graph, apart_in_core(search.graph)
    clique = Tabu.of(apart, graph.weights).run(tuning().tabu_steps_a_vertex * len(graph.labels))
    sets = independent_sets(apart, _TABU_STEPS_A_COLOUR)
    if len(sets) > tuning().tight_colouring * len(clique) or len(sets) >= graph.depth:
        return search.point_of(clique), None
    return search.point_of(clique), graph.labels[np.concatenate([np.sort(each) for each in sets])]


def scales_at(model: Model, presolved: Presolved, u: Floats) -> Scales:
    """The scales of a model's terms at a point, in the form that a stage has searched."""
    searched, layers = presolved.model.objective, presolved.layers
    if all(layer.atom is None for layer in layers) or not isinstance(model.objective, Expression):
        unit, point = math.prod(layer.factor for layer in layers), presolved.forth(u)
        if isinstance(searched, QuadraticForm):
            return Scales(unit * standard_form(presolved.model).size_at(point), 0.0)
        if isinstance(searched, GraphForm) and searched.entries:
            (edge, loop), y = np.abs(searched.entries), point / point.sum()
            return Scales(unit * float(edge + (loop - edge) * (y @ y) or edge + loop), 0.0)
        by_terms = not isinstance(model.objective, Expression) or isinstance(searched, Terms)
        if by_terms and not conversions.is_large_and_constrained(model):
            terms = Presolved(model).then(*AS_POLYNOMIAL).model.objective
            return polynomial_scales(cast(Terms, terms), model.domain, u)
    return tape_scales(analyse(Presolved(model).then(*AS_FORMULA).model).tape, model.domain, u)
