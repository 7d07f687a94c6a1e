"""The paths that only many galaxies reach: deep trees, Z-order sorting, long lists and clumps."""

import numpy as np
import pytest
import torch
from truth import CASES, Case, errors, patch, share_within

import torchridge as tr
from torchridge._sums.zoned import ZonedSums

LOG_BOUND, HESSIAN_BOUND = 1e-4, 1e-3  # As docs/development/internals.md states them.


@pytest.mark.parametrize("sizes", [(4500, 5000, 9000), (70_000, 3, 67_000)])
def test_deep_trees_keep_the_members_of_a_batch_apart(sizes):
    case = Case(tr.Euclidean(2), 0.01)
    catalogues, x = [case.sample(size, seed=size) for size in sizes], case.sample(300, seed=1)
    expected = case.dense(catalogues).log_density(x)
    torch.testing.assert_close(
        case.kde(catalogues, dtype=torch.float64).log_density(x), expected, atol=1e-8, rtol=1e-11
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sphere", "cylinder"])
def test_a_raster_in_the_embedding_space_keeps_its_error_bound(name, device):
    case = CASES["sphere"] if name == "sphere" else Case(tr.Product(tr.Sphere(1), tr.Euclidean(1)), (0.2, 0.15))
    points, weights = case.sample(8000), np.random.default_rng(0).lognormal(0, 1, 8000)
    kde = case.kde(points, weights=weights, device=device, backend="raster")
    reference = case.kde(points, weights=weights, dtype=torch.float64)
    near, far = case.sample(200, seed=1, noise=0.15), case.sample(100, seed=2, noise=2.0)
    log_error, hessian_error = errors(case, kde, reference, torch.cat([near, far]))
    assert log_error < LOG_BOUND and hessian_error < HESSIAN_BOUND
    expected = tr.find_ridges(reference, near, tol=1e-6)
    assert share_within(case.gap(tr.find_ridges(kde, near).points, expected.points)[expected.converged], 0.01) >= 0.995


@pytest.mark.parametrize("bandwidth", [0.03, 1.5])
def test_a_crowded_sky_has_a_raster_at_any_bandwidth(bandwidth):
    assert tr.KDE(patch(100_000, (100, 130), (0, 30)), bandwidth, tr.Sphere()).backend == "raster"


@pytest.mark.parametrize("backend", ["auto", "fused", "tensor"])
def test_a_clump_among_sparse_galaxies_and_a_far_outlier(backend):
    rng, case = np.random.default_rng(0), Case(tr.Euclidean(2), 1.0)
    points = np.vstack([100 + rng.random((30_000, 2)), 200 * rng.random((30_000, 2)), [[1e9, -1e9]]])
    x = torch.tensor(np.vstack([100 + 6 * rng.standard_normal((400, 2)), points[-100:]]))
    kde = case.kde(points, backend=backend)
    assert isinstance(kde._density.sums(), ZonedSums)
    log_error, hessian_error = errors(case, kde, case.kde(points, dtype=torch.float64), x)
    assert log_error < LOG_BOUND and hessian_error < HESSIAN_BOUND


@pytest.mark.parametrize("backend", ["fused", "tensor"])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_many_light_leaves_of_a_clump_are_not_cut_away(dim, backend):
    rng, case = np.random.default_rng(0), Case(tr.Euclidean(dim), 1.0)
    x = torch.linspace(3, 9, 60, dtype=torch.float64)[:, None] * torch.ones(dim) / dim**0.5
    points = np.vstack([0.3 * rng.standard_normal((15_000, dim)), x])
    log_error, hessian_error = errors(case, case.kde(points, backend=backend), case.dense(points), x)
    assert log_error < 1e-5 and hessian_error < 3e-4


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["fused", "tiles"])
def test_ridges_through_a_nearly_round_clump(backend):
    rng, case = np.random.default_rng(0), Case(tr.Euclidean(2), 1.0)
    points, start = (
        np.vstack([rng.random((12_000, 2)), rng.uniform(-50, 50, (12_000, 2))]),
        rng.normal(0.5, 1.5, (200, 2)),
    )
    expected = tr.find_ridges(case.kde(points, dtype=torch.float64), start, tol=1e-6)
    assert (
        share_within(case.gap(tr.find_ridges(case.kde(points, backend=backend), start).points, expected.points), 0.01)
        >= 0.995
    )
