"""Every atom in this folder, each with a code by which a kernel reaches its methods."""

import importlib
import pkgutil
from collections.abc import Callable, Sequence
from typing import Any

import dmdist.atoms
from dmdist.atoms.base import Atom, Bivariate, Curve
from dmdist.compiler.kernels import switch

for _module in pkgutil.iter_modules(dmdist.atoms.__path__):
    importlib.import_module(f"dmdist.atoms.{_module.name}")

BIVARIATES = sorted(Bivariate.__subclasses__(), key=lambda atom: atom.__name__)
CURVES = sorted(Curve.__subclasses__(), key=lambda atom: atom.__name__)

VARIABLE, LINEAR, SUM = range(3)
"""The codes of a tape's other entries."""
ATOMS: dict[int, Any] = dict(enumerate([*BIVARIATES, *CURVES], start=SUM + 1))
CODES = {atom: code for code, atom in ATOMS.items()}
FIRST_CURVE = CODES[CURVES[0]]


def _by_code(atoms: Sequence[type[Atom]], method: str) -> Callable[..., Any]:
    return switch({CODES[atom]: getattr(atom, method) for atom in atoms})


# Each takes a code, and then the method's own arguments.
curve_value = _by_code(CURVES, "value")
curve_derivatives = _by_code(CURVES, "derivatives")
curve_span = _by_code(CURVES, "span")
curve_bend = _by_code(CURVES, "bend")
curve_end_slopes = _by_code(CURVES, "end_slopes")
curve_slope_terms = _by_code(CURVES, "slope_terms")
bivariate_value = _by_code(BIVARIATES, "value")
bivariate_partials = _by_code(BIVARIATES, "partials")
bivariate_span = _by_code(BIVARIATES, "span")
bivariate_slopes = _by_code(BIVARIATES, "slopes")
bivariate_relax = _by_code(BIVARIATES, "relax")
