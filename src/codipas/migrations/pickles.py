"""Converts the pickles of versions 0.1 and 0.2, which stored private attributes, to state dicts.

Their internal objects load as inert `Holder`s. One function for each public class then moves the
old private attributes out of `old`, and returns version 1 of the state dict.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeAlias

import numpy as np

import codipas.agents
import codipas.analysis
import codipas.envs
import codipas.runner
from codipas._common.state import STATE_KEY, Stateful
from codipas._engine.compiled_match import MEMORY_NAMES, by_run
from codipas._engine.compiled_nature import AGE, RESTING
from codipas.games.cells import ROLES
from codipas.runner.results.player import seated
from codipas.runner.tournaments.scores import has_fixed_sum

from .checkpoints import compute_episode_sums

Attributes: TypeAlias = dict[str, Any]

PUBLIC_MODULES = (
    codipas.agents,
    codipas.agents.rules,
    codipas.envs,
    codipas.runner,
    codipas.analysis,
)
PER_STATE_SETTINGS = (
    *("counts", "n_actions", "low", "width", "discount", "may_end", "first_value", "value_rate"),
    *("learns_totals", "copy_range"),
)


class Holder:
    """Holds the constructor's arguments and the state of an object whose class was internal."""

    state: Any = None
    arguments: tuple[Any, ...]
    # A pickled nature looks up one of these methods of its own.
    exact = additive = binary = logged = finite = sampled = None

    def __new__(cls, *arguments: Any) -> "Holder":
        holder = super().__new__(cls)
        holder.arguments = arguments
        return holder

    def __setstate__(self, state: Any) -> None:
        self.state = state


@cache
def resolve_name(name: str) -> Any:
    if name == "unfilled":  # It made the empty adapter of `sb3_vec_env`.
        return codipas.envs.sb3_vec_env
    for module in PUBLIC_MODULES:
        if hasattr(module, name):
            return getattr(module, name)
    return type(name, (Holder,), {})


def migrate_attributes(owner: Stateful, attributes: Attributes) -> Attributes:
    """Return what `owner.__getstate__` would give today."""
    old = dict(attributes)
    has_custom_state = type(owner).__getstate__ is not Stateful.__getstate__
    if has_custom_state and not any(isinstance(value, Holder) for value in old.values()):
        return old  # A user's subclass has pickled today's `__dict__`.
    state = {"version": 1}
    for cls in type(owner).__mro__:
        if cls.__module__.startswith("codipas.") and cls.__name__ in CONVERTERS:
            state |= CONVERTERS[cls.__name__](old)
    return old | {STATE_KEY: state}


def take(old: Attributes, discard: str = "", **names: str) -> Attributes:
    """Move the attributes `names` to their new keys, if present, and delete those in `discard`."""
    for name in discard.split():
        old.pop(name, None)
    return {key: old.pop(name) for key, name in names.items() if name in old}


def get_class_name(value: Any) -> str:
    return type(value).__name__


def get_history(history: Holder | None) -> Any:
    return history and history.state["seen"]


# Agents


def convert_learner(old: Attributes) -> Attributes:
    holder = old.pop("_learner_state", None) or old.pop("_solo")
    if holder.state is None:
        return {}
    if is_plain := isinstance(holder.state, dict):
        spec, action = holder.state.get("spec") or holder.state["blueprint"], holder.state["action"]
        run = holder.state["column"], holder.state["round"], action is not None
        run[0].view(np.int64)[0] = action or 0
    else:
        spec, group, *position = holder.state
        run = group[:, 0], *position
    variables = {name: spec.state[name] for name in ("tables", "constants", "rates")}
    variables["rates"].pop("turn.round", None)
    return {"is_plain": is_plain, "variables": variables, "run": run, "clipped_totals": 0.0}


def convert_per_state(old: Attributes) -> Attributes:
    if "_copies" not in old:
        return {}
    settings = (old.pop("_settings", None) or old.pop("_terms")).state
    state = take(old, values="_values", visits="_visits", observations="_seen", state="_state")
    state |= take(old, rounds_since_bounds="_age", min_value="_least", max_value="_most")
    agents = [a.state["agent"] if isinstance(a, Holder) else a for a in old.pop("_copies")]
    return state | {"settings": [settings[name] for name in PER_STATE_SETTINGS], "agents": agents}


def convert_policy(old: Attributes) -> Attributes:
    state = take(old, policy="_policy", network="_network", predict_keywords="_keywords")
    state |= take(old, history_length="_rounds", rng="_rng", n_actions="_n_actions")
    state |= take(old, action_counts="_counts", strategy_table="_table", last_action="_action")
    state |= take(old, recurrent_state="_memory", is_episode_start="_starting")
    if history := old.pop("_history", None):
        state["history"] = get_history(history)
    return state


def convert_batched(old: Attributes) -> Attributes:
    runs, seat = old.pop("_runs"), old.pop("_seat")
    state = take(old, unused_seed="_unused_seed", next_states="_next_states")
    return state if isinstance(seat, Holder) else state | {"seat": seat, "runs": convert_runs(runs)}


def convert_runs(runs: Any) -> Attributes | None:
    """Convert the internal object that played a batch of runs. Any other agent gives None."""
    if not isinstance(runs, Holder):
        return None
    if get_class_name(runs) == "SeparateRuns":
        return {"agents": runs.state["agents"]}
    if get_class_name(runs) == "NetworkBatch":
        old = dict(runs.state)
        state = take(old, generators="generators", round="round", last_actions="actions")
        state |= take(old, recurrent_state="memory")
        return state | {"draws": old.get("draws"), "history": get_history(old["history"])}
    _, groups, run_count, round_index, is_drawn = runs.state
    memory = by_run(groups)[:run_count]
    return {"memory": memory, "round": round_index, "is_drawn": is_drawn, "clipped_totals": 0.0}


def convert_anchored(old: Attributes) -> Attributes:
    old.setdefault("follows_change", False)
    return {}


# Environments


def convert_parallel_env(old: Attributes) -> Attributes:
    histories = [holder.state for holder in old.pop("_histories", ())]
    state = take(old, game="game", round="_round", nature="_nature")  # before 3dde071
    state |= take(old, game="_game", round="round", nature="nature", renderer="_renderer")
    state |= take(old, max_cycles="_max_cycles", episode="_episode")
    take(old, "_history _constant _sees_states _is_markov _is_plain _rows _columns _low _high")
    nature: Any = state.get("nature")
    renderer = state.get("renderer")
    if get_class_name(nature) == "Spectator":
        nature, renderer = nature.state["nature"], (nature.state["mode"], nature.state["recent"])
    elif renderer:
        renderer = renderer.arguments[1:]
    if renderer:
        renderer = renderer[0], [convert_round(state["game"], *r.arguments) for r in renderer[1]]
    return state | {
        "history_length": histories[0]["rounds"] if histories else 0,
        "histories": [history["seen"] for history in histories],
        "nature": nature and convert_nature(nature),
        "renderer": renderer,
    }


def convert_round(game: Any, *fields: Any) -> tuple[Any, ...]:
    """Version 0.1 rendered a round from the attacker's payoff alone."""
    return (*fields, game.constant - fields[3], 0) if len(fields) == 4 else fields


def convert_nature(nature: Holder) -> tuple[Any, ...]:
    """Return the fields of a `NatureState`."""
    if (old := nature.state) is None:
        return nature.arguments[1].arguments  # type: ignore[no-any-return]
    if "cells" in old:
        payoffs = old["cells"].state
        return [payoffs["rng"], old["rng"]], [payoffs["draws"]], old["state"]
    laws = [old[role].state for role in ROLES] if "attacker" in old else [old]
    return [law["rng"] for law in laws], [law["draws"] for law in laws]


def convert_single_agent_env(old: Attributes) -> Attributes:
    state = take(old, parallel_env="_parallel", seated_opponent="_seated", role="_role")
    state |= take(old, role="role", opponent_observation="_other_sees", next_seed="_next_seed")
    take(old, "_sees_states _me _other _my_actions _other_actions _player")
    if history := old.pop("_history", None):
        state |= {"history_length": history.state["rounds"], "history": get_history(history)}
    return state


def convert_vector_env(old: Attributes) -> Attributes:
    state = take(old, game="game", autoreset_mode="autoreset_mode")  # before 3dde071
    state |= take(old, game="_game", autoreset_mode="_autoreset_mode", template_env="_model")
    state |= take(old, "_restarts_at_once", is_started="_started", done_mask="_over")
    state |= take(old, opponent="_opponent", history_length="_history", num_envs="_num_envs")
    state |= take(old, "_is_mode_understood _has_seated", spaces="_spaces")
    copies = old.pop("_copies").state
    if "history_length" not in state:
        history = copies["histories"][0]
        state["history_length"] = history.state["rounds"] if history else 0
    return state | {"time_limit": copies.get("time_limit"), "sub_envs": convert_sub_envs(copies)}


def convert_sub_envs(old: Attributes) -> Attributes:
    if "envs" in old:
        return {"envs": old["envs"], "observations": old["seen"]}
    if old["lockstep"] is None:
        return {"network": None}
    lockstep, count, natures = old["lockstep"].state, old["n"], []
    if isinstance(lockstep, dict):
        groups, round_index = lockstep["groups"], lockstep["round"]
        natures = list(map(convert_nature, lockstep["natures"]))
    else:
        _, groups, _, _, round_index = lockstep
    memory = {name: by_run(part)[:count] for name, part in zip(MEMORY_NAMES, groups, strict=False)}
    if "ages" not in old:
        add_episode_arrays(old, memory)
    return {
        "episode_keys": (old["seeds"], old["runs"], old["episodes"]),
        "episode_steps": old["ages"],
        "states": old["states"],
        "done_mask": old["over"],
        "histories": [get_history(history) for history in old["histories"] if history],
        "round": round_index,
        "memory": memory,
        "natures": natures,
        "network": convert_runs(old.get("batch")),
    }


def add_episode_arrays(old: Attributes, memory: Attributes) -> None:
    """3186e8f had a class for each kind of game, and no rows for the defender's totals."""
    old["histories"], count = [old.get("history")], old["n"]
    if "age" in old:
        old["ages"], old["over"] = np.full(count, old["age"]), np.full(count, old["is_over"])
        old["states"] = np.zeros(count, np.int64)
        return
    nature = memory["nature"] = np.pad(memory["nature"], [(0, 0), (0, 2)])
    old["ages"], old["states"] = nature[:, AGE].astype(np.int64), old["seen"]
    nature[:, RESTING] = old["over"]


# Games and results


def convert_game(old: Attributes) -> Attributes:
    if sides := old.pop("_two_sides", None):
        return {"defender_matrix": sides[1].matrix}
    return take(old, defender_matrix="_defender_matrix")


def convert_markov_game(old: Attributes) -> Attributes:
    state = take(old, "_action_counts _first_cells _cell_payoffs _sides _moves shape")
    state |= take(old, termination_probabilities="_ends", defender_payoffs="_defender_payoffs")
    return state | take(old, termination_probabilities="_terminations")


def convert_result(old: Attributes) -> Attributes:
    if "visits" not in old:  # In version 0.1, a player did not refer to its game.
        old |= {role: seated(old[role], old["game"], index) for index, role in enumerate(ROLES)}
    return take(old, "_state_gaps")


def convert_tournament(old: Attributes) -> Attributes:
    state = take(old, samples="_samples", baseline="_baseline")
    samples = state["samples"]
    if "defender_payoff" not in samples and not has_fixed_sum(old["game"]):
        sums = compute_episode_sums(
            old["game"], np.array([old["rounds"]]), old["runs"], old["seed"]
        )
        samples["defender_payoff"] = sums[:, 0] - samples["relative_payoff"]
    return state


def convert_equilibrium(old: Attributes) -> Attributes:
    old.setdefault("payoffs", (old["value"], np.nan))
    if "values" in old:  # 3186e8f had only saddle points, whose totals have one sum in each state.
        old.setdefault("defender_values", sum(old["payoffs"]) - old["values"])
        old.setdefault("name", "saddle point")
    return take(old, action_labels="_actions", state_labels="_states")


def convert_estimate(old: Attributes) -> Attributes:
    sample = old.pop("_sample").state
    return take(old, "_cautious") | {name: sample[name] for name in ("cells", "payoffs", "weights")}


CONVERTERS: dict[str, Callable[[Attributes], Attributes]] = {
    "Learner": convert_learner,
    "Anchored": convert_anchored,
    "Fixed": lambda old: take(old, strategy="_given"),
    "PerState": convert_per_state,
    "PolicyAgent": convert_policy,
    "Batched": convert_batched,
    "Seat": lambda old: take(old, seeds="_seeds"),
    "ZeroSumEnv": convert_parallel_env,
    "TurnBasedEnv": lambda old: take(
        old, parallel_env="_parallel", observations="_observations", attacker_action="_row"
    ),
    "SingleAgentEnv": convert_single_agent_env,
    "SingleAgentVectorEnv": convert_vector_env,
    "ParallelVectorEnv": convert_vector_env,
    "Game": convert_game,
    "MarkovGame": convert_markov_game,
    "Empirical": lambda old: take(old, "choices"),
    "SecurityGame": lambda old: take(old, "attackers"),
    "Result": convert_result,
    "PlayerResult": lambda old: take(old, "_state_guarantees", game_and_player="_seated_at"),
    "TournamentResult": convert_tournament,
    "Equilibrium": convert_equilibrium,
    "Estimate": convert_estimate,
}
