"""read_model: a model from a file, with its own variables, constraints and sense."""

import os
from typing import Any

from dmdist.api.solve import solve
from dmdist.frontend.files.nl import NlContent, read_nl
from dmdist.options import check_each, parse_options
from dmdist.result import Result


class FileModel:
    """What `read_model` gives. Its `problem`, `sense` and `options` suit any other function."""

    def __init__(self, content: NlContent) -> None:
        self.problem, self.sense, self.options = content.problem, content.sense, content.options
        self.names, self.constraint_names = self.problem.names, content.constraint_names

    def __repr__(self) -> str:
        sizes = f"{len(self.names):,} variables and {len(self.constraint_names):,} constraints"
        return f"<dmdist.FileModel: {self.sense}, with {sizes}>"

    def solve(self, **options: Any) -> Result:
        """Find the optimum, and prove it. Any `constraints` join the file's own."""
        more = check_each({"constraints": options.get("constraints")}).constraints
        given = {name: value for name, value in options.items() if value is not None}
        given["constraints"] = [*self.options.get("constraints", ()), *more]
        return solve(self.problem, self.sense, parse_options(self.options | given))


def read_model(path: str | os.PathLike[str]) -> FileModel:
    """Read an .nl file, as Pyomo, JuMP and AMPL write it, with its .col and .row files if any."""
    return FileModel(read_nl(path))
