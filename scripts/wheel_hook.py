"""Puts the kernels that `scripts/build` has compiled into the wheel. Other builds get none."""

import os
import re
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class KernelsHook(BuildHookInterface):
    """Hatchling's hook, which takes the cache that `DMDIST_WHEEL_KERNELS` names."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if cache := os.environ.get("DMDIST_WHEEL_KERNELS"):
            if not (files := list(Path(cache).glob("*/*.o"))):
                raise RuntimeError(f"{cache} holds no kernels. Is NUMBA_DISABLE_JIT set?")
            for file in files:
                place = f"dmdist/compiler/precompiled/{file.relative_to(cache)}"
                build_data["force_include"][str(file)] = place
            # The kernels use CPython's stable ABI alone, so one wheel serves every release.
            build_data["tag"] = "py3-none-" + re.sub("[-.]", "_", sysconfig.get_platform())
            build_data["pure_python"] = False
