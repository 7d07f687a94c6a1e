import numpy as np
import pytest
from scipy import stats

import torchridge as tr
from torchridge._geometry.sky import unit_vectors


def test_published_bandwidths(sdss):
    assert tr.rule_of_thumb(sdss.points, tr.Sphere(), scale=0.25) == pytest.approx(sdss.bandwidth, rel=1e-10)
    assert tr.rule_of_thumb(sdss.angles, tr.Euclidean(2), scale=0.6) == pytest.approx(sdss.flat_bandwidth, rel=1e-10)


@pytest.mark.parametrize("concentration", [2, 10, 100])
def test_the_sphere_rule_is_equation_14(concentration):
    points = stats.vonmises_fisher([0, 0, 1], concentration).rvs(500, random_state=0)
    r = np.linalg.norm(points.mean(0))
    k = r * (3 - r**2) / (1 - r**2)
    expected = (8 * np.sinh(k) ** 2 / (k * ((1 + 4 * k**2) * np.sinh(2 * k) - 2 * k * np.cosh(2 * k)) * 500)) ** (1 / 6)
    assert tr.rule_of_thumb(points, tr.Sphere()) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("width", [1, 1 / 60, 1 / 3600])
def test_small_fields_approach_the_flat_normal_rule(width):
    offsets = width * np.random.default_rng(0).standard_normal((1000, 2))
    expected = np.radians(np.sqrt(offsets.var(0).mean())) * 1000 ** (-1 / 6)
    assert tr.rule_of_thumb(unit_vectors(*offsets.T), tr.Sphere()) == pytest.approx(expected, rel=1e-3)


def test_a_uniform_sky_gets_a_few_mean_separations():
    half = stats.uniform_direction(3).rvs(10000, random_state=0)
    for sky in (half, np.vstack([half, -half])):
        assert 1 < tr.rule_of_thumb(sky, tr.Sphere(), scale=0.25) / np.sqrt(4 * np.pi / len(sky)) < 3


def test_a_product_has_one_rule_for_each_factor():
    rng = np.random.default_rng(0)
    sky, z = unit_vectors(*rng.uniform(0, 20, (2, 300))), rng.random((300, 1))
    expected = (0.5 * tr.rule_of_thumb(sky, tr.Sphere()), 2 * tr.rule_of_thumb(z))
    assert tr.rule_of_thumb(np.hstack([sky, z]), tr.LightCone(), scale=(0.5, 2)) == pytest.approx(expected)


@pytest.mark.parametrize("geometry", [tr.Sphere(), tr.Euclidean(3)])
@pytest.mark.parametrize(("count", "cause"), [(1, "too few"), (50, "identical")])
def test_points_without_spread_are_refused(geometry, count, cause):
    with pytest.raises(tr.InputError, match=cause):
        tr.rule_of_thumb(np.tile(unit_vectors(10.1, 20.3), (count, 1)), geometry)
