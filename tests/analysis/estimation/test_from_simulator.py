import pickle
import runpy
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codipas import Game, load_game
from codipas.analysis import estimate_from_log, estimate_from_simulator

# The last row is far worse than the others, so that its cells decide nothing.
MATRIX = np.array([[0.8, 0.4], [0.3, 0.7], [0.05, 0.05]])


@pytest.fixture
def calls():
    return []


@pytest.fixture
def job(calls):
    def duel(row, column, rng):
        calls.append((row, column))
        return rng.random() < MATRIX[row, column]

    def run(simulator=duel, rows=range(3), **settings):
        settings = {"payoff_range": (0, 1), "budget": 500, "seed": 1} | settings
        return estimate_from_simulator(simulator, rows, range(2), **settings)

    return run


@pytest.fixture
def batched_job(job, calls):
    def duels(row, column, rng, n):
        calls.append(n)
        return rng.random(n) < MATRIX[row, column]

    return partial(job, simulator=duels, batched=True, budget=2000)


def figures(found):
    return found.means.tolist(), found.counts.tolist(), found.value_interval


def test_the_budget_goes_to_the_cells_that_decide_the_answer(job, calls):
    done = []
    found = job(budget=5000, progress=done.append)
    assert (found.rounds, len(calls), done[-1]) == (5000, 5000, 1)
    assert found.counts[2].max() < found.counts[:2].min() / 5
    assert found.value == pytest.approx(0.55, abs=0.03)


def test_it_stops_when_the_bound_meets_the_target(job):
    found = job(budget=10**6, target=0.08)
    assert found.rounds < 5000
    assert Game(MATRIX).exploitability(found.attacker, found.defender) <= 0.08
    assert found.exploitability_bound <= 0.08


def test_a_simulator_without_noise_gives_its_matrix(job):
    assert job(lambda row, column, _: MATRIX[row, column]).means == pytest.approx(MATRIX)


def test_the_workers_make_no_difference(job):
    with ThreadPoolExecutor(3) as threads, ProcessPoolExecutor(2, get_context("spawn")) as pool:
        assert figures(job(executor=threads)) == figures(job(executor=pool)) == figures(job())


@pytest.mark.parametrize("settings", [{}, {"target": 0.2}])
@pytest.mark.parametrize("size", [0, 17, 200, 5001, None])
def test_a_log_cut_anywhere_resumes_and_repeats_only_the_replay(
    job, calls, tmp_path, size, settings
):
    log = tmp_path / "calls.csv"
    whole, data = job(log=log, **settings), log.read_bytes()
    log.write_bytes(data[:size])
    calls.clear()
    resumed = job(log=log, seed=1 if size in (0, 17) else None, **settings)
    assert (figures(resumed), log.read_bytes()) == (figures(whole), data)
    logged_count = max(0, data[:size].count(b"\n") - 1)
    assert len(calls) == whole.rounds - logged_count + min(logged_count, 128)


def test_a_larger_budget_goes_on_from_a_log_that_the_log_reader_takes(job, tmp_path):
    log, rows = tmp_path / "calls.csv", {"=1+1": 0, 'a, "b"': 1, "c\nd": 2}
    job(rows=rows, log=log, budget=100)
    found, read = job(rows=rows, log=log), estimate_from_log(log, payoff_range=(0, 1))
    assert figures(found) == figures(job())
    assert (read.attacker_actions, figures(read)[:2]) == (
        found.attacker_actions,
        figures(found)[:2],
    )


@pytest.mark.parametrize(
    ("fault", "kind", "message"),
    [
        (lambda: 1 / 0, ZeroDivisionError, "by the simulator, for '1' against '0'"),
        (lambda: np.nan, ValueError, "returned nan for '1' against '0'"),
        (lambda: 2, ValueError, "a number from 0 to 1"),
        (lambda: (0, 1), ValueError, "a general-sum game cannot be estimated"),
    ],
)
def test_a_fault_names_its_cell_and_leaves_the_log_whole(job, tmp_path, fault, kind, message):
    with pytest.raises(kind, match=message):
        job(lambda row, *_: fault() if row else 1, log=tmp_path / "calls.csv")
    assert estimate_from_log(tmp_path / "calls.csv", payoff_range=(0, 1)).rounds == 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"rows": [0, 1]}, "belongs to other actions"), ({"seed": 2}, "made with seed 1, not 2")],
)
def test_another_jobs_log_is_refused_and_untouched(job, tmp_path, settings, message):
    job(log=(log := tmp_path / "calls.csv"), budget=20)
    log.write_bytes(data := log.read_bytes()[:-3])
    with pytest.raises(ValueError, match=message):
        job(log=log, **settings)
    assert log.read_bytes() == data


def test_a_log_of_the_first_version_resumes(job, tmp_path):
    (log := tmp_path / "calls.csv").write_text(
        'attacker,defender,payoff,call,seed,actions\n"2","1",0.5,0,7,af1c8003f\n'
    )
    found = job(lambda *_: 0.5, log=log, seed=None, budget=12)
    assert (found.seed, log.read_text().count("\n")) == (7, 13)


def test_what_cannot_be_sampled_is_refused(job):
    with pytest.raises(ValueError, match="budget must be at least 12"):
        job(budget=11)
    with pytest.raises(ValueError, match=r"f\(row, column, rng\): too many positional"):
        job(lambda row, column: 1)
    with pytest.raises(ValueError, match="a Markov game cannot be estimated"):
        job(load_game("big_match"))


def test_a_batched_simulator_gets_few_calls_in_the_cells_that_decide(batched_job, calls):
    found = batched_job(budget=50_000)
    assert found.rounds == sum(calls) == 50_000
    assert len(calls) < 50
    assert (min(calls[:-1]), max(calls)) == (64, 4096)
    assert found.counts[2].max() < found.counts[:2].min() / 5
    assert found.means == pytest.approx(MATRIX, abs=0.03)


def test_a_small_budget_is_spread_evenly_in_one_call_a_cell(batched_job, calls):
    assert batched_job(budget=20).counts.tolist() == [[4, 4], [3, 3], [3, 3]]
    assert calls == [4, 4, 3, 3, 3, 3]


def test_the_workers_make_no_difference_to_batches(batched_job):
    with ThreadPoolExecutor(3) as threads:
        assert figures(batched_job(executor=threads)) == figures(batched_job())


@pytest.mark.parametrize("options", [{"budget": 1000}, {"budget": 10**6, "target": 0.2}])
def test_a_batched_log_cut_anywhere_resumes_with_whole_calls(batched_job, calls, tmp_path, options):
    log = tmp_path / "calls.csv"
    whole, data, sizes = batched_job(log=log, **options), log.read_bytes(), calls.copy()

    @settings(max_examples=15, deadline=None, derandomize=True)
    @given(st.integers(0, len(data)))
    def resumes(size):
        log.write_bytes(data[:size])
        calls.clear()
        resumed = batched_job(log=log, **options)
        assert (figures(resumed), log.read_bytes()) == (figures(whole), data)
        finished = (np.cumsum(sizes) < data[:size].count(b"\n")).sum()
        assert calls == sizes[: min(finished, 6)] + sizes[finished:]  # Each cell is replayed once.

    resumes()


def test_a_batched_log_goes_on_with_new_rounds_and_the_log_reader_takes_it(batched_job, tmp_path):
    def uniform(row, column, rng, n):
        return rng.random(n)

    for budget in (20, 400, 1000):
        found = batched_job(simulator=uniform, log=(log := tmp_path / "calls.csv"), budget=budget)
    assert len({line.split(",")[2] for line in log.read_text().splitlines()[1:]}) == 1000
    assert figures(estimate_from_log(log, payoff_range=(0, 1)))[:2] == figures(found)[:2]


def test_a_batched_log_of_the_first_version_resumes_without_its_unfinished_call(job, tmp_path):
    (log := tmp_path / "calls.csv").write_text(
        "attacker,defender,payoff,round,left_in_call,seed,actions\n"
        '"2","1",0.5,0,1,7,af1c8003f\n"2","1",1.0,1,0,7,af1c8003f\n"0","0",1.0,0,1,7,af1c8003f\n'
    )

    def play_rounds(row, column, rng, n):
        return [0.5, 1] if (row, column) == (2, 1) else [0] * n

    found = job(play_rounds, batched=True, log=log, seed=None, budget=12)
    assert (found.seed, found.means.tolist()) == (7, [[0, 0], [0, 0], [0, 0.75]])


def test_a_log_of_the_other_form_is_refused_unless_it_is_empty(job, batched_job, tmp_path):
    for first, second in ((job, batched_job), (batched_job, job)):
        first(log=(log := tmp_path / f"{id(first)}.csv"), budget=30)
        data = log.read_bytes()
        with pytest.raises(ValueError, match=r"belongs to a simulator that is( not)? batched"):
            second(log=log)
        assert log.read_bytes() == data
        log.write_bytes(data.splitlines(keepends=True)[0])
        assert figures(second(log=log)) == figures(second(log=log)) == figures(second())


@pytest.mark.parametrize(
    "form", [list, tuple, lambda x: x[:, None], lambda x: x[None], lambda x: list(x[:, None])]
)
def test_a_batch_may_have_any_form(batched_job, form):
    def duels(row, column, rng, n):
        return form(rng.random(n) < MATRIX[row, column])

    # The last call has one round.
    assert figures(batched_job(simulator=duels, budget=385)) == figures(batched_job(budget=385))


@pytest.mark.torch
def test_a_batch_may_be_a_tensor_with_a_gradient(batched_job):
    torch = pytest.importorskip("torch")

    def duels(row, column, rng, n):
        return torch.tensor(rng.random(n) < MATRIX[row, column]) * torch.ones(1, requires_grad=True)

    assert figures(batched_job(simulator=duels)) == figures(batched_job())


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (lambda rng, n: 0.5, "returned 0.5 for '0' against '0'; with batched=True .* n = 64 "),
        (lambda rng, n: iter(rng.random, None), "must return a list or an array"),
        (lambda rng, n: rng.random(n + 1), "returned 65 items"),
        (lambda rng, n: [0.5] * (n - 1) + [np.nan], "nan among its payoffs .* from 0 to 1"),
        (lambda rng, n: ["1"] * n, "'1' among its payoffs"),
        (lambda rng, n: np.ma.masked_less(rng.random(n), 0.5), "None among its payoffs"),
        (lambda rng, n: rng.random((n, 2)), "a general-sum game cannot be estimated"),
        (lambda rng, n: np.full(n, rng.random()), "must play n independent rounds"),
    ],
)
def test_a_wrong_batch_is_refused_again_on_resuming(batched_job, tmp_path, returned, message):
    for _ in range(2):
        with pytest.raises(ValueError, match=message):
            batched_job(simulator=lambda *given: returned(*given[2:]), log=tmp_path / "calls.csv")


def test_a_batched_simulator_without_noise_gives_its_matrix(batched_job):
    result = batched_job(simulator=lambda row, column, _, n: [MATRIX[row, column]] * n)
    assert result.means == pytest.approx(MATRIX)
    assert result.exploitability_bound < 0.05


@pytest.mark.parametrize("budget", [20, 384])
def test_a_repeated_round_raises_even_with_one_call_a_cell(batched_job, budget):
    with pytest.raises(ValueError, match="must play n independent rounds"):
        batched_job(simulator=lambda row, column, rng, n: [rng.random() < 0.5] * n, budget=budget)


def test_strongly_correlated_batches_raise_early_and_again_on_resuming(batched_job, tmp_path):
    def play_rounds(row, column, rng, n):
        return (rng.random() + rng.random(n)) / 2

    for _ in range(2):
        with pytest.raises(ValueError, match="differ far more than chance allows"):
            batched_job(simulator=play_rounds, budget=20_000, log=tmp_path / "calls.csv")
    assert (tmp_path / "calls.csv").read_text().count("\n") < 5000


def test_the_interval_holds_for_batches_whose_correlation_is_too_weak_to_raise():
    def play_rounds(row, column, rng, n):  # Ranks show little of a rare payoff.
        return rng.random(n) < rng.uniform(0, 0.04)

    settings = {"payoff_range": (0, 1), "budget": 8000, "batched": True}
    results = [
        estimate_from_simulator(play_rounds, [0], [0], **settings, seed=s) for s in range(40)
    ]
    assert sum(low <= 0.02 <= high for low, high in (r.value_interval for r in results)) >= 34
    copy = pickle.loads(pickle.dumps(results[0]))
    assert copy.defender_guarantee == results[0].defender_guarantee


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("change", [0.1, np.array([[0, 0], [0, 0], [0, 0.4]])], ids=["all", "one"])
def test_the_log_of_a_changed_simulator_is_refused_and_untouched(job, tmp_path, batched, change):
    matrix, log = MATRIX.copy(), tmp_path / "calls.csv"

    def play_rounds(row, column, rng, n=None):
        return rng.random(n) < matrix[row, column]

    job(play_rounds, log=log, batched=batched, budget=1000)
    log.write_bytes(data := log.read_bytes()[:-3])
    matrix += change
    with pytest.raises(ValueError, match=r"must reproduce its log, .* 1 in place of 0"):
        job(play_rounds, log=log, batched=batched, budget=1000)
    assert log.read_bytes() == data


def test_a_nondeterministic_simulator_resumes(job, tmp_path):
    own_rng, log = np.random.default_rng(0), tmp_path / "calls.csv"
    for budget in (12, 13, 200, 300):
        assert job(lambda *_: own_rng.random() < 0.5, log=log, budget=budget).rounds == budget


@pytest.mark.parametrize("line", [1, 30, 64])
def test_a_batched_log_resumes_after_a_damaged_line_is_deleted(batched_job, tmp_path, line):
    batched_job(log=(log := tmp_path / "calls.csv"), budget=384)
    lines = log.read_text().splitlines(keepends=True)
    log.write_text("".join(lines[:line] + lines[line + 1 :]))
    for _ in range(2):
        assert batched_job(log=log, budget=500).rounds == 500


def test_a_simulator_of_the_other_form_is_told_of_batched(job):
    with pytest.raises(ValueError, match=r"\(row, column, rng, n\), so pass batched=True"):
        job(lambda row, column, rng, n: rng.random(n))
    with pytest.raises(ValueError, match="pass batched=True"):
        job(lambda row, column, rng, n=100: rng.random(n))
    with pytest.raises(ValueError, match=r"\(row, column, rng\), so leave out batched=True"):
        job(batched=True)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "most"), [("random_game", 0.4), ("fully_mixed_game", 1.1)])
def test_adaptive_sampling_saves_calls_and_costs_few_where_it_cannot(root, kind, most):
    script = runpy.run_path(str(root / "scripts" / "study_sampling.py"))
    (even, adaptive, batched), calls = script["study"](script[kind], 200, seed=1)
    assert adaptive[0] / even[0] <= most
    assert batched[0] / adaptive[0] <= 1.6
    assert calls[2] < calls[1] / 50


@pytest.mark.slow
def test_open_spiels_bots_give_the_published_table(root, shared, python):
    pytest.importorskip("pyspiel")
    bots = "--bots", "rockbot", "freqbot2", "markov5", "boom", "shofar"
    table = f"--table={shared / 'games' / 'rrps_bots_43.csv'}"
    printed = python(root / "scripts" / "rrps_bots.py", *bots, "--budget=300", table)
    correlation, ours, uniform = (float(line.split()[-1]) for line in printed.splitlines()[-3:])
    assert correlation > 0.99
    assert ours < uniform / 10
