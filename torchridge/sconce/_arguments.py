"""What the drop-ins' arguments mean. They share most of them."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from torchridge._signatures import with_section

_Call = TypeVar("_Call", bound=Callable[..., Any])
_STARTS = "The starts, as rows (m, coordinates)."
_MEANINGS = {
    "x": "Where to evaluate, as rows (m, coordinates).",
    "mesh_0": _STARTS,
    "y_0": _STARTS,
    "data": "The galaxies, as rows (n, coordinates), with unit vectors for a sphere.",
    "d": "The ridges' dimension: 1 for filaments, 2 for walls.",
    "h": "The bandwidth, in the data's unit or in radians on a sphere. By default, the original's rule of thumb.",
    "b": "The bandwidth of the flat coordinates, in their unit. By default, the original's rule of thumb.",
    "q": "The dimension of the sphere, whose q + 1 coordinates come first.",
    "D": "The number of flat coordinates.",
    "eps": "The tolerance at which a point stops.",
    "max_iter": "The most places on a path.",
    "wt": "(n,), the galaxies' weights. By default they are equal.",
    "diff_method": "Stop when the steps of 'all' points are small, or their 'mean'.",
    "stop_cri": "Hold `eps` against the projected gradient, 'proj_grad', or against the step, 'pts_diff'.",
}


def documented(call: _Call) -> _Call:
    return with_section(call, "Args", {name: _MEANINGS[name] for name in inspect.signature(call).parameters})
