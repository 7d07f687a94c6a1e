"""The kinds of coordinates: how a run's points relate to a catalogue's columns, to lengths and to a result's columns.

All that differs between the kinds is here, with each.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.cosmology import Distances
from torchridge._geometry.factors import SphereFactor
from torchridge._geometry.geometries import Euclidean, Geometry, LightCone, Product, Sphere, check_points, layout
from torchridge._geometry.rows import norm, unit
from torchridge._geometry.ruler import Ruler
from torchridge._geometry.sky import sky_angles, unit_vectors
from torchridge._io.catalog import Catalog, select, with_redshifts

Columns = dict[str, tuple[np.ndarray, Any]]  # By name, the values and their unit.


@dataclass(frozen=True)
class Coordinates:
    """Rows of embedding coordinates on any geometry."""

    geometry: Geometry
    cosmology: str
    position_unit: str = ""

    name: ClassVar[str] = "other"  # In result files.
    option: ClassVar[str | None] = None  # The value of --geometry that chooses it.
    picture: ClassVar[str] = "slab"
    on_sky: ClassVar[bool] = False
    is_angular: ClassVar[bool] = False  # Whether the first factor is the sky, so that Mpc depend on a redshift.
    has_depth: ClassVar[bool] = False  # Whether redshifts place the galaxies along the line of sight.
    length_factor: ClassVar[float] = 1.0  # From the ruler's lengths to those of a result.
    bandwidth_example: ClassVar[str] = "2.5"

    @property
    def distances(self) -> Distances:
        return Distances(self.cosmology)

    @property
    def ruler(self) -> Ruler:
        return Ruler(self.geometry)

    @property
    def length_unit(self) -> str:
        return self.position_unit

    @property
    def bandwidth_suffix(self) -> str:
        """What follows the bandwidth of a flat factor in text."""
        return f" {self.length_unit}".rstrip()

    @property
    def axes(self) -> list[str]:
        """The names of Cartesian columns."""
        return [f"X{axis + 1}" for axis in range(self.geometry.ambient_dim)]

    @property
    def direction_axes(self) -> list[str]:
        """Those along which a result gives the parts of a direction."""
        return self.axes

    def __str__(self) -> str:
        return str(self.geometry)

    def usable(self, catalog: Catalog) -> Catalog:
        """The rows that have a place in these coordinates."""
        if catalog.positions is None:
            return self._usable_angles(catalog)
        import torch

        check_points(self.geometry, torch.from_numpy(catalog.positions), "the catalogue")
        return catalog

    def _usable_angles(self, catalog: Catalog) -> Catalog:
        raise InputError(f"{self.geometry} needs Cartesian columns, not angles; name them with --positions")

    def points(self, catalog: Catalog) -> np.ndarray:
        """Native rows for a catalogue's usable rows."""
        return catalog.positions

    def redshifts(self, catalog: Catalog, points: np.ndarray) -> np.ndarray | None:
        return catalog.redshift

    def mpc_per_unit(self, redshift: float | None) -> np.ndarray | None:
        """For each factor, if their units are angles and redshifts and there is a redshift at which to convert."""
        return None

    def mpc_per_length(self, redshift: float | None) -> float | None:
        """For each of the ruler's units, where a result gives its lengths twice."""
        return None

    def outline(self, catalog: Catalog) -> tuple[Geometry, np.ndarray] | None:
        """The points from which to infer a footprint, with their geometry; or None if it can have none."""
        return None

    def outline_bandwidth(self, points: np.ndarray, bandwidth: tuple[float, ...]) -> float:
        """The typical size of the kernel among those."""
        return bandwidth[0]

    def to_columns(self, points: np.ndarray) -> Columns:
        return {name: (values, self.length_unit) for name, values in zip(self.axes, points.T, strict=True)}

    def from_columns(self, table: Any) -> np.ndarray:
        return np.column_stack([np.asarray(table[name]) for name in self.axes])

    def to_meta(self) -> dict[str, Any]:
        factors = [
            ["sphere", factor.dim, None]
            if isinstance(factor, SphereFactor)
            else ["flat", factor.dim, factor.box and list(factor.box)]
            for factor, _ in layout(self.geometry)
        ]
        return {
            "geometry": self.name,
            "factors": factors,
            "cosmology": self.cosmology,
            "position_unit": self.position_unit,
        }

    @staticmethod
    def from_meta(meta: dict[str, Any]) -> "Coordinates":
        kind = next(each for each in (Sky, Cone, Comoving, Flat, Coordinates) if each.name == meta["geometry"])
        factors = [Sphere(dim) if shape == "sphere" else Euclidean(dim, box) for shape, dim, box in meta["factors"]]
        geometry = LightCone() if kind is Cone else factors[0] if len(factors) == 1 else Product(*factors)
        return kind(geometry, meta["cosmology"], meta["position_unit"])


class Flat(Coordinates):
    """Cartesian positions, open or periodic."""

    name = option = "flat"

    @property
    def axes(self) -> list[str]:
        return list("XYZ"[: self.geometry.dim]) if self.geometry.dim <= 3 else super().axes

    def outline(self, catalog: Catalog) -> tuple[Geometry, np.ndarray] | None:
        return (
            (self.geometry, catalog.positions) if self.geometry.dim in (2, 3) and not any(self.ruler.periods) else None
        )


class _Observed(Coordinates):
    """Galaxies as an observer at the origin sees them."""

    on_sky = True

    @property
    def length_unit(self) -> str:
        return "Mpc"

    @property
    def axes(self) -> list[str]:
        return list("XYZ")

    def _usable_angles(self, catalog: Catalog) -> Catalog:
        catalog = with_redshifts(catalog, f"--geometry {self.option} on the sky")
        return select(catalog, catalog.redshift > 0, "a redshift of 0 or less")

    def outline(self, catalog: Catalog) -> tuple[Geometry, np.ndarray]:
        return Sphere(), directions(catalog)

    def to_columns(self, points: np.ndarray) -> Columns:
        return {name: (values, "deg") for name, values in zip(("RA", "DEC"), sky_angles(points), strict=True)}


class Sky(_Observed):
    name = option = "sphere"
    picture, is_angular, length_factor, bandwidth_example = "sky", True, 180 / math.pi, "1.2deg"

    @property
    def length_unit(self) -> str:
        return "deg"

    @property
    def direction_axes(self) -> list[str]:
        return []

    def _usable_angles(self, catalog: Catalog) -> Catalog:
        return catalog

    def points(self, catalog: Catalog) -> np.ndarray:
        return directions(catalog)

    def mpc_per_unit(self, redshift: float | None) -> np.ndarray | None:
        return np.array([self.distances.transverse(redshift)]) if redshift else None

    def mpc_per_length(self, redshift: float | None) -> float | None:
        return self.distances.transverse(redshift) if redshift else None

    def from_columns(self, table: Any) -> np.ndarray:
        return unit_vectors(np.asarray(table["RA"]), np.asarray(table["DEC"]))


class Cone(_Observed):
    name = option = "cone"
    picture, is_angular, has_depth, bandwidth_example = "wedge", True, True, "1.2deg,0.0015 or 6Mpc"

    @property
    def ruler(self) -> Ruler:
        return Ruler(self.geometry, self.distances)

    @property
    def bandwidth_suffix(self) -> str:
        return " in redshift"

    def usable(self, catalog: Catalog) -> Catalog:
        catalog = super().usable(catalog)
        return (
            catalog
            if catalog.positions is None
            else select(catalog, catalog.positions[:, 3] > 0, "a redshift of 0 or less")
        )

    def points(self, catalog: Catalog) -> np.ndarray:
        return np.column_stack(
            [directions(catalog), catalog.redshift if catalog.positions is None else catalog.positions[:, 3]]
        )

    def redshifts(self, catalog: Catalog, points: np.ndarray) -> np.ndarray:
        return points[:, 3]

    def mpc_per_unit(self, redshift: float | None) -> np.ndarray | None:
        return (
            np.array([self.distances.transverse(redshift), self.distances.mpc_per_redshift(redshift)])
            if redshift
            else None
        )

    def to_columns(self, points: np.ndarray) -> Columns:
        return super().to_columns(points) | {"REDSHIFT": (points[:, 3], "")}

    def from_columns(self, table: Any) -> np.ndarray:
        return np.column_stack(
            [unit_vectors(np.asarray(table["RA"]), np.asarray(table["DEC"])), np.asarray(table["REDSHIFT"])]
        )


class Comoving(_Observed):
    """Flat space in Mpc, from angles and redshifts."""

    name, option, picture, has_depth = "comoving", "flat", "wedge", True

    def __str__(self) -> str:
        return f"comoving Mpc in {self.cosmology}"

    def points(self, catalog: Catalog) -> np.ndarray:
        if catalog.positions is not None:
            return catalog.positions
        return directions(catalog) * self.distances.comoving(catalog.redshift)[:, None]

    def outline_bandwidth(self, points: np.ndarray, bandwidth: tuple[float, ...]) -> float:
        return bandwidth[0] / float(np.median(norm(points)))

    def to_columns(self, points: np.ndarray) -> Columns:
        redshift = {"REDSHIFT": (self.distances.redshift(norm(points)), "")}
        return Coordinates.to_columns(self, points) | super().to_columns(points) | redshift


def directions(catalog: Catalog) -> np.ndarray:
    return unit_vectors(catalog.ra, catalog.dec) if catalog.positions is None else unit(catalog.positions[:, :3])


def choose_coordinates(catalog: Catalog, geometry: Any, box: tuple[float, ...] | None, cosmology: str) -> Coordinates:
    has_angles = catalog.positions is None
    if box and (has_angles or geometry not in (None, "flat")):
        raise InputError(
            "--box needs Cartesian positions and the flat geometry; name them with --positions, or leave it out"
        )
    if geometry in ("sphere", Sphere(2)) or (geometry is None and has_angles):
        return Sky(Sphere(2), cosmology)
    if geometry in ("cone", LightCone()):
        return Cone(LightCone(), cosmology)
    if has_angles and geometry in ("flat", Euclidean(3)):
        return Comoving(Euclidean(3), cosmology)
    if not isinstance(geometry, Geometry):
        geometry = Euclidean(catalog.positions.shape[1], box)
    if isinstance(geometry, Euclidean):
        return Flat(geometry, cosmology, catalog._provenance.unit)
    return Coordinates(geometry, cosmology)
