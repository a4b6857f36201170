"""The example configs, which ship with the package."""

import shutil
from pathlib import Path

from dmdist.errors import FileError, suggestion

PREFIX = "example:"
_CLUSTER_LAUNCHER = "cluster"


def folder() -> Path:
    """Within the installed package, or beside it in a clone."""
    package = Path(__file__).parents[2]
    return package / "examples" if (package / "examples").is_dir() else package.parent / "configs"


def summaries() -> dict[str, str]:
    """The first line of each, by name."""
    files = (file for file in sorted(folder().glob("*.yaml")) if file.stem != _CLUSTER_LAUNCHER)
    return {file.stem: file.read_text("utf-8").partition("\n")[0].lstrip("# ") for file in files}


def resolve(argument: str) -> str:
    """The path that "example:NAME" stands for. Any other argument is a path already."""
    if not argument.startswith(PREFIX):
        return argument
    name = argument.removeprefix(PREFIX).removesuffix(".yaml")
    if name not in summaries():
        raise FileError(f"There is no example {name!r}. {suggestion(name, summaries())}")
    return str(folder() / f"{name}.yaml")


def copy_to(target: Path) -> None:
    """Copies them all into a new folder, to be edited."""
    try:
        target.mkdir(parents=True)
        for file in folder().iterdir():
            if file.is_file():
                shutil.copyfile(file, target / file.name)
    except OSError as error:
        raise FileError(f"Cannot make {target}: {error.strerror}. Name a new folder.") from None
