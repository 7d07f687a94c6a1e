"""The compiled path against the dense sums, at the error bounds that the manual states, and against the tensor path."""

import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from truth import CASES, FIELDS, Case, errors, onto, patch, scattered, share_within

import torchridge as tr
from torchridge._estimation import iterate
from torchridge._estimation.fused.eigen import decompose
from torchridge._sums import backends

LOG_BOUND, HESSIAN_BOUND = 1e-4, 1e-3


@pytest.mark.parametrize("name", FIELDS)
def test_they_keep_their_error_bound(name):
    case, centres = FIELDS[name]
    points, weights = scattered(case, centres, 2000, 0.8, 0), np.random.default_rng(0).lognormal(0, 1.5, 2000)
    kde, exact = (
        case.kde(points, weights=weights, backend="fused"),
        case.kde(points, weights=weights, dtype=torch.float64),
    )
    near, far = scattered(case, centres, 600, 1.2, 1), scattered(case, centres, 600, 12, 2)
    log_error, hessian_error = errors(case, kde, exact, torch.cat([near, far]))
    assert log_error < LOG_BOUND and hessian_error < HESSIAN_BOUND
    expected, found = (tr.find_ridges(each, near, tol=1e-5, max_iter=40) for each in (exact, kde))
    assert share_within(case.gap(found.points, expected.points)[expected.converged], 0.01) >= 0.995


@given(
    st.integers(0, 99),
    st.integers(1, 4),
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
        case, case.kde(points, weights=weights, backend="fused"), case.dense(points, weights=weights), x
    )
    assert log_error < LOG_BOUND and hessian_error < HESSIAN_BOUND


@pytest.mark.parametrize("dim", [2, 3])
def test_a_rich_cluster_just_out_of_range_is_not_dropped_galaxy_by_galaxy(dim):
    rng, case = np.random.default_rng(0), Case(tr.Euclidean(dim), 1.0)
    x = torch.linspace(3, 12, 120, dtype=torch.float64)[:, None] * torch.ones(dim) / dim**0.5
    points = np.vstack([0.1 * rng.standard_normal((4000, dim)), x[::6]])
    log_error, hessian_error = errors(case, case.kde(points, backend="fused"), case.dense(points), x)
    assert log_error < LOG_BOUND and hessian_error < HESSIAN_BOUND


def test_far_outliers_still_count():
    case, centres = FIELDS["space"]
    outliers = torch.tensor([[1e9, 0, 0], [-300, 10, 10], [70, 15, 25]], dtype=torch.float64)
    points = torch.cat([outliers, scattered(case, centres, 4000, 0.8, 0)])
    kde, x = case.kde(points, backend="fused"), scattered(case, points[:6].numpy(), 3000, 4.0, 1)
    log_error, hessian_error = errors(case, kde, case.kde(points, dtype=torch.float64), x)
    assert log_error < LOG_BOUND and hessian_error < HESSIAN_BOUND


@pytest.mark.parametrize("name", ["box", "space", "cone"])
def test_the_catalogues_of_a_batch_stay_apart(name):
    case, centres = FIELDS[name]
    catalogues = [scattered(case, centres[k::3], size, 0.8, k) for k, size in enumerate((300, 2, 500))]
    x = scattered(case, centres, 200, 1.0, 5)
    assert errors(case, case.kde(catalogues, backend="fused"), case.dense(catalogues), x)[0] < LOG_BOUND


def test_answers_do_not_depend_on_earlier_queries_or_on_pickling():
    case, centres = FIELDS["box"]
    points, x = scattered(case, centres, 2000, 0.8, 0), scattered(case, centres, 500, 2.0, 1)
    fresh, used = (case.kde(points, backend="fused") for _ in range(2))
    for some in (x[::7], x[::3], points):
        used.density(some)
    assert torch.equal(used.hessian(x), fresh.hessian(x))
    assert torch.equal(pickle.loads(pickle.dumps(used)).hessian(x), fresh.hessian(x))


def test_lists_that_outgrow_their_memory_change_nothing(monkeypatch):
    """The clump's own list is longer than all the room that there is at first."""
    monkeypatch.setattr("torchridge._sums.crowding._CLUMP_COUNT", np.inf)  # Or float64 would take the clump over.
    case = Case(tr.Euclidean(3, box=60), 1.0)
    points = scattered(case, np.random.default_rng(0).uniform(0, 60, (1500, 3)), 8000, 0.8, 0)
    galaxies = torch.cat([points, scattered(case, np.full((1, 3), 30.0), 40_000, 0.5, 1)])
    roomy, cramped = (case.kde(galaxies, backend="fused") for _ in range(2))
    cramped._density.sums().budget = 0
    assert torch.equal(tr.find_ridges(cramped, points).points, tr.find_ridges(roomy, points).points)
    assert all(lists.written[0] > len(lists.places) for lists in cramped._density.sums().kept.values())


@pytest.mark.parametrize("distance", [30, 1e3, 1e6, 1e11])
@pytest.mark.parametrize("name", ["space", "slab"])
def test_a_start_far_from_all_galaxies_is_as_right_as_any(name, distance):
    case, centres = FIELDS[name]
    points = scattered(case, centres, 500, 0.8, 0)
    x = points[:50] + distance * case.scale * torch.tensor([0, 0, 1.0])
    kde, exact = case.kde(points, backend="fused"), case.kde(points, dtype=torch.float64)
    torch.testing.assert_close(kde.log_density(x), exact.log_density(x), atol=LOG_BOUND, rtol=1e-12)
    assert kde.hessian(x, log=True).isfinite().all()
    if distance <= 1e3:
        assert errors(case, kde, exact, x)[1] < HESSIAN_BOUND


@pytest.mark.parametrize("name", ["plane", "space", "box", "sphere", "cone"])
@pytest.mark.parametrize("method", ["log_density", "gradient", "hessian", "ridges"])
def test_their_gradients_match_those_of_float64(name, method):
    case = CASES[name]
    # The last points are too far from the galaxies for their cells' lists.
    x = onto(case.geometry, torch.cat([case.sample(300, seed=1), case.sample(5, seed=2) + 3 * (method != "ridges")]))

    def gradients(**options):
        points, width, at = (
            part.clone().requires_grad_()
            for part in (case.sample(400), torch.tensor(case.bandwidth, dtype=torch.float64), x)
        )
        kde = tr.KDE(onto(case.geometry, points), width, case.geometry, **options)
        if method == "ridges":
            found = tr.find_ridges(kde, x, tol=1e-5)
            values, leaves = (
                found.points + found.eigenvalues.sum(1, keepdim=True) * np.min(case.bandwidth) ** 2,
                (points, width),
            )
        else:
            values, leaves = getattr(kde, method)(onto(case.geometry, at)), (points, width, at)
        probe = torch.rand(values.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        return torch.autograd.grad((values * probe).sum(), leaves)

    for own, other in zip(gradients(backend="fused"), gradients(dtype=torch.float64), strict=True):
        torch.testing.assert_close(own, other, rtol=0, atol=2e-3 * float(other.abs().max()))


@pytest.mark.parametrize("name", ["plane", "box", "sphere", "three-sphere", "cone"])
@pytest.mark.parametrize("how", ["filaments", "walls", "peaks", "plain density", "bandwidths", "randoms", "replicates"])
def test_the_compiled_climb_is_the_tensor_loops(name, how, monkeypatch):
    case = CASES[name]
    points, start = case.sample(300, noise=0.15), case.sample(2000, seed=1, noise=0.2)
    made = {
        "randoms": {"randoms": case.sample(900, seed=2, noise=0.4)},
        "replicates": {"weights": np.random.default_rng(0).poisson(1, (2, 300))},
    }.get(how, {})
    asked = {
        "walls": {"dim": case.geometry.dim - 1},
        "peaks": {"dim": 0},
        "plain density": {"log_density": False},
        "bandwidths": {"metric": "bandwidth"},
    }.get(how, {})
    expected = tr.find_ridges(case.kde(points, backend="tiles", **made), start, max_iter=400, **asked)
    exact = tr.find_ridges(case.kde(points, dtype=torch.float64, **made), start, max_iter=400, **asked)
    monkeypatch.delattr(iterate, "_iterate_tensors")
    found = tr.find_ridges(case.kde(points, backend="fused", **made), start, max_iter=400, **asked)
    assert expected.on_ridge.double().mean() > 0.4
    assert (found.on_ridge == expected.on_ridge).double().mean() >= 0.99
    # Where rounding alone decides a path's end, the tiles in float32 are no truth.
    is_stable = expected.on_ridge & (case.gap(exact.points, expected.points) < 0.01)
    assert is_stable.sum() > 0.98 * expected.on_ridge.sum()
    assert share_within(case.gap(found.points, expected.points)[is_stable], 0.01) >= 0.995
    assert int(found.iterations.sum()) == pytest.approx(int(expected.iterations.sum()), rel=0.05)


@given(
    st.integers(0, 999), st.integers(2, 3), st.sampled_from([1.0, 1e-3, 1e-9, 0.0]), st.sampled_from([1.0, 1e-9, 0.0])
)
def test_the_closed_forms_decompose_any_matrix(seed, dim, first_gap, second_gap):
    rng, matrix = np.random.default_rng(seed), np.zeros((3, 4))
    turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    expected = -0.3 - np.cumsum([0, first_gap, second_gap][:dim])
    matrix[:dim, :dim] = turn * expected @ turn.T
    values, vectors = decompose(tuple((matrix[:, :3].T @ np.eye(3, 4) + matrix) / 2), dim)
    vectors = np.array(vectors)[:dim, :dim]
    np.testing.assert_allclose(values[:dim], expected, atol=1e-9)
    np.testing.assert_allclose(vectors.T * values[:dim] @ vectors, matrix[:dim, :dim], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["open", "box", "walls", "sky", "randoms", "cone", "native cone", "growing", "auto"])
def test_the_recipe_finds_one_web_on_both_paths(name, monkeypatch):
    if name in ("open", "box", "walls", "auto"):
        mock = tr.mocks.voronoi_box(6000, cells=20)
        catalog, options = mock.points, {"geometry": "flat" if name == "open" else mock.geometry, "bandwidth": 3.0}
    elif name in ("sky", "randoms"):
        catalog = tr.mocks.voronoi_sky(4000, ra=(100, 140), dec=(0, 35)).points
        options = {"geometry": "sphere", "bandwidth": 0.012}
    else:
        catalog = tr.mocks.voronoi_cone(20_000 if name == "growing" else 6000).points
        if name == "growing":  # Ever fewer are seen with distance.
            catalog = catalog[np.random.default_rng(0).random(len(catalog)) < (0.04 / catalog[:, 3].numpy()) ** 3]
        options = {"geometry": "cone"}
    options |= {
        "walls": {"dim": 2},
        "randoms": {"randoms": patch(12_000, (100, 140), (0, 35))},
        "native cone": {"metric": "native", "max_iter": 100},
        "growing": {"adaptive_bandwidth": True, "selection": "estimate", "bandwidth": "5Mpc"},
        "auto": {"recipe": "auto"},
    }.get(name, {})
    with monkeypatch.context() as patched:
        patched.delattr(backends, "FusedSums")
        expected = tr.find_filaments(catalog, backend="tensor", device="cpu", **options)
    monkeypatch.delattr(iterate, "_iterate_tensors")
    found = tr.find_filaments(catalog, backend="fused", device="cpu", **options)
    shared, own, other = np.intersect1d(found.ridge["START"], expected.ridge["START"], return_indices=True)
    assert len(shared) > max(1000, 0.995 * len(expected.ridge))
    gaps = Case(found.geometry, found.bandwidth).gap(found.points()[own], expected.points()[other])
    assert share_within(gaps, 0.01) >= 0.995
    for column in ("SIGNIFICANCE", "EIGENVALUES", "CONTRAST"):
        assert np.isclose(found.ridge[column][own], expected.ridge[column][other], 0.01, 0.01).mean() > 0.99
    if name != "walls":
        ours, theirs = (web.filaments["LENGTH"].sum() for web in (found, expected))
        assert ours == pytest.approx(theirs, rel=0.04) and len(found.filaments) > 20
