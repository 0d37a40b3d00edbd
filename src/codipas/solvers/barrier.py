"""A stationary Nash equilibrium of a general-sum Markov game, at the end of a barrier path.

Solving each state's matrix game in turn can cycle for ever. So each side is instead drawn toward a
fixed strategy w by a logarithmic barrier, whose strength μ falls from very large to nearly 0:

    qₐ − V + μ (wₐ / xₐ − 1) = 0

Along the path V is what the pair of strategies really earns, and a best reply gains at most μH
for the horizon H. The path can turn back in μ. A point of it is (ln x, V, −ln μ).

For each state, side and action there is an equation, and for each state and side one more:

    qₐ − V + barrierₐ = 0        Σ xₐ = 1

Here x is the side's strategy and V its value in that state. qₐ is the action's payoff plus the
discounted value of what follows, against the other side's strategy. A state's equations meet other
states only through their values. So each state's own block is eliminated first, which leaves one
linear system in the 2S values.

Unknowns and equations are listed alike. First come the actions, by state and then by side, and
then the values, in the same order. An action's step is relative, δx / x.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from codipas._common.checks import Array
from codipas._compiler.lazy_jit import lazy_jit
from codipas.games.cells import CellTable, cells_of
from codipas.games.chains import Indices, Model
from codipas.games.decisions import least_totals, model_of, totals
from codipas.games.interrupts import interruptible
from codipas.games.markov import MarkovGame

from .path_following import Path, Place, one_thread
from .pivoting import TooMuchWorkError
from .saddle import allowed_gaps

# With more states than this, few of whose pairs are linked, the values' system is kept sparse.
MOST_DENSE, SPARSE_SHARE = 100, 0.05
NEIGHBORHOOD_GROWTH = 1.25


class Blocks(NamedTuple):
    """Each state's place in the lists, and the memory that the compiled loops work in.

    A *link* is a state with one that can follow it.
    """

    payoffs: Array  # [cell, side]
    first_actions: Indices  # [2 state + side], and then the number of actions
    first_entries: Indices  # [state], in `inverses`
    links: Indices  # the link of each entry of the transitions
    inverses: Array  # each state's block, inverted
    couplings: Array  # [link, side, side]: how its first state's values move with its second's
    matrix: Array  # room for one block, and for the identity beside it
    local: Array  # [2, unknown]: room for one block's two right sides


class BarrierSystem:
    """The equations of one game, whose payoffs are those of the two sides' `models`.

    Attributes:
        work: A count of the arithmetic done so far, in about the operations that it takes.
    """

    def __init__(self, models: tuple[Model, Model]) -> None:
        self.model = model = models[0]
        n_states, sizes = model.counts.shape[1], model.counts.sum(axis=0) + 2
        sources = np.repeat(np.arange(n_states), np.diff(model.starts[model.first]))
        links, of_entry = np.unique(sources * n_states + model.targets, return_inverse=True)
        self.blocks = Blocks(
            payoffs=np.column_stack([models[0].payoffs, models[1].payoffs]),
            first_actions=np.append(0, model.counts.T.cumsum()),
            first_entries=np.append(0, (sizes**2).cumsum()),
            links=of_entry.astype(np.int64),
            inverses=np.empty((sizes**2).sum()),
            couplings=np.empty((len(links), 2, 2)),
            matrix=np.empty((sizes.max(), 2 * sizes.max())),
            local=np.empty((2, sizes.max())),
        )
        self.n_actions, self.n_values = int(self.blocks.first_actions[-1]), 2 * n_states
        sources, targets = np.divmod(links[:, None, None], n_states)
        rows, columns = np.broadcast_arrays(2 * sources + [[0], [1]], 2 * targets + [0, 1])
        self.places = rows.ravel(), columns.ravel()
        self.is_sparse = n_states > MOST_DENSE and len(links) < SPARSE_SHARE * n_states**2
        self.work_per_step = 1e5 + 10.0 * len(model.targets) + 2.0 * (sizes**3.0).sum()
        if not self.is_sparse:
            self.work_per_step += self.n_values**3 / 30
        self.work = 0.0

    def steps(self, x: Array, values: Array, barrier: Array, slope: Array) -> tuple[Array, float]:
        """Solve the linearised equations, and return the sign of their determinant too.

        The first of the two steps [2, unknown] is Newton's. The second makes up for taking the
        barrier away. `slope` is how fast each barrier falls as ln xₐ grows. An action whose x is 0
        stays so. If the equations are singular, the steps are not finite.
        """
        steps = np.zeros((2, self.n_actions + self.n_values))
        sign = eliminate(self.model, self.blocks, x, values, barrier, slope, steps)
        self.work += self.work_per_step
        solve = self.solve_sparse if self.is_sparse else self.solve_dense
        steps[:, self.n_actions :], own_sign = solve(steps[:, self.n_actions :])
        substitute(self.model, self.blocks, x, steps)
        return steps, sign * own_sign

    def check_factorization_work(self, max_work: float) -> None:
        """Raise `TooMuchWorkError` if one sparse factorization would exceed `max_work`.

        A factorization cannot be stopped, and its fill-in is unknown beforehand. So this factors
        growing neighborhoods of the state graph, and stops at the first that is too costly.
        """
        from scipy import sparse
        from scipy.sparse.csgraph import reverse_cuthill_mckee
        from scipy.sparse.linalg import splu

        n_states, size = self.n_values // 2, MOST_DENSE
        sources, targets = (indices[::4] // 2 for indices in self.places)
        graph: Any = sparse.csr_array((np.ones(len(sources)), (sources, targets)), (n_states,) * 2)
        graph += n_states * sparse.eye_array(n_states)
        order = reverse_cuthill_mckee(graph)[::-1]
        while (size := int(size * NEIGHBORHOOD_GROWTH)) < n_states:
            factors = splu(graph[order[:size]][:, order[:size]].tocsc())
            # Each link between two states is a 2×2 block of the real system.
            if count_lu_work(4 * factors.nnz, 2 * size) > max_work:
                raise TooMuchWorkError

    def solve_dense(self, sides: Array) -> tuple[Array, float]:
        from scipy.linalg.lapack import dgesv

        matrix = np.eye(self.n_values, order="F")
        matrix[self.places] += self.blocks.couplings.ravel()
        factors, pivots, found, is_singular = dgesv(matrix, sides.T, overwrite_a=True)
        flips = np.count_nonzero((pivots != np.arange(len(pivots))) ^ (factors.diagonal() < 0))
        return sides * np.nan if is_singular else found.T, (-1.0) ** flips

    def solve_sparse(self, sides: Array) -> tuple[Array, float]:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        shape = self.n_values, self.n_values
        matrix: Any = sparse.csc_array((self.blocks.couplings.ravel(), self.places), shape)
        try:
            factors = splu(matrix + sparse.eye_array(self.n_values, format="csc"))
        except RuntimeError:
            return sides * np.nan, 1.0
        self.work += count_lu_work(factors.nnz, self.n_values)
        flips = np.count_nonzero(factors.U.diagonal() < 0)
        flips += count_swaps(factors.perm_r[factors.perm_c].astype(np.int64))
        return factors.solve(sides.T).T, (-1.0) ** flips


def count_lu_work(nonzero_count: int, size: int) -> float:
    """Estimate the operations of a sparse LU factorization from the nonzeros of its factors."""
    return 100.0 * nonzero_count + nonzero_count**2 / size / 4


@lazy_jit
def count_swaps(order: Indices) -> int:
    """Sort a permutation by swaps, and count them."""
    swaps = 0
    for i in range(len(order)):
        while order[i] != i:
            j = order[i]
            order[i], order[j], swaps = order[j], j, swaps + 1
    return swaps


@lazy_jit
def eliminate(
    model: Model,
    blocks: Blocks,
    x: Array,
    values: Array,
    barrier: Array,
    slope: Array,
    steps: Array,
) -> float:
    """Invert each state's block, and write the `steps` that it takes if no other value moves.

    Return the sign of the product of the blocks' determinants.
    """
    sign = 1.0
    blocks.couplings.fill(0.0)
    for s in range(model.counts.shape[1]):
        size = model.counts[0, s] + model.counts[1, s] + 2
        write_block(model, blocks, s, x, values, barrier, slope)
        sign *= invert(blocks.matrix, size)
        for i in range(size):
            for j in range(size):
                blocks.inverses[blocks.first_entries[s] + i * size + j] = blocks.matrix[i, size + j]
        add_steps(blocks, s, size, size, steps)
        couple(model, blocks, s, x)
    return sign


def write_block(
    model: Model, blocks: Blocks, s: int, x: Array, values: Array, barrier: Array, slope: Array
) -> None:
    """Put a state's derivatives by its own unknowns in `matrix`, and its right sides in `local`."""
    matrix, local, first = blocks.matrix, blocks.local, blocks.first_actions[2 * s]
    m, n = model.counts[0, s], model.counts[1, s]
    matrix[: m + n + 2].fill(0.0)
    local[0, m + n] = local[0, m + n + 1] = 1.0
    local[1, m + n] = local[1, m + n + 1] = 0.0
    for i in range(m + n):
        side = 0 if i < m else 1
        matrix[i, i], matrix[i, m + n + side] = -slope[first + i], -1.0
        matrix[m + n + side, i] = x[first + i]
        local[0, i], local[1, i] = -barrier[first + i], barrier[first + i]
        local[0, m + n + side] -= x[first + i]
    for a in range(m):
        for b in range(n):
            cell, attackers, defenders = model.first[s] + a * n + b, 0.0, 0.0
            for at in range(np.uint64(model.starts[cell]), np.uint64(model.starts[cell + 1])):
                attackers += model.chances[at] * values[np.uint64(2 * model.targets[at])]
                defenders += model.chances[at] * values[np.uint64(2 * model.targets[at] + 1)]
            attackers = blocks.payoffs[cell, 0] + model.discount * attackers - values[2 * s]
            defenders = blocks.payoffs[cell, 1] + model.discount * defenders - values[2 * s + 1]
            matrix[a, m + b] = attackers * x[first + m + b]
            matrix[m + b, a] = defenders * x[first + a]
            local[0, a] -= matrix[a, m + b]
            local[0, m + b] -= matrix[m + b, a]
    for i in range(m + n):
        if x[first + i] == 0:
            matrix[i].fill(0.0)
            matrix[i, i] = 1.0


def invert(matrix: Array, size: int) -> float:
    """Write a block's inverse to its right, by Gauss–Jordan. Return its determinant's sign."""
    sign = 1.0
    for i in range(size):
        matrix[i, size + i] = 1.0
    for i in range(size):
        pivot = i
        for row in range(i + 1, size):
            if abs(matrix[row, i]) > abs(matrix[pivot, i]):
                pivot = row
        scale = 1 / matrix[pivot, i]
        if (pivot != i) != (scale < 0):
            sign = -sign
        for j in range(i, 2 * size):
            matrix[pivot, j], matrix[i, j] = matrix[i, j], matrix[pivot, j] * scale
        for row in range(size):
            factor = matrix[row, i]
            if row != i and factor != 0:
                for j in range(np.uint64(i), np.uint64(2 * size)):
                    matrix[row, j] -= factor * matrix[i, j]
    return sign


def add_steps(blocks: Blocks, s: int, size: int, n_rows: int, steps: Array) -> None:
    """Add the first rows of a state's inverse, times the right sides in `local`, to its steps."""
    for i in range(n_rows):
        place = blocks.first_actions[2 * s] + i
        if i >= size - 2:
            place = blocks.first_actions[-1] + 2 * s + i - (size - 2)
        for j in range(size):
            entry = blocks.inverses[blocks.first_entries[s] + i * size + j]
            steps[0, place] += entry * blocks.local[0, j]
            steps[1, place] += entry * blocks.local[1, j]


def couple(model: Model, blocks: Blocks, s: int, x: Array) -> None:
    """Work out how a state's two values move with those of the states that can follow it."""
    m, n, first = model.counts[0, s], model.counts[1, s], blocks.first_actions[2 * s]
    size = m + n + 2
    attackers, defenders = blocks.matrix[m + n, size:], blocks.matrix[m + n + 1, size:]
    for a in range(m):
        for b in range(n):
            f, g = model.discount * x[first + a], model.discount * x[first + m + b]
            if f == 0 or g == 0:
                continue
            cell = model.first[s] + a * n + b
            effects = attackers[a] * g, attackers[m + b] * f, defenders[a] * g, defenders[m + b] * f
            for at in range(np.uint64(model.starts[cell]), np.uint64(model.starts[cell + 1])):
                link, chance = np.uint64(blocks.links[at]), model.chances[at]
                blocks.couplings[link, 0, 0] += effects[0] * chance
                blocks.couplings[link, 0, 1] += effects[1] * chance
                blocks.couplings[link, 1, 0] += effects[2] * chance
                blocks.couplings[link, 1, 1] += effects[3] * chance


@lazy_jit
def substitute(model: Model, blocks: Blocks, x: Array, steps: Array) -> None:
    """Add to the actions' steps what the values' steps, which are solved by now, do to them."""
    local, n_actions = blocks.local, blocks.first_actions[-1]
    for s in range(model.counts.shape[1]):
        m, n, first = model.counts[0, s], model.counts[1, s], blocks.first_actions[2 * s]
        local.fill(0.0)
        for a in range(m):
            for b in range(n):
                cell = model.first[s] + a * n + b
                f, g = model.discount * x[first + a], model.discount * x[first + m + b]
                for k in range(2):
                    attackers = defenders = 0.0
                    for at in range(
                        np.uint64(model.starts[cell]), np.uint64(model.starts[cell + 1])
                    ):
                        place = np.uint64(n_actions + 2 * model.targets[at])
                        attackers += model.chances[at] * steps[k, place]
                        defenders += model.chances[at] * steps[k, place + np.uint64(1)]
                    local[k, a] -= attackers * g
                    local[k, m + b] -= defenders * f
        add_steps(blocks, s, m + n + 2, m + n, steps)


FEWEST_STEPS, MOST_PATHS = 200, 3
# Even the shortest path takes more factorizations than this.
MIN_FACTORIZATIONS = 20
# From this μ on, each tenfold fall is followed by a guess at the actions that stay in play.
FIRST_GUESS, USUAL_END, WEAKEST = 1e-2, 1e-6, 1e-14
MOST_CORRECTIONS, CLOSE_ENOUGH = 6, 1e-3
# Where ties leave a strategy free, this slope keeps Newton's step from moving it.
DAMPING = 1e-9


class Solution(NamedTuple):
    """Each side's strategies [state, action], padded with 0, and its value and gain by state."""

    strategies: list[Array]
    values: list[Array]
    gains: list[Array]


class BarrierPath(Path):
    farthest, least_cosine = 0.5, 0.8

    def __init__(self, cells: CellTable) -> None:
        moves: Any = cells.transitions
        self.horizon = moves.horizon
        attackers, defenders = model_of(cells, 0), model_of(cells, 1)
        self.models, self.units = (attackers[0], defenders[0]), (attackers[1], defenders[1])
        self.system = BarrierSystem(self.models)
        self.counts, self.firsts = cells.action_counts.T.ravel(), self.system.blocks.first_actions
        self.n = n = self.system.n_actions
        self.upward = np.eye(1, n + self.system.n_values + 1, n + self.system.n_values)[0]
        self.exists = np.arange(max(cells.shape)) < cells.action_counts.T[:, :, None]
        self.longest = 2 * np.sqrt(n)

    def solve(self, most_work: float, report: Callable[[float], None]) -> Solution | None:
        """Follow paths until one ends in a certified answer. `report` hears the fraction done."""
        if FEWEST_STEPS * self.system.work_per_step > most_work:
            raise TooMuchWorkError
        if self.system.is_sparse:
            self.system.check_factorization_work(most_work / MIN_FACTORIZATIONS)
        rng = np.random.default_rng(0)
        for _ in range(MOST_PATHS):
            # Unequal weights keep the path of a symmetric game from forking.
            self.centre = self.shares(rng.uniform(0.75, 1.25, self.n))
            with np.errstate(all="ignore"), one_thread():
                if (found := self.end(most_work, report)) is not None:
                    return found
        return None

    def end(self, most_work: float, report: Callable[[float], None]) -> Solution | None:
        widest = max(abs(model.payoffs).max() for model in self.models)
        first, guess_at, done = -np.log(10 * self.horizon * max(widest, 1)), FIRST_GUESS, 0.0
        values = np.column_stack(self.values_of(self.padded(self.centre))).ravel()
        start = np.concatenate([np.log(self.centre), values, [first]])
        for here, _ in self.follow(start, -np.log(WEAKEST)):
            if self.system.work > most_work:
                raise TooMuchWorkError
            if (strength := np.exp(-here.point[-1])) <= guess_at:
                guess_at = strength / 10
                if (found := self.finished(here.point)) is not None:
                    return found
            way = (here.point[-1] - first) / (-np.log(USUAL_END) - first)
            report(done := min(max(done, way, self.system.work / most_work), 0.99))
        return None

    def finished(self, point: Array) -> Solution | None:
        """Certify the equilibrium near this point, or where ties prevent that, the point itself."""
        x, values, strength = np.exp(point[: self.n]), point[self.n : -1], np.exp(-point[-1])
        exact = self.without_barrier(self.shares(x * (x > self.centre * strength**0.5)), values)
        found = None if exact is None else self.certified(exact)
        return self.certified(self.shares(x)) if found is None and strength < 1e-8 else found

    def without_barrier(self, x: Array, values: Array) -> Array | None:
        """Solve qₐ = V for the actions in play, by Newton's method. Drop any that reach 0."""
        barrier, slope, before = np.zeros(self.n), np.full(self.n, DAMPING), np.inf
        for _ in range(3 * MOST_CORRECTIONS):
            step = self.system.steps(x, values, barrier, slope)[0][0]
            stride = abs(x * step[: self.n]).max()
            if not stride < min(before, 0.5):
                return x if before < 1e-9 else None
            x, values = (
                self.shares(x * np.maximum(1 + step[: self.n], 0.0)),
                values + step[self.n :],
            )
            if stride < 1e-14:
                break
            before = stride
        return x

    def certified(self, x: Array) -> Solution | None:
        """Check that neither side gains by its best reply, in any state."""
        strategies = self.padded(x)
        values, gains = self.values_of(strategies), []
        for model, other, own in zip(self.models, strategies[::-1], values, strict=True):
            best = -least_totals(model.mirrored(), other[None], -own[None])[0]
            gains.append(np.maximum(best - own, 0.0))
            if not (gains[-1] <= allowed_gaps(own, self.horizon)).all():
                return None
        values = [u.offset + u.size * own for u, own in zip(self.units, values, strict=True)]
        return Solution(
            strategies, values, [u.size * g for u, g in zip(self.units, gains, strict=True)]
        )

    def values_of(self, strategies: list[Array]) -> list[Array]:
        (f, g), guess = (own[None] for own in strategies), np.zeros((1, len(self.exists)))
        return [totals(self.models[0], f, g, guess)[0], totals(self.models[1], g, f, guess)[0]]

    def padded(self, x: Array) -> list[Array]:
        table = np.zeros(self.exists.shape)
        table[self.exists] = x
        return [table[:, side].copy() for side in (0, 1)]

    def shares(self, weights: Array) -> Array:
        """Scale each side's weights in each state to a sum of 1."""
        return weights / np.add.reduceat(weights, self.firsts[:-1]).repeat(self.counts)

    def weights(self, point: Array) -> Array:
        weights, strength = np.ones(len(point)), np.exp(-point[-1])
        weights[self.n : -1] = 1 / (self.horizon * (1 + strength) + abs(point[self.n : -1]))
        return weights

    def normalised(self, point: Array) -> Array:
        return np.concatenate([np.log(self.shares(np.exp(point[: self.n]))), point[self.n :]])

    def corrected(self, point: Array, across: Array) -> Place | None:
        weights, limit = self.weights(point), 2 * self.farthest
        for _ in range(MOST_CORRECTIONS):
            x, strength = self.shares(np.exp(point[: self.n])), np.exp(-point[-1])
            slope = strength * self.centre / x
            steps, sign = self.system.steps(x, point[self.n : -1], slope - strength, slope)
            step, tangent = np.append(steps[0], 0.0), np.append(steps[1], 1.0)
            tangent /= (along := across @ tangent)
            step -= (across @ step) * tangent
            point = np.concatenate([np.log(x), point[self.n :]]) + step
            if not (stride := abs(step * weights).max()) < limit:
                return None
            if stride < CLOSE_ENOUGH:
                return Place(point, tangent, sign * np.sign(along))
            limit = 0.7 * stride
        return None


@interruptible
def follow_barrier_path(
    game: MarkovGame, max_work: float, report: Callable[[float], None]
) -> Solution | None:
    return BarrierPath(cells_of(game)).solve(max_work, report)
