"""One run of a spec, a round at a time: the state inside an agent object."""

from typing import Any

import numpy as np

from codipas._common import checks
from codipas._common.checks import Array
from codipas._compiler.lanes import WIDTH
from codipas.agents.schedules import is_function, rate_at, rates_over

from .kernel import compile_step, compiled_draw_groups, compiled_learn_one
from .learner_spec import ACTION, LearnerSpec, PayoffChecker, aligned_zeros, perturbed

LOOKAHEAD = 1024


class LearnerState(PayoffChecker):
    """The run is kept in one group, whose lanes all hold the same numbers."""

    def __init__(self, spec: LearnerSpec, memory: Array, round_index: int, drawn: bool) -> None:
        """`memory` has one run's rows, and `drawn` says whether they hold its next action."""
        self.spec, self.round, self.drawn = spec, round_index, drawn
        self.group = aligned_zeros(spec.n_rows, WIDTH)
        self.group[...] = memory[:, None]
        self.words = self.group.view(np.int64).reshape(-1).data
        self.n_actions = self.spec.n_actions
        self.low, self.high = self.spec.unclipped_payoffs
        # A fault's mark is a negative float, and so is negative as a word too.
        self.mark_at = self.spec.fault_row * WIDTH
        self.constants = self.spec.constant_values()
        self.rates = np.zeros((LOOKAHEAD, len(self.spec.rates)))
        self.rates_until = self.round
        self.functions: list[tuple[int, str, Any]] = [
            (column, name, rate)
            for column, (name, rate) in enumerate(self.spec.rates.items())
            if is_function(rate)
        ]
        self.step = compile_step(self.spec)
        dispatcher = compiled_learn_one()
        self.learn_one = dispatcher.get_overload(dispatcher.signatures[0])  # Skips the type lookup.
        self.group_at = self.group.ctypes.data
        self.constants_at = self.constants.ctypes.data
        self.rate_bytes = self.rates.itemsize * len(self.spec.rates)
        self.rates_at = 0

    def export_run(self) -> tuple[Array, int, bool]:
        """Return the constructor's arguments after `spec`."""
        return self.group[:, 0].copy(), self.round, self.drawn

    def __reduce__(self) -> tuple[Any, ...]:
        # Addresses are invalid in another process or in a copy.
        return LearnerState, (self.spec, *self.export_run())

    def act(self, observation: object = None) -> int:
        # Learning draws the next action as well, which saves a call into compiled code.
        if not self.drawn:
            exploration = self.spec.constants["exploration"]
            compiled_draw_groups()(self.group_at, 1, len(self.group), self.n_actions, exploration)
        self.drawn = False
        return self.words[ACTION * WIDTH]

    def learn(self, action: int, payoff: float) -> None:
        if type(action) is not int or not 0 <= action < self.n_actions:
            action = checks.action_index("action", action, self.n_actions)
        if type(payoff) is not float or not self.low <= payoff <= self.high:
            payoff = self.checked_payoff(action, payoff)
        t = self.round
        if t == self.rates_until:
            self.look_ahead()
        if self.functions:
            row = self.rates[t - self.rates_until]
            for column, name, function in self.functions:
                row[column] = rate_at(name, function, t, self.spec.largest_rate)
        rates = self.rates_at + t * self.rate_bytes
        self.learn_one(
            self.step, self.group_at, self.n_actions, self.constants_at, rates, action, payoff
        )
        if self.words[self.mark_at] < 0:
            mark = self.group.item(self.mark_at)
            raise self.spec.fault(mark, f"{self.spec.name} stopped in")
        self.round = t + 1
        self.drawn = True

    def look_ahead(self) -> None:
        """Work out the coming rates. A user's function may not be defined that far, so it waits."""
        rounds = range(self.round, self.round + LOOKAHEAD)
        for column, (name, rate) in enumerate(self.spec.rates.items()):
            if not is_function(rate):
                self.rates[:, column] = rates_over(name, rate, rounds, self.spec.largest_rate)
        self.rates_until = rounds.stop
        self.rates_at = self.rates.ctypes.data - rounds.start * self.rate_bytes

    def table(self, name: str) -> Array:
        return self.group[self.spec.rows_of(name), 0].copy()

    def played(self, strategy: Array) -> Array:
        mixed: Array = perturbed(strategy, self.spec.constants["exploration"], self.n_actions)
        return mixed
