"""Small systems, controllers and runs for the tests."""

import numpy as np
import scipy.sparse as sp
import torch

import graphlqr
from graphlqr.components import complete
from graphlqr.controllers.factory import new_controller, seeded
from graphlqr.sources.geometric import geometric
from graphlqr.systems.system import Factors, System

TINY = (
    *("system.nodes=8", "horizon=8", "data.train=20", "data.validation=4", "data.test=4"),
    *("trainer.max_epochs=1", "logger=csv", "trainer.enable_progress_bar=false"),
)


def benchmark(seed=0, nodes=12, **options):
    return geometric(np.random.default_rng(seed), nodes=nodes, neighbours=3, **options)


def scaled(matrix, norm):
    return matrix * norm / (np.linalg.norm(matrix, 2) or 1)


def positive(rng, size):
    root = rng.standard_normal((size, size))
    return np.eye(size) + root @ root.T / size


def general(seed=0, nodes=5, states=2, inputs=2, sparse=False, a_norm=0.9):
    """Nothing is symmetric that need not be, and the graph is directed."""
    rng = np.random.default_rng(seed)
    S = scaled(rng.standard_normal((nodes, nodes)) * (rng.random((nodes, nodes)) < 0.5), 1)
    A = scaled(rng.standard_normal((nodes * states,) * 2), a_norm)
    B = scaled(rng.standard_normal((nodes * states, nodes * inputs)), 1)
    matrices = (S, A, B, positive(rng, nodes * states), positive(rng, nodes * inputs))
    return System(*(map(sp.csr_array, matrices) if sparse else matrices))


def factored(seed=0, nodes=6, states=2, inputs=3, gain=0.6, symmetric=True):
    """The paper's form, with ‖A‖₂‖Ā‖∞ = gain."""
    rng = np.random.default_rng(seed)
    S, A, B = rng.standard_normal((3, nodes, nodes))
    Abar, Bbar = rng.standard_normal((states, states)), rng.standard_normal((inputs, states))
    Abar, Bbar = (block / np.linalg.norm(block, np.inf) for block in (Abar, Bbar))
    form = Factors(scaled(A, gain), Abar, scaled(B, 1), Bbar)
    A, B = np.kron(form.A, Abar.T), np.kron(form.B, Bbar.T)
    S = scaled(S + S.T if symmetric else S, 1)
    return System(S, A, B, np.eye(len(A)), np.eye(B.shape[1]), factors=form)


def chain(nodes=9, coupling=0.3, own=0.5):
    links = np.eye(nodes, k=1) + np.eye(nodes, k=-1)
    identity = np.eye(nodes)
    return System(links / 2, own * identity + coupling * links, identity, identity, identity)


def controller(name, system, seed=0, scale=None, horizon=10, **options):
    """Designed and untrained. ``scale`` redraws all trainable weights at that size."""
    with seeded(np.random.default_rng(seed)):
        made = new_controller(complete("controller", {"name": name, **options}), system)
        made.design(system, horizon)
        for weight in made.parameters() if scale else ():
            if weight.requires_grad:
                weight.data = scale * torch.randn_like(weight)
    return made.eval()


def states(system, count=3, seed=1):
    return np.random.default_rng(seed).standard_normal((count, system.nodes, system.states))


def quick(folder, **keys):
    """A run that takes a moment."""
    defaults = {
        "system": {"name": "geometric", "nodes": 8, "neighbours": 3},
        "horizon": 10,
        "logger": "csv",
    }
    data = {"train": 40, "validation": 6, "test": 5} | keys.pop("data", {})
    trainer = {"max_epochs": 3, "enable_progress_bar": False} | keys.pop("trainer", {})
    return graphlqr.train(folder, **(defaults | keys), data=data, trainer=trainer)


def by_hand(policy, system, x, horizon):
    """The states and the costs, by plain NumPy."""
    _, A, B, Q, R = system.matrices()
    path, cost = [x], 0
    for _ in range(horizon - 1):
        state, u = path[-1].reshape(len(x), -1).T, policy(path[-1]).reshape(len(x), -1).T
        cost = cost + (state * (Q @ state)).sum(0) + (u * (R @ u)).sum(0)
        path.append((A @ state + B @ u).T.reshape(x.shape))
    last = path[-1].reshape(len(x), -1).T
    return np.array(path), cost + (last * (Q @ last)).sum(0)
