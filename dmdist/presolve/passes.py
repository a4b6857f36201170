"""The lists of passes. Each list brings a model into the form that some searches take."""

from dmdist.presolve import bounds, conversions, formulas, quadratics, rows, simplex
from dmdist.presolve.chain import Pass
from dmdist.presolve.denominators import bound_denominators
from dmdist.presolve.idle import drop_idle_kinks
from dmdist.presolve.indicators import find_indicators
from dmdist.presolve.monotone import strip_monotone
from dmdist.presolve.sum_rows import centre_on_sum_rows

SHIFTING = (simplex.scale_columns, simplex.shift_and_add_slack)
TO_SIMPLEX = (bounds.enclose, bounds.find_sum_row, bounds.tighten_loose, *SHIFTING)
"""Any bounds and any total become a simplex with a box. The front end traces functions on that."""

CONSTRAINTS = (
    rows.singletons_to_bounds,
    rows.scale,
    rows.widen,
    rows.drop_idle_sides,
    rows.merge_parallel,
    rows.round_sides,
    rows.check_feasible,
    rows.pair_nonlinear,
)
"""The passes for any model, once its constraints are traced."""

FIRST = (find_indicators, centre_on_sum_rows)
"""The planner's first passes, for any model."""

AS_POLYNOMIAL = (conversions.to_polynomial, formulas.take_polynomial_offset)
AS_EVALUATED_POLYNOMIAL = (*AS_POLYNOMIAL, formulas.allow_for_evaluation)
"""The passes for the searches that take their values from a polynomial's terms."""

AS_FORMULA = (
    conversions.matrix_to_columns,
    conversions.matrix_to_polynomial,
    formulas.take_polynomial_offset,
    conversions.polynomial_to_expression,
    formulas.take_constant,
)

# The planner asks for each of these on a formula, where it is allowed.
MONOTONE = (strip_monotone,)
REWRITINGS = (formulas.take_exponents, drop_idle_kinks, formulas.cancel_powers, formulas.pair_kinks)
DENOMINATORS = (bound_denominators,)
DUPLICATES = (formulas.merge_duplicate_columns,)

AS_STANDARD_FORM = (
    quadratics.take_common_offsets,
    quadratics.merge_duplicate_columns,
    quadratics.to_unit_simplex,
    quadratics.take_constant,
    quadratics.homogenise,
    quadratics.drop_fixed_columns,
    quadratics.magnify,
)
"""The passes for a `Bordered`, which `conversions.to_matrix` makes of any quadratic."""


def without(passes: tuple[Pass, ...], *unwanted: Pass) -> tuple[Pass, ...]:
    """A list less some of its passes."""
    return tuple(each for each in passes if each not in unwanted)
