"""Seats an agent, watches it play, and writes its part of each record."""

import dataclasses
from typing import Any

import numpy as np

from codipas._common import checks
from codipas._common.checks import Array
from codipas._engine.layout import AVERAGE, ESTIMATES, FREQUENCIES, STRATEGY
from codipas.agents import Batched, Seat
from codipas.agents._runtime.learner_spec import RECORDED
from codipas.agents.adapters.arrays import as_array, batch_of, check_rows, table_of
from codipas.agents.adapters.batched import list_state_copies
from codipas.agents.adapters.per_state import PerState, copies_of, for_seat
from codipas.agents.base import is_compiled, state_of
from codipas.agents.ignored import check_still_absent, shown

from .results.records import describe


class Tally:
    """Counts the actions of one agent object, and sums the strategies that they came from.

    The object plays one run, or as a batch all of `seat.runs`.

    Attributes:
        agent: The object to play, which has been reset.
        mover: The agent, or a compiled learner's state, to which it would only pass each call.
        counts, strategy_sum: [run, state, action].
        must_watch: Whether each action has to go through `observe` or `observe_batch`. Compiled
            learners keep both sums themselves, which is far quicker.
    """

    def __init__(self, agent: Any, seat: Seat, *, as_batch: bool = False) -> None:
        player = describe(agent)
        if as_batch:
            self.agent = agent if batch_of(agent, seat) is agent else Batched(agent)
        else:
            self.agent = for_seat(agent, seat)
        self.agent.reset(seat)
        self.player = dataclasses.replace(
            player,
            has_strategy=shown(self.agent, "strategy") is not None,
            has_estimates=shown(self.agent, "estimates") is not None,
        )
        # The axes of the agent's own `values`, and with one more those of its `strategy`.
        self.axes = {"run": seat.runs} if as_batch else {}
        if seat.n_states:
            self.axes["state"] = seat.n_states
        self.n_actions, self.table_axes = seat.n_actions, self.axes | {"action": seat.n_actions}
        self.has_values = "state" in self.axes and shown(self.agent, "values") is not None
        action_counts = seat.action_counts or (seat.n_actions,)
        self.last_action = np.array(action_counts)[:, None] - 1
        self.exists = np.arange(seat.n_actions) <= self.last_action
        self.is_ragged = not self.exists.all()
        self.counts = np.zeros((seat.runs, *self.exists.shape), dtype=np.int64)
        self.strategy_sum = np.zeros(self.counts.shape)
        self.flat_counts = self.counts.reshape(-1).data  # It is quicker to index than an array.
        self.first_rows = np.arange(seat.runs) * len(action_counts)
        # Where each state has an object of its own, a round reads that one's strategy alone.
        self.copies = [] if self.axes else [self.agent]
        if type(self.agent) is PerState:
            self.copies = copies_of(self.agent)
        self.copies_by_run = list_state_copies(self.agent)
        self.sums = [row[:n] for row, n in zip(self.strategy_sum[0], action_counts, strict=True)]
        self.must_watch = not (self.copies and all(map(is_compiled, self.copies)))
        self.mover = state_of(self.agent) if is_compiled(self.agent) else self.agent

    def observe(self, action: Any, state: int) -> int:
        """Count one run's action, and return it as a checked int."""
        if type(action) is not int or not 0 <= action < self.n_actions:
            name = f"the action of {self.player.name}"
            action = checks.action_index(name, action, self.n_actions)
        self.flat_counts[state * self.n_actions + action] += 1
        if self.player.has_strategy and self.copies:
            total, strategy = self.sums[state], self.copies[state].strategy
            # The full check is slow, so arrays get it at each record, and through their sum.
            if type(strategy) is not np.ndarray or strategy.shape != total.shape:
                name = f"the strategy of {self.player.name}"
                strategy = checks.distribution(name, strategy, len(total))
            total += strategy
        elif self.player.has_strategy:
            self.strategy_sum[0, state] += self.read("strategy", self.table_axes)[state]
        return action  # type: ignore[no-any-return]

    def observe_batch(self, actions: Any, states: Any) -> None:
        """Count each run's checked action. `states` is None in a matrix game."""
        rows = self.first_rows if states is None else self.first_rows + states
        np.add.at(self.counts.reshape(-1), rows * self.n_actions + actions, 1)
        if self.player.has_strategy and self.copies_by_run:
            for run, state in enumerate(states.tolist()):
                strategy = as_array("strategy", self.copies_by_run[run][state].strategy)
                self.strategy_sum[run, state, : len(strategy)] += strategy
        elif self.player.has_strategy:
            strategy = self.read("strategy", self.table_axes).reshape(-1, self.n_actions)
            played = slice(None) if states is None else rows
            self.strategy_sum.reshape(strategy.shape)[played] += strategy[played]

    def write(self, columns: Array) -> None:
        """Fill this player's columns [run, column] of one record."""
        runs, n_states, _ = shape = self.counts.shape
        n_tables = 4 if self.player.has_estimates else 3
        split = n_tables * n_states * self.n_actions
        tables = columns[:, :split].reshape(runs, n_tables, n_states, -1).swapaxes(0, 1)
        visits = self.write_watched(tables) if self.must_watch else self.write_compiled(tables)
        if self.player.has_estimates:
            tables[ESTIMATES] = self.read("estimates", self.table_axes).reshape(shape)
            if self.is_ragged:
                tables[ESTIMATES][:, ~self.exists] = np.nan
        elif self.must_watch:
            check_still_absent(self.agent, "estimates", self.player.name)
        if "state" in self.axes:
            if not self.has_values:
                check_still_absent(self.agent, "values", self.player.name)
            values = self.read("values", self.axes) if self.has_values else np.nan
            columns[:, split:-n_states], columns[:, -n_states:] = values, visits

    def write_watched(self, tables: Array) -> Any:
        """Write the strategy, average and frequencies from our sums, and return the visits."""
        if self.player.has_strategy:
            strategy = self.read("strategy", self.table_axes).astype(np.float64)
            self.check("strategy", strategy)
            tables[:ESTIMATES] = self.folded(strategy.reshape(self.counts.shape))
        else:
            check_still_absent(self.agent, "strategy", self.player.name)
            tables[:ESTIMATES] = self.exists / (self.last_action + 1)
        visits = self.counts.sum(axis=-1, keepdims=True)
        visited = visits > 0
        np.divide(self.folded(self.counts), visits, out=tables[FREQUENCIES], where=visited)
        if self.player.has_strategy:
            np.divide(self.folded(self.strategy_sum), visits, out=tables[AVERAGE], where=visited)
            self.check("average strategy", tables[AVERAGE])
        else:
            tables[STRATEGY] = tables[AVERAGE] = tables[FREQUENCIES]
        return visits[..., 0]

    def write_compiled(self, tables: Array) -> list[float]:
        """Do the same for one run's compiled learners, from the sums that they keep."""
        tables[...], visits = 0.0, []
        for state, learner in enumerate(map(state_of, self.copies)):
            own = tables[:, 0, state, : learner.n_actions]
            # After a warm start, these two tables do not start at 0.
            sums, counts = (learner.table(name) - learner.spec.tables[name] for name in RECORDED)
            own[:ESTIMATES] = learner.played(learner.table("strategy"))
            visits.append(n := sum(counts.tolist()))
            if n:
                own[AVERAGE] = learner.played(sums / n)
                own[FREQUENCIES] = counts / n
        return visits

    def read(self, attribute: str, axes: dict[str, int]) -> Any:
        name = f"the {attribute} of {self.player.name}"
        return table_of(name, getattr(self.agent, attribute), axes)

    def check(self, what: str, strategies: Array) -> None:
        own = strategies.reshape(*self.table_axes.values())
        check_rows(f"the {what} of {self.player.name}", own, self.table_axes)

    def folded(self, table: Any) -> Any:
        """Count a surplus action as its state's last."""
        if not self.is_ragged:
            return table
        surplus = np.where(self.exists, 0.0, table).sum(axis=-1, keepdims=True)
        is_last = np.arange(self.n_actions) == self.last_action
        return np.where(self.exists, table + surplus * is_last, 0.0)
