"""Checks of a command's flags and outputs, which are made before any long work."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from torchridge._errors import InputError
from torchridge._io.atomic import atomic_file, atomic_text, check_target
from torchridge._options import GROUPS, PATH_OPTIONS, build, names


def given_options(arguments: Namespace, groups: tuple[Any, ...] = GROUPS) -> dict[str, Any]:
    """The flags that were given, checked before torch is loaded."""
    options = {name: value for name in names(*groups) if (value := getattr(arguments, name, None)) is not None}
    for group in groups:
        build(group, options)
    return options


def check_outputs(arguments: Namespace, *outputs: str | Path | None) -> list[Path]:
    paths = [Path(output) for output in outputs if output is not None]
    inputs = [getattr(arguments, name, None) for name in ("catalog", "web", "config", "noise", "at", *PATH_OPTIONS)]
    taken = {Path(each).resolve() for each in inputs if each}
    for path in paths:
        if path.resolve() in taken:
            raise InputError(f"{path} is also an input or another output; give it a name of its own")
        taken.add(path.resolve())
        check_target(path, arguments.overwrite)
    return paths


def check_table_name(path: Path) -> None:
    if path.suffix.lower() not in (".ecsv", ".fits"):
        raise InputError(f"{path} has no known suffix; end the name in .ecsv or .fits")


def write_table(table: Any, path: Path, overwrite: bool) -> None:
    is_text = path.suffix.lower() == ".ecsv"
    with (atomic_text if is_text else atomic_file)(path, overwrite) as file:
        table.write(file, format="ascii.ecsv" if is_text else "fits")
