"""A family of systems of several sizes or layouts, with an engine for each."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from graphlqr.config import TrainerConfig
from graphlqr.controllers.base import Controller
from graphlqr.rollout.engines import Engine, Task
from graphlqr.rollout.stack import Stack
from graphlqr.systems.system import System


def engine_for(kind: type[Engine], task: Task) -> Engine:
    groups: dict[tuple[object, ...], list[int]] = {}
    for index, (system, law) in enumerate(zip(task.systems, task.laws, strict=True)):
        places = (slots.places.tobytes() for slots in (law.layout.x, law.layout.u))
        groups.setdefault((system.nodes, system.order, *places), []).append(index)
    return kind(task) if len(groups) == 1 else _Mixed(kind, task, list(groups.values()))


class _Mixed(Engine):
    """States come flat and padded with zeros. Costs are scaled to the mean number of nodes, so that
    each system counts the same.
    """

    def __init__(self, kind: type[Engine], task: Task, groups: Sequence[list[int]]) -> None:
        super().__init__(task)
        self.name, self.groups, self.engines = kind.name, groups, []
        for group in groups:
            systems, laws = [task.systems[i] for i in group], [task.laws[i] for i in group]
            self.engines.append(kind(task._replace(systems=systems, laws=laws)))
        self._parts: list[Stack] = []

    @classmethod
    def suits(cls, controller: Controller, system: System, options: TrainerConfig) -> bool:
        return False

    def model(self, member: int) -> nn.Module | None:
        pairs = zip(self.groups, self.engines, strict=True)
        return next(engine.model(group.index(member)) for group, engine in pairs if member in group)

    def moved(self, device: str, precision: int) -> Engine:
        twin = copy.copy(self)
        twin.engines, twin._parts = [each.moved(device, precision) for each in self.engines], []
        return twin

    def costs(self, stack: Stack, states: Tensor, noise: Tensor, horizon: int) -> Tensor:
        self._parts = self._parts or [stack.part(group) for group in self.groups]
        systems, costs = self.task.systems, dict[int, Tensor]()
        mean_nodes = sum(system.nodes for system in systems) / len(systems)
        for group, engine, part in zip(self.groups, self.engines, self._parts, strict=True):
            system, part.training = systems[group[0]], stack.training
            own = states.flatten(2)[group, :, : system.order].unflatten(2, system.state_shape)
            found = engine.costs(part, own, noise[group], horizon) * (mean_nodes / system.nodes)
            costs |= zip(group, found, strict=True)
        return torch.stack([costs[index] for index in range(len(systems))])
