"""The CPU that kernels are compiled for."""

import functools
import os
import sys
from typing import NamedTuple

from llvmlite import binding

# What x86-64-v3 asks of a CPU. Intel's have had it since 2013, and AMD's since 2015.
_X86_64_V3 = {"avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"}
_X86_64_V3 |= {"cx16", "popcnt", "sahf", "sse3", "sse4.1", "sse4.2", "ssse3"}  # From v2.


class Target(NamedTuple):
    """An architecture with its operating system, a CPU, and the features to add or take away."""

    system: str
    cpu: str
    features: str

    def machine(self) -> binding.TargetMachine:
        """LLVM's description of it, for code that can be loaded at any address."""
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        return binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
            self.cpu, self.features, opt=3, reloc="pic", codemodel="small"
        )


@functools.cache
def target() -> Target:
    """A baseline that this CPU meets, so that one build serves all the recent ones of its kind."""
    system = f"{os.uname().machine}-{sys.platform}"
    if cpu := os.environ.get("NUMBA_CPU_NAME"):
        return Target(system, cpu, os.environ.get("NUMBA_CPU_FEATURES", ""))
    if not system.startswith("x86_64"):
        return Target(system, "generic", "")
    features = binding.get_host_cpu_features()
    return Target(system, "x86-64-v3" if all(map(features.get, _X86_64_V3)) else "x86-64", "")
