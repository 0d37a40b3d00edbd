"""`codipas paper`"""

from pathlib import Path
from typing import Annotated

import typer

from codipas._common.reports import ReportTable
from codipas.cli import options
from codipas.cli.output import load_matplotlib, say, show, show_table

FILE_NAMES = (
    *(f"figure{number}.{suffix}" for number in range(1, 5) for suffix in ("png", "pdf", "csv")),
    "report.md",
)


def command(
    context: typer.Context,
    out: Annotated[Path, options.out_option("Write report.md and Figures 1 to 4 here.")],
    overwrite: options.Overwrite = False,
    seed: Annotated[int, options.count_option("The seed of all sampled play.", least=0)] = 0,
    threads: options.Threads = None,
    figures_only: Annotated[
        bool, options.make_option("Skip the claims, which take most of the time.", "--figures-only")
    ] = False,
) -> None:
    """Redraw the paper's figures and check its claims.

    Example:
        codipas paper --out paper --figures-only
    """
    # Imported here, so that the other commands do not wait for it.
    from codipas.analysis.paper.reproduction import expected_seconds, reproduce, tally

    output = options.prepare_output(out, overwrite, FILE_NAMES, context.params)
    load_matplotlib()
    seconds = expected_seconds(seed, threads, figures_only)
    hint = "" if figures_only else " The figures come first; --figures-only stops there."
    say(f"This will take about {rounded(seconds)}.{hint}")
    with output.open_destination() as directory:
        claims = reproduce(
            directory,
            seed=seed,
            threads=threads,
            figures_only=figures_only,
            on_figure=lambda number: say(f"Drew figure {number} in {directory}"),
        )
    if figures_only:
        return
    rows = []
    for claim in claims:
        rows.append((claim.name, claim.verdict, "", ""))
        rows += [(f"  {c.quantity}", "", c.measured, c.tolerance) for c in claim.checks]
    show_table(ReportTable(("claim", "verdict", "measured", "tolerance"), rows, label_columns=2))
    show()
    show(tally(claims))


def rounded(seconds: float) -> str:
    if seconds < 95:
        return f"{max(10, round(seconds, -1)):.0f} seconds"
    return f"{seconds / 60:.0f} minutes"
