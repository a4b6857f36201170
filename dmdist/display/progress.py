"""One live line of progress: on a terminal, in a notebook, or in a log."""

import html
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from dmdist.result import WHILE_RAY_STARTS, Result

_QUIET_SECONDS = 0.5
_LOG_SECONDS = 5.0

Watcher = Callable[[Result], object]


@contextmanager
def progress_display(
    wanted: bool | None, shown: Callable[[float], float]
) -> Iterator[Watcher | None]:
    """A function to call with each result so far, or None. Unless asked for, it starts late."""
    notebook, terminal = _in_notebook(), sys.stderr is not None and sys.stderr.isatty()
    if not (notebook or terminal if wanted is None else wanted):
        yield None
        return
    with ExitStack() as stack:
        draw: Callable[[Result, str], None] | None = None

        def update(result: Result) -> None:
            nonlocal draw
            if draw is None and (wanted or result.seconds > _QUIET_SECONDS):
                draw = (_notebook_bar if notebook else _terminal_bar if terminal else _log)(stack)
            if draw:
                draw(result, _figures(result, shown))

        yield update


def _figures(result: Result, shown: Callable[[float], float]) -> str:
    recent = result.history[-min(len(result.history), 20)]
    rate = (result.nodes - recent.nodes) / max(result.seconds - recent.seconds, 1e-9)
    best = "no feasible point" if result.x is None else f"best {shown(result.fun):.7g}"
    note = f"{result.message}  " if result.message in WHILE_RAY_STARTS.values() else ""
    return (
        f"{note}{result.settled:.1%} settled  {best}  "
        f"bound {shown(result.bound):.7g}  {rate:.3g} nodes/s  {result.seconds:.0f} s"
    )


def _in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


def _notebook_bar(stack: ExitStack) -> Callable[[Result, str], None]:
    display: Any = sys.modules["IPython.display"]
    handle = display.display(display.HTML(""), display_id=True)
    stack.callback(handle.update, display.HTML(""))  # Or a sweep would leave a bar for each run.

    def draw(result: Result, figures: str) -> None:
        bar = f'<progress value="{result.settled:.4f}" max="1"></progress>'
        handle.update(display.HTML(f"{bar} <code>{html.escape(figures)}</code>"))

    return draw


def _terminal_bar(stack: ExitStack) -> Callable[[Result, str], None]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    columns = BarColumn(bar_width=12), TextColumn("{task.description}", markup=False)
    bar = Progress(
        *columns,
        console=Console(stderr=True),
        transient=True,
        auto_refresh=False,
        redirect_stdout=False,
    )
    task = stack.enter_context(bar).add_task("", total=1.0)
    return lambda result, text: bar.update(
        task, completed=result.settled, description=text, refresh=True
    )


def _log(_: ExitStack) -> Callable[[Result, str], None]:
    due, said = 0.0, ""

    def draw(result: Result, figures: str) -> None:
        nonlocal due, said
        is_news = result.message != said and result.message in WHILE_RAY_STARTS.values()
        if result.seconds >= due or result.status != "running" or is_news:
            due, said = result.seconds + _LOG_SECONDS, result.message
            print(figures, file=sys.stderr, flush=True)

    return draw
