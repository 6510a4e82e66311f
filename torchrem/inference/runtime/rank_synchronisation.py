"""Let the processes of a run meet between iterations, to report, to checkpoint or to stop."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

from torch import Tensor

from torchrem.errors import TorchremError
from torchrem.inference.run import Progress, Run, Snapshot
from torchrem.inference.runtime.shard import Shard
from torchrem.signals import postponing

INTERVAL = 10  # iterations between the meetings of several processes


class Synchroniser:
    """Make every process take the same decision at the same iteration."""

    def __init__(self, shard: Shard, run: Run, interval: int = INTERVAL) -> None:
        self.shard, self.run, self.interval = shard, run, interval
        self.stopping = False

    def deferring_interrupts(self) -> AbstractContextManager[None]:
        """Defer a first Ctrl-C, but not a second, to the next meeting of several processes."""
        return nullcontext() if self.shard.size == 1 else postponing(self._stop, once=True)

    def _stop(self) -> None:
        self.stopping = True

    def hold(self, progress: Progress, theta: Tensor) -> tuple[bool, bool]:
        """Run the callbacks if it is time. Return whether to checkpoint, and whether to stop."""
        checkpoint = self.run.checkpoint
        if self.shard.size == 1:
            self.run.report(progress)
            return checkpoint is not None and checkpoint.due(), False
        if progress.done % self.interval and progress.done < progress.total:
            return False, False
        failure = self._attend(progress.look) if self.shard.rank else self._report(progress)
        with self.shard.together():
            if failure is not None:
                raise failure
        due, size = checkpoint is not None and checkpoint.due(), float(theta.abs().sum())
        due_any, stop, most, least = self.shard.largest(due, self.stopping, size, -size)
        # Every process moves its own copy of θ, and only equal arithmetic keeps them equal.
        if most + least > 1e-6 * (1 + most):
            raise TorchremError(
                "The processes no longer agree on the population's parameters. Run them all on "
                "the same kind of hardware, with the same torch and number of threads."
            )
        return bool(due_any), bool(stop)

    def _report(self, progress: Progress) -> Exception | None:
        """Run the callbacks on rank 0, where `look` calls on the others. Return any error."""
        snapshot: Snapshot | None = None
        in_callback = True

        def look() -> Snapshot:
            nonlocal snapshot
            if snapshot is None:
                if not in_callback:
                    raise TorchremError("With several processes, look() only within the callback.")
                self.shard.largest(True)
                snapshot = progress.look()
            return snapshot

        failure = None
        try:
            self.run.report(replace(progress, look=look))
        except KeyboardInterrupt:
            self.stopping = True
        except Exception as error:
            failure = error
        in_callback = False
        self.shard.largest(False)
        return failure

    def _attend(self, look: Callable[[], Snapshot]) -> Exception | None:
        """Supply this rank's part of a snapshot on request, until rank 0's callbacks are done."""
        while self.shard.largest(False)[0]:
            look()
        return None
