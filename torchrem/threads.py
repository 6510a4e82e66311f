"""Run independent jobs side by side, where each is made of calls too small for torch to split."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import torch

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]

MOST_THREADS = 4  # beyond a few, they only wait for Python's lock


@contextmanager
def side_by_side() -> Iterator[Map]:
    """Yield a `map` that shares out torch's threads, and takes jobs only as it needs them."""
    threads = torch.get_num_threads()
    if (workers := min(threads, MOST_THREADS)) == 1:
        yield map
        return

    def each(work: Callable[[Any], Any], jobs: Iterable[Any]) -> Iterator[Any]:
        running: deque[Future[Any]] = deque()
        for job in jobs:
            running.append(pool.submit(work, job))
            if len(running) > workers:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    pool = ThreadPoolExecutor(workers, "torchrem", torch.set_num_threads, (threads // workers,))
    try:
        torch.set_num_threads(threads // workers)
        yield each
    finally:
        try:
            pool.shutdown(cancel_futures=True)
        finally:
            torch.set_num_threads(threads)
