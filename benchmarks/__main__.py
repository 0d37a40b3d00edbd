"""Prints the benchmark as a Markdown table."""

import argparse
import logging
import os
import platform
from importlib.metadata import version

from codipas._engine.workers import usable_cores

from . import (
    batches,
    engine,
    estimation,
    growth,
    jobs,
    markov,
    own_loop,
    rules,
    security,
    solvers,
    stationary,
    steps,
    tools,
    vector,
)

SECTIONS = {
    "engine": engine.against_peers,
    "threads": engine.threads,
    "floor": engine.floor,
    "learners": engine.learners,
    "baselines": rules.baselines,
    "avx2": rules.avx2_only,
    "general-sum": markov.general_sum,
    "markov": markov.against_jax,
    "states": markov.by_states,
    "steps": steps.rows,
    "vector": vector.rows,
    "loop": own_loop.rows,
    "batched": batches.batched_agent,
    "policy": batches.seated_model,
    "time": growth.of_time,
    "memory": growth.of_memory,
    "start": jobs.start_up,
    "rule": rules.own_rule,
    "arrays": rules.array_rules,
    "jobs": jobs.long_jobs,
    "solver": tools.solver,
    "nash": solvers.general_sum,
    "shapley": solvers.markov,
    "stationary": stationary.rows,
    "security": security.rows,
    "logs": estimation.against_pandas,
    "long-logs": estimation.growth,
    "files": tools.files,
    "tournament": tools.tournaments,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all")
    sections = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    os.environ["PYGAME_HIDE_SUPPORT_PROMPT"] = "1"
    logging.getLogger("codipas").setLevel(logging.ERROR)
    packages = ("numba", "numpy", "scipy", "jax", "open_spiel", "pettingzoo", "gymnasium")
    packages += ("nashpy", "quantecon", "pandas")
    print(f"{usable_cores()} cores, {platform.machine()}, Python {platform.python_version()}")
    print(", ".join(f"{name} {version(name)}" for name in packages), end="\n\n")
    print("| Work | Measured | Against | Ratio (range) | Target | |\n" + "| --- " * 6 + "|")
    for section in sections:
        for row in SECTIONS[section]():
            print(row, flush=True)


if __name__ == "__main__":
    main()
