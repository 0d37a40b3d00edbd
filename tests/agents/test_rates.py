import math

import pytest

from codipas.agents import CRL1, RL2, RL3, Arthur, Harmonic, HarmonicLog, Polynomial, Seat, SqrtLog


def first_steps(rate, rounds, scheme=RL2):
    """The steps that a learner takes, read from how fast a full reward drains the other action."""
    agent = scheme(strategy_rate=rate)
    agent.reset(Seat(2, (0, 1), 0))
    steps = []
    for _ in range(rounds):
        before = agent.strategy[1]
        agent.learn(0, 1.0)
        steps.append(1 - agent.strategy[1] / before)
    return steps


@pytest.mark.parametrize(
    ("rate", "t", "expected"),
    [
        (Harmonic(), 0, 1),
        (Harmonic(), 9, 0.1),
        (HarmonicLog(), 8, 1 / (10 * math.log(10))),
        (SqrtLog(), 97, 1 / (10 * math.log(100) ** 2)),
        (Polynomial(0.5, 7, 3), 9, 0.75),
        (Arthur(c=0.5, n=10), 30, 0.05),
    ],
)
def test_schedules_follow_their_formulas(rate, t, expected):
    assert rate(t) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize("rate", [Harmonic(), HarmonicLog(), SqrtLog()])
def test_the_papers_rates_start_within_one_and_fall(rate):
    assert 1 >= rate(0) > rate(1) > rate(2) > 0


def test_a_function_is_called_with_the_round_from_zero():
    assert first_steps(lambda t: [0.5, 0.25, 0.1][t], 3) == pytest.approx([0.5, 0.25, 0.1])


def test_a_schedule_is_followed_past_the_rates_worked_out_in_advance():
    steps = first_steps(Polynomial(1, 10), 2100)
    assert steps == pytest.approx([1 / (t + 10) for t in range(2100)])


def test_a_schedule_that_passes_one_is_capped_except_in_rl3():
    assert first_steps(Polynomial(1, 1, 3), 1) == [1]
    assert first_steps(Polynomial(1, 1, 3), 1, RL3) == [0.75]


def test_a_subclass_that_overrides_the_call_is_obeyed():
    class Halved(Harmonic):
        def __call__(self, t):
            return super().__call__(t) / 2

    assert first_steps(Halved(), 2) == pytest.approx([1 / 2, 1 / 4])


@pytest.mark.parametrize("bad", [-0.1, 1.5, math.nan, math.inf, None, "fast", [0.1, 0.2]])
def test_a_bad_rate_is_refused_whether_constant_or_returned(bad):
    with pytest.raises(ValueError, match="payoff_rate"):
        CRL1(payoff_rate=bad)
    with pytest.raises(ValueError, match="strategy_rate in round 2 must be a number from 0 to 1"):
        first_steps(lambda t: bad if t == 2 else 0.1, 3)


@pytest.mark.parametrize("rate", [Harmonic, "harmonic"])
def test_a_schedules_class_or_name_in_place_of_a_schedule_is_explained(rate):
    with pytest.raises(ValueError, match=r"write Harmonic\(...\)"):
        RL2(strategy_rate=rate)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: Polynomial(-1), "exponent"),
        (lambda: Polynomial(1, offset=0), "offset"),
        (lambda: Polynomial(1, scale=-2), "scale"),
        (lambda: Arthur(c=0), "c must"),
    ],
)
def test_bad_schedule_settings_are_named(make, name):
    with pytest.raises(ValueError, match=name):
        make()
