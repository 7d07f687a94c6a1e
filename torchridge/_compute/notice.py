"""Who is told when a loop must be compiled. It imports nothing heavy, since the command always listens."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_listener: ContextVar[Callable[[bool], None] | None] = ContextVar("listener", default=None)


@contextlib.contextmanager
def announcing(listener: Callable[[bool], None]) -> Iterator[None]:
    """Call this before each compilation, with whether its result will be kept."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def announce(is_kept: bool) -> None:
    if listener := _listener.get():
        listener(is_kept)
