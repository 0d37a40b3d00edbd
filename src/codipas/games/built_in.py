"""The built-in games: constant-sum, general-sum and Markov."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from codipas._common import checks
from codipas._common.checks import Array

from .game import Game
from .markov import MarkovGame
from .noise import Bernoulli, Uniform
from .seats import AnyGame

MOST_ACTIONS = 5000


def intrusion() -> Game:
    """The paper's example: an intruder against an intrusion detector."""
    return Game(
        [[5, 2], [1, 3]],
        Uniform(1),
        attacker_actions=["attack", "no attack"],
        defender_actions=["defend", "no defence"],
        name="intrusion",
    )


def matching_pennies() -> Game:
    """Each shows a coin; the attacker wins 1 if they match and loses 1 if not."""
    sides = ["heads", "tails"]
    return Game([[1, -1], [-1, 1]], None, 0, sides, sides, "matching_pennies")


def rock_paper_scissors() -> Game:
    """A win pays 1, a loss costs 1 and a tie pays nothing."""
    hands = ["rock", "paper", "scissors"]
    return Game([[0, -1, 1], [1, 0, -1], [-1, 1, 0]], None, 0, hands, hands, "rock_paper_scissors")


def hosts(
    n: int | None = None,
    detection: float = 0.8,
    penalty: float = 1.0,
    worth: ArrayLike | None = None,
) -> Game:
    """One of n hosts is attacked and one is watched; detection is a matter of chance.

    The attacker gains the host's worth (1, 2, …, n by default; n is 5), unless that host is
    watched and the attack is detected, which costs it `penalty`.
    """
    if worth is None:
        worth = np.arange(1, checks.count("n", 5 if n is None else n, high=MOST_ACTIONS) + 1)
    worth = checks.finite_array("worth", worth)
    if worth.ndim != 1 or not worth.size or worth.min() < 0 or n not in (None, len(worth)):
        raise ValueError(
            f"worth must list a value of 0 or more per host, not {checks.shown(worth)}"
        )
    detection = checks.number("detection", detection, 0, 1)
    penalty = checks.number("penalty", penalty, low=0)
    gain = np.tile(worth[:, None], len(worth))
    caught = detection * np.eye(len(worth))
    matrix = ((1 - caught) * gain - caught * penalty).clip(-penalty, gain)
    names = [f"host {i + 1}" for i in range(len(worth))]
    return Game(matrix, Bernoulli(-penalty, gain), 0, names, names, "hosts")


def jamming(n: int = 4, strength: float = 0.9, fading: float = 0.5) -> Game:
    """A jammer and a transmitter each pick one of n channels, whose quality is redrawn each round.

    Mean qualities are evenly spaced from 1/2 down to 1/4, and each round's is uniform within a
    fraction `fading` of its mean. The defender gets its channel's quality, less a fraction
    `strength` if that channel is jammed. The attacker gets 1 minus that.
    """
    n = checks.count("n", n, high=MOST_ACTIONS)
    strength = checks.number("strength", strength, 0, 1)
    fading = checks.number("fading", fading, 0, 1)
    throughput = np.linspace(0.5, 0.25, n) * (1 - strength * np.eye(n))
    names = [f"channel {i + 1}" for i in range(n)]
    return Game(1 - throughput, Uniform(fading * throughput), 1, names, names, "jamming")


TARGET_PAYOFFS = "attacker_covered", "attacker_uncovered", "defender_covered", "defender_uncovered"


class HarmfulCover(NamedTuple):
    """The first target, counted through the flattened arrays, and the payoff that seems wrong."""

    place: int
    payoff: str
    cause: str


def harmful_cover(caught: Array, won: Array, saved: Array, lost: Array) -> HarmfulCover | None:
    """Find a target where cover hurts the defender or helps the attacker."""
    for payoff, effect, covered, uncovered, wrong in (
        ("defender_uncovered", "hurts the defender", saved, lost, saved < lost),
        ("attacker_covered", "helps the attacker", caught, won, caught > won),
    ):
        if wrong.any():
            at = int(wrong.argmax())
            cause = (
                f"cover {effect}, who gets {covered.flat[at]:g} with it and {uncovered.flat[at]:g} "
                "without. If losses were typed as positive numbers, give them a minus sign"
            )
            return HarmfulCover(at, payoff, cause)
    return None


def security(
    n: int | None = None,
    attacker_covered: ArrayLike | None = None,
    attacker_uncovered: ArrayLike | None = None,
    defender_covered: ArrayLike | None = None,
    defender_uncovered: ArrayLike | None = None,
) -> Game:
    """One of n targets is attacked and one covered; the sides value them unlike.

    Each list has a side's payoff when that target is attacked while covered, or while not; one
    number stands for all targets. By default n is 4, the attacker gains 1, 2, …, n or loses 1,
    and the defender loses n, …, 2, 1 or nothing. For several guards, see `SecurityGame`.
    """
    given = attacker_covered, attacker_uncovered, defender_covered, defender_uncovered
    named = zip(TARGET_PAYOFFS, given, strict=True)
    lists = {k: checks.finite_array(k, v) for k, v in named if v is not None}
    longest = max((len(values) for values in lists.values() if values.ndim), default=4)
    n = checks.count("n", longest if n is None else n, high=MOST_ACTIONS)
    for name, values in lists.items():
        if values.shape not in ((), (n,)):
            raise ValueError(f"{name} must be one number or {n}, not {checks.shown(values)}")
    rising = np.arange(1.0, n + 1)
    usual: Any = dict(zip(TARGET_PAYOFFS, (-1, rising, 0, -rising[::-1]), strict=True))
    caught, won, saved, lost = (np.broadcast_to(x, n)[:, None] for x in (usual | lists).values())
    if fault := harmful_cover(caught, won, saved, lost):
        raise ValueError(f"at target {fault.place + 1}, {fault.cause}")
    covered, names = np.eye(n, dtype=bool), [f"target {i + 1}" for i in range(n)]
    attacker, defender = np.where(covered, caught, won), np.where(covered, saved, lost)
    return Game(attacker, None, 0, names, names, "security", defender_matrix=defender)


def inspection() -> Game:
    """A worker may shirk, and an employer may pay to inspect.

    The wage is 4, the effort costs the worker 1 and earns the employer 6, and an inspection costs
    1. A worker who is caught shirking is not paid.
    """
    worker, employer = [[0, 4], [3, 3]], [[-1, -4], [1, 2]]
    actions = ["shirk", "work"], ["inspect", "trust"]
    return Game(worker, None, 0, *actions, "inspection", defender_matrix=employer)


def prisoners_dilemma() -> Game:
    """Each does better by defecting, and both do better if neither does."""
    return symmetric([[3, 0], [5, 1]], ["cooperate", "defect"], "prisoners_dilemma")


def stag_hunt() -> Game:
    """The stag pays most but takes two hunters; the hare is safe."""
    return symmetric([[4, 0], [3, 2]], ["stag", "hare"], "stag_hunt")


def shapley() -> Game:
    """Rock, paper, scissors with no cost of losing: best replies cycle."""
    return symmetric([[0, 1, 0], [0, 0, 1], [1, 0, 0]], ["paper", "rock", "scissors"], "shapley")


def symmetric(matrix: list[list[int]], actions: list[str], name: str) -> Game:
    return Game(matrix, None, 0, actions, actions, name, defender_matrix=np.transpose(matrix))


MOST_STATES = 100_000


def campaign(
    n: int = 5, detection: float = 0.8, penalty: float = 1.0, discount: float = 0.9
) -> MarkovGame:
    """An attacker climbs n stages of a network, and is thrown back when detected.

    It moves by exploit or by phishing, or collects; the defender watches for one of the three.
    An exploit reaches the next stage 9 times in 10, and phishing 6 times. Collecting at stage k
    pays 2k/n. Whatever is watched for is detected with the chance `detection`: that costs the
    attacker `penalty`, and sends it back to the stage half as high. Play starts at stage 1.
    """
    n = checks.count("n", n, high=MOST_STATES)
    detection = checks.number("detection", detection, 0, 1)
    penalty = checks.number("penalty", penalty, low=0)
    caught, climb = detection * np.eye(3), np.array([[0.9], [0.6], [0.0]])
    stage = np.arange(n)[:, None, None]
    loot = np.array([[0], [0], [2.0]]) * (stage + 1) / n
    moves = [
        (np.maximum((stage + 1) // 2 - 1, 0), caught),
        (np.minimum(stage + 1, n - 1), (1 - caught) * climb),
        (stage, (1 - caught) * (1 - climb)),
    ]
    return MarkovGame(
        (1 - caught) * loot - caught * penalty,
        sparse_moves((n, 3, 3), moves),
        discount,
        start=np.arange(n) == 0,
        states=[f"stage {k + 1}" for k in range(n)],
        attacker_actions=["exploit", "phish", "collect"],
        defender_actions=["watch hosts", "watch mail", "watch data"],
        name="campaign",
    )


def moving_target(n: int = 3, cost: float = 0.3, discount: float = 0.9) -> MarkovGame:
    """A service shifts among n configurations; the attacker aims at one.

    The state is the configuration that it ran last, which the attacker has had time to study.
    The defender picks the one to run now, and pays `cost` if that is a change. An attack that
    hits configuration k gains k/n, and twice that if it is the one studied.
    """
    n, cost = checks.count("n", n, high=100), checks.number("cost", cost, low=0)
    last, aimed, running = np.ogrid[:n, :n, :n]
    damage = (aimed == running) * (running + 1) / n * (1 + (running == last))
    names = [f"config {k + 1}" for k in range(n)]
    return MarkovGame(
        damage + cost * (running != last),
        sparse_moves((n, n, n), [(running, 1.0)]),
        discount,
        states=names,
        attacker_actions=[f"attack {k + 1}" for k in range(n)],
        defender_actions=[f"run {k + 1}" for k in range(n)],
        name="moving_target",
    )


def big_match(discount: float = 0.9) -> MarkovGame:
    """The attacker guesses each round's coin, and one guess is for ever.

    A right guess pays 1. Once it guesses tails, every later round pays what that one did. The
    value is 1/2 a round, though the attacker must dare ever more rarely as the discount nears 1.
    """
    going, lost, won = np.eye(3)
    return MarkovGame(
        [[[1, 0], [0, 1]], [[0]], [[1]]],
        [[[going, going], [lost, won]], [[lost]], [[won]]],
        discount,
        start=going,
        states=["open", "lost", "won"],
        attacker_actions=[["guess heads", "guess tails"], ["wait"], ["wait"]],
        defender_actions=[["heads", "tails"], ["wait"], ["wait"]],
        name="big_match",
    )


def inspections(n: int = 6, m: int = 2) -> MarkovGame:
    """Dresher's game: one violation, n periods, and only m inspections.

    A violation ends play. It pays 1, or −1 if that period is inspected, and never violating pays
    0. The value is C(n − 1, m) / Σ C(n, i), summed over i from 0 to m.
    """
    from scipy import sparse

    n = checks.count("n", n, high=600)
    m = checks.count("m", m, 0, n - 1)
    # With an inspection left for every period, nothing more can happen.
    left = [(k + spare, k) for spare in range(n - m, 0, -1) for k in range(m, -1, -1)]
    index = {state: s for s, state in enumerate(left)}
    payoffs, onward = [], []
    for periods, k in left:
        payoffs.append([[-1, 1], [0, 0]] if k else [[1], [0]])
        inspected, rested = (periods - 1, k - 1), (periods - 1, k)
        after = [inspected, rested] if k else [rested]
        onward += [-1] * len(after) + [index.get(state, -1) for state in after]
    cells = np.flatnonzero(np.array(onward) >= 0)
    moves = np.ones(len(cells)), (cells, np.array(onward)[cells])
    return MarkovGame(
        payoffs,
        sparse.coo_array(moves, shape=(len(onward), len(left))),
        1.0,
        start=np.arange(len(left)) == 0,
        may_end=True,
        states=[f"{k} in {periods} left" for periods, k in left],
        attacker_actions=["violate", "comply"],
        defender_actions=[["inspect", "rest"] if k else ["rest"] for _, k in left],
        name="inspections",
    )


def incident_response(
    n: int = 3,
    detection: float = 0.8,
    hunt_cost: float = 0.5,
    reimage_cost: float = 4.0,
    discount: float = 0.9,
) -> MarkovGame:
    """An intruder spreads over n hosts, and defence has a cost: general-sum.

    The state is the number k of hosts that it holds, from 1 to n. It lurks, which gains it k/4;
    spreads to one more host; or steals, which gains it k. The defender loses twice what the
    intruder gains. It waits, hunts, or reimages the hosts once the intruder has acted. A hunt
    foils a spread or a theft with the chance `detection`, which costs the intruder 1. That and
    reimaging both send it back to one host, where play starts. What they cost the defender gains
    the intruder nothing.
    """
    n = checks.count("n", n, high=MOST_STATES)
    detection = checks.number("detection", detection, 0, 1)
    hunt_cost = checks.number("hunt_cost", hunt_cost, low=0)
    reimage_cost = checks.number("reimage_cost", reimage_cost, low=0)
    state = np.arange(n)[:, None, None]
    spreads, is_seen = np.array([[0], [1], [0]]), np.array([[0], [1], [1]])
    hunts, reimages = np.array([0, 1, 0]), np.array([0, 0, 1])
    caught = detection * is_seen * hunts
    loot, evicted = (1 - caught) * np.array([[0.25], [0], [1]]) * (state + 1), caught + reimages
    moves = [(0, evicted), (np.minimum(state + spreads, n - 1), 1 - evicted)]
    return MarkovGame(
        loot - caught,
        sparse_moves((n, 3, 3), moves),
        discount,
        defender_payoffs=-2 * loot - hunt_cost * hunts - reimage_cost * reimages,
        start=np.arange(n) == 0,
        states=[f"{k + 1} held" for k in range(n)],
        attacker_actions=["lurk", "spread", "steal"],
        defender_actions=["wait", "hunt", "reimage"],
        name="incident_response",
    )


def sparse_moves(shape: tuple[int, int, int], moves: Iterable[tuple[Any, Any]]) -> Any:
    """Build transitions from pairs of a next state and its chance, each broadcast to [s, a, b]."""
    from scipy import sparse

    states, chances = (
        np.concatenate([np.broadcast_to(part, shape).ravel() for part in parts])
        for parts in zip(*moves, strict=True)
    )
    n_cells = int(np.prod(shape))
    cells = np.arange(len(states)) % n_cells
    return sparse.coo_array((chances, (cells, states)), shape=(n_cells, shape[0]))


KINDS: dict[str, list[Callable[..., AnyGame]]] = {
    "Constant-sum": [intrusion, matching_pennies, rock_paper_scissors, hosts, jamming],
    "General-sum": [security, inspection, prisoners_dilemma, stag_hunt, shapley],
    "Markov": [campaign, moving_target, big_match, inspections, incident_response],
}
GAMES = {game.__name__: game for games in KINDS.values() for game in games}
