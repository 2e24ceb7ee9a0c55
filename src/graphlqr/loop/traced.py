"""One step of a whole loop as a program, for the scan kernel and for proofs.

It is traced from the very functions that ``trajectory`` calls, so whatever works there works here.
What is carried from step to step is one flat vector: the state and the last input, both in typical
sizes, and then the controller's memory.
"""

import copy

import torch
from torch import Tensor

from graphlqr.controllers.base import Controller
from graphlqr.loop.trajectory import Step, commanded, moved
from graphlqr.numerics.operator import write_out_sparse_products
from graphlqr.plants.plant import External, Plant
from graphlqr.programs.program import Program
from graphlqr.programs.recording import Untraceable
from graphlqr.programs.tracing import trace_at
from graphlqr.systems.sizes import typical_frame
from graphlqr.systems.system import System


class TracedLoop:
    """``controller`` acts in the system's own units. It is copied as it stands."""

    def __init__(self, controller: Controller, system: System) -> None:
        if controller.is_random:
            raise Untraceable("chance, or a state of its own")
        self.controller, self.plant = (
            copy.deepcopy(controller).double(),
            Plant(system, fixed_substeps=True),
        )
        for module in (self.controller, self.plant):
            write_out_sparse_products(module)
        frame = typical_frame(system)
        self.x_sizes, self.u_sizes = torch.tensor(frame.x.sizes), torch.tensor(frame.u.sizes)
        self.memory_shape = (system.nodes, controller.memory_size)
        self.widths = [*system.B.shape, system.nodes * controller.memory_size]

    def start(self, x: Tensor) -> Tensor:
        """What is carried into the first step, in the precision of these initial states."""
        with torch.no_grad():
            memory = self.controller.first_memory(self.plant.dynamics.measure(x.double()))
        last = x.new_zeros(len(x), self.widths[1])
        return torch.cat([x / self.x_sizes.to(x), last, memory.flatten(1).to(x)], dim=1)

    def starts_with_no_memory(self) -> bool:
        """Whether the first memory is zero whatever is measured, by its trace."""
        if not self.widths[2]:
            return True
        y = self.plant.dynamics.measure(0.1 * self.x_sizes.expand(2, -1))
        program = trace_at(self.controller.first_memory, {"y": y})
        return not (program.depends_on("y").any() or self.controller.first_memory(y).any())

    def unpacked(self, carried: Tensor) -> Step:
        """In the system's units, with any leading axes. Its input is the one that came before."""
        x, last, memory = carried.split(self.widths, dim=-1)
        memory = memory.reshape(*carried.shape[:-1], *self.memory_shape)
        return Step(x * self.x_sizes, last * self.u_sizes, memory)

    def program(self, draws: Tensor | None = None, with_margins: bool = False) -> Program:
        """Of ``carried`` and ``given``. The controller's trained parameters are its weights.

        Args:
            draws: Some runs' share of one step of ``draw_noise``, which ``given`` then stands for:
                (runs, parts, width). Without it nothing acts from outside, and there are no
                weights.
            with_margins: Whether the margins of the bounds follow the next ``carried``.
        """

        def step(carried: Tensor, given: Tensor) -> Tensor:
            now = self.unpacked(carried)
            external = self.plant.external(given.transpose(0, 1)) if given.numel() else External()
            u, memory = commanded(self.controller.flat_law(), self.plant, now, external)
            x = moved(self.plant, now.x, u, external)
            results = [x / self.x_sizes, u / self.u_sizes, memory.flatten(1)]
            if with_margins:
                results.append(self.plant.bounds(now.x, u))
            return torch.cat(results, dim=1)

        weights = {}
        if draws is None:
            draws = torch.zeros(3, 0, dtype=torch.float64)
        else:
            weights = {n: w for n, w in self.controller.named_parameters() if w.requires_grad}
        generator = torch.Generator().manual_seed(0)
        carried = torch.randn(
            len(draws), sum(self.widths), dtype=torch.float64, generator=generator
        )
        try:
            return trace_at(step, {"carried": 0.2 * carried, "given": draws}, weights, True)
        except (IndexError, NotImplementedError, RuntimeError) as error:
            raise Untraceable(f"what fails when it is traced ({error})") from None
