"""Load logs of Ubuntu's help channel, with the replies that Kummerfeld and others labelled."""

import math
import os
import re
import zlib
from collections import Counter
from collections.abc import Container, Iterable, Iterator

import numpy as np
import pandas as pd

from torchrem.data.events import EventData
from torchrem.data.read import read_events
from torchrem.datasets.download import UBUNTU, checksums, fetch
from torchrem.datasets.public import noted
from torchrem.progress import tracked

FIRST_LABELLED = 1000  # The lines before it are only there to be replied to.
ORDINARY = 20  # logs, from which a word is an ordinary one
_MESSAGE = re.compile(r"\[\d\d:\d\d\] <([^>]+)>(.*)")
_WORD = re.compile(r"[\w\[\]{}|^`\\-]+")  # the characters that a nickname may have
_LINK = re.compile(r"\S+://\S+|www\.\S+|\S+@\S+\.\w+|\b\d+(\.\d+){3}\b")
_CUES = (
    *("^@someone", ".@someone", r"\?", r"thank|thx|\bty\b", "<link>", "^!", r"\byour?\b"),
    *(r"\b(i|my|im)\b", r"^(@someone )?(yes|yeah|yep|no|nope|ok|okay|sure|right)\b"),
    *("any ?(one|body)", r"^(and|but|or|so|then|also)\b", r"lol|haha|hehe|[:;]-?[)dp]"),
)
HASHED = 256

Lines = dict[int, tuple[str, str]]  # the nickname and the text of each line that is a message


def chat(*, embed: str | os.PathLike[str] | None = None) -> EventData:
    """Load 59,217 messages in 153 logs of Ubuntu's help channel, in order and without times.

    The receiver wrote the latest message of someone else that this one answers. Such events have
    the type "reply". The others go to "all", and serve as history only. A nickname in a text would
    give the receiver away, so it is replaced by "@someone".

    The marks are the `text` and two vectors that are made from it. `words` has its words, hashed
    into 256 numbers, the rarer the weightier. `cues` has the log of 1 + their number, and then 12
    flags, such as for an opening "@someone", a question mark, thanks and a link.

    Replies labelled by Kummerfeld et al. 2019, Proceedings of ACL 57. CC BY 4.0.

    Args:
        embed: a model that turns `text` into vectors, as in `read_events`.

    Examples:
        >>> datasets.chat()
        EventData(153 sequences, 59217 events)
    """
    names = [name.split("/")[1] for name in checksums() if name.startswith(f"{UBUNTU}/")]
    logs = sorted(name.removesuffix(".ascii.txt") for name in names if name.endswith(".ascii.txt"))
    said = {log: _lines(log) for log in tracked(logs, "logs", len(logs), "log")}
    words = _ordinary_words(said.values())
    rows = [row for log, lines in said.items() for row in _messages(log, lines, words)]
    events = pd.DataFrame(rows, columns=["sequence", "sender", "receiver", "text"])
    events["type"] = events["receiver"].eq("all").map({True: "other", False: "reply"})
    texts = events["text"].tolist()
    actors = events.melt("sequence", ["sender", "receiver"], value_name="actor")[
        ["sequence", "actor"]
    ]
    actors = actors.drop_duplicates().assign(receives=lambda table: table["actor"] != "all")
    data = read_events(
        events,
        actors=actors,
        broadcast="all",
        scored="reply",
        marks=["text", {"words": _hashed_words(texts), "cues": _cues(texts)}],
        embed=None if embed is None else {"text": embed},
    )
    return noted(data, "Replies labelled by Kummerfeld et al. 2019. CC BY 4.0.")


def _cues(texts: list[str]) -> np.ndarray:
    patterns = [re.compile(cue, re.IGNORECASE) for cue in _CUES]
    rows = [[math.log1p(len(x.split())), *(bool(cue.search(x)) for cue in patterns)] for x in texts]
    return np.array(rows, dtype=np.float32)


def _hashed_words(texts: list[str]) -> np.ndarray:
    """Return unit vectors whose cosine is close to that of the words, weighted by their rarity."""
    each = [sorted(set(re.findall(r"\w\w+", x.replace("@someone", "").lower()))) for x in texts]
    uses = Counter(word for words in each for word in words)
    vectors = np.zeros((len(texts), HASHED), dtype=np.float32)
    for vector, words in zip(vectors, each, strict=True):
        for word in words:
            code = zlib.crc32(word.encode())
            vector[code % HASHED] += math.log(len(texts) / uses[word]) * (1 - 2 * (code >> 31))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(min=1e-9)


def _lines(log: str) -> Lines:
    lines = enumerate(fetch(UBUNTU, f"{log}.ascii.txt").read_text("utf-8").split("\n"))
    return {k: (found[1].lower(), found[2]) for k, x in lines if (found := _MESSAGE.match(x))}


def _ordinary_words(logs: Iterable[Lines]) -> set[str]:
    """Return the words that many logs use though nobody there has them as a nickname."""
    uses = Counter[str]()
    for lines in logs:
        names, texts = zip(*lines.values(), strict=True)
        uses.update(set(_WORD.findall(" ".join(texts).lower())) - set(names))
    return {word for word, count in uses.items() if count >= ORDINARY}


def _messages(log: str, said: Lines, words: set[str]) -> Iterator[tuple[str, str, str, str]]:
    """Yield the sequence, the sender, the receiver and the masked text of each labelled message."""
    answered: dict[int, list[int]] = {}
    for link in fetch(UBUNTU, f"{log}.annotation.txt").read_text("utf-8").splitlines():
        earlier, later = sorted(map(int, link.split()[:2]))
        answered.setdefault(later, []).append(earlier)
    labels = {name: f"u{k}" for k, name in enumerate(dict.fromkeys(x for x, _ in said.values()))}
    for line, (name, text) in said.items():
        if line >= FIRST_LABELLED:
            others = [k for k in answered.get(line, ()) if k in said and said[k][0] != name]
            receiver = labels[said[max(others)][0]] if others else "all"
            yield log.split(".")[0], labels[name], receiver, _masked(text, labels, words)


def _masked(text: str, nicknames: Container[str], words: set[str]) -> str:
    """Hide links and nicknames. One that is an ordinary word counts only as an opening address."""

    def hidden(word: re.Match[str]) -> str:
        opens = not word.start() and text[word.end() : word.end() + 1] in (":", ",")
        name = word[0].lower()
        return "@someone" if name in nicknames and (opens or name not in words) else word[0]

    text = _LINK.sub("<link>", text.strip())
    return " ".join(re.sub(r"^@someone\s*[:,;>]", "@someone ", _WORD.sub(hidden, text)).split())
