"""The columns of a result file: their names, order and units, and where the recipe's findings hold each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchridge._geometry.rows import dot, norm
from torchridge._geometry.sky import east_north, sky_angles
from torchridge._io.coordinates import Columns, Coordinates
from torchridge._io.fits_units import fits_unit

_CHUNK = 2**18


class Setting(NamedTuple):
    """What a column's form depends on, besides its values."""

    coordinates: Coordinates
    mpc_per_length: float | None  # Gives each angular length a twin in Mpc.
    local_bandwidth: Callable[[np.ndarray], np.ndarray] | None = None  # In Mpc, at distances from the observer.
    points: np.ndarray = np.zeros(0)


Form = Callable[[str, np.ndarray, Setting], Columns]


def _plain(name: str, values: np.ndarray, setting: Setting) -> Columns:
    return {name: (values, None)}


def _number(name: str, points: np.ndarray, setting: Setting) -> Columns:
    return {name: (np.arange(len(points)), None)}


def _numbered(prefix: str, values: np.ndarray, setting: Setting) -> Columns:
    return {f"{prefix}{number}": (column, None) for number, column in enumerate(values.T, 1)}


def _position(name: str, points: np.ndarray, setting: Setting) -> Columns:
    return {
        label: (values, fits_unit(unit)) for label, (values, unit) in setting.coordinates.to_columns(points).items()
    }


def _corrected(prefix: str, points: np.ndarray, setting: Setting) -> Columns:
    moved = _position(prefix, points, setting)
    return {prefix + label: column for label, column in moved.items() if label not in ("RA", "DEC")}


def _bandwidth(name: str, points: np.ndarray, setting: Setting) -> Columns:
    if setting.local_bandwidth is None:
        return {}
    return _lone_length(name, setting.local_bandwidth(norm(setting.coordinates.ruler.place(points))), setting)


def _lone_length(name: str, values: np.ndarray, setting: Setting) -> Columns:
    return {name: (values * setting.coordinates.length_factor, fits_unit(setting.coordinates.length_unit))}


def _length(name: str, values: np.ndarray, setting: Setting) -> Columns:
    twin = (
        {} if setting.mpc_per_length is None else {f"{name}_MPC": (values * setting.mpc_per_length, fits_unit("Mpc"))}
    )
    return _lone_length(name, values, setting) | twin


def _angle(name: str, values: np.ndarray, setting: Setting) -> Columns:
    return {name: (np.degrees(values), fits_unit("deg"))}


def _per_length(name: str, values: np.ndarray, setting: Setting) -> Columns:
    return {name: (values / setting.coordinates.length_factor, fits_unit(setting.coordinates.length_unit, -1))}


def _per_volume(name: str, values: np.ndarray, setting: Setting) -> Columns:
    own = setting.coordinates
    return {name: (values, fits_unit("sr", -1) if own.is_angular else fits_unit(own.length_unit, -own.geometry.dim))}


def _vector(prefix: str, vectors: np.ndarray, setting: Setting) -> Columns:
    return {prefix + axis: (vectors[:, number], None) for number, axis in enumerate(setting.coordinates.direction_axes)}


def _direction(prefix: str, vectors: np.ndarray, setting: Setting) -> Columns:
    if not setting.coordinates.on_sky:
        return _vector(prefix, vectors, setting)
    angle = np.empty(len(vectors), vectors.dtype)
    for start in range(0, len(vectors), _CHUNK):
        some = slice(start, start + _CHUNK)
        east, north = (dot(axis, vectors[some]) for axis in east_north(*sky_angles(setting.points[some])))
        angle[some] = np.degrees(np.arctan2(east, north)) % 180
    return {"POSITION_ANGLE": (angle, fits_unit("deg"))} | _vector(prefix, vectors, setting)


class Column(NamedTuple):
    name: str  # For a vector, the prefix of its columns. Positions are named by their coordinates.
    finding: str  # The attribute that holds it. Where that is None, the column is left out.
    form: Form = _plain


_POSITION, _DIRECTION = Column("", "points", _position), Column("D", "direction", _direction)
_DENSITY, _UNCERTAINTY = Column("DENSITY", "density", _per_volume), Column("UNCERTAINTY", "uncertainty", _length)
_SIGNIFICANCE, _SIGNIFICANT = Column("SIGNIFICANCE", "significance"), Column("SIGNIFICANT", "significant")
_CONTRAST, _EDGE = Column("CONTRAST", "contrast"), Column("EDGE", "edge")
_FILAMENT, _ARC = Column("FILAMENT", "filament"), Column("ARC", "arc", _lone_length)
_BANDWIDTH = Column("BANDWIDTH", "points", _bandwidth)

COLUMNS = {
    "RIDGE": (
        _FILAMENT,
        _POSITION,
        _DENSITY,
        _UNCERTAINTY,
        Column("UNSTABLE", "unstable"),
        _SIGNIFICANCE,
        _SIGNIFICANT,
        _DIRECTION,
        Column("N", "normal", _vector),
        _CONTRAST,
        _EDGE,
        Column("START", "start"),
        Column("ITERATIONS", "iterations"),
        Column("EIGENVALUES", "eigenvalues"),
        Column("BASIN", "basin"),
        _BANDWIDTH,
    ),
    "NODES": (
        Column("NODE", "points", _number),
        _POSITION,
        _DENSITY,
        _CONTRAST,
        _EDGE,
        Column("MODE", "is_mode"),
        Column("KNOT", "is_knot"),
        Column("CONNECTIVITY", "branches"),
        Column("SIGNIFICANT_CONNECTIVITY", "significant_branches"),
        _BANDWIDTH,
    ),
    "FILAMENTS": (
        Column("FILAMENT", "points", _number),
        _POSITION,
        Column("LENGTH", "length", _length),
        Column("ANGULAR_LENGTH", "angular_length", _angle),
        Column("WIDTH", "width", _length),
        _DENSITY,
        _UNCERTAINTY,
        _DIRECTION,
        Column("CURVATURE", "curvature", _per_length),
        _SIGNIFICANCE,
        Column("CLOSED", "closed"),
        _EDGE,
        _CONTRAST,
        _SIGNIFICANT,
        Column("NODE_A", "first_node"),
        Column("NODE_B", "last_node"),
        Column("FALSE_RATE", "false_rate"),
        _BANDWIDTH,
        Column("LOCAL_FALSE_RATE", "local_false_rate"),
        Column("WIDTH_RESOLVED", "is_resolved"),
    ),
    "CURVES": (
        _FILAMENT,
        _POSITION,
        _ARC,
        _DENSITY,
        _UNCERTAINTY,
        _SIGNIFICANCE,
        _SIGNIFICANT,
        _DIRECTION,
        _CONTRAST,
        _EDGE,
        Column("BRIDGE", "bridge"),
        _BANDWIDTH,
    ),
    "GALAXIES": (
        Column("ROW", "row"),
        _FILAMENT,
        _POSITION,
        Column("DISTANCE", "distance", _length),
        _ARC,
        Column("KEPT", "kept"),
        _DIRECTION,
        Column("NODE", "node"),
        Column("NODE_DISTANCE", "node_distance", _length),
        Column("GROUP", "group"),
        Column("CORRECTED_", "corrected", _corrected),
        _BANDWIDTH,
    ),
    "VOIDS": (
        Column("VOID", "points", _number),
        _POSITION,
        Column("RADIUS", "radius", _length),
        Column("DEPTH", "depth"),
        _CONTRAST,
        _EDGE,
        _BANDWIDTH,
        Column("UNDERDENSE", "is_underdense"),
    ),
    "GROUPS": (
        Column("GROUP", "points", _number),
        _POSITION,
        Column("RICHNESS", "richness"),
        Column("RADIUS", "radius", _length),
        _BANDWIDTH,
    ),
    "MAP": (_POSITION, Column("VALUE", "value")),
    "ENVIRONMENTS": (
        Column("ROW", "row"),
        _POSITION,
        Column("ENVIRONMENT", "environment"),
        Column("LAMBDA_", "eigenvalues", _numbered),
        _CONTRAST,
        _DIRECTION,
        _EDGE,
        Column("NOISE", "noise"),
    ),
    "RANDOMS": (_POSITION, Column("WEIGHT", "weight")),
    "CONNECTIVITY": (
        Column("ROW", "row"),
        _POSITION,
        Column("RADIUS", "radius", _length),
        Column("CONNECTIVITY", "connectivity"),
        Column("FILAMENTS", "filaments"),
    ),
}
