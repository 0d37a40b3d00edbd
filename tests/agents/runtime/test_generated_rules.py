"""Random rules from the documented language: compiled, as plain Python, and on ordinary arrays."""

import os
import re
import textwrap
from functools import partial

import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

EXAMPLES = int(os.environ.get("RULE_EXAMPLES", "25"))


def forms(texts, *parts):
    return st.builds(str.format, st.sampled_from(texts.split("; ")), *parts)


wholes = st.recursive(
    forms("a; k; i; turn.round; me.window; -2; 1; 3; rules.argmax(out); (turn.reward > 0.4)"),
    lambda n: forms(
        "({} + {}); ({} - {}); ({} * {}); ({} // 3); ({} % -3); abs({}); min({}, {}); ({} ** 2); "
        "({} < {}); ({} & {}); (not {}); ({} or {}); rules.where({}, {}, -1); ({} in (0, {}))",
        n,
        n,
    ),
    max_leaves=3,
)
entries = forms(
    "out[{} % 4]; out[{} % -4]; me.long[{} % 20]; me.grid[a, {} % 2]; me.long[{}]", wholes
)
numbers = st.recursive(
    wholes | entries | forms("x; y; turn.payoff; turn.chance; me.own_rate; -0.75; turn.uniform(); "
                             "turn.normal(); sum(out); max(me.long[3:9]); min(me.grid[a])"),
    lambda x: forms(
        "({} + {}); ({} - {}); ({} * {}); (me.gain * {} / {}); max({}, {}); (-{}); rules.sqrt({}); "
        "rules.exp({}); rules.log({}); math.tanh({}); (abs({}) + me.gain) ** 0.3; "
        "({} if turn.payoff > 0.5 else {}); rules.where(a == 1, {}, {})",
        x,
        x,
    ),
    max_leaves=4,
)  # fmt: skip
simple = (
    forms("{} = {}; {} += {}", entries | forms("x; y"), numbers)
    | forms("k = {} % 5; k = int(turn.payoff * 9 - 4) // {}; assert {} != 7", wholes)
    | forms("x, y = y, x; x, y = y + 1, x - y; y = helper(x, me)")
)
blocks = st.lists(simple, min_size=1, max_size=2).map("\n".join)
statements = st.recursive(
    simple,
    lambda s: forms(
        "if {0}:\n{1}; if {0} > 0:\n{1}\nelse:\n{2}; for i in range(3):\n{1}\n{2}; "
        "for i in range({0} % 4, -1, -1):\n{1}; for y in me.grid[a]:\n{1}; "
        "for i in range(4):\n{1}\n    if {0}:\n        break\n{2}; if {0} == 2:\n{1}\n    return",
        wholes,
        *[(s | blocks).map(lambda text: textwrap.indent(text, "    "))] * 2,
    ),
    max_leaves=3,
)
HELPER = "def helper(v, me, by=2):\n    me.out[1] += 1\n    return v * by"
LOG = [(0, 0.25), (2, 0.875), (1, 0.5), (1, 0.0), (2, 0.625)]


@settings(max_examples=EXAMPLES)
@given(lines=st.lists(statements, min_size=2, max_size=5))
def test_a_compiled_rule_gives_what_plain_python_gives(scheme, replay, lines):
    body = "\n".join(["x, y, k, i = 0.5, 2, 1, 0", *lines, "out[2] += x", "out[3] += y + k + i"])
    kind = scheme(body, HELPER)
    try:
        expected = replay(kind, LOG, plain=True)
    except (ArithmeticError, AssertionError, IndexError):
        event("both stop")
        with pytest.raises(ValueError, match=r"stopped in round|index is out of range"):
            replay(kind, LOG)
    else:
        event("both finish")
        assert_allclose(replay(kind, LOG), expected, rtol=1e-9, atol=1e-12, err_msg=body)


# Every array below has four entries, and many of them overlap.
views = forms(
    "x; y; out; me.out; x[::-1]; me.long[:4]; me.long[2:6]; me.long[5:1:-1]; m[a]; m[:, 1]; "
    "m.T[turn.round % 4]"
)
singles = forms("a; i; 2; -0.5; turn.payoff; me.gain; turn.uniform(); x[a]; me.seen[a]")
singles |= forms(
    "{}.sum(); np.max({}); min({}); {}.argmin(); np.mean({}); bump({}); ({} > 1).sum(); "
    "sum(v for v in {} if v > 0); {}[me.seen[a]]",
    views,
)
arrays = st.recursive(
    views | forms("PRIOR; np.zeros(4); np.ones_like(x); np.eye(4)[a]; (me.seen / 2)"),
    lambda v: forms(
        "({0} + {1}); ({0} - {1} * {2}); ({0} * {2}); ({2} / ({0} * 4)); (-{0}); {0}.copy(); "
        "np.maximum({0}, {1}); np.where({0} > {2}, {1}, 0); np.clip({0}, -1, {2}); {0}[::-1]; "
        "np.cumsum({0}); (m * {0}).sum(axis=0); (m > {0}[:, None]).mean(1); np.roll({0}, a); "
        "np.array([v + {2} for v in {0}]); (({0} > {1}) * 0.5); {0}[me.seen]; "
        "rules.where(a == 1, {0} * 2, {1} - 1); twice({0}); np.full(4, {2} / 2)",
        v,
        v,
        singles,
    ),
    max_leaves=3,
)
writes = forms(
    "{0}[:] = {2}; {0}[:] += {2}; {0}[1:] -= {2}[:-1]; {0}[:], {1}[:] = {2}, {3}; {0}[a] = {4}; "
    "x = {2} * 1; y = {1}; x = {0}; x += {2}; y *= {4}; x, y = y, x; me.out = {2}; m += {2}; "
    "y = rules.where(a == 1, x, y); rules.where(a == 2, out, me.long[:4])[1] += 1; "
    "m[:] = m.T; m[a] -= {2}; {0}[{2} > 1] = {4}; me.seen[a] = {2}.argmax(); y = x[::-1] + {2}",
    views,
    views,
    arrays,
    arrays,
    singles,
)
indented = st.lists(writes, min_size=1, max_size=3).map(lambda s: "    " + "\n    ".join(s))
array_statements = writes | forms(
    "for i in range(3):\n{0}; for i in range(a):\n{0}; if a == 1:\n{0}\nelse:\n{1}; "
    "if turn.round:\n{0}",
    indented,
    indented,
)
ARRAY_HELPERS = """\
PRIOR = np.array([0.5, 0.25, 2.0, -1.0])
def bump(t):
    t[1] += 1
    return t[1]
def twice(t):
    return t + t
"""
ARRAY_START = (
    "m, x, y, i = me.wide[:4, :4], out + PRIOR, np.ones(4), 0\nm += PRIOR * PRIOR[:, None]"
)
# A variable may hold views with other strides on different paths, or a table that was assigned to.
FAIR_REFUSALS = "different kinds or shapes|has since been assigned to"
LOGS = [
    [((a + lane // 3 * t + lane) % 3, (u + lane / 8) % 1) for t, (a, u) in enumerate(LOG)]
    for lane in range(8)
]


@settings(max_examples=EXAMPLES // 4)
@given(lines=st.lists(array_statements, min_size=2, max_size=5))
def test_a_rule_on_whole_tables_gives_what_numpy_gives(scheme, replay, in_lanes, in_numpy, lines):
    body = "\n".join([ARRAY_START, *lines, "me.long[8:12], me.long[12:16] = x, y"])
    kind = scheme(body, ARRAY_HELPERS)
    expected = [in_numpy(kind, log) for log in LOGS]
    check = partial(assert_allclose, rtol=1e-9, atol=1e-12, err_msg=body)
    check(replay(kind, LOGS[0], plain=True), expected[0])
    try:
        check(in_lanes(kind, LOGS), expected)
    except ValueError as refusal:
        if not re.search(FAIR_REFUSALS, str(refusal)):
            raise
        event("refused")


# `me.seen` has dtype int and `me.mask` has dtype bool. No statement assigns a fraction to either.
mask_entries = forms("me.mask[a]; me.mask[turn.round % 4]; me.mask[me.seen[a] % 4]; me.mask.any()")
masks = forms("me.mask; me.mask[::-1]; (~me.mask); (me.seen > 1); (me.mask * (out > 0))")
integers = st.recursive(
    forms("a; 2; -3; turn.round; me.seen[a]; me.seen[3]; me.seen.sum(); sum(me.mask)")
    | forms("({} + 1); ({} * me.seen[0]); int({})", mask_entries),
    lambda n: forms(
        "({} + {}); ({} - {}); ({} * {} % 7); ({} // me.seen[1]); ({} % me.seen[a]); abs({}); "
        "max({}, {}); ({} & {}); (-{})",
        n,
        n,
    ),
    max_leaves=3,
)
integer_arrays = forms(
    "me.seen[::-1]; ({0} + me.seen); ({0} * 3 - {1}); (me.seen // {1}); np.where({0}, {1}, 1); "
    "np.cumsum({0}); {0}.astype(int); (me.seen % ({0} + 0))",
    masks,
    integers,
)
typed_statements = forms(
    "me.mask[a] += 1; me.mask[a] -= 1; me.mask[a] = {0}; me.mask[a] ^= {1}; me.mask += {3}; "
    "me.mask *= {3}; me.mask = {2}; me.mask[{3}] = False; me.mask[a] = {1} * 1.0; "
    "me.seen[a] += {0}; me.seen[a] += {1}; me.seen[a] = {0} * 2.0; me.seen += {3}; me.seen -= {2}; "
    "me.seen = {2}; me.seen //= {0}; me.seen[{3}] = {0}; me.seen = np.floor(me.seen / 2); "
    "out += {3}; out += {2} / 4; out[a] += {0} / 2; out[a] += {1} * {1} * turn.payoff; "
    "if {1}:\n    me.seen[a] += 1",
    integers,
    mask_entries,
    integer_arrays,
    masks,
)


@settings(max_examples=EXAMPLES // 2)
@given(lines=st.lists(typed_statements, min_size=3, max_size=6))
def test_int_and_bool_tables_give_what_numpy_gives(scheme, replay, in_lanes, in_numpy, lines):
    lines = [f"{line}\nme.seen %= 11" for line in lines]  # This prevents overflow.
    body = "\n".join([*lines, "me.long[:4] += me.mask", "me.long[4:8] += me.seen"])
    kind = scheme(body)
    expected = [in_numpy(kind, log) for log in LOGS]
    assert_allclose(replay(kind, LOGS[0], plain=True), expected[0], rtol=1e-12, err_msg=body)
    assert_allclose(in_lanes(kind, LOGS), expected, rtol=1e-12, err_msg=body)
