"""`warm_start`: what happens to an agent of ours that has already learned.

`reset` forgets everything, unless the agent has a `warm_start_state`. Then it starts from that
state, with the random stream of its new seat. Every execution path seats an agent through `reset`
or through its spec, so none needs a case of its own.
"""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from codipas._common import checks
from codipas._common.state import STATE_KEY
from codipas.agents.base import Learner, state_of
from codipas.agents.fixed import Fixed
from codipas.agents.protocol import Agent, knows_states
from codipas.agents.registry import copy_of

from .batched import Batched
from .per_state import PerState, shown_name
from .policy import PolicyAgent


def list_layers(agent: Any) -> list[Any]:
    """Return `agent` and the agents inside it, as far as they are of our classes that learn."""
    if isinstance(agent, Batched | PerState):
        return [agent, *list_layers(agent.agent)]
    return [agent] if isinstance(agent, Learner) else []


def has_learned(layer: Any) -> bool:
    """Tell whether a `reset` would erase what this object, and not the agent in it, has learned."""
    if isinstance(layer, Learner):
        return getattr(state_of(layer), "round", 0) > 0 and layer.update is not Fixed.update
    state = layer.__getstate__()[STATE_KEY]
    if isinstance(layer, PerState):
        return any(state.get("visits", ()))
    is_frozen = type(layer.agent) in (Fixed, PolicyAgent)
    return "seat" in state and state["unused_seed"] is None and not is_frozen


def export_learning(layer: Any) -> dict[str, Any]:
    """Return the `warm_start_state` that continues what `layer` has learned."""
    if isinstance(layer, Learner):
        state = state_of(layer)
        tables = {name: layer.table(name) for name in state.spec.tables}
        return {"tables": tables, "round": state.round}
    attributes: dict[str, Any] = copy.deepcopy(layer.__getstate__())
    for agent in attributes[STATE_KEY].get("agents", ()):
        if not isinstance(agent, Learner):
            raise ValueError(
                f"warm_start=True cannot continue {shown_name(layer)}, because the reset of "
                f"{type(agent).__name__} decides what it keeps; continue it in a loop of your own"
            )
        agent.warm_start_state = export_learning(agent)
    return attributes


def set_warm_start(agent: Any, warm_start: bool | None) -> None:
    """Make the next `reset` continue or forget. Raise if `agent` has learned and that is None."""
    if not isinstance(warm_start, bool | None):
        raise ValueError(f"warm_start must be True, False or None, not {checks.shown(warm_start)}")
    layers = list_layers(agent)
    trained = [] if warm_start is False else list(filter(has_learned, layers))
    if trained and warm_start is None:
        raise ValueError(
            f"{shown_name(agent)} has already learned: pass warm_start=True to continue from what "
            "it has learned, or warm_start=False to reset it"
        )
    for layer in layers:
        vars(layer).pop("warm_start_state", None)
    if trained:  # The outermost one's state includes what it took from the agent inside it.
        trained[0].warm_start_state = export_learning(trained[0])


def check_markov_warm_start(agents: Sequence[Agent]) -> None:
    """Raise if `warm_start=True` can continue neither agent, because only copies are trained."""
    layers = (layer for agent in agents for layer in list_layers(agent))
    if not any(map(knows_states, agents)) and not any(map(has_learned, layers)):
        raise ValueError(
            "warm_start=True has nothing to continue: a Markov game trains a copy of an agent in "
            "each state, and never the agent itself; train and pass PerState(agent)"
        )


def is_warm(agent: Any) -> bool:
    return any(layer.warm_start_state for layer in list_layers(agent))


def prepare_template(agent: Agent, warm_start: bool | None) -> Agent:
    """Apply `warm_start` to a copy of `agent`, if it would change the agent."""
    if is_warm(agent) or (warm_start and any(map(has_learned, list_layers(agent)))):
        agent = copy_of(agent)
    set_warm_start(agent, warm_start)
    return agent


@contextmanager
def apply_warm_start(agents: Sequence[Agent], warm_start: bool | None) -> Iterator[None]:
    """Apply `warm_start` to the agents themselves, for the resets in the block."""
    try:
        for agent in agents:
            set_warm_start(agent, warm_start)
        yield
    finally:
        for agent in agents:
            set_warm_start(agent, False)
