"""What a strategy guarantees in a Markov game: the other side's decision process, solved."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from codipas._common.checks import Array
from codipas._compiler.lazy_jit import lazy_jit

from .cells import CellTable
from .chains import Indices, Model, cell_value, evaluate
from .interrupts import interruptible
from .scales import origin_of, spread

# A reply must be better by this share of the terms in its value, or rounding could make a cycle.
LEAST_GAIN = 1e-14
ENTRIES_AT_ONCE = 1 << 18


class Units(NamedTuple):
    """A side's total is `offset` + `size` × its total in a `Model`."""

    offset: float
    size: float


def model_of(cells: CellTable, side: int) -> tuple[Model, Units]:
    """Recast a Markov game as the zero-sum game of one side's own payoffs."""
    if side == 1 and cells.constant is not None:
        model, units = model_of(cells, 0)
        return model.mirrored(), Units(constant_total(cells) - units.offset, units.size)
    moves: Any = cells.transitions
    means = cells.means(side)
    # An offset is worth the same whatever is played, unless the players can terminate play.
    origin = 0.0 if moves.can_terminate else origin_of(means)
    size = spread(np.append(means, 0.0) if moves.can_terminate else means)
    # Totals must stay finite in the new unit.
    size = max(size, 1e-250 * abs(means).max())
    model = Model.of((means - origin) / size, moves.discount, cells.action_counts, moves.matrix)
    return model.transposed() if side else model, Units(origin * moves.horizon, size)


def constant_total(cells: CellTable) -> float:
    """Add up both sides' totals. With a constant, all cells are as likely to terminate."""
    moves: Any = cells.transitions
    if not cells.constant:
        return 0.0
    return float(cells.constant / (1 - moves.discount * (1 - moves.terminations[0])))


def episode_sum(cells: CellTable) -> float:
    """Add up both sides' totals in an episode. If play can terminate, it is a mean."""
    moves: Any = cells.transitions
    onward = moves.discount * (1 - moves.terminations[0])
    return float(constant_total(cells) * (1 - onward**moves.episode_length))


def guarantees(cells: CellTable, side: int, strategies: Array) -> Array:
    """Find the least discounted total of its own payoff that a side earns from each state.

    Args:
        side: 0 for the attacker, 1 for the defender.
        strategies: [..., state, action]. Weight on an action that a state lacks counts for its
            last one, as in play. A strategy that holds NaN has NaN guarantees.
    """
    model, units = model_of(cells, side)
    return units.offset + units.size * for_each(least_totals, model, strategies)


def gaps(cells: CellTable, f: Array, g: Array) -> Array:
    """Find each state's exploitability: what best replies to f and to g would gain, summed."""
    if cells.constant is None:
        gap = gains(cells, 0, f, g) + gains(cells, 1, g, f)
    else:  # What the pair itself earns cancels.
        model, units = model_of(cells, 0)
        both = for_each(least_totals, model, f) + for_each(least_totals, model.mirrored(), g)
        gap = np.maximum(-units.size * both, 0.0)
    return gap + 0.0


def gains(cells: CellTable, side: int, own: Array, other: Array) -> Array:
    """Find what a side would gain from each state by its best reply, in its own payoffs."""
    model, units = model_of(cells, side)
    best = -for_each(least_totals, model.mirrored(), other)
    return units.size * np.maximum(best - for_each(totals, model, own, other), 0.0)


@interruptible
def for_each(solve: Callable[..., Array], model: Model, *strategies: Array) -> Array:
    """Call `solve(model, *strategies, guess)` on stacks [..., state, action], a slice at a time.

    The model's own side's strategies come first. Each stack is checked and folded as `guarantees`
    describes.
    """
    shape = np.broadcast_shapes(*(np.shape(stack)[:-1] for stack in strategies))
    stacks = [
        np.broadcast_to(x, (*shape, x.shape[-1])).reshape(-1, *x.shape[-2:]) for x in strategies
    ]
    found = np.full(stacks[0].shape[:2], np.nan)
    stride = max(1, ENTRIES_AT_ONCE // (shape[-1] * int(model.counts.max())))
    for start in range(0, len(found), stride):
        parts = [
            folded(x[start : start + stride], n) for x, n in zip(stacks, model.counts, strict=False)
        ]
        known = np.flatnonzero(np.all([np.isfinite(x).all(axis=(1, 2)) for x in parts], axis=0))
        guess = np.zeros((len(known), shape[-1]))
        found[start + known] = solve(model, *(np.ascontiguousarray(x[known]) for x in parts), guess)
    return found.reshape(shape)


def folded(stack: Array, counts: Indices) -> Array:
    """Move the weight of the actions that a state lacks to its last one, and normalise."""
    stack, (n, width) = stack.astype(np.float64), stack.shape[1:]
    is_surplus = np.arange(width) >= counts[:, None]
    if is_surplus.any():
        stack[:, np.arange(n), counts - 1] += (stack * is_surplus).sum(axis=-1)
        stack[:, is_surplus] = 0.0
    with np.errstate(all="ignore"):
        normalised: Array = stack / (stack @ np.ones((width, 1)))
    return normalised


def totals(model: Model, own: Array, other: Array, guess: Array) -> Array:
    """Find what each pair of strategies [pair, state, action] earns from each state."""
    evaluate(model, own, other, values := guess.copy())
    return values


def least_totals(model: Model, own: Array, guess: Array) -> Array:
    """Find the least totals of each strategy [strategy, state, action], by policy iteration."""
    found, values, going = np.empty_like(guess), guess.copy(), np.arange(len(own))
    replies = np.zeros((*guess.shape, model.counts[1].max()))
    improve(model, own, replies, values, np.empty(len(own), bool))
    sums = np.full(len(own), np.inf)
    while len(going):
        evaluate(model, own, replies, values)
        found[going] = values
        # Totals only fall, so this ends even where rounding prefers two replies to each other.
        before, sums = sums, np.arcsinh(values).sum(axis=1)
        improve(model, own, replies, values, changed := np.empty(len(own), bool))
        keep = changed & (sums < before)
        going, own, replies, values, sums = (x[keep] for x in (going, own, replies, values, sums))
    return found


@lazy_jit
def improve(
    model: Model, own: Array, replies: Array, values: Array, changed: NDArray[np.bool_]
) -> None:
    """Switch each state to its best reply, and lower its value at once.

    With a sweep each way, news travels the length of a chain in one call.
    """
    n = values.shape[1]
    for k in range(len(own)):
        changed[k] = False
        for turn in range(2 * n - 1):
            if turn == n and not changed[k]:
                break
            s = abs(turn - (n - 1))
            best, least, held, size = 0, np.inf, np.inf, 1.0
            for b in range(model.counts[1, s]):
                total = 0.0
                for a in range(model.counts[0, s]):
                    if own[k, s, a]:
                        term = own[k, s, a] * cell_value(model, s, a, b, values[k])
                        total, size = total + term, size + abs(term) * replies[k, s, b]
                if replies[k, s, b]:
                    held = total
                if total < least:
                    best, least = b, total
            if least < held - LEAST_GAIN * size:
                replies[k, s].fill(0.0)
                replies[k, s, best], changed[k] = 1.0, True
            if changed[k]:
                values[k, s] = least


@interruptible
def longest_play(moves: Any, cell_counts: Indices) -> float:
    """Find the greatest expected number of rounds. Play must be sure to terminate.

    One side has no choice and loses 1 a round, and the other picks among all of a state's cells.
    """
    counts, n = np.array([np.ones_like(cell_counts), cell_counts]), len(cell_counts)
    model = Model.of(np.full(moves.shape[0], -1.0), 1.0, counts, moves)
    return float(-least_totals(model, np.ones((1, n, 1)), np.zeros((1, n))).min())
