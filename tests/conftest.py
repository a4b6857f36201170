import contextlib
import os
import sys
from pathlib import Path

import pytest

# Before anything imports Ray: no test may use the LAN address or report usage.
os.environ.update(
    RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
    RAY_USAGE_STATS_ENABLED="0",
    RAY_USAGE_STATS_REPORT_URL="http://127.0.0.1:9/",
    OPENBLAS_NUM_THREADS="1",
)
os.environ.pop("RAY_ADDRESS", None)

ROOT = Path(__file__).parents[1]
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
# Pyomo looks for the command there, and the environment need not be activated.
os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])


@pytest.fixture(scope="session")
def data():
    """The folder of public problems with known answers, which is not part of the project."""
    folder = Path(os.environ.get("DMDIST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public problems are absent; set DMDIST_DATA to their folder")
    return folder


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, and returns its exit code, output and errors."""
    from dmdist.cli import main

    def run(*arguments):
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        return ending.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def force(monkeypatch):
    """force(relaxation, **changes) tunes the planner, and checks that such a stage visits nodes."""
    from dmdist.solving.searching import Searcher
    from dmdist.tuning import tuned

    wanted, ran, search = set(), set(), Searcher.search

    def watched(*arguments):
        outcome = search(*arguments)
        ran.update(step.relaxation for step in outcome.result.plan if step.nodes)
        return outcome

    def change(relaxation=None, **changes):
        wanted.add(relaxation)
        stack.enter_context(tuned(**changes))

    monkeypatch.setattr(Searcher, "search", watched)
    with contextlib.ExitStack() as stack:
        yield change
    assert wanted - {None} <= ran
