"""Let several processes fit one model, over `torch.distributed`."""

import atexit
import heapq
import os
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import torch
import torch.distributed as dist
from torch import Tensor

from torchrem import errors
from torchrem.data.events import EventData
from torchrem.errors import ModelError, TorchremError
from torchrem.inference.runtime.shard import Shard

PATIENCE = 10.0  # seconds that a failed process waits to leave its group
_ERRORS = (TorchremError, ModelError, errors.DataError, errors.FitFileError)


def world() -> tuple[int, int]:
    """Return this process's rank and the number of processes, without joining them."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    size = _setting("WORLD_SIZE", 1)
    return (_setting("RANK", 0), size) if size > 1 else (0, 1)


def local_device(device: str | torch.device) -> str | torch.device:
    """Return `device`, or the GPU that torchrun gave this process if the name leaves it open."""
    wanted = str(device) == "cuda" or (device == "auto" and torch.cuda.is_available())
    return f"cuda:{_setting('LOCAL_RANK', 0)}" if wanted else device


def balance(costs: Sequence[float], parts: int) -> list[list[int]]:
    """Deal items out, the costliest first, each to the part with the least so far."""
    loads = [(0.0, 0, part) for part in range(parts)]
    dealt: list[list[int]] = [[] for _ in range(parts)]
    for item in sorted(range(len(costs)), key=lambda item: -costs[item]):
        load, count, part = loads[0]
        dealt[part].append(item)
        heapq.heapreplace(loads, (load + costs[item], count + 1, part))
    return [sorted(items) for items in dealt]


@contextmanager
def join(distributed: bool) -> Iterator[Shard]:
    """Join the other processes, if any, and yield this one's shard. Alone, it has all sequences."""
    if not distributed or world()[1] == 1:
        yield Shard()
        return
    if not dist.is_available():
        raise ModelError("This build of torch has no torch.distributed.")
    # Sums on a GPU go through NCCL, and whatever is on the host goes through gloo.
    nccl = torch.cuda.is_available() and dist.is_nccl_available()
    try:
        if not dist.is_initialized():
            dist.init_process_group("gloo")
            atexit.register(_leave)
        with _patient_threads():
            ranks = Ranks(dist.new_group(backend="cpu:gloo,cuda:nccl" if nccl else "gloo"))
    except (RuntimeError, ValueError) as error:
        raise ModelError(
            f"Could not join the other processes ({error}). Start them with torchrun."
        ) from error
    try:
        yield ranks
    except BaseException:
        if nccl:
            _abandon(ranks)
        else:
            ranks.close()
        raise
    ranks.close()


class Ranks(Shard):
    """Act as one of several processes. Each fit has its own group, whose end frees all who wait."""

    def __init__(self, group: dist.ProcessGroup) -> None:
        self._group: dist.ProcessGroup | None = group
        self.rank, self.size = world()
        self._parts: list[list[int]] = []

    def close(self) -> None:
        """Destroy this fit's process group."""
        group, self._group = self._group, None
        dist.destroy_process_group(group)

    def divide(self, data: EventData) -> list[int]:
        if len(data) < self.size:
            raise ModelError(
                f"{self.size} processes cannot share {len(data)} sequences, as a sequence is never "
                "split. Start fewer."
            )
        # A design has about a row for each pair, and a few for each actor at each event.
        costs = [len(s.actors) * (len(s.actors) + len(s)) for s in data]
        self._parts = balance(costs, self.size)
        self.share = len(self._parts[self.rank]) / len(data)
        return self._parts[self.rank]

    def sum(self, value: Tensor) -> Tensor:
        total = value.detach().clone(memory_format=torch.contiguous_format)
        if total.numel():
            with _contact():
                dist.all_reduce(total, group=self._group)
        return total

    def largest(self, *values: float) -> list[float]:
        numbers = torch.tensor(values, dtype=torch.float64, device="cpu")
        with _contact():
            dist.all_reduce(numbers, dist.ReduceOp.MAX, group=self._group)
        return numbers.tolist()

    def gather(self, value: Tensor, axis: int) -> Tensor:
        own = value.movedim(axis, 0)
        if self.rank:
            with _contact():
                dist.send(own.contiguous(), 0, group=self._group)
            return value
        shape = list(value.shape)
        shape[axis] = sum(map(len, self._parts))
        whole = value.new_empty(shape)
        for rank, places in enumerate(self._parts):
            part = own.new_empty(len(places), *own.shape[1:]) if rank else own
            if rank:
                with _contact():
                    dist.recv(part, rank, group=self._group)
            whole.movedim(axis, 0)[torch.tensor(places, device="cpu")] = part
        return whole

    @contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._first_failure(error)
            raise
        if failure := self._first_failure(None):
            raise failure

    def _first_failure(self, error: Exception | None) -> TorchremError | None:
        """Return the error of the lowest rank that has one, which is sent as its kind and text."""
        (first,) = self.largest(-self.size if error is None else -self.rank)
        rank = -int(first)
        if rank == self.size:
            return None
        kind, text = 0, b""
        if rank == self.rank:
            ours = type(error) in _ERRORS
            kind = [type(error) is known for known in _ERRORS].index(True) if ours else 0
            text = (str(error) if ours else repr(error)).encode(errors="replace")
        received = [int(x) for x in self.largest(kind, *text[:4000].ljust(4000, b"\0"))]
        message = bytes(received[1:]).rstrip(b"\0").decode(errors="replace")
        return _ERRORS[received[0]](f"Process {rank} of {self.size} stopped: {message}")


def _abandon(ranks: Ranks) -> None:
    """Try to leave the group after a failure under NCCL, but wait no longer than PATIENCE.

    Leaving waits for ranks that may themselves wait in a collective. The process must get to exit,
    since that is what makes torchrun end the others.
    """
    leaving = threading.Thread(target=ranks.close, daemon=True)
    leaving.start()
    leaving.join(PATIENCE)
    if leaving.is_alive():
        atexit.unregister(_leave)


@contextmanager
def _patient_threads() -> Iterator[None]:
    """Keep the threads that start in this block from taking a busy core when they wake, on Linux.

    With no core to spare, gloo's threads interrupt each other, and a sum takes four times as long.
    """
    if sys.platform != "linux" or os.sched_getscheduler(0) != os.SCHED_OTHER:
        yield
        return
    with suppress(OSError):  # a sandbox may refuse
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    try:
        yield
    finally:
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))


@contextmanager
def _contact() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise TorchremError(
            "Lost contact with another process of this fit, whose own output says why. If the fit "
            "has a checkpoint, start it again with resume."
        ) from error


def _setting(name: str, default: int) -> int:
    try:
        return int(os.environ.get(name) or default)
    except ValueError:
        raise ModelError(f"The variable {name} must be a whole number.") from None


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()
