"""Read a formula into statistics. The text is parsed by this grammar, and never evaluated.

    formula  = ["0" "+" | "1" "+"] sum | "1"
    sum      = cross {"+" cross}
    cross    = product {"*" product}
    product  = atom {":" atom}
    atom     = name "(" [argument {"," argument}] ")" | "(" sum ")"
    argument = [name "="] (sum | item) | name "=" "[" item "," item {"," item} "]"
    item     = word | quoted text

General formula parsers read arguments as Python, which rules out `AB-B0`, `sender(class)` and
limits on expansion.
"""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

from torchrem.errors import ModelError, TorchremError, suggest
from torchrem.statistics.base import Statistic
from torchrem.statistics.composite import Product
from torchrem.statistics.registry import SHORTHANDS, STATISTICS

MAX_LENGTH = 100_000
MAX_TERMS = 1000
MAX_FACTORS = 12
MAX_DEPTH = 20
MAX_STATISTICS = 10_000  # counting the factors of products, and terms within terms

_TOKEN = re.compile(
    r"""\s*(?:(?P<quoted>"[^"]*"|'[^']*'|`[^`]*`)|(?P<sign>[+*:(),=])"""
    r"""|(?P<word>\d[\d.]*[eE]\+\d+|[^\s+*:(),="'`]+))"""
)
_INTEGER = re.compile(r"-?(0|[1-9][0-9]{0,17})")
_DECIMAL = re.compile(r"-?([0-9]+\.[0-9]*|\.[0-9]+|[0-9]+(?=[eE]))([eE][-+]?[0-9]+)?")
# What users of R write, and how it is spelt here.
_FROM_R = {
    r"~": "Write just the terms, with no '~' and nothing before it.",
    r"(?:^|[\s)])-\s*1\b|\+\s*0\s*$": "Leave the intercept out by starting with '0 +'.",
    r"\|": (
        "Write the actors' random effects as sender(actor, random=true) or receiver(actor, "
        "random=true). Every effect varies between sequences already."
    ),
    r"\b(as\.)?factor\s*\(": (
        'Write factor(x) as sender(x) or the like, and read the events with levels={"x": "sorted"}.'
    ),
    r"(?i)\bps_?A[B0]": "Write a shift such as psABBA or PSAB-BA as pshift(AB-BA).",
}


class Call(NamedTuple):
    """Hold a term's name and its arguments. `text` is the call as written, without spaces."""

    name: str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    text: str
    size: int


Term = tuple[Call, ...]  # the factors of a product


class Formula(NamedTuple):
    """Hold the statistics that a formula names, and whether it leaves the intercept in."""

    statistics: list[Statistic]
    intercept: bool


def parse(text: str) -> Formula:
    """Build the statistics of a formula. Raise ModelError for any text that is not one."""
    if len(text) > MAX_LENGTH:
        raise ModelError(f"The formula is longer than the limit of {MAX_LENGTH} characters.")
    try:
        return _parsed(text)
    except ModelError as error:
        advice = [ours for theirs, ours in _FROM_R.items() if re.search(theirs, text)]
        if not advice:
            raise
        raise ModelError(" ".join([str(error), *advice])) from None


def _parsed(text: str) -> Formula:
    parser = _FormulaParser(text)
    lead = parser.take() if parser.peek() in ("0", "1") else None
    if lead == "1" and not parser.peek():
        return Formula([], True)
    if lead is not None:
        parser.expect("+")
    terms = parser.sum()
    if parser.peek():
        parser.fail("'+', ':' or '*'")
    return Formula([_build(term) for term in terms], lead != "0")


class _FormulaParser:
    def __init__(self, text: str) -> None:
        self.tokens: list[str] = []
        self.position = self.depth = 0
        at, text = 0, text.rstrip()
        while at < len(text):
            match = _TOKEN.match(text, at)
            if match is None:
                raise ModelError(f"The formula has an unclosed quote at {text[at : at + 30]!r}.")
            self.tokens.append(match.group().lstrip())
            at = match.end()

    def peek(self, ahead: int = 0) -> str:
        at = self.position + ahead
        return self.tokens[at] if at < len(self.tokens) else ""

    def take(self) -> str:
        self.position += 1
        return self.peek(-1)

    def accept(self, sign: str) -> bool:
        found = self.peek() == sign
        self.position += found
        return found

    def expect(self, sign: str) -> None:
        if not self.accept(sign):
            self.fail(repr(sign))

    def fail(self, wanted: str) -> None:
        before = "".join(self.tokens[: self.position])[-40:]
        where = f"after {before!r}" if before else "at its start"
        found = repr(self.peek()[:40]) if self.peek() else "nothing"
        raise ModelError(f"The formula needs {wanted} {where}, but has {found}.")

    def sum(self) -> list[Term]:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise ModelError(f"The formula nests deeper than the limit of {MAX_DEPTH}.")
        terms: dict[tuple[str, ...], Term] = {}
        size = 0
        while not terms or self.accept("+"):
            for term in self.cross():
                terms.setdefault(_key(term), term)
                size += _size(term)
            _limit(len(terms), size)
        self.depth -= 1
        return list(terms.values())

    def cross(self) -> list[Term]:
        terms = self.product()
        while self.accept("*"):
            right = self.product()
            terms = _distinct(terms + right + _multiply(terms, right))
        return terms

    def product(self) -> list[Term]:
        terms = self.atom()
        while self.accept(":"):
            terms = _multiply(terms, self.atom())
        return terms

    def atom(self) -> list[Term]:
        if self.accept("("):
            terms = self.sum()
            self.expect(")")
            return terms
        name, start = self.peek(), self.position
        if not re.fullmatch(r"\w+", name):
            self.fail("a term such as recency(send)")
        if name not in STATISTICS and name not in SHORTHANDS:
            known = sorted([*STATISTICS, *SHORTHANDS])
            advice = suggest(name, known)
            if self.peek(1) != "(":
                advice += f" A column goes inside a term: sender({name[:60]})."
            raise ModelError(f"Unknown term {name[:60]!r}. {advice}")
        self.take()
        args: list[Any] = []
        kwargs: dict[str, Any] = {}
        if name != "intercept" or self.peek() == "(":
            self.expect("(")
            while not self.accept(")"):
                if args or kwargs:
                    self.expect(",")
                self.argument(args, kwargs)
        text = "intercept" if name == "intercept" else "".join(self.tokens[start : self.position])
        values = [*args, *kwargs.values()]
        inner = [term for value in values if isinstance(value, list) for term in value]
        call = Call(name, tuple(args), kwargs, text, 1 + sum(map(_size, inner)))
        if name not in SHORTHANDS:
            return [(call,)]
        if inner:
            raise ModelError(f"{name}() takes no terms as arguments.")
        return _FormulaParser("+".join(_call(SHORTHANDS[name], call, args, kwargs))).sum()

    def argument(self, args: list[Any], kwargs: dict[str, Any]) -> None:
        if self.peek(1) != "=":
            if kwargs:
                self.fail("name=value")
            args.append(self.value())
        elif self.peek() in kwargs:
            self.fail("an argument that is not given already")
        else:
            key, _ = self.take(), self.take()
            opens = self.peek().startswith("[") and not self.peek().endswith("]")
            kwargs[key] = self.items() if opens else self.value()

    def items(self) -> Any:
        """Read a list in brackets. Elsewhere brackets are parts of words, as in sender(x[1])."""
        rest = self.tokens[self.position : self.position + 2 * MAX_FACTORS]
        last = next((k for k, token in enumerate(rest) if token.endswith("]")), 0)
        if "," not in rest[:last] or {"(", ")", "="} & {*rest[:last]}:
            return self.value()
        self.position += last + 1
        tokens = [token for token in (rest[0][1:], *rest[1:last], rest[last][:-1]) if token]
        if len(tokens) % 2 == 0 or {*tokens[1::2]} != {","} or "," in tokens[::2]:
            raise ModelError(
                f"{''.join(rest[: last + 1])[:80]} is not a list such as [call, mail]."
            )
        return tuple(token[1:-1] if token[0] in "\"'`" else token for token in tokens[::2])

    def value(self) -> Any:
        word = self.peek()
        if word == "(" or self.peek(1) == "(":
            return self.sum()
        if not word or word in "+*:),=":
            self.fail("a value")
        self.take()
        if word[0] in "\"'`":
            return word[1:-1]
        if word.lower() in ("true", "false"):
            return word.lower() == "true"
        if _INTEGER.fullmatch(word):
            return int(word)
        return float(word) if _DECIMAL.fullmatch(word) else word


def _key(term: Term) -> tuple[str, ...]:
    return tuple(sorted(call.text for call in term))


def _size(term: Term) -> int:
    return sum(call.size for call in term)


def _limit(terms: int, statistics: int) -> None:
    if terms > MAX_TERMS or statistics > MAX_STATISTICS:
        raise ModelError(
            f"The formula expands past the limit of {MAX_TERMS} terms, or of {MAX_STATISTICS} "
            "factors in all. Use ':' for just the products that you need."
        )


def _distinct(terms: list[Term]) -> list[Term]:
    distinct: dict[tuple[str, ...], Term] = {}
    for term in terms:
        distinct.setdefault(_key(term), term)
    _limit(len(distinct), sum(map(_size, distinct.values())))
    return list(distinct.values())


def _multiply(left: list[Term], right: list[Term]) -> list[Term]:
    _limit(len(left) * len(right), 0)
    terms = [a + b for a in left for b in right]
    if max(map(len, terms)) > MAX_FACTORS:
        raise ModelError(f"A product has more factors than the limit of {MAX_FACTORS}.")
    return _distinct(terms)


def _build(term: Term) -> Statistic:
    def value(argument: Any) -> Any:
        return [_build(inner) for inner in argument] if isinstance(argument, list) else argument

    factors = []
    for call in term:
        args = [value(argument) for argument in call.args]
        kwargs = {key: value(argument) for key, argument in call.kwargs.items()}
        factor = _call(STATISTICS[call.name], call, args, kwargs)
        factor.label = factor.formula_text = call.text
        factors.append(factor)
    if len(factors) == 1:
        return factors[0]
    product = Product(factors)
    product.formula_text = product.label
    return product


@lru_cache(256)
def _signature(make: Callable[..., Any]) -> inspect.Signature:
    if not isinstance(make, type):
        return inspect.signature(make)
    own = make.__init__ is not Statistic.__init__  # type: ignore[misc]
    parameters = list(inspect.signature(make.__init__).parameters.values())  # type: ignore[misc]
    return inspect.Signature(parameters[1:] if own else [])


def _call(make: Callable[..., Any], call: Call, args: list[Any], kwargs: dict[str, Any]) -> Any:
    signature = _signature(make)
    try:
        signature.bind(*args, **kwargs)
    except TypeError as error:
        unknown = [key for key in kwargs if key not in signature.parameters]
        advice = f" {suggest(unknown[0], signature.parameters)}" if unknown else ""
        raise ModelError(f"{call.text[:200]}: {str(error)[:400]}.{advice}") from None
    try:
        return make(*args, **kwargs)
    except (TorchremError, TypeError, ValueError) as error:
        raise ModelError(f"{call.text[:200]}: {str(error)[:800]}") from error
