"""`codipas check` prints the faults of a user's agent."""

from typing import Annotated

import typer

from codipas._common.labels import counted
from codipas.agents.adapters.checker import faults_of
from codipas.agents.registry import construct
from codipas.cli import options
from codipas.cli.output import show

FAULTS_FOUND = 1


def command(
    agent: Annotated[
        str, typer.Argument(metavar="AGENT", help="file.py:Class, then any ,setting=value.")
    ],
    actions: Annotated[
        int | None, options.count_option("Seat it with this many actions, not with 2, 3 and 7.")
    ] = None,
    states: Annotated[
        int | None, options.count_option("Seat it only in Markov games of this many states.")
    ] = None,
) -> None:
    """Check an agent of your own, and say how to mend it. Faults give exit status 1.

    Example:
      codipas check my_agents.py:Satisficer,aspiration=0.3

      codipas check ppo.zip --actions 3 --states 5
    """
    faults = faults_of(construct(agent), actions, states)
    if not faults:
        show(f"{agent} passes: methods, actions, strategy, seed and reset.")
        return
    show(f"{agent} has {counted(len(faults), 'fault')}:")
    for fault in faults:
        show(str(fault), lead="- ")
    raise typer.Exit(FAULTS_FOUND)
