"""The saddle point of a constant-sum game, with or without states.

The values v are the one fixed point of Shapley's operator T, which solves each state's matrix
game with v as the worth of what follows. Two steps lead there from the strategies at v:

- Newton's (Pollatschek and Avi-Itzhak) moves to what the pair earns. It is fast, and can cycle.
  So it looks fewer rounds ahead whenever the residual grows, and more whenever it shrinks.
- Hoffman and Karp's moves to what one strategy guarantees. From a guarantee it can only rise.

The second is taken whenever the first has long failed to halve the least residual so far. So
either the residual vanishes, or the best guarantees rise to the values.
"""

from typing import Any, NamedTuple, overload

import numpy as np

from codipas._common.checks import Array
from codipas._compiler.lazy_jit import lazy_jit
from codipas.games import decisions
from codipas.games.cells import cells_of
from codipas.games.chains import Indices, Model, cell_value, evaluate
from codipas.games.decisions import least_totals, model_of
from codipas.games.game import Game
from codipas.games.interrupts import interruptible
from codipas.games.markov import MarkovGame
from codipas.games.scales import TOLERANCE, size_of, without_noise
from codipas.io.loading import GameLike, load_game

from . import minimax
from .dominance import preferences
from .equilibrium import Equilibrium, MarkovEquilibrium, equilibrium_of, markov_equilibrium_of
from .pivoting import solve_small

# What rounding may leave of a value, in one round.
ROUNDING = 1e-13
MOST_STEPS, PATIENCE, FARTHER, NEARER = 3000, 20, 3, 9


class Solution(NamedTuple):
    """Strategies [state, action], padded with 0; and each state's value and exploitability."""

    own: Array
    other: Array
    values: Array
    gaps: Array


@interruptible
def solve(game: Any, side: int = 0) -> Solution:
    """Solve the zero-sum game of one side's payoffs. Best replies certify both strategies."""
    model, units = model_of(cells_of(game), side)
    f, g, onward = search(model, game.horizon)
    low = least_totals(model, f[None], onward[None])[0]
    high = -least_totals(model.mirrored(), g[None], -onward[None])[0]
    gaps = np.maximum(high - low, 0.0)
    excess = gaps - (max_gaps := allowed_gaps(onward, game.horizon))
    if not excess[state := excess.argmax()] <= 0:
        raise ValueError(
            f"no saddle point of {game.name!r} could be certified: the duality gap must be at most "
            f"{units.size * max_gaps[state]:.3g}, got {units.size * gaps[state]:.3g}; lower the "
            f"discount of {game.discount}, or make the largest payoffs smaller"
        )
    values = units.offset + units.size * np.minimum(np.maximum(onward, low), high)
    return Solution(f, g, values, units.size * gaps)


def allowed_gaps(values: Array, horizon: float) -> Array:
    """Give what a best reply may gain in each state, in a certified answer with these values."""
    return TOLERANCE * horizon + min(ROUNDING * horizon, 1e-8) * 10 * abs(values)


def search(model: Model, horizon: float) -> tuple[Array, Array, Array]:
    """Find the strategies and values at the fixed point, or as near to it as can be."""
    values = np.zeros(model.counts.shape[1])
    floor, ahead, before, record, misses = values - np.inf, np.inf, np.inf, np.inf, 0
    for _ in range(MOST_STEPS):
        f, g, onward = found = stage_solutions(model, values)
        residual = (abs(onward - values) / (TOLERANCE / 10 + ROUNDING * abs(onward))).max()
        if residual < record / 2 or residual <= 1:
            best, record, misses = found, residual, 0
        if residual <= 1:
            break
        ahead = ahead * FARTHER if residual < before else max(min(ahead, horizon) / NEARER, 1.5)
        before, misses = residual, misses + 1
        if misses % PATIENCE:
            damped = model._replace(
                payoffs=np.repeat(onward - values, np.diff(model.first)),
                discount=float(model.discount * (1 - 1 / ahead)),
            )
            evaluate(damped, f[None], g[None], step := np.zeros((1, len(values))))
            values = values + step[0]
        else:
            if np.isfinite(floor).all():
                f, _, onward = stage_solutions(model, floor)
            values = floor = np.maximum(floor, least_totals(model, f[None], onward[None])[0])
    return best


def stage_solutions(model: Model, values: Array) -> tuple[Array, Array, Array]:
    """Solve each state's matrix game, where `values` is the worth of what follows."""
    n, (rows, columns) = len(values), model.counts.max(axis=1)
    f, g, onward = np.zeros((n, rows)), np.zeros((n, columns)), np.empty(n)
    matrix, table = np.empty((rows, columns)), np.empty((rows + 1, columns + 1))
    labels, s = np.empty(rows + columns, np.int64), 0
    while (s := solve_stages(model, values, f, g, onward, matrix, table, labels, s)) < n:
        rows, columns = model.counts[:, s]
        f[s, :rows], g[s, :columns], onward[s] = minimax.solve(matrix[:rows, :columns])
        s += 1
    return f, g, onward


@lazy_jit
def solve_stages(
    model: Model,
    values: Array,
    f: Array,
    g: Array,
    onward: Array,
    matrix: Array,
    table: Array,
    labels: Indices,
    start: int,
) -> int:
    """Return the first state from `start` whose answer fails the check, and leave its matrix."""
    for s in range(start, len(values)):
        rows, columns = model.counts[0, s], model.counts[1, s]
        for a in range(rows):
            for b in range(columns):
                matrix[a, b] = cell_value(model, s, a, b, values)
        solve_small(matrix, f[s, :rows], g[s, :columns], table, labels)
        low, high = np.inf, -np.inf
        for b in range(columns):
            total = 0.0
            for a in range(rows):
                total += f[s, a] * matrix[a, b]
            low = total if not total >= low else low
        for a in range(rows):
            total = 0.0
            for b in range(columns):
                total += matrix[a, b] * g[s, b]
            high = total if not total <= high else high
        onward[s] = (low + high) / 2
        if not high - low <= TOLERANCE / 100 + ROUNDING / 2 * abs(onward[s]):
            return s
    return len(values)


# Stored equilibria name their class by this module.
__all__ = ["Equilibrium", "saddle_point"]


@overload
def saddle_point(game: Game) -> Equilibrium: ...
@overload
def saddle_point(game: MarkovGame) -> MarkovEquilibrium: ...
@overload
def saddle_point(game: GameLike) -> Any: ...
def saddle_point(game: GameLike) -> Any:
    """Optimal strategies for the expected payoffs of a constant-sum game, and its value.

    The duality gap is checked to be within 1e-9 of the payoffs that matter, whatever huge
    penalties lie beside them; in a Markov game, of those payoffs times the horizon. Otherwise
    this raises `ValueError`. Where several strategies are optimal, this is one of them.

    >>> saddle = saddle_point("intrusion")
    >>> saddle.attacker, saddle.defender, round(saddle.value, 9)
    (array([0.4, 0.6]), array([0.2, 0.8]), 2.6)
    >>> saddle = saddle_point("big_match")
    >>> saddle.values.round(9), saddle.defender[0]
    (array([ 5.,  0., 10.]), array([0.5, 0.5]))
    """
    loaded = load_game(game)
    if loaded.constant is None:
        others = "nash_equilibria, nash_equilibrium, stackelberg_equilibrium or logit_equilibrium"
        if isinstance(loaded, MarkovGame):
            others = "nash_equilibrium or safest_strategy"
        raise ValueError(
            f"{loaded.name!r} is a general-sum game, which has no saddle point; use {others}"
        )
    if isinstance(loaded, MarkovGame):
        found = solve(loaded)
        values = found.values, decisions.constant_total(cells_of(loaded)) - found.values
        return markov_equilibrium_of(loaded, found[:2], values, found.gaps, "saddle point")
    f, g, value = minimax.solve(matrix := preferences(loaded)[0])
    value = float(without_noise(value, size_of(matrix)))
    return equilibrium_of(loaded, f, g, "saddle point", (value, loaded.constant - value))
