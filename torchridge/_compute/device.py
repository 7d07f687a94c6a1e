"""What differs between devices: availability, precision, memory and the price of synchronising."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import torch

from torchridge._compute.precision import full_precision
from torchridge._compute.threads import each, task_threads
from torchridge._errors import InputError

HOST = torch.device("cpu")
_HOST_BUDGET = 96 * 2**20
_LARGEST_BUDGET = 4 * 2**30
_WITHOUT_FLOAT64 = ("mps",)
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def resolve_device(device: str | torch.device) -> torch.device:
    """The device, once it has shown that it can compute."""
    if device != "auto":
        return _proven(device)
    try:
        return _proven("cuda") if torch.cuda.is_available() else HOST
    except InputError as error:
        warnings.warn(f"{str(error).rpartition(';')[0]}, so the CPU is used", stacklevel=2)
        return HOST


def _proven(device: str | torch.device) -> torch.device:
    """A GPU for which this torch has no kernels holds tensors all the same, so one is launched."""
    try:
        probe = torch.ones(2, device=device)
        if not probe.is_meta:
            probe.exp2().cpu()
    except Exception as error:  # Each back end fails with an exception of its own.
        raise InputError(f"device '{device}' is not available ({_reason(error)}); use the device 'cpu'") from error
    if probe.is_meta:
        raise InputError("device 'meta' is not available for computing; use the device 'cpu'")
    if probe.device.type in _WITHOUT_FLOAT64:
        _check_rarer_kernels(probe)
    return probe.device


def _check_rarer_kernels(probe: torch.Tensor) -> None:
    """MPS gained these late. Without this, a run would fail at the stage that first needs one."""
    try:
        index = probe.long()
        probe.scatter_reduce(0, index, probe, "amax")  # Most Macs lack it for int64, so nothing here needs that.
        for values in (probe, index):
            values.index_copy(0, index.cumsum(0) - 1, values).sort(stable=True)
        torch.searchsorted(index, index << 40)
        torch.linalg.inv_ex(probe.hypot(probe).diag())
    except RuntimeError as error:
        raise InputError(
            f"torch {torch.__version__} lacks a kernel for device '{probe.device.type}' ({_reason(error)}); "
            "upgrade torch, set PYTORCH_ENABLE_MPS_FALLBACK=1, or use the device 'cpu'"
        ) from error


def _reason(error: Exception) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:100]


def working_dtype(device: torch.device) -> torch.dtype:
    """The precision of positions, and of all algebra outside the kernel sums."""
    return torch.float32 if device.type in _WITHOUT_FLOAT64 else torch.float64


def moved(values: torch.Tensor, device: torch.device, dtype: torch.dtype | None = None) -> torch.Tensor:
    """On a device, by default in all the digits that it has. Float64 is never on one that lacks it, even in passing."""
    dtype = dtype or (values.dtype if values.dtype != torch.float64 else working_dtype(device))
    return values.to(device).to(dtype) if dtype == torch.float64 else values.to(dtype).to(device)


def check_dtype(device: torch.device, dtype: torch.dtype) -> None:
    if dtype not in (torch.float32, torch.float64):
        raise InputError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}")
    if dtype.itemsize > working_dtype(device).itemsize:
        raise InputError(f"device '{device}' has no float64; use float32, or the CPU")


def is_host(device: torch.device) -> bool:
    """Whether reading a value is free. Elsewhere it stalls the queue of kernels."""
    return device.type == "cpu"


def each_on(device: torch.device, function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """`each`, for tensor work. A device's stream belongs to the caller's thread, so its work stays there."""
    return each(function, items) if is_host(device) else list(map(function, items))


def together(device: torch.device, *stages: Callable[[], Any]) -> list[Any]:
    """The results of stages that do not depend on each other. The longest should come first."""
    return each_on(device, lambda stage: stage(), stages)


def memory_budget(device: torch.device) -> int:
    """Bytes of workspace for the kernel sums."""
    if device.type == "cuda":
        free, _ = torch.cuda.mem_get_info(device)
        idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return max(min((free + idle) // 4, _LARGEST_BUDGET), 2**20)
    return _HOST_BUDGET if is_host(device) else 4 * _HOST_BUDGET


@contextlib.contextmanager
def computing_on(device: torch.device) -> Iterator[None]:
    """The settings of every public call, which are restored afterwards.

    Autocast, TF32 and bfloat16 products are off, since they ruin the exponent. The CPU's threads take whole tasks.
    """
    with contextlib.ExitStack() as stack:
        stack.enter_context(task_threads())
        if torch.amp.is_autocast_available(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        stack.enter_context(full_precision())
        yield
