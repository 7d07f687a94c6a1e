"""How a run's points relate to a catalogue's columns and to a result's."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchridge._errors import InputError
from torchridge._geometry.cosmology import Distances
from torchridge._geometry.factors import SphereFactor
from torchridge._geometry.geometries import Euclidean, Geometry, LightCone, Product, Sphere, check_points, layout
from torchridge._geometry.neighbours import norm, unit
from torchridge._geometry.ruler import Ruler
from torchridge._geometry.sky import sky_angles, unit_vectors
from torchridge._io.catalog import Catalog, select, with_redshifts


@dataclass(frozen=True)
class Coordinates:
    kind: str  # sphere, cone, comoving (flat, from angles and redshifts), flat, or other
    geometry: Geometry
    cosmology: str
    position_unit: str = ""

    @property
    def on_sky(self) -> bool:
        return self.kind in ("sphere", "cone", "comoving")

    @property
    def distances(self) -> Distances:
        return Distances(self.cosmology)

    @property
    def ruler(self) -> Ruler:
        return Ruler(self.geometry, self.distances if self.kind == "cone" else None)

    @property
    def length_unit(self) -> str:
        return "deg" if self.kind == "sphere" else "Mpc" if self.on_sky else self.position_unit

    @property
    def length_factor(self) -> float:
        """From the ruler's lengths to those of a result."""
        return 180 / np.pi if self.kind == "sphere" else 1.0

    def usable(self, catalog: Catalog) -> Catalog:
        """The rows that have a place in these coordinates."""
        if catalog.positions is not None:
            check_points(self.geometry, torch.from_numpy(catalog.positions), "the catalogue")
            return (
                select(catalog, catalog.positions[:, 3] > 0, "a redshift of 0 or less")
                if self.kind == "cone"
                else catalog
            )
        if not self.on_sky:
            raise InputError(f"{self.geometry} needs Cartesian columns, not angles; name them with --positions")
        if self.kind == "sphere":
            return catalog
        catalog = with_redshifts(catalog, f"--geometry {'cone' if self.kind == 'cone' else 'flat'} on the sky")
        return select(catalog, catalog.redshift > 0, "a redshift of 0 or less")

    def points(self, catalog: Catalog) -> np.ndarray:
        """Native rows for a catalogue's usable rows."""
        if catalog.positions is not None:
            if self.kind not in ("sphere", "cone"):
                return catalog.positions
            return np.column_stack([unit(catalog.positions[:, :3]), catalog.positions[:, 3:]])
        directions = unit_vectors(catalog.ra, catalog.dec)
        if self.kind == "comoving":
            return directions * self.distances.comoving(catalog.redshift)[:, None]
        return directions if self.kind == "sphere" else np.column_stack([directions, catalog.redshift])

    @property
    def axes(self) -> list[str]:
        """The names of Cartesian columns."""
        width = 3 if self.on_sky else self.geometry.ambient_dim
        return list("XYZ"[:width]) if self.kind != "other" and width <= 3 else [f"X{axis + 1}" for axis in range(width)]

    def to_columns(self, points: np.ndarray) -> dict[str, tuple[np.ndarray, str]]:
        """Each position column with its unit."""
        columns = {}
        if self.kind not in ("sphere", "cone"):
            columns = {name: (values, self.length_unit) for name, values in zip(self.axes, points.T, strict=True)}
        if self.on_sky:
            columns |= {name: (values, "deg") for name, values in zip(("RA", "DEC"), sky_angles(points), strict=True)}
        if self.kind in ("cone", "comoving"):
            columns["REDSHIFT"] = (points[:, 3] if self.kind == "cone" else self.distances.redshift(norm(points)), "")
        return columns

    def from_columns(self, table: Any) -> np.ndarray:
        if self.kind not in ("sphere", "cone"):
            return np.column_stack([np.asarray(table[name]) for name in self.axes])
        directions = unit_vectors(np.asarray(table["RA"]), np.asarray(table["DEC"]))
        return directions if self.kind == "sphere" else np.column_stack([directions, np.asarray(table["REDSHIFT"])])

    def to_meta(self) -> dict[str, Any]:
        factors = [
            ["sphere", factor.dim, None]
            if isinstance(factor, SphereFactor)
            else ["flat", factor.dim, factor.box and list(factor.box)]
            for factor, _ in layout(self.geometry)
        ]
        return {
            "geometry": self.kind,
            "factors": factors,
            "cosmology": self.cosmology,
            "position_unit": self.position_unit,
        }

    @classmethod
    def from_meta(cls, meta: dict[str, Any]) -> "Coordinates":
        factors = [Sphere(dim) if kind == "sphere" else Euclidean(dim, box) for kind, dim, box in meta["factors"]]
        geometry = LightCone() if meta["geometry"] == "cone" else factors[0] if len(factors) == 1 else Product(*factors)
        return cls(meta["geometry"], geometry, meta["cosmology"], meta["position_unit"])


def choose_coordinates(catalog: Catalog, geometry: Any, box: tuple[float, ...] | None, cosmology: str) -> Coordinates:
    has_angles = catalog.positions is None
    if box and (has_angles or geometry not in (None, "flat")):
        raise InputError(
            "--box needs Cartesian positions and the flat geometry; name them with --positions, or leave it out"
        )
    if geometry in ("sphere", Sphere(2)) or (geometry is None and has_angles):
        return Coordinates("sphere", Sphere(2), cosmology)
    if geometry in ("cone", LightCone()):
        return Coordinates("cone", LightCone(), cosmology)
    if has_angles and geometry in ("flat", Euclidean(3)):
        return Coordinates("comoving", Euclidean(3), cosmology)
    if not isinstance(geometry, Geometry):
        geometry = Euclidean(catalog.positions.shape[1], box)
    if isinstance(geometry, Euclidean):
        return Coordinates("flat", geometry, cosmology, catalog._provenance.unit)
    return Coordinates("other", geometry, cosmology)
