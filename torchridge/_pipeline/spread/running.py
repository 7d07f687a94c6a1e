"""Tasks on an executor, or one after another. Only a few jobs exist at a time, since each holds a region's galaxies."""

import contextlib
import ctypes
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from torchridge._display import log_line, progress_bar
from torchridge._pipeline.cluster import PATIENCE, lacks_workers, sent_once, worker_count, worker_device
from torchridge._pipeline.spread.work_folder import WorkFolder
from torchridge._web.regions.local import Setting
from torchridge._web.regions.tasks import Arrays, Kept

_Result = TypeVar("_Result")
Outcome = Callable[[], tuple[Any, float]]  # It returns a task's result and its seconds, or raises its error.


def outcomes(
    executor: Executor | None,
    function: Callable[[Any, Any], Any],
    shared: Any,
    jobs: dict[int, Callable[[], Any]],
    in_order: bool = False,
) -> Generator[tuple[int, Outcome], None, None]:
    """Each task's as it finishes, or else in the order of the jobs."""
    if executor is None:
        yield from ((number, partial(_timed, function, shared, job())) for number, job in jobs.items())
        return
    common, waiting = sent_once(executor, shared) if jobs else None, list(jobs)[::-1]
    running, is_told = dict[Future[Any], int](), False
    try:
        while waiting or running:
            while waiting and len(running) <= 1.5 * worker_count(executor):
                with warnings.catch_warnings():
                    # Dask would have us scatter the job, but scattered data is lost with its worker.
                    warnings.filterwarnings("ignore", "Sending large graph")
                    running[executor.submit(_timed, function, common, _Opaque(jobs[waiting[-1]]()))] = waiting[-1]
                waiting.pop()
            for future in (done := wait(list(running)[: 1 if in_order else None], PATIENCE, FIRST_COMPLETED).done):
                yield running.pop(future), future.result
            is_idle = not done and lacks_workers(executor)
            if is_idle and not is_told:
                warnings.warn("the cluster has no workers, so the run waits; start some, or interrupt it", stacklevel=2)
            is_told = is_idle
    finally:
        for future in running:
            future.cancel()


class _Opaque:
    """Dask would look into tuples for tasks of its own."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _timed(function: Callable[[Any, Any], _Result], shared: Any, job: Any) -> tuple[_Result, float]:
    if isinstance(shared, Setting):
        shared = shared._replace(options=replace(shared.options, device=worker_device(shared.options.device)))
    began = time.perf_counter()
    return function(shared, job.value if isinstance(job, _Opaque) else job), time.perf_counter() - began


class RegionTasks:
    def __init__(self, executor: Executor | None, folder: WorkFolder, progress: bool) -> None:
        self._executor, self._folder, self._progress = executor, folder, progress

    def kept(
        self, stage: str, function: Callable[[Any, Any], Arrays], shared: Any, jobs: Sequence[Callable[[], Any]]
    ) -> list[Kept]:
        found = {number: kept for number in range(len(jobs)) if (kept := self._folder.find(stage, number))}
        pending = {number: job for number, job in enumerate(jobs) if number not in found}
        if found:
            log_line(self._progress, f"{stage}: {len(found)} of {len(jobs)} regions were finished by an earlier run")
        with progress_bar(self._progress, stage, "region") as update:
            for number, outcome in outcomes(self._executor, function, shared, pending):
                arrays, seconds = outcome()
                found[number] = self._folder.keep(stage, number, arrays)
                del arrays, outcome
                self._report(update, stage, number, seconds, len(found), len(jobs))
        return [found[number] for number in range(len(jobs))]

    def each(
        self, stage: str, function: Callable[[Any, Any], _Result], shared: Any, jobs: Sequence[Callable[[], Any]]
    ) -> Iterator[_Result]:
        with progress_bar(self._progress, stage, "region") as update:
            for number, outcome in outcomes(self._executor, function, shared, dict(enumerate(jobs)), in_order=True):
                result, seconds = outcome()
                self._report(update, stage, number, seconds, number + 1, len(jobs))
                yield result

    def _report(self, update: Any, stage: str, number: int, seconds: float, done: int, total: int) -> None:
        log_line(self._progress, f"{stage}: region {number + 1} took {seconds:.1f} s; {done} of {total} are done")
        if update:
            update(done, total)
        if done == total:
            _release_memory()


def _release_memory() -> None:
    """Glibc keeps what a stage's many jobs have freed, which the next stage's large arrays cannot use."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
