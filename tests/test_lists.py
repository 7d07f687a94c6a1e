"""The cell lists against the dense sums, at the error bounds that docs/internals.md states."""

import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from truth import CASES, FIELDS, Case, errors, onto, scattered, share_within

import torchridge as tr
from torchridge._sums.interface import Request
from torchridge._sums.lists import sums as lists
from torchridge._sums.lists.schedule import schedule

LOG_BOUND, HESSIAN_BOUND = 1e-4, 1e-3


@pytest.mark.parametrize("name", FIELDS)
def test_they_keep_their_error_bound(name, device):
    case, centres = FIELDS[name]
    points, weights = scattered(case, centres, 2000, 0.8, 0), np.random.default_rng(0).lognormal(0, 1.5, 2000)
    kde, exact = (
        case.kde(points, weights=weights, device=device, backend="lists"),
        case.kde(points, weights=weights, dtype=torch.float64),
    )
    near, far = scattered(case, centres, 600, 1.2, 1), scattered(case, centres, 600, 12, 2)
    query = kde._query(near, "x")[1]
    (block,) = kde._density.sums().blocks(query, Request(2))
    assert block.evaluate(query.y[:, block.rows]).trusted.double().mean() > 0.99
    log_error, hessian_error = errors(case, kde, exact, torch.cat([near, far]))
    assert log_error < LOG_BOUND and hessian_error < HESSIAN_BOUND
    expected, found = (tr.find_ridges(each, near, tol=1e-5, max_iter=40) for each in (exact, kde))
    assert share_within(case.gap(found.points, expected.points)[expected.converged], 0.01) >= 0.995


@given(
    st.integers(0, 99),
    st.integers(1, 3),
    st.floats(0.01, 12),
    st.floats(0, 12),
    st.integers(1, 30),
    st.sampled_from([None, 2.1, 5.0, 6.4, 11.0, 25.0]),
)
def test_any_clusters_weights_and_boxes_keep_the_bound(seed, dim, spread, weight_range, clusters, box):
    rng, case = np.random.default_rng(seed), Case(tr.Euclidean(dim, box=box), 1.0)
    points = scattered(case, rng.uniform(0, 25, (clusters, dim)), 150, spread, seed)
    weights, x = np.exp(rng.uniform(0, weight_range, 150) ** 1.5), scattered(case, points.numpy(), 100, 3.0, seed + 1)
    log_error, hessian_error = errors(
        case, case.kde(points, weights=weights, backend="lists"), case.dense(points, weights=weights), x
    )
    assert log_error < LOG_BOUND and hessian_error < HESSIAN_BOUND


@pytest.mark.parametrize("dim", [2, 3])
def test_a_rich_cluster_just_out_of_range_is_not_dropped_galaxy_by_galaxy(dim):
    rng, case = np.random.default_rng(0), Case(tr.Euclidean(dim), 1.0)
    x = torch.linspace(3, 12, 120, dtype=torch.float64)[:, None] * torch.ones(dim) / dim**0.5
    points = np.vstack([0.1 * rng.standard_normal((4000, dim)), x[::6]])
    log_error, hessian_error = errors(case, case.kde(points, backend="lists"), case.dense(points), x)
    assert log_error < LOG_BOUND and hessian_error < HESSIAN_BOUND


def test_far_outliers_do_not_stretch_the_grid_and_still_count():
    case, centres = FIELDS["space"]
    outliers = torch.tensor([[1e9, 0, 0], [-300, 10, 10], [70, 15, 25]], dtype=torch.float64)
    points = torch.cat([outliers, scattered(case, centres, 4000, 0.8, 0)])
    kde, x = case.kde(points, backend="lists"), scattered(case, points[:6].numpy(), 3000, 4.0, 1)
    assert kde._density.sums().grid.outside < 10_000
    log_error, hessian_error = errors(case, kde, case.kde(points, dtype=torch.float64), x)
    assert log_error < LOG_BOUND and hessian_error < HESSIAN_BOUND


@pytest.mark.parametrize("name", ["box", "space", "cone"])
def test_the_catalogues_of_a_batch_stay_apart(name):
    case, centres = FIELDS[name]
    catalogues = [scattered(case, centres[k::3], size, 0.8, k) for k, size in enumerate((300, 2, 500))]
    x = scattered(case, centres, 200, 1.0, 5)
    assert errors(case, case.kde(catalogues, backend="lists"), case.dense(catalogues), x)[0] < LOG_BOUND


def test_answers_do_not_depend_on_earlier_queries_or_on_pickling():
    case, centres = FIELDS["box"]
    points, x = scattered(case, centres, 2000, 0.8, 0), scattered(case, centres, 500, 2.0, 1)
    fresh, used = (case.kde(points, backend="lists") for _ in range(2))
    for some in (x[::7], x[::3], points):
        used.density(some)
    assert torch.equal(used.hessian(x), fresh.hessian(x))
    assert torch.equal(pickle.loads(pickle.dumps(used)).hessian(x), fresh.hessian(x))


@pytest.mark.slow
def test_lists_that_outgrow_their_memory_are_dropped_and_made_again(monkeypatch):
    case, made, table = Case(tr.Euclidean(3, box=60), 1.0), [], lists.Table
    points = scattered(case, np.random.default_rng(0).uniform(0, 60, (1500, 3)), 8000, 0.8, 0)
    expected = tr.find_ridges(case.kde(points, backend="lists"), points)
    monkeypatch.setattr(lists, "Table", lambda *arguments: (made.append(1), table(*arguments))[1])
    kde = case.kde(points, backend="lists")
    kde._density.sums().budget = 2**19
    assert share_within(case.gap(tr.find_ridges(kde, points).points, expected.points), 0.01) >= 0.995
    assert 1 < len(made) < 20


def test_a_floor_frees_faint_places_from_the_wider_lists():
    case = Case(tr.Euclidean(3, box=80), 1.0)
    points, x = scattered(case, np.full((1, 3), 40.0), 600, 3.0, 0), scattered(case, np.full((1, 3), 40.0), 3000, 20, 1)
    kde, exact = case.kde(points, backend="lists"), case.kde(points, dtype=torch.float64)
    found, expected = (
        each._density.moments(each._query(x, "x")[1], 0, floor=0.05).log_total.exp() for each in (kde, exact)
    )
    assert list(kde._density.sums()._tables) == [False]
    assert ((found - expected).abs() < LOG_BOUND * expected.clamp(min=0.05)).all()


@pytest.mark.parametrize("name", ["plane", "space", "box"])
@pytest.mark.parametrize("method", ["log_density", "gradient", "hessian", "ridges"])
def test_their_gradients_match_those_of_float64(name, method):
    case = CASES[name]
    # The last points are too far from the galaxies for any list.
    x = torch.cat([case.sample(300, seed=1), case.sample(5, seed=2) + 3 * (method != "ridges")])

    def gradients(**options):
        points, width, at = (
            part.clone().requires_grad_()
            for part in (case.sample(400), torch.tensor(case.bandwidth, dtype=torch.float64), x)
        )
        kde = tr.KDE(onto(case.geometry, points), width, case.geometry, **options)
        if method == "ridges":
            found = tr.find_ridges(kde, x, tol=1e-5)
            values, leaves = found.points + found.eigenvalues * case.bandwidth**2, (points, width)
        else:
            values, leaves = getattr(kde, method)(at), (points, width, at)
        probe = torch.rand(values.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        return torch.autograd.grad((values * probe).sum(), leaves)

    for own, other in zip(gradients(backend="lists"), gradients(dtype=torch.float64), strict=True):
        torch.testing.assert_close(own, other, rtol=0, atol=2e-3 * float(other.abs().max()))


@given(st.integers(0, 99), st.integers(1, 3000), st.integers(1, 200), st.integers(1, 2**16))
def test_a_schedule_gives_each_point_all_pages_of_its_cell(seed, count, cells, most):
    rng = np.random.default_rng(seed)
    cell, pages = rng.integers(cells, size=count), rng.geometric(0.1, cells)
    products, point, slot, owner, rank = schedule(cell, pages[cell], most, 500)
    np.testing.assert_array_equal(point[slot], np.arange(count))
    first_slot = first_page = 0
    for tiles, size, length in products:
        points = point[first_slot : (first_slot := first_slot + tiles * size)].reshape(tiles, size)
        read = slice(first_page, first_page := first_page + tiles * length)
        assert (cell[points][:, :, None] == cell[owner[read]].reshape(tiles, 1, length)).all()
        assert (rank[read].reshape(tiles, length) == np.arange(length)).all() and pages[cell[points]].max() <= length
    assert (first_slot, first_page) == (len(point), len(rank))
