import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy.integrate import solve_ivp
from scipy.special import rel_entr, softmax

from codipas.analysis import integrate, two_time_scales
from codipas.analysis.dynamics import one_player as stepping
from codipas.envs import Game

SMOOTH = "smooth_best_response"
THIRDS = [1 / 3, 2 / 3]
PAPER = {"start": (THIRDS, THIRDS), "epsilon": 0.05}
INTRUSION = np.array([[5.0, 2], [1, 3]])
WIDE = Game([[3, -1, 2], [0, 4, 1]], "uniform:0.5", constant=7)
WIDE_START = [0.3, 0.7], [0.2, 0.5, 0.3]
# The equations as they are usually written, for payoffs u and the bottom of their range.
PLAIN = {
    "replicator": lambda x, u, low, epsilon: x * (u - x @ u),
    "adjusted_replicator": lambda x, u, low, epsilon: x * (u - x @ u) / (x @ u - low),
    SMOOTH: lambda x, u, low, epsilon: softmax(u / epsilon) - x,
    "imitative_logit": lambda x, u, low, epsilon: softmax(np.log(x) + u / epsilon) - x,
}


def replicator(x, u):
    return x * (u - x @ u)


def first_actions(path):
    return np.column_stack([path.attacker.strategy[:, 0], path.defender.strategy[:, 0]])


@pytest.mark.parametrize(
    ("attacker", "defender", "speeds", "expected"),
    [
        (SMOOTH, SMOOTH, (1, 1), [0.579284, 0.163884, 0.414081, 0.196529]),
        (SMOOTH, "replicator", (1, 1), [0.649156, 0.175957, 0.4, 0.195945]),
        (SMOOTH, "replicator", (1, 3), [0.389959, 0.116726, 0.4, 0.195945]),
        (SMOOTH, "adjusted_replicator", (1, 1), [0.754701, 0.275643, 0.4, 0.195945]),
        (SMOOTH, "imitative_logit", (1, 1), [0.562947, 0.160546, 0.4, 0.195945]),
        ("replicator", "replicator", (1, 1), [0.501206, 0.314022, 0.354848, 0.342002]),
        (replicator, replicator, (1, 1), [0.501206, 0.314022, 0.354848, 0.342002]),
    ],
)
def test_reference_values_at_times_1_and_80(attacker, defender, speeds, expected):
    path = integrate("intrusion", attacker, defender, [1, 80], speeds=speeds, **PAPER)
    assert first_actions(path).ravel() == pytest.approx(expected, abs=1e-6)


def test_the_estimates_of_figure_3():
    path = integrate("intrusion", **PAPER)
    assert path.times.tolist() == np.linspace(0, 80, 801).tolist()
    assert path.attacker.estimates[0].tolist() == path.defender.estimates[0].tolist() == [0, 0]
    assert path.attacker.estimates[-1] == pytest.approx([2.587836, 2.608109], abs=1e-6)
    assert path.exploitability[-1] == pytest.approx(2.608109 - 2.6, abs=1e-6)
    assert "smooth_best_response against replicator on 'intrusion'" in repr(path)


def test_the_ode_at_time_8_gives_the_papers_four_estimates():
    path = integrate("intrusion", SMOOTH, SMOOTH, [8], **PAPER)
    estimates = [*path.attacker.estimates[0], *path.defender.estimates[0]]
    assert estimates == pytest.approx([2.588719, 2.606067, -2.656263, -2.584844], abs=1e-6)
    assert estimates == pytest.approx([2.5890, 2.6073, -2.6578, -2.5855], abs=0.002)


@pytest.mark.parametrize("defender", PLAIN)
@pytest.mark.parametrize("attacker", PLAIN)
def test_any_pair_solves_the_plain_equations_of_a_lopsided_game(attacker, defender):
    def plain(t, state):
        f, g, estimates = np.split(state, [2, 5])
        u, v = WIDE.matrix @ g, 7 - f @ WIDE.matrix
        moves = 0.5 * PLAIN[attacker](f, u, -1.5, 0.7), 2 * PLAIN[defender](g, v, 2.5, 1.1)
        return np.concatenate([*moves, np.append(u, v) - estimates])

    times, first = [0, 0.4, 2], [*WIDE_START[0], *WIDE_START[1], 1, 2, 3, 3, 3]
    expected = solve_ivp(plain, (0, 2), first, "DOP853", times, rtol=1e-11, atol=1e-13).y.T
    path = integrate(
        WIDE, attacker, defender, times, WIDE_START, (0.7, 1.1), (0.5, 2),
        initial_estimates=([1, 2], 3),
    )  # fmt: skip
    players = path.attacker, path.defender
    found = np.hstack([*(p.strategy for p in players), *(p.estimates for p in players)])
    assert found == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("dynamic", ["replicator", replicator])
@pytest.mark.parametrize("first", [1 / 3, 1e-30])
def test_two_replicators_conserve_their_divergence_even_by_the_boundary(dynamic, first):
    path = integrate("intrusion", dynamic, dynamic, 150, ([first, 1 - first], THIRDS))
    divergence = rel_entr([0.4, 0.6], path.attacker.strategy).sum(axis=1)
    divergence += rel_entr([0.2, 0.8], path.defender.strategy).sum(axis=1)
    assert np.ptp(path.attacker.strategy[:, 0]) > 0.2
    assert np.ptp(divergence) < 1e-6


def test_the_plain_replicator_leaves_the_simplex_when_payoffs_are_negative():
    def plain(t, state):
        f, g = state[:2], state[2:]
        return [*softmax(20 * INTRUSION @ g) - f, *replicator(g, -f @ INTRUSION)]

    def strays(t, state):
        return abs(sum(state[2:]) - 1) - 0.1

    strays.terminal = True
    assert solve_ivp(plain, (0, 80), THIRDS * 2, events=strays).t[-1] < 20
    path = integrate("intrusion", SMOOTH, replicator, **PAPER)
    assert path.defender.strategy[-1] == pytest.approx([0.195945, 0.804055], abs=1e-6)


@settings(max_examples=25)
@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2, max_side=4), elements=st.integers(-9, 9)),
    st.sampled_from(list(PLAIN)),
    st.sampled_from(list(PLAIN)),
    st.booleans(),
)
def test_no_path_leaves_the_simplex(matrix, attacker, defender, from_corner):
    start = [np.eye(n)[0] if from_corner else None for n in matrix.shape]
    path = integrate(Game(matrix), attacker, defender, 5, start, epsilon=0.5)
    for player in (path.attacker, path.defender):
        assert player.strategy.min() >= 0
        assert player.strategy.sum(axis=1) == pytest.approx(1, abs=1e-14)
        assert np.isfinite(player.estimates).all()


@pytest.mark.parametrize("dynamic", ["replicator", "adjusted_replicator", "imitative_logit"])
def test_imitation_never_revives_an_unused_action(dynamic):
    path = integrate(WIDE, SMOOTH, dynamic, 3, (None, [0.5, 0, 0.5]))
    assert not path.defender.strategy[:, 1].any()
    assert path.defender.strategy[-1, 0] != pytest.approx(0.5)


def test_imitative_logit_lifts_a_best_action_from_next_to_nothing():
    path = integrate("intrusion", "imitative_logit", times=[1], start=([1e-300, 1], [1, 0]),
                     epsilon=0.001)  # fmt: skip
    assert path.attacker.strategy[0, 0] == pytest.approx(1 - np.exp(-1))


@pytest.mark.parametrize(("scale", "offset"), [(1e-11, 0), (1e13, 0), (1, 1e9)])
def test_the_unit_and_origin_of_payoffs_do_not_matter(scale, offset):
    game = Game(scale * INTRUSION + offset, constant=offset)
    path = integrate(game, times=[1], start=PAPER["start"], epsilon=scale / 20,
                     speeds=(1, 1 / scale))  # fmt: skip
    assert first_actions(path)[0] == pytest.approx([0.649156, 0.175957], abs=1e-6)


def test_a_player_of_speed_0_stays_put_but_learns_its_payoffs():
    path = integrate("intrusion", times=[0, 2], speeds=(0, 0), **PAPER)
    assert first_actions(path) == pytest.approx(1 / 3)
    assert path.attacker.estimates[1] == pytest.approx(INTRUSION @ THIRDS * (1 - np.exp(-2)))


def test_a_users_dynamic_sees_true_payoffs_and_cannot_harm_the_state():
    def scribbler(x, u):
        change = PLAIN["adjusted_replicator"](x, u, 2.5, None)
        x[:] = u[:] = np.nan
        return change.tolist()

    own, named = (integrate(WIDE, SMOOTH, d, 2) for d in (scribbler, "adjusted_replicator"))
    assert own.defender.name == "scribbler"
    assert own.defender.strategy == pytest.approx(named.defender.strategy, abs=1e-7)


def test_a_users_dynamic_with_kinks_revives_a_faint_action():
    def smith(x, u):
        gains = np.maximum(u[:, None] - u, 0)
        return gains @ x - x * gains.sum(axis=0)

    path = integrate("intrusion", smith, smith, 30, ([1e-200, 1], [0, 1]))
    assert first_actions(path)[-1] == pytest.approx([0.4, 0.2], abs=0.02)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"start": ([0.5, 0.6], None)}, "attacker's start must sum to 1, not 1.1"),
        ({"start": (None, [1.5, -0.5])}, "defender's start cannot hold a negative"),
        ({"start": (None, [0.2, 0.3, 0.5])}, "defender's start must have 2 probabilities, not 3"),
        ({"start": [0.5, 0.5]}, "attacker's start must be a list of probabilities"),
        ({"start": 0.5}, "start must be a pair"),
        ({"times": [0, 2, 1]}, "times must increase, but 2 is followed by 1"),
        ({"times": [0, 1, 1]}, "times must increase"),
        ({"times": [-1, 1]}, "times must be 0 or more, not -1"),
        ({"times": []}, "times must be an end time or a list"),
        ({"times": [0, np.inf]}, "times must be finite"),
        ({"times": 0}, "times must be above 0"),
        ({"epsilon": -1}, "epsilon must be a finite number, 0 or more, not -1"),
        ({"epsilon": 0}, "attacker's epsilon must be above 0"),
        ({"epsilon": (1, 2, 3)}, "epsilon must be a pair"),
        ({"speeds": (1, -2)}, "speeds must be a finite number, 0 or more, not -2"),
        ({"speeds": 2}, "speeds must be a pair"),
        ({"initial_estimates": (0, [1, 2, 3])}, "defender's initial_estimates must be one number"),
        ({"attacker": "replicater"}, "did you mean 'replicator'"),
        ({"attacker": "crl1"}, "For a learner, use mean_field"),
        ({"attacker": None}, "unknown dynamic None"),
        ({"attacker": lambda x, u: x * np.nan}, "attacker's dynamic must be finite"),
        ({"attacker": lambda x, u: 0.0}, "must return dx/dt, 2 numbers"),
        ({"defender": lambda x, u: x * u}, "defender's dynamic leaves the simplex: .* sum to 0"),
        ({"defender": lambda x, u: [1, -1]}, "defender's dynamic leaves the simplex by time"),
    ],
)
def test_bad_arguments_are_named(given, message):
    with pytest.raises(ValueError, match=message):
        integrate("intrusion", **given)


def test_a_users_exception_keeps_its_type_and_names_the_player():
    with pytest.raises(ZeroDivisionError, match="Raised by the defender's dynamic"):
        integrate("intrusion", defender=lambda x, u: 1 / 0)


def test_a_solver_that_gets_nowhere_is_an_error(monkeypatch):
    monkeypatch.setattr(stepping, "MOST_STEPS", 2000)
    with pytest.raises(ValueError, match=r"did not converge: it reached time .* of 80"):
        integrate(Game(1e13 * INTRUSION), "replicator", "replicator")


def test_reference_values_of_the_reduced_odes():
    first = two_time_scales("intrusion", "T1", times=[1, 80], **PAPER)
    printed = two_time_scales("intrusion", "T2_as_printed", times=[1, 80], **PAPER)
    assert first.attacker.strategy[:, 0] == pytest.approx([0.413863, 0.413863], abs=1e-6)
    assert printed.defender.strategy[:, 0] == pytest.approx([0.133688, 0.199131], abs=1e-6)
    payoffs = printed.defender.strategy @ INTRUSION.T
    assert printed.attacker.strategy == pytest.approx(softmax(payoffs * [[1], [80]], axis=1))


@pytest.mark.parametrize(
    ("case", "dynamics", "speeds"),
    [("T1", ("replicator", SMOOTH), (1, 1e6)), ("T2", (SMOOTH, "replicator"), (1e6, 1))],
)
def test_a_reduced_ode_is_the_limit_of_a_much_faster_player(case, dynamics, speeds):
    shared = {"times": [0.2, 1, 30], "start": WIDE_START, "epsilon": 0.5}
    reduced = two_time_scales(WIDE, case, **shared)
    joint = integrate(WIDE, *dynamics, speeds=speeds, **shared)
    for ours, theirs in ((reduced.attacker, joint.attacker), (reduced.defender, joint.defender)):
        assert ours.strategy == pytest.approx(theirs.strategy, abs=1e-5)
    assert reduced.attacker.estimates == pytest.approx(reduced.defender.strategy @ WIDE.matrix.T)
    assert reduced.defender.estimates == pytest.approx(7 - reduced.attacker.strategy @ WIDE.matrix)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"case": "T3"}, "unknown case 'T3'.* T1, T2, T2_as_printed"),
        ({"epsilon": 0}, "defender's epsilon must be above 0"),
        ({"case": "T2_as_printed", "epsilon": 0}, "defender's epsilon must be above 0"),
        ({"times": [1, 0]}, "times must increase"),
        ({"start": ([1, 1], None)}, "must sum to 1"),
    ],
)
def test_bad_arguments_of_the_reduced_odes_are_named(given, message):
    with pytest.raises(ValueError, match=message):
        two_time_scales("intrusion", **given)
