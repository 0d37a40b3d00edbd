"""Two Q-learners that set prices learn to keep them high, as Calvano et al. (2020) found.

Their profit gain is the share of the way from the competitive profit to the monopoly's.
"""

import argparse

import numpy as np
from scipy import sparse

from codipas import MarkovGame, simulate

N_PRICES, COMPETITIVE, MONOPOLY, COST = 15, 1.472927, 1.924981, 1.0
STEP, DISCOUNT, COOLING = 0.15, 0.95, 4e-6
MEASURED_ROUNDS = 100_000


def profit(own, rival):
    appeal, rivals_appeal = np.exp((2 - own) / 0.25), np.exp((2 - rival) / 0.25)
    return (own - COST) * appeal / (appeal + rivals_appeal + 1)


margin = (MONOPOLY - COMPETITIVE) / 10
PRICES = np.linspace(COMPETITIVE - margin, MONOPOLY + margin, N_PRICES)
PROFITS = profit(PRICES[:, None], PRICES)


def pricing_game():
    """The state is the last pair of prices, and play is never truncated."""
    n_states = N_PRICES**2
    return MarkovGame(
        [PROFITS] * n_states,
        sparse.vstack([sparse.eye_array(n_states)] * n_states),
        DISCOUNT,
        defender_payoffs=[PROFITS.T] * n_states,
        episode_length=10**12,
        name="pricing",
    )


class PricingAgent:
    """Q-learning in every run at once, with a falling chance of a random price."""

    batched = True

    def reset(self, seat):
        against_uniform = PROFITS.mean(axis=1) / (1 - DISCOUNT)
        self.estimates = np.tile(against_uniform, (seat.runs, seat.n_states, 1))
        self.runs, self.round = np.arange(seat.runs), 0
        self.rng = np.random.default_rng(seat.seed)

    def act(self, states):
        self.states, best = states, self.estimates[self.runs, states].argmax(axis=1)
        draws = self.rng.random((2, len(states)))
        explores = draws[0] < np.exp(-COOLING * self.round)
        return np.where(explores, (draws[1] * N_PRICES).astype(int), best)

    def learn(self, actions, payoffs, next_states):
        target = payoffs + DISCOUNT * self.estimates[self.runs, next_states].max(axis=1)
        played = self.runs, self.states, actions
        self.estimates[played] += STEP * (target - self.estimates[played])
        self.round += 1


def profit_gains(rounds, runs):
    """Return each run's gain, averaged over both firms and its last rounds."""
    stops = [rounds - MEASURED_ROUNDS, rounds]
    result = simulate(
        pricing_game(), PricingAgent(), PricingAgent(), rounds, runs, 0, records=stops
    )
    sums = (result.attacker.mean_payoff + result.defender.mean_payoff) / 2 * result.rounds
    low, high = profit(COMPETITIVE, COMPETITIVE), profit(MONOPOLY, MONOPOLY)
    return ((sums[:, -1] - sums[:, -2]) / MEASURED_ROUNDS - low) / (high - low)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=2_500_000)
    parser.add_argument("--runs", type=int, default=256)
    gains = profit_gains(**vars(parser.parse_args()))
    error = gains.std(ddof=1) / np.sqrt(len(gains))
    print(f"Profit gain {gains.mean():.3f}, with a standard error of {error:.3f}")
