"""Fingers of God: groups that their own velocities stretch along the line of sight.

They are linked in spheroids that point at the observer, and each is shrunk along the line of sight to its size across
it (Tegmark et al. 2004). A halo's velocities are in proportion to its radius, so fingers of all sizes have one shape.
That shape is measured, so a sample without fingers is left as it is. Loose haloes need wider spheroids, so they are
widened until neighbours no longer lie along the line of sight more often than across it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchridge._compute.threads import each
from torchridge._geometry.geometries import Euclidean, Product, Sphere
from torchridge._geometry.rows import dot, norm, unit
from torchridge._geometry.ruler import Ruler
from torchridge._geometry.sampling import sample_rows
from torchridge._geometry.search.groups import thin
from torchridge._geometry.search.neighbours import Neighbours
from torchridge._web.grouping.linking import Groups, find_clumps, lone_galaxies

# Mean separations across a spheroid. At the first, a cluster of N reaches N^(1/3) times that: about its virial radius.
_NARROWEST, _WIDEST = 0.085, 0.24
_BISECTIONS = 6
_THINNED = 0.3  # Mean separations between the galaxies whose directions are compared, so that no cluster decides.
_ROUND = 0.018  # The quadrupole of those directions. A web without velocities has about this by chance.
_ELONGATIONS = np.geomspace(1, 24, 10)
_USUAL = 10  # The elongation of the spheroid whose volume they all have while they are compared.
_PROBES, _NEIGHBOURS = 20_000, 4
# Galaxies. Pairs give the shape of a finger's core, but the fastest members of such a cluster lie twice as far out.
_RICH = 30
# A cluster's outskirts are too sparse to link, and would stay as a sheath about its finger. They reach so many of its
# standard deviations, which across it is about its splashback radius.
_OUTSKIRTS, _SATELLITE = 4.0, 0.25  # A group joins a cluster only if it has under this share of its galaxies.
_SURE = 5.0  # Standard errors by which a spheroid must hold more neighbours than a ball.
_SKY_AND_DEPTH = Ruler(Product(Sphere(), Euclidean(1)))


class Compressed(NamedTuple):
    placed: np.ndarray
    elongation: float  # Of the linking spheroid. It is 1 if the sample has no fingers.
    fingers: int  # The groups that were shrunk.


def compress_fingers(
    placed: np.ndarray, separation: np.ndarray, is_clear: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> Compressed:
    """Of comoving rows, given the mean separation at each. `is_clear` says if rows are so far from the sky's edge."""
    radii, directions = norm(placed), unit(placed)
    angle = separation / radii

    def compress(across: float, elongation: float) -> Compressed:
        return _compressed(placed, across * angle, elongation) if elongation > 1 else Compressed(placed, 1.0, 0)

    compressed = compress(_NARROWEST, _elongation(directions, radii, _NARROWEST * angle))
    if _quadrupole(compressed.placed, separation, is_clear) < 2 * _ROUND:
        return compressed
    narrow, wide = _NARROWEST, _WIDEST
    elongation = max(_elongation(directions, radii, across * angle) for across in np.geomspace(narrow, wide, 4))
    for _ in range(_BISECTIONS):
        compressed = compress(across := np.sqrt(narrow * wide), elongation)
        narrow, wide = (
            (across, wide) if _quadrupole(compressed.placed, separation, is_clear) > _ROUND else (narrow, across)
        )
    return compressed


def _quadrupole(
    placed: np.ndarray, separation: np.ndarray, is_clear: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> float:
    """How much neighbours within a mean separation favour the line of sight. At an edge they would in any case."""
    rows = thin(placed, _THINNED * float(np.median(separation)), [0.0] * 3)
    probes = rows[sample_rows(len(rows), _PROBES // 2)]
    probes = probes[is_clear(placed[probes], separation[probes])]
    distance, near = Neighbours(placed[rows]).nearest(placed[probes], 1 + _NEIGHBOURS, separation[probes])
    probe, rank = np.nonzero(np.isfinite(distance) & (distance > 0))
    own = placed[probes[probe]]
    quadrupole = 1.5 * dot(unit(placed[rows[near[probe, rank]]] - own), unit(own)) ** 2 - 0.5
    return float(quadrupole.mean()) if quadrupole.sum() > _SURE / 2 * norm(quadrupole) else 0.0


def _compressed(placed: np.ndarray, angle: np.ndarray, elongation: float) -> Compressed:
    """By linking in spheroids of this shape, whose radius is this angle across the line of sight."""
    radii, directions = norm(placed), unit(placed)
    groups = find_clumps(_SKY_AND_DEPTH, lone_galaxies(_squeezed(directions, radii, elongation)), angle)
    longer = min(2 * elongation, _ELONGATIONS[-1])
    rich = groups._replace(centres=groups.centres * [1, 1, 1, elongation / longer])
    groups = find_clumps(_SKY_AND_DEPTH, rich, angle, _RICH)
    middle, aside = _mean(groups, radii), directions - unit(groups.centres[:, :3])[groups.label]
    along = radii - middle[groups.label]
    depth, width = np.sqrt(_mean(groups, along**2)), middle * np.sqrt(_mean(groups, dot(aside, aside)) / 2)
    is_finger = (groups.richness > 1) & (depth > width)
    shrinking = np.where(is_finger, 1 - width / np.maximum(depth, 1e-300), 0)
    host = _hosts(groups, middle, width, depth, is_finger & (groups.richness >= _RICH), longer)[groups.label]
    corrected = placed - directions * ((radii - middle[host]) * shrinking[host])[:, None]
    return Compressed(corrected, elongation, int(is_finger.sum()))


def _hosts(
    groups: Groups, middle: np.ndarray, width: np.ndarray, depth: np.ndarray, is_cluster: np.ndarray, elongation: float
) -> np.ndarray:
    """For each group, the cluster in whose outskirts it lies, or else itself."""
    own, clusters, directions = np.arange(len(middle)), np.flatnonzero(is_cluster), unit(groups.centres[:, :3])
    if not len(clusters):
        return own
    rows = _squeezed(directions, middle, elongation)
    near = clusters[Neighbours(rows[clusters]).nearest(rows, min(_NEIGHBOURS, len(clusters)))[1]]
    across = norm(directions[:, None] - directions[near]) * middle[near] / np.maximum(width[near], 1e-100)
    sigmas = np.hypot(across, (middle[:, None] - middle[near]) / depth[near])
    sigmas[groups.richness[:, None] >= _SATELLITE * groups.richness[near]] = np.inf
    return np.where(sigmas.min(1) < _OUTSKIRTS, near[own, sigmas.argmin(1)], own)


def _mean(groups: Groups, values: np.ndarray) -> np.ndarray:
    return np.bincount(groups.label, values) / groups.richness


def _squeezed(directions: np.ndarray, radii: np.ndarray, elongation: float) -> np.ndarray:
    """Rows between which a distance is an angle, and in which such a spheroid is a ball."""
    return np.column_stack([directions, np.log(radii) / elongation])


def _elongation(directions: np.ndarray, radii: np.ndarray, angle: np.ndarray) -> float:
    """Among spheroids of one volume about each galaxy, that of the shape which holds the most neighbours."""
    probes = sample_rows(len(radii), _PROBES)

    def neighbours(elongation: float) -> np.ndarray:
        rows, reach = _squeezed(directions, radii, elongation), angle[probes] * np.cbrt(_USUAL / elongation)
        return np.isfinite(Neighbours(rows).nearest(rows[probes], 1 + _NEIGHBOURS, reach)[0][:, 1:]).sum(1)

    held = each(neighbours, _ELONGATIONS)
    gains = np.array(held) - held[0]
    best = int(gains.mean(1).argmax())
    is_sure = gains[best].mean() > _SURE * gains[best].std() / np.sqrt(len(probes))
    return float(_ELONGATIONS[best]) if is_sure else 1.0
