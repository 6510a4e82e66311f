"""Turn command-line arguments into Hydra's overrides, adding the quotes and plus signs needed."""

import re
from collections.abc import Sequence

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from torchrem.commands.advice import escaped_key
from torchrem.errors import TorchremError

# Mappings whose keys the user chooses, and the methods' options, which the method checks.
_OPEN = re.compile(
    r"(data\.(columns|levels|dyads|history|limits|marks|embed)|prior\.terms|study\.columns"
    r"|inference|statistics)\..+"
)
# Values that are text even where they look like a number (1.10) or a call (pshifts()).
_TEXT = re.compile(
    r"out|fit|freeze|sequence|model\.(formula|rate|ending)|prior\.pooled|data\.(broadcast|columns\..+)"
    r"|study\.(models|against|sequence)|by|outcome|terms?|covariates|remove"
)
# Unquoted, Hydra would take the two backslashes of \\server\share for an escaped one.
_WINDOWS_PATH = re.compile(r"(^|[,\[])(\\\\|[A-Za-z]:\\)[^\\]")
_TERM_NUMBER = re.compile(r"(mu|sigma|effects|weights)\.(.+)=([^=]*)")
_TERM_SETTING = re.compile(r"prior\.terms\.(.+)\.(\w+)=([^=]*)")


def prepare(command: str, arguments: Sequence[str]) -> list[str]:
    """Return overrides that Hydra can parse. Those that it could already keep their meaning."""
    overrides, runs = [], []
    function = any(re.match(r"\+*prior\._target_=", argument) for argument in arguments)
    for argument in arguments:
        if function and re.match(r"\+*prior\.\w+=", argument):  # it may take any argument
            argument = "++" + argument.lstrip("+")
        if command == "compare" and not re.match(r"[+~]*[\w.]+=|hydra/", argument):
            runs.append(quoted(argument.replace("${", r"\${")))
        elif "=" in argument:
            overrides.append(_override(argument))
        elif argument.startswith("~"):
            overrides.append(argument)
        else:
            raise TorchremError(
                f"{argument!r} is not of the form key=value. Put a value with spaces in quotes: "
                """'model.formula="recency(send) + pshifts()"'."""
            )
    return overrides + [f"runs=[{','.join(runs)}]"] * bool(runs)


def quoted(text: str) -> str:
    """Quote text so that Hydra reads it as a single value."""
    return QuotedString(text, Quote.single).with_quotes()


def _override(argument: str) -> str:
    if found := _TERM_SETTING.fullmatch(argument.lstrip("+")):
        values = (
            f"{{{escaped_key(found[1])}:{{{found[2]}:{value}}}}}" for value in _split(found[3])
        )
        return f"++prior.terms={','.join(values)}"
    if found := _TERM_NUMBER.fullmatch(argument.lstrip("+")):
        values = (f"{{{escaped_key(found[2])}:{value}}}" for value in _split(found[3]))
        return f"++{found[1]}={','.join(values)}"
    key, value = argument.split("=", 1)
    name = key.lstrip("+")
    if name == "data.decimal" and value == ",":
        value = quoted(value)
    elif _TEXT.fullmatch(name) or _WINDOWS_PATH.search(value) or not _parses(f"key={value}"):
        value = _as_text(value)
    if _OPEN.fullmatch(name) or name == "prior.terms":
        key = f"++{name}"
    if not _parses(f"{key}={value}"):
        raise TorchremError(
            f"Cannot read {argument!r}. Close its brackets and quotes, and quote text twice, for "
            """the shell and for Hydra: 'key="a, b"' or 'key=["a b","c"]'."""
        )
    return f"{key}={value}"


def _as_text(value: str) -> str:
    """Quote each choice of a sweep, and each item of a list, so that they stay text."""
    parts = []
    for part in _split(value):
        if part.startswith("[") and part.endswith("]"):
            parts.append(f"[{_as_text(part[1:-1])}]")
        elif part in ("", "null") or re.match(r"""['"\[{]|(range|choice|glob)\(""", part):
            parts.append(part)
        else:
            parts.append(quoted(part))
    return ",".join(parts)


def _split(value: str) -> list[str]:
    """Split a value at the commas that are outside brackets and quotes."""
    parts, depth = [""], 0
    for token in re.findall(r"""'[^']*'|"[^"]*"|\\,|.""", value, re.DOTALL):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == "," and not depth:
            parts.append("")
        else:
            parts[-1] += "," if token == "\\," else token
    return [part.strip() for part in parts]


def _parses(override: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([override])
    except HydraException:
        return False
    return True
