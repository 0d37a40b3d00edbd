"""Measures what late payoffs cost a defender: the table of docs/how-to/day-by-day.md.

Every figure is a loss per day, in per cent of the payoff range, as a mean over the held-out games.
"""

import argparse
from collections.abc import Sequence

import numpy as np
from compare_learners import row
from game_families import held_out_games_for_change

from codipas._common.checks import Array
from codipas.agents import Agent, Anchored, Fixed
from codipas.agents.rules import Turn, where
from codipas.analysis import saddle_point
from codipas.envs import Game
from codipas.runner import simulate

DELAYS = (0, 1, 7, 30, 90)


class Delayed(Anchored):
    """This is the learner of day_by_day.py, with every payoff `delay` rounds late."""

    follows_change: bool = True
    delay: int = 0
    uses_chance_then: bool = True

    def variables(self, seat):
        def late(rate):
            return lambda t: rate(max(0, t - self.delay))

        found = super().variables(seat)
        found |= {name: late(value) for name, value in found.items() if callable(value)}
        return found | {"turns": np.zeros((max(DELAYS) + 1, 4))}

    @staticmethod
    def update(me, turn):
        for i, part in enumerate(turn):
            me.turns[turn.round % len(me.turns), i] = part
        if turn.round >= me.delay:
            action, payoff, reward, chance = me.turns[(turn.round - me.delay) % len(me.turns)]
            chance = where(me.uses_chance_then, chance, me.strategy[int(action)])
            Anchored.update(me, Turn(int(action), payoff, reward, chance))


def losses(game: Game, defender: Agent, options: argparse.Namespace) -> Array:
    """Return the loss to one fixed action, from the best reply, and to CRL1, from the value."""
    size = options.days, options.runs, options.seed, options.threads
    paid = []
    for attacker in (Fixed(np.eye(game.shape[0])[0]), "crl1"):
        result = simulate(game, attacker, defender, *size, records=2, progress=False)
        paid.append(result.attacker.mean_payoff[:, -1].mean())
    least = game.matrix[0].min(), saddle_point(game).value
    return np.subtract(paid, least) / np.ptp(game.payoff_range)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=730)
    parser.add_argument("--runs", type=int, default=256)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    if options.days < 1 or options.runs < 1 or options.seed < 0:
        parser.error("it needs 1 or more --days and --runs, and a --seed from 0")
    games = held_out_games_for_change()
    defenders: dict[str, Sequence[Agent]] = {}
    for delay in DELAYS:
        defenders[f"Delay {delay}"] = [Delayed(delay=delay)] * len(games)
    for delay in DELAYS[-2:]:
        today = Delayed(delay=delay, uses_chance_then=False)
        defenders[f"Delay {delay}, weighted by today's chance"] = [today] * len(games)
    defenders["Uniform play"] = [Fixed()] * len(games)
    defenders["The solved table"] = [Fixed(saddle_point(game).defender) for game in games]
    print(row(["Defender", "A fixed attacker", "A learning attacker"]))
    print(row(["---", "---:", "---:"]))
    for title, each in defenders.items():
        means = np.mean([losses(*pair, options) for pair in zip(games, each, strict=True)], axis=0)
        print(row([title, *(f"{100 * mean:z.1f}" for mean in means)]), flush=True)


if __name__ == "__main__":
    main()
