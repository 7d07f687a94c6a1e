"""The real catalogues that the scripts use, from the folder that TORCHRIDGE_SHARED names."""

import os
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import torchridge as tr
from torchridge._geometry.sky import unit_vectors


def data_path(name: str) -> Path:
    if "TORCHRIDGE_SHARED" not in os.environ:
        sys.exit("set TORCHRIDGE_SHARED to the folder that holds data/; see docs/development/contributing.md")
    return Path(os.environ["TORCHRIDGE_SHARED"]) / "data" / name


def sky_points(name: str) -> np.ndarray:
    catalog = tr.read_catalog(data_path(name))
    return unit_vectors(catalog.ra, catalog.dec)


def published_slice() -> SimpleNamespace:
    published = {key: value[()] for key, value in np.load(data_path("sdss_z005_published.npz")).items()}
    return SimpleNamespace(points=sky_points("sdss_z005.txt"), **published)


def light_cone() -> np.ndarray:
    catalog = tr.read_catalog(data_path("sdss_dr7_volume_limited.fits"))
    return np.column_stack([unit_vectors(catalog.ra, catalog.dec), catalog.redshift])
