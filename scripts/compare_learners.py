"""Compares the learners on the held-out games: the table and figure of docs/which-learner.md."""

import argparse
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from game_families import held_out_games

from codipas._common.checks import Array
from codipas._common.labels import printable
from codipas.analysis import saddle_point
from codipas.analysis.plots import save_figure, style
from codipas.envs import Game, load_game
from codipas.runner import Result, simulate

# CRL0 plays exactly as RL2 does: it only keeps estimates as well.
RIVALS = ("crl1", "crl2", "rl2", "rl3", "exp3ix", "tsallis_inf")
LEARNERS = (*RIVALS, "anchored")
# Below this a gap is rounding error, and a gap of 0 would swallow a geometric mean.
SOLVED = 1e-12


class Scores(NamedTuple):
    """One game's figures, all as shares of its payoff range."""

    game: Game
    last: Array  # (learners, records): the median exploitability in self-play
    average: Array  # the same for the average strategies
    worst_match: float  # Anchored's mean payoff less the value, at its worst over rivals and roles
    shortfall: float  # its last strategy below the best response to uniform play, in its worse role

    @property
    def is_mixed(self) -> bool:
        matrix = self.game.matrix
        return bool(matrix.min(axis=1).max() < matrix.max(axis=0).min())


def score(game: Game, match: Callable[..., Result]) -> Scores:
    width, value = float(np.ptp(game.payoff_range)) or 1.0, saddle_point(game).value
    own = [match(game, name, name) for name in LEARNERS]
    last = np.median([result.exploitability[:, 1:] for result in own], axis=1)
    average = np.median([result.average_exploitability[:, 1:] for result in own], axis=1)
    margins = []
    for rival in RIVALS:
        margins.append(match(game, "anchored", rival).attacker.mean_payoff[:, -1].mean() - value)
        margins.append(value - match(game, rival, "anchored").attacker.mean_payoff[:, -1].mean())
    responses = [
        (match(game, "anchored", "fixed").attacker, game.matrix.mean(axis=1)),
        (match(game, "fixed", "anchored").defender, -game.matrix.mean(axis=0)),
    ]
    shortfall = max(u.max() - (player.strategy[:, -1] @ u).mean() for player, u in responses)
    gaps = (np.maximum(gap / width, SOLVED) for gap in (last, average))
    return Scores(game, *gaps, min(margins) / width, shortfall / width)


def geometric_mean(values: Sequence[Array]) -> Array:
    return np.exp(np.log(values).mean(axis=0))


def two_digits(number: float) -> str:
    return f"{number:.0e}".replace("e-0", "e-") if number < 1e-3 else f"{number:#.2g}".rstrip(".")


def row(cells: Iterable[str]) -> str:
    return f"| {' | '.join(cells)} |"


def gap_cells(gaps: Array) -> list[str]:
    """Each learner's gap in per cent, the least in bold; then Anchored's over CRL1's."""
    cells = [two_digits(100 * gap) if gap < 0.995 else "100" for gap in gaps]
    cells[gaps.argmin()] = f"**{cells[gaps.argmin()]}**"
    return [*cells, two_digits(gaps[-1] / gaps[LEARNERS.index("crl1")])]


def game_row(scores: Scores) -> str:
    name = printable(Path(scores.game.name).stem).replace("|", r"\|")
    title = "{}, {}×{}".format(name, *scores.game.shape) + ("" if scores.is_mixed else " (pure)")
    duels = [f"{100 * scores.worst_match:+z.2f}", f"{100 * scores.shortfall:z.2f}"]
    return row([title, *gap_cells(scores.last[:, -1]), *duels])


def mean_rows(scores: Sequence[Scores]) -> list[str]:
    mixed = [one for one in scores if one.is_mixed]
    means = {
        f"all {len(scores)} games": [one.last for one in scores],
        f"the {len(mixed)} mixed games": [one.last for one in mixed],
        "mixed, average strategy": [one.average for one in mixed],
    }
    return [
        row([f"*Geometric mean: {title}*", *gap_cells(geometric_mean(gaps)[:, -1]), "", ""])
        for title, gaps in means.items()
    ]


def draw(scores: Sequence[Scores], records: Array, path: Path) -> None:
    mixed = [one for one in scores if one.is_mixed]
    figure = style.blank_figure(8.6, 3.8)
    for ax, kind in zip(figure.subplots(1, 2, sharey=True), ("last", "average"), strict=True):
        curves = 100 * geometric_mean([getattr(one, kind) for one in mixed])
        for index, (name, curve) in enumerate(zip(LEARNERS, curves, strict=True)):
            emphasis = {"color": style.INK, "linewidth": 2.4} if name == "anchored" else {}
            ax.loglog(records, curve, label=name, **style.series(index) | emphasis)
        ax.set(title=f"{kind} strategy", xlabel="round")
        ax.yaxis.set_major_formatter("{x:g}")
        style.dress(ax)
    figure.axes[0].set_ylabel("exploitability, % of the payoff range")
    style.legend_beside(figure.axes[1])
    save_figure(figure, path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("games", nargs="*", help="more games, as files or built-in names")
    parser.add_argument("--rounds", type=int, default=100_000)
    parser.add_argument("--runs", type=int, default=64)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int)
    parser.add_argument("--figure", type=Path, default=Path("results/learners.png"))
    options = parser.parse_args()
    if options.rounds < 100 or options.runs < 1 or options.seed < 0:
        parser.error("it needs 100 or more --rounds, 1 or more --runs, and a --seed from 0")
    try:
        games = [*held_out_games(), *map(load_game, options.games)]
    except ValueError as error:
        parser.error(str(error))

    records = np.unique(np.geomspace(100, options.rounds, 31).round().astype(int))
    settings = {name: getattr(options, name) for name in ("rounds", "runs", "seed", "threads")}
    match = partial(simulate, records=records, **settings)
    print(row(["Game", *LEARNERS, "÷ crl1", "Worst match", "Shortfall"]))
    print(row(["---", *["---:"] * (len(LEARNERS) + 3)]))
    scores = []
    for game in games:
        scores.append(score(game, match))
        print(game_row(scores[-1]), flush=True)
    print(*mean_rows(scores), sep="\n")
    draw(scores, records, options.figure)


if __name__ == "__main__":
    main()
