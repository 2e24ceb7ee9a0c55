"""Make one controller for several plants, for the worst disturbance, or within bounds on peaks.

``sparse_gain`` descends on all of that exactly. A trained controller gets a learner for each plant,
and those share their weights. Beside it stands the same controller made for the nominal plant.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from graphlqr.analysis.long_run import long_run
from graphlqr.analysis.optimum import optimum
from graphlqr.analysis.worst_case import linear_ratio
from graphlqr.config import Config
from graphlqr.controllers.factory import known_system, restored
from graphlqr.design.duties import Duties
from graphlqr.errors import GraphlqrError, NoSolution
from graphlqr.files import prefixed
from graphlqr.loop.closed_loop import ClosedLoop
from graphlqr.numerics.robust import Aim
from graphlqr.pipeline.given import Given
from graphlqr.pipeline.robust_keys import NOMINAL, peak_keys
from graphlqr.pipeline.synthesis import Entry, Synthesizer
from graphlqr.pipeline.testing import Solution
from graphlqr.pipeline.true_plant_keys import linear_gain
from graphlqr.pipeline.variants import Ratio, add_worst_plants
from graphlqr.problem import Problem, unhindered
from graphlqr.seeds import Stream
from graphlqr.sources.source import SystemSource
from graphlqr.systems.states import initial_states
from graphlqr.systems.strings import string_of
from graphlqr.systems.system import System
from graphlqr.training.learner import Learner
from graphlqr.training.tracking import NO_TRACKER, Tracker


class RobustSynthesizer(Synthesizer):
    """Each realization trains alone. With ``is_nominal`` it leaves the variants out."""

    def __init__(
        self,
        config: Config,
        source: SystemSource,
        system: System,
        threads: int,
        given: Given | None = None,
        is_nominal: bool = False,
    ) -> None:
        super().__init__(config, source, system, threads, given)
        self.first, self.is_nominal, self.stack, self.designers = system, is_nominal, 1, 1
        sample, name = self._learner(system, 0).controller, config.controller["name"]
        self.descends = sample.take_duties(self._duties(system)) and given is None
        if (keys := peak_keys(config)) and (self.trains or not sample.is_linear):
            raise GraphlqrError(
                f"{keys} needs a linear controller that is not trained by rollouts, and "
                f"controller={name} is not one here; use sparse_gain with controller.method=exact"
            )
        if not (self.descends or self.trains):
            self.notes.append(
                f"controller={name} is made for the nominal plant and its quadratic cost, and is "
                f"only tested for {keys or 'the variants'}"
            )

    def _plants(self, system: System) -> list[System]:
        return [system.nominal(), *({} if self.is_nominal else system.variants or {}).values()]

    def _duties(self, system: System) -> Duties:
        config = self.config
        problems = [Problem.of(config, each, system) for each in self._plants(system)]
        bounds = (config.hinf_bound, config.string_bound)
        return Duties(
            [problem.design_model for problem in problems],
            Aim(config.variants_aim != "mean", config.is_hinf, *bounds),
            [problem.frame.cost for problem in problems],
            [string_of(problem.system) for problem in problems],
        )

    def _designed(self, draft: Entry | Solution) -> Entry | Solution:
        if isinstance(draft, Solution):
            return draft
        system, plants = draft.made_for, self._plants(draft.made_for)
        if len(plants) > 1 or peak_keys(self.config):
            draft.learners[0].controller.take_duties(self._duties(system))
        entry = super()._designed(draft)
        if isinstance(entry, Solution) or not self.trains or len(plants) == 1:
            return entry
        first = entry.learners[0]
        learners = [first]
        for plant in plants[1:]:
            learner = self._learner(
                plant, first.source.realization, like=(first.controller, system)
            )
            learners.append(self._ready(learner, is_warm=entry.start is not None))
        return entry._replace(
            learners=[each._replace(least=self._least(each)) for each in learners]
        )

    def _least(self, learner: Learner) -> float:
        """The optimum's mean cost from the validation states, in the units of training."""
        assert learner.source.origin is not None
        model = unhindered(learner.source.origin).noise_free()
        where = (self.config.seed, learner.source.realization, Stream.VALIDATION)
        states = initial_states(model, self.config.data, *where)
        return float(optimum(model, states, self.config.steps).costs.mean())

    def _start_is_better(self, entry: Entry, trained: dict[str, np.ndarray]) -> bool:
        """The start was validated as every iterate was. It also wins if it alone settles on all."""
        config, system = self.config, entry.made_for
        if len(entry.learners) == 1:
            return super()._start_is_better(entry, trained)
        where = (config.seed, entry.learners[0].source.realization, Stream.VALIDATION)

        def settles(weights: dict[str, np.ndarray], plant: System) -> bool:
            known = Problem.of(config, known_system(system.nominal(), plant), system).system
            controller = restored(config.controller, weights, system, known)
            true = Problem.of(config, plant, system).system.noise_free()
            states = initial_states(true, config.data, *where)
            return not np.isinf(long_run(controller, true, states, config.steps).costs).any()

        assert entry.start is not None
        plants, start = self._plants(system), entry.start
        if all(settles(trained, plant) for plant in plants):
            return False
        return all(settles(start, plant) for plant in plants)

    def _stack(
        self, indices: Sequence[int], tracker: Tracker, advance: Callable[[float], object]
    ) -> list[Solution]:
        (solution,) = super()._stack(indices, tracker, advance)
        if self.is_nominal or not (solution.made_for.variants and (self.descends or self.trains)):
            return [solution]
        parts = (self.config, self.source, self.first, self.threads, self.given)
        (nominal,) = RobustSynthesizer(*parts, True)._stack(indices, NO_TRACKER, lambda done: None)
        training = {**solution.training, **prefixed(NOMINAL, nominal.weights)}
        return [solution._replace(training=training)]


def search_ranges(config: Config, source: SystemSource, threads: int) -> list[str]:
    """The search designs a ``sparse_gain``: the job's own, or else one that hears as far."""
    if not isinstance(config.variants, dict):
        return []
    entry = config.controller
    if entry["name"] != "sparse_gain":
        hops = Synthesizer(config, source, source.system(0), threads).sample_hops
        entry = linear_gain(hops, source.system(0))
    entry = entry | {"under_limit": False, "method": "exact", "long_run": True}
    untrained = {"optimizer": None, "scheduler": None, "imitation": None, "weights": None}
    keys = untrained | {"controller": entry, "penalty": Config().penalty}
    trainer = config.trainer.model_copy(update={"callbacks": {}})
    linear = config.model_copy(update=keys | {"trainer": trainer})

    def design(system: System) -> Ratio:
        source.keep(system)
        synthesizer = RobustSynthesizer(linear, source, system, threads)
        weights = synthesizer.learners(0)[0].controller.weights()
        controller = restored(entry, weights, system, Problem.of(linear, system).system)

        def ratio(plant: System) -> float:
            found = linear_ratio(
                ClosedLoop(controller, Problem.of(linear, plant).system), config.is_hinf
            )
            return math.inf if math.isnan(found) else found

        return ratio

    try:
        return [add_worst_plants(config.variants, source, design)]
    except NoSolution as reason:
        raise GraphlqrError(f"a plant within the ranges cannot be built: {reason}") from None
