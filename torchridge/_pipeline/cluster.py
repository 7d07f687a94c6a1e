"""Dask clusters as executors, and the GPU of each of their workers."""

import contextlib
import logging
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import Executor
from functools import partial
from typing import Any

import torch

from torchridge._errors import InputError
from torchridge._options import ClusterOptions

PATIENCE = 5.0  # Seconds between looks at whether a cluster has any worker.
_CONNECT_SECONDS = 20
_BEFORE_SPAWNING = "distributed.nanny.pre-spawn-environ"
# Only a dashboard would show what these measure.
_WITHOUT_DASHBOARD = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
}


@contextlib.contextmanager
def dask_executor(options: ClusterOptions) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--workers and --scheduler need Dask; install torchridge's extra 'dask'") from error
    with contextlib.ExitStack() as stack:
        address = stack.enter_context(_local_cluster(options.workers)) if options.workers else options.scheduler
        try:
            # Local workers can always be reached, so their results need not pass through the scheduler.
            is_direct = True if options.workers else None
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False, direct_to_workers=is_direct)
            stack.enter_context(client)
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(
                f"cannot reach a Dask scheduler at {address}; check the address, and that it runs"
            ) from error
        yield client.get_executor(pure=False)


@contextlib.contextmanager
def _local_cluster(workers: int) -> Iterator[Any]:
    """A worker may import torch as it is spawned, so its threads are set before that, in this process."""
    import dask.config
    from distributed import LocalCluster

    threads = str(max(1, torch.get_num_threads() // workers))
    variables = {"OMP_NUM_THREADS": threads, "MKL_NUM_THREADS": threads}
    with (
        _environment(variables, [*dask.config.get(_BEFORE_SPAWNING), "PYTHONHASHSEED", "__DASK_PARENT_PID"]),
        dask.config.set(_WITHOUT_DASHBOARD),
        tempfile.TemporaryDirectory(prefix="torchridge-", ignore_cleanup_errors=True) as folder,
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
            local_directory=folder,
        ) as cluster,
    ):
        yield cluster


@contextlib.contextmanager
def _environment(variables: dict[str, str], also_restored: list[str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in (*variables, *also_restored)}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def sent_once(executor: Executor, value: Any) -> Any:
    """What to pass to many tasks. On Dask it is a task's result, which unlike scattered data outlives a lost worker."""
    client = _client_of(executor)
    return value if client is None else client.submit(partial(_same, value), pure=False)


def lacks_workers(executor: Executor) -> bool:
    client = _client_of(executor)
    return client is not None and not client.nthreads()


def worker_count(executor: Executor) -> int:
    """The tasks that it can run at once, as far as it tells."""
    client = _client_of(executor)
    return max(sum(client.nthreads().values()), 1) if client else getattr(executor, "_max_workers", os.cpu_count() or 1)


def _client_of(executor: Executor) -> Any:
    return getattr(executor, "_client", None) if type(executor).__module__.startswith("distributed.") else None


def _same(value: Any) -> Any:
    return value


def worker_device(device: str) -> str:
    """On a Dask worker that sees several GPUs, the one that goes with the number at the end of its name."""
    if device not in ("auto", "cuda") or "distributed" not in sys.modules or torch.cuda.device_count() < 2:
        return device
    try:
        worker = sys.modules["distributed"].get_worker()
    except ValueError:
        return device
    if "dask_cuda" in sys.modules or _are_rotated(os.environ.get("CUDA_VISIBLE_DEVICES", "")):
        return "cuda:0"
    # A worker without a name is known by its address, whose port says nothing of its place on the host.
    number = None if "://" in str(worker.name) else re.search(r"\d+$", str(worker.name))
    return f"cuda:{(int(number[0]) if number else os.getpid()) % torch.cuda.device_count()}"


def _are_rotated(visible: str) -> bool:
    """As dask-cuda lists them, with the worker's own GPU first."""
    numbers = [int(part) for part in visible.split(",") if part.strip().isdigit()]
    first = numbers.index(min(numbers)) if numbers else 0
    return first > 0 and numbers[first:] + numbers[:first] == sorted(numbers)
