"""TF32 and bfloat16 products are a setting of the whole process, so they stay off until the last call has ended."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch

_lock = threading.Lock()
_calls: list[None] = []  # One for each that is running.
_undo = contextlib.ExitStack()


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    try:
        with _lock:
            _calls.append(None)
            _turn_off()
        yield
    finally:
        with _lock:
            _calls.pop()
            if not _calls:
                _undo.close()


def _turn_off() -> None:
    if hasattr(torch.backends, "fp32_precision"):
        for backend in (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):  # type: ignore[attr-defined]
            if backend.fp32_precision not in ("ieee", "none"):
                _undo.callback(_restore, backend, backend.fp32_precision)
                backend.fp32_precision = "ieee"
    elif (before := torch.get_float32_matmul_precision()) != "highest":
        _undo.callback(torch.set_float32_matmul_precision, before)
        torch.set_float32_matmul_precision("highest")


def _restore(backend: Any, value: str) -> None:
    # "none" inherits the global setting; if that gives the old value, go on inheriting it.
    backend.fp32_precision = "none"
    if backend.fp32_precision != value:
        backend.fp32_precision = value
