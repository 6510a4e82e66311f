"""Rewrite the options that a message names from Python's form into the command's."""

from __future__ import annotations

import ast
import re
import shlex
from collections.abc import Iterable, Iterator
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import fields

from torchrem.data.options import ReadOptions

_GROUPS = {
    "data": [item.name for item in fields(ReadOptions)],
    "model": [
        "likelihood",
        "pooling",
        "rate",
        "ending",
        "controls",
        "max_memory_gb",
        "actor_columns",
    ],
    "prior": ["family", "groups", "kinds", "sigma", "sigma_scale", "mu_sd", "pooled"],
    "inference": [
        "chains",
        "warmup",
        "draws",
        "target_ess",
        "epochs",
        "validation",
        "weight_guide",
    ],
}
_KEYS = {name: f"{group}.{name}" for group, names in _GROUPS.items() for name in names}
_KEYS |= {"method": "inference", "prior": "prior", "resume": "resume", "device": "device"}
_TEXT = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
# Quoted text is the user's, and is passed over. An option in a term's brackets is the formula's.
_OPTION = re.compile(rf"(?<!\w)(?:{_TEXT})|(?<![\w.(,/-])(?P<name>[a-z_]+)=")
_TOKEN = re.compile(
    rf"{_TEXT}|True|False|None|-?[0-9]+(?:\.[0-9]+)?(?:e[-+]?[0-9]+)?|\.\.\.|[][{{}},: ]"
)
_PLAIN = re.compile(r"(?!(?i:true|false|null|inf|nan)$)[A-Za-z_%][A-Za-z0-9_./%-]*|\.\.\.")
_own_keys: ContextVar[frozenset[str]] = ContextVar("own_keys", default=frozenset())


def advise_for(keys: Iterable[object]) -> None:
    """Say which keys the running command has outside any group, such as `actors` under power."""
    _own_keys.set(frozenset(map(str, keys)) - {"data", "model", "inference"})


def as_overrides(message: str) -> str:
    """Return the message with each option as it is pasted into a shell."""
    message = re.sub(r"\bPrior\((\w+=[^(),]*)\)", r"\1", message)
    parts, at = [], 0
    while found := _OPTION.search(message, at):
        name, end = found["name"], found.end()
        key = name if name in _own_keys.get() else _KEYS.get(name)
        if key is None:
            parts.append(message[at:end])
        elif (literal := _literal(message, end)) is None:
            parts.append(f"{message[at : found.start()]}{key}=")
        else:
            value, end = literal
            parts += [
                message[at : found.start()],
                " ".join(map(shlex.quote, _overrides(key, value))),
            ]
        at = end
    return "".join(parts) + message[at:]


def escaped_key(label: str) -> str:
    """Escape a label, so that Hydra reads it as the key of a mapping."""
    return re.sub(r"([\\()\[\]{}:=, ])", r"\\\1", label)


def _literal(message: str, start: int) -> tuple[object, int] | None:
    """Return the value of Python's that starts here, and where it ends."""
    at, depth = start, 0
    while token := _TOKEN.match(message, at):
        at, depth = token.end(), depth + (token[0] in "[{") - (token[0] in "]}")
        if not depth:
            with suppress(ValueError, SyntaxError):
                return ast.literal_eval(message[start:at]), at
            break
    return None


def _overrides(key: str, value: object) -> Iterator[str]:
    if isinstance(value, dict) and all(
        re.fullmatch(r"[A-Za-z_]\w*", str(x), re.ASCII) for x in value
    ):
        for name, item in value.items():
            yield from _overrides(f"{key}.{name}", item)
    else:
        yield f"{key}={_value(value)}"


def _value(value: object) -> str:
    if isinstance(value, dict):
        escaped = (escaped_key(str(name)) for name in value)
        return "{" + ",".join(map("{}:{}".format, escaped, map(_value, value.values()))) + "}"
    if isinstance(value, list):
        return f"[{','.join(map(_value, value))}]"
    if not isinstance(value, str):
        return {"None": "null", "Ellipsis": "..."}.get(str(value), str(value).lower())
    if _PLAIN.fullmatch(value):
        return value
    # In quotes, Hydra takes a backslash as it is, unless it stands before a quote or a "${".
    return (
        '"' + re.sub(r'(\\*)("|\$\{|$)', lambda x: 2 * x[1] + (x[2] and "\\" + x[2]), value) + '"'
    )
