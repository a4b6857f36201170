"""python -m benchmarks [SECTION ...] [--data FOLDER] [--quick] [--write]"""

import argparse
import compileall
import importlib
from functools import partial
from pathlib import Path

from benchmarks.report import DOCS, Settings, filled, machine, note, timed, use_one_core

SECTIONS = (
    "minlplib",
    "formulas",
    "polynomials",
    "wide_suite",
    "nowak",
    "quadratics",
    "constraints",
    "cardinality",
    "counts",
    "ensembles",
    "explanations",
    "qp_solvers",
    "proofs",
    "cliques",
    "black_boxes",
    "calls",
    "sizes",
    "first_answers",
    "wheel",
    "overheads",
    "scaling",
    "speed_ups",
    "many_workers",
)


def main() -> None:
    """Runs the sections, and prints each or writes it into the docs."""
    use_one_core()
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--data", type=Path, help="the folder of public problems")
    parser.add_argument("--limit", type=float, default=20.0, help="seconds for each solver")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="tiny instances, to check the answers")
    mode.add_argument("--write", action="store_true", help="replace the figures in the docs")
    given = parser.parse_args()
    if unknown := set(given.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()!r}")
    # pip wrote the peers' bytecode. A clone has none where PYTHONDONTWRITEBYTECODE is set.
    compileall.compile_dir(DOCS.parent / "dmdist", quiet=1)
    for section in given.sections or SECTIONS:
        settings = Settings(given.quick, given.data, given.limit, given.write)
        module = importlib.import_module(f"benchmarks.{section}")
        parts, seconds = timed(partial(module.run, settings))
        note(f"{section} took {seconds / 60:.1f} minutes")
        text = "\n\n".join(filter(None, parts))
        print(f"## {section}\n\n{text}\n", flush=True)
        if settings.write:
            about = f"{machine()} The limit is {settings.limit:g} s."
            _write(getattr(module, "PAGE", "benchmarks.md"), section, text)
            _write("benchmarks.md", "machine", about)


def _write(name: str, block: str, text: str) -> None:
    page = DOCS / name
    page.write_text(filled(page.read_text(), {block: text}))


if __name__ == "__main__":
    main()
