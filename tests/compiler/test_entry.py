"""What a kernel is handed is what it sees, and no machine code runs on types of another kind."""

import sys
from typing import Any, NamedTuple

import numpy as np
import pytest

from dmdist.compiler import objects
from dmdist.compiler.kernels import compiled_methods, kernel, shared
from dmdist.compiler.records import record_type

STATE = record_type("count", "total")


@compiled_methods
class Weights(NamedTuple):
    vector: Any
    scale: Any

    def weight(self, i):
        return self.scale * self.vector[i]


class Doubled(Weights):
    def weight(self, i):
        return 2 * self.scale * self.vector[i]


compiled_methods(Doubled)


class Sum(NamedTuple):
    weights: Weights
    matrix: Any
    state: Any
    ends: tuple[int, int]
    negate: bool


@kernel
def weighted(model, out):
    for i in range(model.ends[0], model.ends[1]):
        for j in range(model.matrix.shape[1]):
            out[j] += model.weights.weight(i) * model.matrix[i, j] * (-1 if model.negate else 1)
            model.state.count += 1
    return out[0], model.state.count > 0, model.state.count


@pytest.fixture(autouse=True)
def no_cache(monkeypatch):
    """The cache's name knows nothing of this file."""
    monkeypatch.setattr(objects, "readable_folders", tuple)
    monkeypatch.setattr(objects, "cache_folder", lambda: None)


def read_only(array):
    array.flags.writeable = False
    return array


def test_each_layout_dtype_and_class_gets_its_own_code():
    random = np.random.default_rng(0)
    vectors = [random.normal(size=4), np.arange(4), random.normal(size=8)[::-2]]
    matrices = [random.normal(size=(4, 3)), random.normal(size=(3, 4)).T]
    cases = [(Weights, vector, 0.5, matrices[0]) for vector in vectors]
    cases += [(Weights, read_only(np.ones(4)), 3, matrices[1])]
    cases += [(Doubled, vectors[0], np.float64(0.5), matrices[0])]
    for k, (cls, vector, scale, matrix) in enumerate(cases * 2):
        states, out, negate = np.zeros(2, dtype=STATE), np.zeros(3), np.bool_(k % 2)
        returned = weighted(
            Sum(cls(vector, scale), matrix, states[1], (1, np.int64(4)), negate), out
        )
        wanted = (-1) ** k * (1 + (cls is Doubled)) * scale * vector[1:] @ matrix[1:]
        assert out == pytest.approx(wanted) and states["count"].tolist() == [0, 9]
        assert returned == (out[0], True, 9) and list(map(type, returned)) == [float, bool, int]
    assert len(weighted._entries) == len(cases)


@kernel
def put(out, value):
    out[0] = value


def test_what_does_not_fit_is_refused_and_no_reference_leaks():
    put(out := np.zeros(1, dtype=np.int64), 1)
    with pytest.raises(OverflowError, match="64 bits"):
        put(out, 2**64)
    with pytest.raises(TypeError, match="cannot take list"):
        put([0], 1)
    with pytest.raises(Exception, match="readonly"):
        put(frozen := read_only(np.zeros(1, dtype=np.int64)), 1)
    put(square := np.zeros((2, 2), dtype=np.int64), 7)
    assert frozen == 0 and square.tolist() == [[7, 7], [0, 0]]
    watched = square, square.dtype, *(entry.expected for entry in put._entries)
    before = list(map(sys.getrefcount, watched))
    for _ in range(100):
        put(square, 7)
    assert list(map(sys.getrefcount, watched)) == before


@shared
def mislabelled(value) -> int:
    return value / 2


@kernel
def halve(value):
    return mislabelled(value)


def test_a_shared_helper_is_held_to_its_annotation(monkeypatch):
    monkeypatch.setattr("dmdist.compiler.codegen.building.local_cpus", lambda: 1)
    with pytest.raises(TypeError, match="against its annotation"):
        halve(3)
