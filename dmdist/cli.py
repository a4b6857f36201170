"""The command line. docs/reference.md has its exit codes."""

import contextlib
import functools
import inspect
import json
import logging
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Annotated, Any, NoReturn, TextIO

import typer

import dmdist
from dmdist.display.text import plain_table, printable
from dmdist.errors import DmdistError, OptionError, ProofError
from dmdist.frontend.files import examples as example_files
from dmdist.options import RUN_OPTIONS, SWEPT, Options
from dmdist.result import json_data
from dmdist.runtime.signals import exiting_after
from dmdist.storage import check_writable

REFUTED, BAD_INPUT, STOPPED, INFEASIBLE, INTERRUPTED = 1, 2, 3, 4, 130
_LEAST_CONFLICT_SECONDS = 30.0

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)

File = Annotated[
    str, typer.Argument(help="A config, an .nl file, a matrix, or example:NAME.", metavar="FILE")
]
Json = Annotated[bool, typer.Option("--json", help="Print the result's fields as JSON, alone.")]
Output = Annotated[Path | None, typer.Option(help="Also write the result to this file.")]
Plot = Annotated[Path | None, typer.Option(help="Draw the result in this image file.")]
Sense = Annotated[str | None, typer.Option(help="minimize or maximize.")]
Constraints = Annotated[
    list[str] | None,
    typer.Option(
        "--constraint", metavar="TEXT", help="One more, such as 'x1 + x2 <= 0.4'. Repeatable."
    ),
]
_VERBOSE = inspect.Parameter(
    "verbose",
    inspect.Parameter.KEYWORD_ONLY,
    default=typer.Option(False, "--verbose", help="Tell each stage of the plan as it runs."),
    annotation=bool,
)


@contextlib.contextmanager
def _telling_the_plan() -> Iterator[None]:
    """Sends the logger's INFO level to standard error."""
    log, handler = logging.getLogger("dmdist"), logging.StreamHandler()
    level = log.level
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _with_flags(names: Iterable[str]) -> Callable[[Any], Any]:
    """Gives a command a flag for each of these options, which reach it as `**flags`."""

    def flag(name: str) -> inspect.Parameter:
        field = Options.model_fields[name]
        kind = bool if field.annotation in (bool, bool | None) else str
        option = typer.Option(
            None, help=field.description, metavar=None if kind is bool else "VALUE"
        )
        return inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=option, annotation=kind | None
        )

    def decorate(command: Any) -> Any:
        own = list(inspect.signature(command).parameters.values())[:-1]
        flags = [flag(name) for name in names if name not in ("callback", "constraints")]

        @functools.wraps(command)
        def run(*, verbose: bool, **given: Any) -> None:
            with _telling_the_plan() if verbose else contextlib.nullcontext():
                command(**given)

        run.__signature__ = inspect.Signature([*own, *flags, _VERBOSE])  # type: ignore[attr-defined]
        return app.command()(run)

    return decorate


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"dmdist {dmdist.__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", "-v", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Proven global optima over the unit simplex. As a solver for AMPL: dmdist STUB -AMPL"""


@_with_flags(Options.model_fields)
def solve(
    file: File,
    sense: Sense = None,
    constraints: Constraints = None,
    as_json: Json = False,
    output: Output = None,
    plot: Plot = None,
    count: Annotated[int | None, typer.Option(help="List so many best points that differ.")] = None,
    within: Annotated[
        float | None, typer.Option(help="List all that are this near the optimum.")
    ] = None,
    apart: Annotated[
        float | None, typer.Option(help="How far they differ, as a share of a range.")
    ] = None,
    **flags: Any,
) -> None:
    """Solve a config or an .nl file, or minimise x'Qx for a matrix. Flags override the file."""
    with _working(output, plot):
        problem, sense, options = _job(file, sense, constraints, flags)
        _check_apart(options.get("proof"), file, output)
    if (count, within, apart) != (None, None, None):
        options |= {"count": count, "within": within, "apart": apart, "sense": sense}
        _list_alternatives(problem, options, as_json, output, plot)
    with _working():
        result = getattr(dmdist, sense)(problem, **options)
    print(json.dumps(result.to_dict()) if as_json else result)
    if output:
        result.save(output)
    if result.status == "infeasible":
        _tell_the_conflict(problem, options, result.seconds, sys.stderr if as_json else sys.stdout)
    if plot:
        with _working():
            dmdist.plots.save(dmdist.plots.overview(result, problem, **options), plot)
    _exit([result.status])


def _tell_the_conflict(problem: Any, options: dict[str, Any], spent: float, file: TextIO) -> None:
    """Prints a conflict, in what is left of the time limit or else without dwarfing the solve."""
    limit = options.get("time_limit")
    left = max(_LEAST_CONFLICT_SECONDS, 10.0 * spent) if limit is None else float(limit) - spent
    with contextlib.suppress(DmdistError), _working():
        if left > 0 and (found := dmdist.conflict(problem, **options | {"time_limit": left})):
            print(f"\n{found}", file=file)


def _list_alternatives(
    problem: Any, options: dict[str, Any], as_json: bool, output: Path | None, plot: Path | None
) -> NoReturn:
    with _working():
        table = dmdist.alternatives(problem, **options)
    whole = {
        "complete": table.complete,
        "results": [each.to_dict() for each in table] if as_json else [],
    }
    print(json.dumps(whole) if as_json else table)
    if output:
        table.to_csv(output)
    if plot and len(table):
        dmdist.plots.save(dmdist.plots.alternatives(table), plot)
    ending = "optimal" if len(table) else "infeasible"
    _exit([ending if table.complete else "interrupted" if table.interrupted else "open"])


@_with_flags(Options.model_fields)
def sweep(
    file: File,
    sense: Sense = None,
    constraints: Constraints = None,
    warm_start: Annotated[
        bool, typer.Option(help="Start each run from the best point so far.")
    ] = True,
    as_json: Json = False,
    output: Annotated[
        Path | None, typer.Option(help="Also write the table to this CSV file.")
    ] = None,
    plot: Plot = None,
    **flags: Any,
) -> None:
    """Solve once for each combination of listed values, as in --m 10,100,1000."""
    lists = {name: flags[name].split(",") for name in SWEPT if "," in (flags[name] or "")}
    failure = None
    with _working(output, plot):
        problem, sense, options = _job(file, sense, constraints, flags | lists)
        try:
            table = dmdist.sweep(problem, sense=sense, warm_start=warm_start, **options)
        except DmdistError as error:
            if not error.sweep:
                raise
            table, failure = error.sweep, error
    print(json.dumps(json_data(table.rows())) if as_json else table)
    if output:
        table.to_csv(output)
    if failure:
        raise failure
    if plot and len(table):
        dmdist.plots.save(dmdist.plots.cost_and_value(table), plot)
    _exit([result.status for result in table] + ["interrupted"] * table.interrupted)


@_with_flags(("target", *RUN_OPTIONS))
def clique(
    graph: Annotated[str, typer.Argument(help="DIMACS, Matrix Market, graph6, edges or a matrix.")],
    index: Annotated[int | None, typer.Option(help="Which graph of a graph6 file, from 1.")] = None,
    weighted: Annotated[
        bool, typer.Option("--weighted", help="Use the weights in a DIMACS file's n lines.")
    ] = False,
    every: Annotated[bool, typer.Option("--all", help="List all that are as large.")] = False,
    as_json: Json = False,
    output: Output = None,
    **flags: Any,
) -> None:
    """Find a largest clique, or a heaviest. Here --target is a size or a weight to stop at."""
    with _working(output):
        answer = dmdist.max_clique(
            dmdist.read_graph(graph, index, weighted=weighted), weight=weighted, all=every, **flags
        )
    _deliver(answer, as_json, output)


@_with_flags(("tol", "proof", *RUN_OPTIONS))
def copositive(
    matrix: Annotated[str, typer.Argument(help="A file that holds a square matrix.")],
    exact: Annotated[
        bool, typer.Option("--exact", help="No tolerance; entries as written.")
    ] = False,
    as_json: Json = False,
    output: Output = None,
    **flags: Any,
) -> None:
    """Decide whether a matrix is copositive. Here --tol is the half-width of "boundary"."""
    _check_apart(flags["proof"], matrix, output)
    with _working(output):
        exact = exact or flags["proof"] is not None
        answer = dmdist.copositivity(dmdist.read_matrix(matrix, exact=exact), exact=exact, **flags)
    _deliver(answer, as_json, output)


@app.command()
def verify(
    proof: Annotated[str, typer.Argument(help="A file that --proof wrote.")],
    problem: Annotated[
        str | None, typer.Argument(help="A matrix or a config that it should be about.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Check a proof. Exits with 0 if it is accepted, 1 if refuted, 2 if unreadable."""
    with _working():
        accepted = dmdist.verify(proof, problem and example_files.resolve(problem), quiet=True)
    print(json.dumps(accepted.to_dict()) if as_json else accepted)


@app.command()
def examples(
    copy: Annotated[Path | None, typer.Option(help="Copy them into this new folder.")] = None,
) -> None:
    """List the examples. Run one with: dmdist solve example:NAME"""
    if copy:
        example_files.copy_to(copy)
    print(plain_table(example_files.summaries().items()))


@app.command(name="compile")
def compile_kernels() -> None:
    """Compile every search now, so that no later solve on this machine waits for that."""
    from dmdist.solving.precompiling import compile_all  # Slow to import, so --help skips it.

    for kind in compile_all():
        print(f"Ready: {kind}", flush=True)


def _job(
    file: str, sense: str | None, constraints: list[str] | None, flags: dict[str, Any]
) -> tuple[Any, str, dict[str, Any]]:
    # Slow to import, so --help skips it.
    from dmdist.frontend.files.configs import read_job, spelt_out

    job = read_job(example_files.resolve(file))
    given = {name: value for name, value in flags.items() if value is not None}
    # A flag also overrides what in the config would be at odds with it.
    displaced = ["m", "eps"] if given.keys() & {"m", "eps"} else []
    displaced += ["workers", "address"] if str(given.get("backend")).lower() == "serial" else []
    displaced += ["backend"] if given.keys() & {"workers", "address"} else []
    kept = {name: value for name, value in job.options.items() if name not in displaced}
    given["constraints"] = [*job.options.get("constraints", ()), *(constraints or ())]
    return job.problem, spelt_out(sense or job.sense), kept | given


def _check_apart(proof: Any, *others: Any) -> None:
    if proof and Path(proof).resolve() in [Path(other).resolve() for other in others if other]:
        raise OptionError("--proof names the input or the --output file. Give it one of its own.")


@contextlib.contextmanager
def _working(output: Path | None = None, plot: Path | None = None) -> Iterator[None]:
    """Refuses bad paths before the work, and keeps an objective's prints off standard output."""
    if output:
        check_writable(output)
    if plot:
        dmdist.plots.check_path(plot)
    with contextlib.redirect_stdout(sys.stderr):
        yield


def _deliver(answer: Any, as_json: bool, output: Path | None) -> NoReturn:
    print(json.dumps(answer.to_dict()) if as_json else answer)
    if output:
        answer.save(output)
    _exit([answer.status])


def _exit(statuses: Iterable[str]) -> NoReturn:
    """A sweep is infeasible only if each of its runs is."""
    ends = set(statuses)
    unproven = ends - {"optimal", "infeasible"}
    proven = INFEASIBLE if ends == {"infeasible"} else 0
    raise typer.Exit(INTERRUPTED if "interrupted" in ends else STOPPED if unproven else proven)


def _serve_ampl(stub: str, *words: str) -> None:
    """Its exit code is 0 once a .sol file is written, since clients read the status from that."""
    from dmdist.api.ampl import options_in, solve_stub  # Slow to import, so --help skips it.

    options = options_in(list(words))
    verbose = options.pop("verbose", "0").lower() not in ("0", "false")
    with _working(), _telling_the_plan() if verbose else contextlib.nullcontext():
        message = solve_stub(stub, options)
    print(message)


def main(arguments: list[str] | None = None) -> None:
    """Runs a command."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    words = sys.argv[1:] if arguments is None else arguments
    try:
        with exiting_after():
            if "-AMPL" in words[:2] and len(words) > 1:
                _serve_ampl(*(word for word in words if word != "-AMPL"))
            else:
                app(arguments, prog_name="dmdist")
    except DmdistError as error:
        print("dmdist:", "\n".join(map(printable, str(error).split("\n"))), file=sys.stderr)
        sys.exit(REFUTED if isinstance(error, ProofError) else BAD_INPUT)
