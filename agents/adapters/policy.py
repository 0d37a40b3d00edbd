"""A policy that was trained elsewhere, as an agent. PyTorch loads only if there is a network."""

import hashlib
import os
import pickle
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from codipas._common import checks
from codipas._common.checks import Array
from codipas._common.spec import name_of, signature_of
from codipas._common.state import Stateful
from codipas.agents.base import NotSeatedError
from codipas.agents.protocol import METHODS, Seat

from .history import PLAIN, History, checked_history, history_of
from .loading import load_object


class Network:
    """A snapshot, which later training leaves alone and which copies of an agent can share."""

    def __init__(self, module: Any) -> None:
        from codipas._common.pickling import pickled

        # `deepcopy` refuses the tensors that a training step leaves behind.
        self.module = pickle.loads(pickled(module))
        self.module.set_training_mode(False)
        weights = [tensor.cpu().numpy().tobytes() for tensor in self.module.state_dict().values()]
        self.digest = hashlib.sha256(b"".join(weights)).hexdigest()
        # A value network has no distribution, and a recurrent one's needs its memory too.
        distribution = getattr(module, "get_distribution", None)
        parameters = signature_of(distribution).parameters.values() if distribution else []
        self.has_probabilities = sum(p.default is p.empty for p in parameters) == 1

    def history_in(self, seat: Seat, stated: int) -> int:
        """Return how many past rounds it observes, or refuse a seat that it was not trained for."""
        space = self.module.observation_space
        if getattr(self.module.action_space, "n", 0) != seat.n_actions:
            raise ValueError(
                f"the model chooses from {self.module.action_space}, "
                f"but its seat has {seat.n_actions} actions"
            )
        if getattr(space, "n", None) != seat.n_states:
            seen = f"{space.n} states" if hasattr(space, "n") else "payoffs"
            raise ValueError(
                f"the model observes {seen}, but this game has {seat.n_states or 'no'} states; "
                "train one on this game"
            )
        rounds = 0 if seat.n_states else read_history_length(space, seat.n_actions, stated)
        if stated and stated != rounds:
            raise ValueError(f"the model was trained with history={rounds}, not {stated}")
        return rounds

    def probabilities(self, observations: Any) -> Array:
        """Return an array [observation, action], for one observation or for many."""
        import torch  # type: ignore[import-not-found, unused-ignore]

        with torch.inference_mode():
            chances = self.module.get_distribution(self.module.obs_to_tensor(observations)[0])
            return np.array(chances.distribution.probs.cpu().numpy(), dtype=np.float64)

    def strategies(self, seat: Seat, deterministic: bool) -> Array | None:
        """Return an array [state, action], or None if it has a memory or the game has no states."""
        if seat.action_counts is None or hasattr(self.module, "lstm_actor"):
            return None
        states = np.arange(len(seat.action_counts))
        if deterministic or not self.has_probabilities:
            table = np.eye(seat.n_actions)[self.module.predict(states, deterministic=True)[0]]
        else:
            table = self.probabilities(states)
        for row, n in zip(table, seat.action_counts, strict=True):
            row[n - 1], row[n:] = row[n - 1 :].sum(), 0.0
        strategies: Array = table / table.sum(axis=1, keepdims=True)
        strategies.flags.writeable = False
        return strategies

    def digested(self) -> object:
        """Return what a checkpoint knows it by: its weights, its layers and what it observes."""
        return self.digest, repr(self.module), repr(self.module.observation_space)

    def __deepcopy__(self, memo: object) -> Self:
        return self


def read_history_length(space: Any, n_actions: int, stated: int) -> int:
    """Return the `history` of the environment that has this observation space, or raise."""
    rounds = history_of(space.shape or (), n_actions)
    bounds = np.array([getattr(space, name, np.nan) for name in ("low", "high")])
    if (
        rounds is None
        or bounds.ndim != 2
        or not np.array_equal(bounds, History(rounds, n_actions).bounds(*bounds[:, 0]))
    ):
        raise ValueError(
            "the model's observation_space must be that of a codipas environment, got "
            f"{' '.join(str(space).split())}. Train with history=n in place of VecFrameStack, or "
            "give PolicyAgent a function that builds the model's input and calls predict"
        )
    # With payoffs from 0 to 1 all entries have the same bounds, so only the size can differ.
    frame_sizes = range(PLAIN, space.shape[0], 1 + n_actions)
    may_be_stacked = any(space.shape[0] % size == 0 for size in frame_sizes)
    if may_be_stacked and not stated and not np.ptp(bounds, axis=1).any():
        raise ValueError(
            f"the model's observation_space, {space}, fits both history={rounds} and stacked "
            f"frames. If it was trained with history={rounds}, pass that to PolicyAgent; otherwise "
            "give PolicyAgent a function that builds the model's input and calls predict"
        )
    return rounds


def check_not_normalized(model_attributes: Mapping[str, Any]) -> None:
    """Raise for a model trained under `VecNormalize`, which keeps the observation space.

    A saved model has no environment, but has its last observations. Unless they were transformed,
    their second entry, the flag of the first round, is 0 or 1.
    """
    observations = np.asarray(model_attributes.get("_last_obs"))
    has_flags = observations.ndim == 2
    is_transformed = has_flags and not np.isin(observations[:, 1:PLAIN], (0, 1)).all()
    if is_transformed or getattr(model_attributes.get("_vec_normalize_env"), "norm_obs", False):
        raise ValueError(
            "the model must be trained on untransformed observations, not under VecNormalize; "
            "give PolicyAgent a function that applies normalize_obs and calls predict"
        )


def find_network(policy: object) -> Network | None:
    """Find the network in a model, or in a model's `policy`."""
    for module in (getattr(policy, "policy", None), policy):
        if hasattr(module, "obs_to_tensor") and hasattr(module, "predict"):
            check_not_normalized(vars(policy))
            return Network(module)
    return None


def load_network(path: Path) -> Any:
    """Load the policy from a file of `model.save`. It names its class, so any algorithm loads."""
    if not path.is_file():
        raise ValueError(f"there is no file {str(path)!r}")
    refusal = ValueError(f"{str(path)!r} is not a model saved by Stable-Baselines3")
    try:
        with zipfile.ZipFile(path) as archive:
            if not {"data", "policy.pth"} <= set(archive.namelist()) or archive.testzip():
                raise refusal
    except zipfile.BadZipFile:
        raise refusal from None
    try:
        from stable_baselines3.common.save_util import load_from_zip_file
    except ImportError:
        raise ValueError(
            f"{path.name} needs Stable-Baselines3: pip install stable-baselines3"
        ) from None
    saved, weights, _ = load_from_zip_file(path, device="cpu")
    check_not_normalized(saved)
    module = saved["policy_class"](
        saved["observation_space"], saved["action_space"], lambda _: 0.0, **saved["policy_kwargs"]
    )
    module.load_state_dict(weights["policy"])
    return module


DRAWS_AHEAD = 256


class PolicyRun(NamedTuple):
    """One run of a `NetworkBatch`, as a `PolicyAgent` of its own would hold it."""

    rng: np.random.Generator
    action: int
    is_starting: bool
    history: Any
    memory: Any


class NetworkBatch:
    """Each run draws from its own seed, as it would if it were played alone."""

    batched = True

    def __init__(self, network: Network, deterministic: bool, rounds: int) -> None:
        self.network, self.deterministic, self.rounds = network, deterministic, rounds

    def reset(self, seat: Seat) -> None:
        rounds = self.network.history_in(seat, checked_history(self.rounds, bool(seat.n_states)))
        self.history = History(rounds, seat.n_actions, seat.runs) if rounds else None
        self.table = self.network.strategies(seat, self.deterministic)
        self.strategy: Array | None = None
        if self.table is not None:
            self.strategy = np.broadcast_to(self.table, (seat.runs, *self.table.shape))
        self.generators = list(map(np.random.default_rng, seat.seeds))
        self.round, self.memory, self.actions = 0, None, np.zeros(seat.runs, dtype=np.int64)
        self.draws = np.empty((0, seat.runs))

    def export_state(self) -> dict[str, Any]:
        return {
            "generators": self.generators,
            "draws": self.draws,
            "round": self.round,
            "recurrent_state": self.memory,
            "last_actions": self.actions,
            "history": self.history and self.history.seen,
        }

    def import_state(self, state: dict[str, Any]) -> None:
        """Call it after `reset`."""
        self.generators, self.draws, self.round = (
            state["generators"],
            state["draws"],
            state["round"],
        )
        self.memory, self.actions = state["recurrent_state"], state["last_actions"]
        if self.history:
            self.history.seen[:] = state["history"]

    def act(self, observations: Any) -> Any:
        if self.history:
            observations = self.history.extended(observations, self.actions)
        if self.table is not None:
            self.actions = self.chosen(self.table[observations])
        elif self.network.has_probabilities:
            self.actions = self.chosen(self.network.probabilities(observations))
        else:
            starting = np.full(len(observations), self.round == 0)
            self.actions, self.memory = self.network.module.predict(
                observations, self.memory, starting, self.deterministic
            )
        self.round += 1
        return self.actions

    def chosen(self, chances: Array) -> Any:
        if self.deterministic:
            return chances.argmax(axis=1)
        if self.round % DRAWS_AHEAD == 0:
            self.draws = np.stack([rng.random(DRAWS_AHEAD) for rng in self.generators], axis=1)
        totals = chances.T.cumsum(axis=0)
        return (totals <= self.draws[self.round % DRAWS_AHEAD] * totals[-1]).sum(axis=0)

    def exported(self, run: int) -> PolicyRun:
        # This run's generator has drawn ahead, so a new one is taken as far as the draws used.
        bits = np.random.PCG64(self.generators[run].bit_generator.seed_seq)  # type: ignore[arg-type]
        rng = np.random.Generator(bits.advance(self.round))
        history = self.history.seen[run] if self.history else None
        memory: Any = self.memory  # A recurrent network's is arrays [layer, run, unit].
        if memory is not None:
            memory = tuple(part[:, run : run + 1] for part in memory)
        return PolicyRun(rng, int(self.actions[run]), self.round == 0, history, memory)

    def learn(self, actions: Any, payoffs: Any, next_states: Any = None) -> None:
        pass


class PolicyAgent(Stateful):
    """Act by a trained policy, and learn nothing more.

    Args:
        policy: A function of the observation, which returns an action or a probability for each
            action; or an object with Stable-Baselines3's `predict`; or where to find one:
            "model.zip", "file.py:name" or "package.module:name".
        deterministic: Take the likeliest action rather than draw one. An optimal strategy is
            usually mixed, so by default it draws.
        history: Show the policy its last so many rounds, as an environment with `history=` does.
            For a Stable-Baselines3 model it is read from the observation space, which must be
            that of such an environment.

    It has no `strategy`, since its distribution may depend on what it observes: results hold its
    action frequencies instead, and no `guarantee`. But a model that sees only a Markov game's state
    has a strategy in each.

    >>> agent = PolicyAgent(lambda observation: int(observation[0] < 2))
    >>> agent.reset(Seat(n_actions=2, payoff_range=(0, 6), seed=0))
    >>> agent.act([1.5, 0])
    1
    """

    _STORED_ATTRIBUTES: ClassVar = {
        "policy": "_policy",
        "network": "_network",
        "predict_keywords": "_keywords",
        "history_length": "_rounds",
        "rng": "_rng",
        "n_actions": "_n_actions",
        "action_counts": "_counts",
        "strategy_table": "_table",
        "recurrent_state": "_memory",
        "is_episode_start": "_starting",
        "last_action": "_action",
    }
    _DERIVED_ATTRIBUTES = ("_history",)
    # The values before the first `reset`.
    _rounds = _action = 0
    _history: History | None = None
    _table: Array | None = None
    _counts: Sequence[int] | None = None

    def __init__(self, policy: Any, *, deterministic: bool = False, history: int = 0) -> None:
        if deterministic not in (True, False):
            raise ValueError(f"deterministic is True or False, not {checks.shown(deterministic)}")
        self.deterministic = bool(deterministic)
        if isinstance(policy, str | os.PathLike):
            self.name, policy = Path(policy).name, load_policy(os.fspath(policy))
        else:
            self.name = name_of(policy)
        if isinstance(policy, type):
            raise ValueError(f"{self.name} is a class; a policy is a function or a trained object")
        self._network = find_network(policy)
        self._policy = None if self._network else policy
        self._keywords = predict_keywords(self._network.module if self._network else policy)
        self._rng: np.random.Generator | None = None
        self._rounds = checked_history(history)

    def reset(self, seat: Seat) -> None:
        rounds = checked_history(self._rounds, markov=bool(seat.n_states))
        if self._network:
            rounds = self._network.history_in(seat, rounds)
            self._table = self._network.strategies(seat, self.deterministic)
        self._history = History(rounds, seat.n_actions) if rounds else None
        self._rng, self._n_actions = np.random.default_rng(seat.seed), seat.n_actions
        self._memory, self._starting, self._action = None, True, 0
        self._counts = seat.action_counts
        if self._table is not None:
            self.strategy = self._table

    def act(self, observation: Any) -> int:
        if self._rng is None:
            raise NotSeatedError("this policy has no seat yet: call reset(seat) first")
        # An environment that keeps the history itself has added it already.
        if self._history and np.shape(observation) != self._history.seen.shape:
            observation = self._history.extended(observation, self._action)
        own = self._n_actions
        if self._counts:
            own = self._counts[checks.action_index("the state", observation, len(self._counts))]
        self._action = self._chosen(self._ask(observation), own, self._rng)
        return self._action

    def learn(self, action: int, payoff: float, next_state: int | None = None) -> None:
        pass

    def _chosen(self, answer: Any, own: int, rng: np.random.Generator) -> int:
        """Turn an answer into an action. A distribution may cover only the state's `own` ones."""
        if hasattr(answer, "tolist"):  # An array of NumPy's, PyTorch's or JAX's
            answer = answer.tolist()
        while isinstance(answer, list | tuple) and len(answer) == 1:  # A batch of one
            answer = answer[0]
        if own == 1 and isinstance(answer, float | np.floating):
            answer = [answer]
        if not isinstance(answer, list | tuple | np.ndarray):
            return checks.action_index(f"the action of {self!r}", answer, self._n_actions)
        length = own if len(answer) == own else self._n_actions
        chances = checks.distribution(f"the distribution of {self!r}", answer, length)
        if self.deterministic:
            return int(chances.argmax())
        total = chances.cumsum()
        return int(total.searchsorted(rng.random() * total[-1], side="right"))

    def _ask(self, observation: Any) -> Any:
        policy: Any = self._network.module if self._network else self._policy
        if self._table is not None:
            return self._table[checks.action_index("the state", observation, len(self._table))]
        if self._network and self._network.has_probabilities:
            # `predict` would draw from PyTorch's global generator, which no seat's seed controls.
            return self._network.probabilities(observation)[0]
        if self._keywords is None:
            return policy(observation)
        offered = {
            "state": self._memory,
            "episode_start": np.array([self._starting]),
            "deterministic": self.deterministic,
        }
        answer = policy.predict(observation, **{key: offered[key] for key in self._keywords})
        self._starting = False
        if isinstance(answer, tuple) and len(answer) == 2:
            answer, self._memory = answer
        return answer

    def _export_state(self) -> dict[str, Any]:
        return {"history": self._history.seen} if self._history else {}

    def _import_state(self, state: dict[str, Any]) -> None:
        if "history" in state:
            rounds = history_of(state["history"].shape, self._n_actions) or 0
            self._history = History(rounds, self._n_actions)
            self._history.seen[:] = state["history"]

    def __repr__(self) -> str:
        settings = ", deterministic=True" if self.deterministic else ""
        return f"{type(self).__name__}({self.name}{settings})"


def batched_policy(agent: PolicyAgent) -> NetworkBatch | None:
    """Return its form for many runs at once. A function takes one observation, so it has none."""
    overrides_nothing = all(
        getattr(getattr(agent, name), "__func__", None) is getattr(PolicyAgent, name)
        for name in METHODS
    )
    if not agent._network or not overrides_nothing:
        return None
    return NetworkBatch(agent._network, agent.deterministic, agent._rounds)


def resume_policy(agent: PolicyAgent, run: PolicyRun) -> None:
    """Bring a seated policy to where a run of its batched form is."""
    agent._rng, agent._action, agent._starting = run.rng, run.action, run.is_starting
    agent._memory = run.memory
    if agent._history:
        agent._history.seen[:] = run.history


def load_policy(source: str) -> Any:
    if source.endswith(".zip"):
        return load_network(Path(source).expanduser())
    if ":" not in source or source.endswith(".py"):
        raise ValueError(
            f"a policy is found at model.zip, file.py:name or package.module:name, not {source!r}"
        )
    return load_object(source)


def predict_keywords(policy: Any) -> list[str] | None:
    """List the keywords of Stable-Baselines3 that `predict` takes. A plain function gives None."""
    if callable(getattr(policy, "predict", None)):
        parameters = signature_of(policy.predict).parameters
        takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
        keywords = ("state", "episode_start", "deterministic")
        # The first parameter takes the observation, even if it is called `state`.
        first, *others = [*parameters, ""]
        return [key for key in keywords if key in others or (takes_all and key != first)]
    if not callable(policy):
        raise ValueError(
            "a policy is a function of the observation or an object with a predict method, "
            f"not {checks.shown(policy)}"
        )
    return None
