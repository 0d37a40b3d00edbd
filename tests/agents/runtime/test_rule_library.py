"""What a rule may call: `math`, NumPy, Numba's wrappers, and functions defined inside it."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from codipas._compiler.translation.calls import C_NAMES, DEFINITIONS
from codipas.agents import Learner, Seat

OUTSIDE = """\
import numba
TABLE = np.array([[1.0, 2.0], [3.0, 4.0]])
@numba.njit
def halves(x, k=2.0): return x / k, np.minimum(x, k)
@numba.vectorize
def twice(x): return 2 * x
def counter():
    n = 0
    def count():
        nonlocal n
        n += 1
        return n
    return count
count = counter()
"""
MEANINGS = {
    "out[0], out[1] = halves(turn.payoff, k=0.125)\nout[2] = twice(me.gain)": [2, 0.125, 1],
    "out[0], out[1], out[2] = TABLE.sum(), np.mean(TABLE, axis=0)[0], TABLE.size": [10, 2, 4],
    "for i in numba.prange(3):\n    out[i] = (3 << i) + (a - 7 >> i)": [-4, 2, 10],
    "out[0], out[1] = divmod(a - 7, me.window)": [-3, 2],
    "def put(i, k=2):\n    out[i] = k * me.gain + a\nput(0)\nput(1, turn.payoff)": [1, 0.125],
    "for i in range(3):\n    f = lambda x: x * i\n    out[i] = f(turn.payoff)": [0, 0.25, 0.5],
    "out[0], out[1] = 1 / np.float64(a), me.long[np.maximum(a, 2)]": [math.inf, 2],
}


@pytest.mark.parametrize(("body", "expected"), MEANINGS.items())
def test_a_rule_gives_what_was_worked_out_by_hand(scheme, replay, body, expected):
    assert_allclose(replay(scheme(body, OUTSIDE))[: len(expected)], expected)


@pytest.mark.parametrize(
    ("body", "why"),
    [
        ("out[0] = count()", r"(?s)cannot share n.*n \+= 1"),
        ("k = 1\nf = lambda: k\nk = 2\nout[0] = f()", "reads k, which is set later"),
        ("TABLE.fill(0)", "read-only"),
        ("out[0] = np.diff(out, 2)[0]", "no compiled form with these arguments"),
        ("out[0] = out.sum(dtype=float)", "no compiled form with these arguments"),
        ("me.stratgy = out", "Did you mean strategy"),
        ("if a:\n    g = out * 2\nout[0] = g[0]", "g has no value"),
        ("out[0] = np.exp(a == 0)", "truth values"),
        ("out[0] = np.random.default_rng(0).random()", "ignore the seed"),
        ("out[0] = me.estimates[0]", "initial_estimates"),
        ("out[0] = 3 ** (a + 40) % 2", r"passed 2\*\*53"),
        ("out[0] = 1 << a + 70", r"passed 2\*\*53"),
    ],
)
def test_what_would_differ_from_python_is_refused_or_stops(scheme, replay, body, why):
    with pytest.raises(ValueError, match=why):
        replay(scheme(body, OUTSIDE))


def test_each_function_of_single_numbers_gives_what_it_gives_in_python():
    functions = [*C_NAMES, *DEFINITIONS]
    of_two = (math.atan2, math.hypot, math.copysign, math.fmod, math.pow)
    lines = []
    for i, function in enumerate(functions):
        x = "inside + 1" if function is math.acosh else "inside"
        x = (
            x
            if getattr(function, "__module__", "") == "math" or function is np.int64
            else "me.given[0]"
        )
        y = ", me.given[1]" * (
            function in (*of_two, np.isclose) or getattr(function, "nin", 1) == 2
        )
        y = y.replace("me.given[1]", "turn.chance") if function in of_two else y
        lines.append(f"    me.out[{i}] = f{i}({x}{y})")
    names = {f"f{i}": function for i, function in enumerate(functions)}
    exec("def rule(me, turn):\n    inside = turn.payoff\n" + "\n".join(lines), names)

    class Caller(Learner):
        update = staticmethod(names["rule"])

        def variables(self, seat):
            return super().variables(seat) | {"out": np.zeros(len(functions)), "given": given}

    for given in ([0.3, 2], [-1.5, 0], [0, -3], [math.nan, 1], [1, math.nan], [math.inf, 2]):
        found = []
        for plain in (False, True):
            agent = Caller()
            agent.plain_python = plain
            agent.reset(Seat(2, (0, 1), 0))
            with np.errstate(all="ignore"):
                agent.learn(0, 0.7)
            found.append(agent._learner_state.table("out"))
        assert_allclose(*found, rtol=1e-13, err_msg=str(given))
