"""Show a progress bar, by way of a callback."""

from typing import Self

from tqdm import tqdm

from torchrem.inference.run import Progress
from torchrem.progress import new_bar


class ProgressBar:
    """Draw a bar on standard error, as a callback. Use it in a `with` block, which closes it.

    A `total` of 0 is unknown, and shows a count alone. A new total, or a count that starts again,
    begins a new bar. Nothing is copied from the device.
    """

    def __init__(self, delay: float = 0.0) -> None:
        self._delay = delay
        self._bar: tqdm | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __call__(self, progress: Progress) -> None:
        bar, total = self._bar, progress.total or None
        if bar is None or bar.total != total or progress.done < bar.n:
            self.close()
            # A resumed run starts part of the way along, which must not count towards its rate.
            bar = new_bar(progress.phase, total, initial=progress.done, delay=self._delay)
            self._bar = bar
        bar.set_description_str(progress.phase, refresh=False)
        bar.update(progress.done - bar.n)

    def close(self) -> None:
        """End the bar's line."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None
