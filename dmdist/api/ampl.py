"""AMPL's solver protocol, by which Pyomo, JuMP and AMPL run dmdist: stub.nl in, stub.sol out."""

import os
import shlex
from collections.abc import Iterator
from typing import Any

from dmdist.api.models import FileModel
from dmdist.display.text import printable, quoted
from dmdist.errors import DmdistError, EmptyBoundsError, OptionError, UnboundedError
from dmdist.frontend.files.nl import NlContent, read_nl
from dmdist.options import parse_options
from dmdist.result import Result
from dmdist.storage import check_writable, write_atomically
from dmdist.version import __version__

ENVIRONMENT_VARIABLE = "dmdist_options"

# AMPL's solve_result_num. Clients take any from 100 to 199 for optimal, so "unproven" is a limit.
_CODES = {
    "optimal": 0,
    "infeasible": 200,
    "time_limit": 400,
    "node_limit": 401,
    "target": 402,
    "interrupted": 403,
    "unproven": 404,
}
_WITHOUT_A_POINT, _UNBOUNDED, _FAILURE = 70, 300, 500
_WITH_A_TOLERANCE = "3"  # As the header's second option, it says that one more number follows.


def options_in(arguments: list[str]) -> dict[str, str]:
    """The options in the environment, and over them those that follow the stub."""
    try:
        words = shlex.split(os.environ.get(ENVIRONMENT_VARIABLE, ""))
    except ValueError as error:
        raise OptionError(f"{ENVIRONMENT_VARIABLE} cannot be read: {error}.") from None
    options = dict(_pairs(words)) | dict(_pairs(arguments))
    options.pop("wantsol", None)  # The .sol file is always written.
    return options


def _pairs(words: list[str]) -> Iterator[tuple[str, str]]:
    """The options in some words. Each is name=value, or a name and then its value."""
    remaining = (word for word in words if word != "=")
    for word in remaining:
        name, _, value = word.partition("=")
        if not (value := value or next(remaining, "").removeprefix("=")):
            raise OptionError(f"The option {quoted(name)} has no value. Write it as {name}=VALUE.")
        yield name, value


def solve_stub(stub: str, options: dict[str, Any]) -> str:
    """Solves stub.nl, writes stub.sol, and returns the message in that.

    A file or an option that cannot be read is an error. However the solve ends, that is a status.
    """
    stub = stub.removesuffix(".nl")
    content = read_nl(f"{stub}.nl")
    parse_options(content.options | options)
    check_writable(f"{stub}.sol")
    try:
        result: Result | None = (found := FileModel(content).solve(**options))
        message, code = found.message, _CODES[found.status]
        code += _WITHOUT_A_POINT * (found.x is None and found.status != "infeasible")
    except DmdistError as error:
        result, message, code = error.result, str(error), _FAILURE
        if isinstance(error, EmptyBoundsError | UnboundedError):
            code = _UNBOUNDED if isinstance(error, UnboundedError) else _CODES["infeasible"]
    lines = [f"dmdist {__version__}: {printable(' '.join(message.split()))}"]
    if result is not None and result.status != "infeasible":
        lines.append(f"objective {result.fun:.12g}, bound {result.bound:.12g}; {result.effort}")
    write_atomically(f"{stub}.sol", "\n".join([*lines, *_solution(content, result, code)]).encode())
    return "\n".join(lines)


def _solution(content: NlContent, result: Result | None, code: int) -> list[str]:
    """The lines of a .sol file after its message."""
    header, x = content.header, [] if result is None or result.x is None else result.x.tolist()
    count = int(header.options[0])
    options, more = header.options[1 : count + 1], header.options[count + 1 : count + 2]
    more = more if options[1:2] == (_WITH_A_TOLERANCE,) else ()
    rates = [row.multiplier for row in result.constraints if row.source == 0] if result else []
    # The format has all or none. Easing a row that no continuous variable moves gains nothing.
    duals = [rate or 0.0 for rate in rates] if any(rate is not None for rate in rates) else []
    sizes = header.constraints, len(duals), header.n, len(x)
    numbers = count + 2 * len(more), *options, *sizes, *more, *duals, *x
    return ["", "Options", *map(str, numbers), f"objno 0 {code}", ""]
