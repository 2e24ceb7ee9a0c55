"""A user's own controller gets no claim that its structure does not support."""

import numpy as np
import pytest
import torch
from builders import benchmark, chain

import graphlqr
from graphlqr import GraphlqrError, NetworkConfig
from graphlqr.controllers.base import Shallow
from graphlqr.controllers.gnn import GNN
from graphlqr.sources.diffusion import diffusion


class OneUnit(graphlqr.Controller):
    """``u_i = readout_i · tanh((S x)_i · tap + x_i)``, with a readout for all or for each node."""

    hops, nonlinearity = 1, "tanh"

    def __init__(self, system, readout, support=None, tap=0.0):
        super().__init__(system)
        self.support = graphlqr.Operator(system.S if support is None else support)
        self.hidden = torch.tensor([1.0, tap], dtype=torch.float64).reshape(1, 2, 1, 1)
        self.readout = torch.tensor(readout, dtype=torch.float64).reshape(-1, 1, 1)

    def forward(self, x):
        shifted = self.support(x.mT).mT
        return torch.tanh(x + self.hidden[0, 1] * shifted) * self.readout[:, 0]

    def shallow(self):
        return Shallow(self.hidden, self.readout, self.hidden[:, :0])


def test_a_shared_layer_with_a_readout_for_each_node_is_not_taken_for_a_shared_one():
    system = diffusion(np.random.default_rng(0), 700)
    assert graphlqr.certify(OneUnit(system, [-0.3]), system).certified
    assert not graphlqr.certify(OneUnit(system, [-0.3] + [-9.0] * 699), system).certified


def test_the_papers_bounds_are_refused_on_a_support_of_its_own():
    system = benchmark()
    with pytest.raises(graphlqr.NotApplicable):
        graphlqr.stability(OneUnit(system, [0.1], 10 * system.S, tap=1.0), system)


def test_a_support_that_is_no_operator_gets_no_proof_and_no_delays():
    system = chain(5, coupling=0.1, own=0.2)
    made = GNN(system, features=2, nonlinearity="relu")
    made.support = torch.nn.Identity()
    assert not graphlqr.certify(made, system).certified
    with pytest.raises(GraphlqrError, match="does not support delays"):
        graphlqr.certify(made, system.under(None, NetworkConfig(delay=1)))


def test_a_gain_from_beyond_its_hops_is_not_exported_without_those_entries(tmp_path):
    class Far(graphlqr.Controller):
        hops, is_linear = 1, True

        def forward(self, x):
            return -0.1 * x.roll(3, dims=1)

    system = chain()
    with pytest.raises(GraphlqrError, match="more than its 1 hop away"):
        graphlqr.export(Far(system), "nodes", tmp_path / "out", nodes=(0, 2), system=system)
