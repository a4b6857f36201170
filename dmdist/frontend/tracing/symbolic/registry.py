"""A table of stand-ins for NumPy's and SciPy's functions, by those functions' names."""

from collections.abc import Callable
from typing import Any


class Registry(dict[str, Callable[..., Any]]):
    """The stand-in for each name."""

    def stands_for(self, *names: str) -> Callable[[Any], Any]:
        """Makes a function the stand-in for those of these names."""

        def register(function: Any) -> Any:
            self.update(dict.fromkeys(names, function))
            return function

        return register
