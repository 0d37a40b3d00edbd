"""All the runs of a match at once, a round at a time, for an agent that takes arrays."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from codipas._common import checks
from codipas._common.checks import Array
from codipas._common.faults import blame, blaming, fault_of
from codipas._common.progress import ROUNDS_PER_REPORT
from codipas._compiler.lanes import WIDTH
from codipas._compiler.stream import stream_states
from codipas._engine.compiled_loop import CompiledLoop
from codipas._engine.compiled_match import CompiledMatch
from codipas._engine.layout import EXPECTED, RECEIVED, Rounds, layout_of
from codipas._engine.lockstep import Lockstep, SampledRounds
from codipas._engine.nature import Nature
from codipas._engine.seating import Path, seating_of
from codipas.agents import Agent, Seat
from codipas.agents.adapters.arrays import Integers, checked_actions
from codipas.agents.protocol import batch_seat
from codipas.envs.observations import (
    first_observation,
    observation_bounds,
    payoff_observations,
    sees_states,
)
from codipas.games import seeds
from codipas.games.cells import ROLES
from codipas.games.seats import AnyGame, seat_of
from codipas.runner.results.records import Player, describe_compiled
from codipas.runner.tally import Tally

from .agent_snapshot import AgentSnapshot, State

TALLIED = ("counts", "strategy_sum")


class BatchedSeat:
    """A seat that is played in Python.

    Attributes:
        is_wrapped: Whether the agent cannot play these runs at once itself, and is in a `Batched`.
    """

    def __init__(self, agent: Agent, seat: Seat) -> None:
        self.tally = Tally(agent, seat, as_batch=True)
        self.learn, self.is_wrapped = self.tally.agent.learn, self.tally.agent is not agent
        self.expected = f"the actions of {self.tally.player.name}", seat.runs, seat.n_actions

    def act(self, observations: Any, states: Integers | None) -> Integers:
        name, runs, n_actions = self.expected
        actions = checked_actions(name, self.tally.agent.act(observations), runs, n_actions)
        self.tally.observe_batch(actions, states)
        return actions


class CompiledRounds(Lockstep):
    """Nature, and any compiled learner, with what a match needs to record and to save them."""

    def __init__(self, loop: CompiledLoop, seed: int, runs: range, last_round: int) -> None:
        streams = partial(stream_states, seed, -(-len(runs) // WIDTH), first_run=runs.start)
        super().__init__(loop.match, streams, len(runs), last_round)
        self.loop = loop

    def write(self, records: Array) -> None:
        self.loop.write(self.round, self.groups, records)


class RecordedSampledRounds(SampledRounds):
    """Stands in for `CompiledRounds` in a sampler game."""

    def __init__(self, game: Any, seed: int, runs: range) -> None:
        super().__init__([Nature.seeded(game, seed, run) for run in runs])
        self.matrix, self.sums = game.matrix, np.zeros((2, len(runs)))

    def step(self) -> None:
        super().step()
        self.sums += self.payoffs(0), self.matrix[self.actions()]

    def write(self, records: Array) -> None:
        records[:, [RECEIVED, EXPECTED]] = self.sums.T / max(self.round, 1)

    def export_memory(self) -> dict[str, Any]:
        return {"sums": self.sums.copy()}

    def import_memory(self, memory: dict[str, Array], round_index: int) -> None:
        self.sums[...], self.round = memory["sums"], round_index


class BatchMatch:
    """Many runs in progress, with the methods of `one_run.Match`. It can be saved in mid-play."""

    def __init__(
        self, game: AnyGame, agents: Sequence[Agent], stops: Rounds, seed: int, which: range
    ) -> None:
        """Seat the agents for those runs. A batched one is trained, and any other is copied."""
        runs = len(which)
        self.game, self.stops, self.runs, self.round, self.recorded = game, stops, runs, 0, 0
        self.players: list[Player] = []
        self.specs: list[Any] = []
        self.outside: dict[int, Any] = {}  # by side, the seats that are played in Python
        layout_of(game, [Player("", {})] * 2).check_fits(runs, len(stops))
        for side, agent in enumerate(agents):
            with blaming(ROLES[side], "on reset"):
                self.seat(side, agent, seed, which)
        self.layout = layout_of(game, self.players)
        self.rounds: Any
        if game.sampler is None:
            match = CompiledMatch(game, tuple(self.specs))
            self.layout.check_fits(runs, len(stops), sum(match.n_rows))
            loop = CompiledLoop(match, self.layout)
            self.rounds = CompiledRounds(loop, seed, which, int(stops[-1]))
        else:
            self.rounds = RecordedSampledRounds(game, seed, which)
        self.records = np.empty((runs, len(stops), self.layout.width))
        self.bounds = observation_bounds(game)
        self.seen = {side: np.tile(first_observation(), (runs, 1)) for side in self.outside}

    def seat(self, side: int, agent: Agent, seed: int, runs: range) -> None:
        path, spec, _ = seating_of(self.game, side, agent)
        self.specs.append(spec)
        if path is Path.COMPILED:
            self.players.append(describe_compiled(agent, spec))
            return
        own = [seeds.stream_seed(seed, run, seeds.SEATS[side]) for run in runs]
        self.outside[side] = BatchedSeat(agent, batch_seat(seat_of(self.game, side), own))
        self.players.append(self.outside[side].tally.player)

    def play(self) -> Iterator[float]:
        """Play to the end, with a record at each stop. Now and then, yield the fraction done."""
        for stop in self.stops[self.recorded :].tolist():
            while self.round < stop:
                self.advance(min(stop, self.round + ROUNDS_PER_REPORT))
                yield self.round / int(self.stops[-1])
            self.write(self.records[:, self.recorded])
            self.recorded += 1

    def advance(self, stop: int) -> None:
        rounds, has_states, actions = self.rounds, sees_states(self.game), {}
        # Only a compiled learner's rate or a sampler can fail in the step.
        compiled = next((side for side, spec in enumerate(self.specs) if spec), None)
        busy, shape = None, self.game.shape
        try:
            while self.round < stop:
                states = rounds.states() if has_states else None
                for busy, seat in self.outside.items():
                    seen = self.seen[busy] if states is None else states.copy()
                    actions[busy] = seat.act(seen, states)
                    rounds.give(busy, actions[busy], shape[busy])
                busy = compiled
                rounds.step()
                for busy, seat in self.outside.items():
                    payoffs = rounds.payoffs(busy)
                    if has_states:
                        seat.learn(actions[busy], payoffs, rounds.reached())
                    else:
                        self.seen[busy] = payoff_observations(payoffs, *self.bounds)
                        seat.learn(actions[busy], payoffs)
                self.round += 1
        except Exception as error:
            self.blame(error, busy)
            raise
        if compiled is not None:
            rounds.match.check_rules(rounds.groups, self.runs)

    def write(self, records: Array) -> None:
        self.rounds.write(records)
        for side, seat in self.outside.items():
            try:
                seat.tally.write(records[:, self.layout.player_columns(side)])
            except Exception as error:
                self.blame(error, side)
                raise

    def blame(self, error: Exception, side: int | None) -> None:
        where = "" if (run := fault_of(error).run) is None else f"run {run}, "
        blame(error, "game" if side is None else ROLES[side], f"in {where}round {self.round}")

    def prepare_saving(self) -> None:
        """Call this before the first round, if `state` or `resume` is to be called."""
        roots = [seat.tally.agent for seat in self.outside.values()]
        roots += [nature.generators for nature in getattr(self.rounds, "natures", ())]
        self.snapshot = AgentSnapshot()
        self.snapshot.find_fixtures(roots)

    def state(self) -> State:
        """Export all but the records, between two rounds. It may raise an `UnsavableError`."""
        header, data = self.snapshot.saved()
        arrays = {"memory": data, **self.rounds.export_memory()}
        for side, seat in self.outside.items():
            arrays[f"{ROLES[side]}.seen"] = self.seen[side].copy()
            for name in TALLIED:
                arrays[f"{ROLES[side]}.{name}"] = getattr(seat.tally, name).copy()
        return header | {"round": self.round, "recorded": self.recorded}, arrays

    def resume(self, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        """Take up what `state` exported. The header's `kinds` must be those of `snapshot`."""
        self.round = checks.count("its round", header["round"], 0, int(self.stops[-1]))
        due = [int(np.searchsorted(self.stops, self.round, side)) for side in ("left", "right")]
        self.recorded = checks.count("its count of records", header["recorded"], *due)
        self.snapshot.restore(header, arrays["memory"])
        self.rounds.import_memory(arrays, self.round)
        for side, seat in self.outside.items():
            self.seen[side][...] = arrays[f"{ROLES[side]}.seen"]
            for name in TALLIED:
                getattr(seat.tally, name)[...] = arrays[f"{ROLES[side]}.{name}"]
