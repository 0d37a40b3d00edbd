"""The compiled loop of `mean_field`. It holds no update rule, and serves every pair of learners.

A learner's own compiled step is run on copies of its state, one outcome of the round in each
lane. The state then moves by the mean of the lanes' changes, weighted by their chances.
"""

from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import typeof

from codipas._common.checks import Array
from codipas._compiler.cache import compiled
from codipas._compiler.lanes import WIDTH, where
from codipas._compiler.simd import table_at
from codipas.agents._runtime.kernel import call_at, program_of
from codipas.agents._runtime.learner_spec import (
    ACTION,
    FIRST_TABLE,
    PAYOFF,
    LearnerSpec,
    aligned_zeros,
    perturbed,
)

from .outcomes import Outcomes


class Side(NamedTuple):
    """A side has one learner's state, its outcomes, and room to work in."""

    step: int
    exploration: float
    constants: Array
    state: Array  # a number for each row of a group
    played: Array  # the distribution that it acts from
    actions: Any
    payoffs: Array
    chances: Array
    weights: Array  # each outcome's chance in this round
    group: Array  # [row, lane]
    changes: Array  # [row, lane]


def new_side(spec: LearnerSpec, outcomes: Outcomes) -> Side:
    # An expected count is a fraction, so here every table holds floats.
    floats = {name: table.astype(np.float64) for name, table in spec.tables.items()}
    if masks := [name for name, table in spec.tables.items() if table.dtype == bool]:
        raise ValueError(
            f"{spec.name} has no mean field: its table {masks[0]} has dtype bool, and cannot hold "
            "a mean. Average the runs of simulate"
        )
    try:
        program = program_of(replace(spec, tables=floats))
    except ValueError:
        program_of(spec)  # This raises if the fault lies elsewhere.
        raise ValueError(
            f"{spec.name} has no mean field: its rule needs a table to hold whole numbers, and "
            "their means are fractions. Average the runs of simulate"
        ) from None
    if program.draws:
        raise ValueError(
            f"{spec.name} has no mean field: its rule draws random numbers of its own, so its "
            "expected step is unknown. Average the runs of simulate"
        )
    return Side(
        step=program.address,
        exploration=spec.constants["exploration"],
        constants=spec.constant_values(),
        state=np.concatenate([np.zeros(FIRST_TABLE), spec.starting_rows()]),
        played=np.zeros(spec.n_actions),
        actions=outcomes.actions,
        payoffs=outcomes.payoffs,
        chances=np.ascontiguousarray(outcomes.chances),
        weights=aligned_zeros(len(outcomes.actions)),
        group=aligned_zeros(spec.n_rows, WIDTH),
        changes=aligned_zeros(spec.n_rows, WIDTH),
    )


def mix(me: Side) -> None:
    for i in range(len(me.played)):
        me.played[i] = perturbed(me.state[FIRST_TABLE + i], me.exploration, len(me.played))


def weigh(me: Side, other: Array) -> float:
    """Set each outcome's chance against the strategy `other`, and return the expected payoff."""
    n_groups, expected = len(me.weights) // WIDTH, 0.0
    weights = table_at(me.weights.ctypes.data, n_groups)
    chances = table_at(me.chances.ctypes.data, len(other) * n_groups)
    for g in range(n_groups):
        weights[g] = other[0] * chances[g]
        for b in range(1, len(other)):
            weights[g] += other[b] * chances[b * n_groups + g]
    for i in range(len(me.weights)):
        me.weights[i] *= me.played[me.actions[i]]
        expected += me.weights[i] * me.payoffs[i]
    return expected


def move(me: Side, rates: Array) -> None:
    """Add the expected change of one round to the state."""
    n_groups, n_rows, state = len(me.weights) // WIDTH, len(me.state), me.state
    address = me.group.ctypes.data
    group, changes = table_at(address, n_rows), table_at(me.changes.ctypes.data, n_rows)
    weights = table_at(me.weights.ctypes.data, n_groups)
    actions = table_at(me.actions.ctypes.data, n_groups)
    payoffs = table_at(me.payoffs.ctypes.data, n_groups)
    for row in range(FIRST_TABLE, n_rows):
        changes[row] = 0.0
    for g in range(n_groups):
        group[ACTION], group[PAYOFF] = actions[g], payoffs[g]
        for row in range(FIRST_TABLE, n_rows):
            group[row] = state[row]
        call_at(me.step, address, 1, len(me.played), me.constants.ctypes.data, rates.ctypes.data)
        weight = weights[g]
        for row in range(FIRST_TABLE, n_rows):
            # A rule may divide by the chance of an action that is never played.
            changes[row] += where(weight > 0.0, weight * (group[row] - state[row]), 0.0)
    for row in range(FIRST_TABLE, n_rows):
        change = 0.0
        for lane in range(WIDTH):
            change += me.changes[row, lane]
        state[row] += change
    if state[FIRST_TABLE + 2 * len(me.played)] < 0:
        # The count holds a fault's mark (see `learner_spec`). A strategy of nan reports it.
        state[FIRST_TABLE] = np.nan


def advance(
    attacker: Side,
    defender: Side,
    rates_a: Array,
    rates_d: Array,
    stops: Any,
    earned: Array,
    snapshots: Array,
) -> None:
    """Play a round for each row of the rates, and add each side's payoffs to `earned`.

    After `stops[k]` of them, `snapshots[k]` gets the two states, and then the two totals.
    """
    k, split = 0, len(attacker.state)
    for t in range(len(rates_a)):
        mix(attacker)
        mix(defender)
        earned[0] += weigh(attacker, defender.played)
        earned[1] += weigh(defender, attacker.played)
        move(attacker, rates_a[t])
        move(defender, rates_d[t])
        if k < len(stops) and stops[k] == t + 1:
            for row in range(split):
                snapshots[k, row] = attacker.state[row]
            for row in range(len(defender.state)):
                snapshots[k, split + row] = defender.state[row]
            snapshots[k, -2], snapshots[k, -1] = earned[0], earned[1]
            k += 1


@cache
def compiled_advance() -> Any:
    vector, table = np.zeros(1), np.zeros((1, 1))
    whole = np.zeros(1, dtype=np.int64)
    side = typeof(Side(0, 0.0, vector, vector, vector, whole, vector, table, vector, table, table))
    return compiled(advance, (side, side, *map(typeof, (table, table, whole, vector, table))))
