"""Pictures of results, under their public name."""

from dmdist.display.plots import (
    alternatives,
    check_path,
    convergence,
    cost_and_value,
    frontier,
    overview,
    save,
    timeline,
    triangle,
    weights,
)

__all__ = [
    "alternatives",
    "check_path",
    "convergence",
    "cost_and_value",
    "frontier",
    "overview",
    "save",
    "timeline",
    "triangle",
    "weights",
]
