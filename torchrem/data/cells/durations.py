"""Parse lengths of time given in words, such as "30 min"."""

import re

MICROSECONDS = {
    "milliseconds": 1e3,
    "seconds": 1e6,
    "minutes": 6e7,
    "hours": 3.6e9,
    "days": 8.64e10,
    "weeks": 6.048e11,
}
HOUR, DAY = MICROSECONDS["hours"], MICROSECONDS["days"]
_SHORT = {"ms": "milliseconds", "s": "seconds", "sec": "seconds", "min": "minutes"}
_SHORT |= {"h": "hours", "hr": "hours", "d": "days", "w": "weeks"}


def unit_length(name: str) -> float | None:
    """Return the length of a unit of time in microseconds, or None if it has no fixed one."""
    name = name.strip().lower()
    stem = name.removesuffix("s")
    return MICROSECONDS.get(_SHORT.get(name) or _SHORT.get(stem) or stem + "s")


def split_unit(header: str) -> tuple[str, float | None]:
    """Split a header such as "Duration (min)" or "dur_ms" into its name and its unit's length."""
    match = re.fullmatch(
        r"(.*?)(?:^|[\s_.(\[]+|(?=[A-Z]))(?:in[ _])?([A-Z]?[a-z]+|[A-Z]+)[)\]]?", header
    )
    # One letter is a unit only after a sign: "End S" and "time_s" have one, and "d" has none.
    unit = (
        unit_length(match[2])
        if match and (len(match[2]) > 1 or header != match[1] + match[2])
        else None
    )
    return (match[1], unit) if match and unit else (header, None)


def duration(text: str) -> float | None:
    """Return a positive length of time in microseconds, or None if the text is not one."""
    match = re.fullmatch(r"\s*([0-9]{1,12}(?:\.[0-9]{1,12})?)?\s*([A-Za-z]+)\s*", text)
    unit = match and unit_length(match[2])
    return (float(match[1] or 1) * unit or None) if match and unit else None
