"""A pool of the CPU's threads, which take whole tasks.

Torch's own threads meet at the end of every call, so all of them wait whenever one loses its core. Here each thread
takes the next task when it is free. No result depends on which thread does a task, or on how many there are.
"""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import islice
from typing import Any, Generic, TypeVar

import torch

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class _Thread(threading.local):
    pool: "_Pool | None" = None


_current = _Thread()
_setting_threads = threading.Lock()


class _Pool(ThreadPoolExecutor):
    """It has one thread to spare, which works while the caller waits for a task that has tasks of its own."""

    def __init__(self, size: int) -> None:
        super().__init__(size, "torchridge")
        self.size = size
        self.is_started = False
        self.is_stopped = False

    def start(self) -> None:
        """All at once. While a thread starts, any new thread of the caller would inherit the wrong count."""
        meeting = threading.Barrier(self.size)
        try:
            with _keeping_inherited_count():
                list(self.map(self._join, [meeting] * self.size))
        finally:
            meeting.abort()  # If a thread could not be started, the others must not wait for it.
        self.is_started = True

    def _join(self, meeting: threading.Barrier) -> None:
        _current.pool = self
        _set_own_threads(1)
        meeting.wait()


@contextlib.contextmanager
def task_threads() -> Iterator[None]:
    """Within it, torch's threads serve `each`, and every tensor call stays on the thread that made it."""
    with _setting_threads:
        threads = torch.get_num_threads()
    if threads == 1 or _current.pool:
        yield
        return
    _current.pool = pool = _Pool(threads)
    try:
        with _keeping_inherited_count():
            _set_own_threads(1)
        yield
    finally:
        _current.pool = None
        pool.is_stopped = True
        with _keeping_inherited_count():
            _set_own_threads(threads)
        pool.shutdown(cancel_futures=True)


def thread_count() -> int:
    """How many threads `each` has here."""
    return _current.pool.size if _current.pool else 1


def each(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """The function of each item, in order. An iterator is advanced only as threads fall free."""
    pool = _current.pool
    if pool is None:
        return list(map(function, items))
    queue = enumerate(items)
    first = list(islice(queue, 2))
    if len(first) < 2:
        return [function(item) for _, item in first]
    if not pool.is_started:
        pool.start()
    results: dict[int, _Result] = {}
    taking = threading.Lock()
    failed = threading.Event()

    def work() -> None:
        try:
            while not failed.is_set():
                if pool.is_stopped:
                    raise InterruptedError("the call that wanted this work has ended")
                with taking:
                    task = first.pop(0) if first else next(queue, None)
                if task is None:
                    return
                results[task[0]] = function(task[1])
                del task  # Its memory is free before the next one's is taken.
        except BaseException:
            failed.set()
            raise

    # The caller works too, and waits only for helpers that have begun. So nested calls cannot deadlock.
    helpers = [pool.submit(_in_this_mode(work)) for _ in range(pool.size - 1)]
    try:
        work()
    except KeyboardInterrupt:
        pool.is_stopped = True
        raise
    finally:
        begun = [helper for helper in helpers if not helper.cancel()]
        wait(begun)
    for helper in begun:
        helper.result()
    return [results[number] for number in range(len(results))]


def chunks(count: int, most: int) -> list[slice]:
    """Slices of about equal length, none over `most`. There is always one."""
    parts = max(1, -(-count // max(1, most)))
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


class lazy(Generic[_Result]):
    """`cached_property` without the lock that, before Python 3.12, makes all instances wait for each other."""

    def __init__(self, method: Callable[[Any], _Result]) -> None:
        self._method, self.__doc__ = method, method.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> _Result:
        if instance is None:
            return self  # type: ignore[return-value]
        return vars(instance).setdefault(self._method.__name__, self._method(instance))


def _in_this_mode(work: Callable[[], None]) -> Callable[[], None]:
    """These modes belong to a thread, so a helper must be told of them."""
    inference = torch.is_inference_mode_enabled()
    tracking = torch.is_grad_enabled()
    context = contextvars.copy_context()

    def run() -> None:
        with torch.inference_mode(inference), torch.set_grad_enabled(tracking):
            context.run(work)

    return run


@contextlib.contextmanager
def _keeping_inherited_count() -> Iterator[None]:
    """Torch gives the last count that was set to every new thread, so a passing thread puts the earlier one back."""
    with _setting_threads:
        inherited = _on_a_new_thread(torch.get_num_threads)
        try:
            yield
        finally:
            _on_a_new_thread(lambda: _set_own_threads(inherited))


def _set_own_threads(count: int) -> None:
    if _has_thread_local_counts():
        torch.get_num_threads()  # A thread's first use of torch would undo the next line.
        torch.set_num_threads(count)


@cache
def _has_thread_local_counts() -> bool:
    return "parallel backend: OpenMP" in torch.__config__.parallel_info()


def _on_a_new_thread(work: Callable[[], _Result]) -> _Result:
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()
