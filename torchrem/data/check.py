"""Report what was understood of the tables, and all that is wrong with them, without fitting."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from torchrem.data.events import EventData
from torchrem.data.problems import Report
from torchrem.data.read import read_events, read_with
from torchrem.errors import DataError, suggest


@dataclass(frozen=True)
class Checked:
    """Hold the data (None if there are problems), the problems, and the notes made on the way."""

    data: EventData | None
    problems: list[str]
    notes: list[str]
    write_time: Callable[[float], str]
    warnings: list[str]


def check_events(events: Any, **keywords: Any) -> Checked:
    """Read as `read_events` does, with its arguments, but return problems instead of raising."""
    report, data = Report(), None
    known = list(inspect.signature(read_events).parameters)[1:]
    for name in keywords:
        if name not in known:
            report.problem(f"There is no option {name!r}. {suggest(name, known)}")
    if not report.problems:
        with suppress(DataError):
            data = read_with(report, events, keywords)
    return Checked(data, report.problems, report.notes, report.write_time, report.warnings)
