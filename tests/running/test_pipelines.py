"""The library inside training loops, compilers and clusters."""

import errno
import os
import re
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import MagicMock

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from truth import CASES, share_within

import torchridge as tr
from torchridge._cli.main import main
from torchridge._compute import device as devices
from torchridge._options import ClusterOptions
from torchridge._pipeline import cluster, survey
from torchridge._sums import backends


@pytest.mark.parametrize("width", [2.0, 0.3, 0.01, 1e-3])
@pytest.mark.parametrize("geometry", [tr.Euclidean(3), tr.Sphere()], ids=str)
def test_derivatives_in_the_bandwidth_match_the_closed_form(geometry, width):
    bandwidth, pole = torch.tensor(width, dtype=torch.float64, requires_grad=True), torch.eye(3)[:1].double()
    ours = tr.KDE(pole, bandwidth, geometry, dtype=torch.float64).log_density(pole)[0]
    is_flat = geometry == tr.Euclidean(3)
    exact = -3 * bandwidth.log() if is_flat else -2 * bandwidth.log() - (-(-2 / bandwidth**2).expm1()).log()
    for _ in range(2):
        ours, exact = (torch.autograd.grad(each, bandwidth, create_graph=True)[0] for each in (ours, exact))
        assert ours.item() == pytest.approx(exact.item(), rel=1e-5)


@pytest.mark.parametrize("through_data", [False, True])
@pytest.mark.parametrize("moved", ["points", "weights", "bandwidth", "randoms"])
def test_an_estimate_follows_an_optimiser(moved, through_data):
    case = CASES["plane"]
    given = {
        "points": case.sample(40),
        "weights": torch.linspace(1, 2, 40).double(),
        "bandwidth": torch.tensor(0.3).double(),
        "randoms": case.sample(200, seed=2, noise=0.5),
    }
    leaf, x = given[moved].requires_grad_(), case.sample(5, seed=1)
    kde = tr.KDE(**given, dtype=torch.float64)
    kde.density(x).sum().backward()
    with torch.no_grad():
        (leaf.data if through_data else leaf).add_(0.1)
        kde.density(x)  # A look without a graph must not cost the later ones theirs.
    for measure in (lambda own: own.density(x), lambda own: tr.find_ridges(own, x).points):
        ours, fresh = measure(kde), measure(tr.KDE(**given, dtype=torch.float64))
        torch.testing.assert_close(ours, fresh)
        torch.testing.assert_close(*(torch.autograd.grad(each.sum(), leaf)[0] for each in (ours, fresh)))


def test_an_estimate_keeps_plain_tensors_as_they_were():
    points, weights = CASES["plane"].sample(40), torch.ones(40).double()
    x, kde = points[:5].clone().requires_grad_(), tr.KDE(points, 0.3, weights=weights)
    before = kde.density(x), torch.autograd.grad(kde.density(x).sum(), x)[0]
    points.add_(0.2), weights.mul_(3)
    torch.testing.assert_close((kde.density(x), torch.autograd.grad(kde.density(x).sum(), x)[0]), before)


@pytest.mark.slow
def test_a_compiled_model_may_hold_the_layer():
    model = torch.nn.Sequential(tr.nn.WebFeatures(0.2, tr.Euclidean(2), learn_bandwidth=True), torch.nn.Tanh())
    points, results = CASES["plane"].sample(80).float().requires_grad_(), []
    for each in (model, torch.compile(model, backend="aot_eager")):
        features = each(points)
        results.append([features, *torch.autograd.grad(features.sum(), [points, *model.parameters()])])
    torch.testing.assert_close(*results)


def test_a_gpu_without_kernels_is_passed_over(monkeypatch):
    ones = torch.ones

    def no_kernel(values):
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch, "ones", lambda count, device: ones(count))
    monkeypatch.setattr(torch.Tensor, "exp2", no_kernel)
    with pytest.warns(UserWarning, match="no kernel image.*so the CPU is used"):
        assert devices.resolve_device("auto").type == "cpu"
    with pytest.raises(tr.InputError, match="no kernel image"):
        devices.resolve_device("cuda")


def test_a_torch_that_lacks_kernels_for_mps_is_refused_at_once(monkeypatch):
    def missing(*_):
        raise NotImplementedError("The operator 'aten::scatter_reduce' is not currently implemented for the MPS device")

    monkeypatch.setattr(devices, "_WITHOUT_FLOAT64", ("cpu",))
    assert devices.resolve_device("cpu").type == "cpu"
    monkeypatch.setattr(torch.Tensor, "scatter_reduce", missing)
    with pytest.raises(tr.InputError, match=r"scatter_reduce.*upgrade torch"):
        devices.resolve_device("cpu")


@pytest.mark.parametrize("backend", ["raster", "tensor"])
@pytest.mark.parametrize("error", [torch.cuda.OutOfMemoryError("simulated"), RuntimeError("MPS backend out of memory")])
def test_a_raster_that_does_not_fit_is_tried_once(backend, error, monkeypatch):
    case, tries = CASES["plane"], []

    def full(*_):
        tries.append(1)
        raise error

    points, start = case.sample(1000), case.sample(200, seed=1)
    expected = tr.find_ridges(case.kde(points, backend=backend), start)
    monkeypatch.setattr(backends, "RasterSums", full)
    found = tr.find_ridges(kde := case.kde(points, backend=backend), start)
    assert (len(tries), kde.backend) == (1, "tiles")
    assert share_within(case.gap(found.points, expected.points), 0.01) >= 0.995


@pytest.mark.parametrize(
    "error", [torch.cuda.OutOfMemoryError("simulated"), RuntimeError("DefaultCPUAllocator: can't allocate memory")]
)
def test_the_command_says_in_one_line_that_memory_ran_out(error, tmp_path, monkeypatch, capsys):
    def full(*_, **__):
        raise error

    monkeypatch.setattr(tr, "find_filaments", full)
    assert main(["find", "galaxies.csv", "-o", str(tmp_path / "web.fits")]) == 1
    assert capsys.readouterr().err.startswith("torchridge: error: out of memory; ")


@pytest.mark.parametrize("code", [errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EIO])
def test_a_result_outlives_only_a_sync_that_is_unsupported(code, tmp_path, monkeypatch):
    def sync(descriptor):
        raise OSError(code, os.strerror(code))

    web, path = tr.find_filaments(tr.mocks.circle(200).points, geometry="sphere", graph=False), tmp_path / "web.fits"
    monkeypatch.setattr(os, "fsync", sync)
    if code == errno.EIO:
        with pytest.raises(OSError, match="cannot write"):
            web.write(path)
        assert not list(tmp_path.iterdir())
    else:
        web.write(path)
        assert len(tr.read_web(path).ridge) == len(web.ridge) > 0


@pytest.mark.parametrize("is_imported", [False, True])
def test_dask_cudas_workers_use_every_gpu(is_imported, monkeypatch):
    monkeypatch.setattr("torch.cuda.device_count", lambda: 4)
    names, used = [f"GPU-{letter}" for letter in "cadb"] if is_imported else list("0123"), []
    if is_imported:
        monkeypatch.setitem(sys.modules, "dask_cuda", object())
    for number in range(4):
        visible = names[number:] + names[:number]
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", ",".join(visible))
        monkeypatch.setattr("distributed.get_worker", lambda number=number: type("Worker", (), {"name": number}))
        used.append(visible[int(cluster.worker_device("auto").removeprefix("cuda:"))])
    assert used == names


def test_local_workers_get_their_threads_and_leave_the_environment_alone(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 6)
    monkeypatch.setenv("OMP_NUM_THREADS", "6")
    before = dict(os.environ)
    with cluster.dask_executor(ClusterOptions(workers=2)) as executor:
        # The environment with which the process began, on Linux, before any module could be imported.
        first = executor.submit(lambda: __import__("psutil").Process().environ()["OMP_NUM_THREADS"]).result()
    assert first == "3" and dict(os.environ) == before


@pytest.mark.slow
def test_a_survey_says_that_it_has_no_workers_and_sends_its_randoms_once(tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    rng, sizes = np.random.default_rng(0), []
    galaxies = {"ra": rng.uniform(10, 30, 900), "dec": rng.uniform(0, 20, 900), "z": rng.uniform(0.01, 0.04, 900)}
    randoms = {"ra": rng.uniform(10, 30, 9000), "dec": rng.uniform(0, 20, 9000)}
    options = {"randoms": randoms, "shell_dz": 0.01, "bandwidth": "2deg", "graph": False}
    monkeypatch.setattr(survey, "PATIENCE", 0.1)
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, local_directory=str(tmp_path / "dask"), **settings) as local,
        Client(local, set_as_default=False) as client,
        ThreadPoolExecutor(1) as driver,
        warnings.catch_warnings(record=True, action="always") as told,
    ):
        executor = client.get_executor(pure=False)
        submit = executor.submit
        executor.submit = lambda call, inputs, *rest: (sizes.append(inputs.randoms), submit(call, inputs, *rest))[1]
        running, deadline = driver.submit(tr.run_survey, galaxies, tmp_path / "out", executor=executor, **options), 600
        while not (is_told := any("no workers" in str(each.message) for each in told)) and (deadline := deadline - 1):
            time.sleep(0.1)
        local.scale(1)
        web = running.result(timeout=180)
    assert is_told and sizes == [None] * 3
    np.testing.assert_allclose(web.ridge["RA"], tr.run_survey(galaxies, tmp_path / "alone", **options).ridge["RA"])


def test_the_manuals_slurm_jobs_have_a_wall_time_and_use_their_cpus(monkeypatch):
    manual, jobs = (Path(__file__).parents[2] / "docs" / "surveys.md").read_text(), MagicMock()
    monkeypatch.setitem(sys.modules, "dask_jobqueue", jobs)
    monkeypatch.setitem(sys.modules, "distributed", MagicMock())
    monkeypatch.setattr(tr, "run_survey", MagicMock())
    exec(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1], {})
    settings = jobs.SLURMCluster.call_args.kwargs
    assert settings["walltime"] and f"OMP_NUM_THREADS={settings['job_cpu']}" in settings["job_script_prologue"][0]


def test_mps_needs_no_scatter_reduce_of_int64(monkeypatch):
    class LikeMostMacs(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
            if "scatter_reduce" in str(operation) and arguments[0].dtype == torch.int64:
                raise RuntimeError("not supported for torch.int64")
            return operation(*arguments, **keywords or {})

    with LikeMostMacs():
        web = tr.find_filaments(tr.mocks.cross(300).points, geometry="sphere", bandwidth="4deg", backend="tensor")
        monkeypatch.setattr(devices, "_WITHOUT_FLOAT64", ("cpu",))
        assert devices.resolve_device("cpu").type == "cpu"
    assert web.filaments["SIGNIFICANT"].any()


def test_tf32_stays_off_until_the_last_of_overlapping_calls_ends():
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("high")
    entered, may_leave = threading.Event(), threading.Event()

    def first_call():
        with devices.computing_on(devices.HOST):
            entered.set()
            may_leave.wait(20)

    try:
        (first := threading.Thread(target=first_call)).start()
        entered.wait(20)
        with devices.computing_on(devices.HOST):
            may_leave.set()
            first.join()
            assert torch.backends.cuda.matmul.fp32_precision == "ieee"
        assert torch.backends.cuda.matmul.fp32_precision == "tf32"
    finally:
        torch.set_float32_matmul_precision(before)
