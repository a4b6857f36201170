"""The options of a solve. Keywords, config keys, flags and their docs all come from here."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    InstanceOf,
    StrictBool,
    StrictStr,
    TypeAdapter,
    ValidationError,
)

from dmdist.errors import OptionError, suggestion
from dmdist.labels import ByName

MAX_M = 10**9
LEAST_TOTAL, MOST_TOTAL = 1e-100, 1e100  # Its square, times a number of some size, has to be one.
SWEPT = (
    *("m", "eps", "tol", "rel_tol", "bounding", "branching", "lower", "upper"),
    *("max_nonzero", "threshold"),
    *("backend", "workers", "split_depth"),
)
RUN_OPTIONS = (
    *("backend", "workers", "address", "split_depth", "time_limit", "node_limit"),
    *("checkpoint", "checkpoint_interval", "frontier_memory", "callback", "progress"),
)
_FLAGS = {"true": True, "1": True, "false": False, "0": False}
_NAMES_ELSEWHERE = {
    "lower and upper": "bounds bound weight_bounds limits lb ub min_weight max_weight",
    "time_limit or node_limit": "maxiter max_iter maxfev timeout maxtime max_time timelim",
    "tol": "ftol atol gap tolerance",
    "rel_tol": "rtol reltol rel_gap mip_gap mipgap mip_rel_gap",
    "integer": "integrality integers integral",
    "total": "sum budget",
    "max_nonzero": "k cardinality max_assets",
    "workers": "n_jobs threads processes",
    "progress": "verbose disp",
    "x0": "initial_guess start",
}


def _number(value: Any) -> Any:
    """Reads "1e6" as a number, and refuses True, which would pass for 1."""
    if isinstance(value, bool):
        raise ValueError("it should be a number")
    return float(value.replace("\u2212", "-")) if isinstance(value, str) else value


def _numbers(value: Any) -> Any:
    if (by_name := ByName.of(value)) is not None:
        try:
            return replace(by_name, values=tuple(_REALS.validate_python(by_name.values)))
        except ValidationError:
            raise ValueError("each name should have a number") from None
    if isinstance(value, str) and "," in value:
        return value.split(",")
    return value.tolist() if hasattr(value, "tolist") else value


def _point(value: Any) -> Any:
    """Leaves what is given by name as it is, since a block or a choice is no number."""
    return ByName.of(value) or _numbers(value)


def _limits(value: Any) -> Any:
    value = _numbers(value)
    return value[0] if isinstance(value, list | tuple) and len(value) == 1 else value


def _total(value: Any) -> Any:
    if isinstance(value, str) and value.strip().lower() in ("none", "null"):
        return None
    value = _limits(value.strip("()[] ") if isinstance(value, str) else value)
    if not isinstance(value, list | tuple):
        return value
    if len(value) != 2:
        raise ValueError("a range is a pair, (least, most)")
    ends = zip(value, (-math.inf, math.inf))
    least, most = _REALS.validate_python([end if each is None else each for each, end in ends])
    if not -math.inf <= least <= most or least == math.inf or most == -math.inf:
        raise ValueError("a range is (least, most), in that order")
    return least, most


def _selection(value: Any) -> Any:
    """Reads True, names or a mask. Any other number is refused, as it may be meant as a place."""
    if (by_name := ByName.of(value)) is not None and not any(map(_is_name, by_name.values)):
        return replace(by_name, values=tuple(map(_flag, by_name.values)))
    if isinstance(value, str):
        words = [_FLAGS.get(word.strip().lower(), word.strip()) for word in value.split(",")]
        return words[0] if words in ([True], [False]) else words
    value = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(value, Iterable):
        return _flag(value)
    items = list(value)
    return items if all(map(_is_name, items)) else list(map(_flag, items))


def _is_name(value: Any) -> bool:
    return isinstance(value, str)


def _flag(value: Any) -> bool:
    if value not in (0, 1):
        raise ValueError("a mask holds True and False, or 1 and 0")
    return bool(value)


def _flattened(value: Any) -> tuple[Any, ...]:
    if not isinstance(value, list | tuple | Iterator):
        return (value,)
    return tuple(each for item in value for each in _flattened(item))


def _keyword(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


Keyword = BeforeValidator(_keyword)
Integer = Annotated[int, BeforeValidator(_number)]
Real = Annotated[float, BeforeValidator(_number), Field(allow_inf_nan=False)]
_REALS = TypeAdapter(list[Annotated[float, BeforeValidator(_number)]])
Limits = Annotated[float | list[float] | InstanceOf[ByName], BeforeValidator(_limits)]
Point = Annotated[list[Real] | InstanceOf[ByName], BeforeValidator(_point)]


class Options(BaseModel):
    """Every option, with its default."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    m: Integer | None = Field(
        None, ge=1, le=MAX_M, description="Search the grid (1/m)Z^n. Without m: the whole simplex."
    )
    tol: Real | None = Field(
        None,
        ge=0,
        description="The absolute gap to prove. Without it: 0 on a grid, else 1e-6 of the "
        "objective's scale near the best point.",
    )
    rel_tol: Real | None = Field(
        None,
        gt=0,
        lt=1,
        description="A gap as a share of the best value. The search ends at this or at tol.",
    )
    eps: Real | None = Field(
        None, gt=0, description="Polynomials: choose m by Proposition 3.1 for this relative error."
    )
    bounding: Annotated[Literal["auto", "u1", "u2", "u3"], Keyword] = Field(
        "auto", description="u1, u2 or u3 as in the paper, or auto: the strongest that applies."
    )
    branching: Annotated[Literal["auto", "bisect", "unit"], Keyword] = Field(
        "auto", description="unit as in the paper (needs m), bisect, or auto."
    )
    off_grid: bool = Field(False, description="With m: also accept points between grid points.")
    local_search: bool = Field(True, description="Improve each new incumbent by local descent.")
    lower: Limits = Field(
        0.0, description="Least value, of any sign: one for all, one each, or some by name."
    )
    upper: Limits | None = Field(
        None, description="Greatest value: one for all, one each, or some by name."
    )
    total: Annotated[Real | tuple[float, float] | None, BeforeValidator(_total)] = Field(
        1.0, description="What the variables sum to: a number, a pair (least, most), or None."
    )
    integer: Annotated[
        StrictBool | list[StrictBool] | list[StrictStr] | InstanceOf[ByName],
        BeforeValidator(_selection),
    ] = Field(False, description="Which variables are whole numbers: True, names, or a mask.")
    max_nonzero: Integer | None = Field(
        None, ge=0, description="At most so many variables are not 0."
    )
    threshold: Limits = Field(
        0.0,
        description="A variable is 0, or at least this in size: one for all, one each, or some "
        "by name.",
    )
    constraints: Annotated[tuple[Any, ...], BeforeValidator(_flattened)] = Field(
        (), description="One or a list: text, functions, Constraints, or SciPy's objects and dicts."
    )
    feasibility_tol: Real = Field(
        1e-9,
        ge=1e-13,
        le=0.1,
        description="How far the point may break a constraint, relative to its scale.",
    )
    backend: Annotated[Literal["auto", "serial", "ray"], Keyword] = Field(
        "auto", description="serial, ray, or auto: in-process until the search proves long."
    )
    workers: Integer | None = Field(
        None, ge=1, le=100_000, description="How many Ray tasks run at once. Without it: all CPUs."
    )
    address: str | None = Field(
        None,
        description="The Ray cluster, as host:port or auto. Without it: the connected one, "
        "else RAY_ADDRESS, else an embedded one.",
    )
    split_depth: Integer | None = Field(
        None, ge=0, le=20, description="Depth of the first split. Without it: from workers."
    )
    time_limit: Real | None = Field(None, ge=0, description="Stop after this many seconds.")
    node_limit: Integer | None = Field(None, ge=0, description="Stop after this many nodes.")
    target: Real | None = Field(None, description="Stop at a value at least this good.")
    proof: Path | None = Field(
        None, description="A file to write an exact proof to, for a quadratic or a polynomial."
    )
    checkpoint: Path | None = Field(
        None, description="A file: saved to as the search runs, resumed from if it exists."
    )
    checkpoint_interval: Real = Field(5.0, gt=0, description="Seconds between checkpoints.")
    frontier_memory: Real = Field(
        16.0, gt=0, description="Megabytes of open nodes past which the search goes depth first."
    )
    x0: Point | None = Field(
        None, description="A known good point, in order or by name. On a grid it is rounded."
    )
    callback: Callable[[Any], object] | None = Field(
        None, description="Called with the result so far. Raise StopIteration to stop."
    )
    progress: bool | None = Field(
        None, description="Show a progress bar. Without it: on a terminal or in a notebook."
    )

    @property
    def restricted(self) -> bool:
        """Whether a point within the bounds may yet be infeasible."""
        limited = self.max_nonzero is not None or self.threshold != 0
        return bool(self.constraints or self.integer or limited)


def parse_options(given: Mapping[str, Any]) -> Options:
    """Checked options. None stands for the default, except as the total."""
    options = check_each(given)
    check_together(options)
    return options


def check_each(given: Mapping[str, Any]) -> Options:
    """Options that are each valid, though perhaps not together."""
    for name in given:
        if name not in Options.model_fields:
            raise OptionError(f"There is no option {name!r}. {_hint(str(name))}")
    try:
        return Options(**{k: v for k, v in given.items() if v is not None or k == "total"})
    except ValidationError as error:
        first = error.errors()[0]
        name = str(first["loc"][0])
        raise OptionError(
            f"Option {name} cannot be {repr(given[name])[:60]}: "
            f"{first['msg'].removeprefix('Value error, ')}. "
            f"({Options.model_fields[name].description})"
        ) from None


def _hint(name: str) -> str:
    ours = (ours for ours, theirs in _NAMES_ELSEWHERE.items() if name.lower() in theirs.split())
    return next((f"Use {each}." for each in ours), suggestion(name, Options.model_fields))


def parse_run_options(given: Mapping[str, Any], caller: str, also: tuple[str, ...]) -> Options:
    """Checked options for a question that fixes the problem, and leaves only how to run it."""
    for name, value in given.items():
        if name in Options.model_fields and name not in RUN_OPTIONS + also and value is not None:
            raise OptionError(
                f"{caller} takes no {name}. It takes: {', '.join(also + RUN_OPTIONS)}."
            )
    return parse_options({name: value for name, value in given.items() if name != "total"})


def check_together(options: Options) -> None:
    """Refuses options that are at odds."""
    most = options.total[1] if isinstance(options.total, tuple) else options.total
    if most is None or most == math.inf:
        if options.m is not None:
            raise OptionError("m counts steps of the total. Give total, as a number or a range.")
    elif most and not LEAST_TOTAL <= abs(most) <= MOST_TOTAL:
        raise OptionError(
            f"total may be from {LEAST_TOTAL:g} to {MOST_TOTAL:g}, not {most:g}. "
            "Scale the variables."
        )
    if options.m is not None and options.eps is not None:
        raise OptionError("eps chooses m, so give one of them, not both.")
    if options.m is None and options.eps is None:
        if options.branching == "unit":
            raise OptionError("branching='unit' steps through a grid. Give m, or use 'bisect'.")
        if options.off_grid:
            raise OptionError("off_grid needs a grid. Give m, or leave off_grid out.")
    elif options.integer:
        raise OptionError("m and eps make a grid of the total. Leave them out, or integer.")
    if options.backend == "serial" and (options.address or (options.workers or 1) > 1):
        raise OptionError("backend='serial' uses no workers or address. Leave one or other out.")
