"""The simple shapes of Zhang, de Souza & Chen (2022). Angles are degrees, and noise is radians."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.arrays import as_float_tensor, to_numpy
from torchridge._geometry.factors import SphereFactor
from torchridge._geometry.geometries import LightCone, Sphere
from torchridge._geometry.rows import unit
from torchridge._geometry.sky import rotation_to, unit_vectors
from torchridge._mocks.mock import Mock, generator, make_mock

_TRUTH_POINTS = 4000


def cross(
    count: int = 2000,
    centre: tuple[float, float] = (0.0, 90.0),
    arms: tuple[float, float] = (20.0, 30.0),
    noise: float = 0.05,
    seed: int = 0,
) -> Mock:
    """Two great-circle arcs that cross at a right angle.

    Args:
        count: The number of galaxies.
        centre: (RA, Dec) of the crossing, in degrees.
        arms: How far each arc reaches to either side, in degrees.
        noise: The Gaussian sigma about the curve, in radians.
        seed: Of all that is random.

    Returns:
        A `Mock` on the sphere, whose one node is the crossing.
    """
    rng, rotation = generator(count, seed), rotation_to(*centre)

    def curve(share: np.ndarray) -> np.ndarray:
        along = share * 2 * sum(arms)
        first = along < 2 * arms[0]
        offset = along - np.where(first, arms[0], 2 * arms[0] + arms[1])
        return unit_vectors(np.where(first, 0.0, 90.0), 90 - offset) @ rotation.T

    points = unit(curve(rng.random(count)) + noise * rng.standard_normal((count, 3)))
    return make_mock(Sphere(), points, truth=curve(np.linspace(0, 1, _TRUTH_POINTS)), nodes=rotation[:, 2:].T)


def circle(
    count: int = 2000,
    centre: tuple[float, float] = (0.0, 90.0),
    radius: float = 30.0,
    noise: float = 0.05,
    seed: int = 0,
) -> Mock:
    """A small circle.

    Args:
        count: The number of galaxies.
        centre: (RA, Dec), in degrees.
        radius: In degrees.
        noise: The Gaussian sigma about the curve, in radians.
        seed: Of all that is random.

    Returns:
        A `Mock` on the sphere.
    """
    rng, rotation = generator(count, seed), rotation_to(*centre)

    def curve(share: np.ndarray) -> np.ndarray:
        return unit_vectors(360 * share, np.full_like(share, 90 - radius)) @ rotation.T

    points = unit(curve(rng.random(count)) + noise * rng.standard_normal((count, 3)))
    return make_mock(Sphere(), points, truth=curve(np.linspace(0, 1, _TRUTH_POINTS, endpoint=False)))


def spiral(
    count: int = 2000,
    radius: float = 30.0,
    turns: float = 2.0,
    redshifts: tuple[float, float] = (0.05, 0.15),
    noise: tuple[float, float] = (0.05, 0.003),
    seed: int = 0,
) -> Mock:
    """A spiral about the north pole, which rises in redshift.

    Args:
        count: The number of galaxies.
        radius: Its angle from the pole, in degrees.
        turns: How often it goes round.
        redshifts: Those of its two ends.
        noise: The Gaussian sigmas about the curve, in radians and in redshift.
        seed: Of all that is random.

    Returns:
        A `Mock` on the light cone.
    """
    rng = generator(count, seed)

    def curve(share: np.ndarray) -> np.ndarray:
        sky = unit_vectors(360 * turns * share, np.full_like(share, 90 - radius))
        return np.column_stack([sky, redshifts[0] + share * (redshifts[1] - redshifts[0])])

    points = curve(rng.random(count)) + np.repeat(noise, [3, 1]) * rng.standard_normal((count, 4))
    points[:, :3] = unit(points[:, :3])
    return make_mock(LightCone(), points, truth=curve(np.linspace(0, 1, _TRUTH_POINTS)))


def von_mises_fisher_mixture(
    count: int, means: Any, concentrations: Any, proportions: Sequence[float] | None = None, seed: int = 0
) -> Mock:
    """Exact draws from round peaks on a sphere of any dimension q.

    Args:
        count: The number of galaxies.
        means: Unit vectors (k, q + 1), the peaks.
        concentrations: One kappa, or one for each peak. A narrow peak has a sigma of kappa^(-1/2) radians.
        proportions: (k,), the peaks' shares of the galaxies. By default they are equal.
        seed: Of all that is random.

    Returns:
        A `Mock` whose nodes are the means, and which has no filament.
    """
    rng = generator(count, seed)
    centres = unit(np.atleast_2d(to_numpy(as_float_tensor(means, "means")).astype(float)))
    kappa = to_numpy(as_float_tensor(concentrations, "concentrations")).ravel()
    shares = np.ones(len(centres)) if proportions is None else np.asarray(proportions, dtype=float)
    if (
        len(kappa) not in (1, len(centres))
        or len(shares) != len(centres)
        or not (np.all(kappa > 0) and np.all(shares > 0))
    ):
        raise InputError("a mixture needs one positive concentration and proportion for each mean")
    sphere = SphereFactor(centres.shape[1] - 1)
    component = rng.choice(len(centres), count, p=shares / shares.sum())
    points = centres[component]
    for index, value in enumerate(np.broadcast_to(kappa, len(centres))):
        points[component == index] = sphere.sample_kernel(points[component == index], float(value) ** -0.5, rng)
    return make_mock(Sphere(sphere.dim), points, nodes=centres)
