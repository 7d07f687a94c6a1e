import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from truth import CASES, Case, naive_log_total, onto

import torchridge as tr
from torchridge._geometry.sky import unit_vectors

every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


@every_case
@pytest.mark.parametrize("log", [False, True])
def test_derivatives_agree_with_autograd_of_the_definition(case, log):
    points, x = case.sample(150), case.sample(4, seed=1, noise=0.15)
    weights = torch.linspace(0.2, 3, 150, dtype=torch.float64)
    kde = case.kde(points, weights=weights, dtype=torch.float64)
    constant = kde.log_density(x) - naive_log_total(case, points, weights, x)
    assert constant.std() < 1e-11

    def function(point):
        # Projection is a second-order retraction, so this has the Riemannian derivatives in tangent directions.
        value = naive_log_total(case, points, weights, onto(case.geometry, point)) + constant[0]
        return value if log else value.exp()

    for point, gradient, hessian in zip(x, kde.gradient(x, log=log), kde.hessian(x, log=log), strict=True):
        tangent = torch.autograd.functional.jacobian(lambda p: onto(case.geometry, p), point)
        torch.testing.assert_close(gradient, torch.autograd.functional.jacobian(function, point))
        torch.testing.assert_close(hessian, tangent @ torch.autograd.functional.hessian(function, point) @ tangent)


def _circle(count):
    angle = np.arange(count) * 2 * np.pi / count
    return np.c_[np.cos(angle), np.sin(angle)], np.full(count, 2 * np.pi / count)


def _line(low, high, count):
    return np.linspace(low, high, count, endpoint=False)[:, None], np.full(count, (high - low) / count)


def _times(first, second):
    i, j = np.indices((len(first[1]), len(second[1]))).reshape(2, -1)
    return np.hstack([first[0][i], second[0][j]]), first[1][i] * second[1][j]


def _sphere(dim, count=28):
    if dim == 1:
        return _circle(2 * count)
    node, weight = np.polynomial.legendre.leggauss(count)
    angle = (node + 1) * np.pi / 2
    x, volume = _times((angle[:, None], weight * np.pi / 2 * np.sin(angle) ** (dim - 1)), _sphere(dim - 1, count))
    return np.hstack([np.cos(x[:, :1]), np.sin(x[:, :1]) * x[:, 1:]]), volume


@pytest.mark.parametrize(
    ("case", "grid"),
    [
        (Case(tr.Euclidean(1), 0.2), lambda: _line(-3, 3, 100)),
        (CASES["plane"], lambda: _times(_line(-3, 3, 80), _line(-3, 3, 80))),
        (Case(tr.Euclidean(2, box=1.0), 0.4), lambda: _times(_line(0, 1, 20), _line(0, 1, 20))),
        (Case(tr.Sphere(1), 0.3), lambda: _sphere(1)),
        (Case(tr.Sphere(2), 0.3), lambda: _sphere(2)),
        (Case(tr.Sphere(2), 5.0), lambda: _sphere(2)),
        (Case(tr.Sphere(3), 0.4), lambda: _sphere(3, 20)),
        (Case(tr.LightCone(), (0.4, 0.3)), lambda: _times(_sphere(2, 20), _line(-4, 4, 40))),
        (CASES["torus"], lambda: _times(_circle(60), _circle(60))),
    ],
)
def test_density_integrates_to_one(case, grid):
    x, volume = grid()
    kde = case.kde(case.sample(40), weights=np.arange(40.0))
    assert float(kde.density(x).numpy() @ volume) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("dim", [1, 2, 3, 5])
@pytest.mark.parametrize("bandwidth", [1e-6, 3e-4, 0.1, 2.0])
def test_one_point_on_a_sphere_is_a_von_mises_fisher_density(dim, bandwidth):
    pole = np.eye(dim + 1)[:1]
    peak = float(tr.KDE(pole, bandwidth, tr.Sphere(dim), dtype=torch.float64).log_density(pole))
    if bandwidth > 1e-3:
        assert peak == pytest.approx(stats.vonmises_fisher(pole[0], bandwidth**-2).logpdf(pole[0]), abs=1e-9)
    else:
        assert peak == pytest.approx(-dim * math.log(math.sqrt(2 * math.pi) * bandwidth), abs=1e-6)


@every_case
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 3e-4), (torch.float64, 1e-10)])
def test_tiles_agree_with_the_dense_sums(case, dtype, tolerance, device):
    case = Case(case.geometry, np.array(case.bandwidth) / 3)
    points, x = case.sample(1500), case.sample(400, seed=1, noise=0.2)
    weights = np.random.default_rng(2).lognormal(0, 2, 1500)
    reference = case.dense(points, weights=weights)
    kde = case.kde(points, weights=weights, dtype=dtype, device=device)
    outer = case.scale[:, None] * case.scale
    assert (kde.log_density(x).cpu() - reference.log_density(x)).abs().max() < tolerance
    assert ((kde.gradient(x, log=True).cpu() - reference.gradient(x, log=True)) * case.scale).abs().max() < tolerance
    assert ((kde.hessian(x, log=True).cpu() - reference.hessian(x, log=True)) * outer).abs().max() < 3 * tolerance


@pytest.mark.slow
@given(
    seed=st.integers(0, 10**6),
    count=st.integers(1, 700),
    queries=st.integers(1, 500),
    dim=st.integers(1, 4),
    spread=st.sampled_from([0.01, 1, 10, 1e4]),
    weight_range=st.sampled_from([0, 3, 60]),
    budget=st.sampled_from([2**12, 2**18, 2**26]),
)
def test_any_cloud_matches_the_definition(seed, count, queries, dim, spread, weight_range, budget):
    rng = np.random.default_rng(seed)
    points, x = (torch.tensor(spread * rng.standard_t(3, (size, dim))) for size in (count, queries))
    weights = torch.tensor(np.exp(weight_range * rng.standard_normal(count)))
    case = Case(tr.Euclidean(dim), 1.0)
    expected = naive_log_total(case, points, weights, x) - dim / 2 * math.log(2 * math.pi)
    for dtype, tolerance in ((torch.float32, 1e-4), (torch.float64, 1e-9)):
        kde = case.kde(points, weights=weights, dtype=dtype)
        kde._density.backends.tiles.budget = budget
        torch.testing.assert_close(kde.log_density(x), expected, atol=tolerance, rtol=1e-9)


def test_a_far_outlier_costs_the_other_points_no_digits():
    case = CASES["plane"]
    points, x = case.sample(501), case.sample(50, seed=1)
    spoiled = torch.cat([points, torch.tensor([[1e9, -1e9]])])
    expected = case.kde(points, dtype=torch.float64).hessian(x, log=True)
    torch.testing.assert_close(case.kde(spoiled).hessian(x, log=True), expected, atol=2e-3, rtol=0)


def test_integer_weights_are_repeated_points():
    case = CASES["sphere"]
    points, counts = case.sample(60), torch.arange(60) % 4
    repeated = case.kde(points.repeat_interleave(counts, dim=0), dtype=torch.float64)
    torch.testing.assert_close(
        case.kde(points, weights=counts, dtype=torch.float64).density(points), repeated.density(points)
    )


def test_shapes_and_precision_of_results():
    points = CASES["plane"].sample(30)
    kde = tr.KDE(points.numpy().astype(">f8")[::-1], 0.2)
    assert kde.density(points[0]).shape == ()
    assert kde.hessian(points.view(5, 6, 2)).shape == (5, 6, 2, 2)
    assert kde.gradient(points[:0]).shape == (0, 2)
    assert kde.density(points).dtype == torch.float64
    assert tr.KDE(points.float(), 0.2).density(points.float()).dtype == torch.float32
    assert torch.equal(pickle.loads(pickle.dumps(kde)).density(points), kde.density(points))


def test_an_angle_may_be_the_bandwidth():
    from astropy import units

    assert tr.KDE([[0, 0, 1]], 2 * units.deg, tr.Sphere()).bandwidth == pytest.approx(math.radians(2))
    with pytest.raises(tr.InputError, match="wrong unit"):
        tr.KDE([[0, 0, 1]], 2 * units.Mpc, tr.Sphere())


GOOD = unit_vectors(np.arange(5.0), np.arange(5.0))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"points": GOOD[:0]}, "no points"),
        ({"points": GOOD[:, :2]}, "3 coordinates"),
        ({"points": GOOD[0]}, "shape"),
        ({"points": 2 * GOOD}, "unit vectors"),
        ({"points": GOOD * np.nan}, "not finite"),
        ({"points": np.ma.masked_greater(GOOD, 0.9)}, "masked"),
        ({"points": [["a", "b", "c"]]}, "numbers"),
        *[({"bandwidth": bad}, "bandwidth") for bad in (0, -1, np.nan, np.inf, "wide", None, (1, 2), 1e-15)],
        ({"weights": [1, 1, -1, 1, 1]}, "negative"),
        ({"weights": [1, 1, np.nan, 1, 1]}, "not finite"),
        ({"weights": np.zeros(5)}, "all zero"),
        ({"weights": [1, 1]}, "one each"),
        ({"device": "cuda:99"}, "not available"),
        ({"device": "abacus"}, "not available"),
        ({"dtype": torch.float16}, "dtype"),
        ({"geometry": "sphere"}, "geometry"),
        ({"geometry": tr.Euclidean(3, box=0.1)}, "half the periodic box"),
    ],
)
def test_bad_input_gets_one_line_that_names_the_cause(change, cause):
    with pytest.raises(tr.InputError, match=cause) as caught:
        tr.KDE(**{"points": GOOD, "bandwidth": 0.1, "geometry": tr.Sphere()} | change)
    assert "\n" not in str(caught.value)
