"""Pictures of results, under their public name."""

from dmdist.display.plots import (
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
