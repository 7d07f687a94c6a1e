"""The graph, and what is measured of it."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import cKDTree
from truth import patch

import torchridge as tr
from torchridge import metrics
from torchridge._geometry.sky import unit_vectors
from torchridge._web.network.paths import paths_of


def significant(web):
    return web.filaments[web.filaments["SIGNIFICANT"]]


@pytest.fixture(scope="module")
def mock():
    return tr.mocks.voronoi_sky()


@pytest.fixture(scope="module")
def web(mock):
    return tr.find_filaments(mock.points, geometry="sphere")


@given(
    st.sets(
        st.tuples(st.integers(0, 12), st.integers(0, 12)).filter(lambda edge: edge[0] < edge[1]),
        min_size=1,
        max_size=18,
    )
)
def test_paths_use_each_edge_once_and_stop_at_junctions(edges):
    paths = paths_of(13, np.array(sorted(edges)))
    assert sorted(map(tuple, np.sort(paths.edges, axis=1).tolist())) == sorted(edges)
    paths = np.split(paths.vertex, paths.start[1:])
    degree = np.bincount(np.ravel(list(edges)))
    assert all(
        (degree[path[1:-1]] == 2).all() and (path[0] == path[-1] or 2 not in degree[path[[0, -1]]]) for path in paths
    )


@pytest.mark.parametrize("centre", [(0, 90), (0, 0), (120, -40)])
def test_a_noisy_circle_is_one_loop(centre):
    (loop,) = significant(
        tr.find_filaments(tr.mocks.circle(centre=centre, seed=centre[0]).points, geometry="sphere", bandwidth="4deg")
    )
    assert loop["CLOSED"] and loop["LENGTH"] == pytest.approx(180, rel=0.03)


def test_curvature_and_direction_in_closed_form():
    angle = np.linspace(0, 2 * np.pi, 600, endpoint=False)
    (ring,) = tr.find_filaments(20 * np.c_[np.cos(angle), np.sin(angle)], bandwidth=1, denoise="none").filaments
    assert ring["CURVATURE"] == pytest.approx(1 / 20, rel=0.01) and ring["LENGTH"] == pytest.approx(
        40 * np.pi, rel=0.01
    )
    along = np.linspace(-10, 10, 400)
    catalog = {"ra": (along * 0.5) % 360, "dec": along * 0.75**0.5, "z": np.full(400, 0.05)}
    (line,) = tr.find_filaments(
        catalog, bandwidth="1deg", denoise="none", cosmology="FlatLambdaCDM(H0=100, Om0=1)"
    ).filaments
    assert line["POSITION_ANGLE"] == pytest.approx(30, abs=0.3) and line["LENGTH"] == pytest.approx(20, rel=0.03)
    assert line["LENGTH_MPC"] == pytest.approx(np.radians(line["LENGTH"]) * 2 * 2997.92458 * (1 - 1.05**-0.5))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_filament_across_a_periodic_boundary_is_one(dim):
    rng = np.random.default_rng(0)
    points = (
        np.outer(rng.uniform(-12, 12, 1500), np.ones(dim) / dim**0.5) + 0.5 * rng.standard_normal((1500, dim))
    ) % 40
    (line,) = significant(tr.find_filaments(points, box=40, bandwidth=1))
    assert line["LENGTH"] == pytest.approx(24, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "background", "width"), [(2, 0, 0.5), (2, 0, 2), (2, 3000, 1), (2, 3000, 2), (3, 0, 2), (3, 3000, 0.5)]
)
def test_widths(dim, background, width):
    rng, side = np.random.default_rng(0), np.array([30, 24, 24][:dim])
    points = np.c_[rng.uniform(0, 30, 8000), rng.normal(12, width, (8000, dim - 1))]
    web = tr.find_filaments(np.r_[points, side * rng.random((background, dim))], box=side, bandwidth=1, denoise="none")
    strong = significant(web)
    assert np.average(strong["WIDTH"], weights=strong["LENGTH"]) == pytest.approx(width, rel=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1000, 10_000, 100_000])
@pytest.mark.parametrize("kind", ["sphere", "box", "weighted"])
def test_unclustered_points_have_few_significant_filaments(kind, count):
    rng = np.random.default_rng(count)
    if kind == "box":
        web = tr.find_filaments(rng.random((count, 3)), box=1, bandwidth=1 / 14)
    else:
        weights = rng.lognormal(0, 1, count) if kind == "weighted" else None
        web = tr.find_filaments(
            patch(count, (150, 200), (-20, 20), count), geometry="sphere", bandwidth="1.2deg", weights=weights
        )
    assert significant(web)["LENGTH"].sum() <= 0.05 * web.filaments["LENGTH"].sum() > 0


def test_the_demo_web_is_recovered(mock, web):
    found = web.points("curves")[web.curves["SIGNIFICANT"].tolist()]
    assert metrics.true_positive_coverage(found, mock.truth, web.bandwidth, mock.geometry) >= 0.85
    assert metrics.false_positive_coverage(found, mock.truth, web.bandwidth, mock.geometry) <= 0.1


def test_curves_are_even_on_the_ridge_and_end_at_their_nodes(mock, web):
    points, curves = web.points("curves"), web.curves
    steps = (points[1:] - points[:-1]).norm(dim=1)[np.diff(curves["FILAMENT"]) == 0] / web.bandwidth
    assert steps.quantile(0.01) > 0.2 and steps.quantile(0.99) < 0.3
    kde, on_ridge = (
        tr.KDE(mock.points[web.galaxies["KEPT"].tolist()], web.bandwidth, mock.geometry),
        points[(~curves["BRIDGE"]).tolist()],
    )
    assert ((tr.find_ridges(kde, on_ridge).points - on_ridge).norm(dim=1) / web.bandwidth).quantile(0.99) < 0.02
    assert curves["BRIDGE"].mean() < 0.15
    for filament in web.filaments:
        own = points[(curves["FILAMENT"] == filament["FILAMENT"]).tolist()]
        for node, end in ((filament["NODE_A"], own[0]), (filament["NODE_B"], own[-1])):
            assert node < 0 or (web.points("nodes")[node] - end).norm() <= 0.25 * web.bandwidth
    np.testing.assert_allclose(
        web.curves["DENSITY"], tr.KDE(mock.points, web.bandwidth, mock.geometry).density(points), rtol=1e-4
    )


def test_galaxies_know_their_distance_to_the_curve_itself(mock, web):
    curves = web.curves[web.curves["SIGNIFICANT"]]
    points, joined = unit_vectors(curves["RA"].value, curves["DEC"].value), np.diff(curves["FILAMENT"]) == 0
    fine = (points[:-1][joined] + np.linspace(0, 1, 50)[:, None, None] * np.diff(points, axis=0)[joined]).reshape(-1, 3)
    expected = metrics.distance_to_ridge(mock.points, fine / np.linalg.norm(fine, axis=1, keepdims=True), mock.geometry)
    np.testing.assert_allclose(web.galaxies["DISTANCE"], torch.rad2deg(expected), atol=0.004)
    expected = metrics.distance_to_ridge(mock.points, web.points("nodes"), mock.geometry)
    np.testing.assert_allclose(web.galaxies["NODE_DISTANCE"], torch.rad2deg(expected), atol=1e-9)
    again = web.nearest({"ra": web.galaxies["RA"], "dec": web.galaxies["DEC"]})
    np.testing.assert_allclose(again["DISTANCE"], web.galaxies["DISTANCE"], atol=1e-9)
    np.testing.assert_array_equal(again["NODE"], web.galaxies["NODE"])


def test_a_stacked_profile(web):
    distance = web.galaxies["DISTANCE"].value
    profile = web.profile(np.where(np.arange(len(distance)) < 10, np.nan, 3 * distance), [0, 1, 2, 99, 100])
    assert profile["COUNT"].sum() == len(distance) - 10 and profile["COUNT"][-1] == 0
    np.testing.assert_allclose(profile["MEAN"][:3], 3 * profile["DISTANCE"][:3])
    assert np.ptp(web.profile(distance, 4)["COUNT"]) <= 1
    with pytest.raises(tr.InputError, match="one for each row"):
        web.profile(distance[1:])


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "count", "cells", "bandwidth"), [(2, 20_000, 60, 1.0), (3, 40_000, 30, 2.5)])
def test_cells_of_a_box_are_found_as_one_void_each(dim, count, cells, bandwidth):
    mock = tr.mocks.voronoi_box(count, dim, cells=cells, width=0.4 * bandwidth, seed=3)
    web, tree = tr.find_filaments(mock.points, box=100, bandwidth=bandwidth), cKDTree(mock.cells, boxsize=100)
    volume = np.bincount(tree.query(100 * np.random.default_rng(0).random((10**5, dim)))[1]) * 100**dim / 10**5
    radius = (volume / (np.pi if dim == 2 else 4 * np.pi / 3)) ** (1 / dim)
    cell = tree.query(web.points("voids") % 100)[1]
    assert np.mean(np.bincount(cell, minlength=cells)[radius > 3 * bandwidth] == 1) >= 0.8
    assert np.median(web.voids["RADIUS"] / radius[cell]) == pytest.approx(1, abs=0.15)
    assert ((web.voids["DEPTH"] > 0.5) & (web.voids["DEPTH"] <= 1)).mean() > 0.9


def test_cells_on_the_sky_are_found_as_one_void_each(mock, web):
    tree = cKDTree(mock.cells)
    inner = tree.query(patch(10**5, (130, 230), (0, 60)))[1]
    area = np.bincount(inner, minlength=len(mock.cells)) * np.radians(100) * np.sin(np.radians(60)) / 10**5
    found = np.bincount(tree.query(web.points("voids")[(~web.voids["EDGE"]).tolist()])[1], minlength=len(area))
    near_edge = np.isin(
        np.arange(len(area)),
        tree.query(
            np.vstack(
                [
                    patch(300, ra, dec)
                    for ra, dec in (
                        ((130, 132), (0, 60)),
                        ((228, 230), (0, 60)),
                        ((130, 230), (0, 2)),
                        ((130, 230), (58, 60)),
                    )
                ]
            )
        )[1],
    )
    assert np.mean(found[(np.sqrt(area / np.pi) > 3 * web.bandwidth) & ~near_edge] == 1) >= 0.8


@pytest.mark.slow
def test_the_mesh_hardly_matters(sdss):
    coarse, fine = (tr.find_filaments(sdss.path, mesh_spacing=spacing) for spacing in (0.7, 0.35))
    assert coarse.filaments["LENGTH"].sum() == pytest.approx(fine.filaments["LENGTH"].sum(), rel=0.05)
    assert significant(coarse)["LENGTH"].sum() == pytest.approx(significant(fine)["LENGTH"].sum(), rel=0.05)


@pytest.mark.slow
@settings(max_examples=12)
@given(
    seed=st.integers(0, 10**6),
    count=st.integers(10, 60),
    dim=st.integers(2, 3),
    bandwidth=st.sampled_from([None, 0.1, 0.5, 30]),
    box=st.booleans(),
)
def test_small_samples_give_whole_results(tmp_path_factory, seed, count, dim, bandwidth, box):
    points = np.random.default_rng(seed).random((count, dim))
    web = tr.find_filaments(
        points, bandwidth=bandwidth, box=70 if box and bandwidth == 30 else 1 if box else None, bootstrap=2
    )
    web.write(path := tmp_path_factory.mktemp("small") / "web.fits")
    assert tr.read_web(path).summary() == web.summary() and len(web.galaxies) == count
    for table in (web.ridge, web.nodes, web.filaments, web.curves, web.voids):
        assert all(np.isfinite(column).all() for column in table.itercols())


def test_a_faint_tail_does_not_discredit_its_filament():
    x = np.r_[np.linspace(0, 20, 2000), np.linspace(20, 32, 7)]
    web = tr.find_filaments(np.c_[x, 0 * x], bandwidth=1, denoise="none", mesh_trim=0, footprint="none")
    (body,) = significant(web)
    assert body["LENGTH"] == pytest.approx(21, abs=2) and web.filaments["LENGTH"].sum() > 28
