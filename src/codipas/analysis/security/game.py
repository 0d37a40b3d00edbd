"""The payoffs of each target, the number of guards, and what any coverage earns."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from codipas._common import checks
from codipas._common.checks import Array
from codipas._common.labels import counted
from codipas._common.state import Stateful
from codipas.envs import Game
from codipas.games.arguments import Labels, checked_labels
from codipas.games.built_in import TARGET_PAYOFFS, harmful_cover
from codipas.io.options import Options

from .budget import Budget, count_min_guards
from .single_type import Attacker, typical

# An ordinary game may have this many actions for a side, and this many cells.
MOST_ACTIONS, MOST_CELLS = 100_000, 5_000_000
# Chances that were rounded for print may add up to this much more than the guards.
ROUNDED = 0.0201
# The default margin, as a fraction of the attacker's payoff range.
MARGIN_FRACTION = 0.05


@dataclass(frozen=True, init=False, eq=False, repr=False)
class SecurityGame(Stateful):
    """Each guard covers one target. The attacker knows each target's chance, and strikes one.

    Cover must not help the attacker or hurt the defender, so a loss is a negative payoff.

    Attributes:
        attacker_covered, attacker_uncovered, defender_covered, defender_uncovered: A side's payoff
            if a target is attacked while it is covered, or while it is not. Each is [target], or
            [type][target] with `priors`. One number stands for all targets, and one list for
            all types.
        guards: How many targets can be covered at once.
        priors: The chance of each type of attacker, or None for one type.
        targets, types: Their names.
        min_coverage: A lower bound on each target's coverage in a plan, [target]. One number
            stands for all targets.

    >>> game = SecurityGame(0, [1, 2], 0, [-1, -100], guards=1, targets=["shed", "vault"])
    >>> game.worth([0.5, 0.5]), game.worth([0.25, 0.75])
    (-50.0, -0.75)
    """

    attacker_covered: Array
    attacker_uncovered: Array
    defender_covered: Array
    defender_uncovered: Array
    guards: int
    priors: Array | None
    targets: tuple[str, ...]
    types: tuple[str, ...]
    min_coverage: Array
    _DERIVED_ATTRIBUTES = ("attackers", "budget")

    def __init__(
        self,
        attacker_covered: ArrayLike,
        attacker_uncovered: ArrayLike,
        defender_covered: ArrayLike,
        defender_uncovered: ArrayLike,
        guards: int,
        priors: ArrayLike | None = None,
        targets: Labels = None,
        types: Labels = None,
        min_coverage: ArrayLike = 0.0,
    ) -> None:
        given = attacker_covered, attacker_uncovered, defender_covered, defender_uncovered
        chances = None if priors is None else checks.distribution("priors", priors)
        payoffs = checked_payoffs(dict(zip(TARGET_PAYOFFS, given, strict=True)), chances)
        n_types, n_targets = np.atleast_2d(payoffs[0]).shape
        index = shared_index([*given, min_coverage])
        fields = dict[str, Any](zip(TARGET_PAYOFFS, payoffs, strict=True))
        fields["guards"], fields["priors"] = checks.count("guards", guards, 0), chances
        fields["targets"] = names("target", index if targets is None else targets, n_targets)
        fields["types"] = names("type", types, n_types)
        fields["min_coverage"] = validate_min_coverage(
            min_coverage, fields["targets"], fields["guards"]
        )
        vars(self).update(fields)
        if fault := harmful_cover(*payoffs):
            kind, target = divmod(fault.place, n_targets)
            whose = "" if priors is None else f" and {checks.shown(self.types[kind])}"
            raise ValueError(f"for {checks.shown(self.targets[target])}{whose}, {fault.cause}")

    def _import_state(self, state: dict[str, Any]) -> None:
        # Older pickles have no bounds.
        vars(self).setdefault("min_coverage", validate_min_coverage(0.0, self.targets, self.guards))

    @staticmethod
    def from_values(
        values: ArrayLike,
        guards: int,
        detection: ArrayLike = 1.0,
        min_coverage: ArrayLike = 0.0,
        targets: Labels = None,
        *,
        priors: ArrayLike | None = None,
        types: Labels = None,
    ) -> "SecurityGame":
        """Make the zero-sum game in which a successful attack wins the target's value.

        The attacker gets v at an uncovered target of value v, and (1 − detection) × v at a covered
        one. The defender gets the negative. The other arguments are those of the class.

        Args:
            values: The defender's loss at each target, 0 or more: [target], or [type][target]
                with `priors`.
            detection: The probability that a guard stops an attack on its target: one number,
                [target] or [type][target].

        >>> game = SecurityGame.from_values([100, 80], guards=1, detection=0.75)
        >>> game.defender_covered, game.defender_uncovered
        (array([-25., -20.]), array([-100.,  -80.]))
        """
        index = shared_index([values, detection, min_coverage])
        priors = None if priors is None else checks.distribution("priors", priors)
        uncovered, detection = checked_payoffs({"values": values, "detection": detection}, priors)
        if uncovered.min() < 0:
            raise ValueError(
                f"values must be 0 or more, got {uncovered.min():g}; a value is the size of the "
                "defender's loss, so omit the minus sign"
            )
        if (invalid := detection[(detection < 0) | (detection > 1)]).size:
            raise ValueError(f"detection must be a probability from 0 to 1, got {invalid[0]:g}")
        covered, targets = (1 - detection) * uncovered, index if targets is None else targets
        # Subtraction from 0 avoids the negative zero that negation gives.
        payoffs = covered, uncovered, 0 - covered, 0 - uncovered
        return SecurityGame(*payoffs, guards, priors, targets, types, min_coverage)

    @staticmethod
    def load(
        source: object,
        guards: int,
        *,
        sheet: str | None = None,
        range: str | None = None,
        drop: str | Sequence[str] | None = None,
        keep: str | Sequence[str] | None = None,
        columns: Mapping[str, str] | None = None,
        dash: float | None = None,
        decimal: str | None = None,
        separator: str | None = None,
        encoding: str | None = None,
    ) -> "SecurityGame":
        """Read a table of targets: a file, "-" for standard input, or a DataFrame.

        Its columns are `target`, and `value` or the four payoffs. `detection` and `min coverage`
        are optional, and types need `type` and `prior`. `columns` gives the heading for any of
        these, as in {"value": "Annual loss"}. The other options are those of `load_game`.
        """
        from .tables import read_targets

        options = Options(
            None, None, decimal, separator, sheet, encoding, range, drop, keep, columns, dash=dash
        )
        return SecurityGame(guards=guards, **read_targets(source, options))

    def __repr__(self) -> str:
        return f"<SecurityGame: {self.outline()}>"

    def outline(self) -> str:
        """Say how many targets, guards and types there are."""
        counts = [counted(len(self.targets), "target"), counted(self.guards, "guard")]
        if len(self.types) > 1:
            counts.append(f"{len(self.types)} types of attacker")
        return ", ".join(counts)

    @cached_property
    def attackers(self) -> tuple[Attacker, ...]:
        """The types of attacker, as the solvers read them."""
        priors = np.ones(1) if self.priors is None else self.priors / self.priors.sum()
        rows = (np.atleast_2d(getattr(self, name)) for name in TARGET_PAYOFFS)
        return tuple(
            Attacker(prior, reward, reward - caught, exposed, saved - exposed)
            for prior, caught, reward, saved, exposed in zip(priors.tolist(), *rows, strict=True)
        )

    @cached_property
    def budget(self) -> Budget:
        """The constraints on a plan, as the solvers read them."""
        # A target whose payoffs and bound are all 0 stands for no attack, and is never covered.
        is_nonzero = np.vstack([getattr(self, x) != 0 for x in (*TARGET_PAYOFFS, "min_coverage")])
        return Budget(self.busy_guards, self.min_coverage, is_nonzero.any(axis=0).astype(float))

    @property
    def busy_guards(self) -> int:
        """The most guards that can be on duty, since a second one adds nothing to a target."""
        return min(self.guards, len(self.targets))

    def even_spread(self) -> Array:
        """The coverage that treats all targets alike, except those whose `min_coverage` is more."""
        return self.budget.spread_evenly()

    def worth(
        self, coverage: ArrayLike, margin: float | None = 0.0, rationality: float | None = None
    ) -> float:
        """What a chance of cover for each target earns the defender, on average, in one attack.

        `best_coverage` describes the attacker's `margin` and `rationality`. To compare the
        result with a plan's `value`, pass the plan's `margin`. `coverage` may be below
        `min_coverage`.
        """
        chances, behaviour = self.checked_coverage(coverage), self.behaviour(margin, rationality)
        return sum(one.prior * one.worth(chances, *behaviour) for one in self.attackers) + 0.0

    def behaviour(
        self, margin: float | None, rationality: float | None
    ) -> tuple[float, float | None]:
        """Validate `margin` and `rationality`. If both are None, return the default margin."""
        if margin is None:
            margin = compute_default_margin(self.attackers) if rationality is None else 0.0
        margin = checks.number("margin", margin, 0)
        if rationality is None:
            return margin, None
        if margin:
            raise ValueError(
                "margin and rationality are two models of an attacker's mistakes; give only one"
            )
        rationality = checks.number("rationality", rationality, 0)
        if rationality * max(one.tie for one in self.attackers) > 1:
            raise ValueError(
                f"a rationality of {rationality:g} cannot be told from a perfect one; leave it out"
            )
        return margin, rationality

    def checked_coverage(self, coverage: ArrayLike) -> Array:
        """Check that the guards could give each target this chance of cover."""
        chances = validate_probabilities("coverage", coverage, self.targets)
        if chances.sum() > self.guards + (ROUNDED if self.guards else 0):
            raise ValueError(
                f"the coverage takes {chances.sum():.6g} guards, but the game has {self.guards}"
            )
        return chances

    def guarded_sets(self) -> list[tuple[int, ...]]:
        """List the defender's actions in `to_game`, or refuse a game that is too large."""
        n, k = len(self.targets), self.busy_guards
        # The sizes come from logarithms, as they may have a million digits.
        log_sets = (math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)) / math.log(10)
        sizes = len(self.types) * math.log10(n), log_sets
        if max(sizes) > math.log10(MOST_ACTIONS) or sum(sizes) > math.log10(MOST_CELLS):
            rows, columns = (f"{10**x:,.0f}" if x < 10 else f"about 10^{x:.0f}" for x in sizes)
            raise ValueError(
                f"as an ordinary game this has {rows} rows and {columns} columns; the limit is "
                f"{MOST_ACTIONS:,} of either, and {MOST_CELLS:,} cells. best_coverage solves it "
                "as it is"
            )
        return list(combinations(range(n), k))

    def to_game(self) -> Game:
        """Make the ordinary game, in which the defender picks a set of targets for all its guards.

        With types, an attacker's action is a target for each type, and payoffs are the means.
        """
        if self.min_coverage.any():
            raise ValueError(
                "an ordinary game cannot express min_coverage; best_coverage observes it, and "
                "dataclasses.replace(game, min_coverage=0).to_game() omits it"
            )
        sets, n = self.guarded_sets(), len(self.targets)
        covered = np.zeros((len(sets), n), bool)
        np.put_along_axis(covered, np.array(sets, np.intp), True, axis=1)
        picks = np.array(list(np.ndindex((n,) * len(self.types))))

        def mean(if_covered: Array, if_not: Array) -> Any:
            ends = map(np.atleast_2d, (if_covered, if_not))
            return sum(
                one.prior * np.where(covered, high, low).T[own]
                for one, own, high, low in zip(self.attackers, picks.T, *ends, strict=True)
            )

        return Game(
            mean(self.attacker_covered, self.attacker_uncovered),
            attacker_actions=[" / ".join(self.targets[i] for i in own) for own in picks],
            defender_actions=[" + ".join(self.targets[i] for i in own) or "none" for own in sets],
            name="security",
            defender_matrix=mean(self.defender_covered, self.defender_uncovered),
        )


def compute_default_margin(attackers: Sequence[Attacker]) -> float:
    """Return 5% of the payoff range of all types that have a prior above 0.

    The range omits huge penalties, each of which alone would make the margin wider than the
    other payoffs' range. It counts as 1 if all payoffs are equal, so that ties are still lost.
    """
    lowest, highest = math.inf, -math.inf
    for one in (one for one in attackers if one.prior):
        payoffs = np.array([one.reward - one.deterrence, one.reward])
        guaranteed, best = payoffs.max(axis=1).tolist()
        cutoff = guaranteed - max(best - guaranteed, typical(one.deterrence)) / MARGIN_FRACTION
        lowest, highest = min(lowest, payoffs[payoffs >= cutoff].min()), max(highest, best)
    # Twelve digits remove the rounding error: 0.05 * 3 is 0.15000000000000002.
    return float(f"{MARGIN_FRACTION * (highest - lowest or 1.0):.12g}")


def validate_probabilities(name: str, value: ArrayLike, targets: tuple[str, ...]) -> Array:
    """Return `value` as an array with a probability for each target."""
    array = checks.finite_array(name, value)
    if array.shape != (len(targets),):
        raise ValueError(f"{name} must have {len(targets)} chances, not shape {array.shape}")
    if shared_index([value]) not in (None, targets):
        raise ValueError(f"the {name}'s index must be the game's targets, in their order")
    if (is_invalid := abs(array - 0.5) > 0.5 + 1e-9).any():
        target, entry = checks.shown(targets[is_invalid.argmax()]), array[is_invalid.argmax()]
        raise ValueError(f"the {name} of {target} must be from 0 to 1, not {entry:g}")
    return array


def validate_min_coverage(value: ArrayLike, targets: tuple[str, ...], guards: int) -> Array:
    """Return read-only lower bounds, [target], for which `guards` suffices."""
    if not checks.finite_array("min_coverage", value).ndim:
        value = np.full(len(targets), value)
    bounds = validate_probabilities("min_coverage", value, targets).clip(0, 1)
    if (required := count_min_guards(bounds)) > guards:
        raise ValueError(
            f"min_coverage sums to {bounds.sum():.13g}, which needs {counted(required, 'guard')}, "
            f"but guards is {guards}; lower the bounds or add guards"
        )
    bounds.flags.writeable = False
    return bounds


def checked_payoffs(given: Mapping[str, ArrayLike], priors: Array | None) -> list[Array]:
    """Give the named arguments one shape, which is [target], or [type, target] with priors."""
    arrays = [checks.finite_array(name, value) for name, value in given.items()]
    fullest = max(arrays, key=np.ndim)
    if not fullest.ndim or not fullest.size:
        raise ValueError(
            "at least one of the payoffs must be a list, with a number for each target"
        )
    if priors is None and fullest.ndim > 1:
        raise ValueError("payoffs with a row for each type of attacker need priors")
    if priors is not None and len(priors) > 1 and fullest.ndim == 1:
        raise ValueError("priors are for types of attacker, so some payoffs need a row for each")
    shape = fullest.shape[-1:] if priors is None else (len(priors), fullest.shape[-1])
    for name, array in zip(given, arrays, strict=True):
        if array.shape not in ((), shape[-1:], shape):
            raise ValueError(f"{name} has shape {array.shape}, but the game's is {shape}")
    return [np.broadcast_to(array, shape) for array in arrays]


def shared_index(lists: Sequence[Any]) -> tuple[str, ...] | None:
    """Return the names in the index of any pandas Series, which must all have one index."""
    indexes = {tuple(own.index) for own in lists if hasattr(own, "iloc") and own.ndim == 1}
    if len(indexes) > 1:
        raise ValueError("all Series must have the same index, in the same order")
    return next((index for index in indexes if isinstance(index[0], str)), None)


def names(noun: str, labels: Labels, count: int) -> tuple[str, ...]:
    if labels is None:
        return tuple(f"{noun} {number}" for number in range(1, count + 1))
    found = checked_labels(f"{noun}s", labels, count)
    if len(set(found)) < count:
        raise ValueError(f"the {noun} {checks.shown(Counter(found).most_common(1)[0][0])} repeats")
    return found
