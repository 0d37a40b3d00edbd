"""`codipas solve`"""

import re
from collections.abc import Iterator
from dataclasses import fields
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from codipas._common import checks
from codipas._common.checks import Array
from codipas._common.reports import ReportTable
from codipas.analysis import (
    Equilibrium,
    logit_equilibrium,
    nash_equilibria,
    nash_equilibrium,
    saddle_point,
    stackelberg_equilibrium,
)
from codipas.analysis.plots import style
from codipas.analysis.plots.payoffs import figure_size, plot_payoffs
from codipas.cli import options, solutions
from codipas.cli.options import announce, takes_game
from codipas.cli.output import output_results, save_picture, say
from codipas.cli.solutions import GeneralSumAnswer, MarkovAnswer, figure
from codipas.envs import Game, MarkovGame
from codipas.games.cells import ROLES
from codipas.games.scales import without_noise
from codipas.games.seats import AnyGame
from codipas.io.long_table import ROUNDED, read_policy
from codipas.io.options import place_in, places_of
from codipas.solvers.commitment import Leader, firm_commitment
from codipas.solvers.logit import resolvable_epsilons
from codipas.solvers.nash import can_enumerate

FILE_NAMES = ("solution.csv", "solution.png")
EPSILON_HELP = "Give the logit equilibrium at this temperature, in payoff units."
MIX_HELP = "Score a strategy in use: a chance for each action, as in 0.3,0.7, or NAME=30%,…"
# A name may itself hold commas and equals signs.
NAMED = re.compile(r"(.*?=[^=,]*|.+)(?:,|$)")
POLICY_HELP = "Score a Markov policy in use: a table of state, action and probability."
Policy = Annotated[str | None, typer.Option(metavar="FILE", help=POLICY_HELP)]
Mix = Annotated[str | None, typer.Option(metavar="MIX", help=MIX_HELP)]


@takes_game
def command(
    game: AnyGame,
    epsilon: Annotated[float | None, typer.Option(metavar="E", help=EPSILON_HELP)] = None,
    as_json: options.AsJson = False,
    attacker_mix: Mix = None,
    defender_mix: Mix = None,
    out: Annotated[
        Path | None, options.out_option("Write solution.csv and solution.png here.")
    ] = None,
    overwrite: options.Overwrite = False,
    attacker_policy: Policy = None,
    defender_policy: Policy = None,
    context: typer.Context = None,  # type: ignore[assignment]  # Typer passes it.
) -> None:
    """Say how each side should play a game, and what that is worth.

    Example:
      codipas solve intrusion --defender-mix 50%,50% --out report
    """
    output = options.prepare_output(out, overwrite, FILE_NAMES, context.params)
    texts = {side: x for side, x in enumerate((attacker_mix, defender_mix)) if x is not None}
    files = {side: x for side, x in enumerate((attacker_policy, defender_policy)) if x is not None}
    if isinstance(game, MarkovGame):
        if epsilon or texts:
            raise ValueError(
                "--epsilon, --attacker-mix and --defender-mix do not apply to a Markov game; to "
                "score a policy, pass --attacker-policy FILE or --defender-policy FILE"
            )
        mixes = {side: read_policy(file, game, side) for side, file in files.items()}
    elif files:
        raise ValueError(
            f"a policy is for a Markov game, and {game.name!r} is not one; to score a strategy, "
            "pass --attacker-mix or --defender-mix"
        )
    else:
        resolvable_epsilons(game, epsilon or 0)
        mixes = {side: read_mix(game, ROLES[side], text) for side, text in texts.items()}
    announce(game, as_json)
    answer = solved(game, epsilon)
    output_results(
        as_json,
        output,
        build_document=partial(document, game, answer, epsilon, mixes),
        show_report=partial(report, game, answer, epsilon, mixes),
        write_files=partial(write, game, answer),
    )


def read_mix(game: Game, role: str, text: str) -> Array:
    """Read a strategy. It may be rounded, as in 33%,33%,33%, and may leave actions unnamed."""
    actions, option = getattr(game, f"{role}_actions"), f"--{role}-mix"
    chances, is_named = np.zeros(len(actions)), "=" in text
    parts = NAMED.findall(text) if is_named else text.split(",")
    if not is_named and len(parts) != len(actions):
        raise ValueError(
            f"{option} needs {len(actions)} chances, not {len(parts)}; put commas between them, "
            "or name the actions, as in NAME=30%,NAME=70%"
        )
    places = places_of(actions)
    for place, part in enumerate(parts):
        name, _, chance = (piece.strip() for piece in part.rpartition("="))
        at = place_in(places, name) if is_named else place
        if at is None:
            raise ValueError(f"{option}: {checks.unknown('action', name or chance, actions)}")
        try:
            number = float(Fraction(chance) if "/" in chance else chance.removesuffix("%"))
        except (ValueError, ArithmeticError):
            raise ValueError(f"{option}: {checks.shown(chance)} is not a chance") from None
        chances[at] += number / 100 if "%" in chance else number
    is_rounded = abs(chances.sum() - 1) <= ROUNDED
    return checks.distribution(option, chances / chances.sum() if is_rounded else chances)


def solved(game: AnyGame, epsilon: float | None) -> Equilibrium | GeneralSumAnswer | MarkovAnswer:
    if isinstance(game, MarkovGame):
        return solutions.solve_markov_game(game)
    if epsilon:
        return logit_equilibrium(game, epsilon)
    if game.constant is not None:
        return saddle_point(game)
    is_complete, strong = can_enumerate(game), stackelberg_equilibrium(game)
    nash = nash_equilibria(game) if is_complete else [nash_equilibrium(game)]
    return GeneralSumAnswer(nash, is_complete, strong, firm_commitment(game, strong))


def report(game: AnyGame, answer: Any, epsilon: float | None, mixes: dict[int, Array]) -> None:
    if isinstance(game, MarkovGame):
        solutions.show_markov_report(game, answer, mixes)
        return
    if isinstance(answer, GeneralSumAnswer):
        solutions.show_general_sum(game, answer)
        solutions.show_dominated(game, answer.commitment)
    else:
        solutions.show_pair(game, answer, epsilon)
        solutions.show_dominated(game, answer)
    for side in sorted(mixes, reverse=True):
        solutions.show_score(game, side, Leader(game, side).score(mixes[side]))


def keys_of(found: Equilibrium | None) -> dict[str, Any]:
    """Gather the fields of a solution that hold its numbers."""
    return {
        key.name: getattr(found, key.name) for key in (fields(found) if found else ()) if key.repr
    }


def document(
    game: AnyGame, answer: Any, epsilon: float | None, mixes: dict[int, Array]
) -> dict[str, Any]:
    """Gather what --json prints."""
    first = answer.nash[0] if isinstance(answer, GeneralSumAnswer) else answer
    if isinstance(answer, MarkovAnswer):
        first = answer.equilibrium
    keys = {"game": game.name, "epsilon": epsilon or 0.0, **keys_of(first)}
    keys |= {"attacker_actions": game.attacker_actions, "defender_actions": game.defender_actions}
    if isinstance(game, MarkovGame):
        return keys | solutions.own_keys(game, answer, mixes)
    if isinstance(answer, GeneralSumAnswer):
        keys["equilibria"] = list(map(keys_of, answer.nash))
        keys |= {"complete": answer.is_complete, "stackelberg": keys_of(answer.stackelberg)}
        keys["commitment"] = keys_of(answer.commitment)
        if not answer.is_complete:
            say("This game is too large to list every Nash equilibrium, so one is given.")
    keys["dominated"] = {
        role: [{"action": worse, "by": better} for worse, better in beaten.items()]
        for role, beaten in zip(ROLES, solutions.dominated_actions(game), strict=True)
    }
    for side, mix in mixes.items():
        keys[f"{ROLES[side]}_mix"] = {"strategy": mix, **Leader(game, side).score(mix)._asdict()}
    return keys


def solution_rows(game: Game, named: dict[str, Equilibrium]) -> Iterator[list[Any]]:
    sides = solutions.Side(game, 0), solutions.Side(game, 1)
    for name, found in named.items():
        for side, earned in zip(sides, solutions.action_payoffs(game, found), strict=True):
            total, chances = found.payoffs[side.index], side.strategy(found)
            for action, chance, payoff in zip(side.labels[0], chances, earned, strict=True):
                payoffs = without_noise([payoff, total], side.size)
                yield [name, side.role, action, *map(figure, (chance, *payoffs))]


def write(game: AnyGame, answer: Any, out: Path) -> None:
    if isinstance(game, MarkovGame):
        pairs = solutions.solutions_of(game, answer)
        table, panels = solutions.solution_table(game, pairs), list[Any](pairs.values())
    else:
        if isinstance(answer, GeneralSumAnswer):
            named = solutions.numbered(answer.nash) | {answer.commitment.name: answer.commitment}
            panels = [[answer.commitment, *answer.nash]]
        else:
            named, panels = {answer.name.removesuffix(" equilibrium"): answer}, [answer]
        headings = "player", "action", "probability", "action's payoff", "player's payoff"
        table = ReportTable(["solution", *headings], solution_rows(game, named))
    table.write_csv(out / "solution.csv", byte_order_mark=True)

    def draw() -> Any:
        width, height = figure_size(game)
        picture = style.blank_figure(width * len(panels), height)
        for place, drawn in enumerate(panels, 1):
            ax = plot_payoffs(game, drawn, ax=picture.add_subplot(1, len(panels), place))
        return ax

    save_picture(out / "solution.png", draw)
