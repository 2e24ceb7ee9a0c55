"""Make the controllers of some realizations: design from the model, then train in stacks."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from graphlqr.components import options_of, target_of
from graphlqr.config import Config
from graphlqr.controllers.factory import controller_class, new_controller, seeded
from graphlqr.errors import GraphlqrError, NoSolution
from graphlqr.pipeline.testing import Solution
from graphlqr.rollout.engines import choose_engine
from graphlqr.seeds import Stream, generator
from graphlqr.sources.source import SystemSource
from graphlqr.systems.system import System
from graphlqr.training.data import Source
from graphlqr.training.fit import Learner, fit
from graphlqr.training.penalties import Penalty


def resolved(config: Config, system: System) -> Config:
    """The config with every open key decided, as it is stored."""
    penalty = target_of(config.penalty)
    if not (isinstance(penalty, type) and issubclass(penalty, Penalty)):
        raise GraphlqrError(f"{config.penalty['_target_']} is not a subclass of graphlqr.Penalty")
    trainer = config.trainer.filled(penalty.recipe, controller_class(config.controller).recipe)
    controller = penalty.adapt(config.controller, system)
    return config.model_copy(update={"trainer": trainer, "controller": controller})


class Synthesizer:
    """Building one refuses, before any work is done, a job that cannot run."""

    def __init__(self, config: Config, source: SystemSource, system: System, threads: int) -> None:
        self.config, self.source, self.threads = config, source, threads
        self.before_training: Callable[[int, System], object] = lambda index, home: None
        """Told of each realization as its stack starts to train."""
        sample = self._learner(Source(system, 0))
        self.trains = sample.controller.trainable and bool(config.trainer.max_epochs)
        if not sample.controller.trainable and config.penalty["name"] != "none":
            raise GraphlqrError(
                f"controller={config.controller['name']} is not trained, so it takes no penalty"
            )
        if config.trainer.family and not (
            sample.controller.can_transfer(config.controller) and self.trains
        ):
            raise GraphlqrError("trainer.family needs a trained controller that transfers")
        self.engine = choose_engine(config, sample.controller, system) if self.trains else None
        self.stack = self._stack_size(sample) if self.trains else threads

    def solutions(
        self, indices: Sequence[int], logger: Any, advance: Callable[[float], object]
    ) -> Iterator[list[Solution]]:
        """The solutions, a stack at a time."""
        stacks = math.ceil(len(indices) / self.stack)
        for part in range(stacks):
            chosen = indices[part * len(indices) // stacks : (part + 1) * len(indices) // stacks]
            yield self._stack(chosen, logger, advance)

    def _stack(
        self, indices: Sequence[int], logger: Any, advance: Callable[[float], object]
    ) -> list[Solution]:
        config, solutions = self.config, []
        groups: dict[Any, list[tuple[System, float, list[Learner]]]] = {}
        for index in indices:
            home, start = self.source.system(index), time.process_time()
            try:
                learners = [self._learner(source) for source in self._sources(home, index)]
                for learner in learners:
                    learner.controller.design(learner.source.system, config.horizon)
            except NoSolution as error:
                solutions.append(
                    Solution(index, home, {}, {"status": f"no solution: {error}"}, {}, 0)
                )
                continue
            seconds, controller = time.process_time() - start, learners[0].controller
            if self.trains:
                # Weights that sit on links differ in shape from one graph to the next.
                shapes = tuple(weight.shape for weight in controller.parameters())
                groups.setdefault((home.B.shape, shapes), []).append((home, seconds, learners))
            else:
                solutions.append(Solution(index, home, controller.weights(), {}, {}, seconds))
        advance(len(solutions))
        for group in groups.values():
            assert self.engine is not None
            start = time.process_time()
            for home, _, own in group:
                self.before_training(own[0].source.realization, home)
            learners = [learner for _, _, own in group for learner in own]
            results = fit(config, learners, self.engine, self.threads, logger, advance)
            share = (time.process_time() - start) / len(group)
            for (home, seconds, own), trained in zip(group, results, strict=True):
                facts, training = trained.facts, {"history": trained.history}
                if not math.isfinite(facts["validation_cost"]):
                    facts = facts | {"status": "diverged"}
                if trained.multipliers is not None:
                    training["multipliers"] = trained.multipliers
                index = own[0].source.realization
                solutions.append(
                    Solution(index, home, trained.weights, facts, training, seconds + share)
                )
        return solutions

    def _sources(self, home: System, index: int) -> list[Source]:
        """A family never includes the home system, which the controller first meets in its test."""
        streams = (
            generator(self.config.seed, index, Stream.FAMILY, member)
            for member in range(self.config.trainer.family)
        )
        family = (self.source.another(rng, "trainer.family") for rng in streams)
        return [Source(system, index, i) for i, system in enumerate(family)] or [
            Source(home, index)
        ]

    def _learner(self, source: Source) -> Learner:
        config = self.config
        with seeded(generator(config.seed, source.realization, Stream.WEIGHTS)):
            controller = new_controller(config.controller, source.system)
            options = options_of("penalty", config.penalty)
            penalty = target_of(config.penalty)(controller, source.system, **options).double()
        return Learner(source, controller, penalty)

    def _stack_size(self, sample: Learner) -> int:
        """As many realizations as ``trainer.memory_mb`` holds, by a generous estimate."""
        config, system, controller = self.config, sample.source.system, sample.controller
        data = config.data
        if config.trainer.family:
            return 1
        matrices = 12 * system.order**2 if system.is_dense else 400 * system.order
        numbers = matrices + 3 * (data.train + data.validation) * system.order
        numbers += 12 * controller.parameter_count() + sample.penalty.footprint
        if self.engine == "torch":
            widest = max(max(weight.shape, default=1) for weight in controller.parameters())
            per_step = 12 * system.order + 3 * system.nodes * min(widest, 64)
            numbers += config.horizon * data.batch_size * per_step
        elif self.engine == "centralised":
            # Small stacks keep Adam's state in the cache, and gain nothing from being larger.
            return min(config.trainer.stack, 2 * self.threads)
        elif self.engine == "expected":
            numbers += 300 * system.order**2
        budget = config.trainer.memory_mb * 2**20 * 8 // config.trainer.precision
        return max(1, min(config.trainer.stack, budget // numbers))
