"""Design on the linearisation, and train on the true plant.

Beside the job's own controller, this makes the two that it has to beat: the best linear gain of as
many hops for the linearisation, and that gain after training on the true plant.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from graphlqr.components import complete
from graphlqr.config import Config
from graphlqr.controllers.base import Controller
from graphlqr.controllers.installed import installed
from graphlqr.controllers.scaled import Scaled
from graphlqr.controllers.sparse_gain import SparseGain
from graphlqr.errors import GraphlqrError
from graphlqr.files import prefixed
from graphlqr.pipeline.given import Given
from graphlqr.pipeline.robust_keys import peak_keys
from graphlqr.pipeline.robust_synthesis import RobustSynthesizer
from graphlqr.pipeline.synthesis import Entry, Synthesizer
from graphlqr.pipeline.testing import Solution
from graphlqr.pipeline.true_plant_keys import LINEAR, LINEARISED, linear_gain
from graphlqr.problem import Problem
from graphlqr.rollout.engines import Engine
from graphlqr.rollout.true_plant import TruePlant
from graphlqr.sources.source import SystemSource
from graphlqr.systems.riccati import stabilising_optimum
from graphlqr.systems.system import System
from graphlqr.training.learner import Learner
from graphlqr.training.tracking import NO_TRACKER, Tracker


def synthesizer_for(
    config: Config, source: SystemSource, system: System, threads: int, given: Given | None = None
) -> Synthesizer:
    kind = RobustSynthesizer if system.variants or peak_keys(config) else Synthesizer
    if not Problem.of(config, system).system.is_linear_quadratic:
        kind = TruePlantSynthesizer
    return kind(config, source, system, threads, given)


class TruePlantSynthesizer(Synthesizer):
    """Each realization trains alone."""

    def __init__(
        self,
        config: Config,
        source: SystemSource,
        system: System,
        threads: int,
        given: Given | None = None,
    ) -> None:
        super().__init__(config, source, system, threads, given)
        self.first, self.designers, self.stack = system, 1, 1
        self._linear: dict[int, Solution] = {}
        self._starts: dict[int, dict[str, np.ndarray] | None] = {}

    def _engine_for(self, sample: Learner) -> type[Engine]:
        if not TruePlant.suits(sample.law, sample.source.system, self.config.trainer):
            raise GraphlqrError("trainer.engine=modal cannot run this job; leave it at auto")
        return TruePlant

    def _stack_size(self, sample: Learner) -> int:
        return 1

    def _loop_to_train(
        self, controller: Controller, problem: Problem, as_layer: bool
    ) -> tuple[Controller, System]:
        controller.take_plant(problem.system)
        installed(controller, problem.design_model)
        return controller, problem.system

    def _ready(self, learner: Learner, is_warm: bool) -> Learner:
        """Put the designed controller in the user's units, behind its delays and integrators.

        To aim at the long run, the last state pays what LQR would on the linearisation.
        """
        problem = Problem.of(self.config, self.source.system(learner.source.realization))
        system = problem.system
        law = Scaled(installed(learner.controller, problem.standard_system), system, problem.frame)
        if self.config.trainer.long_run and (best := stabilising_optimum(system)) is not None:
            system = replace(system, final_cost=best.P)
        return learner._replace(source=learner.source._replace(system=system), law=law)

    def _start_is_better(self, entry: Entry, trained: dict[str, np.ndarray]) -> bool:
        """The start was validated as every later iterate was, bounds included."""
        return False

    @cached_property
    def _of_the_gain(self) -> "TruePlantSynthesizer":
        """What makes the linear gain. It is this one, if that is the job's controller."""
        config, sample = self.config, self._learner(self.first, 0).controller
        entry = linear_gain(sample.hops, self.first)
        is_plain = config.penalty["name"] == "none" and self.given is None
        if config.controller == entry and is_plain:
            return self
        keys: dict[str, Any] = {"controller": entry, "penalty": complete("penalty", "none")}
        keys |= dict.fromkeys(("optimizer", "scheduler", "weights"))
        own: dict[str, Any] = {
            "callbacks": {},
            "profiler": None,
            "engine": "auto",
            "warm_start": True,
        }
        trainer = config.trainer.model_copy(update=own)
        linear = config.model_copy(update=keys | {"trainer": trainer})
        return TruePlantSynthesizer(linear, self.source, self.first, self.threads)

    def _linear_solution(self, index: int) -> Solution:
        if index not in self._linear:
            self._of_the_gain.folder = self.folder
            (solution,) = self._of_the_gain._stack([index], NO_TRACKER, lambda done: None)
            self._linear = {index: solution}
        return self._linear[index]

    def _designed(self, draft: Entry | Solution) -> Entry | Solution:
        entry = super()._designed(draft)
        if isinstance(entry, Solution):
            return entry
        source, controller, *_ = entry.learners[0]
        self._starts[source.realization] = entry.start
        if self._of_the_gain is self or not (entry.start and self.trains) or self.given:
            return entry
        began, gain = time.process_time(), self._linear_solution(source.realization)
        assert source.origin is not None
        linear = SparseGain(source.origin, self._of_the_gain.config.controller["hops"])
        if not gain.weights:
            return entry
        linear.load_weights(gain.weights)
        if not controller.start_from(linear):
            return entry
        learner = entry.learners[0]._replace(price=float(gain.training.get("price", 0)))
        return entry._replace(
            learners=[learner], seconds=entry.seconds + time.process_time() - began
        )

    def _stack(
        self, indices: Sequence[int], tracker: Tracker, advance: Callable[[float], object]
    ) -> list[Solution]:
        (index,), (solution,) = indices, super()._stack(indices, tracker, advance)
        start = self._starts.pop(index, None)
        if self._of_the_gain is not self:
            gains = self._linear_solution(index).training
            gains = {k: v for k, v in gains.items() if k.startswith((LINEAR, LINEARISED))}
        else:
            gains = prefixed(LINEARISED, start or {})
            gains |= prefixed(LINEAR, solution.weights if self.trains else {})
        gains["hops"] = np.array(self._of_the_gain.config.controller["hops"])
        return [solution._replace(training={**solution.training, **gains})]
