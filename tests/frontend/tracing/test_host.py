"""Tracing leaves the user's objects, and the libraries, as they were."""

import functools
import gc
import threading
import warnings
from collections import defaultdict, deque
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import dmdist
from dmdist.frontend.tracing.symbolic.restoring import reachable


def test_a_live_objects_finaliser_is_not_run():
    freed = []

    class Booster:
        def predict(self, w):
            return w @ w

        def __del__(self):
            freed.append(True)

    model = Booster()
    assert dmdist.minimize(dmdist.Formula(lambda w: model.predict(w), n=3)).success
    gc.collect()
    assert not freed


def test_overlapping_traces_leave_the_warnings_on():
    before, inside, go_on = list(warnings.filters), threading.Semaphore(0), []

    def start():
        go_on.append(event := threading.Event())

        def f(w):
            if w.dtype == object:
                inside.release()
                event.wait(60)
            return w @ w

        handle = dmdist.submit(dmdist.Formula(f, n=3), backend="serial")
        assert inside.acquire(timeout=60)
        return handle

    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        handles = [start(), start()]
        warnings.warn("meanwhile", stacklevel=1)
        for handle, event in zip(handles, go_on):
            event.set()
            assert handle.result().success
        warnings.warn("afterwards", stacklevel=1)
    assert {"meanwhile", "afterwards"} <= {str(each.message) for each in seen}
    assert warnings.filters == before


def test_pandas_is_untouched_while_a_trace_runs():
    table, inside, go_on = pd.DataFrame(np.eye(3)), threading.Event(), threading.Event()
    before = dict(vars(pd.Series)), dict(vars(pd.DataFrame)), pd.concat

    def f(w):
        inside.set()
        go_on.wait(60)
        return (table @ w).std() + table.apply("sum", axis=1).sum()

    handle = dmdist.submit(dmdist.Formula(f, n=3), backend="serial")
    assert inside.wait(60)
    meanwhile = dict(vars(pd.Series)), dict(vars(pd.DataFrame)), pd.concat
    sums = table.apply("sum", axis=1).tolist()
    go_on.set()
    assert meanwhile == before and sums == [1, 1, 1] and handle.result().fun == pytest.approx(3)


class Slotted:
    __slots__ = ("last",)


class Keeper:
    best = np.inf

    def __init__(self):
        self.space, self.slotted, self.recent = SimpleNamespace(), Slotted(), deque(maxlen=5)
        self.by_kind, self.history, self.seen = defaultdict(list), [], set()
        self.table, self.cells = pd.DataFrame(np.eye(3)), np.zeros(2, dtype=object)

    def note(self, value):
        self.space.last = self.slotted.last = self.last = self.cells[0] = type(self).latest = value
        self.recent.append(value), self.by_kind["risk"].append(value), self.history.append([value])
        self.seen.add(value)
        self.table["risk"] = self.table[0] * value
        return value


@pytest.mark.parametrize("traceable", [True, False])
def test_no_symbol_stays_in_a_users_object(traceable):
    keeper = Keeper()

    def f(w):
        f.last = value = keeper.note(w @ w)
        return value if traceable or value > 0.5 else 0.5

    assert dmdist.minimize(dmdist.DM(f, n=3), m=3).success
    held = [*reachable(f), *keeper.table.to_numpy().flat]
    ours = "dmdist.frontend.tracing", "dmdist.model"
    assert not [each for each in held if type(each).__module__.startswith(ours)]
    assert keeper.history and isinstance(keeper.last, float)


def test_a_cache_is_traced_through_and_keeps_no_symbol():
    memo = {}

    @functools.cache
    def risk(point):
        return sum(x * x for x in point)

    def f(w):
        if (key := tuple(w)) not in memo:
            memo[key] = risk(key)
        return memo[key]

    assert dmdist.minimize(dmdist.Formula(f, n=4)).fun == pytest.approx(0.25)
    assert risk.cache_info().currsize == len(memo) and all(
        isinstance(v, float) for v in memo.values()
    )


def takes_roots(w):
    return np.roots([1, w[0], -1])[0]


def takes_the_place_of_the_largest(w):
    return w[w.argmax()]


def sorts_by_key(w):
    return sorted(range(3), key=w.__getitem__)[0] * w[0]


def calls_what_is_not_listed(w):
    return np.i0(w).sum() + np.fft.fft(w)[0].real


@pytest.mark.parametrize(
    "f", [takes_roots, takes_the_place_of_the_largest, sorts_by_key, calls_what_is_not_listed]
)
def test_a_refusal_blames_no_if_that_is_not_there_and_advises_once(f):
    with pytest.raises(dmdist.ProblemError, match=f"line {f.__code__.co_firstlineno + 1}") as error:
        dmdist.minimize(dmdist.Formula(f, n=3))
    assert "in place of if" not in str(error.value) and str(error.value).count("Write it with") <= 1
