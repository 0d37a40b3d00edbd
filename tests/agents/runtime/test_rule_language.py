"""A user's rule means what Python says, or is refused."""

import math
import os

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from codipas.agents import Seat, check_agent
from codipas.agents.base import is_compiled
from codipas.envs import MarkovGame
from codipas.runner import play, simulate

MEANINGS = {
    "out[0], out[1], out[2] = rules.where(a, 1, -1), 2 * (a == 1) - 1, abs(a - 1)": [-1, -1, 1],
    "out[0], out[1] = rules.exp(800 + turn.payoff), rules.log(a - 1)": [math.inf, math.nan],
    "out[0], out[1], out[2] = me.long[-1], me.long[a - 2], (a - 7) // 2 + (a - 7) % 3": [
        19,
        18,
        -2,
    ],
    "if turn.payoff > 0.5:\n    out[0] = 1\nelif a == 0 and not turn.round:\n    out[0] = 2": [2],
    "out[0], out[1], out[2] = turn.payoff ** 2, math.sqrt(turn.payoff), 2 ** (a - 1)": [
        0.0625,
        0.5,
        0.5,
    ],
    "me.grid[a, 1] += 4\nout[0], out[1] = sum(me.grid[0]), rules.argmax(me.grid[a])": [6, 1],
    "out[:] = rules.where(a > 0, turn.payoff / a, me.long[me.window])": [3, 3, 3, 3],
    "for i, (u, v) in enumerate(zip(me.long[2:], reversed(me.long))):\n    out[0] = i + u - v": [
        34
    ],
}


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize(("body", "expected"), MEANINGS.items())
def test_a_rule_gives_what_was_worked_out_by_hand(scheme, replay, body, expected, plain):
    assert_allclose(replay(scheme(body), plain=plain)[: len(expected)], expected)


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("for i in range(len(out)): out[i + 1] = 0", "index is out of range"),
        ("me.strategy[a + 1] += 0", "index is out of range"),
        ("out[0] = np.random.randn()", r"turn\.normal\(\)"),
        ("out[:] = np.sort(out)", r"rules\.project"),
        ("me.gain = 2.0", "Keep what changes in a table"),
        ("out[0] = out[turn.payoff]", r"int\(\.\.\.\)"),
        ("out[0] = ~(a == 1)", "`not`"),
        ("out[0] = sum([x for x in out if x])", "drop the brackets"),
        ("me.action_counts[0] = 0", "Keep your own"),
        ("out[0] = me.eta", "only if it is annotated"),
        ("out += me.strategy", r"shapes \(4,\) and \(3,\) do not fit"),
        ("out[0] = out[out > 0].sum()", r"np\.where"),
        ("out[0] = np.zeros(a + 1)[0]", "size must be known"),
        ("out[0] = np.zeros(me.window)[0]", "size must be known"),
        ("g = np.full(4, 0); g[a] = 0.5", "drop the fraction"),
        ("g = [0.0] * 4; g[a] = 1", "np.array"),
        ("out[:] = [x for x in out] * 2", "np.array"),
        ("out[0] = 1 if out > 0 else 0", r"\.any\(\)"),
        ("out[0] = (out.max() > 0) + (out.min() < 0)", "do not add up"),
        ("out[0] = (max(out * 2) > 0) + (a == 0)", "do not add up"),
        ("out[0] = len([x for x in out if len(out) < 2])", "length of this list"),
        ("out[0] = (out * 2)[a == 0]", "masks"),
        ("g = (x for x in out)", "only once"),
        ("me.out = out + 1; me.long[:4] = out", r"\.copy\(\)"),
        ("me.out, me.seen = me.seen, me.out", r"\.copy\(\)"),
        ("g = np.outer(np.ones(200), np.ones(200) * a)", "Add a table"),
        ("print(a)", "plain Python"),
    ],
)
def test_a_refusal_quotes_the_line_and_says_what_to_write(scheme, line, advice):
    with pytest.raises(ValueError, match=advice) as refusal:
        scheme(line)().reset(Seat(3, (0, 1), 0))
    assert "line 19, in " in str(refusal.value)
    assert f"\n    {line}\n" in str(refusal.value)


def test_the_checker_shows_a_refusal(scheme):
    with pytest.raises(ValueError, match="index is out of range"):
        check_agent(scheme("out[4] = 1")())


@pytest.mark.parametrize(
    ("body", "why", "raised"),
    [
        ("assert turn.round < 7", "an assert failed", AssertionError),
        ("out[turn.round // 7 * (4 + a)] = 1", "an index is out of range", IndexError),
        ("me.strategy[0] += turn.round == 7", "me.strategy must", ValueError),
        ("out[0] = 1 / (7 - turn.round)", "division by zero", ZeroDivisionError),
        ("out[0] = math.sqrt(6 - turn.round)", "math.sqrt has no", ValueError),
    ],
)
def test_a_fault_stops_the_match_in_its_round(scheme, replay, body, why, raised):
    kind = scheme(body)
    with pytest.raises(ValueError, match=f"the defender, Mine, stopped in run 0, round 7: {why}"):
        simulate("intrusion", "fixed", kind(), 50, runs=3, seed=0, threads=1)
    with pytest.raises(ValueError, match=f"Mine stopped in round 7: {why}"):
        play("intrusion", "fixed", kind(), 50, seed=0)
    with pytest.raises(raised):
        replay(kind, [(0, 0.5)] * 8, plain=True)


def test_a_change_to_anything_that_a_rule_reads_is_seen_at_reset(scheme, replay):
    before = (
        "import types\npkg = types.SimpleNamespace(config=types.SimpleNamespace(STEP=1))\n"
        "SIZES = [10]\ndef helper(): return SIZES[0] + pkg.config.STEP\n"
        "def closing(f): return lambda: f(100, 200)\npick = closing(max)"
    )
    kind = scheme("out[0] = helper() + pick()", before)
    names = kind.update.__globals__
    assert replay(kind)[0] == 211
    names["SIZES"][0] = 20
    assert replay(kind)[0] == 221
    names["pkg"].config.STEP = 2
    assert replay(kind)[0] == 222
    names["pick"].__closure__[0].cell_contents = min
    assert replay(kind)[0] == 122


def test_draws_follow_the_seed_on_every_path_and_no_two_runs_share_them(scheme):
    kind = scheme(
        "p = turn.uniform()\nif turn.normal() > 0:\n    p *= turn.uniform()\n"
        "me.strategy[0], me.strategy[1] = p, 1 - p"
    )
    many = simulate("intrusion", kind(), "fixed", 30, runs=16, seed=5, threads=1).attacker.strategy
    assert len(set(many[:, -1, 0])) == 16
    for plain in (False, True):
        kind.plain_python = plain
        one = play("intrusion", kind(), "fixed", 30, seed=5, run=11).attacker.strategy
        assert_array_equal(one[0], many[11])


def test_draws_have_their_laws(scheme, replay):
    kind = scheme(
        "u, z = turn.uniform(), turn.normal()\n"
        "for i, x in enumerate((u, u * u, z, z * z)):\n    out[i] += x"
    )
    means = replay(kind, [(0, 0.5)] * 40_000)[:4] / 40_000
    assert np.all(abs(means - [1 / 2, 1 / 3, 0, 1]) < 5 * np.array([0.29, 0.3, 1, 1.42]) / 200)


def test_disabling_the_jit_runs_rules_as_plain_python(scheme, monkeypatch, capsys):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    agent = scheme("print('round', turn.round)")()
    assert not is_compiled(agent)
    play("intrusion", agent, "crl1", 2, seed=0)
    assert capsys.readouterr().out == "round 0\nround 1\n"


@pytest.mark.slow
def test_a_whole_process_works_with_the_jit_disabled(python, tmp_path):
    program = (
        "from codipas.runner import simulate; from codipas.analysis import mean_field\n"
        "print(simulate('intrusion', 'crl1', 'rl2', 50, 2, 0).attacker.strategy[1, -1, 0])\n"
        "print(mean_field('intrusion', 'crl1', 'rl2', 50).attacker.strategy[0, -1, 0])"
    )
    disabled = {"NUMBA_DISABLE_JIT": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    found = [python("-c", program, env=os.environ | more).split() for more in ({}, disabled)]
    assert_allclose(*np.array(found, dtype=float))


def test_in_a_markov_game_the_round_counts_visits_and_a_rule_may_branch_on_it(scheme):
    game = MarkovGame(np.ones((2, 2, 2)), np.full((2, 2, 2, 2), 0.5), 0.5)
    kind = scheme(
        "if turn.round > 0:\n    me.strategy[:] = 1 / turn.round\n"
        "    me.strategy[1] = 1 - me.strategy[0]"
    )
    result = simulate(game, kind(), "fixed", 60, runs=9, seed=0, threads=1)
    assert_allclose(result.attacker.strategy[:, -1, :, 0], 1 / (result.visits[:, -1] - 1))
    with pytest.raises(ValueError, match="round 7: an assert failed"):
        simulate(game, scheme("assert turn.round < 7")(), "fixed", 60, runs=9, seed=0, threads=1)
