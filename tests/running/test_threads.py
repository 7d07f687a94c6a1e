"""Threads that take whole tasks. Their number may not change an answer."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from truth import CASES, assert_same_web

import torchridge as tr
from torchridge._compute.threads import chunks, each, task_threads
from torchridge._sums.backends import Backends


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def on_a_new_thread(work):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


def test_tasks_run_side_by_side_on_one_thread_each_and_in_the_callers_mode(threads):
    threads(3)
    meeting = threading.Barrier(3, timeout=60)

    def task(number):
        meeting.wait()
        return number, torch.get_num_threads(), torch.is_inference_mode_enabled(), sum(each(abs, range(-number, 0)))

    with task_threads(), torch.inference_mode():
        assert each(task, range(6)) == [(number, 1, True, number * (number + 1) // 2) for number in range(6)]
        assert on_a_new_thread(torch.get_num_threads) == 3
    assert torch.get_num_threads() == on_a_new_thread(torch.get_num_threads) == 3


def test_no_helper_is_still_starting_when_its_tasks_are_done(threads):
    """While one starts, a new thread of the caller's would inherit its count."""
    threads(3)
    for _ in range(50):
        with task_threads():
            each(abs, range(2))
            assert {on_a_new_thread(torch.get_num_threads) for _ in range(5)} == {3}


def test_an_error_in_any_task_reaches_the_caller_and_leaves_no_thread(threads):
    threads(2)
    before, begun = threading.active_count(), []

    def task(number):
        begun.append(number)
        return 1 / (number - 3)

    with pytest.raises(ZeroDivisionError), task_threads():
        each(task, range(10**6))
    with pytest.raises(ZeroDivisionError), task_threads():
        each(lambda count: each(task, range(count)), [2, 5])
    assert len(begun) < 10**6 and threading.active_count() == before and torch.get_num_threads() == 2


@pytest.mark.parametrize(("count", "most"), [(0, 5), (1, 5), (10, 5), (11, 5), (7, 0)])
def test_chunks_part_the_rows_evenly(count, most):
    parts = [range(count)[some] for some in chunks(count, most)]
    assert [row for part in parts for row in part] == list(range(count))
    assert max(map(len, parts)) <= min(max(most, 1), min(map(len, parts)) + 1)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"backend": "fused"}, {"backend": "tensor"}, {"recipe": "auto"}], ids=str)
@pytest.mark.parametrize("name", ["box", "sky"])
def test_a_web_is_the_same_on_any_number_of_threads(name, options, threads):
    mock = tr.mocks.voronoi_box(4000) if name == "box" else tr.mocks.voronoi_sky(4000)
    options = options | {
        "geometry": mock.geometry,
        "bootstrap": 3,
        "bootstrap_batch": 1,
        "device": "cpu",
        "bandwidth_scale": 0.25,
    }
    threads(3)
    web = tr.find_filaments(mock.points, **options)
    assert len(web.filaments) > 20
    threads(1)
    assert_same_web(tr.find_filaments(mock.points, **options), web)


def test_all_of_torchs_threads_are_used(threads):
    threads(12)
    meeting = threading.Barrier(12, timeout=60)
    with task_threads():
        assert sorted(each(lambda _: meeting.wait(), range(12))) == list(range(12))


@pytest.mark.parametrize("method", ["ridges", "gradients"])
def test_fused_results_do_not_depend_on_the_number_of_threads(method, threads):
    def work():
        points = CASES["box"].sample(20_000, noise=0.5).requires_grad_(method == "gradients")
        found = tr.find_ridges(tr.KDE(points, 0.03, CASES["box"].geometry, backend="fused"), points.detach()).points
        return torch.autograd.grad(found.square().sum(), points)[0] if method == "gradients" else found

    threads(1)
    alone = work()
    threads(5)
    assert alone.abs().max() > 0
    assert torch.equal(work(), alone)


def test_replicates_that_share_a_kernel_are_denoised_as_those_that_do_not(monkeypatch):
    points, options = (
        tr.mocks.voronoi_sky(3000).points,
        {"geometry": "sphere", "bootstrap": 8, "graph": False, "nodes": False},
    )
    weights, made, shared_kernel = torch.linspace(1, 3, 3000), [], Backends.shared_kernel
    monkeypatch.setattr(Backends, "shared_kernel", lambda self: made.append(shared_kernel(self)) or made[-1])
    shared = tr.find_filaments(points, weights=weights, **options).ridge["UNCERTAINTY"]
    monkeypatch.setattr(Backends, "shared_kernel", lambda self: None)
    apart = tr.find_filaments(points, weights=weights, **options).ridge["UNCERTAINTY"]
    assert made[0] is not None and np.quantile(np.abs(shared.value / apart.value - 1), 0.9) < 0.01
