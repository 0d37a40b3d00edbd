"""`check_agent` plays an agent on synthetic payoffs, and reports its errors and their fixes."""

import logging
import math
import random
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.random import SeedSequence

from codipas._common import checks
from codipas._common.checks import Array
from codipas._common.digest import ObjectDigest, attributes
from codipas._common.faults import note_place
from codipas._common.spec import signature_of
from codipas.agents.ignored import DefinitionError, check_learn_arguments, check_still_absent, shown
from codipas.agents.protocol import END, Agent, Seat, is_batched, knows_states
from codipas.agents.registry import construct, copy_of, refuse_class

from .arrays import check_rows, checked_actions, table_of
from .policy import PolicyAgent

RENAME = "or rename it if it is something else"
ADVICE = {
    "strategy": f"Keep it a distribution over the seat's actions, {RENAME}",
    "estimates": f"Keep one number for each action in it, {RENAME}",
    "values": f"Keep one number for each state in it, {RENAME}",
}


class FaultError(Exception):
    """Its text says what an agent did wrong and how to mend it. The dry run cannot go on."""


@dataclass
class Log:
    """What an agent did in each round. For a batched agent, this is its last run.

    Attributes:
        before, after: `strategy` on each side of `act`, since some agents work it out there.
        in_unison: Whether the runs of a batch that were treated alike acted alike.
    """

    actions: list[int] = field(default_factory=list)
    before: list[Array] = field(default_factory=list)
    after: list[Array] = field(default_factory=list)
    estimates: list[Array] = field(default_factory=list)
    in_unison: list[bool] = field(default_factory=list)

    def repeats(self, other: "Log") -> bool:
        """Tell whether the two logs agree for as long as both last."""
        return all(
            np.allclose(mine[: len(theirs)], theirs[: len(mine)], 1e-9, 1e-9, equal_nan=True)
            for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True)
        )


def dry_run(agent: Any, seat: Seat, rounds: int, *, reverse: bool = False) -> Log:
    """Play on fixed noise. Later actions pay more on average, or with `reverse` earlier ones."""
    n, (low, high) = seat.n_actions, seat.payoff_range
    means = np.linspace(0.6, 0.4, n) if reverse else np.linspace(0.4, 0.6, n)
    noise = np.random.default_rng(0).uniform(-0.4, 0.4, rounds)
    log, checked, place = Log(), CheckedAgent(agent, seat), "on reset"
    seen = np.tile(np.array([0, 1], dtype=np.float32), (seat.runs, 1))
    path = np.random.default_rng(1).integers(seat.n_states or 1, size=(rounds + 1, 2))
    # A batch's first run takes a path of its own, so that its states are not everyone's.
    path = path[:, [0] if seat.runs == 1 else [1] + [0] * (seat.runs - 1)]
    try:
        agent.reset(seat)
        names = [name for name in ADVICE if seat.n_states or name != "values"]
        present = [name for name in names if shown(agent, name) is not None]
        for t in range(rounds):
            place, checked.round, checked.state = f"in round {t}", t, path[t, -1]
            if "strategy" in present:
                log.before.append(checked.row("strategy"))
            if "estimates" in present:
                log.estimates.append(checked.row("estimates"))
            if "values" in present:
                checked.table("values", checked.axes)
            actions = checked.act(path[t].copy() if seat.n_states else seen)
            log.actions.append(min(int(actions[-1]), checked.last))
            if seat.runs > 1:
                log.in_unison.append((actions[1:] == actions[-1]).all())
            if "strategy" in present:
                log.after.append(checked.row("strategy"))
            payoffs = low + (high - low) * (means[actions] + noise[t])
            seen = np.stack([payoffs, 0 * payoffs], axis=1).astype(np.float32)
            checked.learn(actions, payoffs, np.where(t % 10 == 9, END, path[t + 1]))
        for name in names:
            if name not in present:
                check_still_absent(agent, name, type(agent).__name__)
    except FaultError:
        raise
    except Exception as error:
        note_place(error, f"{place}, in a check with {size_of(seat)}")
        raise
    return log


def size_of(seat: Seat) -> str:
    states = f" in {seat.n_states} states" if seat.n_states else ""
    runs = f" and {seat.runs} runs" if seat.runs > 1 else ""
    return f"{seat.n_actions} actions{states}{runs}"


class CheckedAgent:
    """Lets any agent be played with arrays that have a row for each run, and checks its answers."""

    def __init__(self, agent: Any, seat: Seat) -> None:
        self.agent, self.seat, self.round, self.state = agent, seat, 0, 0
        self.is_batched = is_batched(agent)
        self.axes = {"run": seat.runs} if self.is_batched else {}
        self.axes |= {"state": seat.n_states} if seat.n_states else {}

    @property
    def last(self) -> int:
        """The action that a surplus one plays."""
        return (self.seat.action_counts or [self.seat.n_actions])[self.state] - 1

    @contextmanager
    def advising(self, advice: str) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            place = f"In round {self.round} with {size_of(self.seat)}"
            raise FaultError(f"{place}, {error}. {advice}.") from None

    def act(self, observations: Any) -> Any:
        n = self.seat.n_actions
        answer = self.agent.act(observations if self.is_batched else observations[0])
        if self.is_batched:
            with self.advising("Return an integer in range(seat.n_actions) for each run from act"):
                return checked_actions("the actions", answer, self.seat.runs, n)
        with self.advising("Return an int in range(seat.n_actions) from act"):
            return np.array([checks.action_index("the action", answer, n)])

    def learn(self, actions: Any, payoffs: Any, next_states: Any) -> None:
        if not self.is_batched:
            actions, payoffs = actions.item(), payoffs.item()
            next_states = None if next_states.item() == END else next_states.item()
        if self.seat.n_states:
            self.agent.learn(actions, payoffs, next_states)
        else:
            self.agent.learn(actions, payoffs)

    def table(self, name: str, axes: dict[str, int]) -> Array:
        if callable(value := getattr(self.agent, name)):
            raise FaultError(f"`{name}` is a method. Make it an attribute, or add @property.")
        with self.advising(ADVICE[name]):
            if name == "strategy" and not self.axes:
                return checks.distribution("`strategy`", value, self.seat.n_actions)
            table = table_of(f"`{name}`", value, axes).astype(np.float64)
            if name == "strategy":
                check_rows("`strategy`", table, axes)
            return table

    def row(self, name: str) -> Array:
        """Return the last run's strategy or estimates, in its state."""
        table = self.table(name, self.axes | {"action": self.seat.n_actions})
        row: Array = table[tuple(-1 if axis == "run" else self.state for axis in self.axes)].copy()
        if name == "strategy":
            row[self.last], row[self.last + 1 :] = row[self.last :].sum(), 0.0
        return row


# This is the chance that a statistical test accuses a sound agent.
FALSE_ALARM = 1e-9


def mismatch(actions: list[int], strategies: list[Array]) -> str | None:
    """Return evidence that the actions were not drawn from the strategies, if there is any."""
    if not strategies:
        return None
    played, chances, rounds = np.array(actions), np.array(strategies), np.arange(len(actions))
    if len(impossible := np.flatnonzero(chances[rounds, played] == 0)):
        t = impossible[0]
        return f"in round {t} it played action {played[t]}, whose probability was 0"
    events = {f"action {a}": np.full(len(played), a) for a in range(chances.shape[1])}
    # When the favourite changes, errors in each action's count can cancel.
    events |= {"its likeliest action": chances.argmax(1), "its least likely": chances.argmin(1)}
    for name, action in events.items():
        happened, p = played == action, chances[rounds, action].clip(0, 1)
        if log_evidence(happened, p) > math.log(len(events) / FALSE_ALARM):
            return (
                f"it played {name} in {happened.sum():,} of {len(played):,} rounds, "
                f"against {p.sum():,.0f} expected"
            )
    return None


def log_evidence(happened: Any, p: Array) -> float:
    """Return the log likelihood ratio against the chances `p`, averaged over tilted odds.

    If `p` is right the ratio is a martingale of mean 1, however `p` depends on the past. So by
    Ville's inequality it ever passes 1/α with probability α at most.
    """
    tilts = np.outer([-1, 1], 2.0 ** np.arange(-3, 4)).reshape(-1, 1)
    ratios = np.cumsum(tilts * happened - np.log1p(p * np.expm1(tilts)), axis=1)
    return float(np.logaddexp.reduce(ratios).max() - math.log(len(tilts)))


log = logging.getLogger("codipas")

ARGUMENTS = {"reset": ("seat",), "act": ("observation",), "learn": ("action", "payoff")}
# These are action counts and payoff ranges, a defender's negative one among them.
SEATS = ((2, (-6.0, 0.0)), (3, (-1.0, 1.0)), (7, (0.0, 6.0)))
LONG, SHORT, RUNS = 3000, 500, 32
USE_THE_SEED = "In reset, set self.rng = numpy.random.default_rng(seat.seed); draw only from it."
ONE_SIZE = "If it is made for one number of actions, give that as n_actions or --actions."
ONE_GAME = "If it is made for one Markov game, give its number of states as n_states or --states."


def check_agent(
    agent: Agent | str, *, n_actions: int | None = None, n_states: int | None = None
) -> None:
    """Try copies of an agent, and raise a ValueError that lists its faults, if it has any.

    It is seated with 2, 3 and 7 actions; if it knows about states, in games of 4 states. Give
    `n_actions` and `n_states` if it is made for one game alone. An exception of the agent's own
    passes through. A definition that play would reject is a fault here.

    >>> check_agent("crl1,epsilon=0.1")
    """
    found = construct(agent) if isinstance(agent, str) else agent
    if faults := faults_of(found, n_actions, n_states):
        raise ValueError("\n- ".join([f"{type(found).__name__} fails the check:", *faults]))


def faults_of(agent: object, n_actions: int | None, n_states: int | None = None) -> list[str]:
    try:
        return faults_in_play(agent, n_actions, n_states)
    except DefinitionError as error:
        return list(error.args)


def faults_in_play(agent: Any, n_actions: int | None, n_states: int | None) -> list[str]:
    refuse_class(agent)
    only = None if n_actions is None else checks.count("n_actions", n_actions)
    states = None if n_states is None else checks.count("n_states", n_states)
    if faults := list(method_faults(agent, states)):
        return faults
    try:
        copy_of(agent)
    except ValueError as error:
        return [f"It cannot be used in simulate or as an opponent: {error}."]
    check_learn_arguments(agent, has_states=True)
    refusals, passed = {}, set()
    for seat in seats_for(agent, only, states):
        try:
            if refusal := refusal_of(agent, seat):
                refusals[seat] = refusal
                continue
            faults = list(faults_in_seat(agent, seat))
        except FaultError as fault:
            hint = seat.n_states in passed and not only
            faults = [f"{fault} {ONE_SIZE}" if hint else str(fault)]
        if faults:
            return faults
        passed.add(seat.n_states)
    if not passed:
        refusal = next(iter(refusals.values()))
        if not only:
            refusal.add_note(ONE_SIZE)
        if not states and knows_states(agent):
            refusal.add_note(ONE_GAME)
        raise refusal
    for seat, reason in refusals.items():
        low, high = seat.payoff_range
        log.warning(f"It declined {size_of(seat)} with payoffs from {low:g} to {high:g}: {reason}")
    return []


def seats_for(agent: Any, n_actions: int | None, n_states: int | None) -> Iterator[Seat]:
    runs = RUNS if is_batched(agent) else 1
    seats = [Seat(n_actions or usual, span, runs=runs) for usual, span in SEATS]
    if not n_states and not find_binding_error(agent.learn, ARGUMENTS["learn"]):
        yield from seats
    # A policy is made for one kind of observation, though its `learn` suits either kind of game.
    if n_states or (knows_states(agent) and not isinstance(agent, PolicyAgent)):
        for seat in seats:
            n = seat.n_actions
            counts = (n,) * n_states if n_states else (n, max(n - 1, 1), 1, n)
            yield replace(seat, action_counts=counts, discount=0.9, may_end=True)


def find_binding_error(
    function: Any, arguments: tuple[str, ...], *, follow_wrapped: bool = True
) -> str | None:
    """Return why `arguments` do not bind to the signature of `function`, or None if they do."""
    try:
        signature_of(function, follow_wrapped=follow_wrapped).bind(*arguments)
    except TypeError as error:
        return str(error)
    except ValueError:
        pass  # A compiled function may have no signature.
    return None


def method_faults(agent: object, n_states: int | None) -> Iterator[str]:
    for name, arguments in ARGUMENTS.items():
        method = getattr(agent, name, None)
        if name == "learn" and (n_states or (callable(method) and knows_states(agent))):
            arguments += ("next_state",)
        wanted = f"def {name}(self, {', '.join(arguments)})"
        if not callable(method):
            yield f"It has no {name} method. Add `{wanted}`."
        elif error := find_binding_error(method, arguments):
            yield f"Its {name} method takes other arguments ({error}). Write `{wanted}`."


def refusal_of(agent: Any, seat: Seat) -> ValueError | None:
    """An agent may decline a seat that it is not made for, with a ValueError from `reset`."""
    try:
        copy_of(agent).reset(replace(seat, seed=SeedSequence(0)))
    except DefinitionError:
        raise
    except Exception as error:
        if takes_integer_seed(agent, seat):
            raise FaultError(
                "Its reset works with an integer seed only, but in play seat.seed is a "
                "SeedSequence. Pass it to numpy.random.default_rng, and draw other seeds from that."
            ) from error
        note_place(error, f"on reset, in a check with {size_of(seat)}")
        if isinstance(error, ValueError):
            return error
        raise
    return None


def takes_integer_seed(agent: Any, seat: Seat) -> bool:
    try:
        copy_of(agent).reset(replace(seat, seed=0))
    except Exception:
        return False
    return True


def faults_in_seat(agent: Any, unseeded: Seat) -> Iterator[str]:
    def seat(seed: int) -> Seat:
        # The seed is made anew, since spawning changes a sequence.
        return replace(unseeded, seed=SeedSequence(seed))

    first = dry_run(copy_of(agent), seat(0), LONG)
    if (evidence := mismatch(first.actions, first.after)) and mismatch(first.actions, first.before):
        yield (
            f"It does not act from its `strategy`: {evidence}. Make `strategy` the distribution "
            "that act draws from, exploration included, or remove it."
        )
    twin, stranger, used = (copy_of(agent) for _ in range(3))
    if not (again := dry_run(twin, seat(0), SHORT)).repeats(first):
        yield (
            f"It plays differently each time with the same seed and payoffs. {USE_THE_SEED} "
            "Keep no state in the class or in globals."
        )
        return
    if ignores_seed(twin, again, stranger, other := dry_run(stranger, seat(1), SHORT)):
        yield f"It makes the same random choices whatever the seed. {USE_THE_SEED}"
        return
    if is_batched(agent):
        if again.actions != other.actions and all(again.in_unison + other.in_unison):
            yield "All its runs make the same random choices. Draw seat.runs numbers at a time."
        dry_run(copy_of(agent), replace(seat(0), runs=1), 10)  # `play` gives it one run.
    dry_run(used, seat(1), SHORT, reverse=True)
    if not dry_run(used, seat(0), SHORT).repeats(first):
        fresh = copy_of(agent)
        for copy in (fresh, used):
            copy.reset(seat(0))
        kept = [
            f"self.{name}"
            for name, value in attributes(used).items()
            if ObjectDigest(value, "").digest
            != ObjectDigest(attributes(fresh).get(name), "").digest
        ]
        yield (
            "State survives reset: it plays differently after an earlier match. Set "
            f"{', '.join(kept) or 'all that it learns'} afresh in reset."
        )


def ignores_seed(one: object, first: Log, other: object, second: Log) -> bool:
    """Tell whether two seeds gave the same play, although there was chance in it."""
    if first.actions != second.actions:
        return False
    if first.after:
        chances = np.array(first.after)
        coincidence = np.log(chances.max(axis=1)).sum()
        # An agent that never drew from its strategy has been told so already.
        return bool(coincidence < math.log(FALSE_ALARM)) and not mismatch(
            first.actions, first.after
        )
    # With no strategy, only a generator of its own tells it from a deterministic agent.
    generators = np.random.Generator | np.random.RandomState | random.Random
    return any(
        isinstance(mine, generators) and mine.random() == attributes(other)[name].random()
        for name, mine in attributes(one).items()
    )
