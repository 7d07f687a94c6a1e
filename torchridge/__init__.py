"""Cosmic filaments as density ridges, by subspace constrained mean shift on PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

from torchridge._errors import InputError
from torchridge._version import __version__

if TYPE_CHECKING:
    from torchridge._estimation.bandwidth import rule_of_thumb
    from torchridge._estimation.kde import KDE
    from torchridge._estimation.modes import Modes, find_modes
    from torchridge._estimation.ridges import Ridges, find_ridges
    from torchridge._geometry.geometries import Euclidean, Geometry, LightCone, Product, Sphere

# Names load on first use, so that the command's help does not wait for torch.
_HOMES = {
    "_estimation.bandwidth": ["rule_of_thumb"],
    "_estimation.kde": ["KDE"],
    "_estimation.modes": ["Modes", "find_modes"],
    "_estimation.ridges": ["Ridges", "find_ridges"],
    "_geometry.geometries": ["Euclidean", "Geometry", "LightCone", "Product", "Sphere"],
}
_SUBMODULES = ("metrics", "mocks")

__all__ = [
    "KDE",
    "Euclidean",
    "Geometry",
    "InputError",
    "LightCone",
    "Modes",
    "Product",
    "Ridges",
    "Sphere",
    "__version__",
    "find_modes",
    "find_ridges",
    "rule_of_thumb",
]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = value = getattr(importlib.import_module(f"{__name__}.{home}"), name)
            return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
