"""`play`, which trains the agents given, and its loop of one run of the PettingZoo environment."""

import logging
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from codipas._common import checks
from codipas._common.checks import Array
from codipas._common.faults import blame, blaming
from codipas._common.progress import ROUNDS_PER_REPORT, Progress, reporting
from codipas._engine.layout import PER_EPISODE, Rounds, layout_of
from codipas.agents import Agent
from codipas.agents.adapters.warm_start import apply_warm_start, check_markov_warm_start
from codipas.agents.protocol import is_batched, knows_states
from codipas.agents.registry import as_agent
from codipas.envs import load_game, parallel_env
from codipas.envs.observations import sees_states
from codipas.envs.parallel import AGENT_NAMES, ATTACKER, DEFENDER
from codipas.games.cells import ROLES, cells_of
from codipas.games.seats import AnyGame
from codipas.games.seeds import MOST_RUNS, checked_run, checked_seed
from codipas.io.loading import GameLike

from .results.records import DEFAULT_RECORDS, MOST_ROUNDS, Player, Records, assemble, record_rounds
from .results.result import Result
from .tally import Tally

log = logging.getLogger("codipas")


class Usual(int):
    """A default, which `is` tells from the same number given."""


USUAL_RECORDS = Usual(DEFAULT_RECORDS)


def stops_of(game: AnyGame, rounds: int, records: Records | None) -> Rounds:
    return record_rounds(rounds, None if records is USUAL_RECORDS else records, game)


def play(
    game: GameLike,
    attacker: Agent | str,
    defender: Agent | str,
    rounds: int = 8000,
    seed: int | None = None,
    run: int = 0,
    *,
    runs: int = 1,
    records: Records | None = USUAL_RECORDS,
    progress: Progress = None,
    warm_start: bool | None = None,
) -> Result:
    """Seat two agents and play them against each other. The objects given are trained.

    In a Markov game, an agent that does not know about states is played as `PerState(agent)`,
    which trains copies of it. Episodes follow one another until `rounds` rounds are played.

    Args:
        run: Which of the seed's runs to play; it is that run of `simulate`.
        runs: How many runs to play at once, from `run` on. A batched agent plays them all and is
            trained, and any other agent is copied for each; `Batched` makes any agent batched.
        records: How many evenly spaced records to keep, or the rounds to keep them at.
            By default 201, or fewer in a Markov game with many states.
        progress: True or False for a bar or none, or a function of the fraction done. By default
            a long match shows a bar on a terminal.
        warm_start: For a learner of ours that has already learned: True continues from its tables
            and its schedules' round, False resets it, and None raises `ValueError`.

    >>> result = play("intrusion", "crl1,epsilon=0.05", "rl2", rounds=8000, seed=0)
    >>> result.attacker.strategy.shape
    (1, 201, 2)
    """
    game, agents = load_game(game), (as_agent(attacker), as_agent(defender))
    if agents[0] is agents[1]:
        raise ValueError("the same agent object is in both seats; make one for each")
    stops, seed, run = stops_of(game, rounds, records), checked_seed(seed), checked_run(run)
    if warm_start is True and sees_states(game):
        check_markov_warm_start(agents)
    match: Any
    with apply_warm_start(agents, warm_start):
        if checks.count("runs", runs, high=MOST_RUNS - run) == 1:
            match = Match(game, agents, stops, seed, run)
        else:
            from .jobs.batch_match import BatchMatch  # Numba loads here, and not on import.

            check_trained(game, agents)
            match = BatchMatch(game, agents, stops, seed, range(run, run + runs))
    mention_frequencies(match.players)
    with reporting(progress) as report:
        for fraction in match.play():
            report(fraction)
    return assemble(game, match.players, stops, match.records, seed, run)


def check_trained(game: AnyGame, agents: Sequence[Agent]) -> None:
    """Speak up if many runs would train only copies, which are then thrown away."""
    for agent in filter(is_batched, agents):
        if sees_states(game) and not knows_states(agent):
            name = type(agent).__name__
            raise ValueError(
                f"{name} cannot play many runs of a Markov game, as its learn takes no next "
                f"states. Write learn(self, actions, payoffs, next_states), or pass "
                f"Batched({name}()), which has a copy of it for each run and state"
            )
    if not any(map(is_batched, agents)):
        log.warning(
            "Neither agent is batched, so play trains only copies of them. To keep what the runs "
            "learn, pass Batched(agent); for the result alone, simulate is quicker."
        )


def mention_frequencies(players: Sequence[Player]) -> None:
    for role, player in zip(ROLES, players, strict=True):
        if not player.has_strategy:
            log.warning(
                f"The {role}, {player.name}, has no `strategy`, "
                "so its action frequencies are recorded in its place."
            )


class Match:
    """One run in progress. The agents given are trained."""

    def __init__(
        self, game: AnyGame, agents: Sequence[Agent], stops: Rounds, seed: int, run: int
    ) -> None:
        self.stops, self.run, self.round, self.recorded = stops, run, 0, 0
        # Only the game's own terminations and truncations may close an episode.
        self.env = parallel_env(game, max_cycles=MOST_ROUNDS + 1)
        self.observations, _ = self.env.reset(seed, {"run": run})
        self.tallies = []
        for role, name, agent in zip(ROLES, AGENT_NAMES, agents, strict=True):
            with blaming(role, f"on reset, in run {run}"):
                self.tallies.append(Tally(agent, self.env.seat(name)))
        self.players = [tally.player for tally in self.tallies]
        self.layout = layout_of(game, self.players)
        self.layout.check_fits(1, len(stops))
        self.player_columns = [self.layout.player_columns(side) for side in (0, 1)]
        self.mean_columns = {mean: self.layout.mean_column(*mean) for mean in self.layout.means}
        self.records = np.empty((1, len(stops), self.layout.width))
        self.cells = cells = cells_of(game)
        self.means = [cells.means(side).item for side in (0, 1)]
        # The attacker's payoffs as received and as expected, and then the defender's.
        self.sums = (0.0,) * 4
        self.episodes = cells.transitions and Episodes(self.means, cells.transitions.discount)

    def play(self) -> Iterator[float]:
        """Play to the end, with a record at each stop. Now and then, yield the fraction done."""
        stops = self.stops.tolist()
        for stop in stops:
            while self.round < stop:
                self.advance(min(stop, self.round + ROUNDS_PER_REPORT))
                yield self.round / stops[-1]
            self.write(self.records[:, self.recorded])
            self.recorded += 1

    def advance(self, stop: int) -> None:
        first, second = self.tallies
        attacker, defender = first.mover, second.mover
        step, seen, episodes = self.env.step, self.observations, self.episodes
        (own_mean, other_mean), n_columns = self.means, self.cells.shape[1]
        received, expected, other_received, other_expected = self.sums
        t, state, both_are_drawn = self.round, 0, not self.cells.is_mirrored
        try:
            for t in range(self.round, stop):  # noqa: B007  (the error handler reads it)
                if episodes:
                    state = self.env.nature.state
                busy = "attacker"
                row = attacker.act(seen[ATTACKER])
                if first.must_watch:
                    row = first.observe(row, state)
                busy = "defender"
                column = defender.act(seen[DEFENDER])
                if second.must_watch:
                    column = second.observe(column, state)
                busy = "game"
                seen, payoffs, terminated, _, _ = step({ATTACKER: row, DEFENDER: column})
                received += payoffs[ATTACKER]
                other_received += payoffs[DEFENDER]
                busy = "attacker"
                if episodes:
                    episodes.add(self.env.nature.cell)
                    reached = None if terminated[ATTACKER] else self.env.nature.state
                    attacker.learn(row, payoffs[ATTACKER], reached)
                    busy = "defender"
                    defender.learn(column, payoffs[DEFENDER], reached)
                    if not self.env.agents:
                        episodes.close()
                        seen, _ = self.env.reset()
                    continue
                attacker.learn(row, payoffs[ATTACKER])
                busy = "defender"
                defender.learn(column, payoffs[DEFENDER])
                expected += own_mean(row * n_columns + column)
                if both_are_drawn:
                    other_expected += other_mean(row * n_columns + column)
        except Exception as error:
            blame(error, busy, f"in run {self.run}, round {t}")
            raise
        self.round, self.observations = stop, seen
        self.sums = received, expected, other_received, other_expected

    def write(self, record: Array) -> None:
        for (side, kind), column in self.mean_columns.items():
            if self.episodes and kind == PER_EPISODE:
                record[0, column] = self.episodes.mean_total(side)
            else:
                record[0, column] = self.sums[2 * side + kind] / max(self.round, 1)
        for role, tally, columns in zip(ROLES, self.tallies, self.player_columns, strict=True):
            try:
                tally.write(record[:, columns])
            except Exception as error:
                blame(error, role, f"in run {self.run}, round {self.round}")
                raise


class Episodes:
    """Each player's discounted totals of expected payoffs, in a Markov game."""

    def __init__(self, means: Sequence[Callable[[int], float]], discount: float) -> None:
        self.means, self.discount, self.weight = means, discount, 1.0
        self.current, self.finished, self.count = [0.0, 0.0], [0.0, 0.0], 0

    def add(self, cell: int) -> None:
        self.current[0] += self.weight * self.means[0](cell)
        self.current[1] += self.weight * self.means[1](cell)
        self.weight *= self.discount

    def close(self) -> None:
        self.finished = [a + b for a, b in zip(self.finished, self.current, strict=True)]
        self.current, self.weight, self.count = [0.0, 0.0], 1.0, self.count + 1

    def mean_total(self, side: int) -> float:
        return self.finished[side] / self.count if self.count else np.nan
