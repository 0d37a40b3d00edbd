"""Reads what earlier releases stored. The submodules load only for such data.

An earlier release's pickle names modules that no longer exist. Each of those has a stub in
`sys.modules`, so no real module may take its name.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

# Each module, and the names that pickles look up in it. `pickles.resolve_name` finds a public one
# in today's packages, and gives an inert holder for any other.
PICKLED_NAMES = {
    "agents.batched": "Batched SeparateRuns",
    "agents.blueprint": "Blueprint",
    "agents.learner": "Learner Unseated",
    "agents.network": "Network",
    "agents.outside.batches": "OneRun OneRunWithStates",
    "agents.outside.history": "History",
    "agents.outside.network": "Network",
    "agents.outside.network_batch": "NetworkBatch",
    "agents.outside.policy": "PolicyAgent",
    "agents.per_state": "PerState Terms",
    "agents.policy": "PolicyAgent",
    "agents.rates": "Arthur Clock Harmonic HarmonicLog Polynomial SqrtLog",
    "agents.runtime.batch_state": "LearnerBatch PerStateBatch",
    "agents.runtime.blueprint": "Blueprint",
    "agents.runtime.learner_spec": "LearnerSpec",
    "agents.runtime.learner_state": "LearnerState",
    "agents.runtime.per_state_spec": "PerStateSettings PerStateSpec",
    "agents.runtime.plain": "PlainLearnerState PlainSolo",
    "agents.runtime.solo": "Solo",
    "agents.runtime.state_blueprint": "StateBlueprint",
    "agents.solo": "Solo",
    "analysis.dynamics.trajectory": "PlayerTrajectory Trajectory",
    "analysis.equilibria.equilibrium": "Equilibria Equilibrium MarkovEquilibrium",
    "analysis.equilibrium": "Equilibrium",
    "analysis.estimation.cautious": "CautiousPlay",
    "analysis.estimation.sample": "Sample",
    "analysis.security.attacker": "Attacker",
    "analysis.trajectory": "PlayerTrajectory Trajectory",
    "compiler.language": "argmax boltzmann_weights exp log project softmax sqrt where",
    "envs.game": "Game",
    "envs.games.arena": "Arena Moves",
    "envs.games.choices": "Choices",
    "envs.games.compiled_nature": "Law",
    "envs.games.game": "Game",
    "envs.games.markov": "MarkovGame",
    "envs.games.nature": "MarkovNature Nature TwoNatures",
    "envs.games.noise": "Bernoulli Empirical Normal Uniform",
    "envs.lockstep": "Lockstep",
    "envs.nature": "Nature",
    "envs.noise": "Bernoulli Normal Uniform",
    "envs.picture": "Picture",
    "envs.rendering.renderer": "Renderer Round",
    "envs.rendering.spectator": "Round Spectator",
    "envs.rounds.compiled_match": "CompiledMatch",
    "envs.rounds.lockstep": "Lockstep SampledRounds",
    "envs.rounds.nature": "Nature NatureState",
    "envs.spectator": "Round Spectator",
    "envs.vector.compiled_copies": "CompiledCopies",
    "envs.vector.copies": "Copies",
    "envs.vector.markov_copies": "MarkovCopies",
    "envs.vector.matrix_copies": "MatrixCopies",
    "envs.vector.separate": "Separate",
    "envs.vector.separate_copies": "SeparateCopies",
    "envs.vector.stable_baselines": "unfilled",
    "runner.failures": "Failure",
    "runner.intervals": "Means",
    "runner.result": "PlayerResult Result",
    "runner.result_file": "unsaved_sampler",
    "runner.results.game_arrays": "unsaved_sampler",
    "runner.results.game_parts": "unsaved_sampler",
    "runner.standings": "Standing",
    "runner.tournament_result": "TournamentResult",
    "runner.tournaments.failures": "Failure",
    "runner.tournaments.intervals": "Means",
    "runner.tournaments.standings": "Standing",
}


class StubModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name not in PICKLED_NAMES[self.__name__.removeprefix("codipas.")].split():
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return importlib.import_module("codipas.migrations.pickles").resolve_name(name)


def install_stubs() -> None:
    for name in PICKLED_NAMES:
        sys.modules[f"codipas.{name}"] = StubModule(f"codipas.{name}")
