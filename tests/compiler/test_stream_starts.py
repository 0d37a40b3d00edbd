import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from codipas._compiler.stream import episode_streams, seeded_streams
from codipas.games.seeds import stream_seed

KEYS = st.tuples(st.integers(0, 2**64 - 1), st.integers(0, 2**32 - 1), st.integers(0, 3))


@given(st.lists(KEYS, min_size=7, max_size=12), st.integers(0, 4))
@example([(2**200, 0, 1)] * 9, 1)
@example([(0, 0, 2**32)] * 9, 1)
def test_many_seeds_at_once_start_where_numpy_starts_each(keys, stream):
    seeds, runs, episodes = np.array(keys, dtype=object).T
    found = episode_streams(seeds, runs.astype(np.int64), stream, episodes.astype(np.int64))
    for words, (seed, run, episode) in zip(found, keys, strict=True):
        generator = np.random.SFC64(stream_seed(seed, run, stream, episode))
        assert words.tolist() == generator.state["state"]["state"].tolist()


@given(st.lists(st.integers(0, 2**64 - 1), min_size=1, max_size=5))
def test_plain_seeds_start_where_numpy_starts_each(seeds):
    expected = [np.random.SFC64(seed).state["state"]["state"].tolist() for seed in seeds]
    assert seeded_streams(np.array(seeds, dtype=np.uint64)).T.tolist() == expected
