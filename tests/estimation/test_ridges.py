import numpy as np
import pytest
import torch
from truth import CASES, Case, share_within

import torchridge as tr
from torchridge._geometry.sky import rotation_to

every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


@every_case
@pytest.mark.parametrize("metric", ["native", "bandwidth"])
@pytest.mark.parametrize("log", [True, False])
def test_results_meet_the_definition_of_a_ridge(case, metric, log):
    kde = case.kde(case.sample(300), dtype=torch.float64)
    ridges = tr.find_ridges(kde, case.sample(30, seed=1, noise=0.05), log_density=log, metric=metric, tol=1e-10)
    assert ridges.on_ridge.double().mean() > 0.9
    x, tangent = ridges.points[ridges.on_ridge], ridges.tangent[ridges.on_ridge]
    unit = case.scale if metric == "bandwidth" else torch.ones_like(case.scale)
    gradient, hessian = kde.gradient(x, log=True) * unit, kde.hessian(x, log=log) * unit * unit[:, None]
    hessian = hessian if log else hessian / kde.density(x)[:, None, None]
    along = torch.nn.functional.normalize(tangent / unit, dim=1)
    assert (gradient - along * (gradient * along).sum(1, keepdim=True)).abs().max() < 1e-8
    values = ridges.eigenvalues[ridges.on_ridge]
    torch.testing.assert_close((hessian @ along[:, :, None])[:, :, 0], values[:, :1] * along)
    torch.testing.assert_close(values.sum(1), hessian.diagonal(dim1=1, dim2=2).sum(1))
    assert (values[:, 1] < 0).all() and (values.diff(dim=1) <= 0).all()


@pytest.mark.slow
@every_case
def test_the_tuned_path_follows_the_dense_one(case, device):
    points, start = case.sample(400), case.sample(400, seed=1, noise=0.15)
    expected = tr.find_ridges(case.dense(points), start, tol=1e-6, max_iter=300)
    ridges = tr.find_ridges(case.kde(points, device=device), start)
    assert ridges.points.device.type == device.type
    assert share_within(case.gap(ridges.points, expected.points)[expected.converged], 0.01) >= 0.995


def test_a_ring_has_its_ridge_at_the_closed_form_radius():
    from scipy import optimize, special

    angle = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    ring = np.c_[np.cos(angle), np.sin(angle)]
    radius = optimize.brentq(lambda r: special.i1e(r / 0.09) / special.i0e(r / 0.09) - r, 0.5, 1)
    ridges = tr.find_ridges(tr.KDE(ring, 0.3, dtype=torch.float64), 1.3 * ring[::7], tol=1e-12)
    np.testing.assert_allclose(ridges.points.norm(dim=1), radius, rtol=1e-10)


def test_a_wall_is_found_with_two_tangents():
    rng = np.random.default_rng(0)
    wall = np.c_[rng.uniform(0, 10, (4000, 2)), 0.2 * rng.standard_normal(4000)]
    ridges = tr.find_ridges(tr.KDE(wall, 0.6), np.c_[rng.uniform(3, 7, (50, 2)), rng.uniform(-1, 1, 50)], dim=2)
    assert ridges.on_ridge.all() and ridges.tangent.shape == (50, 2, 3)
    assert ridges.points[:, 2].abs().max() < 0.1 and ridges.tangent[:, :, 2].abs().max() < 0.1


def test_a_pit_is_converged_but_not_on_a_ridge():
    corners = [[1, 1], [1, -1], [-1, 1], [-1, -1]]
    ridges = tr.find_ridges(tr.KDE(corners, 0.5), [[0.0, 0.0]])
    assert bool(ridges.converged) and not bool(ridges.on_ridge) and int(ridges.iterations) == 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("distance", [100, 1e4, 1e8])
@pytest.mark.parametrize("log", [True, False])
def test_far_starts_give_no_nan(dtype, distance, log):
    case = CASES["plane"]
    angle = torch.linspace(0, 6, 300, dtype=torch.float64)
    start = torch.cat([case.bandwidth * distance * torch.stack([angle.cos(), angle.sin()], 1), case.sample(20)])
    ridges = tr.find_ridges(case.kde(case.sample(200), dtype=dtype), start, log_density=log, max_iter=30)
    assert all(part.isfinite().all() for part in (ridges.points, ridges.tangent, ridges.eigenvalues))


def test_the_antipode_of_the_data_gives_no_nan():
    kde = tr.KDE([[0, 0, 1], [0, 0, -1]], 0.01, tr.Sphere())
    start = [[1.0, 0, 0], [0, 0, -1]]
    assert tr.find_ridges(kde, start).points.isfinite().all() and tr.find_modes(kde, start).points.isfinite().all()


def test_steps_stop_at_max_iter():
    case = CASES["sphere"]
    kde, start = case.kde(case.sample(200), dtype=torch.float64), case.sample(20, seed=1)
    ridges = tr.find_ridges(kde, start, max_iter=2)
    assert (ridges.iterations == 2).all() and not ridges.converged.any() and not ridges.on_ridge.any()
    torch.testing.assert_close(tr.find_ridges(kde, start, max_iter=0).points, start)
    assert tr.find_ridges(kde, start[:0]).points.shape == (0, 3)


@pytest.mark.parametrize("name", ["plane", "sphere", "box", "cone"])
def test_a_batch_equals_its_catalogues_one_by_one(name, device):
    case = CASES[name]
    catalogues = [case.sample(size, seed=size) for size in (300, 1, 45, 700)]
    starts = [case.sample(size, seed=size) for size in (150, 3, 0, 170)]
    options = {"dtype": torch.float64, "device": device}
    together = tr.find_ridges(case.kde(catalogues, **options), starts, tol=1e-9, max_iter=40)
    for index in (0, 2, 3):
        alone = tr.find_ridges(case.kde(catalogues[index], **options), starts[index], tol=1e-9, max_iter=40)
        assert (case.gap(together.points[index], alone.points) < 1e-7).all()


def test_stacked_weights_make_replicates_of_shared_points():
    case = CASES["sphere"]
    points, start = case.sample(300), case.sample(100, seed=1)
    weights = np.random.default_rng(0).poisson(1, (3, 300))
    kde = case.kde(points, weights=weights)
    ridges = tr.find_ridges(kde, start)
    assert ridges.points.shape == (3, 100, 3) and ridges.converged.shape == (3, 100)
    for index, row in enumerate(weights):
        alone = case.kde(points, weights=row)
        assert case.gap(ridges.points[index], tr.find_ridges(alone, start).points).max() < 0.01
        torch.testing.assert_close(kde.density(start)[index], alone.density(start), rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    ("option", "cause"),
    [({"dim": 2}, "dim"), ({"metric": "taxi"}, "metric"), ({"tol": 0}, "tol"), ({"max_iter": -1}, "max_iter")],
)
def test_bad_options_are_refused(option, cause):
    with pytest.raises(tr.InputError, match=cause):
        tr.find_ridges(tr.KDE([[0, 0]], 1), [[0, 0]], **option)


def test_a_tolerance_beyond_float32_is_reported():
    with pytest.warns(UserWarning, match="float64"):
        tr.find_ridges(tr.KDE([[0, 0]], 1), [[0, 0]], tol=1e-10)


class TestPublishedSlice:
    @pytest.mark.slow
    @pytest.mark.parametrize(
        ("dtype", "tol", "limit", "share"), [(torch.float64, 1e-9, 1e-5, 0.999), (torch.float32, None, 0.01, 0.995)]
    )
    @pytest.mark.parametrize("flat", [False, True])
    def test_ridges(self, sdss, dtype, tol, limit, share, flat, device):
        if flat:
            case, points = Case(tr.Euclidean(2), sdss.flat_bandwidth), sdss.angles[sdss.flat_kept]
        else:
            case, points = Case(tr.Sphere(), sdss.bandwidth), sdss.points[sdss.kept]
        start, published = (sdss.flat_start, sdss.flat_ridge) if flat else (sdss.start, sdss.ridge)
        some = slice(None, None, 3 if dtype == torch.float64 else 1)
        ridges = tr.find_ridges(case.kde(points, dtype=dtype, device=device), start[some], tol=tol)
        assert share_within(case.gap(ridges.points, published[some]), limit) >= share

    @pytest.mark.parametrize("target", [(0, 90), (0, -90), (0, 0)])
    def test_rotated(self, sdss, target):
        rotation = rotation_to(*target) @ rotation_to(185, 28).T
        case = Case(tr.Sphere(), sdss.bandwidth)
        ridges = tr.find_ridges(case.kde(sdss.points[sdss.kept] @ rotation.T), sdss.start @ rotation.T)
        assert share_within(case.gap(ridges.points, sdss.ridge @ rotation.T), 0.01) >= 0.995

    def test_shrunk_to_one_degree(self, sdss):
        def shrink(x):
            local = x @ rotation_to(185, 28)
            angle, azimuth = np.arccos(local[:, 2]) / 140, np.arctan2(local[:, 1], local[:, 0])
            return (
                np.c_[np.sin(angle) * np.cos(azimuth), np.sin(angle) * np.sin(azimuth), np.cos(angle)]
                @ rotation_to(40, 35).T
            )

        case, points, start = (
            Case(tr.Sphere(), sdss.bandwidth / 140),
            shrink(sdss.points[sdss.kept]),
            shrink(sdss.start[::10]),
        )
        expected = tr.find_ridges(case.kde(points, dtype=torch.float64), start, tol=1e-6)
        assert share_within(case.gap(tr.find_ridges(case.kde(points), start).points, expected.points), 0.01) >= 0.995

    def test_offset_by_a_million_bandwidths(self, sdss):
        case, offset = Case(tr.Euclidean(2), sdss.flat_bandwidth), 1e6 * sdss.flat_bandwidth
        ridges = tr.find_ridges(case.kde(sdss.angles[sdss.flat_kept] + offset), sdss.flat_start + offset)
        assert share_within(case.gap(ridges.points, sdss.flat_ridge + offset), 0.01) >= 0.995
