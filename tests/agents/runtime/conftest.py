import textwrap
from types import SimpleNamespace

import numpy as np
import pytest

from codipas.agents import Seat
from codipas.agents._runtime.kernel import STEP, compile_step
from codipas.agents._runtime.learner_spec import ACTION, PAYOFF
from codipas.agents.base import learner_spec

TABLES = "out", "long", "grid", "seen", "wide"
MASK = ', "mask": np.array([False, True, False, False])'
TEMPLATE = """\
import math
import numpy as np
from codipas.agents import Learner, rules
{before}

class Mine(Learner):
    gain: float = 0.5
    window: int = 3
    own_rate: float = 0.25

    def variables(self, seat):
        own = {{"out": [0.0] * 4, "long": np.arange(20.0), "grid": np.ones((seat.n_actions, 2))}}
        own |= {{"seen": np.array([2, 0, 1, 0]), "wide": np.zeros((16, 6)){mask}}}
        return super().variables(seat) | own

    @staticmethod
    def update(me, turn):
        a, out = turn.action, me.out
{body}
"""


@pytest.fixture
def scheme(tmp_path):
    """A learner with this rule, from a file of its own, where pytest rewrites no `assert`."""

    def make(body, before=""):
        path = tmp_path / f"scheme{len(list(tmp_path.iterdir()))}.py"
        mask = MASK if "me.mask" in body else ""
        body = textwrap.indent(body, " " * 8)
        path.write_text(TEMPLATE.format(before=before, mask=mask, body=body))
        names = {"__name__": "scheme"}
        exec(compile(path.read_text(), path, "exec"), names)
        return names["Mine"]

    return make


@pytest.fixture
def replay():
    """Every table after a log, compiled or as plain Python."""

    def run(kind, log=((0, 0.25),), plain=False):
        agent = kind()
        agent.plain_python = plain
        agent.reset(Seat(3, (0, 1), 0))
        for action, payoff in log:
            agent.learn(action, payoff)
        return np.concatenate([agent._learner_state.table(name) for name in TABLES])

    return run


@pytest.fixture
def in_lanes():
    """The same, compiled, with a log of its own in each lane. It gives a row for each log."""

    def run(kind, logs):
        spec = learner_spec(kind(), Seat(3, (0, 1), 0))
        step, constants = STEP(compile_step(spec)), spec.constant_values()
        (group,) = spec.new_groups(np.random.SFC64(0).state["state"]["state"][None, :, None])
        rounds = np.transpose(logs, (1, 2, 0))
        for (actions, payoffs), rates in zip(rounds, spec.rate_table(range(99)), strict=False):
            group.view(np.int64)[ACTION], group[PAYOFF] = actions, payoffs
            step(group.ctypes.data, 1, 3, constants.ctypes.data, rates.ctypes.data)
        return np.concatenate([group[spec.rows_of(name)] for name in TABLES]).T

    return run


class Tables(SimpleNamespace):
    def __setattr__(self, name, value):
        table = getattr(self, name)
        if value is not table:
            super().__setattr__(name, np.full_like(table, value))


@pytest.fixture
def in_numpy():
    """The same, from ordinary arrays and none of the library's code for running a rule."""

    def run(kind, log):
        starts = kind().variables(Seat(3, (0, 1), 0))
        me = Tables(**starts | {"out": np.zeros(4)})
        rng = np.random.Generator(np.random.SFC64(0))
        for t, (action, payoff) in enumerate(log):
            turn = SimpleNamespace(
                action=action, payoff=np.float64(payoff), round=t, uniform=rng.random
            )
            with np.errstate(all="ignore"):
                kind.update(me, turn)
            rng.random()  # for the next action
        return np.concatenate([getattr(me, name).ravel() for name in TABLES])

    return run
