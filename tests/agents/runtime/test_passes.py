"""A step that is split into passes does what the rule says, to every group."""

import math
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from codipas._compiler.lanes import WIDTH
from codipas.agents import Seat
from codipas.agents._runtime.kernel import STEP, Use, compile_step, translate
from codipas.agents._runtime.learner_spec import ACTION, PAYOFF, STREAM, read_mark
from codipas.agents.base import learner_spec

N_GROUPS = 35  # two full sets of turns, and part of a third
PAYOFFS = np.linspace(-3, 3, N_GROUPS * WIDTH)
ACTIONS = np.arange(N_GROUPS * WIDTH) % 3


def spec_of(kind):
    return learner_spec(kind(), Seat(3, (-3, 3), 0))


def stepped(spec, use=Use.MANY_GROUPS, n_groups=N_GROUPS):
    """Return the groups after one round, in which each run has a payoff of its own."""
    groups = spec.new_groups(np.random.default_rng(0).integers(2**63, size=(N_GROUPS, 4, WIDTH)))
    groups.view(np.int64)[:, ACTION] = ACTIONS.reshape(-1, WIDTH)
    groups[:, PAYOFF] = PAYOFFS.reshape(-1, WIDTH)
    constants, rates = spec.constant_values(), spec.rate_table(range(1))
    step = STEP(compile_step(spec, use))
    step(groups.ctypes.data, n_groups, 3, constants.ctypes.data, rates.ctypes.data)
    return groups


def by_run(groups, rows):
    return groups[:, rows].transpose(0, 2, 1).reshape(len(PAYOFFS), -1)


def n_blocks(spec, use):
    return len(translate(spec, use).function.blocks)


RULES = {
    "numbers, truth values and an index from before": (
        "twice, wins = 2 * turn.payoff, turn.payoff > 0\nk = rules.where(me.gain > 0, 2, 0)\n"
        "e = math.exp(turn.payoff)\n"
        "out[0] = e + twice + wins + me.long[k] + a",
        lambda u, a: math.exp(u) + 2 * u + (u > 0) + 2 + a,
    ),
    "a local table from before": (
        "kept = me.strategy * turn.payoff\nout[0] = math.exp(turn.payoff) + kept[a]",
        lambda u, a: math.exp(u) + u / 3,
    ),
    "an exponential in a loop over a table": (
        "e = 0.0\nfor i in range(3):\n    e += me.strategy[i] * math.exp(turn.payoff)\n"
        "out[0] = e + a",
        lambda u, a: math.exp(u) + a,
    ),
    "an exponential in a branch": (
        "e = 0.0\nif me.gain > 0:\n    e = math.exp(turn.payoff)\nout[0] = e + a",
        lambda u, a: math.exp(u) + a,
    ),
    "more exponentials than passes": (
        "e = rules.exp\nout[0] = e(-e(-e(-e(turn.payoff)))) + turn.payoff",
        lambda u, a: math.exp(-math.exp(-math.exp(-math.exp(u)))) + u,
    ),
}


@pytest.mark.parametrize("name", RULES)
def test_each_run_keeps_its_own_values_from_pass_to_pass(scheme, name):
    body, formula = RULES[name]
    spec = replace(spec_of(scheme(body)), checked=False)  # as our own learners are
    assert n_blocks(spec, Use.MANY_GROUPS) > n_blocks(spec, Use.ONE_GROUP)
    found = by_run(stepped(spec), spec.rows_of("out"))[:, 0]
    assert_allclose(found, list(map(formula, PAYOFFS, ACTIONS)), rtol=1e-13, atol=1e-14)


def test_a_long_table_is_worked_out_in_passes_in_place(scheme):
    spec = spec_of(scheme("me.long += np.exp(me.long * turn.payoff / 9) * me.long"))
    start = np.arange(20.0)
    expected = start + np.exp(start * PAYOFFS[:, None] / 9) * start
    assert_allclose(by_run(stepped(spec), spec.rows_of("long")), expected, rtol=1e-14)


def test_passes_change_no_bit_and_a_fault_in_an_early_one_marks_its_own_run(scheme):
    body = "assert turn.payoff < 2\nout[0] = turn.uniform() * np.exp(turn.payoff) + turn.uniform()"
    spec = spec_of(scheme(body))
    assert n_blocks(spec, Use.MANY_GROUPS) > n_blocks(spec, Use.ONE_GROUP)
    groups = stepped(spec)
    assert_array_equal(groups.view(np.int64), stepped(spec, Use.ONE_GROUP).view(np.int64))
    marks = groups[:, spec.fault_row].ravel()
    assert_array_equal(marks < 0, PAYOFFS >= 2)
    assert read_mark(marks[-1])[0] == 0


def test_a_fault_of_a_whole_group_skips_the_rest_of_the_rule(scheme):
    body = "e = np.exp(turn.payoff)\nassert me.gain > 1\nout[0] = np.exp(e)"
    spec = spec_of(scheme(body))
    groups = stepped(spec)
    assert (groups[:, spec.fault_row] < 0).all()
    assert not groups[:, spec.rows_of("out")].any()


def test_a_step_touches_only_the_groups_that_it_is_given(scheme):
    spec = spec_of(scheme("out[0] = np.exp(turn.payoff)"))
    untouched = np.random.default_rng(0).integers(2**63, size=(N_GROUPS, 4, WIDTH))
    for n_groups in (0, 1, 16, 17):
        groups = stepped(spec, n_groups=n_groups)
        assert_array_equal(
            groups[:, spec.rows_of("out").start, 0] > 0, np.arange(N_GROUPS) < n_groups
        )
        streams = groups.view(np.int64)[n_groups:, STREAM : STREAM + 4]
        assert_array_equal(streams, untouched[n_groups:])


@pytest.mark.parametrize("span", ["range(5)", "range(4, 0, -1)", "range(0, -6, -1)"])
def test_a_loops_variable_is_still_checked_if_its_range_leaves_the_table(scheme, span):
    with pytest.raises(ValueError, match="an index is out of range"):
        compile_step(spec_of(scheme(f"for i in {span}:\n    out[i] = 1.0")))


def test_boltzmann_weights_take_a_constant_table_of_any_floats(scheme):
    kind = scheme("rules.boltzmann_weights(GIVEN, 2.0, out)", "GIVEN = np.float32([1, 0, 3])")
    spec = spec_of(kind)
    found = by_run(stepped(spec), spec.rows_of("out"))[0]
    assert_allclose(found, [math.exp(-4), math.exp(-6), 1, 0], rtol=1e-14)
