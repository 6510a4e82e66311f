"""Handle time zones: their short names in a cell, and local times on nights when clocks change."""

from __future__ import annotations

import numpy as np
import pandas as pd

from torchrem.data.sequences import Flags, Floats

# Those of email headers (RFC 5322), and others that stand for one offset only, in hours.
HOURS = {"z": 0, "ut": 0, "utc": 0, "gmt": 0, "est": -5, "edt": -4, "cst": -6, "cdt": -5}
HOURS |= {"mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "akst": -9, "akdt": -8, "hst": -10}
HOURS |= {"wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2}
HOURS |= {"eest": 3, "msk": 3, "sast": 2, "hkt": 8, "sgt": 8, "awst": 8, "jst": 9, "kst": 9}
HOURS |= {"aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
OFFSETS = {name: f"{hours:+03}:00" for name, hours in HOURS.items()}
# One zone for each of the usual rules by which clocks go back.
_RULES = (
    *("Europe/Berlin", "America/New_York", "Europe/London", "Europe/Helsinki", "Australia/Sydney"),
    *("Pacific/Auckland", "America/Santiago", "America/Sao_Paulo", "Asia/Jerusalem"),
    "Africa/Cairo",
)


def in_utc(local: Floats, zone: str, later: Flags | bool = False) -> Floats:
    """Convert microseconds on a zone's clock to UTC, with NaN in the hour that it skips.

    In the hour that comes twice, `later` says which is meant.
    """
    ticks = np.where(np.isfinite(local), local, 0).astype(np.int64).view("datetime64[us]")
    summer = ~np.broadcast_to(later, local.shape)
    stamps = pd.DatetimeIndex(ticks).tz_localize(zone, ambiguous=summer, nonexistent="NaT")
    return np.where(np.isfinite(local) & ~stamps.isna(), stamps.as_unit("us").asi8, np.nan)


def comes_twice(local: Floats, zone: str) -> Flags:
    """Tell whether each time lies in an hour that the zone's clock repeats."""
    return in_utc(local, zone, True) > in_utc(local, zone)


def zone_that_repeats(before: Floats, after: Floats) -> tuple[str, int] | None:
    """Find a zone whose clock goes back between one pair of these times, and which pair."""
    for zone in _RULES:
        if (both := comes_twice(before, zone) & comes_twice(after, zone)).any():
            return zone, int(np.argmax(both))
    return None
