"""Sub-environments that are stepped as the runs of one `Lockstep`. Importing this loads Numba.

Each copy's episodes finish in their own time. In a Markov game, compiled nature draws the next
episode's first state as soon as one is over, and the copy keeps that hidden until it restarts.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from codipas._common.checks import Array
from codipas._common.faults import blame, blaming
from codipas._compiler.lanes import WIDTH
from codipas._compiler.stream import episode_streams
from codipas._engine.compiled_match import (
    NATURE,
    NEVER,
    CompiledMatch,
    by_run,
    rows_of_run,
    set_runs,
)
from codipas._engine.compiled_nature import RESTING
from codipas._engine.lockstep import Lockstep, SampledRounds
from codipas._engine.nature import Nature, NatureState
from codipas.agents._runtime import seat_spec
from codipas.agents._runtime.learner_spec import PAYOFF
from codipas.agents._runtime.per_state_spec import REACHED, STATE
from codipas.agents._runtime.run_arrays import (
    GROUPS,
    INT64,
    NUMBER,
    NUMBERS,
    WORD,
    WORDS,
    direct,
    read_row,
    take_actions,
    takes,
)
from codipas.agents._runtime.seat_spec import SeatSpec
from codipas.agents.adapters.arrays import Integers, checked_actions
from codipas.agents.adapters.history import History
from codipas.agents.adapters.policy import NetworkBatch, resume_policy
from codipas.agents.protocol import END, RESTED, Seat, batch_seat
from codipas.envs.observations import first_observation, observation_bounds, sees_states
from codipas.envs.single_agent import CopyState, SingleAgentEnv, resume_copy
from codipas.games import seeds as streams
from codipas.games.cells import ROLES
from codipas.games.seats import AnyGame, seat_of
from codipas.games.seeds import SEATS

from .autoreset import Mask, copies_actions
from .sync import Outcome, SeparateCopies

Indices = NDArray[np.intp]
MASK = types.boolean[::1]
FLOAT32, BOOL = np.dtype(np.float32), np.dtype(bool)


class Copies:
    """A step is `give` for each seat that has no spec, then `play`, and then each `outcome`.

    Attributes:
        seeds, runs, episodes: The three numbers from which each copy's random streams come.
        ages: The rounds that each copy has played in its episode.
        any_is_new: Whether any of those may be 0.
        over: Which copies wait for a new episode. `play` starts it, in place of their round.
        states: In a Markov game, the state that each copy's players observe.
        time_limit: Like `max_cycles`, but it truncates an episode even as that terminates.
    """

    def __init__(
        self,
        game: AnyGame,
        n: int,
        max_cycles: int,
        history: Sequence[int],
        specs: tuple[SeatSpec, SeatSpec] = (None, None),
        time_limit: int | None = None,
    ) -> None:
        """`history` has the past rounds that each side observes."""
        self.game, self.n, self.shape, self.specs = game, n, (n,), specs
        self.n_actions = game.shape
        self.has_states, (self.low, self.high) = sees_states(game), observation_bounds(game)
        self.histories = [
            History(rounds, n_actions, n) if rounds else None
            for rounds, n_actions in zip(history, game.shape, strict=True)
        ]
        self.seeds = np.zeros(n, dtype=np.uint64)
        self.runs, self.episodes, self.ages, self.states = (np.zeros(n, INT64) for _ in range(4))
        self.over, self.n_over, self.any_is_new = np.zeros(n, bool), 0, True
        self.lockstep: Any = None
        self.time_limit = min(time_limit or NEVER, NEVER)
        self.limit(max_cycles)

    def limit(self, max_cycles: int) -> None:
        own_length = getattr(self.game, "episode_length", NEVER)
        self.longest = int(min(max_cycles, self.time_limit, own_length))
        self.match = CompiledMatch(self.game, self.specs, self.longest)
        if isinstance(self.lockstep, Lockstep):
            self.lockstep.match = self.match
            self.lockstep.rewind(self.lockstep.round)

    def export_state(self) -> dict[str, Any]:
        if not self.lockstep:
            return {}
        return {
            "episode_keys": (self.seeds, self.runs, self.episodes),
            "episode_steps": self.ages,
            "states": self.states,
            "done_mask": self.over,
            "histories": [history.seen for history in self.histories if history],
            "round": self.lockstep.round,
            "memory": self.lockstep.export_memory(),
            "natures": [nature.export_state() for nature in getattr(self.lockstep, "natures", ())],
        }

    def import_state(self, state: dict[str, Any]) -> None:
        """Continue from the result of `export_state`. Call it before any `reset`."""
        if "memory" not in state:
            return
        self.seeds, self.runs, self.episodes = state["episode_keys"]
        self.ages, self.states, self.over = (
            state["episode_steps"],
            state["states"],
            state["done_mask"],
        )
        self.n_over = int(np.count_nonzero(self.over))
        for history, seen in zip(filter(None, self.histories), state["histories"], strict=True):
            history.seen[:] = seen
        if self.game.sampler is None:
            streams = partial(self.streams, np.arange(self.n))
            self.lockstep = Lockstep(self.match, streams, self.n, NEVER)
        else:
            natures = [Nature(self.game, NatureState(*fields)) for fields in state["natures"]]
            self.lockstep = SampledRounds(natures)
        self.lockstep.import_memory(state["memory"], state["round"])

    def reset(self, which: Mask, seeds: Sequence[int | None], runs: Sequence[int]) -> None:
        """Start an episode in the chosen copies. One with no seed goes on with its streams."""
        if not self.lockstep and None in seeds:
            drawn = range(first := streams.checked_seed(None), first + self.n)
            seeds = [new if seed is None else seed for seed, new in zip(seeds, drawn, strict=True)]
        given = np.array(seeds, dtype=object)
        is_seeded = which & (given != None)  # noqa: E711  (entry by entry)
        if len(copies := np.flatnonzero(is_seeded)):
            if given[copies].max() >= 2**64:
                self.seeds = self.seeds.astype(object)
            self.seeds[copies], self.runs[copies] = given[copies], np.array(runs)[copies]
            self.episodes[copies] = 0
            self.start_streams(copies)
            self.begin(copies)
        if (which & ~is_seeded).any():
            self.restart(which & ~is_seeded)

    def restart(self, which: Mask) -> None:
        """Start the next episode of the chosen copies."""
        copies = which.nonzero()[0]
        self.episodes[copies] += 1
        # A copy whose episode is over has its first state already.
        if self.has_states and len(midway := copies[~self.over[copies]]):
            self.match.start_episodes(self.lockstep.groups, midway)
        self.begin(copies)

    def begin(self, copies: Indices) -> None:
        self.ages[copies], self.over[copies], self.any_is_new = 0, False, True
        self.n_over = int(np.count_nonzero(self.over))
        if self.has_states:
            self.states[copies] = self.lockstep.states()[copies]
            self.lockstep.groups[NATURE][copies // WIDTH, RESTING, copies % WIDTH] = False
        for history in filter(None, self.histories):
            history.seen[copies] = 0
            history.seen[copies, :2] = first_observation()

    def start_streams(self, copies: Indices) -> None:
        """Give these copies the memory of new runs."""
        if self.game.sampler is not None:
            self.lockstep = self.lockstep or SampledRounds([None] * self.n)
            for i in copies.tolist():
                self.lockstep.natures[i] = Nature.seeded(self.game, *self.episode_of(i))
        elif len(copies) == self.n:
            self.lockstep = Lockstep(self.match, partial(self.streams, copies), self.n, NEVER)
        else:
            for part, groups in enumerate(self.match.start(partial(self.streams, copies))):
                self.replace(part, copies, groups)

    def streams(self, copies: Indices, stream: int) -> NDArray[np.uint64]:
        copies = np.resize(copies, -(-len(copies) // WIDTH) * WIDTH)
        words = episode_streams(
            self.seeds[copies], self.runs[copies], stream, self.episodes[copies]
        )
        return words.reshape(-1, WIDTH, words.shape[1]).transpose(0, 2, 1)

    def replace(self, part: int, copies: Indices, groups: Array) -> None:
        """Give these copies the memory of the first runs in `groups`."""
        lockstep = self.lockstep
        if len(copies) == self.n:
            lockstep.groups[part] = groups
            lockstep.rewind(0)
        else:
            set_runs(lockstep.groups[part], copies, by_run(groups)[: len(copies)])
            lockstep.rewind(lockstep.round)

    def episode_of(self, i: int) -> tuple[int, int, int]:
        """Return copy i's seed, run and episode."""
        return int(self.seeds[i]), int(self.runs[i]), int(self.episodes[i])

    def seat_of(self, side: int) -> Seat:
        """Return a seat with a run for each copy, seeded for that copy's episode."""
        keys = zip(self.seeds.tolist(), self.runs.tolist(), self.episodes.tolist(), strict=True)
        stream = streams.SEATS[side]
        seeds = [streams.stream_seed(seed, run, stream, episode) for seed, run, episode in keys]
        return batch_seat(seat_of(self.game, side), seeds)

    def give(self, side: int, actions: Any, name: str = "actions") -> Integers:
        """Check a side's actions, set them, and return them as an array."""
        take, groups = direct(take_actions), self.lockstep.groups[side]
        n_actions, is_array = self.n_actions[side], type(actions) is np.ndarray
        is_usual = is_array and actions.dtype is INT64 and actions.shape == self.shape
        if not (is_usual and take(groups, actions, n_actions)):
            actions = copies_actions(name, actions, self.n, n_actions)
            self.lockstep.give(side, actions, n_actions)
        return actions  # type: ignore[no-any-return]

    def play(self) -> tuple[Mask, Mask]:
        """Play a round in each copy, or start its next episode. Return the two kinds of ending."""
        lockstep, n = self.lockstep, self.n
        terminated, truncated = np.zeros(n, BOOL), np.zeros(n, BOOL)
        if self.has_states or not self.n_over:
            lockstep.step()
        elif self.n_over < n:
            lockstep.step_without(self.over)
        self.any_is_new = self.n_over > 0
        if self.any_is_new:
            direct(restart_ages)(self.ages, self.episodes, self.over)
        self.n_over = direct(count_round)(self.ages, self.over, truncated, self.longest)
        if self.has_states:
            memory = lockstep.groups[0], lockstep.groups[NATURE]
            flags = self.over, terminated, truncated
            self.n_over = direct(follow_states)(
                *memory, self.states, *flags, self.ages, self.time_limit
            )
        return terminated, truncated

    def outcome(self, side: int, actions: Integers | None) -> tuple[NDArray[Any], Array]:
        """Return a side's observations and payoffs. Give its actions once after each `play`."""
        seen: NDArray[Any]
        if self.has_states:
            seen, payoffs = self.states.copy(), self.lockstep.payoffs(side)
        else:
            seen, payoffs = np.empty((self.n, 2), FLOAT32), np.empty(self.n)
            direct(observe)(self.lockstep.groups[side], self.low, self.high, seen, payoffs)
        if self.any_is_new:
            payoffs[is_new := self.ages == 0] = 0.0
            if not self.has_states:
                seen[is_new] = first_observation()
        if history := self.histories[side]:
            seen = history.seen.copy() if actions is None else history.extended(seen, actions)
        return seen, payoffs

    def observations(self, side: int) -> NDArray[Any]:
        return self.states.copy() if self.has_states else self.outcome(side, None)[0]


@takes(WORDS, WORDS, MASK)
def restart_ages(ages: Integers, episodes: Integers, over: Mask) -> int:
    """Prepare the copies that were over, so that this step leaves them at the age of 0."""
    for i in range(len(ages)):
        ages[i] = -1 if over[i] else ages[i]
        episodes[i] += over[i]
        over[i] = False
    return 0


@takes(WORDS, MASK, MASK, WORD)
def count_round(ages: Integers, over: Mask, truncated: Mask, longest: int) -> int:
    """Age the copies, and return how many are over now."""
    n_over = 0
    for i in range(len(ages)):
        ages[i] += 1
        n_over += ages[i] >= longest
    if n_over:
        for i in range(len(ages)):
            over[i] = truncated[i] = ages[i] >= longest
    return n_over


@takes(GROUPS, GROUPS, WORDS, MASK, MASK, MASK, WORDS, WORD)
def follow_states(
    seat: Array,
    nature: Array,
    states: Integers,
    over: Mask,
    terminated: Mask,
    truncated: Mask,
    ages: Integers,
    time_limit: int,
) -> int:
    """Take in the states reached, and the terminations. Return how many copies are over now."""
    words, n_over = seat.view(np.int64), 0
    for i in range(len(states)):
        g, lane = i // WIDTH, i % WIDTH
        reached = words[g, REACHED, lane]
        terminated[i] = reached == END
        if reached == END:
            over[i], truncated[i] = True, ages[i] >= time_limit
        else:
            states[i] = words[g, STATE, lane] if reached == RESTED else reached
        nature[g, RESTING, lane] = over[i]
        n_over += over[i]
    return n_over


@takes(GROUPS, NUMBER, NUMBER, types.float32[:, ::1], NUMBERS)
def observe(seat: Array, low: float, high: float, seen: NDArray[Any], payoffs: Array) -> int:
    """Fill the last two arrays, from the seat's payoffs."""
    read_row(seat, PAYOFF, payoffs)
    flat = seen.reshape(-1)  # With a constant distance between the copies, the loop is vectorised.
    for i in range(len(payoffs)):
        flat[2 * i], flat[2 * i + 1] = min(max(payoffs[i], low), high), 0.0
    return 0


class CompiledCopies(Copies):
    """Seats an opponent in the copies: a compiled learner's `spec`, or a batched agent, `batch`.

    It has the methods of `SeparateCopies`, and gives the same numbers.
    """

    def __init__(
        self,
        model: SingleAgentEnv,
        n: int,
        spec: seat_spec.SeatSpec,
        batch: Any,
        history: int,
        time_limit: int | None,
    ) -> None:
        self.model, self.spec, self.batch = model, spec, batch
        self.me = ROLES.index(model.role)
        self.other = 1 - self.me
        self.is_batched = spec is None
        self.can_fault = spec is not None and seat_spec.learner_of(spec).checked
        histories, specs = ((0, history), (spec, None)) if self.me else ((history, 0), (None, spec))
        super().__init__(model.game, n, model.max_cycles, histories, specs, time_limit)

    def export_state(self) -> dict[str, Any]:
        # Any other batched opponent is `model.opponent` itself.
        has_network = self.lockstep and isinstance(self.batch, NetworkBatch)
        return super().export_state() | {
            "network": self.batch.export_state() if has_network else None
        }

    def import_state(self, state: dict[str, Any]) -> None:
        super().import_state(state)
        if state["network"]:
            self.batch.reset(self.seat_of(self.other))
            self.batch.import_state(state["network"])

    def limit(self, max_cycles: int) -> None:
        self.model.max_cycles = max_cycles
        super().limit(self.model.max_cycles)

    def attribute(self, name: str) -> Sequence[Any] | None:
        """Return each copy's attribute, or None if only separate environments could tell."""
        if name == "np_random_seed" and self.lockstep:
            return self.seeds.tolist()
        return [self.model.opponent] * self.n if name == "opponent" and self.is_batched else None

    def can_reset(self, which: Mask, seeds: Sequence[int | None]) -> bool:
        """Opponents that share a clock, or an object, start afresh all together or not at all."""
        n_unseeded = seeds.count(None)
        if self.has_states and (not self.is_batched or n_unseeded == self.n):
            return True
        return not self.lockstep or (bool(which.all()) and n_unseeded in (0, self.n))

    def start_streams(self, copies: Indices) -> None:
        super().start_streams(copies)
        if self.is_batched:
            self.seat_opponents(copies)

    def restart(self, which: Mask) -> None:
        super().restart(which)
        if not self.model.keep_learning:
            self.seat_opponents(which.nonzero()[0])

    def seat_opponents(self, copies: Indices) -> None:
        if self.is_batched:
            with blaming("opponent", "on reset"):
                self.batch.reset(self.seat_of(self.other))
            return
        groups = seat_spec.new_groups(self.spec, self.streams(copies, SEATS[self.other]))
        self.replace(self.other, copies, groups)
        if self.has_states:
            self.match.enter_states(self.lockstep.groups, known_to=self.me)

    def step(self, actions: Any, restarting: Mask | None) -> Outcome:
        """Play a round. The copies that are `restarting` must be those that are `over`."""
        actions, lockstep = self.give(self.me, actions), self.lockstep
        # A batched opponent's copies restart all together, and then it is not asked.
        replies = self.ask_batch() if self.is_batched and restarting is None else None
        if lockstep.round == lockstep.rates_until and not self.has_states:
            # A user's rate function may not be defined beyond the episode.
            lockstep.last_round = lockstep.round + max(1, self.longest - self.ages.item(0))
        terminated, truncated = self.play()
        seen, rewards = self.outcome(self.me, actions)
        if replies is not None:
            self.tell_batch(replies)
        elif self.can_fault:
            spec: Any = self.spec
            spec.check(lockstep.groups[self.other], self.n, "the opponent")
        if restarting is not None and not self.model.keep_learning:
            self.seat_opponents(restarting.nonzero()[0])
        return seen, rewards, terminated, truncated, self.n_over > 0

    def own_observations(self) -> NDArray[Any]:
        return self.observations(self.me)

    def ask_batch(self) -> Integers:
        n_actions = self.n_actions[self.other]
        try:
            answer = self.batch.act(self.observations(self.other))
            replies = checked_actions("the opponent's actions", answer, self.n, n_actions, "copy")
        except Exception as error:
            blame(error, "opponent")
            raise
        self.lockstep.give(self.other, replies, n_actions)
        return replies

    def tell_batch(self, replies: Integers) -> None:
        next_states = [self.lockstep.reached()] if self.has_states else []
        try:
            self.batch.learn(replies, self.lockstep.payoffs(self.other), *next_states)
        except Exception as error:
            blame(error, "opponent")
            raise

    def separated(self, envs: list[SingleAgentEnv]) -> SeparateCopies:
        """Bring each of these new environments to where its copy is."""
        if not self.lockstep:
            return SeparateCopies(envs, self.time_limit)
        if self.is_batched and not isinstance(self.batch, NetworkBatch):
            raise ValueError(
                "this needs the copies as separate environments, but one batched opponent plays "
                'them all; make them with vectorization_mode="sync"'
            )
        memory, history = self.lockstep.groups, self.histories[self.me]
        opponent_sees = self.observations(self.other)
        next_states = self.lockstep.states() if self.has_states else None
        for i, env in enumerate(envs):
            nature, is_over = self.match.nature_state(memory, i), self.over.item(i)
            if next_states is not None:
                first_state = next_states.item(i) if is_over else None
                nature = nature._replace(state=self.states.item(i), first_state=first_state)
            place = *self.episode_of(i), self.ages.item(i), is_over
            past = history.seen[i] if history else None
            resume_copy(env, CopyState(*place, nature, past, opponent_sees[i]))
            if self.is_batched:
                resume_policy(env.opponent, self.batch.exported(i))
            else:
                rows = rows_of_run(memory[self.other], i)
                seat_spec.resume_agent(env.opponent, self.spec, rows, self.lockstep.round)
        return SeparateCopies(envs, self.time_limit, self.own_observations())
