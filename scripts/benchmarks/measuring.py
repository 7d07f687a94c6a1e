"""The clock and the peak memory."""

import resource
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

Figures = dict[str, Any]
_ENOUGH_SECONDS = 15  # A case is not repeated once it has taken so long.


class Settings(NamedTuple):
    repeats: int
    device: str


def repeated(work: Callable[[], Any], repeats: int) -> tuple[Figures, Any]:
    """The times and the peak memory, and the last result. Reading the clock waits for the GPU."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < _ENOUGH_SECONDS:
        result = None  # Two results are never held at once.
        began = time.perf_counter()
        result = work()
        if (torch := sys.modules.get("torch")) and torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - began)
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return {"times": times, "gb": peak / 2**20}, result


def warm_up(device: str) -> None:
    """Small runs, so that imports and the loading of compiled loops are not counted."""
    import torchridge as tr

    tr.find_filaments(tr.mocks.voronoi_cone(600).points, geometry="cone", recipe="auto", device=device)
