"""Take the options out of a message, as a user would copy them."""

import ast
import re
import shlex

_PYTHON = re.compile(r"""(?<![\w.])([a-z_]+)=(?=["'\[{0-9]|True|False|None)""")


def in_python(text):
    """Each option as a dict of keywords, in order."""
    found = []
    for match in _PYTHON.finditer(text):
        for end in range(match.end() + 1, len(text) + 1):
            try:
                found.append({match[1]: ast.literal_eval(text[match.end() : end])})
                break
            except (SyntaxError, ValueError):
                continue
    return found


def in_shell(text):
    """Each run of overrides as a list of arguments, in order."""
    word = r"""(?:'data\.[^']*'(?:"'"'[^']*')*|data\.[\w.]+=[^\s;,']*[^\s;,.'])"""
    return [shlex.split(run) for run in re.findall(rf"{word}(?: {word})*", text)]
