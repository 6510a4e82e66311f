"""Check the sizes among a term's arguments, and the lengths of time, such as 5 or "30 min"."""

from torchrem.data.cells.durations import duration, unit_length
from torchrem.data.events import EventData
from torchrem.errors import ModelError, positive_number, whole_number

Length = float | str


def size_within(name: str, value: object, most: int, least: int = 1) -> int:
    """Return `value` if it is a whole number from `least` to `most`, and refuse it otherwise."""
    if (number := whole_number(name, value, least)) > most:
        raise ModelError(f"{name}={number} is beyond the limit of {most}.")
    return number


def checked_length(name: str, value: object) -> Length:
    """Return `value` if it is a positive number or text such as "30 min". Refuse all else."""
    if not isinstance(value, str):
        return positive_number(name, value)
    if duration(value) is None:
        raise ModelError(
            f'{name} must be a positive number, or a length of time such as "30 min" or "1 day", '
            f"not {value!r}."
        )
    return value


def in_units(length: Length, data: EventData, term: str) -> float:
    """Convert a length of time to the unit of these data's times."""
    if not isinstance(length, str):
        return length
    unit, microseconds = data.timed and unit_length(data.time_unit or ""), duration(length)
    if not unit or not microseconds:
        raise ModelError(
            f"{term}: the unit of these data's times is not known. Read them with time_unit=, or "
            f"give {length!r} as a number in their own unit."
        )
    return microseconds / unit
