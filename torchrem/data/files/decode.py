"""Decode a text file's bytes into characters."""

from __future__ import annotations

import codecs
import re

from torchrem.data.problems import Report, show
from torchrem.errors import DataError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_WORD = re.compile(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*")
_TYPED = frozenset("’‘“”–—…€°«»·\xa0")


def decode(name: str, content: bytes, encoding: str | None, report: Report) -> str:
    """Decode a file as Unicode, which is known by its byte order mark or by its bytes.

    Anything else is `encoding`, or Windows-1252 with a warning if that gives Western words.
    """
    marked = next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    try:
        text = content.decode(marked or _wide(content[:2000]) or "utf-8")
    except UnicodeDecodeError as error:
        if marked or _wide(content[:2000]):
            raise DataError(
                f"{name}, row {_row(content, error.start)}: the text is not valid "
                f"{error.encoding}, so the file is cut short or damaged. Save it again as UTF-8."
            ) from None
        text = _legacy(name, content, error.start, encoding, report)
    if "\0" in text.rstrip("\0"):
        raise DataError(f"{name} is not a table in a format that can be read. Save it as CSV.")
    return text.rstrip("\0").lstrip("\ufeff")


def _wide(head: bytes) -> str | None:
    """Detect UTF-16 without a mark, in which headers and separators leave every other byte 0."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if 8 * max(even, odd) > len(head) and 4 * min(even, odd) < max(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _legacy(name: str, content: bytes, at: int, encoding: str | None, report: Report) -> str:
    if encoding is not None:
        try:
            return content.decode(encoding)
        except UnicodeDecodeError as error:
            raise DataError(
                f"{name}, row {_row(content, error.start)}: the text is not valid in "
                f"encoding={encoding!r}. Give the right encoding, or save the file as UTF-8."
            ) from None
    if b"\0" in content:
        return "\0binary"
    words = list(dict.fromkeys(_WORD.findall(content)))
    where = f"{name}, row {_row(content, at)}"
    if all(map(_is_western, words)):
        report.warn(
            f"{where} is not UTF-8, and is read as Windows-1252: {show(words[0].decode('cp1252'))}"
            '. If that is misspelt, give the right encoding=; if not, encoding="cp1252".'
        )
        return content.decode("cp1252")

    from charset_normalizer import from_bytes

    guess = from_bytes(content[:200_000]).best()
    hint = f', perhaps encoding="{guess.encoding}"' if guess else " with encoding="
    raise DataError(
        f"{where}: the text is not UTF-8 ({content[max(at - 8, 0) : at + 8]!r}), and its bytes do "
        f"not tell what it is. Save the file as UTF-8, or name its encoding{hint}."
    )


def _is_western(word: bytes) -> bool:
    """Tell whether a word is plain letters and a few accents in Windows-1252, and not UTF-8."""
    text = word.decode("cp1252", "replace")
    accents = sum(not letter.isascii() and letter.isalpha() for letter in text)
    plausible = all(letter.isalpha() or letter in _TYPED for letter in text)
    mixed = "\ufffd" not in word.decode("utf-8", "replace")
    return plausible and not mixed and accents <= max(len(text) / 2, 1)


def _row(content: bytes, at: int) -> int:
    return max(content.count(b"\n", 0, at), content.count(b"\r", 0, at)) + 1
