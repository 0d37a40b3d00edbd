import signal
import threading

import numpy as np
import pytest
import scipy.sparse.linalg

from codipas import Game, MarkovGame
from codipas.analysis import (
    logit_equilibrium,
    nash_equilibrium,
    saddle_point,
    stackelberg_equilibrium,
)
from codipas.games import decisions, interrupts
from codipas.games.interrupts import run_in_thread
from codipas.solvers import barrier, lemke_howson, logit, minimax, pivoting, saddle
from codipas.solvers.nash import stationary_equilibrium


def make_matrix_game(is_general_sum=True):
    payoffs = np.eye(50) + np.random.default_rng(0).random((50, 50)) / 10
    return Game(payoffs, defender_matrix=-2 * payoffs if is_general_sum else None)


def make_markov_game(state_count=500, is_general_sum=True):
    rng, cell_count = np.random.default_rng(0), 4 * state_count
    entries = np.arange(cell_count), rng.integers(state_count, size=cell_count)
    transitions = scipy.sparse.csr_array((np.ones(cell_count), entries), (cell_count, state_count))
    payoffs, other = rng.random((2, state_count, 2, 2))
    return MarkovGame(payoffs, transitions, 0.9, defender_payoffs=other if is_general_sum else None)


def compute_exploitability():
    return make_markov_game().exploitability(*np.full((2, 500, 2), 0.5))


SOLVES = {
    "saddle": (minimax, "candidates", lambda: saddle_point(make_matrix_game(False))),
    "nash": (lemke_howson, "walk", lambda: nash_equilibrium(make_matrix_game())),
    "logit": (logit, "derivatives", lambda: logit_equilibrium(make_matrix_game())),
    "stackelberg": (minimax, "maximise", lambda: stackelberg_equilibrium(make_matrix_game())),
    "markov saddle": (saddle, "solve_stages", lambda: saddle_point(make_markov_game(500, False))),
    "markov nash": (barrier, "totals", lambda: nash_equilibrium(make_markov_game())),
    "exploitability": (decisions, "improve", compute_exploitability),
}


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
@pytest.mark.parametrize("name", SOLVES)
def test_ctrl_c_interrupts_a_solve_that_is_blocked_in_native_code(monkeypatch, name):
    module, function_name, solve = SOLVES[name]
    release, threads = threading.Event(), []

    def block(*_):
        threads.append(threading.current_thread())
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        release.wait(60)

    monkeypatch.setattr(module, function_name, block)
    with pytest.raises(KeyboardInterrupt):
        solve()
    release.set()
    assert threads[0] is not threading.main_thread()
    threads[0].join(60)
    assert (len(threads), threads[0].is_alive()) == (1, False)


def test_a_worker_passes_on_its_exception_and_inherits_the_error_state():
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        run_in_thread(lambda: np.ones(1) / 0)


def test_a_game_with_too_much_fill_in_is_rejected_before_a_large_factorization(monkeypatch):
    splu = scipy.sparse.linalg.splu

    def factor_if_small(matrix):
        assert matrix.shape[0] < 5000
        return splu(matrix)

    monkeypatch.setattr(scipy.sparse.linalg, "splu", factor_if_small)
    with pytest.raises(ValueError, match="too much work"):
        stationary_equilibrium(make_markov_game(10_000), False, 5e9)


def test_highs_gives_the_saddle_point_from_a_child_process(monkeypatch):
    monkeypatch.setattr(interrupts, "MAX_IN_PROCESS", 0)
    monkeypatch.setattr(pivoting, "MOST_WORK", 0)
    assert saddle_point(Game([[5, 2, 9], [1, 3, 9]])).attacker == pytest.approx([0.4, 0.6])
