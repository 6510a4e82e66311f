"""Show progress bars on standard error, for whatever takes more than a few seconds.

By default they show in a terminal or a notebook, and stay out of logs. The variable
TORCHREM_PROGRESS, as 1 or 0, says otherwise.
"""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

from tqdm import tqdm

T = TypeVar("T")

PATIENCE = 2.0  # seconds before a bar appears
_wanted: ContextVar[bool | None] = ContextVar("progress", default=None)


@contextmanager
def showing(wanted: bool | None) -> Iterator[None]:
    """Show bars in this block, or show none. None leaves that as it is."""
    token = _wanted.set(_wanted.get() if wanted is None else wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


def is_shown() -> bool:
    """Tell whether a bar that starts now may appear."""
    if (wanted := _wanted.get()) is not None:
        return wanted
    return chosen_by_variable(_on_terminal() or "ipykernel" in sys.modules)


def chosen_by_variable(otherwise: bool) -> bool:
    """Return what TORCHREM_PROGRESS says, or `otherwise` if it is not set."""
    setting = os.environ.get("TORCHREM_PROGRESS", "").lower()
    return setting not in ("0", "false", "no") if setting else otherwise


def _on_terminal() -> bool:
    with suppress(AttributeError, ValueError):  # there is no such stream, or it is closed
        return sys.stderr.isatty()
    return False


class _Stream:
    """Write to standard error, ignoring failures: a closed terminal or a full disk stops no fit."""

    def __getattr__(self, name: str) -> Any:
        return getattr(sys.stderr, name)

    def __eq__(self, other: object) -> bool:
        return other is sys.stderr  # tqdm measures the terminal only for that stream

    def write(self, text: str) -> None:
        with suppress(OSError, ValueError, AttributeError):
            sys.stderr.write(text)

    def flush(self) -> None:
        with suppress(OSError, ValueError, AttributeError):
            sys.stderr.flush()


def new_bar(label: str, total: int | None, **options: Any) -> tqdm:
    """Return a tqdm bar. If standard error is a log, it writes a line only now and then."""
    stream: Any = _Stream()
    pause = 0.1 if _on_terminal() else 10
    return tqdm(
        desc=label, total=total, file=stream, dynamic_ncols=True, mininterval=pause, **options
    )


@contextmanager
def counting(label: str, total: int | None, unit: str) -> Iterator[Callable[[int], object]]:
    """Yield a function that adds to a bar, which is gone again at the end of the block."""
    if not is_shown():
        yield lambda _: None
        return
    with new_bar(label, total, unit=unit, delay=PATIENCE, leave=False) as bar:
        yield bar.update


def tracked(items: Iterable[T], label: str, total: int, unit: str = "block") -> Iterator[T]:
    """Yield the items, while a bar counts them."""
    with counting(label, total, unit) as advance:
        for item in items:
            yield item
            advance(1)


def say(line: str) -> None:
    """Write a line where the progress bars go, if they are shown."""
    if is_shown():
        print(line, file=sys.stderr)
