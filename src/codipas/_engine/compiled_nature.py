"""The compiled twin of `nature.Nature`, for groups of runs. Both draw the same numbers."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from codipas._compiler.cache import compiled, rebound
from codipas._compiler.lanes import (
    WIDTH,
    Lanes,
    Table,
    anywhere,
    from_bits,
    standard_normal,
    to_bits,
    where,
)
from codipas._compiler.simd import float_at, gather, pick, rows, table_at, word_at
from codipas._compiler.stream import STREAM_ROWS, next_uniform
from codipas.agents._runtime.kernel import ROW_BYTES
from codipas.agents._runtime.learner_spec import ACTION, PAYOFF
from codipas.agents._runtime.per_state_spec import REACHED, STATE
from codipas.agents.protocol import END, RESTED
from codipas.games.cells import PayoffLaw
from codipas.games.noise import Bernoulli, Empirical, Normal, Uniform, state_thresholds, symmetric

EXACT, UNIFORM, NORMAL, BERNOULLI, STATES, LOGGED = range(6)
# How an array is read: as one value for all cells, from one vector, or from memory.
SAME, FEW, MANY = range(3)

# Nature's group has the rows of the attacker's law, then those of the transitions if there are any,
# and then those of the defender's law if it has one. A law has a random stream, and the sums of its
# payoffs as drawn and as expected.
PAYOFF_SUM, EXPECTED_SUM, LAW_ROWS = range(STREAM_ROWS, STREAM_ROWS + 3)
# The transitions have a random stream; the episode's rounds so far, and γ to that power; the number
# of finished episodes; and whether the run is to sit the next round out. For each player they have
# the episode's discounted total of expected payoffs, and after it the sum of the finished ones'.
MOVES = LAW_ROWS
AGE, WEIGHT, ATTACKER_TOTAL, _, EPISODES, RESTING, DEFENDER_TOTAL, _, ROWS_WITH_MOVES = range(
    MOVES + STREAM_ROWS, MOVES + STREAM_ROWS + 9
)
FINISHED = 1  # the step from a total's row to that sum's

# The words that a round is given. A law has four addresses and two lengths, and the transitions
# have six addresses and three numbers.
CONSTANT, ATTACKER_ROWS, DEFENDER_ROWS, N_COLUMNS, LAWS = range(5)
LAW_WORDS = 6
FIRST_CELLS, ROW_COUNTS, COLUMN_COUNTS, STARTS, THRESHOLDS, OUTCOMES, N_CELLS, LENGTH, DISCOUNT = (
    range(LAWS + 2 * LAW_WORDS, LAWS + 2 * LAW_WORDS + 9)
)

# `compile_meet` binds these for each form of game.
FIRST_FORM = SECOND_FORM = (0, 0, 0, 0, 0)
IS_MIRRORED, HAS_MOVES = True, False


def flattened(law: PayoffLaw) -> tuple[int, list[NDArray[Any]]]:
    """Return a law's kind and four flat arrays: its means, and three that `drawn` reads."""
    settings: tuple[Any, ...]
    match law.noise:
        case Uniform(half_width):
            kind, settings = UNIFORM, (half_width, 0.0, 0.0)
        case Normal(std):
            kind, settings = NORMAL, (std, 0.0, 0.0)
        case Bernoulli(low, high) as noise:
            kind, settings = BERNOULLI, (noise.chance_of_high(law.mean), low, high)
        case Empirical() as noise:
            kind, settings = LOGGED, noise.choices
        case None if law.probabilities is not None:
            thresholds = np.ones(1 << (len(law.probabilities) - 1).bit_length())
            thresholds[: len(law.probabilities)] = state_thresholds(law.probabilities)
            kind, settings = STATES, (thresholds, law.matrices, 0.0)
        case _:
            kind, settings = EXACT, (0.0, 0.0, 0.0)
    return kind, list(map(np.ravel, (law.mean, *settings)))


def form_of(kind: int, arrays: list[NDArray[Any]]) -> tuple[int, ...]:
    """Return the part of a law that is compiled in: its kind, and how each array is read."""
    return kind, *(SAME if a.size == 1 else FEW if a.size <= WIDTH else MANY for a in arrays)


def lookup(way: int, values: int, index: Lanes) -> Lanes:
    """Read each lane's own entry of the array at `values`."""
    if way == SAME:
        return float_at(values, 0)
    return pick(values, index) if way == FEW else gather(values, index)


def state_index(way: int, thresholds: int, length: int, u: Lanes) -> Lanes:
    """Count the thresholds that `u` reaches, by bisection. Their number is a power of two."""
    index, width = 0, length // 2
    while width:
        index += where(lookup(way, thresholds, index + (width - 1)) <= u, width, 0)
        width //= 2
    return index


def chosen(starts: int, thresholds: int, outcomes: int, index: Lanes, u: Lanes) -> Lanes:
    """Do what `Choices.chosen` does, given the addresses of its arrays."""
    at = to_bits(gather(starts, index))
    left = to_bits(gather(starts, index + 1)) - at
    while anywhere(left > 1):
        half = left >> 1
        at += where(gather(thresholds, at + half) <= u, half, 0)
        left -= half
    return gather(outcomes, at)


def drawn(form: Any, law: int, stream: Table, cell: Lanes) -> tuple[Lanes, Lanes]:
    """Draw a payoff in each lane's cell, and return it with its mean."""
    kind, matrix_way, first_way, second_way, third_way = form
    first, second, third = word_at(law, 1), word_at(law, 2), word_at(law, 3)
    payoff = mean = lookup(matrix_way, word_at(law, 0), cell)
    if kind == UNIFORM:
        payoff = mean + lookup(first_way, first, cell) * symmetric(next_uniform(stream))
    elif kind == NORMAL:
        u = next_uniform(stream)
        payoff = mean + lookup(first_way, first, cell) * standard_normal(u, next_uniform(stream))
    elif kind == BERNOULLI:
        won = next_uniform(stream) < lookup(first_way, first, cell)
        payoff = where(won, lookup(third_way, third, cell), lookup(second_way, second, cell))
    elif kind == STATES:
        state = state_index(first_way, first, word_at(law, 5), next_uniform(stream))
        payoff = lookup(second_way, second, state * word_at(law, 4) + cell)
    elif kind == LOGGED:
        payoff = chosen(first, second, third, cell, next_uniform(stream))
    return payoff, mean


def paid(
    form: Any, law: int, own: Table, cell: Lanes, may_rest: bool, plays: Lanes
) -> tuple[Lanes, Lanes]:
    """Draw as `drawn` does, and add to the law's sums. A run that rests keeps its rows."""
    before = own[0], own[1], own[2], own[3], own[PAYOFF_SUM], own[EXPECTED_SUM]
    payoff, mean = drawn(form, law, rows(own, 0, STREAM_ROWS), cell)
    own[PAYOFF_SUM] += payoff
    own[EXPECTED_SUM] += mean
    if may_rest:
        for i in range(LAW_ROWS):
            own[i] = where(plays, own[i], before[i])
    return payoff, mean


def cell_at(row: Lanes, n_columns: Lanes, column: Lanes) -> Lanes:
    # The masks change nothing, but a product of 32 bits by 32 is one quick instruction.
    return (row & 0xFFFFFFFF) * (n_columns & 0xFFFFFFFF) + column


def cell_in_state(words: int, state: Lanes, row: Lanes, column: Lanes) -> Lanes:
    """Find the cell that is played. An action that the state lacks counts as its last one."""
    n_rows = to_bits(gather(word_at(words, ROW_COUNTS), state))
    n_columns = to_bits(gather(word_at(words, COLUMN_COUNTS), state))
    first = to_bits(gather(word_at(words, FIRST_CELLS), state))
    return first + cell_at(min(row, n_rows - 1), n_columns, min(column, n_columns - 1))


def next_state(words: int, stream: Table, wanted: Lanes, cell: Lanes) -> Lanes:
    """Draw the state that follows each cell. Only the `wanted` lanes' streams move on."""
    before = stream[0], stream[1], stream[2], stream[3]
    u = next_uniform(stream)
    for i in range(STREAM_ROWS):
        stream[i] = where(wanted, stream[i], before[i])
    starts, thresholds = word_at(words, STARTS), word_at(words, THRESHOLDS)
    return to_bits(chosen(starts, thresholds, word_at(words, OUTCOMES), cell, u))


def add_to_total(nature: Table, row: int, mean: Lanes, plays: Lanes, over: Lanes) -> None:
    total = nature[row] + where(plays, nature[WEIGHT] * mean, 0.0)
    nature[row + FINISHED] += where(over, total, 0.0)
    nature[row] = where(over, 0.0, total)


def move(
    words: int, attacker: Table, defender: Table, nature: Table, cell: Lanes, means: Any
) -> None:
    """Move the state. After a termination or a truncation, start the next episode at once."""
    stream, plays = rows(nature, MOVES, STREAM_ROWS), nature[RESTING] == 0.0
    reached, age = next_state(words, stream, plays, cell), nature[AGE] + plays
    over = plays & ((reached == END) | (age >= float_at(words, LENGTH)))
    state = where(plays, reached, to_bits(attacker[STATE]))
    if anywhere(over):
        first = next_state(words, stream, over, where(over, word_at(words, N_CELLS), cell))
        state = where(over, first, state)
        nature[EPISODES] += over
    add_to_total(nature, ATTACKER_TOTAL, means[0], plays, over)
    add_to_total(nature, DEFENDER_TOTAL, means[1], plays, over)
    weight = nature[WEIGHT] * where(plays, float_at(words, DISCOUNT), 1.0)
    nature[AGE], nature[WEIGHT] = where(over, 0.0, age), where(over, 1.0, weight)
    attacker[STATE] = defender[STATE] = from_bits(state)
    attacker[REACHED] = defender[REACHED] = from_bits(where(plays, reached, RESTED))


def meet(attackers: int, defenders: int, natures: int, n_groups: int, words: int) -> None:
    """Pay both players of each run for the actions that they have chosen, and move the state."""
    attacker_rows, defender_rows = word_at(words, ATTACKER_ROWS), word_at(words, DEFENDER_ROWS)
    first_rows = ROWS_WITH_MOVES if HAS_MOVES else LAW_ROWS
    law, nature_rows = words + 8 * LAWS, first_rows if IS_MIRRORED else first_rows + LAW_ROWS
    for g in range(n_groups):
        attacker = table_at(attackers + g * attacker_rows * ROW_BYTES, attacker_rows)
        defender = table_at(defenders + g * defender_rows * ROW_BYTES, defender_rows)
        nature = table_at(natures + g * nature_rows * ROW_BYTES, nature_rows)
        row, column = to_bits(attacker[ACTION]), to_bits(defender[ACTION])
        if HAS_MOVES:
            cell = cell_in_state(words, to_bits(attacker[STATE]), row, column)
            plays = nature[RESTING] == 0.0
        else:
            cell, plays = cell_at(row, word_at(words, N_COLUMNS), column), row == row
        gain, mean = paid(FIRST_FORM, law, nature, cell, HAS_MOVES, plays)
        if IS_MIRRORED:
            other, other_mean = float_at(words, CONSTANT) - gain, float_at(words, CONSTANT) - mean
        else:
            own = rows(nature, first_rows, LAW_ROWS)
            other, other_mean = paid(SECOND_FORM, law + 8 * LAW_WORDS, own, cell, HAS_MOVES, plays)
        attacker[PAYOFF], defender[PAYOFF] = gain, other
        if HAS_MOVES:
            move(words, attacker, defender, nature, cell, (mean, other_mean))


@cache
def compile_meet(forms: tuple[tuple[int, ...], ...], has_moves: bool) -> Any:
    """Compile `meet` for one form of game. `forms` has the `form_of` each law."""
    laws = {"FIRST_FORM": forms[0], "SECOND_FORM": forms[-1], "IS_MIRRORED": len(forms) == 1}
    return compiled(rebound(meet, **laws, HAS_MOVES=has_moves), for_c=True)
