import runpy
from pathlib import Path

import pytest
import torch
from truth import CASES, naive_log_total, onto

import torchridge as tr

MAIN = pytest.mark.parametrize("name", ["plane", "space", "box", "sphere", "cone"])


def leaves(case, count):
    widths = torch.tensor(case.bandwidth, dtype=torch.float64)
    return [part.requires_grad_() for part in (case.sample(count), torch.linspace(0.5, 2, count).double(), widths)]


def estimate(case, points, weights, widths, dtype=torch.float64):
    return tr.KDE(onto(case.geometry, points), widths, case.geometry, weights, dtype=dtype)


@MAIN
@pytest.mark.parametrize("method", ["density", "log_density", "gradient", "hessian"])
def test_gradcheck(name, method):
    case = CASES[name]

    def function(x, *parts):
        return getattr(estimate(case, *parts), method)(onto(case.geometry, x))

    inputs = (case.sample(2, seed=1).requires_grad_(), *leaves(case, 6))
    assert torch.autograd.gradcheck(function, inputs, fast_mode=method != "density")


@pytest.mark.parametrize("name", ["plane", "box", "sphere", "three-sphere", "cone"])
def test_second_derivatives_of_the_density(name):
    case = CASES[name]
    inputs = (case.sample(2, seed=1).requires_grad_(), *leaves(case, 5))
    assert torch.autograd.gradgradcheck(
        lambda x, *parts: estimate(case, *parts).log_density(onto(case.geometry, x)), inputs, fast_mode=name != "plane"
    )


@MAIN
@pytest.mark.parametrize("budget", [2**16, 2**26])
def test_tuned_gradients_match_the_definition(name, budget):
    case = CASES[name]
    (points, weights, widths), x = leaves(case, 200), case.sample(200, seed=1)
    kde = estimate(case, points, weights, widths, torch.float32)
    kde._density.backends.tiles.budget = budget
    ours = torch.autograd.grad(kde.log_density(x).sum(), (points, weights))
    expected = torch.autograd.grad(
        naive_log_total(case, onto(case.geometry, points), weights, x).sum(), (points, weights)
    )
    for own, other in zip(ours, expected, strict=True):
        torch.testing.assert_close(own, other, rtol=0, atol=1e-3 * float(other.abs().max()))


def test_a_weight_of_zero_has_its_gradient():
    case = CASES["plane"]
    points, x = case.sample(20), case.sample(5, seed=1)
    weights = (torch.arange(20) % 3).double().requires_grad_()
    (ours,) = torch.autograd.grad(case.kde(points, weights=weights, dtype=torch.float64).log_density(x).sum(), weights)
    kernel = torch.exp(-torch.cdist(x, points).square() / (2 * case.bandwidth**2))
    torch.testing.assert_close(ours, torch.autograd.grad((kernel @ weights / weights.sum()).log().sum(), weights)[0])


@MAIN
@pytest.mark.parametrize("options", [{}, {"metric": "bandwidth"}, {"log_density": False}, {"modes": True}], ids=str)
def test_implicit_gradients_match_finite_differences(name, options):
    case = CASES[name]

    def solve(start, *parts):
        kde, limits = estimate(case, *parts), {"tol": 1e-13, "max_iter": 5000}
        return (
            tr.find_modes(kde, start, **limits)
            if "modes" in options
            else tr.find_ridges(kde, start, **options, **limits)
        )

    parts, generator = leaves(case, 80), torch.Generator().manual_seed(0)
    found = solve(case.sample(5, seed=1, noise=0.03), *parts)
    assert not found.degenerate.any()
    turns = [
        torch.randn(part.shape, dtype=torch.float64, generator=generator) * (0.1 if part.ndim else 0.01)
        for part in parts
    ]
    with torch.no_grad():
        plus, minus = (
            solve(found.points, *(part + step * turn for part, turn in zip(parts, turns, strict=True)))
            for step in (1e-5, -1e-5)
        )
    probe = torch.randn(found.points.shape, dtype=torch.float64, generator=generator)
    for field in ("points",) if "modes" in options else ("points", "eigenvalues", "tangent"):
        value, change = getattr(found, field), (getattr(plus, field) - getattr(minus, field)) / 2e-5
        weight = probe[:, : value.shape[1]]
        slopes = torch.autograd.grad((value * weight).sum(), parts, retain_graph=True)
        predicted = sum(float((slope * turn).sum()) for slope, turn in zip(slopes, turns, strict=True))
        assert predicted == pytest.approx(float((change * weight).sum()), rel=1e-4, abs=1e-7)


def test_degenerate_points_are_flagged_and_finite():
    points = torch.zeros(3, 2, dtype=torch.float64, requires_grad=True)
    ridges = tr.find_ridges(tr.KDE(points, 1.0), [[0.0, 0.0], [0.5, 0.2], [1e4, 0.0]])
    assert ridges.degenerate.all()
    (ridges.points.sum() + ridges.tangent.sum() + ridges.eigenvalues.sum()).backward()
    assert points.grad.isfinite().all()


def test_saved_memory_does_not_grow_with_the_steps():
    case = CASES["sphere"]

    def saved(tol):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda tensor: (sizes.append(tensor.numel()), tensor)[1], lambda tensor: tensor
        ):
            ridges = tr.find_ridges(estimate(case, *leaves(case, 200)), case.sample(30, seed=1), tol=tol)
        return sum(sizes), int(ridges.iterations.sum())

    (few, few_steps), (many, many_steps) = saved(1e-2), saved(1e-12)
    assert many_steps > 4 * few_steps and many <= 1.05 * few


class TestWebFeatures:
    def test_a_straight_filament(self):
        along = torch.linspace(-10, 10, 400).double()
        points = torch.stack([along, 0.3 * (-1) ** torch.arange(400)], dim=1)
        layer = tr.nn.WebFeatures(1.0, tr.Euclidean(2))
        features = dict(zip(layer.feature_names, layer(points)[150:250].T, strict=True))
        torch.testing.assert_close(features["log_density"], tr.KDE(points, 1.0).log_density(points)[150:250])
        for name, value in {
            "distance": 0.3,
            "direction_1": 0,
            "eigenvalue_0": 0,
            "eigenvalue_1": -0.91,
            "valid": 1,
        }.items():
            assert (features[name] - value).abs().max() < 2e-3

    @pytest.mark.parametrize("name", ["plane", "sphere", "cone"])
    def test_batches_and_gradients(self, name):
        case = CASES[name]
        layer = tr.nn.WebFeatures(case.bandwidth, case.geometry, learn_bandwidth=True)
        catalogues = [case.sample(size, seed=size).float().requires_grad_() for size in (60, 90)]
        ragged, stacked = layer(catalogues), layer(torch.stack([catalogues[0], catalogues[1][:60]]))
        assert [part.shape for part in ragged] == [(60, layer.out_features), (90, layer.out_features)]
        assert stacked.dtype == torch.float32
        torch.testing.assert_close(stacked[0], ragged[0], atol=5e-3, rtol=0)
        torch.cat(ragged).square().sum().backward()
        for gradient in (layer.log_bandwidth.grad, *(each.grad for each in catalogues)):
            assert gradient.isfinite().all() and gradient.abs().max() > 0


@pytest.mark.slow
def test_the_example_recovers_its_parameter():
    example = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "fit_by_gradient.py"))
    assert example["main"](steps=25) == pytest.approx(example["TRUE_WIDTH"], rel=0.08)
