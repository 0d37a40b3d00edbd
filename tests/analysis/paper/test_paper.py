import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from codipas.agents import RL2, Harmonic
from codipas.analysis import Equilibrium
from codipas.analysis.paper import (
    Check,
    Claim,
    example,
    fast_and_slow,
    figures,
    lemmas,
    mixed_pairs,
    properties,
    reproduce,
    small_steps,
)
from codipas.analysis.paper import claim as measures
from codipas.analysis.paper.claim import INTRUSION, START, Match, MatchResults
from codipas.analysis.paper.reproduction import row
from codipas.envs import Game
from codipas.runner import simulate

NOT_HOLDING = {
    "Four estimates: sampled play": "fails",
    "S2: to a boundary face": "fails as printed",
    "Theorem 1: û on one clock": "fails as printed",
    "Theorem 1: RL3, adjusted": "fails as printed",
    "Lemma: replicator, no f₀": "fails as printed",
    "Proposition: any start": "fails as printed",
    "T2: as printed": "fails as printed",
    "CRL0 with CRL2": "not reached",
}


def claim(*checks):
    return Claim(name="Name", says="Says.", found="Found.", checks=checks, reason="Why.")


def without_learning(section):
    """The section's matches, cut short, between players who never leave their start."""

    def played(match):
        still = {"strategy_rate": 0.0}
        agents = [
            dataclasses.replace(
                a, **still | {"payoff_rate": 0.0} if hasattr(a, "payoff_rate") else still
            )
            for a in (match.attacker, match.defender)
        ]
        records = match.records if isinstance(match.records, int) else (8, 80, 800)
        return simulate(match.game, *agents, 800, 2, seed=0, threads=1, records=records)

    return {match: played(match) for match in section.MATCHES}


def holding(section):
    return [claim.name for claim in section.claims(without_learning(section)) if claim.holds]


@pytest.mark.parametrize(
    ("checks", "verdict"),
    [
        ([Check("x", 1, 1), Check("y", 2, 1, at_least=True)], "holds"),
        ([Check("x", 1, 1), Check("y", 2, 1)], "fails"),
        ([Check("x", 0, 1, at_least=True)], "fails"),
        ([Check("x", np.nan, 1)], "fails"),
        ([Check("x", np.nan, 1, at_least=True)], "fails"),
        ([], "fails"),
    ],
)
def test_a_claim_holds_only_if_it_has_checks_and_all_pass(checks, verdict):
    assert claim(*checks).verdict == verdict


def test_a_row_gives_the_claim_the_measurement_the_tolerance_and_the_verdict():
    assert (
        row(claim(Check("gain", 0.05001, 0.05)))
        == "| Name | Says. | Found. Gain: **0.05001**. | ≤ 0.05. Why. | **fails** |"
    )


@pytest.mark.parametrize(
    ("section", "need_no_play"),
    [
        (properties, ["S2: to a boundary point", "S3"]),
        (small_steps, []),
        (fast_and_slow, ["T1 and T2: the limit"]),
        (mixed_pairs, ["Logit equilibrium as ε → 0"]),
    ],
)
def test_no_claim_about_play_holds_for_players_who_do_not_learn(section, need_no_play):
    assert holding(section) == need_no_play


def test_the_printed_numbers_hold_for_the_papers_game_and_not_for_one_nearby(monkeypatch):
    settling = ["Figure 2 settles", "Figure 4 settles"]
    printed = ["Saddle point and value", "Four estimates: rest point", "Four estimates: ODE"]
    assert holding(example) == printed + settling
    monkeypatch.setattr(example, "INTRUSION", Game([[5, 2], [1, 3.02]]))
    assert holding(example) == settling
    monkeypatch.setattr(example, "END_OF_FIGURE_1", 0.5)
    monkeypatch.setattr(example, "END_OF_FIGURE_3", 0.5)
    assert holding(example) == []


def test_the_lemmas_hold_as_read_and_not_for_equations_a_thousandth_faster(monkeypatch):
    assert holding(lemmas) == [
        "Lemma: smooth best response",
        "Lemma: replicator, with f₀",
        "Proposition: uniform start",
    ]
    for name in ("replicator", "smooth_best_response"):
        dynamic = getattr(lemmas, name)
        monkeypatch.setattr(lemmas, name, lambda f, u, right=dynamic: 1.001 * right(f, u))
    assert holding(lemmas) == []


def test_an_equilibrium_that_ignores_epsilon_does_not_approach_the_saddle_point(monkeypatch):
    stuck = Equilibrium(attacker=None, defender=None, value=2.6, exploitability=0.02)
    monkeypatch.setattr(mixed_pairs, "logit_equilibrium", lambda game, epsilon: stuck)
    assert not mixed_pairs.vanishing_epsilon().holds


def test_a_spiral_is_not_a_cycle():
    assert not properties.surrounds(example.ode("replicator", 5)).holds


def test_the_gain_is_the_larger_of_the_two_players():
    # Uniform play pays 2.75. Attacking pays 3.5, and not defending concedes 2.5.
    half = np.array([0.5, 0.5])
    assert measures.best_gain(INTRUSION, half, half) == 0.75
    assert measures.best_gain(INTRUSION, np.array([1, 0]), np.array([1, 0])) == 3


@given(st.floats(-2, 2), st.floats(0.01, 100))
def test_the_slope_of_a_power_law_is_its_exponent(exponent, scale):
    x = np.array(small_steps.STEPS)
    assert measures.slope(x, scale * x**exponent) == pytest.approx(exponent, abs=1e-9)


def test_turns_are_counted_round_the_centre_only():
    angle = np.linspace(0, 6 * np.pi, 100)[:, None]
    f, g = 0.4 + 0.1 * np.cos(angle), 0.2 + 0.1 * np.sin(angle)
    assert measures.turns(f, g, (0.4, 0.2)) == pytest.approx(3)
    assert measures.turns(f, g, (0.8, 0.8)) == pytest.approx(0, abs=1e-9)


def test_a_players_clock_is_the_sum_of_its_steps():
    harmonic_numbers = [11 / 6, np.log(250_000.5) + np.euler_gamma]
    assert fast_and_slow.clock(Harmonic(), np.array([3, 250_000])) == pytest.approx(
        harmonic_numbers
    )


def test_the_stand_in_for_rl2_plays_exactly_as_rl2_does():
    real, stand_in = (
        simulate(INTRUSION, "crl1", defender, rounds=500, runs=3, seed=0).defender.strategy
        for defender in (RL2(initial_strategy=START), figures.rl2_with_estimates())
    )
    assert np.array_equal(real, stand_in)


def test_a_match_listed_twice_is_played_once_and_progress_follows_the_work():
    short, long = (Match(RL2(), RL2(), rounds, 2) for rounds in (100, 300))
    done = []
    played = MatchResults([short, long, short], 0, 1, done.append)
    assert not done
    assert [played[match].rounds[-1] for match in (short, long, short)] == [
        short.rounds,
        long.rounds,
        short.rounds,
    ]
    assert done == sorted(done)
    assert {0.25, 1.0} <= set(done)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seed": -1}, "seed must be a whole number, 0 or more, not -1"),
        ({"threads": 0}, "threads must be a whole number, 1 or more, not 0"),
        ({"out": __file__}, "out must be a folder"),
    ],
)
def test_a_mistake_is_refused_before_any_work(tmp_path, arguments, message):
    with pytest.raises(ValueError, match=message):
        reproduce(**{"out": tmp_path / "out"} | arguments)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_verdicts_are_the_same_on_another_seed(tmp_path):
    done = []
    claims = reproduce(tmp_path, seed=2010, progress=done.append)
    assert {claim.name: claim.verdict for claim in claims if not claim.holds} == NOT_HOLDING
    assert done == sorted(done)
    assert done[-1] == 1
