"""The short cuts of the float32 path, each against the plain step."""

from dataclasses import replace

import pytest
import torch
from truth import CASES, share_within

from torchridge._estimation.acceleration import LOOSE
from torchridge._estimation.iterate import Stopping, iterate
from torchridge._estimation.steps import StepRule, TrustRegionRule
from torchridge._sums.interface import Request


def problem(name, count):
    case = CASES[name]
    kde = case.kde(case.sample(150, noise=0.3), dtype=torch.float64)
    return kde._density, kde._query(case.sample(count, seed=1, noise=0.35), "start")[1]


@pytest.mark.parametrize("name", ["plane", "sphere", "space", "cone", "three-sphere"])
@pytest.mark.parametrize("log", [True, False])
def test_the_step_without_eigenvectors_is_the_same_step(name, log):
    density, start = problem(name, 300)
    moments, plain = density.sums().moments(start, Request(2)), StepRule(density.space, 1, False, log)
    found = replace(plain, tuned=True).step(start.y, moments)
    torch.testing.assert_close(found, plain.step(start.y, moments), atol=1e-9, rtol=0)


@pytest.mark.parametrize(("name", "dim"), [("plane", 0), ("plane", 1), ("sphere", 1), ("space", 1), ("space", 2)])
def test_leaps_save_steps_and_land_where_plain_steps_do(name, dim):
    density, start = problem(name, 600)
    plain, stopping = StepRule(density.space, dim, False), Stopping(1e-5, 1000)
    rules = (plain, replace(plain, tuned=True), replace(plain, tuned=True, path_tolerance=LOOSE))
    slow, fast, loose = (iterate(density.sums(), start, rule, stopping) for rule in rules)
    assert share_within((fast.y - slow.y).norm(dim=0)[slow.converged], 0.01) >= 0.995
    assert loose.iterations.sum() <= fast.iterations.sum() < 0.7 * slow.iterations.sum()
    assert fast.converged[slow.converged].all() and loose.converged[slow.converged].all()


@pytest.mark.parametrize("name", ["plane", "sphere", "box", "cone", "four"])
def test_newtons_steps_reach_the_modes_of_mean_shift_sooner(name):
    density, start = problem(name, 400)
    plain = iterate(density.sums(), start, StepRule(density.space, 0, False), Stopping(1e-8, 5000))
    newton = iterate(density.sums(), start, TrustRegionRule(density.space, 0, True), Stopping(1e-4, 100))
    assert newton.converged.all() and newton.iterations.double().mean() < 15
    assert share_within(CASES[name].gap(*(density.space.native(each.y) for each in (newton, plain))), 1e-3) >= 0.98
