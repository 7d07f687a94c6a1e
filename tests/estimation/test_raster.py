"""The raster against the exact sums, at the error bounds that docs/development/internals.md states."""

import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from truth import FIELDS, Case, errors, flat, onto, patch, scattered, share_within

import torchridge as tr
from torchridge._geometry.sampling import sample_rows
from torchridge._sums.interface import Fallback, Request
from torchridge._sums.raster.sums import RasterSums
from torchridge._sums.zoned import ZonedSums

LOG_BOUND, HESSIAN_BOUND = 1e-4, 1e-3


def share_served(kde, x):
    """Of the points, those that a wide patch does not hand on to the exact sums."""
    points = kde._query(x, "x")[1]
    blocks = kde._density.sums().blocks(points, Request(2, fallback=Fallback.WIDER))
    return sum(int(block.evaluate(points.y[:, block.rows]).trusted.sum()) for block in blocks) / len(points.batch)


@pytest.mark.slow
@pytest.mark.parametrize("name", FIELDS)
def test_it_keeps_its_error_bound(name, device, always_raster):
    case, centres = FIELDS[name]
    points, weights = scattered(case, centres, 3000, 0.8, 0), np.random.default_rng(0).lognormal(0, 1.5, 3000)
    kde = case.kde(points, weights=weights, device=device)
    exact = case.kde(points, weights=weights, dtype=torch.float64)
    assert isinstance(kde._density.sums(), RasterSums) and not isinstance(exact._density.sums(), RasterSums)
    near, far = scattered(case, centres, 600, 1.2, 1), scattered(case, centres, 600, 12, 2)
    assert share_served(kde, near) > 0.99
    log_error, hessian_error = errors(case, kde, exact, torch.cat([near, far]))
    assert log_error < LOG_BOUND and hessian_error < HESSIAN_BOUND
    expected, found = (tr.find_ridges(each, near, tol=1e-5, max_iter=40) for each in (exact, kde))
    assert share_within(case.gap(found.points, expected.points)[expected.converged], 0.01) >= 0.995


@pytest.mark.slow
@given(st.integers(0, 99), st.integers(2, 3), st.floats(0.01, 12), st.floats(0, 12), st.integers(1, 30))
def test_any_clusters_and_weights_keep_the_bound(always_raster, seed, dim, spread, weight_range, clusters):
    rng, case = np.random.default_rng(seed), Case(tr.Euclidean(dim), 1.0)
    centres = rng.uniform(0, 25, (clusters, dim))
    points, weights = scattered(case, centres, 600, spread, seed), np.exp(rng.uniform(0, weight_range, 600) ** 1.5)
    x = scattered(case, points.numpy(), 300, 3.0, seed + 1)
    log_error, hessian_error = errors(case, case.kde(points, weights=weights), case.dense(points, weights=weights), x)
    assert log_error < LOG_BOUND and hessian_error < HESSIAN_BOUND


@pytest.mark.parametrize("name", ["plane", "across RA 0"])
def test_starts_beyond_it_are_handed_on(name, always_raster):
    """At some distance a patch's total just overflows."""
    case, centres = FIELDS[name]
    points = scattered(case, centres, 1000, 0.8, 0)
    x = torch.cat([scattered(case, centres, 20_000, 60, 1), onto(case.geometry, -points[:5])])
    found, expected = case.kde(points).log_density(x), case.kde(points, dtype=torch.float64).log_density(x)
    torch.testing.assert_close(found, expected, atol=LOG_BOUND, rtol=1e-6)
    assert tr.find_ridges(case.kde(points), x, max_iter=1).points.isfinite().all()


def test_outliers_do_not_stretch_it_and_still_count():
    case, centres = FIELDS["plane"]
    outliers = torch.tensor([[1e9, 0], [1e6 - 300, 1e6], [1e6 + 115, 1e6 + 20]], dtype=torch.float64)
    points = torch.cat([outliers, scattered(case, centres, 8000, 0.8, 0)])
    kde, x = case.kde(points, backend="tensor"), scattered(case, points[:6].numpy(), 20_000, 4.0, 1)
    assert isinstance(kde._density.sums(), RasterSums)
    log_error, hessian_error = errors(case, kde, case.kde(points, dtype=torch.float64), x)
    assert log_error < LOG_BOUND and hessian_error < HESSIAN_BOUND


@pytest.mark.slow
@pytest.mark.parametrize("name", ["periodic plane", "cone"])
def test_members_of_a_batch_stay_apart(name, always_raster):
    case, centres = FIELDS[name]
    catalogues = [scattered(case, centres[k::3], size, 0.8, k) for k, size in enumerate((900, 2, 1500))]
    x = scattered(case, centres, 200, 1.0, 5)
    assert isinstance(case.kde(catalogues)._density.sums(), RasterSums)
    assert errors(case, case.kde(catalogues), case.dense(catalogues), x)[0] < LOG_BOUND


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plane", "across RA 0", "cone"])
def test_a_clump_in_every_other_row_gets_a_raster_in_float64(name):
    case, centres = FIELDS[name]
    points = scattered(case, centres, 16_384, 3.0, 0)
    points[1::2] = scattered(case, centres[:1], 8192, 0.3, 1)
    kde, exact = case.kde(points, backend="tensor"), case.kde(points, dtype=torch.float64)
    sums, x = kde._density.sums(), scattered(case, centres[:1], 200, 1.0, 2)
    assert isinstance(sums, ZonedSums) and isinstance(sums.inside, RasterSums)
    assert share_served(kde, points[:2000]) > 0.99
    assert max(*errors(case, kde, exact, x), *errors(case, kde, exact, x[:2])) < 1e-6
    expected = tr.find_ridges(exact, x, tol=1e-5)
    assert share_within(case.gap(tr.find_ridges(kde, x).points, expected.points), 0.01) >= 0.995


@given(st.integers(1, 10**5), st.integers(1, 3000))
def test_a_sample_of_rows_is_even_and_does_not_alias(count, wanted):
    rows = sample_rows(count, wanted)
    assert min(count, wanted) <= len(rows) < 2 * wanted and (np.diff(rows) > 0).all() and rows[-1] < count
    assert abs((rows % 2).mean() - 0.5) <= 2.5 / len(rows) ** 0.5


def test_dense_samples_need_no_tree_and_no_more_nodes():
    case, nodes = Case(tr.Euclidean(2), 1.0), []
    for count in (20_000, 400_000):
        kde = case.kde(flat(count, 40, 40), backend="tensor")
        tr.find_ridges(kde, flat(5000, 40, 40), max_iter=3)
        nodes.append(kde._density.backends._raster_grids[0].nodes)
        assert "source" not in vars(kde._density.backends.tiles.galaxies)
    assert nodes[1] < 1.05 * nodes[0]


def test_a_used_density_can_be_pickled_and_differentiated(always_raster):
    case, centres = FIELDS["plane"]
    points, x = scattered(case, centres, 1000, 0.8, 0), scattered(case, centres, 50, 30, 1)
    kde = case.kde(points.requires_grad_())
    with torch.no_grad():
        first = tr.find_ridges(kde, x).points
    kde.log_density(x).sum().backward()
    (expected,) = torch.autograd.grad(case.kde(points, dtype=torch.float64).log_density(x).sum(), points)
    torch.testing.assert_close(points.grad, expected, atol=1e-3, rtol=1e-3)
    kde = case.kde(points.detach())
    tr.find_ridges(kde, x)
    assert torch.equal(tr.find_ridges(pickle.loads(pickle.dumps(kde)), x).points, first)


@pytest.mark.slow
def test_ridges_against_randoms_match_float64(always_raster):
    mock = tr.mocks.voronoi_sky(1500, ra=(100, 130), dec=(0, 25))
    randoms = patch(4000, (100, 130), (0, 25))
    options = {"geometry": "sphere", "bandwidth": 0.02, "randoms": randoms, "graph": False, "nodes": False}
    ours, exact = (tr.find_filaments(mock.points, dtype=name, **options).ridge for name in ("float32", "float64"))
    shared, own, other = np.intersect1d(ours["START"], exact["START"], return_indices=True)
    gaps = np.hypot(*(np.radians(ours[name].value[own] - exact[name].value[other]) for name in ("RA", "DEC")))
    assert len(shared) > 0.995 * len(exact) and share_within(gaps / 0.02, 0.01) >= 0.995
