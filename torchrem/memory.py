"""Find how much memory this process may still take, and raise a plain error when it runs out."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from torchrem.errors import ModelError

SMALL = 5e7  # bytes that are not worth asking about
CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_OUT = ("can't allocate memory", "not enough memory", "out of memory", "bad_alloc")


def available() -> float:
    """Return the bytes left: the least that the machine, a container, a job or `ulimit` allows."""
    machine = psutil.virtual_memory()
    if sys.platform != "linux":  # whose swap grows on demand
        return float(machine.total)
    process = psutil.Process()
    used = process.memory_info()
    left = [machine.available + psutil.swap_memory().free, *_left_in_cgroups()]
    for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
        if (cap := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            left.append(cap - taken)
    return float(max(min(left), 0))


def require(size: float, what: str, advice: str) -> None:
    """Refuse work that takes `size` bytes, if there are not as many."""
    if size > SMALL and size > (left := available()):
        raise ModelError(
            f"{what} would take about {_gigabytes(size)} of memory, and {_gigabytes(left)} are "
            f"available. {advice}"
        )


@contextmanager
def explaining_exhaustion(advice: str) -> Iterator[None]:
    """Turn a failed allocation that no estimate foresaw into an error that gives `advice`.

    torch reports a failed allocation as a RuntimeError.
    """
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not any(words in str(error) for words in _OUT):
            raise
        raise ModelError(f"The memory ran out. {advice}") from error


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.{0 if size > 1e10 else 2}f} GB"


def _left_in_cgroups() -> Iterator[int]:
    """Yield the bytes left in this process's cgroups and in those above, of either version.

    Cached files count as free, since they give way.
    """
    with suppress(OSError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            old = "memory" in controllers.split(",")
            if controllers and not old:
                continue
            own = Path(path.lstrip("/"))
            for group in (own, *own.parents):
                folder = CGROUPS / "memory" / group if old else CGROUPS / group
                with suppress(OSError, ValueError, KeyError):  # no such group, or no limit
                    cap = (folder / ("memory.limit_in_bytes" if old else "memory.max")).read_text()
                    used = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                    yield int(cap) - int(used["total_rss" if old else "anon"])
