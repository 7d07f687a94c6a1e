"""The paths that only many galaxies reach: deep trees, Z-order sorting, long lists and the grid."""

import numpy as np
import pytest
import torch
from truth import CASES, Case, errors, share_within

import torchridge as tr
from torchridge._sums import backends
from torchridge._sums.gridded import GriddedSums
from torchridge._sums.zoned import ZonedSums

LOG_BOUND, HESSIAN_BOUND = 1e-4, 1e-3  # As docs/internals.md states them.


@pytest.fixture
def without_raster(monkeypatch):
    monkeypatch.setattr(backends, "lay_out", lambda *_: [])


@pytest.mark.parametrize("sizes", [(4500, 5000, 9000), (70_000, 3, 67_000)])
def test_deep_trees_keep_the_members_of_a_batch_apart(sizes):
    case = Case(tr.Euclidean(2), 0.01)
    catalogues, x = [case.sample(size, seed=size) for size in sizes], case.sample(300, seed=1)
    expected = case.dense(catalogues).log_density(x)
    torch.testing.assert_close(
        case.kde(catalogues, dtype=torch.float64).log_density(x), expected, atol=1e-8, rtol=1e-11
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plane", "box", "sphere", "cone", "torus"])
def test_the_grid_keeps_its_error_bound(name, device):
    case = CASES[name]
    if case.geometry.ambient_dim == 4:  # Wider kernels need fewer nodes.
        case = Case(case.geometry, (0.35, 0.4))
    points, weights = case.sample(8000), np.random.default_rng(0).lognormal(0, 1, 8000)
    kde, reference = (
        case.kde(points, weights=weights, device=device, backend="grid"),
        case.kde(points, weights=weights, dtype=torch.float64),
    )
    assert (
        isinstance(kde._density.sums().inside, GriddedSums)
        and reference._density.sums() is reference._density.backends.tiles
    )
    near, far = case.sample(200, seed=1, noise=0.15), case.sample(100, seed=2, noise=2.0)
    assert kde._density.sums().is_inside(kde._query(near, "x")[1]).double().mean() > 0.9
    log_error, hessian_error = errors(case, kde, reference, torch.cat([near, far]))
    assert log_error < LOG_BOUND and hessian_error < HESSIAN_BOUND
    expected = tr.find_ridges(reference, near, tol=1e-6)
    assert share_within(case.gap(tr.find_ridges(kde, near).points, expected.points)[expected.converged], 0.01) >= 0.995


def test_the_work_for_a_point_does_not_grow_with_the_density(without_raster, monkeypatch):
    case, product, pairs = Case(tr.Euclidean(2), 1.0), torch.bmm, []
    monkeypatch.setattr(torch, "bmm", lambda a, b: (pairs.append(len(a) * a.shape[1] * b.shape[2]), product(a, b))[1])
    work = []
    for count in (20_000, 200_000):
        kde = case.kde(20 * np.random.default_rng(0).random((count, 2)))
        kde.density([[10, 10]])
        pairs.clear()
        kde.density(case.sample(1000) * 8 + 10)
        work.append(sum(pairs))
    assert work[1] < 1.5 * work[0]


def test_a_clump_among_sparse_galaxies_and_a_far_outlier():
    rng, case = np.random.default_rng(0), Case(tr.Euclidean(2), 1.0)
    points = np.vstack([100 + rng.random((30_000, 2)), 200 * rng.random((30_000, 2)), [[1e9, -1e9]]])
    x = torch.tensor(np.vstack([100 + 6 * rng.standard_normal((400, 2)), points[-100:]]))
    kde = case.kde(points)
    assert isinstance(kde._density.sums(), ZonedSums)
    log_error, hessian_error = errors(case, kde, case.kde(points, dtype=torch.float64), x)
    assert log_error < LOG_BOUND and hessian_error < HESSIAN_BOUND


def test_replicates_have_grids_of_their_own(without_raster):
    case = CASES["plane"]
    points, x = case.sample(20_000), case.sample(100, seed=1)
    weights = np.random.default_rng(0).poisson(1, (3, 20_000)) * np.exp(np.outer([-3, 0, 3], points[:, 0]))
    kde = case.kde(points, weights=weights)
    assert isinstance(kde._density.sums().inside, GriddedSums)
    assert errors(case, kde, case.dense(points, weights=weights), x)[0] < LOG_BOUND


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_many_light_leaves_of_a_clump_are_not_cut_away(dim):
    rng, case = np.random.default_rng(0), Case(tr.Euclidean(dim), 1.0)
    x = torch.linspace(3, 9, 60, dtype=torch.float64)[:, None] * torch.ones(dim) / dim**0.5
    points = np.vstack([0.3 * rng.standard_normal((15_000, dim)), x])
    log_error, hessian_error = errors(case, case.kde(points), case.dense(points), x)
    assert log_error < 1e-5 and hessian_error < 3e-4


@pytest.mark.slow
def test_ridges_through_a_nearly_round_clump(without_raster):
    rng, case = np.random.default_rng(0), Case(tr.Euclidean(2), 1.0)
    points, start = (
        np.vstack([rng.random((12_000, 2)), rng.uniform(-50, 50, (12_000, 2))]),
        rng.normal(0.5, 1.5, (200, 2)),
    )
    expected = tr.find_ridges(case.kde(points, dtype=torch.float64), start, tol=1e-6)
    assert share_within(case.gap(tr.find_ridges(case.kde(points), start).points, expected.points), 0.01) >= 0.995
