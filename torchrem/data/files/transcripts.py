"""Read subtitles (WebVTT and SRT) and WhatsApp's exports as tables of time, speaker and text."""

from __future__ import annotations

import html
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchrem.data.cells.table import Table
from torchrem.data.options import SPEECH, ReadOptions
from torchrem.data.problems import Report, count
from torchrem.errors import DataError, listing

MANY_CUES = 20  # Among fewer, it is no surprise that someone speaks just once.
_CLOCK = r"(?:\d+:)?\d{1,2}:\d{1,2}(?:[.,]\d+)?"
_TIMING = re.compile(rf"\s*({_CLOCK})\s*-->\s*{_CLOCK}")
_SUBTITLES = re.compile(rf"\s*(WEBVTT\b|(\d+\s*\n)?{_TIMING.pattern})")
_VOICE = re.compile(r"<v(?:\.[^\s>]*)?\s+([^>]*)>")
_TAG = re.compile(r"</?(?:[biucv]|font|lang|ruby|rt)\b[^<>]*>|<[\d:.]+>|\{\\an\d\}")
_PREFIX = re.compile(
    r"(?P<dash>-|>>)?\s*(?:\[(?P<boxed>[^][]{1,80})\]:|(?P<name>.{1,80}?)(?::(?=\s|$)|：))\s*"
)
_PARTICLES = {"al", "bin", "da", "de", "del", "della", "den", "der", "di", "dos", "du", "el"}
_PARTICLES |= {"la", "le", "ten", "ter", "van", "von", "y", "zu"}
# Speech often opens with one of these words and a colon.
_OPENERS = re.compile(
    r"(?:yes|no|ok(?:ay)?|so|well|right|now|next|then|first|second|third|finally|again|also|look"
    r"|listen|remember|note|question|answer|example|agenda|reminder|warning|update|problem"
    r"|step|item|point|option|https?)(?:\W.*)?",
    re.IGNORECASE,
)

_STAMP = (
    r"(?P<date>\d{1,4}[-./] ?\d{1,2}[-./] ?\d{1,4})\.?,? (?:(?:klo|kl\.|à|às|um) )?"
    r"(?P<clock>\d{1,2}[:.]\d\d(?:[:.]\d\d)?)(?P<noon> ?[ap]\.? ?m\.?)?"
)
_ANDROID = re.compile(rf"{_STAMP} [-–] (?P<rest>.*)", re.IGNORECASE)
_IOS = re.compile(rf"(?P<attached>\u200e)?\[{_STAMP}\] (?P<rest>.*)", re.IGNORECASE)
_LAYOUT = dict.fromkeys(map(ord, "\u202a\u202b\u202c\u2068\u2069")) | {0x202F: " ", 0xA0: " "}
_NOTICE = re.compile(r"\S (?:added|changed|created|deleted|joined|left|pinned|removed|turned) ")
_SENT = re.compile(r"omitted|<attached|deleted this message|was deleted|^location:|^poll:", re.I)
_ENCRYPTED = re.compile(r"Messages (and calls |to this ).*end-to-end encrypt")


class Utterance(NamedTuple):
    """Hold one cue or message. `row` is its line in the file, and `speaker` is "" if unknown."""

    row: int
    time: float | str
    speaker: str
    text: str


def read_transcript(name: str, text: str, options: ReadOptions, report: Report) -> Table | None:
    """Return the table of a transcript, or None if the text is not one."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    first = text.lstrip()[:200].translate(_LAYOUT).partition("\n")[0]
    chat = next((form for form in (_ANDROID, _IOS) if form.match(first)), None)
    if chat is None and not _SUBTITLES.match(text):
        return None
    if not options.turns:
        raise DataError(
            f"{name} is a transcript, which says who speaks and not to whom. Give turns=True to "
            "read it as the floor's passing from each speaker to the next."
        )
    lines = text.split("\n")
    found = _cues(name, lines, report) if chat is None else _messages(name, lines, chat, report)
    if not found:
        raise DataError(
            f"{name} names no speaker. Export it with the speakers' names, as in 'Ann: Hello'."
        )
    table = pd.DataFrame(found)
    time = table["time"] if chat else (table["time"] * 1000).round().astype("timedelta64[ms]")
    columns = {"time": time, "speaker": table["speaker"], SPEECH: table["text"]}
    return Table(name, columns, table["row"].to_numpy(dtype=np.int64))


def _cues(name: str, lines: list[str], report: Report) -> list[Utterance]:
    """Read subtitles. Where any cue has a voice tag, as in Teams's, only those name speakers."""
    cues = sorted(_blocks(lines), key=lambda cue: cue.time)
    if any(_VOICE.search(cue.text) for cue in cues):
        parts = [part for cue in cues for part in _by_voice(cue)]
    else:
        parts = _by_prefix(name, [cue._replace(text=_plain(cue.text)) for cue in cues], report)
    if unnamed := [part for part in parts if not part.speaker]:
        report.note(
            f"{name} has {count(len(unnamed), 'cue')} without a speaker, the first at row "
            f"{unnamed[0].row}. Each counts as part of the turn before it, if there is one."
        )
    return _joined(parts)


def _blocks(lines: list[str]) -> Iterator[Utterance]:
    """Yield each cue, which is a line of times and the lines under it, up to an empty one."""
    for row, line in enumerate(lines, 1):
        if timing := _TIMING.match(line):
            stop = row
            while stop < len(lines) and lines[stop].strip() and not _TIMING.match(lines[stop]):
                stop += 1
            parts = timing[1].replace(",", ".").split(":")[::-1]
            seconds = sum(float(part) * 60**place for place, part in enumerate(parts))
            yield Utterance(row, seconds, "", "\n".join(lines[row:stop]))


def _plain(text: str) -> str:
    return html.unescape(_TAG.sub("", text)).strip()


def _by_voice(cue: Utterance) -> list[Utterance]:
    before, *rest = map(_plain, _VOICE.split(cue.text))
    voices = [cue._replace(speaker=x, text=y) for x, y in zip(rest[::2], rest[1::2], strict=True)]
    return [cue._replace(text=before)] * bool(before or not voices) + voices


def _by_prefix(name: str, cues: list[Utterance], report: Report) -> list[Utterance]:
    """Take speakers from "Ann: Hello", as Zoom writes it, but not from a colon inside speech."""

    def prefix(line: str) -> tuple[str, str, bool]:
        match = _PREFIX.match(line)
        if match is None:
            return "", line, False
        return (match["boxed"] or match["name"]).strip(), line[match.end() :], bool(match["dash"])

    each = [[(line, *prefix(line)) for line in cue.text.split("\n")] for cue in cues]
    # A later line of a cue brings in a new name only after a dash.
    uses = Counter(x for own in each for k, (_, x, _, dash) in enumerate(own) if dash or not k)
    possible = [x for x in uses if x and len(x.split()) <= 6 and not _OPENERS.fullmatch(x)]
    speakers = {x for x in possible if _looks_like_name(x) or (uses[x] > 1 and not uses[""])}
    speakers |= {x for x in possible if uses[x] > (1 if " " not in x else 2)}
    words = [x for x in possible if " " not in x]
    doubtful = [x for x in words if x in speakers and uses[x] == 1]
    if doubtful and uses[""] and len(cues) >= MANY_CUES:
        report.warn(
            f"In {name}, {listing(doubtful)} stands before a colon just once, and is read as a "
            "speaker. If that is part of someone's speech, put their name and a colon before it."
        )
    if short := [x for x in words if x not in speakers]:
        report.warn(
            f"In {name}, {listing(short)} stands before a colon, and is read as speech. If that is "
            "a speaker, write the name with capitals."
        )
    parts = []
    for cue, own in zip(cues, each, strict=True):
        for k, (line, speaker, rest, _) in enumerate(own):
            if speaker in speakers:
                parts.append(cue._replace(speaker=speaker, text=rest))
            elif k:
                parts[-1] = parts[-1]._replace(text=f"{parts[-1].text} {line}")
            else:
                parts.append(cue._replace(text=line))
    return parts


def _looks_like_name(text: str) -> bool:
    """Tell whether every word has a capital, as in "Ann van Dam (she/her)" or "Bo's iPad"."""
    text = re.sub(r"\([^()]*\)", "", text)
    words = [word for word in text.split() if word not in _PARTICLES and "@" not in word]
    return not any(map(str.islower, words)) and not re.search(r'[?!;"“”]', text)


def _joined(parts: list[Utterance]) -> list[Utterance]:
    """Add the text that has no speaker to the utterance before it."""
    texts: list[list[str]] = []
    for part in parts:
        texts += [[]] * bool(part.speaker)
        if texts:
            texts[-1] += part.text.split()
    named = (part for part in parts if part.speaker)
    return [part._replace(text=" ".join(own)) for part, own in zip(named, texts, strict=True)]


def _messages(
    name: str, lines: list[str], form: re.Pattern[str], report: Report
) -> list[Utterance]:
    """Read a chat. A line without a time stamp goes on with the message before it."""
    parts, notices, goes_on = [], [], False
    for row, line in enumerate(lines, 1):
        if (match := form.match(line.translate(_LAYOUT))) is None:
            parts += [Utterance(row, "", "", line)] * goes_on
            continue
        speaker, colon, text = f"{match['rest']} ".partition(": ")
        goes_on = bool(colon) and not _is_notice(speaker, text, match)
        time = f"{match['date']} {match['clock'].replace('.', ':')}{match['noon'] or ''}"
        if goes_on:  # A tilde marks someone who is not among the phone's contacts.
            parts.append(Utterance(row, time, speaker.lstrip("\u200e~ ") or speaker, text))
        else:
            notices.append(row)
    if notices:
        report.note(
            f"{name} has {count(len(notices), 'notice')} from the app, the first at row "
            f"{notices[0]}. Those are no turns."
        )
    return _joined(parts)


def _is_notice(speaker: str, text: str, line: re.Match[str]) -> bool:
    """Tell whether a line that has a colon comes from the app, and not from a member."""
    # In 'Ann created group "Trip: 2024"', the colon stands inside a quotation.
    if len(re.findall('["“”„«»]', speaker)) % 2 or _NOTICE.search(speaker):
        return True
    # iOS marks the app's own words. If they stand for an attachment, it marks the line too.
    if line.re is _IOS and text.startswith("\u200e") and not line["attached"]:
        return not _SENT.search(text[1:])
    return bool(_ENCRYPTED.match(text.lstrip("\u200e")))
