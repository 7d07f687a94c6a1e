"""The tensor path on one thread of the CPU, with the operations and the waits that a device would have."""

import sys
from collections.abc import Callable
from typing import Any

import ridges as alone
import runs
import torch
from measuring import Figures, Settings
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchridge as tr
from torchridge import _options

# A commit from before the compiled loops has only this path.
_CHOICE = {"backend": "tensor"} if hasattr(_options, "BACKENDS") else {}
_READS = ("item", "tolist", "cpu", "equal", "linalg_eigh", "__bool__", "__int__", "__float__", "__index__")
_SHAPES = ("nonzero", "unique", "unique_consecutive", "masked_select", "bincount", "repeat_interleave")


class Waits(TorchFunctionMode):
    """Counts the calls that make a CUDA stream wait: reading values, and shapes that depend on them."""

    count = 0

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(function, "__name__", "")
        is_masking = name == "__getitem__" and getattr(args[1], "dtype", None) == torch.bool
        self.count += is_masking or name in (*_READS, *_SHAPES)
        return function(*args, **(kwargs or {}))


class Operations(TorchDispatchMode):
    """Counts those that compute something."""

    count = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not function.is_view
        return function(*args, **(kwargs or {}))


def _as_a_device(work: Callable[[], Any]) -> Figures:
    """The CPU takes a device's branches from here on."""
    for name, module in list(sys.modules.items()):
        if name.startswith("torchridge.") and "is_host" in vars(module):
            module.is_host = lambda device: False
    with Waits() as waits, Operations() as operations:
        work()
    return {"note": f"{operations.count:,} operations, {waits.count:,} waits"}


def ridges(settings: Settings, name: str) -> Figures:
    torch.set_num_threads(1)
    points, bandwidth, geometry, start = alone.problem(name)
    figures = alone.ours(settings, name, "float32", **_CHOICE)
    return figures | _as_a_device(lambda: tr.find_ridges(tr.KDE(points, bandwidth, geometry), start))


def whole_run(settings: Settings, name: str, recipe: str) -> Figures:
    torch.set_num_threads(1)
    catalog, options = runs.sample(name, recipe)
    figures = runs.whole_run(settings._replace(repeats=min(settings.repeats, 3)), name, recipe, **_CHOICE)
    if name == "galaxies":  # Counting is slow.
        return figures
    return figures | _as_a_device(lambda: tr.find_filaments(catalog, device="cpu", **options))


def features(settings: Settings) -> Figures:
    torch.set_num_threads(1)
    return alone.features(settings._replace(repeats=min(settings.repeats, 3)), _CHOICE.get("backend", "auto"))
