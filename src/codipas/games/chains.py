"""What a pair of strategies earns in a Markov game: the solution of v = r + γ P v.

Elimination fills a well-mixed sparse chain in, and iteration crawls along a long thin one. So
BiCGSTAB goes first, with Gauss–Seidel sweeps as its preconditioner, and elimination stands in.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from codipas._common.checks import Array
from codipas._compiler.lazy_jit import lazy_jit

Indices: TypeAlias = NDArray[np.int64]

# Each state's equation holds to this share of its own terms, however large another state's are.
PRECISION = 4e-15
MOST_REFINEMENTS, MOST_STEPS, STEP_GAIN = 8, 60, 1e-8


class Model(NamedTuple):
    """A Markov game from one side, as flat arrays. The other side's actions are *replies*.

    In state s, action a and reply b are the cell first[s] + a strides[0, s] + b strides[1, s].
    Payoffs are in units of their `spread`.
    """

    payoffs: Array
    discount: float
    first: Indices
    counts: Indices
    strides: Indices
    starts: Indices
    targets: NDArray[np.int32]
    chances: Array

    @staticmethod
    def of(payoffs: Array, discount: float, counts: Indices, moves: Any) -> "Model":
        first = np.append(0, counts.prod(axis=0).cumsum())
        strides = np.array([counts[1], np.ones_like(counts[1])])
        # Views save copying the largest arrays. Compiled code needs them read-only in every call.
        targets, chances = np.asarray(moves.indices, np.int32).view(), moves.data.view()
        targets.flags.writeable = chances.flags.writeable = False
        starts = moves.indptr.astype(np.int64)
        return Model(payoffs, discount, first, counts.copy(), strides, starts, targets, chances)

    def transposed(self) -> "Model":
        """Give the same payoffs to the other side."""
        return self._replace(counts=self.counts[::-1].copy(), strides=self.strides[::-1].copy())

    def mirrored(self) -> "Model":
        """View the same zero-sum game from the other side."""
        return self.transposed()._replace(payoffs=-self.payoffs)


class Chain(NamedTuple):
    """The equations stays[s] v[s] = rewards[s] + Σ weights v[targets], over the other states."""

    rewards: Array
    stays: Array
    starts: Indices
    targets: Indices
    weights: Array
    places: Indices  # where each state was last put in `targets`


def evaluate(model: Model, own: Array, other: Array, values: Array) -> None:
    """Move `values` [pair, state] to the totals of the strategies [pair, state, action]."""
    n, size = values.shape[1], len(model.targets)
    indices = (np.empty(length, np.int64) for length in (n + 1, size, n))
    chain = Chain(np.empty(n), np.empty(n), next(indices), next(indices), np.empty(size), *indices)
    work, done = np.empty((7, n)), 0
    while (done := iterate(model, own, other, values, chain, work, done)) < len(values):
        values[done] = eliminate(chain)
        done += 1


def eliminate(chain: Chain) -> Array:
    from scipy import sparse
    from scipy.sparse.linalg import splu

    n, size = len(chain.stays), chain.starts[-1]
    moves = sparse.csr_array((chain.weights[:size], chain.targets[:size], chain.starts), (n, n))
    system = sparse.csc_matrix(sparse.diags_array(chain.stays) - moves)
    # The diagonal dominates, and pivots on it keep a huge value out of states that never reach it.
    return np.asarray(splu(system, diag_pivot_thresh=0).solve(chain.rewards), dtype=np.float64)


@lazy_jit
def iterate(
    model: Model, own: Array, other: Array, values: Array, chain: Chain, work: Array, start: int
) -> int:
    """Return the first pair from `start` that did not converge, and leave its `chain`."""
    for pair in range(start, len(values)):
        build(model, own[pair], other[pair], chain)
        refinements = 0
        while find_misses(chain, values[pair], work[0]):
            refinements += 1
            if refinements > MOST_REFINEMENTS or not correct(chain, values[pair], work):
                return pair
    return len(values)


def build(model: Model, own: Array, other: Array, chain: Chain) -> None:
    size, chain.starts[0] = 0, 0
    chain.places.fill(-1)
    for s in range(len(own)):
        reward, stay = 0.0, 1.0
        for a in range(model.counts[0, s]):
            for b in range(model.counts[1, s]):
                chance = own[s, a] * other[s, b]
                if chance == 0:
                    continue
                cell = model.first[s] + a * model.strides[0, s] + b * model.strides[1, s]
                reward += chance * model.payoffs[cell]
                for at in range(np.uint64(model.starts[cell]), np.uint64(model.starts[cell + 1])):
                    target = np.uint32(model.targets[at])
                    weight = chance * model.discount * model.chances[at]
                    if target == s:
                        stay -= weight
                    elif chain.places[target] >= chain.starts[s]:
                        chain.weights[np.uint64(chain.places[target])] += weight
                    else:
                        chain.places[target] = size
                        chain.targets[size], chain.weights[size] = target, weight
                        size += 1
        chain.rewards[s], chain.stays[s], chain.starts[s + 1] = reward, stay, size


def inflow(chain: Chain, s: int, values: Array) -> float:
    total = 0.0
    for at in range(np.uint64(chain.starts[s]), np.uint64(chain.starts[s + 1])):
        # An unsigned index spares the test for a negative one.
        total += chain.weights[at] * values[np.uint64(chain.targets[at])]
    return total


def find_misses(chain: Chain, values: Array, misses: Array) -> bool:
    """Say whether any equation misses by more than rounding. Smaller misses count as none."""
    found = False
    for s in range(len(values)):
        miss, size = chain.rewards[s] - chain.stays[s] * values[s], 1 + abs(values[s])
        for at in range(np.uint64(chain.starts[s]), np.uint64(chain.starts[s + 1])):
            term = chain.weights[at] * values[np.uint64(chain.targets[at])]
            miss, size = miss + term, size + abs(term)
        misses[s] = 0.0 if abs(miss) <= PRECISION / 4 * size else miss
        found |= not abs(miss) <= PRECISION * size
    return found


def sweep(chain: Chain, given: Array, step: Array, effect: Array) -> None:
    """Find a rough solution for the right side `given`, and the left side that it really has."""
    n = len(given)
    step.fill(0.0)
    for turn in range(2 * n - 1):
        s = abs(turn - (n - 1))
        step[s] = (given[s] + inflow(chain, s, step)) / chain.stays[s]
    for s in range(n):
        effect[s] = chain.stays[s] * step[s] - inflow(chain, s, step)


def dot(x: Array, y: Array) -> float:
    total = 0.0
    for s in range(len(x)):
        total += x[s] * y[s]
    return total


def correct(chain: Chain, values: Array, work: Array) -> bool:
    """Shrink the misses in work[0] by STEP_GAIN, with BiCGSTAB. Return whether that worked."""
    misses, shadow, heading, effect = work[0], work[1], work[2], work[3]
    step, second, change = work[4], work[5], work[6]
    n, unit = len(values), 0.0
    for s in range(n):
        unit = max(unit, abs(misses[s]))
    for s in range(n):
        misses[s] /= unit
        # Any shadow will do that is not at right angles to the misses, as a sparse one soon is.
        shadow[s], heading[s], change[s] = misses[s] + (s * 0.618034) % 1 / n, misses[s], 0.0
    goal, overlap = STEP_GAIN**2 * dot(misses, misses), dot(shadow, misses)
    for _ in range(MOST_STEPS):
        sweep(chain, heading, step, effect)
        alpha = overlap / dot(shadow, effect)
        for s in range(n):
            change[s] += alpha * step[s]
            misses[s] -= alpha * effect[s]
        if not dot(misses, misses) > goal:
            break
        sweep(chain, misses, step, second)
        omega = dot(second, misses) / dot(second, second)
        for s in range(n):
            change[s] += omega * step[s]
            misses[s] -= omega * second[s]
        if not dot(misses, misses) > goal:
            break
        before, overlap = overlap, dot(shadow, misses)
        beta = overlap / before * alpha / omega
        for s in range(n):
            heading[s] = misses[s] + beta * (heading[s] - omega * effect[s])
    if not dot(misses, misses) <= goal**0.5:
        return False
    for s in range(n):
        values[s] += unit * change[s]
    return True


def cell_value(model: Model, s: int, a: int, b: int, values: Array) -> float:
    """Add to the payoff of an action and a reply the discounted value of what follows."""
    cell, onward = model.first[s] + a * model.strides[0, s] + b * model.strides[1, s], 0.0
    for at in range(np.uint64(model.starts[cell]), np.uint64(model.starts[cell + 1])):
        onward += model.chances[at] * values[np.uint64(model.targets[at])]
    total: float = model.payoffs[cell] + model.discount * onward
    return total
