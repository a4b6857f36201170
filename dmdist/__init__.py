"""Proven global minima over the unit simplex. Names load on first use, so importing is quick."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from dmdist.version import __version__ as __version__

if sys.platform == "win32":
    raise ImportError(
        "On Windows, dmdist needs WSL, the Windows Subsystem for Linux. "
        "Run 'wsl --install', and install dmdist in that."
    )

if TYPE_CHECKING:
    from dmdist import plots as plots
    from dmdist.api import maximize as maximize
    from dmdist.api import minimize as minimize
    from dmdist.cliques import CliqueResult as CliqueResult
    from dmdist.cliques import max_clique as max_clique
    from dmdist.constraint import Constraint as Constraint
    from dmdist.copositive import copositivity as copositivity
    from dmdist.errors import CheckpointError as CheckpointError
    from dmdist.errors import ClusterError as ClusterError
    from dmdist.errors import DmdistError as DmdistError
    from dmdist.errors import FileError as FileError
    from dmdist.errors import MissingExtraError as MissingExtraError
    from dmdist.errors import ObjectiveError as ObjectiveError
    from dmdist.errors import OptionError as OptionError
    from dmdist.errors import ProblemError as ProblemError
    from dmdist.errors import ProofError as ProofError
    from dmdist.files.graphs import read_graph as read_graph
    from dmdist.files.matrices import read_matrix as read_matrix
    from dmdist.handles import Handle as Handle
    from dmdist.handles import submit as submit
    from dmdist.problems.base import Problem as Problem
    from dmdist.problems.dm import DM as DM
    from dmdist.problems.formula import Formula as Formula
    from dmdist.problems.lipschitz import Lipschitz as Lipschitz
    from dmdist.problems.mixed import MixedMonotone as MixedMonotone
    from dmdist.problems.polynomial import Polynomial as Polynomial
    from dmdist.problems.quadratic import Quadratic as Quadratic
    from dmdist.result import Result as Result
    from dmdist.runtime.ray.launcher import shutdown as shutdown
    from dmdist.scipy_methods import scipy_method as scipy_method
    from dmdist.sweeps import Sweep as Sweep
    from dmdist.sweeps import sweep as sweep
    from dmdist.trade_offs import trade_off as trade_off
    from dmdist.verdicts import CopositivityResult as CopositivityResult
    from dmdist.verification import Verification as Verification
    from dmdist.verification import verify as verify

_NAMES = {
    "api": "minimize maximize",
    "cliques": "max_clique CliqueResult",
    "constraint": "Constraint",
    "copositive": "copositivity",
    "verdicts": "CopositivityResult",
    "errors": "DmdistError OptionError ProblemError ObjectiveError FileError CheckpointError "
    "ProofError ClusterError MissingExtraError",
    "files.graphs": "read_graph",
    "files.matrices": "read_matrix",
    "handles": "submit Handle",
    "problems.base": "Problem",
    "problems.dm": "DM",
    "problems.formula": "Formula",
    "problems.lipschitz": "Lipschitz",
    "problems.mixed": "MixedMonotone",
    "problems.polynomial": "Polynomial",
    "problems.quadratic": "Quadratic",
    "result": "Result",
    "runtime.ray.launcher": "shutdown",
    "scipy_methods": "scipy_method",
    "sweeps": "sweep Sweep",
    "trade_offs": "trade_off",
    "verification": "verify Verification",
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names.split()}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("dmdist.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'dmdist' has no attribute {name!r}")
    return getattr(importlib.import_module(f"dmdist.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "plots", "__version__"]
