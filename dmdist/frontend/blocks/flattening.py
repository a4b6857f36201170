"""A formula in blocks, with its options, as a formula of one flat vector with that vector's."""

import dataclasses
import math
from functools import partial
from typing import Any, cast

import numpy as np

from dmdist.arrays import Floats
from dmdist.blocks import Block
from dmdist.constraint import Constraint
from dmdist.display.text import quoted
from dmdist.errors import EmptyBoundsError, OptionError
from dmdist.frontend.blocks.space import Space, one_each_in
from dmdist.frontend.bounds import range_of
from dmdist.frontend.problem import WHAT_CAN_BE_PROVEN, Problem
from dmdist.labels import ByName
from dmdist.options import Options, check_together
from dmdist.polytope.bounds import check_not_empty, rounding_of_sum

_FOR_EACH = {"lower": 0.0, "upper": math.inf, "threshold": 0.0, "integer": False}
_OF_A_BLOCK = (*_FOR_EACH, "total", "m", "max_nonzero")


def flattened(problem: Problem, options: Options, combination: int) -> tuple[Problem, Options]:
    """The problem and the options for one combination of choices."""
    space, part = problem.block_space, problem.with_choices(combination)
    assert space is not None
    if options.proof or options.eps is not None:
        raise OptionError(f"eps and proof are not for blocks of variables. {WHAT_CAN_BE_PROVEN}")
    blocks, own = space.flat_blocks, _with_overrides(space, options)
    changes: dict[str, Any] = {name: Options.model_fields[name].default for name in _OF_A_BLOCK}
    constraints = [with_choices(each, combination) for each in options.constraints]
    if len(blocks) == 1:
        changes = {name: getattr(own[0], name) for name in _OF_A_BLOCK}
    elif blocks:
        changes |= _joined(blocks, own, part, constraints)
    changes["integer"] = changes["integer"] if np.any(changes["integer"]) else False
    changes["threshold"] = changes["threshold"] if np.any(changes["threshold"]) else 0.0
    changes["upper"] = changes["upper"] if np.min(changes["upper"] or math.inf) < math.inf else None
    x0 = None if options.x0 is None else space.flat(space.point(options.x0, "x0")).tolist()
    flat = options.model_copy(update=changes | {"constraints": tuple(constraints), "x0": x0})
    check_together(flat)
    return part, flat


def without_derived_limits(space: Space, options: Options, flat: Options) -> Options:
    """Flat options, less the total and the upper bounds that joining several blocks implies."""
    if len(space.flat_blocks) == 1:
        return flat
    upper = [end for own in _with_overrides(space, options) for end in cast(Any, own.upper)]
    return flat.model_copy(update={"total": None, "upper": upper or None})


def held_by(space: Space, options: Options, name: str) -> Any:
    """For each variable of the flat vector, whether its block has the option of that name."""
    own = _with_overrides(space, options)
    mask = [getattr(each, name) is not None for each in own for _ in cast(Any, each.lower)]
    return np.array(mask or [name == "total"])  # With nothing but choices, a stand-in sums to 1.


def main_block(space: Space) -> Block | None:
    """The block that an option is about, unless it goes by name: the only simplex, say."""
    blocks = space.flat_blocks
    blocks = [each for each in blocks if space.options[each.name].total is not None] or blocks
    return blocks[0] if len(blocks) == 1 else None


def _with_overrides(space: Space, options: Options) -> list[Options]:
    blocks = space.flat_blocks
    main, own = main_block(space), {block.name: dict(space.options[block.name]) for block in blocks}
    for block in blocks:
        own[block.name]["integer"] = one_each_in(block, "integer", block.integer, False)
    for name in (name for name in _OF_A_BLOCK if name in options.model_fields_set):
        given = getattr(options, name)
        if name == "integer" and isinstance(given, list) and given and isinstance(given[0], str):
            given = ByName(tuple(given), (True,) * len(given), ordered=False)
        if isinstance(given, ByName) and not (given.ordered and given.is_counted):
            _override_by_name(space, own, name, given)
        elif given is None or given is False:
            continue
        elif main is None:
            by_name = ", or by name" * (name in _FOR_EACH)
            raise OptionError(f"It is not clear which block {name} is for. Give it there{by_name}.")
        elif name in _FOR_EACH:
            own[main.name][name] = one_each_in(main, name, given, _FOR_EACH[name])
        else:
            own[main.name][name] = given
    return [Options.model_construct(**own[block.name]) for block in blocks]


def _override_by_name(space: Space, own: dict[str, Any], name: str, given: ByName) -> None:
    for label, value in zip(given.labels, given.values):
        span = space.span_of(label, name)
        block = next(block for block in space.blocks if span.start < block.span.stop)
        if block.values is not None:
            raise OptionError(f"{name} names {quoted(label)}, which is a choice. Leave it out.")
        numbers = own[block.name][name] = list(own[block.name][name])
        numbers[span.start - block.start : span.stop - block.start] = [value] * (
            span.stop - span.start
        )


def with_choices(constraint: Any, combination: int) -> Any:
    """A constraint, in which any formula in blocks has the choices of a combination."""
    if isinstance(constraint, Constraint) and getattr(constraint.g, "block_space", None):
        return dataclasses.replace(constraint, g=constraint.g.with_choices(combination))
    return constraint


def _joined(
    blocks: list[Block], own: list[Options], part: Problem, constraints: list[Any]
) -> dict[str, Any]:
    """The options of several blocks as one vector's. It adds their constraints and their grids."""
    lower, upper, divisors, start = list[float](), list[float](), [], 0
    for block, options in zip(blocks, own):
        check_together(options.model_copy(update={"integer": any(cast(Any, options.integer))}))
        (least, most), lo, hi = range_of(options), *_box_of(block, options)
        lower, upper, row = [*lower, *lo.tolist()], [*upper, *hi.tolist()], np.zeros(part.n)
        row[start : start + len(lo)], start = 1.0, start + len(lo)
        divisors += [options.m / most if options.m else 0.0] * len(lo)
        if options.total is not None:
            constraints.append(Constraint(row, least, most, name=f"the total of {block.name}"))
        if options.max_nonzero is not None:
            count, name = partial(_count, block.name), f"max_nonzero of {block.name}"
            constraints.append(Constraint(count, upper=options.max_nonzero, name=name))
    if any(divisors):
        if any(getattr(getattr(each, "g", None), "is_black_box", False) for each in constraints):
            raise OptionError("Beside a block with m, state a black box with dmdist.black_box.")
        part.grid_divisors = np.array(divisors)
    least, most = map(math.fsum, zip(*map(range_of, own)))
    total = None if most == math.inf else most if least == most else (least, most)
    lists = {
        name: [v for each in own for v in getattr(each, name)] for name in ("threshold", "integer")
    }
    return {"lower": lower, "upper": upper, "total": total if most > 0 else None, **lists}


def _box_of(block: Block, options: Options) -> tuple[Floats, Floats]:
    """A block's bounds, with the upper ones no higher than its total allows."""
    lo, hi, total = np.array(options.lower), np.array(options.upper), range_of(options)
    rounding = rounding_of_sum(lo, total[1])
    try:
        check_not_empty(lo, hi, total, rounding, "Loosen them.")
    except EmptyBoundsError as error:
        raise EmptyBoundsError(f"In the block {quoted(block.name)}: {error}") from None
    if np.isfinite(lo).all():
        hi = np.minimum(hi, lo + max(total[1] - lo.sum(), 0.0) + rounding * lo.any())
    return lo, hi


def _count(name: str, v: Any) -> Any:
    return np.count_nonzero(v[name])
