"""Groups, the window in which they are scattered, and the bandwidth that they choose."""

import astropy_healpix as healpix
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist
from scipy.spatial.transform import Rotation
from scipy.stats import kstest
from truth import flat, patch

import torchridge as tr
from torchridge._geometry.cosmology import Distances
from torchridge._geometry.ruler import Ruler
from torchridge._geometry.sky import sky_angles
from torchridge._web.grouping.cross_validation import cross_validate
from torchridge._web.grouping.linking import find_groups
from torchridge._web.rates.scattering import scatter
from torchridge._web.sampling.footprint import InferredFootprint, PixelFootprint
from torchridge._web.sampling.selection import estimate_selection
from torchridge._web.sampling.window import EvenWindow, RandomsWindow

BOX = Ruler(tr.Euclidean(3, box=100))
QUICK = {"graph": False, "nodes": False, "mesh_spacing": 3}


def link(points, length=0.6, ruler=BOX):
    return find_groups(ruler, points, np.full(len(points), length))


def same_partition(first, second):
    return len(set(zip(first, second, strict=True))) == len(set(first)) == len(set(second))


def field_haloes(count, size=0.1, seed=0, **options):
    return tr.mocks.in_haloes(
        tr.mocks.voronoi_box(count, background=1, clusters=0, seed=seed, **options), size, seed=seed
    )


def test_compact_haloes_are_found_whole_and_apart():
    mock = field_haloes(200, size=0.05)
    groups = link(mock.points.numpy())
    assert same_partition(groups.label, mock.haloes.tolist()) and (np.diff(groups.richness) <= 0).all()
    assert (np.bincount(groups.label) == groups.richness).all()
    assert np.linalg.norm(BOX.gap(groups.centres[groups.label], mock.points.numpy()), axis=1).max() < 1.5


@given(st.integers(0, 10**6))
def test_groups_depend_on_neither_the_order_of_rows_nor_the_origin(seed):
    rng, points = np.random.default_rng(seed), field_haloes(150, 0.4, seed).points.numpy()
    order = rng.permutation(len(points))
    assert same_partition(link(points).label[order], link((points[order] + 100 * rng.random(3)) % 100).label)


def test_a_dense_filament_does_not_percolate_and_repeated_rows_are_one_group():
    line = np.column_stack([np.linspace(0, 100, 1000, endpoint=False), flat(1000, 0.1, 0.1)])
    assert link(line).richness.max() < 100
    assert link(np.concatenate([np.full((5000, 3), 50.0), flat(20, 20, 20, 20)])).richness[0] == 5000


def test_the_table_of_groups_agrees_with_the_galaxies(tmp_path):
    mock = field_haloes(400)
    points = np.concatenate([[[np.nan] * 3], mock.points])
    with pytest.warns(tr.DroppedRowsWarning):
        web = tr.find_filaments(points, box=100, bandwidth=5, groups=True, **QUICK)
    label = np.asarray(web.galaxies["GROUP"])
    assert label[0] == -1 and (np.bincount(label[1:]) == web.groups["RICHNESS"]).all()
    richest = web.groups[:10]
    assert np.median(richest["RADIUS"] / np.cbrt(richest["RICHNESS"])) == pytest.approx(0.1 * np.sqrt(3), rel=0.1)
    web.export(tmp_path / "groups.ecsv", "groups")


def test_a_rich_cluster_weighs_as_a_power_of_its_richness():
    points = np.concatenate([np.full((400, 2), 25.0), np.full((4, 2), 75.0)]) + 1e-3 * flat(404, 1, 1)
    for power, ratio in ((1, 100), (0.5, 10), (0, 1)):
        density = tr.find_filaments(
            points, box=100, bandwidth=2, richness_power=power, denoise="none", start="galaxies", graph=False
        ).nodes["DENSITY"]
        assert density.max() / density.min() == pytest.approx(ratio, rel=1e-3)


def test_a_mask_is_drawn_from_uniformly_in_its_own_frame():
    rotation = Rotation.from_euler("xyz", [20, 30, 40], degrees=True).as_matrix()
    footprint = PixelFootprint(healpix.healpix_to_xyz(np.arange(768), 8, order="nested")[2] > 0.01, True, rotation)
    points = footprint.draw(20_000, np.random.default_rng(0))
    height = (points @ rotation.T)[:, 2]
    assert footprint.contains(points).all() and kstest(height[height > 0.2], "uniform", (0.2, 0.8)).pvalue > 0.01


def test_an_inferred_footprint_is_drawn_from_uniformly():
    ra, dec = sky_angles(
        InferredFootprint(tr.Sphere(), patch(5000, (100, 160), (0, 50))).draw(20_000, np.random.default_rng(0))
    )
    inner = (ra > 102) & (ra < 158) & (dec > 2) & (dec < 48)
    assert np.mean((ra > 100) & (ra < 160) & (dec > 0) & (dec < 50)) > 0.95
    low, high = np.sin(np.radians([2, 48]))
    assert kstest(ra[inner], "uniform", (102, 56)).pvalue > 0.01
    assert kstest(np.sin(np.radians(dec[inner])), "uniform", (low, high - low)).pvalue > 0.01


@pytest.mark.parametrize("kind", ["box", "sky", "cone", "cone with randoms"])
def test_scattered_groups_keep_their_shapes_and_on_the_cone_their_distances(kind):
    rng = np.random.default_rng(0)
    if kind == "box":
        points, ruler, reach = field_haloes(300).points.numpy(), BOX, 0.6
        window = EvenWindow(ruler, None, False, None)
    else:
        mock = tr.mocks.voronoi_sky(2000) if kind == "sky" else tr.mocks.voronoi_cone(2000)
        points, reach = tr.mocks.in_haloes(mock, 0.03).points.numpy(), 0.003 if kind == "sky" else 1.0
        ruler = Ruler(mock.geometry, None if kind == "sky" else Distances("Planck18"))
        footprint = InferredFootprint(tr.Sphere(), points[:, :3])
        window = EvenWindow(ruler, footprint, True, None)
        if "randoms" in kind:
            window = RandomsWindow(ruler, footprint, True, mock.points.numpy(), np.ones(2000))
    groups = link(ruler.place(points), reach, ruler)
    moved = scatter(window, ruler.place(points), groups, groups, rng)
    before, after = ruler.place(points)[moved.rows], moved.placed
    assert len(after) > 0.9 * len(points) and np.median(np.linalg.norm(after - before, axis=1)) > 30 * reach
    for group in range(5):
        own = groups.label[moved.rows] == group
        np.testing.assert_allclose(*(pdist(ruler.gap(rows[own][:1], rows[own])) for rows in (before, after)), atol=1e-6)
    if kind.startswith("cone"):
        np.testing.assert_allclose(ruler.native(after)[:, 3], points[moved.rows, 3], atol=1e-9)


def test_randoms_give_their_own_density():
    randoms = np.sqrt(flat(40_000, 1, 1))
    places = 0.3 + flat(500, 0.6, 0.6)
    window = RandomsWindow(Ruler(tr.Euclidean(2)), None, False, randoms, np.ones(len(randoms)))
    assert np.mean(window.density(places) / (4 * places.prod(1))) == pytest.approx(1, abs=0.03)


def test_the_selection_function_of_a_falling_sample_is_recovered_to_its_ends():
    radii = np.random.default_rng(0).gamma(3, 80, 200_000)
    radii, trial = radii[(radii > 30) & (radii < 600)], np.linspace(30, 600, 20)
    expected = np.exp(-trial / 80) / (2 * 80**3) * 200_000 / len(radii)
    np.testing.assert_allclose(estimate_selection(radii)(trial), expected, rtol=0.06)


def test_cross_validation_scores_are_those_of_leaving_each_out():
    centres, weight = tr.mocks.voronoi_box(400, dim=2, width=1.5).points.numpy(), 1 + flat(400, 1)[:, 0]
    curve = cross_validate(tr.Euclidean(2), centres, weight, np.full(400, 1e-4), (1.0, 8.0), torch.device("cpu"))
    for bandwidth, score in zip(curve.bandwidth, curve.score, strict=True):
        kernel = np.exp(-cdist(centres, centres, "sqeuclidean") / (2 * bandwidth**2)) / (2 * np.pi * bandwidth**2)
        contrast = (kernel * (1 - np.eye(400))) @ weight / (weight.sum() - weight) / 1e-4
        best = max(
            np.average(np.log(share + (1 - share) * contrast), weights=weight) for share in np.linspace(0.005, 1, 200)
        )
        assert score == pytest.approx(best, abs=3e-3)


@pytest.mark.slow
def test_the_bandwidth_follows_the_web_and_not_its_haloes(tmp_path):
    widths = []
    for width in (0.7, 3.0):
        mock = tr.mocks.in_haloes(tr.mocks.voronoi_box(2000, cells=6, width=width), 0.05)
        widths.append((web := tr.find_filaments(mock.points, box=100, bandwidth="auto", **QUICK)).bandwidth)
    assert 1 < widths[0] < 0.8 * widths[1] < 5 and "cross-validation" in web.summary() and not len(web.groups)
    web.write(tmp_path / "web.fits")
    curve = (web := tr.read_web(tmp_path / "web.fits")).bandwidth_curve
    assert curve["BANDWIDTH"][curve["SCORE"].argmax()] == pytest.approx(web.bandwidth, rel=0.13)
    assert web.plot_bandwidth(tmp_path / "curve.png", title="$x").axes[0].get_title() == "$x"


def test_without_a_web_no_bandwidth_is_preferred():
    web = tr.find_filaments(field_haloes(500).points, box=100, bandwidth="auto", **QUICK)
    assert "better than chance" in web.summary()
    with pytest.raises(tr.InputError, match="--bandwidth auto"):
        tr.find_filaments(flat(100, 9, 9), bandwidth=2, **QUICK).plot_bandwidth()


@pytest.mark.slow
def test_copies_of_a_galaxy_do_not_shrink_the_uncertainty_when_groups_are_resampled():
    points = tr.mocks.voronoi_box(800, dim=2, cells=6, width=1.5, background=0.1).points.numpy()
    options = {"box": 100, "bandwidth": 3, "bootstrap": 16, "graph": False, "nodes": False, "mesh_spacing": 0.4}

    def uncertainty(rows, kind):
        web = tr.find_filaments(rows, bootstrap_kind=kind, linking_length=0.01, **options)
        return np.median(web.ridge["UNCERTAINTY"])

    true, copied = uncertainty(points, "nonparametric"), np.repeat(points, 9, axis=0)
    assert uncertainty(copied, "groups") == pytest.approx(true, rel=0.2)
    assert uncertainty(copied, "nonparametric") < 0.6 * true
