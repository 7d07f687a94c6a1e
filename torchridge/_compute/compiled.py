"""Loops that numba compiles for the CPU. Numba is loaded when the first of them is called.

A `kernel` is called from Python, and runs without Python's lock. It may call `inner`, `outlined` and `vectorised`
functions. None of them allocates: the caller passes in every array, so threads share no reference count.
"""

import functools
import hashlib
import os
import threading
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from torchridge._compute.quads import teach_numba
from torchridge._display import announce

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True, "fastmath": {"contract"}}

_helpers: dict[Callable[..., Any], dict[str, Any]] = {}  # Those that numba has yet to hear of, with their options.
_loading = threading.Lock()


def inner(function: _Function) -> _Function:
    _helpers[function] = _OPTIONS | {"forceinline": True}
    return function


def outlined(function: _Function) -> _Function:
    """For a long function that is seldom called, which is better not copied into its callers."""
    _helpers[function] = _OPTIONS | {"forceinline": False}
    return function


def vectorised(function: _Function) -> _Function:
    """Its sums may be taken in any order, which lets its loops use vector instructions."""
    _helpers[function] = _OPTIONS | {"fastmath": {"contract", "reassoc", "nsz"}, "forceinline": False}
    return function


def kernel(function: _Function) -> _Function:
    variants: dict[Any, Callable[..., Any]] = {}

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        kinds = _kind(arguments)
        if kinds not in variants:
            with _loading:
                if kinds not in variants:
                    variants[kinds] = _load(function, arguments)
        return variants[kinds](*arguments)

    return cast(_Function, run)


def _kind(value: Any) -> Any:
    """All that numba's type of the value depends on. Numba itself is much slower to say."""
    if isinstance(value, np.ndarray):
        return value.dtype.num, value.ndim, value.flags.c_contiguous, value.flags.writeable
    return tuple(map(_kind, value)) if isinstance(value, tuple) else type(value)


def _load(function: Any, arguments: tuple[Any, ...]) -> Callable[..., Any]:
    import numba
    from llvmlite import binding
    from numba.extending import register_jitable

    teach_numba()
    for helper in list(_helpers):
        register_jitable(**_helpers.pop(helper))(helper)
    signature = tuple(map(numba.typeof, arguments))
    # Numba's cache misses a change to another file, and mixes up variants that two processes save at once.
    # So each variant is cached under a name of its own, which holds all that its code depends on.
    facts = [numba.__version__, binding.get_host_cpu_name(), str(signature), *sorted(_sources(function, set()))]
    variant = types.FunctionType(function.__code__, function.__globals__)
    variant.__qualname__ = f"{function.__name__}_{hashlib.sha256(repr(facts).encode()).hexdigest()[:12]}"
    try:
        return _compile(numba.njit(variant, nogil=True, cache=True, **_OPTIONS), signature, is_kept=True)
    except Exception:  # No folder is writable, the disk is full or a file is damaged. A true fault comes again.
        return _compile(numba.njit(variant, nogil=True, **_OPTIONS), signature, is_kept=False)


def _compile(dispatcher: Any, signature: tuple[Any, ...], is_kept: bool) -> Callable[..., Any]:
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, started: Any) -> None:
            announce(is_kept)

        def on_end(self, ended: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        return dispatcher.compile(signature)


def _sources(function: Any, seen: set[Any]) -> set[str]:
    """Digests of the files of a function and of all that it calls, and the constants that they read."""
    seen.add(function)
    found = {_digest(function.__code__.co_filename), _digest(__file__)}
    for name in function.__code__.co_names:
        value = function.__globals__.get(name)
        if isinstance(value, int | float | tuple | np.generic):
            found.add(f"{name}={value!r}")
        elif isinstance(value, types.FunctionType) and value not in seen:
            found |= _sources(value, seen)
    return found


@functools.cache
def _digest(path: str) -> str:
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except OSError:  # Without source files numba keeps no cache either.
        return ""


if hasattr(os, "register_at_fork"):  # A child must not inherit a compilation that another thread has begun.
    os.register_at_fork(before=_loading.acquire, after_in_parent=_loading.release, after_in_child=_loading.release)
