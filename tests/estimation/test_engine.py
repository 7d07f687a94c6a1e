"""The choice of back end, and randoms, through `KDE`."""

import numpy as np
import pytest
import torch
from truth import CASES, Case, naive_log_total, onto, patch, share_within

import torchridge as tr


def uniform(count, side, dim=3):
    return np.random.default_rng(0).uniform(0, side, (count, dim))


@pytest.mark.parametrize(
    ("points", "options", "expected"),
    [
        (uniform(100, 10), {}, "fused"),
        (uniform(20_000, 70), {"dtype": torch.float64}, "tiles"),
        (uniform(20_000, 70), {}, "fused"),
        (uniform(20_000, 70), {"backend": "tensor"}, "tiles"),
        (uniform(100_000, 12), {}, "raster"),
        (uniform(20_000, 50, 2), {}, "fused"),
        (uniform(20_000, 50, 2), {"backend": "tensor"}, "raster"),
        (uniform(200_000, 30, 2), {}, "raster"),
        (uniform(20_000, 10, 5), {}, "tiles"),
    ],
)
def test_it_says_which_back_end_it_chose(points, options, expected):
    assert tr.KDE(points, 1.0, **options).backend == expected


@pytest.mark.parametrize(
    ("backend", "sums"),
    [
        ("dense", "Dense"),
        ("tiles", "Tiled"),
        ("fused", "Fused"),
        ("raster", "Raster"),
        ("lists", "Raster"),
        ("grid", "Raster"),
    ],
)
def test_each_named_back_end_gives_the_same_density(backend, sums):
    case = CASES["plane"]
    points, x = case.sample(3000), case.sample(50, seed=1)
    kde = case.kde(points, backend=backend)
    assert kde.backend == backend
    assert type(kde._density.sums()).__name__ == f"{sums}Sums"
    expected = naive_log_total(case, points, torch.ones(3000).double(), x) - np.log(2 * np.pi * case.bandwidth**2)
    torch.testing.assert_close(kde.log_density(x), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (uniform(50, 5), {"backend": "fast"}, "must be one of 'auto', 'tensor'"),
        (uniform(50, 5), {"backend": "fused", "dtype": torch.float64}, "needs dtype=torch.float32"),
        (uniform(50, 5, 5), {"backend": "fused"}, "at most 4 coordinates"),
        (uniform(50, 5, 1), {"backend": "raster"}, "needs 2 or 3 coordinates"),
        (uniform(50, 1e4), {"backend": "raster"}, "too much memory"),
        (uniform(50, 5), {"randoms": uniform(50, 5, 2)}, "randoms must be rows of 3"),
        (uniform(50, 5), {"randoms": np.full((5, 3), np.nan)}, "randoms has 5 rows"),
        (uniform(50, 5), {"randoms": np.zeros((0, 3))}, "there are no randoms"),
        (uniform(50, 5), {"randoms": np.zeros((2, 5, 3))}, "one catalogue"),
        (uniform(50, 5), {"randoms": tr.KDE(uniform(5, 5), 1.0, tr.Euclidean(3, box=5))}, "must be on Euclidean"),
    ],
)
def test_what_cannot_serve_is_refused(points, options, message):
    with pytest.raises(tr.InputError, match=message):
        tr.KDE(points, 1.0, **options)


@pytest.mark.parametrize("name", ["plane", "box", "sphere", "cone"])
def test_with_randoms_it_is_the_ratio_of_two_densities(name):
    case = CASES[name]
    points, randoms, x = case.sample(100), case.sample(300, seed=1, noise=0.3), case.sample(20, seed=2, noise=0.6)
    above, below = case.dense(points), case.dense(randoms, weights=torch.linspace(1, 3, 300))
    ratio = case.kde(points, randoms=below, dtype=torch.float64)
    torch.testing.assert_close(ratio.log_density(x), above.log_density(x) - below.log_density(x))
    for method in ("gradient", "hessian"):
        found, first, second = (getattr(each, method)(x, log=True) for each in (ratio, above, below))
        torch.testing.assert_close(found, first - second)
    torch.testing.assert_close(case.kde(points, randoms=points).density(x), torch.ones(20).double())
    batch = case.kde([points, randoms], randoms=randoms, dtype=torch.float64).density(x)
    torch.testing.assert_close(
        batch, torch.stack([case.dense(points, randoms=randoms).density(x), torch.ones(20).double()])
    )


@pytest.mark.parametrize("name", ["box", "sphere"])
@pytest.mark.parametrize("method", ["density", "hessian"])
def test_gradients_reach_the_randoms_too(name, method):
    case = CASES[name]

    def function(x, points, randoms, width):
        kde = tr.KDE(
            onto(case.geometry, points), width, case.geometry, dtype=torch.float64, randoms=onto(case.geometry, randoms)
        )
        return getattr(kde, method)(onto(case.geometry, x))

    inputs = (case.sample(2, seed=2), case.sample(6), case.sample(9, seed=1), torch.tensor(2 * case.bandwidth).double())
    assert torch.autograd.gradcheck(function, [part.requires_grad_() for part in inputs], fast_mode=True)


def test_the_ridge_of_a_ratio_has_its_closed_form_and_derivative():
    """A selection exp(k y) moves a Gaussian filament of unit width by k. Smoothed, its variance is two."""
    along, across = (part.ravel() for part in np.meshgrid(np.arange(-8, 8.1, 0.5), np.arange(-8, 8.1, 0.5)))
    grid, selection, case = (
        torch.tensor(np.column_stack([along, across])),
        np.exp(0.2 * across),
        Case(tr.Euclidean(2), 1.0),
    )
    centre = torch.tensor(0.0, dtype=torch.float64, requires_grad=True)
    weights, start = torch.exp(-((grid[:, 1] - centre) ** 2) / 2) * torch.tensor(selection), [[0.0, 1.0]]
    options = {"weights": weights, "dtype": torch.float64}
    assert tr.find_ridges(case.kde(grid, **options), start).points[0, 1].item() == pytest.approx(0.2, abs=1e-5)
    # Dividing by the selection moves it back by k times that variance.
    found = tr.find_ridges(case.kde(grid, randoms=case.kde(grid, weights=selection), **options), start).points[0, 1]
    assert found.item() == pytest.approx(0.2 - 0.2 * 2, abs=1e-5)
    assert torch.autograd.grad(found, centre)[0].item() == pytest.approx(1, abs=1e-5)


def test_the_recipe_and_the_kde_find_one_ridge_against_randoms():
    points, randoms = tr.mocks.voronoi_sky(1500, ra=(100, 130), dec=(0, 25)).points, patch(4000, (100, 130), (0, 25))
    options = {"bandwidth": 0.02, "start": "galaxies", "denoise": "none", "graph": False, "nodes": False}
    web = tr.find_filaments(points, geometry="sphere", randoms=randoms, **options)
    used = points[web.galaxies["USED"].tolist()]
    found = tr.find_ridges(tr.KDE(used, 0.02, tr.Sphere(), randoms=randoms), points[web.ridge["START"].tolist()])
    assert len(web.ridge) > 1300 and share_within((found.points - web.points()).norm(dim=1) / 0.02, 0.01) >= 0.995
