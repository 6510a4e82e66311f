"""Collect the problems and notes of one reading, so that the user gets them all at once."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from torchrem.errors import DataError


@dataclass
class Report:
    """Collect problems, which stop the reading, and notes of what was done, some as warnings.

    Attributes:
        write_time: puts a time as the tables do, once that is known.
        incomplete: by "actors.age" and the like, why a covariate is left out.
        may_guess, guessed: whether a column that nobody named may be taken for the time, and
            whether one was.
        written: whether torchrem wrote the tables, so that they mean just what their roles say.
    """

    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    write_time: Callable[[float], str] = repr
    incomplete: dict[str, str] = field(default_factory=dict)
    may_guess: bool = True
    guessed: bool = False
    written: bool = False

    def problem(self, message: str) -> None:
        if message not in self.problems:
            self.problems.append(message)

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def warn(self, message: str) -> None:
        self.note(message)
        if message not in self.warnings:
            self.warnings.append(message)

    def leave_out(self, kind: str, name: str, message: str) -> None:
        """Record a covariate that lacks a value, which is an error only for a term using it."""
        self.incomplete[f"{kind}.{name}"] = message
        self.note(f"No term can use {name!r}, and it is left out of the data. {message}")

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Record a `DataError` raised in the block as a problem, and go on after the block."""
        try:
            yield
        except _Stopped:
            pass
        except DataError as error:
            self.problem(str(error))

    def summary(self) -> str:
        also = "".join(f"\nAlso: {text}" for text in self.warnings)  # one may be the cause
        if len(self.problems) == 1:
            return self.problems[0] + also
        lines = "".join(f"\n- {problem}" for problem in self.problems)
        return f"The data have {len(self.problems)} problems:{lines}{also}"

    def stop_if_problems(self) -> None:
        """Leave the nearest `collecting` block, if there are problems."""
        if self.problems:
            raise _Stopped(self.summary())


class _Stopped(DataError):
    """Carry problems that the report already holds."""


def count(number: int, noun: str) -> str:
    """Return a number with its noun, such as "1 event" or "2,000 events"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def show(value: object) -> str:
    """Format a cell as a message quotes it."""
    if isinstance(value, float):
        return f"{value:.15g}"
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")
