"""`mean_field`: the path of two learners with the noise taken out of every round."""

from collections.abc import Sequence

import numpy as np

from codipas._common.checks import Array
from codipas._common.faults import blaming
from codipas._common.progress import Progress, Report, reporting
from codipas._engine import layout as layouts
from codipas._engine.layout import Rounds
from codipas.agents import Agent, Learner
from codipas.agents._runtime.learner_spec import LearnerSpec, perturbed
from codipas.agents._runtime.seat_spec import SeedDependentError, shared_spec
from codipas.agents.base import is_rule
from codipas.agents.registry import as_agent
from codipas.envs import Game
from codipas.games.cells import ROLES
from codipas.games.seats import seat_of
from codipas.io.loading import GameLike
from codipas.runner import Result
from codipas.runner.results.records import (
    DEFAULT_RECORDS,
    Records,
    assemble,
    describe_compiled,
    record_rounds,
)
from codipas.solvers.arguments import stateless_game

from .outcomes import outcomes_of

# Progress and Ctrl-C are attended to after this many numbers, which is a fraction of a second.
SEGMENT_WORK, LONGEST_SEGMENT = 10**8, 2**16


def mean_field(
    game: GameLike,
    attacker_agent: Agent | str,
    defender_agent: Agent | str,
    rounds: int = 8000,
    *,
    records: Records = DEFAULT_RECORDS,
    progress: Progress = None,
) -> Result:
    """Play a match in which each round moves both learners by their expected step.

    The step is that of the learner's own rule and rates, averaged over both actions and the
    hidden state. What sampled play shares with this path is dynamics, and the rest is noise.
    The result has one run and no seed. The agents are templates, and are left untouched.

    Args:
        records, progress: As in `play`.

    >>> path = mean_field("intrusion", "rl2,strategy_rate=0.1", "fixed", rounds=1)
    >>> path.attacker.strategy[0, -1]
    array([0.50625, 0.49375])
    """
    game, stops = stateless_game(game, "mean_field"), record_rounds(rounds, records)
    learners = list(map(checked_learner, ROLES, (attacker_agent, defender_agent)))
    specs = [spec_in_seat(game, side, learner) for side, learner in enumerate(learners)]
    players = list(map(describe_compiled, learners, specs))
    layout = layouts.layout_of(game, players)
    working = len(stops) * sum(spec.n_rows for spec in specs)
    layout.check_fits(1, len(stops), working)
    with reporting(progress, "Mean field") as report:
        states, totals = snapshots_at(stops, game, specs, report)
    table = np.empty((len(stops), layout.width))
    for side, kind in layout.means:
        table[:, layout.mean_column(side, kind)] = totals[side] / np.maximum(stops, 1)
    for side, (spec, state) in enumerate(zip(specs, states, strict=True)):
        check_valid(f"the {ROLES[side]}, {players[side].name},", spec, state, stops)
        for which, values in recorded_tables(spec, state, stops).items():
            table[:, layout.columns(side, which)] = values
    return assemble(game, players, stops, table[None], seed=None)


def checked_learner(role: str, given: Agent | str) -> Learner:
    agent = as_agent(given)
    if is_rule(agent):
        return agent
    cause = "overrides how a Learner plays" if isinstance(agent, Learner) else "is not a Learner"
    raise ValueError(
        f"the {role}, {type(agent).__name__}, has no mean field: it {cause}, so its expected step "
        "is unknown. Use a Learner that only defines `update`, or average the runs of simulate"
    )


def spec_in_seat(game: Game, side: int, learner: Learner) -> LearnerSpec:
    try:
        return shared_spec(learner, seat_of(game, side))
    except SeedDependentError:
        raise ValueError(
            f"the {ROLES[side]}, {type(learner).__name__}, has no mean field: its variables depend "
            "on seat.seed. Give it fixed initial values, or average the runs of simulate"
        ) from None


def snapshots_at(
    stops: Rounds, game: Game, specs: Sequence[LearnerSpec], report: Report
) -> tuple[list[Array], list[Array]]:
    """Find each learner's state [record, row], and each side's total payoff so far."""
    from .expected_step import compiled_advance, new_side  # Numba loads here, and not on import.

    sides, earned = list(map(new_side, specs, outcomes_of(game))), np.zeros(2)
    snapshots = np.tile(np.concatenate([sides[0].state, sides[1].state, earned]), (len(stops), 1))
    work = sum(len(side.weights) * len(side.state) + side.chances.size for side in sides)
    length, last = min(1 + SEGMENT_WORK // work, LONGEST_SEGMENT), int(stops[-1])
    for first in range(0, last, length):
        rounds = range(first, min(first + length, last))
        rates = []
        for role, spec in zip(ROLES, specs, strict=True):
            with blaming(role):
                rates.append(spec.rate_table(rounds))
        due = slice(*np.searchsorted(stops, [first, rounds.stop], side="right"))
        compiled_advance()(*sides, *rates, stops[due] - first, earned, snapshots[due])
        report(rounds.stop / last)
    return np.hsplit(snapshots[:, :-2], [len(sides[0].state)]), list(snapshots[:, -2:].T)


def check_valid(who: str, spec: LearnerSpec, state: Array, stops: Rounds) -> None:
    strategy = state[:, spec.rows_of("strategy")]
    with np.errstate(invalid="ignore"):
        is_valid = (strategy.min(axis=1) >= -1e-9) & (np.abs(strategy.sum(axis=1) - 1) <= 1e-6)
    for name in spec.tables.keys() - {"scratch"}:
        is_valid &= np.isfinite(state[:, spec.rows_of(name)]).all(axis=1)
    if not is_valid.all():
        raise ValueError(
            f"the mean field of {who} breaks down by round {stops[is_valid.argmin()]:,}: "
            "its rule must keep the strategy a distribution, and every table finite"
        )


def recorded_tables(spec: LearnerSpec, state: Array, stops: Rounds) -> dict[int, Array]:
    """Work out a learner's part of the records, from its state at each."""

    def played(strategy: Array) -> Array:
        mixed: Array = perturbed(strategy, spec.constants["exploration"], spec.n_actions)
        return mixed.clip(0)

    strategy = played(state[:, spec.rows_of("strategy")])
    average = played(state[:, spec.rows_of("strategy_sum")] / np.maximum(stops, 1)[:, None])
    average[0] = strategy[0]
    found = {layouts.STRATEGY: strategy, layouts.AVERAGE: average, layouts.FREQUENCIES: average}
    if "estimates" in spec.tables:
        found[layouts.ESTIMATES] = state[:, spec.rows_of("estimates")]
    return found
