"""Training on an expert's inputs, in place of the cost.

A demonstration is a run's measurements ``y(t)`` with the inputs ``u*(t)`` that the expert gives for
them. The learner runs through the same measurements, with its own memory and delays, and pays

    Σ_t ‖u(t) − u*(t)‖²,    in typical sizes.

The first epoch's initial states give demonstrations in which the expert drives (behaviour
cloning). With DAgger (Ross, Gordon and Bagnell 2011), one more batch follows each validation, in
which the learner drives. Validation always measures the true cost.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from graphlqr.config import Config
from graphlqr.controllers.base import Controller, Timing
from graphlqr.controllers.factory import controller_class, new_controller
from graphlqr.controllers.installed import installed
from graphlqr.errors import GraphlqrError
from graphlqr.loop.trajectory import trajectory
from graphlqr.plants.plant import Plant, draw_noise
from graphlqr.rollout.stack import Stack
from graphlqr.seeds import Stream, generator
from graphlqr.systems.system import System
from graphlqr.training.learner import Learner, rollout_length, updates_per_epoch


def expert_on(config: Config, model: System) -> Controller:
    """It hears every node at once, and aims at an unending run, as a learner with no clock must."""
    assert config.imitation is not None
    entry, prompt = config.imitation.expert, model.changed(link_delays=None)
    timing = Timing(config.steps, True, True, config.protocol == "paper")
    decided = controller_class(entry).open_options(entry, prompt, timing)[0]
    entry = entry | {key: value for key, value in decided.items() if entry.get(key, 0) is None}
    expert = new_controller(entry, prompt)
    if expert.trainable:
        raise GraphlqrError(
            f"imitation.expert={entry['name']} would need training itself; choose a designed "
            "controller, such as optim, mpc or sparse_gain"
        )
    expert.design(prompt, config.steps)
    if config.imitation.dagger and expert.steady().memory_size:
        raise GraphlqrError(
            f"imitation.dagger needs an expert with no memory. Here {entry['name']} has one, which "
            "would take its own inputs for those that the learner applied"
        )
    return installed(expert.steady().eval(), prompt)


class Student(nn.Module):
    """A learner behind its delays, on the plant without them."""

    def __init__(self, learner: Learner) -> None:
        super().__init__()
        assert learner.source.origin is not None
        self.plant = Plant(learner.source.origin)
        self.controller = installed(learner.controller, learner.source.origin)


def _measured(controller: Controller, plant: Plant, x: Tensor, noise: Tensor, steps: int) -> Any:
    """The measurements and the inputs of a run, each (batch, steps, entries)."""
    externals, measurements, inputs = list(plant.noise(noise, steps)), [], []
    for step, external in zip(trajectory(controller, plant, x, externals), externals, strict=False):
        y = plant.dynamics.measure(step.x)
        if external.measurement_error is not None:
            y = y + external.measurement_error
        measurements.append(y)
        inputs.append(step.u)
    return torch.stack(measurements, dim=1), torch.stack(inputs, dim=1)  # type: ignore[arg-type]


def _demands(controller: Controller, measurements: Tensor) -> Tensor:
    law = controller.flat_law()
    if not controller.memory_size:
        flat = measurements.flatten(0, 1)
        return law(flat, controller.first_memory(flat))[0].unflatten(0, measurements.shape[:2])
    memory, demands = controller.first_memory(measurements[:, 0]), []
    for y in measurements.unbind(1):
        u, memory = law(y, memory)
        demands.append(u)
    return torch.stack(demands, dim=1)


def _mismatch(member: Any, measurements: Tensor, labels: Tensor) -> Tensor:
    demands = _demands(member.student.controller, measurements)
    # Past a limit at which the expert is too, there is nothing to mend.
    errors = torch.where(member.student.plant.actuators(demands) == labels, 0, demands - labels)
    return errors.square().sum((1, 2)).mean()


class Imitation:
    """The experts of a stack, and what they have shown so far."""

    def __init__(self, config: Config, learners: Sequence[Learner]) -> None:
        self.config, self.sources = config, [learner.source for learner in learners]
        self.models: list[Any] = [source.origin for source in self.sources]
        if len({model.B.shape for model in self.models}) > 1:
            raise GraphlqrError("imitation cannot be combined with a family of several sizes")
        experts = {model: expert_on(config, model) for model in dict.fromkeys(self.models)}
        self.experts = [experts[model] for model in self.models]
        self.plants, self.steps = list(map(Plant, self.models)), rollout_length(config) - 1
        self.batches = 0
        self.shown: list[list[Tensor]] = []
        """For each batch, measurements and labels, (stack, batch, steps, entries)."""

    def losses(self, stack: Stack, states: Tensor) -> Tensor:
        """From the next batch's initial states, (stack,)."""
        assert self.config.imitation is not None
        count, self.batches = self.batches, self.batches + 1
        states = states.flatten(2)[..., : self.models[0].order]
        streams = [
            generator(self.config.seed, source.realization, Stream.IMITATION, source.member, count)
            for source in self.sources
        ]
        is_first_epoch = count < updates_per_epoch(self.config)
        follows_validation = count % self.config.trainer.val_check_interval == 0
        if is_first_epoch or (self.config.imitation.dagger and follows_validation):
            self.shown.append(
                self._demonstrated(None if is_first_epoch else stack, states, streams)
            )
            picks = [-1] * len(streams)
        else:
            picks = [int(rng.integers(len(self.shown))) for rng in streams]
        losses: Tensor = stack.map(_mismatch, *self._picked(picks, states))
        return losses

    def _picked(self, picks: list[int], like: Tensor) -> list[Tensor]:
        """Each member's batch. A short one is repeated to the length of the first."""
        rows = torch.arange(self.shown[0][0].shape[1])
        batches = [[part[i] for part in self.shown[pick]] for i, pick in enumerate(picks)]
        return [
            torch.stack([part[rows % len(part)] for part in parts]).to(like)
            for parts in zip(*batches, strict=True)
        ]

    @torch.no_grad()
    def _demonstrated(
        self, drivers: Stack | None, states: Tensor, streams: list[np.random.Generator]
    ) -> list[Tensor]:
        """With no ``drivers``, the experts drive."""
        drawn = zip(self.models, streams, strict=True)
        shape = self.steps + 1, states.shape[1]
        noise = torch.from_numpy(np.stack([draw_noise(m, rng, *shape) for m, rng in drawn]))
        if drivers is None:
            cases = zip(self.experts, self.plants, states.cpu().double(), noise, strict=True)
            runs = [_measured(*case, self.steps) for case in cases]
            return [torch.stack(part).to(states.dtype) for part in zip(*runs, strict=True)]

        def driven(member: Any, x: Tensor, draws: Tensor) -> Any:
            return _measured(member.student.controller, member.student.plant, x, draws, self.steps)

        # A learner that diverges would show the expert nothing of use, and overflow the loss.
        seen = drivers.map(driven, states, noise.to(states))[0].nan_to_num().clamp(-100, 100).cpu()
        asked = zip(self.experts, self.plants, seen.double(), strict=True)
        labels = [plant.actuators(_demands(expert, y)) for expert, plant, y in asked]
        return [seen, torch.stack(labels).to(seen)]

    def state_dict(self) -> dict[str, Any]:
        return {"batches": self.batches, "shown": self.shown}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.batches = state["batches"]
        self.shown = [[part.cpu() for part in batch] for batch in state["shown"]]
