"""Every atom in this folder, each with a code by which a kernel reaches its methods."""

import importlib
import pkgutil
from collections.abc import Callable, Sequence
from typing import Any

import dmdist.atoms
from dmdist.atoms.absolute import Absolute
from dmdist.atoms.base import Atom, Bivariate, Curve
from dmdist.atoms.log_add_exp import LogAddExp
from dmdist.atoms.maximum import Maximum
from dmdist.atoms.pivot import Pivot
from dmdist.atoms.power import Power
from dmdist.atoms.product import Product
from dmdist.atoms.step import Above, AtLeast
from dmdist.compiler.kernels import switch

for _module in pkgutil.iter_modules(dmdist.atoms.__path__):
    importlib.import_module(f"dmdist.atoms.{_module.name}")

BIVARIATES = sorted(Bivariate.__subclasses__(), key=lambda atom: atom.__name__)
CURVES = sorted(Curve.__subclasses__(), key=lambda atom: atom.__name__)

VARIABLE, LINEAR, SUM, LARGEST, QUANTILE, COMPOSITE, SLACK, ENSEMBLE, EIGENVALUE = range(9)
FIRST_BIVARIATE = EIGENVALUE + 1
"""The codes of a tape's other entries, and the first of these atoms'."""
ATOMS: dict[int, Any] = dict(enumerate([*BIVARIATES, *CURVES], start=FIRST_BIVARIATE))
CODES = {atom: code for code, atom in ATOMS.items()}
FIRST_CURVE = CODES[CURVES[0]]
ABSOLUTE, MAXIMUM, PIVOT = CODES[Absolute], CODES[Maximum], CODES[Pivot]
POWER, PRODUCT, LOG_ADD_EXP = CODES[Power], CODES[Product], CODES[LogAddExp]
ABOVE, AT_LEAST = CODES[Above], CODES[AtLeast]


def _by_code(atoms: Sequence[type[Atom]], method: str) -> Callable[..., Any]:
    return switch({CODES[atom]: getattr(atom, method) for atom in atoms})


# Each takes a code, and then the method's own arguments.
curve_value = _by_code(CURVES, "value")
curve_derivatives = _by_code(CURVES, "derivatives")
curve_span = _by_code(CURVES, "span")
curve_bend = _by_code(CURVES, "bend")
curve_twist = _by_code(CURVES, "twist")
curve_end_slopes = _by_code(CURVES, "end_slopes")
curve_slope_terms = _by_code(CURVES, "slope_terms")
bivariate_value = _by_code(BIVARIATES, "value")
bivariate_partials = _by_code(BIVARIATES, "partials")
bivariate_bends = _by_code(BIVARIATES, "bends")
bivariate_span = _by_code(BIVARIATES, "span")
bivariate_slopes = _by_code(BIVARIATES, "slopes")
bivariate_plane = _by_code(BIVARIATES, "plane")
bivariate_relax = _by_code(BIVARIATES, "relax")
