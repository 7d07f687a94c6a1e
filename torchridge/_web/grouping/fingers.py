"""Fingers of God: groups that their own velocities stretch along the line of sight.

They are linked in spheroids that point at the observer, and each is shrunk along the line of sight to its size across
it (Tegmark et al. 2004). A halo's velocities are in proportion to its radius, so fingers of all sizes have one shape.
That shape is measured, so a sample without fingers is left as it is.
"""

from typing import NamedTuple

import numpy as np

from torchridge._compute.threads import each
from torchridge._geometry.geometries import Euclidean, Product, Sphere
from torchridge._geometry.rows import dot, norm, unit
from torchridge._geometry.ruler import Ruler
from torchridge._geometry.sampling import sample_rows
from torchridge._geometry.search.neighbours import Neighbours
from torchridge._web.grouping.linking import Groups, find_clumps, lone_galaxies

_ACROSS = 0.085  # Mean separations. A cluster of N then reaches N^(1/3) times that, which is about its virial radius.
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


def compress_fingers(placed: np.ndarray, separation: np.ndarray) -> Compressed:
    """Of comoving rows, given the mean separation at each."""
    radii, directions = norm(placed), unit(placed)
    angle = _ACROSS * separation / radii
    if (elongation := _elongation(directions, radii, angle)) == 1:
        return Compressed(placed, 1.0, 0)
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
