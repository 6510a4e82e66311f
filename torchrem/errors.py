"""Define the errors and the warning that users meet, and the checks that raise them."""

import json
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from math import isfinite
from numbers import Real
from typing import Any, TypeGuard


class TorchremError(ValueError):
    """Report a mistake in the input or the settings. The message says what to do about it.

    Examples:
        >>> isinstance(TorchremError(), ValueError)
        True
    """


class DataError(TorchremError):
    """Report that a table cannot be read as it is."""


class ModelError(TorchremError):
    """Report that a formula, prior or method does not suit the data, or is misspelt."""


class FitFileError(TorchremError):
    """Report that a saved fit or a checkpoint cannot be used."""


class TorchremWarning(UserWarning):
    """Warn about a result that should not be trusted without a second look.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=TorchremWarning):
        ...     sound = read_events(events)
    """


def warn(*messages: str, depth: int = 1) -> None:
    """Raise each message as a `TorchremWarning`, at the line `depth` calls above the caller."""
    for message in messages:
        warnings.warn(message, TorchremWarning, stacklevel=depth + 2)


def suggest(word: object, choices: Iterable[object]) -> str:
    """Return a sentence that offers the choice nearest to `word`, or else lists the choices."""
    names = [str(choice) for choice in choices]
    folded = {name.casefold(): name for name in names}
    nearest = get_close_matches(str(word).casefold()[:200], folded, n=1)
    if nearest:
        return f"Did you mean {folded[nearest[0]]!r}?"
    if not names:
        return "There are none."
    return f"Choose from {listing(names, 12)}."


def listing(names: Iterable[object], most: int = 6) -> str:
    """Return the first `most` names, quoted, and a count of the rest."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def option(name: str, value: object) -> str:
    """Write an option as it is pasted into Python, whatever text the value holds."""

    def literal(item: object) -> str:
        if isinstance(item, dict):
            return "{" + ", ".join(f"{literal(k)}: {literal(v)}" for k, v in item.items()) + "}"
        if isinstance(item, list):
            return f"[{', '.join(map(literal, item))}]"
        if item is ...:
            return "..."
        return json.dumps(item, ensure_ascii=False) if isinstance(item, str) else repr(item)

    return f"{name}={literal(value)}"


def choose(what: str, value: object, choices: Iterable[str]) -> str:
    """Return `value` if it is one of `choices`, and otherwise raise an error with a suggestion."""
    names = list(choices)
    if not isinstance(value, str) or value not in names:
        raise ModelError(f"Unknown {what} {value!r}. {suggest(value, names)}")
    return value


def as_list(given: object) -> list[Any]:
    """Return an argument that takes one item or several as a list. A string is one item."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def flag(name: str, value: object) -> bool:
    """Check that `value` is true or false, in Python's type or numpy's, and return a bool."""
    if not isinstance(value, bool) and getattr(value, "dtype", None) != "bool":
        raise ModelError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def whole_number(name: str, value: object, least: int = 1) -> int:
    """Check that `value` is an integer of at least `least`, and return it as an int."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value.__index__())


def is_number(value: object) -> TypeGuard[float]:
    """Tell whether `value` is a finite number, which true and false are not."""
    return not isinstance(value, bool) and isinstance(value, Real) and isfinite(value)


def positive_number(name: str, value: object) -> float:
    """Check that `value` is a finite number above zero, and return it as a float."""
    if not is_number(value) or value <= 0:
        raise ModelError(f"{name} must be a positive number, not {value!r}.")
    return float(value)
