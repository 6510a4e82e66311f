"""Random times in every form come back, and any text gives a value or an error of ours."""

from contextlib import suppress
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchrem import Model, read_events
from torchrem.errors import TorchremError

BERLIN, NEW_YORK = ZoneInfo("Europe/Berlin"), ZoneInfo("America/New_York")
EXCEL = datetime(1899, 12, 30, tzinfo=UTC)
FORMS = {
    "unix": (lambda t: t.timestamp(), {"time_format": "unix"}),
    "unix_ms": (lambda t: str(1000 * int(t.timestamp())), {"time_format": "unix_ms"}),
    "excel": (lambda t: round((t - EXCEL) / timedelta(1), 10), {"time_format": "excel"}),
    "year first": (lambda t: f"{t:%y-%m-%d %H:%M:%S}", {"time_format": "year_first"}),
    "zone names": (lambda t: f"{t.astimezone(NEW_YORK):%Y-%m-%d %H:%M:%S %Z}", {}),
    "email": (lambda t: f"{t.astimezone(NEW_YORK):%a, %d %b %Y %H:%M:%S %z (%Z)}", {}),
    "git": (lambda t: f"{t.astimezone(BERLIN):%a %b %d %H:%M:%S %Y %z}", {}),
    "local": (lambda t: f"{t.astimezone(BERLIN):%Y-%m-%d %X}", {"time_zone": "Europe/Berlin"}),
    "midnight": (lambda t: f"{t:%H:%M:%S}", {"rollover": "midnight"}),
    "12h": (lambda t: f"{t:%I:%M:%S}", {"rollover": "12h"}),
    "am and pm": (lambda t: f"{t:%I:%M:%S}\u202f{t:%p}", {"rollover": "midnight"}),
}
# Just before clocks go forward, and back, in Berlin and in New York; and before a new year.
EVES = [(2024, 3, 30, 22), (2024, 10, 26, 22), (2024, 11, 3, 3), (1999, 12, 31, 21)]


def frame(time, sender=None):
    sender = ["a"] * len(time) if sender is None else sender
    return pd.DataFrame({"time": time, "sender": sender, "receiver": "b"})


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=15)
@given(st.sampled_from(EVES), st.lists(st.integers(1, 1700), min_size=12, max_size=40))
def test_times_come_back_from_every_form(form, eve, waits):
    write, options = FORMS[form]
    stamps = [datetime(*eve, tzinfo=UTC) + timedelta(seconds=int(s)) for s in np.cumsum(waits)]
    (sequence,) = read_events(frame([write(stamp) for stamp in stamps]), **options)
    assert np.diff(sequence.time).tolist() == waits[1:]


def texts(*pieces):
    return st.lists(st.sampled_from(pieces) | st.text(max_size=2), max_size=9).map("".join)


TIMES = texts(
    *["2024", "03", "4", "31", "99", "0", "12:30", "2024-03-04", "1e400", "9" * 20, "٣", "²"],
    *[":", "-", "/", ".", ",", " ", "T", "Z", " PM", " EST", "+01:00", " Mar ", "(", "inf"],
)
LABELS = texts(*"ab,;&/<>@'\"0 .", " and ", "a@b.c", "1.5e+15", "9" * 17, "NA", "İ", "\u0301")
FORMULAS = texts(
    *["inertia", "pshift", "sender", "log1p", "offset", "smooth", "AB-BA", "x", "half_life", "1"],
    *["inertia()", "1e999", "true", *"()[]+-*:=,'\" 0."],
)


@settings(max_examples=400)
@given(
    st.lists(TIMES, min_size=1, max_size=3),
    st.sampled_from([{}, {"time_format": "mm:ss"}, *(options for _, options in FORMS.values())]),
    st.sampled_from(["time", "other", "date"]),
)
def test_any_time_is_read_or_refused(cells, options, header):
    events = frame(["09:00:00"] * len(cells)).assign(**{header: cells})
    with suppress(TorchremError):
        (sequence,) = read_events(events, **options)
        assert len(sequence) == len(cells) and np.isfinite(sequence.time).all()


@settings(max_examples=200)
@given(st.lists(LABELS, min_size=1, max_size=4), st.sampled_from([None, "split", "set"]))
def test_any_label_is_read_or_refused(labels, lists):
    events = frame(range(1, len(labels) + 1), "s").assign(receiver=labels)
    with suppress(TorchremError):
        (sequence,) = read_events(events, several_receivers=lists)
        assert all(sequence.actors) and len(set(sequence.actors)) == len(sequence.actors)


@settings(max_examples=500)
@given(FORMULAS)
def test_any_formula_is_read_or_refused(formula):
    with suppress(TorchremError):
        assert repr(Model(formula)).startswith("Model")
