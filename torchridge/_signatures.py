"""Showing the table of options in the signatures and docstrings of the calls that take them."""

import dataclasses
import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

from torchridge._options import describe

_Call = TypeVar("_Call", bound=Callable[..., Any])
_WIDTH = 110


def takes_options(*groups: Any) -> Callable[[_Call], _Call]:
    """For `help` and notebooks, spell out a call's `**options`. Type checkers read them from `_keywords`."""

    def spell_out(call: _Call) -> _Call:
        signature = inspect.signature(call)
        *own, _ = signature.parameters.values()
        fields = [
            field for group in groups for field in dataclasses.fields(group) if field.name not in signature.parameters
        ]
        options = [
            inspect.Parameter(each.name, inspect.Parameter.KEYWORD_ONLY, default=each.default) for each in fields
        ]
        call.__signature__ = signature.replace(parameters=own + options)  # type: ignore[attr-defined]
        return with_section(call, "Keyword Args", {field.name: _for_python(field) for field in fields})

    return spell_out


def with_section(call: _Call, heading: str, entries: dict[str, str]) -> _Call:
    """The call, with a list of arguments in its docstring before what it returns."""
    lines = [
        textwrap.fill(
            f"{name}: {text}", _WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8, break_on_hyphens=False
        )
        for name, text in entries.items()
    ]
    before, returns, after = inspect.cleandoc(call.__doc__ or "").partition("Returns:")
    call.__doc__ = "\n".join([f"{before}{heading}:", *lines, "", returns + after])
    return call


def _for_python(field: dataclasses.Field[Any]) -> str:
    text = re.sub(r"--([a-z-]+)", lambda flag: f"`{flag[1].replace('-', '_')}`", describe(field))
    choices = field.metadata["placeholder"].split("|")
    return text + "." + f" One of {', '.join(map(repr, choices))}." * (len(choices) > 1)
