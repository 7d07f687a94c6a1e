"""Cosmic filaments as density ridges, by subspace constrained mean shift on PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

from torchridge._errors import DroppedRowsWarning, InputError, InputWarning, SurveyError
from torchridge._version import __version__

if TYPE_CHECKING:
    from torchridge import metrics, mocks, nn, sconce
    from torchridge._api.classify import classify
    from torchridge._api.find import find_filaments, run_survey
    from torchridge._api.suite import run_suite
    from torchridge._api.tables import Environments, Measurement
    from torchridge._api.web import Web, read_web
    from torchridge._estimation.bandwidth import rule_of_thumb
    from torchridge._estimation.kde import KDE
    from torchridge._estimation.modes import Modes, find_modes
    from torchridge._estimation.ridges import Ridges, find_ridges
    from torchridge._geometry.geometries import Euclidean, Geometry, LightCone, Product, Sphere
    from torchridge._io.catalog import Catalog, read_catalog
    from torchridge._io.maps import read_map
    from torchridge._maps.map import Map

# Names load on first use, so that the command's help does not wait for torch.
_HOMES = {
    "_api.classify": ["classify"],
    "_api.suite": ["run_suite"],
    "_api.tables": ["Environments", "Measurement"],
    "_api.find": ["find_filaments", "run_survey"],
    "_api.web": ["Web", "read_web"],
    "_io.catalog": ["Catalog", "read_catalog"],
    "_io.maps": ["read_map"],
    "_maps.map": ["Map"],
    "_estimation.bandwidth": ["rule_of_thumb"],
    "_estimation.kde": ["KDE"],
    "_estimation.modes": ["Modes", "find_modes"],
    "_estimation.ridges": ["Ridges", "find_ridges"],
    "_geometry.geometries": ["Euclidean", "Geometry", "LightCone", "Product", "Sphere"],
}
_SUBMODULES = ("metrics", "mocks", "nn", "sconce")

__all__ = [
    "KDE",
    "Catalog",
    "DroppedRowsWarning",
    "Environments",
    "Euclidean",
    "Geometry",
    "InputError",
    "InputWarning",
    "LightCone",
    "Map",
    "Measurement",
    "Modes",
    "Product",
    "Ridges",
    "Sphere",
    "SurveyError",
    "Web",
    "__version__",
    "classify",
    "find_filaments",
    "find_modes",
    "find_ridges",
    "metrics",
    "mocks",
    "nn",
    "read_catalog",
    "read_map",
    "read_web",
    "rule_of_thumb",
    "run_suite",
    "run_survey",
    "sconce",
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
    return sorted({*__all__, *_SUBMODULES})
