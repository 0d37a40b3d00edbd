"""The reports of `codipas solve`: first for matrix games, then for Markov games.

Each gives the advice in words, and then its tables. The defender, whom most users advise, comes
before the attacker.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress, zip_longest
from typing import Any

import numpy as np

from codipas._common.checks import Array
from codipas._common.labels import counted, format_list, number_format, number_text
from codipas._common.reports import ReportTable
from codipas.analysis import nash_equilibrium, safest_strategy
from codipas.envs import Game, MarkovGame
from codipas.games import decisions
from codipas.games.cells import ROLES, cells_of
from codipas.games.scales import HUGE, NOISE, origin_of, size_of, spread, with_ties, without_noise
from codipas.games.seats import AnyGame
from codipas.solvers.commitment import Leader, SafestStrategy, Score, pair_totals, score_policy
from codipas.solvers.dominance import dominated, preferences
from codipas.solvers.equilibrium import (
    COMMITMENT,
    MOST_PLACES,
    Equilibrium,
    MarkovEquilibrium,
    is_short,
    markov_equilibrium_of,
    padded,
    shares,
    unpadded,
)
from codipas.solvers.nash import NoEquilibriumError

from .output import WIDEST_LABEL, fitted, say, show, show_table

MOST_NAMED, MOST_EQUILIBRIA = 6, 12
EVERYTHING = "--out and --json have them all"
MOST_STATES = 20
SAFEST = "safest policies and their guarantees"


@dataclass(frozen=True)
class GeneralSumAnswer:
    """The solutions of a general-sum game. `is_complete` says whether `nash` lists them all."""

    nash: list[Equilibrium]
    is_complete: bool
    stackelberg: Equilibrium
    commitment: Equilibrium


class Side:
    """Writes one side's actions, strategies and payoffs.

    Args:
        totals: The numbers to be written, if they are not single payoffs.
    """

    def __init__(self, game: AnyGame, index: int, totals: Array | None = None) -> None:
        cells = cells_of(game)
        payoffs = with_ties(cells.means(index))
        self.index, self.role, self.labels = index, ROLES[index], cells.action_labels[index]
        self.size = size_of(payoffs)
        # Beside a huge penalty, even a tiny chance can matter.
        others = with_ties(cells.means(1 - index))
        stakes = max(np.ptp(payoffs) / self.size, np.ptp(others) / spread(others), 1)
        self.least_chance = NOISE / stakes
        shown = payoffs if totals is None else totals
        reach = 10 * HUGE * max(self.size, spread(shown))
        ordinary = shown[abs(shown - origin_of(shown)) <= reach]
        self.form = number_format((float(ordinary.min()), float(ordinary.max())))
        if totals is not None and np.ptp(totals) <= 1e-6 * self.size:
            self.form = "z,.6g"

    def payoff(self, value: float) -> str:
        """Write a payoff to a precision that a huge penalty does not coarsen."""
        value = float(without_noise(value, self.size))
        return "0" if value == 0 else format(value, self.form)

    def clean(self, chances: Array) -> Array:
        """Drop the chances that are only rounding."""
        return np.where(chances > self.least_chance, chances, 0.0)

    def strategy(self, found: Equilibrium) -> Array:
        return self.clean(getattr(found, self.role))

    def quoted(self) -> list[str]:
        return [f'"{label}"' for label in fitted(self.labels[0], WIDEST_LABEL)]

    def in_words(self, found: Equilibrium) -> str:
        mix = shares(self.quoted(), self.strategy(found))
        if len(mix) == 1:
            return f"always play {mix[0][0]}"
        return "pick at random: " + listed([f"{action} {share}" for action, share in mix])

    def show_actions(
        self, solutions: Sequence[Equilibrium], columns: dict[str, list[str]], *last: list[str]
    ) -> None:
        """Show a row for each action that a solution plays, and fold the others into a line."""
        is_used = np.any([self.strategy(found) for found in solutions], axis=0)
        rows = compress(zip(self.labels[0], *columns.values(), strict=True), is_used)
        show()
        show_table(ReportTable([self.role, *columns], [*rows, *last]))
        if not is_used.all():
            show(f"Not played: {listed(list(compress(self.quoted(), ~is_used)))}.")


def action_payoffs(game: Game, found: Equilibrium) -> tuple[Array, Array]:
    """Find what each action earns against the other side's strategy."""
    return game.matrix @ found.defender, found.attacker @ game.defender_matrix


def figure(number: float) -> str:
    """Write the 15 digits that a spreadsheet keeps."""
    return f"{number:z.15g}"


def listed(items: Sequence[str]) -> str:
    return format_list(items, MOST_NAMED)


def show_pair(game: Game, found: Equilibrium, epsilon: float | None) -> None:
    """Show a saddle point, or with `epsilon` a logit equilibrium."""
    attacker, defender = Side(game, 0), Side(game, 1)
    worth = f"value {attacker.payoff(found.value)}"
    if game.constant is None:
        worth = f"payoffs {attacker.payoff(found.value)} and {defender.payoff(found.payoffs[1])}"
    if epsilon:
        gap = attacker.payoff(found.exploitability)
        show(f"Logit equilibrium at epsilon {epsilon:g}: {worth}, exploitability {gap}")
    else:
        for side, other in ((defender, attacker), (attacker, defender)):
            show(
                f"The {side.role} should {side.in_words(found)}. That guarantees it an average "
                f"payoff of at least {side.payoff(found.payoffs[side.index])}, whatever the "
                f"{other.role} does."
            )
        show()
        show(f"Saddle point: {worth}")
    for side in (defender, attacker):
        chances = [f"{chance:.6f}" for chance in side.strategy(found)]
        earned = list(map(side.payoff, action_payoffs(game, found)[side.index]))
        side.show_actions([found], {"probability": chances, "payoff": earned})


def show_general_sum(game: Game, answer: GeneralSumAnswer) -> None:
    """Show the defender's commitment, and the Nash equilibria beside it."""
    attacker, defender, firm, nash = Side(game, 0), Side(game, 1), answer.commitment, answer.nash
    which = "its best Nash equilibrium" if len(nash) > 1 else "the Nash equilibrium below"
    show(
        f"If the attacker can watch it first, the defender should {defender.in_words(firm)}. The "
        f"attacker then does best to {attacker.in_words(firm)}, and the defender's average payoff "
        f"is {defender.payoff(firm.payoffs[1])}, against "
        f"{defender.payoff(max(found.payoffs[1] for found in nash))} in {which}."
    )
    show(cost_of_ties(game, answer.stackelberg, attacker, defender))
    show()
    if answer.is_complete:
        count = f"{len(nash):,} extreme Nash {'equilibria' if len(nash) > 1 else 'equilibrium'}"
        show(f"The defender's commitment, and {count}")
    else:
        show("This game is too large to list every Nash equilibrium, so here is one of them.")
    if len(nash) > MOST_EQUILIBRIA:
        show(f"The first {MOST_EQUILIBRIA} are shown; {EVERYTHING}.")
    shown = {firm.name: firm} | numbered(nash[:MOST_EQUILIBRIA])
    for side in (defender, attacker):
        columns = {name: chance_column(side.strategy(found)) for name, found in shown.items()}
        total = ["(payoff)", *(side.payoff(found.payoffs[side.index]) for found in shown.values())]
        side.show_actions(list(shown.values()), columns, total)


def numbered(nash: list[Equilibrium]) -> dict[str, Equilibrium]:
    return {f"Nash {number}": found for number, found in enumerate(nash, 1)}


def chance_column(strategy: Array) -> list[str]:
    places = MOST_PLACES if is_short(strategy) and not is_short(strategy, 4) else 4
    return [f"{chance:.{places}f}" if chance else "0" for chance in strategy]


def cost_of_ties(game: Game, strong: Equilibrium, attacker: Side, defender: Side) -> str:
    """Say what the attacker's worst tie would cost the Stackelberg equilibrium."""
    worst = Leader(game, 1).worst_reply(strong.defender)
    hoped = defender.payoff(strong.payoffs[1])
    feared = defender.payoff(game.defender_matrix[worst] @ strong.defender)
    if hoped == feared:
        return "That payoff holds however the attacker settles a tie."
    return (
        "That payoff holds however the attacker settles a tie, so do not round the chances. The "
        f"exact Stackelberg equilibrium earns {hoped} only if a tie goes the defender's way. It "
        f"earns {feared} at the worst tie, where the attacker plays {attacker.quoted()[worst]}."
    )


def dominated_actions(game: Game) -> list[dict[int, int]]:
    """For each side, map each dominated action to one that beats it."""
    attackers, defenders = preferences(game)
    return [dominated(attackers), dominated(defenders.T)]


def show_dominated(game: Game, advice: Equilibrium) -> None:
    for index, beaten in reversed(list(enumerate(dominated_actions(game)))):
        if beaten:
            side = Side(game, index)
            names = side.quoted()
            pairs = listed([f"{names[worse]} (by {names[k]})" for worse, k in beaten.items()])
            show()
            show(f"The {side.role}'s dominated actions, never better than another: {pairs}.")
            if index and advice.name == COMMITMENT and advice.defender[list(beaten)].any():
                show("A commitment can still gain by such an action, as it sways the attacker.")


def show_score(game: Game, index: int, scored: Score) -> None:
    side, other = Side(game, index), Side(game, 1 - index)
    reply, safest = other.quoted()[scored.best_reply], "Optimal play"
    if game.constant is None:
        reply += f", which leaves the {side.role} {side.payoff(scored.against_best_reply)}"
        safest = "Its safest strategy"
    show()
    show(
        f"The {side.role}'s given mix guarantees it {side.payoff(scored.guarantee)}. The "
        f"{other.role}'s best reply is {reply}. {safest} would add "
        f"{side.payoff(scored.best_guarantee - scored.guarantee)} to that guarantee."
    )


@dataclass(frozen=True)
class MarkovAnswer:
    """An equilibrium, if one was found, and in a general-sum game each side's safest policy."""

    equilibrium: MarkovEquilibrium | None
    safest: tuple[SafestStrategy, ...] = ()

    def best_guarantee(self, side: int) -> float:
        if self.equilibrium is not None and not self.safest:
            return self.equilibrium.payoffs[side]
        return self.safest[side].guarantee


def solve_markov_game(game: MarkovGame) -> MarkovAnswer:
    if game.constant is not None:
        return MarkovAnswer(nash_equilibrium(game))
    if seem_losses(game):
        say(
            "The defender's payoffs are never negative, and are high where the attacker gains "
            "most. If they are losses, give them, as positive numbers, the heading 'defender loss'."
        )
    safest = tuple(safest_strategy(game, role) for role in ROLES)
    try:
        return MarkovAnswer(nash_equilibrium(game), safest)
    except NoEquilibriumError as error:
        say(f"Only the safest policy is given: {error.args[0]}.")
        return MarkovAnswer(None, safest)


def seem_losses(game: MarkovGame) -> bool:
    attackers, defenders = map(cells_of(game).means, (0, 1))
    return bool(defenders.min() >= 0 and defenders[attackers.argmax()] > defenders.mean())


def show_markov_report(game: MarkovGame, answer: MarkovAnswer, policies: dict[int, Array]) -> None:
    found = answer.equilibrium
    totals = [np.asarray(safest.state_guarantee) for safest in answer.safest]
    if found is not None:
        totals = [found.values, found.defender_values if answer.safest else found.values]
    attacker, defender = sides = Side(game, 0, totals[0]), Side(game, 1, totals[1])
    if answer.safest:
        show_safest(game, answer.safest[1], defender)
    if found is not None and answer.safest:
        show_nash(game, found, attacker, defender)
    elif found is not None:
        show_saddle_point(game, found, attacker, defender)
    for side in sorted(policies, reverse=True):
        show_policy_score(game, answer, policies[side], sides[side], sides[1 - side])
    if len(policies) == 2:
        attackers, defenders = given_payoffs(game, policies)
        show()
        show(
            "If both play their given policies, the defender expects "
            f"{defender.payoff(defenders)} from the start, and the attacker "
            f"{attacker.payoff(attackers)}."
        )


def show_saddle_point(
    game: MarkovGame, found: MarkovEquilibrium, attacker: Side, defender: Side
) -> None:
    written = attacker.payoff
    show(
        "In each state, each side should pick at random with the chances below. From the start, "
        f"that guarantees the defender an expected total of at least {written(found.payoffs[1])}, "
        f"and the attacker {written(found.value)}. Best replies would gain at most "
        f"{number_text(float(found.state_exploitability.max()), 2)} in any state."
    )
    show()
    show(f"Saddle point: value {written(found.value)} from the start")
    mixes = {defender: found.defender, attacker: found.attacker}
    show_states(game, mixes, "value", found.values, attacker)


def show_safest(game: MarkovGame, safest: SafestStrategy, defender: Side) -> None:
    show(
        "The defender's safest policy assumes nothing of the attacker. Whatever that does, even to "
        "hurt the defender at a loss to itself, the defender's expected total from the start is at "
        f"least {defender.payoff(safest.guarantee)}."
    )
    least = np.asarray(safest.state_guarantee)
    show_states(game, {defender: safest.strategy}, "guarantee", least, defender)


def show_nash(game: MarkovGame, found: MarkovEquilibrium, attacker: Side, defender: Side) -> None:
    least = game.start @ decisions.guarantees(cells_of(game), 1, padded(game, 1, found.defender))
    show()
    show(
        "A Nash equilibrium assumes that the attacker seeks its own payoffs as given, and plays "
        "its part below. Then neither side gains by changing alone. From the start the defender "
        f"expects {defender.payoff(found.payoffs[1])} and the attacker "
        f"{attacker.payoff(found.value)}. If the attacker plays otherwise, this policy guarantees "
        f"the defender {defender.payoff(float(least))}. The game may have other equilibria."
    )
    show_states(game, {defender: found.defender}, "its value", found.defender_values, defender)
    show_states(game, {attacker: found.attacker}, "its value", found.values, attacker)


def show_states(
    game: MarkovGame,
    mixes: Mapping[Side, Sequence[Array]],
    heading: str,
    totals: Array,
    owner: Side,
    rest: str = EVERYTHING,
) -> None:
    """Show a line for each action in play, and the `totals`, which are `owner`'s.

    Of many states, take the start and an even spread.
    """
    n = game.n_states
    chosen = {*np.linspace(0, n - 1, min(n, MOST_STATES)).round().astype(int).tolist()}
    chosen.add(int(game.start.argmax()))
    if len(chosen) < n:
        ends = f"{owner.payoff(totals.min())} to {owner.payoff(totals.max())}"
        show(f"Values run from {ends}. {len(chosen)} of {n:,} states are shown; {rest}.")
    rows: list[Sequence[object]] = []
    for s in sorted(chosen):
        lines = [mix_lines(side.labels[s], side.clean(mix[s])) for side, mix in mixes.items()]
        rows += zip_longest([game.states[s]], *lines, [owner.payoff(totals[s])])
    headings = ["state", *(side.role for side in mixes), heading]
    show()
    show_table(ReportTable(headings, rows, label_columns=1 + len(mixes)))


def mix_lines(actions: Sequence[str], strategy: Array) -> list[str]:
    lines = [f"{share:>6} {action}" for action, share in shares(actions, strategy)]
    if len(lines) > MOST_NAMED:
        lines[MOST_NAMED:] = [f"{'':6} and {counted(len(lines) - MOST_NAMED, 'other')}"]
    return lines


def show_policy_score(
    game: MarkovGame, answer: MarkovAnswer, policy: Array, side: Side, other: Side
) -> None:
    scored = score_policy(game, side.index, policy, answer.best_guarantee(side.index))
    safest = "Its safest policy" if game.constant is None else "Optimal play"
    show()
    show(
        f"The {side.role}'s given policy guarantees it {side.payoff(scored.guarantee)} from the "
        f"start. {safest} would add {side.payoff(scored.best_guarantee - scored.guarantee)} to "
        f"that. The {other.role}'s best reply, below, leaves the {side.role} "
        f"{side.payoff(scored.against_best_reply)}."
    )
    reply = np.eye(game.shape[other.index])[scored.best_reply]
    totals = pair_totals(game, side.index, policy, reply)
    mixes, rest = {other: unpadded(game, other.index, reply)}, "--json has every reply"
    show_states(game, mixes, f"{side.role}'s value", totals, side, rest)


def given_payoffs(game: MarkovGame, policies: dict[int, Array]) -> list[float]:
    """Find each side's total from the start, when both play their given policies."""
    totals = (pair_totals(game, side, policies[side], policies[1 - side]) for side in (0, 1))
    return [float(game.start @ own) for own in totals]


def own_keys(game: MarkovGame, answer: MarkovAnswer, policies: dict[int, Array]) -> dict[str, Any]:
    """Gather what --json prints beside the equilibrium."""
    keys: dict[str, Any] = {"states": game.states}
    if answer.safest:
        keys["safest"] = dict(zip(ROLES, map(vars, answer.safest), strict=True))
    for side, policy in policies.items():
        scored = score_policy(game, side, policy, answer.best_guarantee(side))._asdict()
        keys[f"{ROLES[side]}_policy"] = {"strategy": unpadded(game, side, policy), **scored}
    if len(policies) == 2:
        keys["given_payoffs"] = given_payoffs(game, policies)
    return keys


def solutions_of(game: MarkovGame, answer: MarkovAnswer) -> dict[str, MarkovEquilibrium]:
    """List what is written and drawn. The safest policies make a pair, valued by guarantees."""
    named = {}
    if answer.safest:
        f, g = (padded(game, side, own.strategy) for side, own in enumerate(answer.safest))
        least = [np.asarray(own.state_guarantee) for own in answer.safest]
        gaps = decisions.gaps(cells_of(game), f, g)
        named["safest"] = markov_equilibrium_of(game, (f, g), least, gaps, SAFEST)
    if answer.equilibrium is not None:
        named["Nash"] = answer.equilibrium
    return named


def solution_table(game: MarkovGame, named: dict[str, MarkovEquilibrium]) -> ReportTable:
    sides = Side(game, 0), Side(game, 1)
    headings = ["state", "player", "action", "probability"]

    def rows(found: MarkovEquilibrium) -> Iterator[list[Any]]:
        values = found.values, found.defender_values if game.constant is None else found.values
        for s, state in enumerate(game.states):
            for side, totals in zip(sides, values, strict=True):
                chances = side.clean(getattr(found, side.role)[s])
                for action, chance in zip(side.labels[s], chances, strict=True):
                    yield [state, side.role, action, figure(chance), figure(totals[s])]

    if game.constant is not None:
        return ReportTable([*headings, "attacker's value"], rows(named["Nash"]))
    both = ([name, *row] for name, found in named.items() for row in rows(found))
    return ReportTable(["solution", *headings, "player's value"], both)
