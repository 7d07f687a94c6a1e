"""How the recipe hands out work, whatever runs it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

Arrays = dict[str, np.ndarray]
_Result = TypeVar("_Result")


class Kept(Protocol):
    """A finished task's arrays, which are read only when they are asked for."""

    def __getitem__(self, name: str) -> np.ndarray: ...

    def names(self, prefix: str) -> list[str]:
        """Those that begin so, without that."""

    def rows(self, name: str, index: np.ndarray) -> np.ndarray: ...


class Tasks(Protocol):
    """A function takes what all tasks share, and then its own job."""

    def kept(
        self, stage: str, function: Callable[[Any, Any], Arrays], shared: Any, jobs: Sequence[Callable[[], Any]]
    ) -> list[Kept]:
        """Each job is made only when its task is due, and not at all if an earlier run has finished that."""

    def each(
        self, stage: str, function: Callable[[Any, Any], _Result], shared: Any, jobs: Sequence[Callable[[], Any]]
    ) -> Iterator[_Result]:
        """In order. These results are not kept."""


def packed(prefix: str, parts: Iterable[tuple[str, Any]]) -> Arrays:
    return {prefix + name: np.asarray(values) for name, values in parts if values is not None}


def unpacked(kept: Kept, prefix: str) -> dict[str, Any]:
    return {name: kept[prefix + name] for name in kept.names(prefix)}
