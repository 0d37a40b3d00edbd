"""Learners in self-play on Markov games: the tables of docs/markov-learning.md."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from codipas import MarkovGame, load_game, simulate
from codipas.agents import DecentralisedQ, Harmonic, PerState, Polynomial
from codipas.games.cells import seat_ranges


def random_game(n_states: int) -> MarkovGame:
    """3×3 in every state, with payoffs from 0 to 1, and most weight on a few next states."""
    rng = np.random.default_rng(n_states)
    moves = rng.dirichlet(np.full(n_states, 0.3), (n_states, 3, 3))
    return MarkovGame(rng.random((n_states, 3, 3)), moves, 0.9, noise="uniform:0.25")


def games() -> dict[str, MarkovGame]:
    """Chosen before any learner had played them."""
    names = "campaign", "campaign,n=10", "moving_target", "big_match", "inspections"
    return {name: load_game(name) for name in names} | {
        f"random {n}": random_game(n) for n in (5, 20)
    }


def general_sum_games() -> dict[str, MarkovGame]:
    """These too were chosen before any comparison."""
    found = {name: load_game(name) for name in ("incident_response", "incident_response,n=10")}
    campaign = load_game("campaign")
    costly = -np.array(campaign.payoffs) - [0.1, 0.2, 0.3]
    found["campaign, with costs of watching"] = replace(campaign, defender_payoffs=costly)
    for n in (5, 20):
        own = np.random.default_rng([n, 1]).random((n, 3, 3))
        found[f"random {n}"] = replace(random_game(n), defender_payoffs=own)
    # Each side chooses in one state whether to stay. The only equilibrium is mixed in both.
    payoffs, own = [[[1], [0]], [[3, 0]]], [[[0], [3]], [[1, 0]]]
    moves = [[[[1, 0]], [[0, 1]]], [[[0, 1], [1, 0]]]]
    return found | {"taking turns": MarkovGame(payoffs, moves, 0.75, defender_payoffs=own)}


def worst_state(game: MarkovGame, agent: Any, rounds: list[int], runs: int) -> np.ndarray:
    """At each of the rounds, the median run's worst exploitability of a state, over H·W."""
    result = simulate(game, agent, agent, rounds[-1], runs, 0, records=rounds, progress=False)
    gaps = np.median(result.state_exploitability[:, 1:].max(axis=2), axis=0)
    return gaps / (game.horizon * np.ptp(seat_ranges(game), axis=1).mean())


def geometric_mean(figures: Any) -> np.ndarray:
    return np.exp(np.log(figures).mean(axis=0))


def settings_of_q() -> Iterator[PerState]:
    steps = Harmonic(), Polynomial(0.8)
    grid = product(steps, (0.25, 0.5, 1, 2), (0.3, 0.45, 0.6), (None, Harmonic()))
    for step, temperature, cooling, value_rate in grid:
        agent = DecentralisedQ(payoff_rate=step, temperature=temperature, cooling=cooling)
        yield PerState(agent, value_rate=value_rate)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=100_000, help="also a tenth, and ten times")
    parser.add_argument("--runs", type=int, default=16)
    parser.add_argument("--general-sum", action="store_true", help="the table of those games")
    options = parser.parse_args(arguments)
    field, middle = games(), options.rounds
    rounds = [middle // 10, middle, middle * 10]
    learners: dict[str, Any] = {
        "Uniform": "fixed",
        "Anchored": "anchored",
        "CRL1": "crl1",
        "DecentralisedQ": "decentralised_q",
    }
    if options.general_sum:
        print_table(general_sum_games(), learners, rounds, options.runs)
        return

    # The baseline is tuned on the very games and length that it is judged at. Ours are not.
    def tuning_score(agent: PerState) -> float:
        scores = [worst_state(game, agent, [middle], 8) for game in field.values()]
        return geometric_mean(scores).item()

    tuned = min(settings_of_q(), key=tuning_score)
    print(f"The best setting of decentralised Q-learning is {tuned}.\n")
    print_table(field, learners | {"DecentralisedQ, tuned": tuned}, rounds, options.runs)


def print_table(field: dict[str, MarkovGame], learners: Any, rounds: list[int], runs: int) -> None:
    table = np.array(
        [[worst_state(g, a, rounds, runs) for a in learners.values()] for g in field.values()]
    )
    rows = dict(zip(field, table[:, :, 1], strict=True))
    for t, means in zip(rounds, geometric_mean(table).T, strict=True):
        rows[f"Geometric mean, {t:,} rounds"] = means
    print(f"| Game | {' | '.join(learners)} |\n" + "| --- " * (1 + len(learners)) + "|")
    for name, figures in rows.items():
        print(f"| {name} | {' | '.join(f'{figure:.3f}' for figure in figures)} |")


if __name__ == "__main__":
    main()
