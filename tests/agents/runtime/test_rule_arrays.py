"""A rule on whole tables gives what the same lines give on ordinary NumPy arrays."""

import math
import pickle
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from codipas.agents import Fixed, Learner, Seat, Thompson, rules
from codipas.analysis import mean_field
from codipas.runner import play, simulate

LOG = [(0, 0.25), (2, 0.875), (1, 0.5)]
START = "out[:] = [0.5, -2, 3, turn.payoff]\nm = me.grid\nm += me.long[:3, None] * [1, a]\n"
OUTSIDE = """\
PRIOR = np.array([0.1, 0.2, 0.3, 0.4])
def bump(t):
    t[0] += 1
    return t[0]
def doubled(t):
    if t[3] > 0.4:
        return t * 2
    return t
def evens(t):
    for i in range(0, len(t), 2):
        yield t[i]
"""
# Each result goes into its own row of `me.wide`, so one compilation tests a whole topic.
EXPRESSIONS = {
    "arithmetic": "out * 2 - a; -out / (out - 3); out ** 2 % 3; abs(out) // 0.3; PRIOR * out; "
    "(m * [2, 3])[1]; (out[:, None] > out).sum(axis=0); 2.0 ** me.seen; me.seen // me.seen[::-1]; "
    "out[me.seen]",
    "truth values": "(out > 0) + (out > 1); ((out > 0) * (out < 1)) / 2; ~(out > 0) | (out == 3); "
    "(out > 0).astype(int) - (out < 0); sum(out > 0); (out > 0).mean(); any(out > 2); all(out)",
    "functions": "np.exp(out); np.log(out); np.maximum(out, PRIOR); np.clip(out, 0, 1); "
    "out.clip(max=1); np.where(out > 0, me.seen, 0.5); rules.sqrt(out); np.logaddexp(out, 1); "
    "np.isclose(out, 3); np.sign(out); rules.where(a == 1, out * 2, out * 3)",
    "reductions": "out.sum(); np.mean(m); m.max(axis=1); m.min(0); np.argmax(m); m.argmin(-1); "
    "out.std(ddof=1); np.prod(out); np.cumsum(out); m.cumsum(axis=1)[2]; np.linalg.norm(out); "
    "(m / m.sum(axis=1, keepdims=True))[a]; sum(m); np.count_nonzero(me.seen); m.cumprod()",
    "nan": "np.log(out).max(); np.log(out).argmax(); np.log(out).argmin(); max(np.log(out)); "
    "np.log(out).min(); np.clip(np.log(out), 0, 1); np.log(out).any(); 1 / me.seen[1]",
    "norms": "np.linalg.norm(out, 1); np.linalg.norm(out, ord=np.inf); np.linalg.norm(out, 0); "
    "np.linalg.norm(out, me.window); np.linalg.norm(out, -np.inf); np.ptp(out); np.ptp(m, axis=0)",
    "products": "out @ out; m @ out[:2]; out[1:] @ m; (m.T @ m)[1]; out.dot(PRIOR); "
    "np.outer(out, m[a])[2]; np.roll(out, a); np.diff(out); out[me.seen]; m[[2, 0]][0]",
    "new tables": "np.full(3, turn.payoff); np.eye(3)[a]; np.arange(4) == a; np.ones_like(out); "
    "np.full_like(me.seen, turn.payoff + 1); np.array([[a, 1], [2, turn.payoff]]).T[0]; "
    "np.sort(PRIOR.astype(int)); np.round(out); "
    "[turn.payoff] * 3; m.flatten(); np.asarray(out * 3, dtype=int); out.size + m.ndim",
    "comprehensions": "[x * a if x > 0 else 7 for x in out]; [i + x for i, x in enumerate(out)]; "
    "np.array([[x * y for x in out] for y in m[0]])[1]; sum(x for x in out if x > 0); "
    "max(x * y for x in out for y in out); any(x > 2 for x in out); sum(evens(out), 1); "
    "sum(sum([x * y for y in out]) for x in out); max(sum([x]) for x in out if x is not None); "
    "max(range(4), key=lambda i: out[i]); min([abs(x) for x in out]); all(x < 3 for x in out)",
}
STATEMENTS = [
    "out[:] = out[::-1]\nout[1:] += out[:-1]\nm[:2] = m[:2].T\nout -= out[0]\n"
    "out[:2] = m[:2] @ out[:2]",
    "row = m[a]\nrow *= 2\nm[a] += row\nkept = row.copy()\nm[:, 0] = 0\n"
    "out[:2], out[2:] = row, kept",
    "g = out * 2\nout += 1\nh = g\nh[a] = 9\nme.long[:4] = g\nme.long[4:8] = out * 2 + bump(out)",
    "out[:2], out[2:] = out[2:] * 2, out[:2] * 3\nout[out < 0] = a\n"
    "m[...] = m - m[0]\nm[1].fill(a)",
    "new = out\nfor i in range(4):\n    old, new = new, new[::-1] + i\n    out[i] = (new - old)[1]",
    "g = np.zeros(4)\nfor i in range(3):\n    g = g[::-1] + np.eye(4)[i] * out\nme.out = g",
    "for i in range(3):\n    g = np.zeros(4)\n    g[i] += out[i]\n    me.long[:4] += g",
    "x = doubled(out)\nx[1] = 8\nme.long[:4] = x\ny = rules.where(a == 1, out, x + 1)\ny[2] = -1",
    "me.seen[a] += 1\nme.seen %= 3\nout[me.seen[a]] = me.seen.sum() / 2\nme.grid = m[0] + m[1]",
    "for i in range(a + 1):\n    g = out * i\n    h = np.ones(4)\nif a > 3:\n    h = g\n"
    "me.out = g + h",
    "i = 7\nme.long[:4] = [out[i] for i in range(4)]\nout = [x / i for x in out]\nm[0] = out[:2]",
    "out[0] = any(turn.uniform() < 0.5 for _ in range(9))\nout[1] = turn.uniform()",
]


def agree(scheme, replay, in_numpy, body):
    kind = scheme(START + body, OUTSIDE)
    expected = in_numpy(kind, LOG)
    for plain in (False, True):
        assert_allclose(replay(kind, LOG, plain), expected, rtol=1e-12, err_msg=f"{plain=}")


@pytest.mark.parametrize("topic", EXPRESSIONS)
def test_expressions_give_what_numpy_gives(scheme, replay, in_numpy, topic):
    lines = [
        f"v = np.array([{text}]).flatten()\nme.wide[{i}, :len(v)] = v"
        for i, text in enumerate(EXPRESSIONS[topic].split("; "))
    ]
    agree(scheme, replay, in_numpy, "\n".join(lines))


@pytest.mark.parametrize("body", STATEMENTS)
def test_views_copies_and_changes_in_place_are_numpys(scheme, replay, in_numpy, body):
    agree(scheme, replay, in_numpy, body)


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("me.mask[a] += 1\nme.out += me.mask", [3, 3, 2, 0]),
        ("me.mask[a] += 1\nout[a] = me.mask[a] + me.mask[1] * 2", [3, 3, 3, 0]),
        ("out[0], out[1] = 1 // me.seen[1], me.seen[0] % me.seen[1]", [0, 0, 0, 0]),
        ("me.seen[a] += 8 * turn.payoff\nme.out = me.seen // 2", [2, 2, 4, 0]),
    ],
)
def test_int_and_bool_tables_keep_their_dtype(scheme, replay, body, expected, plain):
    assert_array_equal(replay(scheme(body), LOG, plain)[:4], expected)


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("me.seen[a] += turn.payoff", "cannot hold a fraction"),
        ("me.seen[a] = math.nan", "cannot hold a fraction"),
        ("me.seen = me.seen / 2", "cannot hold a fraction"),
        ("me.seen[1:][out[1:] == 0] = 0.5", "cannot hold a fraction"),
        ("me.seen.fill(me.gain)", "cannot hold a fraction"),
        ("me.mask[a] = turn.payoff", "cannot hold a fraction"),
        ("x = me.seen.copy(); x[a] = 0.5", "fraction"),
        ("me.seen += [0, 0.5, 0, 0]", "float64 result in place"),
        ("me.seen /= 1", "float64 result in place"),
        ("me.mask += 1", "int64 result in place"),
        ("me.seen[0] *= 2**40", r"2\*\*53"),
    ],
)
def test_an_assignment_that_would_truncate_raises(scheme, replay, line, message, plain):
    with pytest.raises(ValueError, match=message):
        replay(scheme(line), LOG, plain)


@pytest.mark.parametrize(
    ("start", "dtype"),
    [([0, 1], float), ([True], float), (np.arange(2), int), (np.ones((2, 2), bool), bool)],
)
def test_only_an_array_sets_the_dtype_of_a_table(start, dtype):
    assert create_seated_learner(start).table("own").dtype == dtype


@pytest.mark.parametrize("start", [np.zeros(2, np.uint8), np.zeros(2, "f4"), np.array([2**53])])
def test_a_table_whose_dtype_cannot_be_kept_raises(start):
    with pytest.raises(ValueError, match=r"table own must (have dtype float, int or bool|stay)"):
        create_seated_learner(start)


def create_seated_learner(start):
    class Mine(Fixed):
        plain_python = True

        def variables(self, seat):
            return super().variables(seat) | {"own": start}

    learner = Mine()
    learner.reset(Seat(2, (0, 1), 0))
    return learner


class TriesEach(Learner):
    def variables(self, seat):
        return super().variables(seat) | {"tried": np.zeros(seat.n_actions, dtype=bool)}

    @staticmethod
    def update(me, turn):
        me.tried[turn.action] = 1
        me.tried |= me.action_counts > 0
        weights = 1.0 + ~me.tried
        weights[me.tried] = 0.5
        me.strategy = weights / weights.sum()


@pytest.mark.parametrize("plain", [False, True])
def test_a_table_of_truth_values_is_a_mask(plain):
    agent = TriesEach()
    agent.plain_python = plain
    agent.reset(Seat(3, (0, 1), 0))
    for action in (2, 0, 2):
        agent.learn(action, 0.5)
    assert_allclose(agent.strategy, [1 / 6, 2 / 3, 1 / 6])
    assert_array_equal(agent.table("tried"), np.array([True, False, True]), strict=True)


def test_a_plain_rule_that_raises_is_not_run_again(scheme, replay):
    kind = scheme("ROUNDS.append(me.seen.dtype)\nraise TypeError", "ROUNDS = []")
    with pytest.raises(TypeError):
        replay(kind, plain=True)
    assert kind.update.__globals__["ROUNDS"] == [np.int64]


@pytest.mark.slow
def test_each_run_has_local_tables_of_its_own(scheme):
    kind = scheme(
        "g = np.zeros(6)\ng[a + 2 * (turn.reward > 0.5)] = turn.reward\nme.long[:6] += g\n"
        "me.strategy = rules.project(rules.softmax(me.long[:2] - me.long[2:4]) * 2, 0.1)"
    )
    many = simulate("intrusion", kind(), "fixed", 40, runs=11, seed=1, threads=1).attacker.strategy
    kind.plain_python = True
    for run in range(11):
        one = play("intrusion", kind(), "fixed", 40, seed=1, run=run).attacker.strategy
        assert_allclose(many[run], one[0], atol=1e-12)


@settings(max_examples=200)
@given(st.lists(st.floats(-5, 5), min_size=1, max_size=9), st.floats(0, 1))
def test_project_gives_the_nearest_distribution(values, share):
    values, floor = np.array(values), share / len(values)
    x = rules.project(values, floor)
    assert x.min() >= floor
    assert x.sum() == pytest.approx(1, abs=1e-12)
    # No corner of the set lies on the side of x that the values do.
    corners = floor + np.eye(len(x)) * (1 - share)
    assert ((corners - x) @ (values - x)).max() <= 1e-11


@pytest.mark.parametrize("plain", [False, True])
def test_softmax_and_project_take_huge_and_infinite_numbers(scheme, replay, plain):
    body = (
        "v = np.array([1e300, 1e300, -math.inf, turn.payoff])\n"
        "me.out, me.long[:4] = rules.softmax(v), rules.project(v, floor=0.1)"
    )
    found = replay(scheme(body), plain=plain)[:8]
    assert_allclose(found, [0.5, 0.5, 0, 0, 0.4, 0.4, 0.1, 0.1])
    with pytest.raises(ValueError, match=r"floor is more|exception was raised"):
        replay(scheme("me.out = rules.project(out, me.gain)"), plain=plain)


def test_plain_python_takes_what_only_numpy_can_do(scheme, replay):
    body = (
        "old = me.out\nme.out = np.sort(np.bincount(me.seen, minlength=4))\n"
        "me.long[0] = (me.out - old)[me.out > 0].sum().item() + me.long[5].round()\n"
        "assert type(old * 2) is np.ndarray and type(old.sum()) is np.float64"
    )
    assert_array_equal(replay(scheme(body), plain=True)[:5], [0, 1, 1, 2, 9])


def test_a_copy_of_a_plain_learner_goes_its_own_way():
    agent = Thompson()
    agent.plain_python = True
    agent.reset(Seat(3, (0, 1), 0))
    agent.learn(agent.act(), 0.5)
    twin, paths = pickle.loads(pickle.dumps(agent)), []
    for each in (agent, twin):
        paths.append([])
        for t in range(30):
            paths[-1].append(each.act())
            each.learn(paths[-1][-1], math.sin(t) ** 2)
    assert paths[0] == paths[1]
    assert len(set(paths[0])) == 3


def test_the_mean_field_of_a_count_is_a_fraction(scheme):
    rule = "me.{0}[a] += 1\nme.strategy = (me.{0}[:2] + 1) / (me.{0}[:2] + 1).sum()"
    whole = scheme(rule.format("seen"))
    real = scheme("if not turn.round:\n    out[0] = 2\n" + rule.format("out"))
    paths = [
        mean_field("intrusion", kind(), "fixed", 20).attacker.strategy for kind in (whole, real)
    ]
    assert_allclose(*paths)
    for body in ("out[me.seen[0]] = 1", "me.mask[a] += 1"):
        with pytest.raises(ValueError, match="has no mean field"):
            mean_field("intrusion", scheme(body)(), "fixed", 20)


def test_an_f_string_may_be_raised(scheme, replay):
    kind = scheme("if turn.round == 2:\n    raise ValueError(f'{a!r} got {turn.payoff:.{a}f}')")
    replay(kind, LOG[:2])
    with pytest.raises(ValueError, match="round 2: an assert failed, or an exception was raised"):
        replay(kind, LOG)


@pytest.mark.parametrize("handler", ["except ValueError", "finally"])
def test_try_is_refused(scheme, replay, handler):
    with pytest.raises(ValueError, match="`try` have no compiled form"):
        replay(scheme(f"try:\n    out[0] = 1\n{handler}:\n    out[1] = 1"))


@pytest.mark.skipif(sys.version_info < (3, 15), reason="lazy imports came with Python 3.15")
def test_a_lazy_import_is_finished(scheme, replay):
    kind = scheme(
        "out[0] = root(turn.payoff) + m.floor(1.5)",
        "lazy import math as m\nlazy from math import sqrt as root",
    )
    assert replay(kind)[0] == 1.5
