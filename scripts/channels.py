"""Twenty learners of four schemes choose among channels, in 500 independent runs at once."""

import numpy as np

from codipas.agents import Batched, Seat

RUNS, ROUNDS = 500, 10_000
SCHEMES = ["crl1", "crl2", "rl2", "anchored"]
# A channel's capacity is shared among its users, so in equilibrium it has one for each unit.
CAPACITIES = np.array([2, 3, 4, 5, 6])

rng, runs = np.random.default_rng(0), np.arange(RUNS)
learners = [Batched(scheme) for scheme in SCHEMES * 5]
for learner, seed in zip(learners, np.random.SeedSequence(0).spawn(len(learners)), strict=True):
    learner.reset(Seat(len(CAPACITIES), payoff_range=(0, 9), seed=seed, runs=RUNS))

totals = np.zeros((len(learners), RUNS))
for _ in range(ROUNDS):
    channels = np.array([learner.act() for learner in learners])  # [learner, run]
    users = (channels[:, :, None] == np.arange(len(CAPACITIES))).sum(axis=0)  # [run, channel]
    fading = rng.uniform(0.5, 1.5, users.shape)
    payoffs = (CAPACITIES * fading)[runs, channels] / users[runs, channels]
    for learner, own_channels, own_payoffs in zip(learners, channels, payoffs, strict=True):
        learner.learn(own_channels, own_payoffs)
    totals += payoffs

print("capacity           ", *(f"{capacity:4}" for capacity in CAPACITIES))
print("users, at the end  ", *(f"{mean:4.1f}" for mean in users.mean(axis=0)))
print("\nscheme    mean payoff, with its 95% interval over the runs")
for first, scheme in enumerate(SCHEMES):
    by_run = totals[first :: len(SCHEMES)].mean(axis=0) / ROUNDS
    print(f"{scheme:9} {by_run.mean():.3f} ± {1.96 * by_run.std(ddof=1) / RUNS**0.5:.3f}")
