"""A list of alternatives in the making: its points, and boxes that hold all the rest."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.errors import CheckpointError, FileError
from dmdist.polytope.domain import Box
from dmdist.result import Result, json_data, sign_of
from dmdist.runtime.checkpoint import same
from dmdist.storage import check_writable, load_document, save_document

_FORMAT = "dmdist-alternatives"


@dataclass(eq=False)
class Region:
    """A box within a combination of choices. Its values are those of a minimum."""

    combination: int
    box: Box
    bound: float = -math.inf
    result: Result | None = None
    """The result of its last search, if that found a point of any interest."""

    @property
    def x(self) -> Floats:
        """Its best point."""
        assert self.result is not None
        return np.asarray(self.result.x)

    @property
    def value(self) -> float:
        """The value there."""
        return sign_of(self.result.sense) * self.result.fun if self.result else math.inf

    @property
    def is_closed(self) -> bool:
        """Whether that point is proven to be its best."""
        return self.result is not None and self.result.success

    @property
    def is_unprovable(self) -> bool:
        """Whether another search would leave it open too."""
        return self.result is not None and self.result.status == "unproven"


Splitter = Callable[[Region, list[Region]], Iterator[Region] | None]


@dataclass
class Ranking:
    """No closed region has a point that is too like a listed one."""

    regions: list[Region]
    listed: list[Region] = field(default_factory=list)
    searches: int = 0
    """How many have ended."""
    tol: float | None = None
    """The first optimum's tolerance, which all later searches share."""

    def candidates(self) -> list[Region]:
        """The closed regions, the best first."""
        return sorted(
            (each for each in self.regions if each.is_closed), key=lambda each: each.value
        )

    def lowest_open(self) -> Region | None:
        """The region that is to be searched next."""
        waiting = (each for each in self.regions if not each.is_closed)
        return min(waiting, key=lambda each: each.bound, default=None)

    def note(self, region: Region, result: Result | None, floor: float, split: Splitter) -> None:
        """Takes in a search that was to prove `floor`, unless it found a point about as good."""
        is_over = result is None or result.status in ("optimal", "infeasible")
        self.searches += is_over
        if result is None or (result.status == "infeasible" and floor == math.inf):
            self.regions.remove(region)
            return
        bound = sign_of(result.sense) * result.bound
        if is_over and (result.x is None or bound >= floor):
            region.bound, region.result = floor, None
            return
        region.bound = max(region.bound, bound)
        region.result = (
            region.result if result.x is None and result.status != "unproven" else result
        )
        if is_over:
            self._split([region], self.listed, split)

    def share_tolerance(self, best: Region) -> None:
        """Takes the optimum's tolerance, and reopens any region that was closed to a wider one."""
        assert best.result is not None
        self.tol = best.result.tol
        for each in self.candidates():
            if each is not best and each.value - each.bound > self.tol:
                each.result = None

    def take(self, region: Region, split: Splitter) -> None:
        """Lists a region's point, with the bound of all regions."""
        self.listed.append(replace(region, bound=min(each.bound for each in self.regions)))
        self._split(self.candidates(), self.listed[-1:], split)

    def _split(self, regions: list[Region], listed: list[Region], split: Splitter) -> None:
        for region in regions:
            if (parts := split(region, listed)) is not None:
                self.regions = [*(each for each in self.regions if each is not region), *parts]


class RankingFile:
    """A ranking's checkpoint. The search that is under way has one of its own beside it."""

    def __init__(self, path: Path, fingerprint: list[Any]) -> None:
        check_writable(path)
        self._path, self._fingerprint = path, json_data(fingerprint)

    def load(self) -> Ranking | None:
        """The ranking that was saved, if any."""
        try:
            return (
                load_document(self._path, _FORMAT, self._from_data) if self._path.exists() else None
            )
        except CheckpointError:
            raise
        except FileError as error:
            raise CheckpointError(
                f"{self._path} is no whole checkpoint of alternatives that this dmdist can read. "
                "Give another path."
            ) from error

    def _from_data(self, data: dict[str, Any]) -> Ranking:
        if not same(self._fingerprint, data["fingerprint"]):
            raise CheckpointError(
                f"The checkpoint {self._path} belongs to another problem, or to another apart. "
                "Give another path, or delete it to start again."
            )
        regions, listed = (
            [_region_from(each) for each in data[key]] for key in ("regions", "listed")
        )
        return Ranking(regions, listed, int(data["searches"]), data["tol"] and float(data["tol"]))

    def save(self, ranking: Ranking) -> None:
        """Writes the ranking, and removes the checkpoint of a search that it has taken in."""
        regions = {key: list(map(_data_of, getattr(ranking, key))) for key in ("regions", "listed")}
        save_document(
            self._path, _FORMAT, vars(ranking) | regions | {"fingerprint": self._fingerprint}
        )
        self._of_search(ranking.searches).unlink(missing_ok=True)

    def before_a_search(self, ranking: Ranking) -> Path:
        """Saves the ranking, and gives the path of the next search's checkpoint."""
        self.save(ranking)
        return self._of_search(ranking.searches + 1)

    def _of_search(self, number: int) -> Path:
        return self._path.with_name(f"{self._path.name}.search{number}")


def _data_of(region: Region) -> Any:
    return json_data(vars(region)) | {"result": region.result and region.result.to_dict()}


def _region_from(data: dict[str, Any]) -> Region:
    """In JSON an infinite number is null, which NumPy reads as NaN."""
    lo, hi = (np.array(end, dtype=float) for end in data["box"])
    box = np.where(np.isnan(lo), -math.inf, lo), np.where(np.isnan(hi), math.inf, hi)
    bound = -math.inf if data["bound"] is None else float(data["bound"])
    return Region(
        int(data["combination"]), box, bound, data["result"] and Result.from_dict(data["result"])
    )
