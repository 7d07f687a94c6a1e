"""The units in which users give lengths and angles."""

import math
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchridge._errors import InputError
from torchridge._io.catalog import Catalog
from torchridge._io.coordinates import Coordinates
from torchridge._io.formats import names

_DEGREE = math.pi / 180
_RADIANS = {
    **dict.fromkeys(("rad", "radian", "radians"), 1.0),
    **dict.fromkeys(("deg", "°", "d", "degree", "degrees"), _DEGREE),
    **dict.fromkeys(("arcmin", "'"), math.pi / 10_800),
    **dict.fromkeys(("arcsec", '"'), math.pi / 648_000),
}
_MPC = {"pc": 1e-6, "kpc": 1e-3, "mpc": 1.0, "gpc": 1e3}


class Lengths(NamedTuple):
    values: np.ndarray
    unit: str  # Without one, they are in the unit of a result's lengths.


def in_radians(unit: str) -> float | None:
    return _RADIANS.get(unit.lower())


def in_mpc(unit: str, coordinates: Coordinates) -> float | None:
    bare = re.sub(r"^c(?=[kmg]?pc)", "", names.key(unit))  # Comoving, as all lengths here are.
    if bare in _MPC:
        return _MPC[bare]
    bare = bare.removeprefix("h1").removesuffix("littleh").removesuffix("h")
    return _MPC[bare] / coordinates.distances.little_h if bare in _MPC else None


def has_little_h(unit: str) -> bool:
    return bool(re.fullmatch(r"h1c?[kmg]?pc|c?[kmg]?pc(little)?h", names.key(unit)))


def in_unit_of(catalog: Catalog, coordinates: Coordinates) -> Catalog:
    """With its positions in the unit of these coordinates, where both state one."""
    if catalog.positions is None or coordinates.is_angular:
        return catalog
    given, wanted = in_mpc(catalog.unit, coordinates), in_mpc(coordinates.length_unit, coordinates)
    if not (given and wanted) or given == wanted:
        return catalog
    return replace(catalog, positions=catalog.positions * (given / wanted))


def in_ruler_units(lengths: Lengths, coordinates: Coordinates, redshift: float | None) -> np.ndarray:
    """On the sphere, Mpc are comoving ones at the redshift."""
    values, unit = lengths
    if names.key(unit) == names.key(coordinates.length_unit) or not unit.strip():
        return values / coordinates.length_factor
    if coordinates.ruler.is_round and (radians := in_radians(unit)):
        return values * radians
    own = coordinates.mpc_per_length(redshift) or in_mpc(coordinates.length_unit, coordinates)
    if own and (mpc := in_mpc(unit, coordinates)):
        return values * mpc / own
    remedy = f"give them in {coordinates.length_unit or 'the unit of the positions'}, or as bare numbers"
    raise InputError(f"lengths in {unit} cannot be converted to those of this result; {remedy}")
