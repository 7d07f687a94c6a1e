"""Parsers of option values. Each takes text or a Python value, and raises ValueError(what it expected)."""

import codecs
import math
import os
import re
from collections.abc import Callable
from typing import Any

_MEASURE = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")


def anything(value: Any) -> Any:
    return value


def text(value: Any) -> str:
    if isinstance(value, bool | list | tuple | dict) or not str(value).strip():
        raise ValueError("a name or a number")
    return str(value).strip()


def number(value: Any) -> float:
    try:
        result = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, RuntimeError):
        result = math.nan
    if not math.isfinite(result):
        raise ValueError("a finite number")
    return result


def positive(value: Any) -> float:
    if number(value) <= 0:
        raise ValueError("a positive number")
    return number(value)


def fraction(value: Any) -> float:
    if not 0 <= number(value) < 1:
        raise ValueError("at least 0 and below 1")
    return number(value)


def whole(lowest: int, highest: int) -> Callable[[Any], int]:
    def parser(value: Any) -> int:
        if not re.fullmatch(r"\d{1,20}", str(value).strip()) or not lowest <= int(value) <= highest:
            raise ValueError(f"a whole number from {lowest} to the limit of {highest:,}")
        return int(value)

    return parser


def switch(value: Any) -> bool:
    if str(value) not in ("True", "False") or isinstance(value, str):
        raise ValueError("true or false")
    return bool(value)


def one_of(*choices: str) -> Callable[[Any], str]:
    def parser(value: Any) -> str:
        if str(value).lower() not in choices:
            raise ValueError(f"one of {', '.join(choices)}")
        return str(value).lower()

    return parser


def several(parser: Callable[[Any], Any]) -> Callable[[Any], tuple[Any, ...]]:
    def each(value: Any) -> tuple[Any, ...]:
        if isinstance(value, str):
            value = value.split(",")
        parts = list(value) if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0 else [value]
        if not parts:
            raise ValueError("one or more values")
        return tuple(parser(part) for part in parts)

    return each


def pair(value: Any) -> tuple[float, float]:
    values = several(number)(value)
    if len(values) != 2 or values[0] == values[1]:
        raise ValueError("two different numbers, as LOW,HIGH")
    return values[0], values[1]


def interval(value: Any) -> tuple[float, float]:
    low, high = pair(value)
    if low > high:
        raise ValueError("two ascending numbers, as LOW,HIGH")
    return low, high


def split_measure(value: str) -> tuple[float, str]:
    match = _MEASURE.fullmatch(value)
    if not match or not 0 < float(match[1]) < math.inf:
        raise ValueError("a positive number with an optional unit, such as 1.2deg or 5Mpc")
    return float(match[1]), match[2]


def measure(value: Any) -> str:
    """A number with its unit, as text."""
    if hasattr(value, "unit"):
        value = f"{float(value.value)!r}{value.unit}"
    size, unit = split_measure(value if isinstance(value, str) else repr(number(value)))
    return f"{size!r}{unit}"


def bandwidth(value: Any) -> tuple[str, ...] | str:
    is_auto = isinstance(value, str) and value.strip().lower() == "auto"
    return "auto" if is_auto else several(measure)(value)


def box(value: Any) -> tuple[float, ...] | str:
    return "none" if isinstance(value, str) and value.strip().lower() == "none" else several(positive)(value)


def noise(value: Any) -> Any:
    """A level, or else a word, a file or an array."""
    try:
        level = float(value) if isinstance(value, str | int | float) else None
    except ValueError:
        level = None
    return value if level is None else positive(level)


def rate(value: Any) -> float | str:
    if isinstance(value, str) and value.strip().lower() == "none":
        return "none"
    if not 0 < number(value) < 1:
        raise ValueError("above 0 and below 1, or 'none'")
    return number(value)


def between(low: float, high: float) -> Callable[[Any], float]:
    def parser(value: Any) -> float:
        if not low <= number(value) <= high:
            raise ValueError(f"from {low:g} to {high:g}")
        return number(value)

    return parser


def geometry(value: Any) -> Any:
    return value if hasattr(value, "ambient_dim") else one_of("sphere", "cone", "flat")(value)


def dtype(value: Any) -> str:
    return one_of("float32", "float64")(str(value).removeprefix("torch."))


def delimiter(value: Any) -> str:
    character = {"tab": "\t", "\\t": "\t", "space": " "}.get(str(value).lower(), str(value))
    if len(character) != 1 or character in '"\r\n':
        raise ValueError("one character, 'tab' or 'space'")
    return character


def encoding(value: Any) -> str:
    try:
        "".encode(str(value))
        return codecs.lookup(str(value)).name
    except LookupError:
        raise ValueError("an encoding such as utf-8 or cp1252") from None


def gigabytes(value: Any) -> float:
    """A bare number is of them, unless it is so large that it must be of bytes."""
    match = re.fullmatch(r"\s*([\d.e+]+)\s*(?:([mgt])(i?)b?)?\s*", str(value).lower())
    if not match or not (size := number(match[1])) > 0:
        raise ValueError("an amount of memory, such as 3, 3GB or 2500MB")
    if not match[2]:
        return size / 1e9 if size >= 1e6 else size
    return size * (1024 if match[3] else 1000) ** (2 + "mgt".index(match[2])) / 1e9


def path(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise ValueError("a path")
    return os.fspath(value)
