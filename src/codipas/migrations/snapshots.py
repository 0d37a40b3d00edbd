"""Restores a batched match in mid-play from a checkpoint of format version 1 or 2.

Those identify an object by its index in a walk that followed the private attributes of our agents,
and in version 1 those of the runner too. The walk is repeated on holders of the same shape. Only
attributes that lead to other objects matter, and they must be in the order that they had.
"""

import dataclasses
from types import MethodType
from typing import Any

import numpy as np

from codipas._common.state import STATE_KEY, Stateful
from codipas._engine.compiled_match import MEMORY_NAMES, by_run
from codipas.agents import Batched, PerState, PolicyAgent
from codipas.agents.protocol import is_batched
from codipas.games.cells import ROLES, BaseGame
from codipas.runner.jobs.agent_snapshot import AgentSnapshot, State

from .checkpoints import MigratedCheckpoint
from .pickles import PER_STATE_SETTINGS, Holder, resolve_name


def create_holder(class_name: str, **attributes: Any) -> Any:
    holder = resolve_name(class_name)()
    holder.state = attributes
    return holder


class OldSnapshot(AgentSnapshot):
    def __init__(self) -> None:
        self.old_attributes: dict[int, dict[str, Any]] = {}

    def get_old_attributes(self, agent: Any) -> dict[str, Any]:
        if id(agent) not in self.old_attributes:
            self.old_attributes[id(agent)] = build_old_attributes(agent)
        return self.old_attributes[id(agent)]

    def get_contents(self, value: Any) -> list[Any] | None:
        if isinstance(value, Holder):
            return [value.state]
        if isinstance(value, PerState | PolicyAgent | Batched):
            return [self.get_old_attributes(value)]
        if isinstance(value, BaseGame):
            fields = dataclasses.fields(value)  # type: ignore[arg-type]
            return [{field.name: getattr(value, field.name) for field in fields}]
        return [vars(value)] if isinstance(value, Stateful) else super().get_contents(value)

    def set_contents(self, fixture: Any, contents: list[Any]) -> None:
        if isinstance(fixture, Holder):
            fixture.state = contents[0]
        elif isinstance(fixture, PerState | PolicyAgent | Batched):
            fixture.__setstate__(contents[0])
        elif not isinstance(fixture, Stateful):  # Our other objects never change.
            super().set_contents(fixture, contents)


def build_old_attributes(agent: Any) -> dict[str, Any]:
    """Return the attributes that a `PerState`, a `PolicyAgent` or a `Batched` had."""
    old: dict[str, Any] = agent.__getstate__()
    state = old.pop(STATE_KEY)
    if isinstance(agent, PolicyAgent):
        history = create_holder("History") if "history" in state else None
        old |= {"_network": state["network"], "_policy": state["policy"], "_rng": state["rng"]}
        old["_history"] = history
    elif "agents" in state:
        settings = dict(zip(PER_STATE_SETTINGS, state["settings"], strict=True))
        old["_settings"] = create_holder("Terms", **settings)
        old["_copies"] = [
            create_holder("OneRun", agent=copy) if is_batched(copy) else copy
            for copy in state["agents"]
        ]
    elif "runs" in state:
        runs = old["agent"]
        if state["runs"] and "agents" in state["runs"]:
            runs = create_holder("SeparateRuns", agents=state["runs"]["agents"], seat=state["seat"])
        elif state["runs"] and "generators" in state["runs"]:
            network = build_old_attributes(old["agent"])["_network"]
            history = None if state["runs"]["history"] is None else create_holder("History")
            generators = state["runs"]["generators"]
            runs = create_holder("NetworkBatch", network=network, history=history, rngs=generators)
        old |= {"_runs": runs, "_seat": state["seat"], "_unused_seed": state["unused_seed"]}
    return old


def restore_batch(archive: MigratedCheckpoint, match: Any) -> State | None:
    """Restore the agents, and return the match's state. Return None if they hold other objects."""
    header, is_first = archive.header["batch"], archive.header["version"] == 1
    snapshot, roots, tallies = OldSnapshot(), [], list[tuple[Any, ...]]()
    players = [create_holder("Player") for _ in ROLES]
    for side, seat in match.outside.items():
        agents = [seat.tally.agent]
        if seat.is_wrapped:  # The runner did not use `Batched`, but the objects inside it.
            runs = snapshot.get_old_attributes(seat.tally.agent)["_runs"]
            agents = runs.state.get("agents", [runs])
        if is_first:
            agents = [build_old_seat(snapshot, seat, agents, players[side], tallies)]
        roots += agents
    natures = getattr(match.rounds, "natures", [])
    if is_first and natures:
        roots.append(samplers := create_holder("Samplers"))
    roots += [nature.generators[0] if is_first else nature.generators for nature in natures]
    constants = players + [create_holder("Nature") for _ in natures] if is_first else []
    snapshot.find_fixtures(roots, constants)
    if not snapshot.fits(header):
        return None
    snapshot.restore(header, archive.read("memory" if is_first else "batch.memory"))
    for seat in match.outside.values():
        if seat.is_wrapped:
            seat.tally.agent.__setstate__(snapshot.get_old_attributes(seat.tally.agent))
    for holder, counts, strategy_sum in tallies:
        counts[...] = np.reshape(holder.state["counts"], counts.shape)
        strategy_sum[...] = np.reshape(holder.state["strategy_sum"], counts.shape)
    current, arrays = match.state()
    if not is_first:
        arrays |= {name: archive.read(f"batch.{name}") for name in arrays if name != "memory"}
    elif natures:
        arrays["sums"] = samplers.state["sums"]
    else:
        arrays |= read_groups(archive, match)
    if is_first:
        for side, observations in zip(match.outside, archive.read("seen"), strict=True):
            arrays[f"{ROLES[side]}.seen"] = observations
    return current | {key: header[key] for key in ("round", "recorded")}, arrays


def read_groups(archive: MigratedCheckpoint, match: Any) -> dict[str, Any]:
    """Read the compiled memory, which version 1 stored as one flat array of groups."""
    memory, remainder = {}, archive.read("groups")
    for name, shape in zip(MEMORY_NAMES, archive.header["batch"]["form"][1:], strict=True):
        part, remainder = np.split(remainder, [np.prod(shape)])
        memory[name] = by_run(part.reshape(shape))[: match.runs]
    if archive.lacks_totals:
        memory["nature"] = archive.add_total_rows(memory["nature"])
    return memory


def build_old_seat(
    snapshot: OldSnapshot, seat: Any, agents: list[Any], player: Any, tallies: list[Any]
) -> Any:
    """Return a seat as version 1 walked it. `tallies` gains each tally and its arrays of today."""
    counts, sums = seat.tally.counts, seat.tally.strategy_sum

    def build_tally(class_name: str, agent: Any, player: Any, index: Any) -> Any:
        holder = create_holder(class_name, agent=agent, player=player)
        tallies.append((holder, counts[index], sums[index]))
        return holder

    def build_run(run: int, agent: Any) -> Any:
        own_player = create_holder("Player") if run else player
        if "state" not in seat.tally.axes:
            return build_tally("Tally", agent, own_player, run)
        if type(agent) is PerState:
            old = snapshot.get_old_attributes(agent)
            copies = zip(old["_copies"], old["_settings"].state["counts"], strict=True)
            states = [
                build_tally("Tally", copy, own_player, np.s_[run, state, :action_count])
                for state, (copy, action_count) in enumerate(copies)
            ]
            return create_holder("CopiesTally", agent=agent, tallies=states, player=own_player)
        table = build_tally("TableTally", agent, own_player, run)
        write = MethodType(print, table)
        return create_holder(
            "StatesTally", agent=agent, table=table, player=own_player, write=write
        )

    if seat.is_wrapped and not isinstance(agents[0], Holder):
        return create_holder("Copies", tallies=[build_run(*pair) for pair in enumerate(agents)])
    table = build_tally("TableTally", agents[0], player, ...)
    learn, write = MethodType(print, agents[0]), MethodType(print, table)
    return create_holder("Batch", agent=agents[0], learn=learn, tally=table, write=write)
