"""The formula parser: its grammar, its advice, and its limits."""

import re
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.strategies import examples
from torchrem.errors import ModelError
from torchrem.statistics.base import Statistic
from torchrem.statistics.formula import parse
from torchrem.statistics.registry import SHORTHANDS, STATISTICS


def labels(text):
    return [statistic.label for statistic in parse(text).statistics]


A, B, C = "same(a)", "same(b)", "same(c)"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (" inertia( window = 5 ,\n scale=share ) ", ["inertia(window=5,scale=share)"]),
        (f"{A} + {B}:{C}", [A, f"{B}:{C}"]),
        (f"{A}*{B}", [A, B, f"{A}:{B}"]),
        (f"{A}*{B}:{C}", [A, f"{B}:{C}", f"{A}:{B}:{C}"]),
        (f"{A}:({B} + {C})", [f"{A}:{B}", f"{A}:{C}"]),
        (f"{A}:{B} + {B}:{A} + {A} + {A}", [f"{A}:{B}", A]),
        (f"{A}:{A}", [f"{A}:{A}"]),
        ("sender(class) + sender('a + b')", ["sender(class)", "sender('a + b')"]),
        ("inertia(half_life=1e+3)", ["inertia(half_life=1e+3)"]),
        ("pshifts()", [f"pshift(AB-{x})" for x in ("BA", "BY", "XA", "XB", "XY", "AY")]),
        ("pshifts(lag=2)", [f"pshift(AB-{x},lag=2)" for x in ("BA", "BY", "XA", "XB", "XY", "AY")]),
        ("1", []),
    ],
)
def test_terms_and_their_labels(text, expected):
    assert labels(text) == expected


def test_only_a_leading_zero_drops_the_intercept():
    assert [parse(lead + A).intercept for lead in ("", "1 + ", "0 + ")] == [True, True, False]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "needs a term such as"),
        ("inertia() +", "but has nothing"),
        ("inertia() reciprocity()", "needs '+', ':' or '*' after 'inertia()'"),
        ("inertia", "needs '('"),
        ("sender('x)", "unclosed quote"),
        ("inertai()", "Did you mean 'inertia'?"),
        ("female", "sender(female)"),
        ("recency(sent)", "Did you mean 'send'?"),
        ("pshift(ab-ba)", "Did you mean 'AB-BA'?"),
        ("elapsed(sender_send)", "Did you mean 'sender_sent'?"),
        ("inertia(halflife=2)", "Did you mean 'half_life'?"),
        ("inertia(scale=standardized)", "Did you mean 'standard'?"),
        ("inertia(window=1,window=2)", "not given already"),
        ("inertia(window=0)", "window must be a positive number"),
        ("inertia(half_life=1e999)", "half_life must be a positive number"),
        ("inertia(clock=next)", "Unknown clock"),
        ("otp(scale=share)", "Unknown scale"),
        ("otp(unique=2)", "unique must be true or false"),
        ("otp(unique=true,half_life=2)", "nothing decays"),
        ("degree()", "missing a required argument"),
        ("pshift(AB-BA,lag=0)", "lag must be a whole number"),
        ("sender(inertia())", "takes a column's name"),
        ("__import__('os').getcwd()", "Unknown term"),
    ],
)
def test_mistakes_get_advice(text, message):
    with pytest.raises(ModelError, match=re.escape(message)):
        parse(text)


NAMES = sorted([*STATISTICS, *SHORTHANDS])
KEYS = [
    "scale",
    "window",
    "half_life",
    "lag",
    "type",
    "level",
    "random",
    "unique",
    "hidden",
    "size",
]
VALUES = ["send", "sender", "dyad", "x", "AB-BA", "share", "true", "0", "1", "2", "-1", "0.5"]
VALUES += ["1e999", "9" * 18, "9" * 5000, "nan", "''", "'a b'", "\x00", "²", "٣"]


def calls(inner):
    value = st.sampled_from(VALUES) | inner
    argument = value | st.builds("{}={}".format, st.sampled_from(KEYS), value)
    call = st.builds(
        "{}({})".format, st.sampled_from(NAMES), st.lists(argument, max_size=3).map(",".join)
    )
    return call | st.builds("({}{}{})".format, inner, st.sampled_from("+:*"), inner)


soup = st.lists(st.sampled_from([*NAMES, *KEYS, *VALUES, *"+:*(),= '\"`-~" * 5]), max_size=12)


@examples(300)
@given(st.text() | soup.map("".join) | st.recursive(st.just("inertia()"), calls, max_leaves=6))
def test_any_text_gives_terms_or_our_own_error(text):
    try:
        statistics = parse(text).statistics
    except ModelError as error:
        assert len(str(error)) < 1500
    else:
        assert all(isinstance(one, Statistic) and one.label for one in statistics)


LIMITS = """
import resource, time
from torchrem.errors import ModelError
from torchrem.statistics.formula import parse

with open("/proc/self/statm") as status:
    size = int(status.read().split()[0]) * resource.getpagesize() + 300_000_000
resource.setrlimit(resource.RLIMIT_AS, (size, size))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
terms = [f"same(x{k})" for k in range(5000)]
wide = "(" + "+".join(terms[:900]) + ")"
for text in [
    "*".join(terms),
    ":".join(terms),
    "+".join(terms),
    "*".join(["pshifts()"] * 50),
    ":".join([wide] * 5),
    "(" * 40_000 + "inertia()" + ")" * 40_000,
    "same(" * 15_000 + "x" + ")" * 15_000,
    "inertia() + " * 100_000,
]:
    began = time.process_time()
    try:
        parse(text)
    except ModelError as error:
        print(time.process_time() - began, error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory through /proc and setrlimit")
def test_limits_refuse_at_once():
    done = subprocess.run(
        [sys.executable, "-c", LIMITS], capture_output=True, text=True, timeout=180
    )
    answers = [line.split(" ", 1) for line in done.stdout.splitlines()]
    assert len(answers) == 8, done.stderr
    assert all(float(seconds) < 1 and "limit of" in message for seconds, message in answers), (
        answers
    )
