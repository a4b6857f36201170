"""Storing models and what goes with them as JSON and raw arrays. Reading a file runs no code.

A record is stored as its class's name and its fields by name. An expression refers to the nodes of
its graph by their ages, and each graph is stored once, with just the nodes that are used.
"""

import dataclasses
import functools
import json
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from dmdist.atoms.base import Atom
from dmdist.model.coefficients import Rounded
from dmdist.model.columns import Arrays
from dmdist.model.expression import Expr, ExpressionGraph, Node
from dmdist.model.matrices import General

_DTYPES = {"f": "<f8", "i": "<i8", "b": "|b1"}


class Encoded(NamedTuple):
    """JSON text, and the bytes of the arrays that it refers to."""

    text: bytes
    arrays: bytes


def encode(value: Any) -> Encoded:
    """Numbers, text, arrays, expressions, atoms, and any tuples, dicts and records of those."""
    encoder = _Encoder()
    document = {"value": encoder.encoded(value), "graphs": encoder.graphs()}
    return Encoded(json.dumps(document, allow_nan=False).encode(), b"".join(encoder.arrays))


def decode(encoded: Encoded, records: Iterable[type]) -> Any:
    """The reverse of `encode`. No record is built but those of the given classes."""
    document = json.loads(encoded.text)
    return _Decoder(document["graphs"], encoded.arrays, records).decoded(document["value"])


class _Encoder:
    def __init__(self) -> None:
        self.arrays: list[bytes] = []
        self._size = 0
        self._used: dict[ExpressionGraph, set[Node]] = {}
        self._matrices: dict[General, int] = {}

    def encoded(self, value: Any) -> Any:
        if isinstance(value, Rounded):
            return {"float": repr(float(value)), "rest": value.rest}
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, np.ndarray):
            self.arrays.append(value.astype(_DTYPES[value.dtype.kind], copy=False).tobytes())
            start, self._size = self._size, self._size + len(self.arrays[-1])
            return {"array": value.dtype.kind, "shape": value.shape, "start": start}
        if isinstance(value, type):
            return {"atom": value.__name__}
        if isinstance(value, Expr):
            return self._expression(value)
        if isinstance(value, ExpressionGraph):
            self._used.setdefault(value, set())
            return {"graph": list(self._used).index(value)}
        if isinstance(value, Arrays):
            return {"arrays": self.encoded(value.arrays)}
        if isinstance(value, General):
            return {
                "matrix": self._matrices.setdefault(value, len(self._matrices)),
                "order": value.order,
            }
        if isinstance(value, dict):
            return {"dict": {name: self.encoded(each) for name, each in value.items()}}
        if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
            names = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
            fields = {name: self.encoded(getattr(value, name)) for name in names}
            return {"record": type(value).__name__, "fields": fields}
        return list(map(self.encoded, value))

    def graphs(self) -> list[Any]:
        """The graphs of all the expressions encoded so far. A node's data may add another."""
        graphs: list[Any] = []
        while len(graphs) < len(self._used):
            graph, used = list(self._used.items())[len(graphs)]
            nodes = (n for n in Expr(0.0, dict.fromkeys(used, 1.0)).used_nodes() if n.operands)
            described = [
                (n.age, n.atom, n.operands, n.number, n.data, n.length, n.degree, n.nonnegative)
                for n in nodes
            ]
            graphs.append(self.encoded((len(graph.variables), graph.domain, described)))
        return graphs

    def _expression(self, expr: Expr) -> Any:
        described = {"constant": self.encoded(expr.constant)}
        if not expr.terms:
            return described
        graph = self.encoded(expr.graph)
        self._used[expr.graph].update(expr.terms)
        terms = [
            (node.age, factor, getattr(factor, "rest", 0.0)) for node, factor in expr.terms.items()
        ]
        return described | {"in": graph, "terms": self.encoded(np.array(terms, dtype=float))}


class _Decoder:
    def __init__(self, graphs: list[Any], arrays: bytes, records: Iterable[type]) -> None:
        self._stored, self._arrays = graphs, arrays
        self._records = {each.__name__: each for each in records}
        self._graphs: dict[int, tuple[ExpressionGraph, dict[int, Node]]] = {}
        self._matrices: dict[int, General] = {}

    def decoded(self, value: Any) -> Any:
        match value:
            case list():
                return tuple(map(self.decoded, value))
            case {"float": number}:
                return _number(float(number), value.get("rest", 0.0))
            case {"array": kind, "shape": shape, "start": start}:
                flat = np.frombuffer(self._arrays, _DTYPES[kind], math.prod(shape), start)
                return flat.reshape(shape).copy()
            case {"atom": name}:
                return _atoms()[name]
            case {"constant": constant, "in": {"graph": graph}, "terms": terms}:
                nodes, rows = self._graph(graph)[1], self.decoded(terms).tolist()
                factors = {nodes[int(age)]: _number(factor, rest) for age, factor, rest in rows}
                return Expr(self.decoded(constant), factors)
            case {"constant": constant}:
                return Expr(self.decoded(constant))
            case {"graph": graph}:
                return self._graph(graph)[0]
            case {"arrays": arrays}:
                return Arrays(*self.decoded(arrays))
            case {"matrix": number, "order": order}:  # Nothing is asked of it now but its order.
                return self._matrices.setdefault(number, General([()] * order))
            case {"dict": items}:
                return {name: self.decoded(each) for name, each in items.items()}
            case {"record": name, "fields": fields}:
                return self._records[name](**self.decoded({"dict": fields}))
        return value

    def _graph(self, number: int) -> tuple[ExpressionGraph, dict[int, Node]]:
        if number not in self._graphs:
            n, domain, described = self._stored[number]
            graph = ExpressionGraph(n, self.decoded(domain))
            nodes = dict(enumerate(graph.variables))
            self._graphs[number] = graph, nodes
            for each in described:
                age, atom, operands, p, data, length, degree, nonnegative = self.decoded(each)
                node = nodes[age] = graph.node(atom, operands, p, data, length)
                node.degree, node.nonnegative = degree, nonnegative
        return self._graphs[number]


def _number(nearest: float, rest: float) -> float:
    if not rest:
        return nearest
    number = Rounded(nearest)
    number.rest = rest
    return number


@functools.cache
def _atoms() -> dict[str, type]:
    found, waiting = dict[str, type](), [Atom]
    while waiting:
        atom = waiting.pop()
        found[atom.__name__] = atom
        waiting += atom.__subclasses__()
    return found
