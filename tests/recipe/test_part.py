"""The part of a large volume that stands for a whole scattering."""

import numpy as np
import pytest
from scipy.spatial import cKDTree
from truth import patch

import torchridge as tr
from torchridge._geometry.chart import Chart
from torchridge._geometry.growth import GrowingRuler
from torchridge._web.rates import calibration
from torchridge._web.rates.part import Part
from torchridge._web.sampling.region import Region

COUNT = 20_000


def filled(name):
    """A chart, unclustered native rows, and their depths."""
    rng = np.random.default_rng(0)
    depth = 200 * rng.uniform(0.01, 1, COUNT) ** (1 / 3)
    sky = patch(COUNT, (0, 360), (-90, 90), 1) if name == "all sky" else patch(COUNT, (300, 50), (-10, 40), 1)
    growing = GrowingRuler(tr.Sphere(3), doubling=250.0)
    geometry, bandwidth, points = {
        "box": (tr.Euclidean(3, box=[150, 100, 100]), [2.0], rng.random((COUNT, 3)) * [150, 100, 100]),
        "open": (tr.Euclidean(2), [2.0], rng.random((COUNT, 2)) * [100, 300]),
        "sky": (tr.Sphere(), [0.02], sky),
        "all sky": (tr.Sphere(), [0.03], sky),
        "comoving": (tr.Euclidean(3), [4.0], sky * depth[:, None]),
        "cone": (tr.LightCone(), [0.03, 0.001], np.column_stack([sky, depth / 4000])),
        "growing": (tr.Sphere(3), [0.03], growing.native(sky * depth[:, None])),
    }[name]
    return Chart(geometry, bandwidth, points), points, depth


@pytest.mark.parametrize("name", ["box", "open", "sky", "all sky", "comoving", "cone", "growing"])
def test_it_has_its_share_of_every_depth_and_a_margin_all_round(name):
    chart, points, depth = filled(name)
    y = chart.scaled(points)
    part = Part(chart, Region(None), name not in ("box", "open"), y, 0.3)
    is_inside = part.distance(y) == 0
    assert is_inside.mean() == pytest.approx(0.3, abs=1e-3)
    for shell in np.array_split(np.argsort(depth), 4):
        assert is_inside[shell].mean() == pytest.approx(0.3, abs=0.025)
    apart = cKDTree(y[is_inside], boxsize=chart.periods if name == "box" else None).query(y)[0]
    assert part.contains(points)[apart < 2].all()
    assert part.contains(points).mean() < 0.5


@pytest.mark.slow
def test_a_part_gives_the_rates_of_a_whole_scattering(shared, monkeypatch):
    path, parts = shared / "data" / "sdss_dr7_volume_limited.fits", []

    class Recorded(Part):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            parts.append(self)

    monkeypatch.setattr(calibration, "Part", Recorded)
    partial, whole = (tr.find_filaments(path, recipe="auto", scatterings=count).filaments for count in (None, 1))
    assert len(parts) == 2  # One for each null.
    for rate in (0.03, 0.1, 0.3):
        found, expected = (table["LENGTH"].value[table["FALSE_RATE"] <= rate].sum() for table in (partial, whole))
        assert expected > 50_000
        assert found == pytest.approx(expected, rel=0.04)
