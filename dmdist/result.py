"""What a solve returns, how it shows, and how it is stored."""

import dataclasses
import json
import math
import os
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from dmdist.arrays import Ints
from dmdist.blocks import Block, unknown
from dmdist.display.text import html_table, nodes_text, plain_table
from dmdist.errors import DmdistError, pandas_or_error
from dmdist.explanation import ConstraintRow, ConstraintRows, Explanation
from dmdist.storage import load_document, save_document

FORMAT = "dmdist-result"
WHILE_RAY_STARTS = {True: "Searching here while Ray starts.", False: "Waiting while Ray starts."}
"""The message of a running solve, by whether it searches meanwhile."""
_VARIABLES_SHOWN, _ROWS_SHOWN, _LONGEST_VALUE = 100, 20, 60

Status = Literal[
    "optimal",
    "infeasible",
    "unproven",
    "time_limit",
    "node_limit",
    "target",
    "interrupted",
    "running",
]


def sign_of(sense: str) -> float:
    """What an objective is multiplied by, for its best value to be a minimum."""
    return 1.0 if sense == "minimize" else -1.0


def sense_of(sign: float) -> str:
    """The sense that has this sign."""
    return "minimize" if sign > 0 else "maximize"


class Snapshot(NamedTuple):
    """The search at one moment."""

    seconds: float
    nodes: int
    fun: float
    bound: float


class Stint(NamedTuple):
    """One task on one worker, in seconds since the solve began."""

    worker: str
    start: float
    end: float
    nodes: int


class PlanStep(NamedTuple):
    """One stage that ran: its relaxation, named as `bounding` is, its nodes, and the reason."""

    relaxation: str
    nodes: int
    reason: str


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The best point found, and what is proven about it. The fields are in docs/reference.md."""

    x: Any
    """An array, or None until a feasible point is known."""
    fun: float
    bound: float
    status: Status
    message: str
    sense: str
    names: tuple[str, ...]
    counts: Ints | None
    m: int | None
    tol: float
    guarantee: float | None
    nodes: int
    nfev: int
    seconds: float
    settled: float
    backend: str
    workers: int
    bounding: str
    branching: str
    evaluation: str
    history: tuple[Snapshot, ...]
    timeline: tuple[Stint, ...]
    violation: float = 0.0
    plan: tuple[PlanStep, ...] = ()
    blocks: tuple[Block, ...] = ()
    explanation: Explanation = dataclasses.field(default_factory=Explanation)

    __iter__ = None  # Or Python would take `__getitem__` for a sequence's.

    def __getitem__(self, name: str) -> Any:
        """A block or a variable of the point, by its name."""
        spans = {name: Block(name, i) for i, name in enumerate(self.names)}
        for block in self.blocks:
            places = range(block.span.start, block.span.stop)
            spans |= {self.names[i]: Block(self.names[i], i, None, block.integer) for i in places}
        spans |= {block.name: block for block in self.blocks}
        if name not in spans:
            raise unknown(name, spans)
        return spans[name].of(self._point())

    @property
    def success(self) -> bool:
        """Whether the point is proven optimal."""
        return self.status == "optimal"

    @property
    def gap(self) -> float:
        """How much better than `fun` the optimum can be."""
        return abs(self.fun - self.bound) if math.isfinite(self.fun) else math.inf

    @property
    def constraints(self) -> ConstraintRows:
        """Each row's value, slack and multiplier, the total's too, by place or by name."""
        return self.explanation.parts[0]

    @property
    def reduced_costs(self) -> dict[str, float | None]:
        """The rate at which the optimal value changes with each variable's bound, or None."""
        costs = self.explanation.parts[1]
        return {name: costs.get(name) for name in self.names}

    @property
    def effort(self) -> str:
        """The work done, in words."""
        where = f"{self.workers} Ray worker{'s' * (self.workers != 1)}"
        where = where if self.backend == "ray" else "one core"
        earlier = self.history[0].nodes if self.history else 0
        effort = f"{nodes_text(self.nodes - earlier)} in {self.seconds:.3g} s on {where}"
        return f"{effort}, after {earlier:,} before its checkpoint" if earlier else effort

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON data, in which an infinite number is null."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        del fields["explanation"]
        fields |= {"constraints": list(self.constraints), "reduced_costs": self.reduced_costs}
        return json_data({"success": self.success, "gap": self.gap, **fields})

    def to_series(self) -> Any:
        """The point as a pandas Series, by the variables' names."""
        return pandas_or_error().Series(self._point(), index=list(self.names), copy=True)

    def entries(self) -> list[Any]:
        """Each variable's value, with a choice as its value; or None for each, without a point."""
        entries = [None] * len(self.names) if self.x is None else self.x.tolist()
        for block in () if self.x is None else self.blocks:
            if block.integer:
                own = block.of(self.x)
                entries[block.span] = [own] if block.labels is None else own.tolist()
        return entries

    def _point(self) -> Any:
        if self.x is None:
            raise DmdistError(f"This result has no point; check `x` first. {self.message}")
        return self.x

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result as versioned JSON, atomically."""
        save_document(path, FORMAT, self.to_dict())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Result":
        """Read what `save` wrote."""
        return load_document(path, FORMAT, cls.from_dict)

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Result":
        """The inverse of `to_dict`."""
        return cls(**_fields_from(fields))

    def __repr__(self) -> str:
        tables: list[Any] = [self._facts(), self._variables(), self._binding()]
        return "\n\n".join(filter(None, [self.message, *map(plain_table, tables)]))

    def _repr_html_(self) -> str:
        facts = html_table([("status", self.message), *self._facts()])
        tables = filter(None, [self._variables(), self._binding()])
        return facts + "".join(html_table(rows, header=True) for rows in tables)

    def _binding(self) -> list[tuple[object, ...]]:
        """The rows that bind, unless the total is the only one. Of very many, the dearest."""
        rows = (
            [row for row in self.constraints if row.binding] if self.explanation.restricted else []
        )
        if all(row.name == "total" for row in rows):
            return []
        shown = sorted(range(len(rows)), key=lambda k: -abs(rows[k].multiplier or 0.0))
        table: list[tuple[object, ...]] = [("binds", "at", "multiplier")]
        for row in (rows[k] for k in sorted(shown[:_ROWS_SHOWN])):
            limit = row.lower if row.value - row.lower <= row.upper - row.value else row.upper
            rate = "none" if row.multiplier is None else f"{row.multiplier:.4g}"
            rate += " (one of several)" * (row.multiplier is not None and not row.unique)
            table.append((row.name[:_LONGEST_VALUE], f"{limit + 0.0:.6g}", rate))
        return table + [(f"({len(rows) - _ROWS_SHOWN:,} more)", "", "")] * (len(rows) > _ROWS_SHOWN)

    def _facts(self) -> list[tuple[str, object]]:
        facts: list[tuple[str, object]] = [
            ("value", self.fun),
            ("bound", f"{self.bound + 0.0:.10g} (gap {self.gap:.2g})"),
            ("search", self.effort),
            ("method", f"{self.bounding} bounds, {self.branching} branching, {self.evaluation}"),
        ]
        if self.x is None:
            facts[:2] = [("bound", self.bound)] * (self.status != "infeasible")
        elif self.violation:
            facts.insert(2, ("violation", f"{self.violation:.2g}"))
        if self.guarantee is not None:
            facts.append(("off the grid", f"within {self.guarantee:.3g} of the objective's range"))
        return facts

    def _variables(self) -> list[tuple[object, ...]]:
        """The choices and what is not 0, in their own order. Of very many, the largest."""
        if self.x is None:
            return []
        sizes, entries = np.abs(self.x), self.entries()
        sizes[[block.start for block in self.blocks if block.values]] = math.inf
        shown = np.sort(np.argsort(-sizes, kind="stable")[:_VARIABLES_SHOWN])
        rows: list[tuple[object, ...]] = [("variable", "x", "count")]
        for i in shown[sizes[shown] != 0]:
            count = None if self.counts is None else int(self.counts[i])
            rows.append((self.names[i], value_text(entries[i]), count))
        if len(rest := np.delete(self.x, shown)[np.delete(sizes, shown) != 0]):
            rows.append((f"({len(rest):,} smaller)", f"{rest.sum():.6g}", None))
        if zeros := int(np.count_nonzero(sizes == 0)):
            rows.append((f"({zeros:,} other{'s' * (zeros > 1)})", "0", None))
        return rows if self.counts is not None and self.m else [row[:2] for row in rows]


def value_text(entry: Any) -> str:
    """A variable's value in a few characters. A whole number keeps all its digits."""
    if not isinstance(entry, float):
        return str(entry)[:_LONGEST_VALUE]
    return f"{entry:.0f}" if entry.is_integer() and abs(entry) < 1e15 else f"{entry:.6g}"


def json_data(value: Any) -> Any:
    """Plain lists, dicts and numbers, with None for a number that JSON cannot hold."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Block) and value.values:
        value = value._replace(values=tuple(map(_storable, value.values)))
    if isinstance(value, Snapshot | Stint | PlanStep | Block | ConstraintRow):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: json_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_data(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _storable(value: Any) -> Any:
    """A choice's value, or its text if JSON cannot hold it."""
    try:
        return json.loads(json.dumps(value, allow_nan=False, default=lambda each: each.tolist()))
    except (TypeError, ValueError, AttributeError):
        return str(value)


def _block_from(entry: dict[str, Any], n: int) -> Block:
    labels, values = (
        None if entry[key] is None else tuple(entry[key]) for key in ("labels", "values")
    )
    block = Block(str(entry["name"]), int(entry["start"]), labels, bool(entry["integer"]), values)
    if not 0 <= block.start < block.span.stop <= n:
        raise ValueError("a block lies outside the point")
    return block


def _fields_from(document: dict[str, Any]) -> dict[str, Any]:
    worst = math.inf if document["sense"] == "minimize" else -math.inf

    def values(entry: dict[str, Any]) -> dict[str, Any]:
        return {
            "fun": worst if entry["fun"] is None else float(entry["fun"]),
            "bound": -worst if entry["bound"] is None else float(entry["bound"]),
        }

    document = {"violation": 0.0, "plan": (), "blocks": (), **document}  # From versions 2 to 4.
    explained = document.get("constraints", ()), document.get("reduced_costs", {})
    document["explanation"] = Explanation.from_data(*explained)  # From version 5.
    fields = {field.name: document[field.name] for field in dataclasses.fields(Result)}
    bound = {"bound": worst} if fields["status"] == "infeasible" else {}
    return fields | {
        **values(fields),
        **bound,
        "violation": math.inf if fields["violation"] is None else float(fields["violation"]),
        "x": None if fields["x"] is None else np.array(fields["x"], dtype=np.float64),
        "counts": None if fields["counts"] is None else np.array(fields["counts"], dtype=np.int64),
        "names": tuple(fields["names"]),
        "history": tuple(Snapshot(**entry | values(entry)) for entry in fields["history"]),
        "plan": tuple(PlanStep(**entry) for entry in fields["plan"]),
        "blocks": tuple(_block_from(entry, len(fields["names"])) for entry in fields["blocks"]),
        "timeline": tuple(Stint(**entry) for entry in fields["timeline"]),
    }
