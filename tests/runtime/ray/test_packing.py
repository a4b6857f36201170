"""A search is packed while another thread is still importing Ray."""

import gc
import pickle
import sys

from dmdist.runtime.ray.pickling import pack


def test_modules_may_arrive_meanwhile(monkeypatch):
    def arrive(*_):  # A collection is where Python lets the other thread in.
        monkeypatch.setitem(sys.modules, f"arrival_{len(sys.modules)}", None)

    for k in range(3000):  # More than Python has spare tuples for.
        monkeypatch.setitem(sys.modules, f"resident_{k}", None)
    gc.callbacks.append(arrive)
    try:
        packed = pack([1, 2])
    finally:
        gc.callbacks.remove(arrive)
    assert pickle.loads(packed) == [1, 2]
