"""A web in a box and one in a survey with randoms, each with a way to draw unclustered rows."""

from types import SimpleNamespace

import numpy as np
import pytest
from truth import patch

import torchridge as tr
from torchridge._geometry.cosmology import Distances
from torchridge._geometry.sky import sky_angles

DISTANCES = Distances("Planck18")


def in_box():
    def draw(count, rng):
        return 100 * rng.random((count, 3))

    web = tr.find_filaments(tr.mocks.voronoi_box(8000, cells=12, width=0.7).points, box=100, bandwidth=2.5)
    return SimpleNamespace(web=web, draw=draw, rows=lambda placed: placed, periods=[100.0] * 3)


def in_survey():
    """Its completeness varies threefold across the sky, which only the randoms show."""

    def completeness(placed):
        return np.interp(sky_angles(placed)[0], [150, 210], [0.33, 1]) * np.exp(-np.linalg.norm(placed, axis=1) / 150)

    def draw(count, rng):
        radii = np.cbrt(rng.uniform(50**3, 170**3, 8 * count))
        placed = patch(8 * count, (150, 210), (0, 45), rng.integers(10**9)) * radii[:, None]
        return placed[rng.random(len(placed)) < completeness(placed)][:count]

    def rows(placed):
        return dict(
            zip(("ra", "dec"), sky_angles(placed), strict=True), z=DISTANCES.redshift(np.linalg.norm(placed, axis=1))
        )

    rng = np.random.default_rng(0)
    placed = tr.mocks.voronoi_box(150_000, box=200, cells=90, width=0.7).points.numpy() - [200, 100, 0]
    (ra, dec), radii = sky_angles(placed), np.linalg.norm(placed, axis=1)
    is_seen = (
        (np.abs(ra - 180) < 30)
        & (dec < 45)
        & (np.abs(radii - 110) < 60)
        & (rng.random(len(ra)) < 1.5 * completeness(placed))
    )
    web = tr.find_filaments(
        rows(placed[is_seen]), geometry="flat", bandwidth="2.5Mpc", randoms=rows(draw(200_000, rng))
    )
    return SimpleNamespace(web=web, draw=draw, rows=rows, periods=[0.0] * 3)


@pytest.fixture(scope="session")
def box():
    return in_box()


@pytest.fixture(scope="session")
def survey():
    return in_survey()


@pytest.fixture(params=["box", "survey"])
def world(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="session")
def sky():
    """A slice on the sphere."""
    ra, dec = sky_angles(tr.mocks.voronoi_sky(8000).points.numpy())
    return tr.find_filaments({"ra": ra, "dec": dec, "z": np.full(len(ra), 0.05)})
