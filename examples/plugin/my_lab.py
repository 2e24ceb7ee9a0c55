"""A system and a controller of your own. From this folder:

    graphlqr-train --config-dir conf system=ring controller=consensus hydra.run.dir=run
    graphlqr-export run=run format=nodes plugins=[my_lab]

Annotations are the schema: ``system.nodes=2`` or ``controller.gain=high`` is refused by name.
"""

from typing import Annotated

import networkx as nx
import numpy as np
import torch
from pydantic import Field

import graphlqr


def ring(rng: np.random.Generator, nodes: Annotated[int, Field(ge=3)] = 12) -> graphlqr.System:
    """Tanks in a ring that level out and leak. Taking ``rng`` makes each realization its own."""
    graph = nx.cycle_graph(nodes)
    flow = nx.laplacian_matrix(graph).toarray() + np.diag(rng.uniform(0.02, 0.1, nodes))
    return graphlqr.make_system(-flow, np.eye(nodes), graph=graph, dt=0.2)


class Consensus(graphlqr.Controller):
    """``u = α x + β S x``, with two trained numbers."""

    hops = 1
    transfers = True
    # This promise, which is spot-checked, earns an exact certificate and the per-node export.
    is_linear = True

    def __init__(self, system: graphlqr.System, gain: float = 0.1) -> None:
        super().__init__(system)
        self.support = graphlqr.Operator(system.S)
        self.gains = torch.nn.Parameter(-gain * torch.rand(2))
        self.messages = system.links.nnz * system.states

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        # An Operator acts along the last axis, and x is (batch, nodes, states).
        return self.gains[0] * x + self.gains[1] * self.support(x.mT).mT
