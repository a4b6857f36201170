"""submit: a solve in the background."""

import threading
from concurrent.futures import Future
from typing import Any

from dmdist.api.solve import solve
from dmdist.frontend.problem import Problem
from dmdist.options import Options, parse_options
from dmdist.result import Result
from dmdist.runtime.coordinator import Controls
from dmdist.solving.requests import make_request


class Handle:
    """A solve that runs in a thread of its own."""

    def __init__(self, problem: Problem, sense: str, options: Options) -> None:
        self._controls = Controls()
        self._outcome: Future[Result] = Future()
        self._latest: Result | None = None
        threading.Thread(target=self._run, args=(problem, sense, options), daemon=True).start()

    def progress(self) -> Result | None:
        """The result so far, with status "running"; None until the search has begun."""
        return self._latest

    def done(self) -> bool:
        """Whether the solve has ended."""
        return self._outcome.done()

    def cancel(self) -> None:
        """Stop soon. The result then has the best point so far, and a valid bound."""
        self._controls.stop.set()

    def result(self, timeout: float | None = None) -> Result:
        """Wait for the result, or raise the solve's error or TimeoutError. Ctrl-C cancels."""
        try:
            return self._outcome.result(timeout)
        except KeyboardInterrupt:
            self.cancel()
            return self._outcome.result()

    def __repr__(self) -> str:
        if self.done() and self._outcome.exception():
            return "<dmdist.Handle: failed; result() raises the error>"
        if (latest := self._latest) is None:
            return "<dmdist.Handle: starting>"
        return f"<dmdist.Handle: {latest.status}, best {latest.fun:.7g}, bound {latest.bound:.7g}>"

    def _run(self, problem: Problem, sense: str, options: Options) -> None:
        try:
            self._latest = solve(problem, sense, options, self._controls, watch=self._note)
            self._outcome.set_result(self._latest)
        except BaseException as error:
            self._outcome.set_exception(error)

    def _note(self, result: Result) -> None:
        self._latest = result


def submit(problem: Problem, *, sense: str = "minimize", **options: Any) -> Handle:
    """Start a solve and return at once. The options are those of `minimize`."""
    checked = parse_options({"progress": False, **options})
    make_request(problem, sense, checked)  # Misuse is reported here, not later.
    return Handle(problem, sense, checked)
