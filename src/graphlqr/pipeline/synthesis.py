"""Make the controllers of some realizations: design from the model, then train in stacks.

All of it happens on the plant's standard form.
"""

import copy
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import cycle
from pathlib import Path
from threading import current_thread, main_thread
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch

from graphlqr.analysis.fixed_modes import unstable_fixed_mode
from graphlqr.analysis.long_run import long_run
from graphlqr.components import options_of, target_of
from graphlqr.config import Config
from graphlqr.controllers.base import Controller, is_ours
from graphlqr.controllers.factory import known_system, new_controller, restored, seeded
from graphlqr.controllers.installed import installed, static_form
from graphlqr.controllers.lossy import Lossy
from graphlqr.controllers.probing import code_of, is_random_or_stateful
from graphlqr.controllers.stored_program import PROGRAM
from graphlqr.errors import GraphlqrError, NoSolution
from graphlqr.imports import load
from graphlqr.loop.closed_loop import ClosedLoop
from graphlqr.loop.linearised import LinearisedLoop
from graphlqr.pipeline.given import Given, require_faithful
from graphlqr.pipeline.testing import Solution
from graphlqr.problem import Problem
from graphlqr.progress import waiting
from graphlqr.rollout.engines import Engine, choose_engine
from graphlqr.rollout.fused.round_layout import why_not_compiled
from graphlqr.seeds import Stream, generator
from graphlqr.sources.source import SystemSource
from graphlqr.systems.marginal import marginal_modes
from graphlqr.systems.riccati import TRACE_OF_COST, stabilising_optimum
from graphlqr.systems.states import initial_states
from graphlqr.systems.system import System
from graphlqr.threads import parallel_map
from graphlqr.training.imitation import expert_on
from graphlqr.training.learner import Learner, Source, Trained, rollout_length
from graphlqr.training.optimizers import keeps_realizations_apart, new_optimizer, new_scheduler
from graphlqr.training.penalties import Penalty
from graphlqr.training.tracking import Tracker


class Entry(NamedTuple):
    """A realization that is ready to train."""

    made_for: System
    seconds: float
    learners: list[Learner]
    start: dict[str, np.ndarray] | None
    """The weights of a warm start that gave a stable loop."""
    code: np.ndarray | None = None
    """For a user's controller, a fingerprint of how it starts and trains."""


def _require_movable(controller: Controller, system: System) -> None:
    """With memory, news travels on from step to step, and so as far as the graph goes."""
    if controller.hops is None or not list(controller.parameters()):
        return
    hops = system.nodes if controller.memory_size and controller.hops else controller.hops
    if (mode := unstable_fixed_mode(system, hops)) is not None:
        where = "on this graph" if hops == system.nodes else f"within {hops} hops"
        raise NoSolution(
            f"no controller {where} can stabilise this plant: the nodes that sense its mode at "
            f"{mode if mode.imag else mode.real:.4g} cannot reach those that can move it"
        )


def _unsolved(index: int, made_for: System, error: NoSolution) -> Solution:
    return Solution(index, made_for, {}, {"status": f"no solution: {error}"}, {}, 0)


def _design_facts(entry: Entry) -> dict[str, Any]:
    note = entry.learners[0].controller.design_note
    return {} if note is None else {"design_note": note}


def _code_arrays(entry: Entry) -> dict[str, np.ndarray]:
    return {} if entry.code is None else {"code": entry.code}


def _loop_of(learner: Learner) -> LinearisedLoop:
    """The loop that training runs. Its states begin with those of the plant that is trained on."""
    system, origin = learner.source.system, learner.source.origin
    if learner.law is learner.controller and origin is not None and origin is not system:
        # Behind late actuators it reads the plant through a C, which it may not support by name.
        return ClosedLoop(learner.controller, origin).linearised(with_noise=True)
    return ClosedLoop(learner.law, system).linearised()


def _stack_key(learner: Learner) -> tuple[Any, ...]:
    """What realizations must share to train together."""
    controller, system = learner.controller, learner.source.system
    places = (slots.places.tobytes() for slots in (controller.layout.x, controller.layout.u))
    return controller.stacking_shape(), system.order, *places


class Synthesizer:
    """Designs and trains a job's controllers. Making one raises an error if the job cannot run."""

    def __init__(
        self,
        config: Config,
        source: SystemSource,
        system: System,
        threads: int,
        given: Given | None = None,
    ) -> None:
        self.config, self.source, self.threads, self.given = config, source, threads, given
        self.notes: list[str] = []
        self.before_training: Callable[[int, System], object] = lambda index, made_for: None
        """Told of each realization as its stack starts to train."""
        sample = self._learner(system, 0)
        self.sample_hops = sample.controller.hops
        self.trains = sample.controller.trainable and bool(config.trainer.max_epochs)
        if not sample.controller.trainable and config.penalty["name"] != "none":
            raise GraphlqrError(
                f"controller={config.controller['name']} is not trained, so it takes no penalty"
            )
        if config.trainer.family and not (
            sample.controller.can_transfer(config.controller) and self.trains
        ):
            raise GraphlqrError("trainer.family needs a trained controller that transfers")
        if config.trainer.callbacks and not (self.trains and self._fitting.callbacks_of(config)):
            raise GraphlqrError(
                f"controller={config.controller['name']} is not trained, so it takes no callbacks"
            )
        if given is not None:
            require_faithful(config, given, Problem.of(config, system).system)
        for key in ("optimizer", "scheduler", "imitation"):
            if getattr(config, key) and not self.trains:
                self.notes.append(f"this controller is not trained, so {key} plays no part")
        self.folder: Path | None = None
        self.engine: type[Engine] | None = None
        self.stack = threads
        # A small design is mostly Python, one system's designs share work, and a user's own
        # may not expect threads.
        is_shared = is_ours(sample.controller) and source.is_random and system.order >= 100
        self.designers = threads if is_shared else 1
        if self.trains:
            self.engine = self._engine_for(sample)
            self.stack = self._stack_size(sample)
            self._try_the_options(sample)

    def _engine_for(self, sample: Learner) -> type[Engine]:
        trained_on = self._with_final_cost(sample, is_warm=False).source.system
        return choose_engine(self.config.trainer, sample.law, trained_on)

    def _try_the_options(self, sample: Learner) -> None:
        """So that a mistake in them shows before any work is done."""
        config, law = self.config, sample.controller.structure()
        if config.optimizer or config.scheduler:
            weights = [
                torch.zeros(1, *w.shape, requires_grad=True) for w in sample.law.parameters()
            ]
            new_scheduler(config, new_optimizer(config, weights, 0.01), 100)
        if config.imitation:
            assert sample.source.origin is not None
            expert_on(config, sample.source.origin)
        if (
            law is not None
            and law.passing is not None
            and (reason := why_not_compiled(law.passing))
        ):
            self.notes.append(f"the controller trains on the plain rollout, since {reason}")

    @property
    def _fitting(self) -> ModuleType:
        return load("graphlqr.training.fit")

    def solutions(
        self, indices: Sequence[int], tracker: Tracker, advance: Callable[[float], object]
    ) -> Iterator[list[Solution]]:
        """The solutions, a stack at a time."""
        stacks = math.ceil(len(indices) / self.stack)
        for part in range(stacks):
            chosen = indices[part * len(indices) // stacks : (part + 1) * len(indices) // stacks]
            yield self._stack(chosen, tracker, advance)

    def code(self, index: int) -> np.ndarray | None:
        """For a user's controller, the fingerprint of how that realization starts and trains."""
        return getattr(self._draft(index), "code", None)

    def learners(self, index: int) -> list[Learner]:
        """One realization, ready to train."""
        if isinstance(entry := self._designed(self._draft(index)), Solution):
            raise NoSolution(entry.facts["status"])
        return entry.learners

    def _stack(
        self, indices: Sequence[int], tracker: Tracker, advance: Callable[[float], object]
    ) -> list[Solution]:
        solutions = []
        groups: dict[Any, list[Entry]] = {}
        # Initial weights come from torch's one generator, so only what follows can share the cores.
        drafts = [self._draft(index) for index in indices]
        with waiting("designing"):
            entries = parallel_map(self._designed, drafts, self.designers)
        for index, entry in zip(indices, entries, strict=True):
            if isinstance(entry, Solution):
                solutions.append(entry)
            elif self.trains:
                groups.setdefault(_stack_key(entry.learners[0]), []).append(entry)
            else:
                weights = entry.learners[0].controller.weights()
                found = weights, _design_facts(entry), _code_arrays(entry), entry.seconds
                solutions.append(Solution(index, entry.made_for, *found))
        advance(len(solutions))
        for group in groups.values():
            assert self.engine is not None
            start = time.process_time()
            for entry in group:
                self.before_training(entry.learners[0].source.realization, entry.made_for)
            learners = [learner for entry in group for learner in entry.learners]
            results = self._fitting.fit(
                self.config, learners, self.engine, self.threads, tracker, advance, self.folder
            )
            share = (time.process_time() - start) / len(group)
            solutions += [self._solution(*pair, share) for pair in zip(group, results, strict=True)]
        return solutions

    def _draft(self, index: int) -> Entry | Solution:
        """A family never includes the realization's own system, which is first met in the test."""
        config, made_for, start = self.config, self.source.system(index), time.process_time()
        family = []
        sizes = cycle(config.trainer.family_nodes or [0])
        for member, nodes in zip(range(config.trainer.family), sizes, strict=False):
            rng = generator(config.seed, index, Stream.FAMILY, member)
            family.append(self.source.another(rng, "trainer.family", nodes))
        family = family or [made_for]
        try:
            learners = [self._learner(each, index, member) for member, each in enumerate(family)]
        except NoSolution as error:
            return _unsolved(index, made_for, error)
        code = code_of(learners[0].controller)
        return Entry(made_for, time.process_time() - start, learners, None, code)

    def _designed(self, draft: Entry | Solution) -> Entry | Solution:
        if isinstance(draft, Solution):
            return draft
        config, learners, is_warm = self.config, [], False
        # With the cores to itself, a design may spread over them.
        clock = time.process_time if current_thread() is main_thread() else time.thread_time
        start = clock()
        try:
            for learner in draft.learners:
                controller, scaled = learner.controller, learner.source.origin
                assert scaled is not None
                if config.protocol == "plant":
                    _require_movable(controller, scaled)
                if self.given is not None:
                    controller.load_weights(self.given.weights)
                    is_warm = True
                else:
                    controller.design(scaled, config.steps)
                    if config.trainer.warm_start and controller.trainable:
                        is_warm = controller.warm_start(scaled)
                learners.append(self._ready(learner, is_warm) if self.trains else learner)
        except NoSolution as error:
            return _unsolved(learner.source.realization, draft.made_for, error)
        weights = learners[0].controller.weights() if is_warm else None
        seconds = draft.seconds + clock() - start
        return draft._replace(seconds=seconds, learners=learners, start=weights)

    def _learner(
        self,
        system: System,
        realization: int,
        member: int = 0,
        like: tuple[Controller, System] | None = None,
    ) -> Learner:
        """``like`` is a controller and the plant that it was made for, if this is a variant."""
        config, nominal = self.config, None if like is None else like[1].nominal()
        problem = Problem.of(config, system, nominal)
        scaled = known = problem.design_model
        if nominal is not None:
            known = Problem.of(config, known_system(nominal, system), nominal).design_model
        with seeded(generator(config.seed, realization, Stream.WEIGHTS)):
            controller = new_controller(config.controller, known)
            # Probes must not draw dropout or move statistics. Learned links need training mode.
            controller.train(controller.is_learning_links)
            if self.given is not None:
                self.given.freeze_like(controller)
            controller.take_frame(problem.frame)
            if like is not None:
                controller.follow(like[0])
            kind, options = target_of(config.penalty), options_of("penalty", config.penalty)
            law, plant = self._loop_to_train(controller, problem, kind.sees_loop)
            if config.evaluation.packet_loss and controller.hops != 0:
                Lossy(copy.deepcopy(controller).eval(), scaled, 0.0, 0)
            seen = (law, plant) if kind.sees_loop else (controller, scaled)
            penalty = kind(*seen, **options).double()
        return Learner(Source(plant, realization, member, scaled), controller, penalty, law)

    def _loop_to_train(
        self, controller: Controller, problem: Problem, as_layer: bool
    ) -> tuple[Controller, System]:
        """What runs in a training rollout, and the plant that it runs on."""
        if controller.trainable:
            return static_form(controller, problem.design_model, as_layer)
        installed(controller, problem.design_model)
        return controller, problem.design_model

    def _ready(self, learner: Learner, is_warm: bool) -> Learner:
        """What remains to be done between the design and training."""
        return self._with_final_cost(learner, is_warm)

    def _with_final_cost(self, learner: Learner, is_warm: bool) -> Learner:
        """To aim at the long run, a rollout's last state pays for all that would come after it.

        That is what the warm start would pay from there, or with none, what the optimum would.
        """
        system = learner.source.system
        # If the messages on their way make the plant too large, they pay nothing at the end.
        solvable = system if system.fits_dense else learner.source.origin or system
        if not (self.config.trainer.long_run and solvable.fits_dense):
            return learner
        if (optimum := stabilising_optimum(solvable)) is None:
            return learner
        final = optimum.P
        if solvable is not system:
            own = sp.eye_array(solvable.order, system.order)
            final = sp.csr_array(own.T @ sp.csr_array(final) @ own)
        if is_warm and (loop := _loop_of(learner)).has_linearisation:
            own = loop.cost_to_go(TRACE_OF_COST * bool(marginal_modes(system).unseen.size))
            final = final if own is None else own[: system.order, : system.order]
        source = learner.source._replace(system=replace(system, final_cost=final))
        return learner._replace(source=source)

    def _solution(self, entry: Entry, trained: Trained, seconds: float) -> Solution:
        index = entry.learners[0].source.realization
        unit = Problem.of(self.config, entry.made_for).frame.cost
        history = trained.history * [1, unit, unit]
        weights, facts = trained.weights, {**trained.facts, **_design_facts(entry)}
        facts["validation_cost"] *= unit
        if self.config.trainer.long_run and entry.start and self._start_is_better(entry, weights):
            weights = entry.start
            facts |= {"best_update": 0, "validation_cost": float(history[0, 2])}
        if not math.isfinite(facts["validation_cost"]):
            facts["status"] = "diverged"
            facts["design_note"] = (
                "training diverged before its first validation, so the other columns describe the "
                "initial weights; lower trainer.learning_rate, or set trainer.gradient_clip_val"
            )
        if self.config.trainer.family and PROGRAM in weights:
            # They came with the graph and the features of the family's first member.
            system = Problem.of(self.config, entry.made_for).system
            weights = restored(self.config.controller, weights, system).weights()
        training = {"history": history, **_code_arrays(entry)}
        if trained.multipliers is not None:
            training["multipliers"] = trained.multipliers
        if trained.price is not None:
            training["price"] = np.array(trained.price)
        return Solution(index, entry.made_for, weights, facts, training, entry.seconds + seconds)

    def _start_is_better(self, entry: Entry, trained: dict[str, np.ndarray]) -> bool:
        """Training can tip a mode that is too slow for any rollout to show. The long run shows it.

        Where training also served noise or a penalty, the start wins only if it alone settles.
        """
        config, learner = self.config, entry.learners[0]
        system = Problem.of(config, entry.made_for).system
        where = (config.seed, learner.source.realization, Stream.VALIDATION)
        states = initial_states(system, config.data, *where)

        def cost(weights: Any) -> float:
            controller = restored(config.controller, weights, system)
            costs = long_run(controller, system.noise_free(), states, config.steps).costs
            return float(np.nan_to_num(costs, nan=np.inf, posinf=np.inf).mean())

        after = cost(trained)
        plain = type(learner.penalty) is Penalty and not system.is_noisy
        return (plain or math.isinf(after)) and cost(entry.start) < after

    def _stack_size(self, sample: Learner) -> int:
        """As many realizations as ``trainer.memory_mb`` holds, by a generous estimate."""
        assert self.engine is not None
        config, system, controller = self.config, sample.source.system, sample.controller
        data = config.data
        # A callback acts on a whole fit, and must not tie one realization's fate to another's.
        if (
            config.trainer.family
            or config.trainer.callbacks
            or not keeps_realizations_apart(config)
        ):
            return 1
        if not is_ours(controller) and is_random_or_stateful(controller):
            return 1
        numbers = 12 * system.order**2 if system.is_dense else 400 * system.order
        numbers += 3 * (data.train + data.validation) * system.order
        noise = 8 * config.steps * max(data.validation, data.batch_size) * system.order
        numbers += noise * system.is_noisy
        numbers += 12 * controller.parameter_count() + sample.penalty.footprint
        numbers += self.engine.footprint(
            controller, system, rollout_length(config) * data.batch_size
        )
        budget = config.trainer.memory_mb * 2**20 * 8 // config.trainer.precision
        fitting = self.engine.largest_stack(self.threads) or budget // numbers
        return max(1, min(config.trainer.stack, fitting))
