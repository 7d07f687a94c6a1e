import gc
import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, settings

from torchridge._geometry.sky import unit_vectors
from torchridge._sums.backends import Backends

settings.register_profile(
    "quick", max_examples=20, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:  # Workers that each spin on every core are slower than one.
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


def pytest_collection_finish(session):
    """The collector need not walk torch's and astropy's modules again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


def pytest_addoption(parser):
    default = "cuda" if torch.cuda.is_available() else None
    parser.addoption("--device", default=default, help="a device to test besides the CPU (default: cuda, if present)")


@pytest.fixture(params=["cpu", "accelerator"])
def device(request):
    name = "cpu" if request.param == "cpu" else request.config.getoption("--device")
    if name is None:
        pytest.skip("no GPU, and no --device")
    return torch.device(name)


@pytest.fixture(scope="session")
def shared():
    if "TORCHRIDGE_SHARED" not in os.environ:
        pytest.skip("TORCHRIDGE_SHARED does not name the folder of real data")
    return Path(os.environ["TORCHRIDGE_SHARED"])


@pytest.fixture(scope="session")
def sdss(shared):
    """The SDSS slice and its published results."""
    path = shared / "data" / "sdss_z005.txt"
    table = np.loadtxt(path, skiprows=1)
    published = {key: value[()] for key, value in np.load(shared / "data" / "sdss_z005_published.npz").items()}
    return SimpleNamespace(path=path, angles=table[:, :2], points=unit_vectors(*table[:, :2].T), **published)


@pytest.fixture
def always_raster(monkeypatch):
    """Samples small enough for tests would not all repay one."""
    choice = Backends.choice
    monkeypatch.setattr(
        Backends,
        "choice",
        lambda self, *count: (
            choice(self, *count) if self._fault("raster") or self.needs.backend == "dense" else "raster"
        ),
    )
