"""Voronoi webs: filaments on the cells' edges, clusters at their corners, and a uniform background."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.cosmology import LIGHT_SPEED, Distances, describe_cosmology
from torchridge._geometry.geometries import Euclidean, LightCone, Sphere
from torchridge._geometry.rows import dot, norm, unit
from torchridge._geometry.sky import in_ra_range, sky_angles
from torchridge._mocks.mock import Mock, generator, make_mock

_BATCH = 2**18
_FILAMENT_SCATTER, _CLUSTER_SCATTER = 0.35, 0.6  # In the log of their richness.
_DISPERSION = np.array([150.0, 500.0, 150.0, 150.0])  # km/s along the line of sight, for each kind of galaxy.
_NEAR_A_FACE = 0.03  # Of the distance between two cells' centres.
_INFALL = 0.5  # Towards a filament's axis, as a share of the Hubble flow across the same distance.

Inside = Callable[[np.ndarray], np.ndarray]


class _Skeleton(NamedTuple):
    start: np.ndarray  # Of each edge.
    end: np.ndarray
    corners: np.ndarray
    seeds: np.ndarray = np.zeros(0)  # The cells' centres, if their faces are wanted.

    def samples(self, spacing: float) -> np.ndarray:
        ends = np.cumsum(lengths := norm(self.end - self.start))
        along = np.arange(spacing / 2, ends[-1], spacing)
        edge = np.searchsorted(ends, along)
        return self.end[edge] + ((ends[edge] - along) / lengths[edge])[:, None] * (self.start - self.end)[edge]

    def near(self, inside: Inside) -> "_Skeleton":
        touches = np.any(
            [inside(self.start + share * (self.end - self.start)) for share in np.linspace(0, 1, 9)], axis=0
        )
        if not touches.any():
            raise InputError("no filament crosses the mock's volume; make its cells smaller")
        return _Skeleton(self.start[touches], self.end[touches], self.corners[inside(self.corners)])


class _Mixture(NamedTuple):
    width: float
    cluster_width: float
    clusters: float  # Shares of the galaxies. Filaments have the rest.
    background: float
    walls: float


class _Galaxies(NamedTuple):
    points: np.ndarray
    offset: np.ndarray  # From the filament's axis.
    kind: np.ndarray  # 0 in filaments, 1 in clusters, 2 in the field, 3 in walls.


def voronoi_box(
    count: int = 20_000,
    dim: int = 3,
    box: float = 100.0,
    cells: int = 30,
    width: float = 1.0,
    clusters: float = 0.15,
    background: float = 0.25,
    seed: int = 0,
    *,
    walls: float = 0.0,
    cluster_width: float | None = None,
) -> Mock:
    """A periodic box with filaments along the edges of Voronoi cells.

    Args:
        count: The number of galaxies.
        dim: 2 or 3.
        box: Its side, in any unit. Coordinates run from 0 to this.
        cells: Their number.
        width: The Gaussian sigma of filaments and clusters, in the unit of `box`.
        clusters, background: The shares of the galaxies at the cells' corners, and spread uniformly.
        seed: Of all that is random.
        walls: The share of the galaxies on the cells' faces, which are as thick as filaments are wide.
        cluster_width: The Gaussian sigma of clusters, where it is not `width`.

    Returns:
        A `Mock` in periodic flat space.

    Example:
        >>> tr.mocks.voronoi_box(1000).points.shape
        torch.Size([1000, 3])
    """
    rng = generator(count, seed)
    seeds = box * rng.random((cells, dim))
    copies = box * np.array(list(itertools.product((-1, 0, 1), repeat=dim)))
    whole = _flat_skeleton((seeds + copies[:, None]).reshape(-1, dim))
    own = np.all(np.abs((whole.start + whole.end) / box - 1) < 1, axis=1)
    corners = whole.corners[np.all(np.abs(whole.corners / box - 0.5) < 0.5, axis=1)]
    web = _Skeleton(whole.start[own], whole.end[own], corners)
    if walls and dim == 2:
        raise InputError("in two dimensions the cells' walls are their filaments; give dim=3, or leave out walls")
    mixture = _Mixture(width, width if cluster_width is None else cluster_width, clusters, background, walls)
    web = web._replace(seeds=(seeds + copies[:, None]).reshape(-1, dim))
    galaxies = _populate(web, count, mixture, rng, lambda size: box * rng.random((size, dim)), None)
    truth = web.samples(box * cells ** (-1 / dim) / 200)
    return make_mock(Euclidean(dim, box), galaxies.points % box, truth=truth % box, nodes=corners, cells=seeds)


def voronoi_sky(
    count: int = 20_000,
    ra: tuple[float, float] = (130.0, 230.0),
    dec: tuple[float, float] = (0.0, 60.0),
    cell_size: float = 11.0,
    width: float = 0.5,
    clusters: float = 0.15,
    background: float = 0.45,
    seed: int = 0,
    *,
    cluster_width: float | None = None,
) -> Mock:
    """A patch of sky with filaments along the edges of Voronoi cells.

    Args:
        count: The number of galaxies.
        ra, dec: Their ranges, in degrees.
        cell_size: The root of a cell's mean area, in degrees.
        width: The Gaussian sigma of filaments and clusters, in degrees.
        clusters, background: The shares of the galaxies at the cells' corners, and spread uniformly.
        seed: Of all that is random.
        cluster_width: The Gaussian sigma of clusters, where it is not `width`.

    Returns:
        A `Mock` on the sphere.
    """
    from scipy.spatial import ConvexHull

    rng, inside = generator(count, seed), _patch(ra, dec)
    seeds = unit(rng.standard_normal((max(8, round(4 * np.pi / np.radians(cell_size) ** 2)), 3)))
    hull = ConvexHull(seeds)
    web = _join(hull.equations[:, :3], hull.neighbors).near(inside)
    widths = np.radians([width, width if cluster_width is None else cluster_width])
    mixture = _Mixture(widths[0], widths[1], clusters, background, 0.0)
    galaxies = _populate(web, count, mixture, rng, lambda size: _directions(ra, dec, size, rng), inside)
    truth = web.samples(np.radians(cell_size) / 200)
    known = {"truth": unit(truth[inside(truth)]), "nodes": web.corners, "cells": seeds[inside(seeds)]}
    return make_mock(Sphere(), unit(galaxies.points), **known)


def voronoi_cone(
    count: int = 40_000,
    ra: tuple[float, float] = (150.0, 210.0),
    dec: tuple[float, float] = (0.0, 40.0),
    redshifts: tuple[float, float] = (0.04, 0.08),
    cell_size: float = 50.0,
    width: float = 1.5,
    clusters: float = 0.15,
    background: float = 0.25,
    velocities: float = 1.0,
    cosmology: Any = "Planck18",
    seed: int = 0,
    *,
    walls: float = 0.0,
    cluster_width: float | None = None,
) -> Mock:
    """A light cone with filaments along the edges of Voronoi cells.

    Args:
        count: The number of galaxies.
        ra, dec: Their ranges, in degrees.
        redshifts: Their range, without peculiar velocities.
        cell_size: The cube root of a cell's mean volume, in comoving Mpc.
        width: The Gaussian sigma of filaments and clusters, in comoving Mpc.
        clusters, background: The shares of the galaxies at the cells' corners, and spread uniformly.
        velocities: Scales the peculiar velocities: infall onto filaments, and dispersions of 500 km/s in clusters
            and 150 km/s elsewhere.
        cosmology: An astropy name or model.
        seed: One seed gives the same galaxies, whatever the scale of their velocities.
        walls: The share of the galaxies on the cells' faces, which are as thick as filaments are wide.
        cluster_width: The Gaussian sigma of clusters, where it is not `width`.

    Returns:
        A `Mock` on the light cone, whose truth is in real space.
    """
    rng, patch = generator(count, seed), _patch(ra, dec)
    distances = Distances(cosmology if isinstance(cosmology, str) else describe_cosmology(cosmology))
    near, far = distances.comoving(np.array(redshifts))

    def inside(x: np.ndarray) -> np.ndarray:
        return patch(x) & (norm(x) >= near) & (norm(x) <= far)

    def uniform(size: int) -> np.ndarray:
        return _directions(ra, dec, size, rng) * np.cbrt(rng.uniform(near**3, far**3, (size, 1)))

    def observed(x: np.ndarray) -> np.ndarray:
        return np.column_stack([unit(x), distances.redshift(norm(x))])

    extent = uniform(10_000)
    low, high = extent.min(0) - 2 * cell_size, extent.max(0) + 2 * cell_size
    seeds = rng.uniform(low, high, (round(np.prod(high - low) / cell_size**3), 3))
    web = _flat_skeleton(seeds).near(inside)
    mixture = _Mixture(width, width if cluster_width is None else cluster_width, clusters, background, walls)
    galaxies = _populate(web._replace(seeds=seeds), count, mixture, rng, uniform, inside)
    points = observed(galaxies.points)
    hubble = LIGHT_SPEED / distances.mpc_per_redshift(points[:, 3]) / (1 + points[:, 3])
    speed = _DISPERSION[galaxies.kind] * rng.standard_normal(count) - _INFALL * hubble * dot(
        galaxies.offset, points[:, :3]
    )
    points[:, 3] += (1 + points[:, 3]) * velocities * speed / LIGHT_SPEED
    truth = web.samples(cell_size / 200)
    known = {"truth": truth[inside(truth)], "nodes": web.corners, "cells": seeds[inside(seeds)]}
    return make_mock(LightCone(), points, **{name: observed(rows) for name, rows in known.items()})


def _patch(ra: tuple[float, float], dec: tuple[float, float]) -> Inside:
    def inside(x: np.ndarray) -> np.ndarray:
        longitude, latitude = sky_angles(x)
        return in_ra_range(longitude, *ra) & (latitude >= dec[0]) & (latitude <= dec[1])

    return inside


def _directions(ra: tuple[float, float], dec: tuple[float, float], size: int, rng: np.random.Generator) -> np.ndarray:
    longitude = np.radians(ra[0] + ((ra[1] - ra[0]) % 360 or 360) * rng.random(size))
    height = rng.uniform(np.sin(np.radians(dec[0])), np.sin(np.radians(dec[1])), size)
    ring = np.sqrt(1 - height**2)
    return np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), height])


def _flat_skeleton(seeds: np.ndarray) -> _Skeleton:
    from scipy.spatial import Delaunay

    mesh = Delaunay(seeds)
    apex = seeds[mesh.simplices[:, 0]]
    sides = seeds[mesh.simplices[:, 1:]] - apex[:, None]
    # Periodic copies make some flat simplices on the outside, whose centres are never used.
    centres = apex + (np.linalg.pinv(sides) @ dot(sides, sides)[..., None] / 2)[..., 0]
    return _join(centres, mesh.neighbors)


def _join(corners: np.ndarray, neighbours: np.ndarray) -> _Skeleton:
    first, slot = np.nonzero(neighbours > np.arange(len(corners))[:, None])
    return _Skeleton(corners[first], corners[neighbours[first, slot]], corners)


def _populate(
    web: _Skeleton,
    count: int,
    mixture: _Mixture,
    rng: np.random.Generator,
    uniform: Callable[[int], np.ndarray],
    inside: Inside | None,
) -> _Galaxies:
    width, cluster_width, clusters, background, walls = mixture
    if not all(value >= 0 for value in mixture) or clusters + background + walls > 1:
        raise InputError("clusters, background and walls must be shares that add up to 1 or less, and widths 0 or more")
    span = web.end - web.start
    richness = norm(span) * rng.lognormal(0, _FILAMENT_SCATTER, len(span))
    mass = rng.lognormal(0, _CLUSTER_SCATTER, len(web.corners))
    shares = np.array([max(0, 1 - clusters - background - walls), clusters if len(mass) else 0, background, walls])
    batches, total = [], 0
    while total < count:
        size = min(count, _BATCH)
        kind = rng.choice(4, size, p=shares / shares.sum())
        edge = rng.choice(len(span), size, p=richness / richness.sum())
        offset = np.where(kind == 1, cluster_width, width)[:, None] * rng.standard_normal((size, span.shape[1]))
        points = web.start[edge] + rng.random((size, 1)) * span[edge]
        if shares[1]:
            points[kind == 1] = web.corners[rng.choice(len(mass), np.count_nonzero(kind == 1), p=mass / mass.sum())]
        if walls:
            points[kind == 3] = _on_faces(web.seeds, int((kind == 3).sum()), uniform)
        points += offset
        points[kind == 2] = uniform(int((kind == 2).sum()))
        keep = np.ones(size, dtype=bool) if inside is None else inside(points)
        batches.append(_Galaxies(points[keep], (offset * (kind == 0)[:, None])[keep], kind[keep]))
        total += int(keep.sum())
    return _Galaxies(*(np.concatenate(field)[:count] for field in zip(*batches, strict=True)))


def _on_faces(seeds: np.ndarray, count: int, uniform: Callable[[int], np.ndarray]) -> np.ndarray:
    """Uniform points that lie near the plane between their two nearest centres, moved onto it."""
    from scipy.spatial import cKDTree

    tree, found = cKDTree(seeds), [seeds[:0]]
    near = _NEAR_A_FACE * np.median(tree.query(seeds, 2)[0][:, 1])
    while sum(map(len, found)) < count:
        points = uniform(_BATCH // 8)
        first, second = seeds[tree.query(points, 2)[1].T]
        normal = unit(second - first)
        height = dot(points - (first + second) / 2, normal)
        found.append((points - height[:, None] * normal)[np.abs(height) < near])
    return np.concatenate(found)[:count]
