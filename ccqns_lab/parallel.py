"""Independent tasks on threads, or on a Dask cluster."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

Task = TypeVar("Task")
Answer = TypeVar("Answer")


def ordered_map(
    work: Callable[[Task], Answer], tasks: Iterable[Task], *, client: Any = None
) -> Iterator[Answer]:
    """Yield `work(task)` in the order of the tasks, so that no result depends on the worker count."""
    if client is not None:
        for future in client.map(work, list(tasks), pure=False):
            yield future.result()
        return
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        yield from pool.map(work, tasks)
