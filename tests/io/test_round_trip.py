"""Whatever `save_game` writes, of any kind of game, reads back the same, or it raises."""

import json

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from codipas.envs import Game, MarkovGame, Normal, Uniform, load_game, save_game
from codipas.games.noise import Empirical

pytestmark = pytest.mark.filterwarnings("error", "ignore:play never")

AWKWARD = [" ", "0", "1,5", "nan", "=1", "'", "#x", "a\r\nb", '"', "a\\", "\x7f", "end", "(1, 2)"]
LABELS = st.sampled_from([*AWKWARD, "$5", "Total", "state", "a.b"]) | st.text(
    min_size=1, max_size=4
)
PAYOFFS = st.floats(-1e99, 1e99) | st.integers(0, 2).map(float)
SHAPES = array_shapes(min_dims=2, max_dims=2, max_side=3)
CONSTANTS = st.sampled_from([0, 0, 100, 0.1]) | PAYOFFS
LAWS = st.sampled_from([None, Uniform(0.5), Normal(2)])
NOISES = st.one_of(st.none(), LAWS, st.tuples(LAWS, LAWS))


def labels(count):
    return st.lists(LABELS, min_size=count, max_size=count, unique=True)


@st.composite
def matrix_games(draw):
    shape, kind = draw(SHAPES), draw(st.sampled_from(["noise", "states", "log"]))
    names = {"attacker_actions": draw(labels(shape[0])), "defender_actions": draw(labels(shape[1]))}
    tables = arrays(float, (2, *shape) if kind == "states" else shape, elements=PAYOFFS)
    own = draw(st.none() | tables)
    constant = draw(CONSTANTS) if own is None else 0
    if kind == "states":
        return Game.from_states(
            draw(tables), [0.3, 0.7], constant=constant, defender_matrices=own, **names
        )
    if kind == "noise":
        return Game(draw(tables), draw(NOISES), constant, defender_matrix=own, **names)
    sizes = draw(arrays(int, shape, elements=st.integers(1, 3)))
    payoffs = draw(arrays(float, int(sizes.sum()), elements=st.floats(-9, 9, width=32)))
    law = Empirical(payoffs, 1 + np.arange(sizes.sum()), sizes)
    game = Game(law.means(), law, 1, **names)
    vars(game)["estimated"] = True
    return game


@st.composite
def markov_games(draw):
    shapes, may_end = draw(st.lists(SHAPES, min_size=1, max_size=3)), draw(st.booleans())
    rng = np.random.default_rng(draw(st.integers(0, 99)))

    def chances(*shape):
        weights = rng.integers(0, 3, shape) + np.eye(shape[-1])[rng.integers(shape[-1])]
        return weights / weights.sum(axis=-1, keepdims=True)

    payoffs = st.tuples(*(arrays(float, shape, elements=PAYOFFS) for shape in shapes))
    defender_payoffs = draw(st.none() | payoffs)
    return MarkovGame(
        draw(payoffs),
        [chances(*shape, len(shapes) + may_end)[..., : len(shapes)] for shape in shapes],
        draw(st.floats(0, 0.999)),
        noise=draw(NOISES),
        defender_payoffs=defender_payoffs,
        constant=0 if may_end or defender_payoffs else draw(CONSTANTS),
        start=draw(st.sampled_from([None, chances(len(shapes))])),
        may_end=may_end,
        episode_length=draw(st.none() | st.integers(1, 99)),
        states=draw(labels(len(shapes))),
        attacker_actions=[draw(labels(rows)) for rows, _ in shapes],
        defender_actions=draw(labels(max(columns for _, columns in shapes))),
    )


def get_fields(game, suffix, with_labels):
    """Return the game's public attributes as plain values."""
    names = ["noise", "constant"]
    if with_labels:
        names += ["attacker_actions", "defender_actions", "states"]
    if suffix in ("json", "toml"):
        names += ["name"] if isinstance(game, MarkovGame) else ["name", "estimated"]
    if isinstance(game, MarkovGame):
        names += ["discount", "start", "may_end", "episode_length"]
        values = [game.transitions.toarray(), *game.payoffs, *game.defender_payoffs]
    else:
        names += ["states", "defender_states", "probabilities", "payoff_range"]
        values = [game.matrix, game.defender_matrix]
    values += [getattr(game, name) for name in names]
    return [value.tolist() if isinstance(value, np.ndarray) else value for value in values]


@pytest.mark.parametrize("suffix", ["json", "toml", "csv", "nfg"])
@settings(max_examples=80)
@given(matrix_games() | markov_games(), st.booleans())
@example(Game([[0.333333, 1]], defender_matrix=[[0.666666, 0]]), True)
def test_a_game_reads_back_the_same_or_is_not_saved(tmp_path, suffix, game, with_labels):
    path = tmp_path / f"game.{suffix}"
    path.write_text("earlier")
    try:
        save_game(game, path, labels=with_labels)
    except ValueError as error:
        message = str(error)
    else:
        expected = get_fields(game, suffix, with_labels)
        assert get_fields(load_game(path), suffix, with_labels) == expected
        return
    assert suffix in ("csv", "nfg")
    assert f".{suffix} cannot hold" in message
    assert "save it as .json" in message
    assert path.read_text() == "earlier"


@pytest.mark.parametrize(
    ("game", "version"),
    [
        ("intrusion", 1),
        (Game([[1, 2]], defender_matrix=[[4, 3]]), 1),
        (Game([[1]], (Normal(1), None)), 2),
        (Game([[1]], Empirical([1], [1], [[1]])), 2),
        ("stag_hunt", 2),
        ("big_match", 2),
    ],
)
def test_a_file_has_the_first_version_that_can_hold_its_game(tmp_path, game, version):
    save_game(game, tmp_path / "game.json")
    assert json.loads((tmp_path / "game.json").read_text())["version"] == version
