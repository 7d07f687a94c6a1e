"""Structure that is dense but is no filament: walls and clouds. Filaments may be drawn within the walls."""

import math

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.geometries import Euclidean
from torchridge._geometry.rows import wrap
from torchridge._mocks.mock import Mock, generator, make_mock

_TRUTH_SAMPLES = 400  # Of each filament.


def walls(
    count: int = 3500,
    box: float = 60.0,
    sheets: int = 3,
    thickness: float = 1.0,
    bend: float = 0.0,
    filaments: int = 0,
    share: float = 0.3,
    width: float = 0.6,
    seed: int = 0,
) -> Mock:
    """A periodic cube with evenly spaced walls across its last axis, which are filled at random.

    Args:
        count: The number of galaxies.
        box: Its side, in any unit. Coordinates run from 0 to this.
        sheets: The number of walls.
        thickness: Their Gaussian sigma, in the unit of `box`.
        bend: The height of the waves that curve them. Each of the first two axes has one across the box.
        filaments: The number of straight filaments within the walls, each as long as the box.
        share: Of the galaxies, in those filaments if there are any.
        width: Their Gaussian sigma.
        seed: Of all that is random.

    Returns:
        A `Mock` in periodic flat space, whose truth is empty if it has no filaments.

    Example:
        >>> tr.mocks.walls(1000, filaments=2).points.shape
        torch.Size([1000, 3])
    """
    rng = generator(count, seed)
    if not (sheets >= 1 and filaments >= 0 and 0 <= share <= 1 and 0 <= min(thickness, width) < math.inf):
        raise InputError("sheets must be 1 or more, share from 0 to 1, and filaments, thickness and width 0 or more")
    geometry = Euclidean(3, box)

    def on_sheets(places: np.ndarray, sheet: np.ndarray) -> np.ndarray:
        waves = bend * np.sin(2 * np.pi * places / box).sum(1)
        return np.column_stack([places, (sheet + 0.5) * box / sheets + waves])

    middles, angles = box * rng.random((filaments, 2)), rng.uniform(0, np.pi, filaments)
    spans = box * np.column_stack([np.cos(angles), np.sin(angles)])

    def on_filaments(number: np.ndarray, along: np.ndarray) -> np.ndarray:
        return on_sheets(middles[number] + (along[:, None] - 0.5) * spans[number], number % sheets)

    lined = round(share * count) if filaments else 0
    loose = on_sheets(box * rng.random((count - lined, 2)), rng.integers(sheets, size=count - lined))
    loose[:, 2] += thickness * rng.standard_normal(len(loose))
    strung = on_filaments(rng.integers(max(filaments, 1), size=lined), rng.random(lined))
    points = np.concatenate([loose, strung + width * rng.standard_normal(strung.shape)])
    truth = on_filaments(
        np.repeat(np.arange(filaments), _TRUTH_SAMPLES), np.tile(np.linspace(0, 1, _TRUTH_SAMPLES), filaments)
    )
    return make_mock(geometry, wrap(points, [box] * 3), truth=wrap(truth, [box] * 3))


def clouds(count: int = 3500, box: float = 60.0, number: int = 120, size: float = 2.0, seed: int = 0) -> Mock:
    """A periodic cube with round Gaussian clouds at random places, and no filament.

    Args:
        count: The number of galaxies.
        box: Its side, in any unit. Coordinates run from 0 to this.
        number: That of the clouds.
        size: Their sigma, in the unit of `box`.
        seed: Of all that is random.

    Returns:
        A `Mock` in periodic flat space, whose nodes are the clouds' centres.
    """
    rng, geometry = generator(count, seed), Euclidean(3, box)
    if not (number >= 1 and 0 <= size < math.inf):
        raise InputError("number must be 1 or more, and size 0 or more")
    centres = box * rng.random((number, 3))
    points = centres[rng.integers(number, size=count)] + size * rng.standard_normal((count, 3))
    return make_mock(geometry, wrap(points, [box] * 3), nodes=centres)
