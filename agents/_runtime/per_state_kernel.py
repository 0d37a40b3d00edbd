"""One round of `PerState` in machine code. It holds no learner's rule, and serves them all.

Each lane's copy for its own state is gathered into one group, which takes the learner's own
compiled step and is then put back.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from codipas._compiler.cache import compiled
from codipas._compiler.lanes import WIDTH, Lanes, anywhere, from_bits, to_bits, where
from codipas._compiler.simd import fetch, float_at, gather, put, table_at, word_at
from codipas.agents.protocol import END, RESTED

from .kernel import ROW_BYTES, Use, call_at, compile_step
from .learner_spec import ACTION, FIRST_TABLE, PAYOFF
from .per_state_spec import (
    ACTED_IN,
    AGE,
    LEAST,
    MOST,
    PAGE,
    PAGE_BITS,
    REACHED,
    STATE,
    VALUE,
    VISITS,
    PerStateSpec,
    moved,
    scaled,
)

# The words that describe a spec: the lanes' numbers, these, and then each kind's.
LOW, SPAN, DISCOUNT, CEILING = range(WIDTH, WIDTH + 4)
N_STATES, N_KINDS, N_RATES, WORK, PLACES, KIND_OF, TOTALS, KINDS = range(WIDTH + 4, WIDTH + 12)
STEP, N_ACTIONS, CONSTANTS, N_ROWS, FIRST_RATE, OWN_RATES, SPARE, ESTIMATES = range(8)
GAP, GAP_END, KIND_WORDS = range(8, 11)
# Adding this to a whole float leaves its value in the low bits.
WHOLE, WHOLE_BITS = 2.0**52, 0x4330000000000000


def described(spec: PerStateSpec) -> tuple[NDArray[Any], list[Any]]:
    """Return the words that describe a spec, and the arrays whose addresses they hold."""
    settings, places = spec.settings, spec.first_rows * WIDTH
    arrays: list[Any] = [places, spec.kind_of.astype(np.int64)]
    words = [*range(WIDTH), 0, 0, 0, 0, len(places), len(spec.kinds)]
    words += [1 + sum(spec.rate_counts), spec.work_row]
    words += [*(array.ctypes.data for array in arrays), settings.learns_totals]
    for k, (kind, states, _) in enumerate(spec.rows_by_kind()):
        arrays.append(kind.constant_values())
        words += [compile_step(kind, Use.LANE_RATES), kind.n_actions, arrays[-1].ctypes.data]
        words += [kind.n_rows, 1 + sum(spec.rate_counts[:k]), spec.rate_counts[k]]
        words += [
            places[states[0]],
            kind.rows_of("estimates").start if settings.learns_totals else 0,
        ]
        # Our own rules keep nothing in their scratch table from one round to the next.
        scratch = kind.rows_of("scratch")
        words += [scratch.start, scratch.start if kind.checked else scratch.stop]
    found = np.array(words, dtype=np.int64).view(np.float64)
    ceiling = 0.0 if settings.may_end else np.inf  # of min V
    found[LOW : CEILING + 1] = settings.low, settings.width, settings.discount, ceiling
    return found, arrays


def place_of(words: int, state: Lanes) -> Lanes:
    """Find where each lane's copy for its state starts. States of one kind are evenly spaced."""
    lane, kind = to_bits(table_at(words, 1)[0]), words + 8 * KINDS
    if word_at(words, N_KINDS) == 1:
        return state * ((word_at(kind, N_ROWS) - VALUE) * WIDTH) + word_at(kind, SPARE) + lane
    return to_bits(gather(word_at(words, PLACES), state)) + lane


def teach_copies(
    at: int, words: int, kind: int, rates: int, active: Lanes, place: Lanes, row: Lanes
) -> Lanes:
    """Step the `active` lanes' copies, all of this kind, on the work group's action and payoff.

    If the kind learns totals, this returns π·q: the strategy played, and the new estimates.
    """
    lane, n_rows = to_bits(table_at(words, 1)[0]), word_at(kind, N_ROWS)
    n_actions, work_at = word_at(kind, N_ACTIONS), at + word_at(words, WORK) * ROW_BYTES
    work = table_at(work_at, n_rows + word_at(kind, OWN_RATES))
    # The other lanes step a copy of this kind too, so the rule sees no nonsense; it is not kept.
    source = where(active, place, word_at(kind, SPARE) + lane)
    target = where(active, place, word_at(words, WORK) * WIDTH + lane)
    for r in range(PAYOFF + 1, word_at(kind, GAP)):
        work[r] = fetch(at + r * ROW_BYTES, source)
    for r in range(word_at(kind, GAP_END), n_rows):
        work[r] = fetch(at + r * ROW_BYTES, source)
    work[ACTION] = fetch(at, source)
    for r in range(word_at(kind, OWN_RATES)):
        work[n_rows + r] = gather(rates + 8 * (word_at(kind, FIRST_RATE) + r), row)
    own_rates = work_at + n_rows * ROW_BYTES
    call_at(word_at(kind, STEP), work_at, 1, n_actions, word_at(kind, CONSTANTS), own_rates)
    expected = from_bits(0)
    for i in range(n_actions if word_at(kind, ESTIMATES) else 0):
        played = fetch(at + (FIRST_TABLE + i) * ROW_BYTES, source)
        expected += played * work[word_at(kind, ESTIMATES) + i]
    put(at, target, work[ACTION])
    for r in range(PAYOFF + 1, word_at(kind, GAP)):
        put(at + r * ROW_BYTES, target, work[r])
    for r in range(word_at(kind, GAP_END), n_rows):
        put(at + r * ROW_BYTES, target, work[r])
    return expected


def bound_values(at: int, n_rows: int, words: int, played: Lanes, value: Lanes) -> None:
    """Widen min V and max V to hold a new value, or find them afresh when that is due."""
    group, n_states = table_at(at, n_rows), word_at(words, N_STATES)
    age = group[AGE] + played
    least, most, due = min(group[LEAST], value), max(group[MOST], value), age >= n_states
    if anywhere(due):
        least = where(due, float_at(words, CEILING), least)
        most = where(due, -float_at(words, CEILING), most)
        for s in range(n_states):
            one = group[word_at(word_at(words, PLACES), s) // WIDTH + VALUE]
            least, most = min(least, one), max(most, one)
    group[LEAST], group[MOST], group[AGE] = least, most, where(due, 0.0, age)


def step_states(address: int, n_groups: int, n_rows: int, words: int, rates: int) -> None:
    """Learn from each group's payoff and the state reached, then take up the next action."""
    low, span, gamma = float_at(words, LOW), float_at(words, SPAN), float_at(words, DISCOUNT)
    for g in range(n_groups):
        at = address + g * n_rows * ROW_BYTES
        group, values_at = table_at(at, n_rows), at + VALUE * ROW_BYTES
        state, reached = to_bits(group[ACTED_IN]), to_bits(group[REACHED])
        played, ended = reached != RESTED, (reached == END) | (reached == RESTED)
        place = place_of(words, state)
        onward = fetch(values_at, place_of(words, where(ended, 0, reached)))
        onward = where(ended, 0.0, onward)
        value, visits = fetch(values_at, place), fetch(at + VISITS * ROW_BYTES, place)
        count = to_bits(visits + WHOLE) - WHOLE_BITS
        row = to_bits(gather(rates, count >> PAGE_BITS))
        row += (count & (PAGE - 1)) * word_at(words, N_RATES)
        lesson = target = group[PAYOFF] + gamma * onward
        if not word_at(words, TOTALS):
            lesson = scaled(group[PAYOFF], onward, group[LEAST], group[MOST], low, span, gamma)
        kind_of = state & 0
        if word_at(words, N_KINDS) > 1:
            kind_of = to_bits(gather(word_at(words, KIND_OF), state))
        for k in range(word_at(words, N_KINDS)):
            active = played & (kind_of == k)
            if anywhere(active):
                group[word_at(words, WORK) + PAYOFF] = lesson
                kind = words + 8 * (KINDS + k * KIND_WORDS)
                expected = teach_copies(at, words, kind, rates, active, place, row)
                if word_at(words, TOTALS):
                    target = where(active, expected, target)
        value = where(played, moved(value, target, gather(rates, row)), value)
        put(values_at, place, value)
        put(at + VISITS * ROW_BYTES, place, visits + played)
        bound_values(at, n_rows, words, played, value)
        group[ACTED_IN] = group[STATE]
        group[ACTION] = fetch(at, place_of(words, to_bits(group[STATE])))


@cache
def compiled_step_states() -> Any:
    return compiled(step_states, for_c=True)
