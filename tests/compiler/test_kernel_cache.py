"""On a copy of the package with a toy kernel, which compiles in a moment."""

import os
import shutil

import pytest
from clusters import start_python
from deployment import ROOT

HELPER = "from dmdist.compiler.kernels import inline\n@inline\ndef answer():\n    return {}\n"
KERNEL = """
from dmdist.compiler.kernels import kernel
from dmdist.search.toy_helper import answer
@kernel
def toy(model):
    return answer()
"""
SCRIPT = "from dmdist.search.toy import toy; print(toy((0,)))"


@pytest.fixture
def start(tmp_path):
    shutil.copytree(ROOT / "dmdist", tmp_path / "dmdist")
    (tmp_path / "dmdist/search/toy.py").write_text(KERNEL)
    (tmp_path / "dmdist/search/toy_helper.py").write_text(HELPER.format(1))
    environment = os.environ | {"DMDIST_CACHE_DIR": str(tmp_path / "cache")}
    return lambda: start_python("-c", SCRIPT, cwd=tmp_path, env=environment)


def test_a_kernel_compiles_once_a_machine_and_again_when_its_helper_changes(start, tmp_path):
    together = [process.communicate() for process in [start(), start(), start()]]
    assert [output for output, _ in together] == ["1\n"] * 3
    assert sum("compiling" in errors for _, errors in together) == 1
    (tmp_path / "dmdist/search/toy_helper.py").write_text(HELPER.format(22))
    output, errors = start().communicate()
    assert output == "22\n" and "compiling" in errors
