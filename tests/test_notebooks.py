"""In a real kernel."""

import json
import sys

import nbformat
import pytest
from deployment import ROOT, SLOW
from jupyter_client import KernelManager
from jupyter_client.kernelspec import KernelSpecManager


class Kernel:
    def __init__(self, manager):
        self.manager, self.client = manager, manager.client()
        self.client.start_channels()
        self.client.wait_for_ready(60)

    def run(self, code, on_output=lambda kind, content: None):
        """The cell's outputs, by kind."""
        outputs = {}

        def note(message):
            outputs.setdefault(message["msg_type"], []).append(message["content"])
            on_output(message["msg_type"], message["content"])

        reply = self.client.execute_interactive(code, output_hook=note, timeout=200)["content"]
        assert reply["status"] == "ok", "\n".join(reply["traceback"])
        noise = [stream["text"] for stream in outputs.get("stream", [])]
        assert all("dmdist is compiling" in text for text in noise), noise
        return outputs

    def value(self, expression):
        return self.run(expression)["execute_result"][0]["data"]["text/plain"]


pytestmark = SLOW


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """One for all these tests, so that its Ray starts once."""
    folder = tmp_path_factory.mktemp("kernels")
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (folder / "here").mkdir()
    (folder / "here" / "kernel.json").write_text(
        json.dumps({"argv": command, "language": "python"})
    )
    specs = KernelSpecManager(kernel_dirs=[str(folder)])
    manager = KernelManager(kernel_name="here", kernel_spec_manager=specs)
    manager.start_kernel(cwd=folder)
    kernel = Kernel(manager)
    yield kernel
    kernel.client.stop_channels()
    manager.shutdown_kernel()


CELL = """
import dmdist
def f(x):
    return float(x @ {weights})
result = dmdist.minimize(dmdist.DM(f, n=3), m=9, workers=2, split_depth=0, local_search=False)
"""
ENDLESS = """
import numpy as np
Q = np.random.default_rng(0).uniform(-1, 1, (12, 12)) + np.eye(12)
result = dmdist.minimize(dmdist.Quadratic(Q), m=1000, bounding="u1", workers=2)
"""


def test_cell_functions_reach_the_workers_also_after_the_stop_button(kernel):
    session = "__import__('ray').get_runtime_context().gcs_address"
    kernel.run(CELL.format(weights=[1, 2, 3]))
    assert kernel.value("result.counts.tolist(), result.backend") == "([9, 0, 0], 'ray')"
    address, updates = kernel.value(session), []

    def press_stop_at_the_third_update(kind, content):
        if kind == "update_display_data":
            updates.append(content["data"]["text/html"])
            if len(updates) == 3:
                kernel.manager.interrupt_kernel()

    outputs = kernel.run(ENDLESS, press_stop_at_the_third_update)
    assert len(outputs["display_data"]) == 1 and "<progress" in updates[-2] and not updates[-1]
    assert kernel.value("result.status, result.bound < result.fun") == "('interrupted', True)"

    kernel.run(CELL.format(weights=[3, 2, 1]))
    assert kernel.value("result.counts.tolist(), result.backend") == "([0, 0, 9], 'ray')"
    assert kernel.value(session) == address


@pytest.mark.parametrize("name", ["paper", "large-m", "frontier", "trials"])
def test_the_notebook_runs_and_draws(kernel, name):
    kernel.run("%reset -f")
    cells = nbformat.read(ROOT / "docs" / f"{name}.ipynb", 4).cells
    outputs = [kernel.run(cell.source) for cell in cells if cell.cell_type == "code"]
    shown = {kind for each in outputs for r in each.get("execute_result", []) for kind in r["data"]}
    assert {"image/png", "text/html"} <= shown
