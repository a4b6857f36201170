"""Linking a kernel with its helpers, optimising the whole, and emitting its object code."""

import functools
import gc
import itertools
import multiprocessing
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import binding
from numba.core import types
from numba.core.compiler_lock import global_compiler_lock

import dmdist.compiler.codegen.intrinsics  # noqa: F401
from dmdist.compiler.codegen.calls import declared_result, lowered, on_shared_call, shared_calls
from dmdist.compiler.codegen.entry import entry_module
from dmdist.compiler.codegen.pipeline import whole_module
from dmdist.compiler.codegen.structs import numba_type
from dmdist.compiler.objects import ObjectCode, is_stored, provide
from dmdist.compiler.signatures import Struct
from dmdist.compiler.target import target
from dmdist.compiler.workers import CompileWorker
from dmdist.cpus import local_cpus

_MOST_WORKERS = 3  # Each takes some hundreds of megabytes, and repeats the small helpers.


def kernel_code(symbol: str, function: Callable[..., Any], signature: Struct) -> ObjectCode:
    """A kernel with its entry. The shared helpers that it calls are provided on the way."""
    with global_compiler_lock, _no_gc(), _helpers_in_parallel():
        kernel = lowered(function, tuple(map(numba_type, signature.fields)))
        module = whole_module(kernel.library)
        module.link_in(binding.parse_assembly(str(entry_module(symbol, signature, kernel))))
        # While it is external, no pass moves its loads from the block into the entry.
        body = module.get_function(kernel.fndesc.mangled_name)
        body.add_function_attribute("noinline")
        return _emitted(module, {symbol, body.name})


def _provide_shared(symbol: str, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    with global_compiler_lock, _no_gc():
        provide(symbol, functools.partial(_shared_code, symbol, function, arguments))


def _shared_code(symbol: str, function: Callable[..., Any], arguments: Any) -> ObjectCode:
    helper = lowered(function, arguments)
    if (returned := types.unliteral(helper.signature.return_type)) != declared_result(function):
        raise TypeError(f"{function.__qualname__} returns {returned}, against its annotation.")
    module = whole_module(helper.library)
    module.get_function(helper.fndesc.mangled_name).name = symbol
    return _emitted(module, {symbol})


def _emitted(module: binding.ModuleRef, exported: set[str]) -> ObjectCode:
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name not in exported:
            value.linkage = "internal"
    machine, tuning = target().machine(), binding.create_pipeline_tuning_options(speed_level=3)
    # Most loops are short, so unrolling them makes no search quicker, and the compile longer.
    tuning.loop_vectorization, tuning.slp_vectorization, tuning.loop_unrolling = True, False, False
    passes = binding.create_pass_builder(machine, tuning)
    module.verify()
    passes.getModulePassManager().run(module, passes)
    called = [f.name for f in module.functions if f.is_declaration and f.name[:5] != "llvm."]
    helpers = [name for name in called if name in shared_calls]
    code = machine.emit_object(module)
    for name in reversed(shared_calls.copy()):  # Compile workers start from the other end.
        if name in helpers:
            _provide_shared(name, *shared_calls[name])
    return ObjectCode(code, helpers, sorted({*called} - {*helpers}))


@contextmanager
def _helpers_in_parallel() -> Iterator[None]:
    """Has the other CPUs compile shared helpers, from when their calls are lowered."""
    workers: list[CompileWorker] = []
    # A pool's worker is one of as many as there are CPUs.
    wanted = 0 if multiprocessing.parent_process() else min(local_cpus() - 1, _MOST_WORKERS)
    turns = itertools.cycle(range(wanted))

    def hand_over(symbol: str) -> None:
        if wanted and not is_stored(symbol):
            if (turn := next(turns)) == len(workers):
                workers.append(CompileWorker())
            workers[turn].submit(_provide_shared, symbol, *shared_calls[symbol])

    token = on_shared_call.set(hand_over)
    try:
        yield
    finally:
        on_shared_call.reset(token)
        for worker in workers:
            worker.cancel()


@contextmanager
def _no_gc() -> Iterator[None]:
    """Numba makes so many objects that collecting meanwhile takes a sixth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
