"""Options from TOML files."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchridge._errors import InputError
from torchridge._io.formats.encodings import open_text
from torchridge._io.formats.sources import reading
from torchridge._io.results.file import check_version
from torchridge._options import GROUPS, PATH_OPTIONS, RIVALS, check_names, is_word

CONFIG_VERSION = 1
_CUTS = ("false_rate", "min_significance")


def with_config(path: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """The file's options under those given. A given option also displaces its rivals in the file."""
    given = {name: value for name, value in given.items() if value is not None}
    if path is None:
        return given
    with reading(Path(path)) as plain:
        try:
            with open_text(plain) as file:
                text = tomllib.loads(file.read().rstrip("\x1a"))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"it is not valid TOML ({error}); mend it") from error
        if not (version := re.fullmatch(r"(\d+)(\.0)?", str(text.pop("version", 1)).strip())):
            raise InputError(f"its version is no whole number; write version = {CONFIG_VERSION}, or leave it out")
        check_version(int(version[1]), CONFIG_VERSION)
        values = {name.replace("-", "_"): value for name, value in text.items()}
        check_names(values, *GROUPS)
    for name in (*PATH_OPTIONS, "noise", "work"):
        if isinstance(values.get(name), str) and not is_word(name, values[name]):
            values[name] = str(Path(path).parent / Path(values[name]).expanduser())
    displaced = {other for pair in (*RIVALS, _CUTS) for one, other in (pair, pair[::-1]) if one in given}
    return {name: value for name, value in values.items() if name not in displaced} | given
