"""Fills in the tables of the reference and the README, and draws the method's picture.

Run it as: python -m docs.generate
"""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import dmdist
from benchmarks.report import DOCS, filled, table
from dmdist.frontend.files.kinds import KINDS
from dmdist.frontend.tracing.operations import OPERATIONS
from dmdist.frontend.tracing.symbolic.functions import FUNCTIONS
from dmdist.frontend.tracing.vocabulary import WORDS
from dmdist.options import RUN_OPTIONS, SWEPT, Options

README = DOCS.parent / "README.md"
_RACES = {
    "minlplib": "MINLPLib, up to 60 variables",
    "wide_suite": "a wide suite of formulas",
    "formulas": "sum rates and mixtures",
    "polynomials": "polynomials",
    "nowak": "Nowak's quadratics, n = 100 and 200",
    "quadratics": "other quadratics",
    "constraints": "with constraints",
    "cardinality": "at most k weights, least sizes and caps",
    "counts": "sector counts, trades, fees and whole shares",
    "ensembles": "fitted forests and boosted trees",
}


def readme() -> str:
    """The page as it should be, with the totals of each race in the benchmarks."""
    page = (DOCS / "benchmarks.md").read_text()
    totals = {name: _totals(page, section) for section, name in _RACES.items()}
    (header,) = {header for header, _ in totals.values()}
    rows = [[name, *figures] for name, (_, figures) in totals.items()]
    return filled(README.read_text(), {"races": table(["problems", *header], rows)})


def _totals(page: str, section: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The header and the one row of a section's table of totals."""
    block = page.split(f"<!-- {section} -->")[1].split("<!-- end -->")[0]
    header, _, row = block[block.index("\n| instances |") :].splitlines()[1:4]
    return tuple(header.strip("| ").split(" | ")), tuple(row.strip("| ").split(" | "))


def reference() -> str:
    """The page as it should be."""
    blocks = {
        "ufuncs": _listed(OPERATIONS),
        "array_functions": _listed(name for name in FUNCTIONS if not name.startswith("nan")),
        "functions": _listed(WORDS),
        "options": table(["option", "meaning", "default", "also"], _option_rows()),
        "kinds": table(["kind", "key", "meaning"], _kind_rows()),
    }
    return filled((DOCS / "reference.md").read_text(), blocks)


def _listed(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in sorted(names))


def _option_rows() -> Iterator[list[str]]:
    for name, field in Options.model_fields.items():
        default = "" if field.default is None else f"`{field.default!r}`"
        also = ["runs"] * (name in RUN_OPTIONS) + ["lists"] * (name in SWEPT)
        yield [f"`{name}`", str(field.description), default, ", ".join(also)]


def _kind_rows() -> Iterator[list[str]]:
    for kind, model in KINDS.items():
        fields = (item for item in model.model_fields.items() if item[0] != "names")
        for place, (name, field) in enumerate(fields):
            key = f"`{field.alias or name}`"
            key = f"**{key}**" if field.is_required() else key
            yield ["" if place else f"`{kind}`", key, str(field.description)]


def _draw_triangle() -> None:
    example = re.findall(r"```python\n(.*?)```", (DOCS / "method.md").read_text(), re.DOTALL)
    scope: dict[str, Any] = {}
    exec(example[0], scope)
    dmdist.plots.save(dmdist.plots.triangle(scope["problem"], tol=1e-8), DOCS / "triangle.png")


if __name__ == "__main__":
    (DOCS / "reference.md").write_text(reference())
    README.write_text(readme())
    _draw_triangle()
