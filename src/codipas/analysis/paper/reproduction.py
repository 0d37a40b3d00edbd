"""Writes the figures, evaluates every claim, and writes the report in Markdown."""

import dataclasses
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

from codipas._common import checks
from codipas._common.atomic import PathLike, atomic_write
from codipas._common.progress import Progress, reporting

from . import example, fast_and_slow, figures, lemmas, mixed_pairs, properties, small_steps
from .claim import Claim, Match, MatchResults, total_rounds
from .figures import FIGURES, caption

INTRODUCTION = """\
# The paper, reproduced

Q. Zhu, H. Tembine and T. Başar, *Heterogeneous Learning in Zero-Sum Stochastic Games with
Incomplete Information*, arXiv:1103.2491. Made by `codipas paper --seed {seed}`.

**{tally}**

The game is the paper's intrusion example, and ε = 1/20, unless a row says otherwise. A claim holds
if each of its measurements is within its tolerance. “Not reached” is for a claim about the limit
that play has not met by the last round: a finite run cannot refute it. Where the printed text
fails, a row beside it tries the reading that works.
"""
ABOUT_FIGURES = """\
## Figures

Each figure has the attacker above the defender. On the left is the ODE. In the middle is sampled
play with small constant steps, on the ODE's clock. On the right is sampled play at the default
rates. Curves are medians, and bands span the quartiles. Time is logarithmic. Strategies start at
(1/3, 2/3) and estimates at 0. RL2 keeps no estimates, so CRL0, which plays exactly as RL2 does,
stands in for it.
"""


def markdown(sections: Mapping[str, Sequence[Claim]], seed: int) -> str:
    claims = [claim for section in sections.values() for claim in section]
    parts = [INTRODUCTION.format(seed=seed, tally=tally(claims))]
    for title, section in sections.items():
        head = "| Claim | The paper says | Measured | Tolerance | Verdict |\n" + "| --- " * 5 + "|"
        parts.append("\n".join([f"## {title}\n", head, *map(row, section), ""]))
    parts.append(ABOUT_FIGURES)
    parts += [
        f"![{caption(n)}](figure{n}.png)\n\n[PDF](figure{n}.pdf), [data](figure{n}.csv)\n"
        for n in FIGURES
    ]
    return "\n".join(parts)


def tally(claims: Iterable[Claim]) -> str:
    counts = Counter(claim.verdict for claim in claims)
    parts = "; ".join(f"{verdict}: {count}" for verdict, count in counts.most_common())
    return f"{counts.total()} claims. {parts.capitalize()}."


def row(claim: Claim) -> str:
    values = "; ".join(f"{check.quantity}: **{check.measured}**" for check in claim.checks)
    bounds = [check.tolerance for check in claim.checks]
    cells = (
        claim.name,
        claim.says,
        f"{claim.found} {values[:1].upper()}{values[1:]}.",
        f"{'; '.join(bounds if len(set(bounds)) > 1 else bounds[:1])}. {claim.reason}",
        claim.verdict if claim.holds else f"**{claim.verdict}**",
    )
    return f"| {' | '.join(cells)} |"


# Each has a TITLE, the MATCHES that it needs, and `claims`, which judges them once played.
SECTIONS = (example, properties, small_steps, lemmas, fast_and_slow, mixed_pairs)
# The drawing, and the ODEs behind the claims, take about as long as so many rounds on one core.
DRAWING, SOLVING = 10**9, 10**9


def reproduce(
    out: PathLike,
    *,
    seed: int = 0,
    threads: int | None = None,
    progress: Progress = None,
    figures_only: bool = False,
    on_figure: Callable[[int], object] | None = None,
) -> list[Claim]:
    """Write figure1 to figure4 as PNG, PDF and CSV, and then report.md, in the folder `out`.

    `threads` and `progress` are as in `simulate`. `on_figure` is called with each figure's number
    once it is written. Returns the rows of the report, of which `figures_only` makes none.
    """
    folder, seed = Path(out), checks.count("seed", seed, low=0)
    if threads is not None:
        checks.count("threads", threads)
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"out must be a folder, but {str(folder)!r} is not one")
    folder.mkdir(parents=True, exist_ok=True)
    with reporting(progress, "Reproducing the paper") as report:
        played = MatchResults(matches_for(figures_only), seed, threads, report)
        for number in figures.FIGURES:
            figures.write_figure(number, played, folder)
            if on_figure is not None:
                on_figure(number)
        if figures_only:
            return []
        sections = {section.TITLE: list(section.claims(played)) for section in SECTIONS}
    with atomic_write(folder / "report.md", text=True) as file:
        file.write(markdown(sections, seed))
    return [claim for claims in sections.values() for claim in claims]


def matches_for(figures_only: bool) -> list[Match]:
    parts = (figures,) if figures_only else (figures, *SECTIONS)
    return [match for part in parts for match in part.MATCHES]


def expected_seconds(seed: int, threads: int | None, figures_only: bool) -> float:
    """Estimate how long `reproduce` will take here, by timing a short match."""
    short = dataclasses.replace(figures.MATCHES[0], rounds=250_000, records=2)

    def seconds_per_round(threads: int | None) -> float:
        started = time.perf_counter()
        short.play(seed, threads, lambda _: None)
        return (time.perf_counter() - started) / total_rounds([short])

    seconds_per_round(threads)  # This one may have to compile.
    other_work = DRAWING if figures_only else DRAWING + SOLVING
    playing = total_rounds(matches_for(figures_only)) * seconds_per_round(threads)
    return playing + other_work * seconds_per_round(1)
