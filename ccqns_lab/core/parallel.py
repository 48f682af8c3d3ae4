"""Independent tasks on threads or on a Dask cluster, and the threads of BLAS."""

import ctypes
import os
import platform
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, partial, wraps
from itertools import count, islice
from typing import Any, ParamSpec, TypeVar

from ccqns_lab.core.errors import InputError

Task = TypeVar("Task")
Answer = TypeVar("Answer")

_TASKS_AHEAD_PER_THREAD = 16
_TASKS_AHEAD_ON_CLUSTER = 4096
_CONNECT_SECONDS = 10
# From glibc's malloc.h. The bytes are the most that it keeps when left to itself, and its default for mmap.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _KEPT_BYTES, _USUAL_MMAP_BYTES = -1, -3, 64 << 20, 128 << 10


def ordered_map(
    work: Callable[[Task], Answer], tasks: Iterable[Task], *, client: Any = None
) -> Iterator[Answer]:
    """Yield `work(task)` in the order of the tasks, so that no result depends on the worker count.

    With a Dask `client`, the tasks of a worker that dies are run again on the others.
    """
    if client is not None:
        submit = partial(client.submit, partial(_on_worker, work), pure=False)
        yield from _in_order(submit, tasks, _TASKS_AHEAD_ON_CLUSTER)
        return
    threads = usable_cores()
    # The tasks already fill the cores, so more threads inside BLAS would only compete with them.
    with (
        _serial_blas(),
        ThreadPoolExecutor(threads, initializer=_move_to_own_core, initargs=(count(),)) as pool,
    ):
        yield from _in_order(lambda task: pool.submit(work, task), tasks, _TASKS_AHEAD_PER_THREAD * threads)


def _on_worker(work: Callable[[Task], Answer], task: Task) -> Answer:
    """Dask has glibc hand freed memory back at once, so each FFT's scratch space would be paged in anew."""
    threshold = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not (threshold.isdecimal() and platform.libc_ver()[0] == "glibc"):
        return work(task)
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_M_MMAP_THRESHOLD, _KEPT_BYTES // 2)
    mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
    try:
        return work(task)
    finally:
        mallopt(_M_MMAP_THRESHOLD, _USUAL_MMAP_BYTES)
        mallopt(_M_TRIM_THRESHOLD, int(threshold))


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _move_to_own_core(numbers: Iterator[int]) -> None:
    """Linux can leave new threads on one core for seconds. Each is moved once, and then left free."""
    if hasattr(os, "sched_setaffinity"):
        with suppress(OSError):
            cores = sorted(os.sched_getaffinity(0))
            os.sched_setaffinity(0, [cores[next(numbers) % len(cores)]])
            os.sched_setaffinity(0, cores)


@contextmanager
def connect(address: str | None) -> Iterator[Any]:
    """A client of the Dask scheduler at this address, or None without an address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask, which is not installed: install ccqns-lab[dask].") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"A Dask scheduler must answer at {address!r}, but none does: {error}") from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
        except TimeoutError:
            raise InputError(f"The Dask scheduler at {address!r} must have a worker, but has none.") from None
        yield client


def _in_order(submit: Callable[[Task], Any], tasks: Iterable[Task], ahead: int) -> Iterator[Any]:
    """Keep only so many futures alive, so that memory does not grow with the number of tasks."""
    futures = map(submit, tasks)
    pending = deque(islice(futures, ahead))
    try:
        while pending:
            answer = pending.popleft().result()
            pending.extend(islice(futures, 1))
            yield answer
    finally:
        for future in pending:
            future.cancel()


@cache
def _thread_pools() -> Any:
    # The controller knows only the libraries that are loaded when it is made.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _SharedLimit:
    """Holds BLAS to one thread from the first task that needs that until the last has ended.

    threadpoolctl lets only the thread that set a limit lift it, so a thread of its own does both.
    """

    def __init__(self) -> None:
        self._lock, self._tasks = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._tasks:
                is_set, self._is_over = threading.Event(), threading.Event()
                self._keeper = threading.Thread(
                    target=self._keep, args=(_thread_pools(), is_set, self._is_over), daemon=True
                )
                self._keeper.start()
                try:
                    is_set.wait()
                except BaseException:
                    self._is_over.set()
                    raise
            self._tasks += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._tasks -= 1
            if not self._tasks:
                self._is_over.set()
                self._keeper.join()

    @staticmethod
    def _keep(pools: Any, is_set: threading.Event, is_over: threading.Event) -> None:
        try:
            with pools.limit(limits=1, user_api="blas"):
                is_set.set()
                is_over.wait()
        finally:
            is_set.set()


_SHARED_LIMIT = _SharedLimit()


@contextmanager
def _serial_blas() -> Iterator[None]:
    """OpenBLAS has one setting for the whole process, and MKL has one for each thread."""
    with _SHARED_LIMIT, _thread_pools().limit(limits=1, user_api="blas"):
        yield


Arguments = ParamSpec("Arguments")


def serial_algebra(function: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    @wraps(function)
    def limited(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Answer:
        with _serial_blas():
            return function(*args, **kwargs)

    return limited
