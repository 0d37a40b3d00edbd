"""Compares learners in games that change: the table under "When things change" in the docs.

Every figure is per cent of a game's payoff range, as a plain mean over the games and their runs.
"""

import argparse
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby

import numpy as np
from compare_learners import SOLVED, row, two_digits
from game_families import held_out_games_for_change, shuffled, tuning_games_for_change

from codipas._common.checks import Array
from codipas.agents import CRL1, Anchored, Batched, Learner, Seat
from codipas.envs import Bernoulli, Game, Normal, Uniform
from codipas.runner import simulate

RATES = ("strategy_rate", "payoff_rate", "pull_rate", "anchor_rate")
# A constant step is the rates of one of these rounds. --steps compares them on the tuning games.
FROZEN_ROUNDS = (250, 500, 1000, 2000, 4000, 8000)
BEST_FROZEN_ROUND = 2000


def frozen(t: int) -> Anchored:
    """Return Anchored with constant rates: those that it has in round t."""
    return Anchored(**{name: getattr(Anchored, name)(t) for name in RATES})


class Batch:
    """Many runs of games of one shape, with each game's payoff range mapped to [0, 1]."""

    def __init__(self, games: Sequence[Game], runs: int, seed: int) -> None:
        def by_run(part: Callable[[Game], object]) -> Array:
            return np.repeat([part(game) for game in games], runs, axis=0)

        low, width = by_run(lambda g: g.payoff_range[0]), by_run(lambda g: np.ptp(g.payoff_range))
        self.before, self.after = (
            (cells - low[:, None, None]) / width[:, None, None]
            for cells in (by_run(lambda g: g.matrix), by_run(lambda g: shuffled(g).matrix))
        )
        self.half_width = (
            by_run(lambda g: g.noise.half_width if isinstance(g.noise, Uniform) else 0) / width
        )
        self.deviation = by_run(lambda g: g.noise.std if isinstance(g.noise, Normal) else 0) / width
        self.is_win_or_lose = by_run(lambda g: isinstance(g.noise, Bernoulli))
        self.runs, self.rng = np.arange(len(low)), np.random.default_rng(seed)

    def seated(self, learner: Learner, side: int) -> Batched:
        batch, seed = Batched(learner), int(self.rng.integers(2**63))
        batch.reset(Seat(self.before.shape[1 + side], (0, 1), seed, runs=len(self.runs)))
        return batch

    def drawn(self, means: Array) -> Array:
        uniform, normal = self.rng.random(len(means)), self.rng.standard_normal(len(means))
        noisy = means + self.half_width * (2 * uniform - 1) + self.deviation * normal
        return np.where(self.is_win_or_lose, uniform < means, noisy)


def self_play(
    batch: Batch, learner: Learner, progress: Callable[[int], float], stops: Sequence[int]
) -> Iterator[Array]:
    """Yield each run's exploitability at each stop. `progress(t)` says how much has changed."""
    attacker, defender = batch.seated(learner, 0), batch.seated(learner, 1)
    change = batch.after - batch.before
    for t in range(stops[-1]):
        cell = _, rows, columns = batch.runs, attacker.act(), defender.act()
        payoffs = batch.drawn(batch.before[cell] + progress(t) * change[cell])
        attacker.learn(rows, payoffs)
        defender.learn(columns, 1 - payoffs)
        if t + 1 in stops:
            cells = batch.before + progress(t) * change
            most = np.einsum("rij,rj->ri", cells, defender.strategy).max(axis=1)
            yield most - np.einsum("rij,ri->rj", cells, attacker.strategy).min(axis=1)


def against_switches(batch: Batch, learner: Learner, period: int, periods: int = 4) -> Array:
    """Return what each run's defender loses per round, beside the best reply, after a first period.

    In each period the attacker keeps to one action, which is never that of the period before.
    """
    defender, n_rows = batch.seated(learner, 1), batch.before.shape[1]
    rows, lost = (
        batch.rng.integers(n_rows, size=len(batch.runs)),
        np.zeros((periods, len(batch.runs))),
    )
    for total in lost:
        rows = (rows + batch.rng.integers(1, n_rows, len(rows))) % n_rows
        costs = batch.before[batch.runs, rows]
        for _ in range(period):
            columns = defender.act()
            defender.learn(columns, 1 - batch.drawn(means := costs[batch.runs, columns]))
            total += means
        total -= period * costs.min(axis=1)
    return lost[1:].mean(axis=0) / period


def sudden(batch: Batch, learner: Learner, t: int) -> list[Array]:
    return list(self_play(batch, learner, lambda now: now >= t, [t + t // 10, t + t // 4, 2 * t]))


def drift(batch: Batch, learner: Learner, t: int) -> list[Array]:
    stops = [t + quarter * t // 4 for quarter in (1, 2, 3, 4)]
    gaps = self_play(batch, learner, lambda now: max(0, now / t - 1), stops)
    return [np.mean(list(gaps), axis=0)]


def switches(batch: Batch, learner: Learner, t: int) -> list[Array]:
    return [against_switches(batch, learner, period) for period in (t // 4, t // 100)]


def in_batches(
    case: Callable[..., list[Array]],
    games: Sequence[Game],
    learner: Learner,
    options: argparse.Namespace,
) -> Array:
    """Return a case's figures as [figure, game], for games that are sorted by shape."""
    found = []
    for shape, group in groupby(games, lambda game: game.shape):
        batch = Batch(list(group), options.runs, [options.seed, *shape])
        figures = np.array(case(batch, learner, options.change_at))
        found.append(figures.reshape(len(figures), -1, options.runs).mean(axis=2))
    return np.hstack(found)


def no_change(games: Sequence[Game], learner: Learner, options: argparse.Namespace) -> Array:
    gaps = []
    for game in games:
        size = 5 * options.change_at, options.runs, options.seed, options.threads
        result = simulate(game, learner, learner, *size, records=2, progress=False)
        gaps.append(result.exploitability[:, -1].mean() / np.ptp(game.payoff_range))
    return np.array([gaps])


def titles(t: int) -> list[str]:
    return [
        *(f"Sudden change, {t // part:,} rounds on" for part in (10, 4, 1)),
        f"Drift over {t:,} rounds",
        *(f"A switch every {t // part:,} rounds" for part in (4, 100)),
        f"No change, round {5 * t:,}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="play the tuning games")
    parser.add_argument("--steps", action="store_true", help="compare constant steps in tuning")
    parser.add_argument("--change-at", type=int, default=20_000, help="every length scales with it")
    parser.add_argument("--runs", type=int, default=64)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    if options.change_at < 100 or options.runs < 1 or options.seed < 0:
        parser.error("it needs a --change-at from 100, 1 or more --runs, and a --seed from 0")
    is_tuning = options.tuning or options.steps
    games = tuning_games_for_change() if is_tuning else held_out_games_for_change()
    games.sort(key=lambda game: game.shape)

    if options.steps:
        for t in FROZEN_ROUNDS:
            gap = in_batches(sudden, games, frozen(t), options)[1].mean()
            print(f"The rates of round {t:,}: {gap:.2%}", flush=True)
        return
    learners = {
        "crl1": CRL1(),
        "Constant step": frozen(BEST_FROZEN_ROUND),
        "anchored": Anchored(),
        "follows_change": Anchored(follows_change=True),
    }
    columns = []
    for learner in learners.values():
        parts = [in_batches(case, games, learner, options) for case in (sudden, drift, switches)]
        columns.append(np.vstack([*parts, no_change(games, learner, options)]))
    print(row(["Case", *learners, "÷ anchored", "Worst game"]))
    print(row(["---", *["---:"] * (len(learners) + 2)]))
    for title, figures in zip(titles(options.change_at), np.stack(columns, axis=1), strict=True):
        means, ratios = figures.mean(axis=1), figures[-1] / np.maximum(figures[-2], SOLVED)
        cells = [two_digits(100 * mean) for mean in means]
        cells[means.argmin()] = f"**{cells[means.argmin()]}**"
        print(row([title, *cells, f"{means[-1] / means[-2]:.2f}", f"{ratios.max():.2f}"]))


if __name__ == "__main__":
    main()
