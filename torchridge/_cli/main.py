"""The entry point: parse, run one command, and turn expected failures into one line."""

import functools
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from torchridge._cli import commands, measuring
from torchridge._cli.parser import make_parser
from torchridge._display import announcing
from torchridge._errors import InputError, SurveyError, is_out_of_memory


def main(arguments: Sequence[str] | None = None) -> int:
    parsed = make_parser().parse_args(arguments)
    try:
        with warnings.catch_warnings(), announcing(_compiling_notice(getattr(parsed, "quiet", False))):
            warnings.showwarning = _show_warning
            return (
                getattr(measuring if parsed.command in ("classify", "measure") else commands, parsed.command)(parsed)
                or 0
            )
    except BrokenPipeError:  # As under `| head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, SurveyError, OSError) as error:
        _say("error", error)
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        _say(
            "error",
            "out of memory; check the bandwidth's unit, raise --mesh-spacing, cut the input, or change --device",
        )
    except KeyboardInterrupt:
        _say("error", "interrupted; every file already written is whole")
        return 130
    return 1


def run() -> None:
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    sys.exit(main())


def _compiling_notice(is_quiet: bool) -> Callable[[bool], None]:
    """It speaks once for each kind of wait."""

    @functools.cache
    def announce(is_kept: bool) -> None:
        if not is_kept:
            _say(
                "warning",
                "compiled loops cannot be kept, so every run compiles them; set NUMBA_CACHE_DIR to a writable folder",
            )
        elif not is_quiet:
            _say("note", "compiling loops for this processor; this takes about half a minute, and happens once")

    return announce


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    _say("warning", message)


def _say(kind: str, message: object) -> None:
    print(
        f"torchridge: {kind}: {''.join(char if char.isprintable() else ' ' for char in str(message))}", file=sys.stderr
    )
