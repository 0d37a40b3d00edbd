"""Reproduces Figure 1 of Ito, Luo, Tsuchiya and Wu (2025), arXiv:2502.17625.

Tsallis-INF and Exp3 each play themselves on a game that depends on the horizon T. The set-up is
that of the authors' notebook, Exp_regret_cbrt.ipynb in EtaoinWu/instance-dependent-game-learning.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np

from codipas._common.checks import Array
from codipas.agents import Agent, Exp3IX, TsallisINF
from codipas.analysis.plots import save_figure, style
from codipas.envs import Bernoulli, Game
from codipas.runner import simulate


class Line(NamedTuple):
    """ln regret = intercept + slope · ln T. The slope's 95% interval is ± margin."""

    slope: float
    intercept: float
    margin: float

    def at(self, horizon: Array | int) -> Array:
        return np.exp(self.intercept + self.slope * np.log(horizon))


LEARNERS = {
    "Tsallis-INF": TsallisINF(step_size=2),
    "Exp3": Exp3IX(step_size=2, implicit_exploration=0),
}
# The regressions that the notebook prints.
PUBLISHED = {"Tsallis-INF": Line(0.3799, 1.9364, 0.005), "Exp3": Line(0.5145, 1.0661, 0.0025)}


def game_for(horizon: int) -> Game:
    """The authors' row player minimises, and our attacker maximises: hence the minus sign."""
    e = horizon ** (-1 / 3)
    return Game(-np.array([[0, 3 * e], [1 - e, 2 * e]]), Bernoulli(-1, 1))


def horizons_to(longest: int) -> Array:
    """The authors' grid, from 100 on: even steps in log T, in √T and in T, merged."""
    grids = [
        np.geomspace(1, longest, 128),
        np.linspace(0, np.sqrt(longest - 1), 16) ** 2 + 1,
        np.linspace(1, longest, 16),
    ]
    merged = np.unique(np.concatenate(grids).round())
    return merged[merged >= 100]


def regrets(agent: Agent, horizon: int, runs: int, seed: int, threads: int | None) -> Array:
    """Both players' regrets, summed, on the strategies played: T times the average's gap."""
    result = simulate(game_for(horizon), agent, agent, horizon, runs, seed, threads, records=2)
    return horizon * result.average_exploitability[:, -1]


def fit(horizons: Array, samples: Array) -> Line:
    """Least squares through every run, with each horizon's own variance in the margin."""
    x, y = np.log(horizons), np.log(samples)
    weights = (x - x.mean()) / ((x - x.mean()) ** 2).sum()
    slope = weights @ y.mean(axis=1)
    variance = weights**2 @ y.var(axis=1, ddof=1) / y.shape[1]
    return Line(slope, y.mean() - slope * x.mean(), 1.96 * np.sqrt(variance))


def draw(horizons: Array, samples: dict[str, Array], path: Path) -> None:
    ax = style.blank_figure().add_subplot(xscale="log", yscale="log", xlabel="horizon T")
    published = np.array([1e5, 1e7])
    for index, (name, runs) in enumerate(samples.items()):
        look = style.series(index)
        ax.plot(horizons, np.exp(np.log(runs).mean(axis=1)), label=name, **look)
        band = np.quantile(runs, [0.1, 0.9], axis=1)
        ax.fill_between(horizons, *band, color=look["color"], **style.BAND)
        ax.plot(published, PUBLISHED[name].at(published), **style.MEAN_FIELD)
    style.add_key(ax, "10–90% of runs", color=style.MUTED, alpha=0.25, linewidth=7)
    style.add_key(ax, "published fit", **style.MEAN_FIELD)
    ax.set_ylabel("regret of both players (geometric mean)")
    style.dress(ax)
    style.legend_beside(ax)
    save_figure(ax, path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--longest", type=int, default=10**7, help="the last horizon")
    parser.add_argument("--runs", type=int, default=64, help="per horizon; the authors made 512")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int)
    parser.add_argument("--figure", type=Path, default=Path("results/ito.png"))
    options = parser.parse_args()
    if options.longest < 1000 or options.runs < 2 or options.seed < 0:
        parser.error("a fit needs --longest of 1000 or more, 2 or more --runs, and a --seed from 0")

    horizons = horizons_to(options.longest)
    fitted, middle = horizons >= options.longest / 100, options.longest // 10
    print(f"Fitted to {fitted.sum()} horizons from {horizons[fitted][0]:,.0f} on.\n")
    print(f"| Learner | Slope | Published | Regret at T = {middle:,} | Published fit |")
    print("| --- | ---: | ---: | ---: | ---: |")
    seeds = np.random.SeedSequence(options.seed).generate_state(len(horizons)).tolist()
    samples = {}
    for name, agent in LEARNERS.items():
        samples[name] = np.array(
            [
                regrets(agent, int(horizon), options.runs, seed, options.threads)
                for horizon, seed in zip(horizons, seeds, strict=True)
            ]
        )
        lines = fit(horizons[fitted], samples[name][fitted]), PUBLISHED[name]
        slopes = [f"{line.slope:.4f} ± {line.margin:.4f}" for line in lines]
        levels = [f"{line.at(middle):,.0f}" for line in lines]
        print(f"| {' | '.join([name, *slopes, *levels])} |", flush=True)
    draw(horizons, samples, options.figure)


if __name__ == "__main__":
    main()
