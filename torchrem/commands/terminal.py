"""Print the commands' messages, and turn their errors into exit statuses."""

from __future__ import annotations

import os
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from torchrem.commands.advice import as_overrides
from torchrem.errors import TorchremError, TorchremWarning
from torchrem.signals import TERMINATED, terminating_like_ctrl_c

MISTAKE, INTERRUPTED = 2, 130
# A label from a file must not move the cursor or recolour the terminal.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def rank() -> int:
    """Return this process's number under torchrun, and otherwise 0."""
    return int(os.environ.get("RANK") or 0) if processes() > 1 else 0


def processes() -> int:
    """Return the number of processes that torchrun started, and otherwise 1."""
    return int(size) if (size := os.environ.get("WORLD_SIZE", "")).isdecimal() else 1


def say(text: str = "", stream: TextIO | None = None) -> None:
    """Print, from the first process only. A closed pipe or a narrow encoding stops nothing."""
    if rank():
        return
    stream = stream or sys.stdout
    text = _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError:
        with suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def warn(text: str) -> None:
    """Print a warning."""
    say(f"Warning: {as_overrides(text)}", sys.stderr)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each of our warnings once, without a file and a line of source."""
    seen: set[str] = set()
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *where: object) -> None:
            if not issubclass(category, TorchremWarning):
                if not rank():
                    usual(message, category, *where)  # type: ignore[arg-type]
            elif str(message) not in seen:
                seen.add(str(message))
                warn(str(message))

        warnings.showwarning = show  # type: ignore[assignment]
        warnings.simplefilter("always", TorchremWarning)
        yield


def exit_status(action: Callable[[], int | None]) -> int:
    """Run `action`, and return the status that the process should end with.

    A user's mistake becomes a message, while an error of ours keeps its traceback.
    """
    with terminating_like_ctrl_c() as received:
        status = _status(action)
    return TERMINATED if received and status == INTERRUPTED else status


def _status(action: Callable[[], int | None]) -> int:
    try:
        return action() or 0
    except KeyboardInterrupt:
        say("Interrupted.", sys.stderr)
        return INTERRUPTED
    except TorchremError as error:
        message = str(error)
    except OSError as error:
        message = reason(error)
    except MemoryError:
        message = "The memory ran out. Take fewer draws or chains, or set model.controls=20."
    say(f"Error: {as_overrides(message)}", sys.stderr)
    if rank():
        time.sleep(3)  # torchrun kills the first process, which may not have spoken, when one ends
    return MISTAKE


def reason(error: BaseException) -> str:
    """Describe an error in one sentence for the user."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror + (f": {error.filename}." if error.filename else ".")
    return str(error) if isinstance(error, TorchremError) else f"{type(error).__name__}: {error}"
