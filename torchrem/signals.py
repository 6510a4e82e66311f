"""Handle Ctrl-C, and the signals by which a cluster announces that it will kill a job."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

TERMINATED = 143  # the status of a process that SIGTERM has ended

_postponed: list[Callable[[], None]] = []


def in_submitit_job() -> bool:
    """Tell whether submitit started this process."""
    return "SUBMITIT_EXECUTOR" in os.environ


@contextmanager
def terminating_like_ctrl_c(wanted: bool = True) -> Iterator[list[int]]:
    """Raise KeyboardInterrupt at the first SIGTERM, or at submitit's warning signal.

    Yield a list, which collects the signals that come. A handler of the user's own stays.
    submitit's is called afterwards, since it may requeue.
    """
    received: list[int] = []
    usual: dict[int, Any] = {}
    if wanted and _on_main_thread():
        numbers = [signal.SIGTERM, *([signal.SIGUSR2] if in_submitit_job() else [])]
        usual = {n: signal.getsignal(n) for n in numbers if _may_replace(signal.getsignal(n))}

    def stop(number: int, _: object) -> None:
        received.append(number)
        if len(received) > 1:  # torchrun passes on what each process has got already
            return
        if not _postponed:
            raise KeyboardInterrupt
        _postponed[-1]()

    for number in usual:
        signal.signal(number, stop)
    try:
        yield received
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
        for number in sorted(set(received)):
            if callable(usual[number]):
                usual[number](number, None)


@contextmanager
def checkpointing_on_sigterm(wanted: bool) -> Iterator[None]:
    """Make SIGTERM end the block as Ctrl-C would, and then end the program as the signal asked."""
    received: list[int] = []
    try:
        with terminating_like_ctrl_c(wanted) as received:
            yield
    finally:
        if received:
            raise SystemExit(TERMINATED)


@contextmanager
def postponing(note: Callable[[], None], once: bool = False) -> Iterator[None]:
    """Call `note` in place of an interruption. With `once`, a second Ctrl-C does interrupt."""
    if not _on_main_thread():
        yield
        return

    def handle(*_: object) -> None:
        note()
        if once:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if usual:
        signal.signal(signal.SIGINT, handle)
    _postponed.append(note)
    try:
        yield
    finally:
        _postponed.pop()
        if usual:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _may_replace(handler: object) -> bool:
    return handler == signal.SIG_DFL or getattr(handler, "__module__", "").startswith("submitit")
