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
    from dmdist.api.alternatives import alternatives as alternatives
    from dmdist.api.cliques import CliqueResult as CliqueResult
    from dmdist.api.cliques import max_clique as max_clique
    from dmdist.api.conflicts import Conflict as Conflict
    from dmdist.api.conflicts import conflict as conflict
    from dmdist.api.copositive import copositivity as copositivity
    from dmdist.api.handles import Handle as Handle
    from dmdist.api.handles import submit as submit
    from dmdist.api.models import FileModel as FileModel
    from dmdist.api.models import read_model as read_model
    from dmdist.api.scipy_methods import scipy_method as scipy_method
    from dmdist.api.solve import maximize as maximize
    from dmdist.api.solve import minimize as minimize
    from dmdist.api.sweeps import Sweep as Sweep
    from dmdist.api.sweeps import sweep as sweep
    from dmdist.api.trade_offs import trade_off as trade_off
    from dmdist.api.verification import Verification as Verification
    from dmdist.api.verification import verify as verify
    from dmdist.constraint import Constraint as Constraint
    from dmdist.errors import CheckpointError as CheckpointError
    from dmdist.errors import ClusterError as ClusterError
    from dmdist.errors import DmdistError as DmdistError
    from dmdist.errors import FileError as FileError
    from dmdist.errors import MissingExtraError as MissingExtraError
    from dmdist.errors import ObjectiveError as ObjectiveError
    from dmdist.errors import OptionError as OptionError
    from dmdist.errors import ProblemError as ProblemError
    from dmdist.errors import ProofError as ProofError
    from dmdist.frontend.black_box import black_box as black_box
    from dmdist.frontend.files.graphs import read_graph as read_graph
    from dmdist.frontend.files.matrices import read_matrix as read_matrix
    from dmdist.frontend.fitted.stand_ins import fitted as fitted
    from dmdist.frontend.problem import Problem as Problem
    from dmdist.frontend.problems.dm import DM as DM
    from dmdist.frontend.problems.formula import Formula as Formula
    from dmdist.frontend.problems.lipschitz import Lipschitz as Lipschitz
    from dmdist.frontend.problems.mixed import MixedMonotone as MixedMonotone
    from dmdist.frontend.problems.polynomial import Polynomial as Polynomial
    from dmdist.frontend.problems.quadratic import Quadratic as Quadratic
    from dmdist.result import Result as Result
    from dmdist.runtime.ray.launcher import shutdown as shutdown
    from dmdist.variables import Choice as Choice
    from dmdist.variables import Integer as Integer
    from dmdist.variables import Real as Real
    from dmdist.variables import Simplex as Simplex
    from dmdist.verdicts import CopositivityResult as CopositivityResult

_NAMES = {
    "api.solve": "minimize maximize",
    "api.alternatives": "alternatives",
    "api.conflicts": "conflict Conflict",
    "api.cliques": "max_clique CliqueResult",
    "constraint": "Constraint",
    "api.copositive": "copositivity",
    "verdicts": "CopositivityResult",
    "errors": "DmdistError OptionError ProblemError ObjectiveError FileError CheckpointError "
    "ProofError ClusterError MissingExtraError",
    "frontend.black_box": "black_box",
    "frontend.files.graphs": "read_graph",
    "frontend.files.matrices": "read_matrix",
    "frontend.fitted.stand_ins": "fitted",
    "api.handles": "submit Handle",
    "frontend.problem": "Problem",
    "frontend.problems.dm": "DM",
    "frontend.problems.formula": "Formula",
    "frontend.problems.lipschitz": "Lipschitz",
    "frontend.problems.mixed": "MixedMonotone",
    "frontend.problems.polynomial": "Polynomial",
    "frontend.problems.quadratic": "Quadratic",
    "result": "Result",
    "variables": "Simplex Real Integer Choice",
    "runtime.ray.launcher": "shutdown",
    "api.models": "read_model FileModel",
    "api.scipy_methods": "scipy_method",
    "api.sweeps": "sweep Sweep",
    "api.trade_offs": "trade_off",
    "api.verification": "verify Verification",
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names.split()}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("dmdist.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'dmdist' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"dmdist.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "plots", "__version__"]
