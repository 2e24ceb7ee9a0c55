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
    *("figure=false", "certificate.lmi_limit=0"),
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


def leaky(x, u):
    """A nonlinear plant's next state."""
    return 0.5 * torch.tanh(x) + u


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
        # The semidefinite program would take longer than all the rest.
        "certificate": {"lmi_limit": 0},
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


def unlike(seed=0, counts=((2, 1), (1, 0), (3, 2), (0, 0), (2, 1), (1, 1)), shuffle=True):
    """Keywords for ``make_system``: a chain of nodes with these (states, inputs), in any order."""
    rng = np.random.default_rng(seed)
    owners = [np.repeat(np.arange(len(counts)), column) for column in zip(*counts, strict=True)]
    x, u = (rng.permutation(each) if shuffle else each for each in owners)
    near = np.abs(x[:, None] - x) <= 2
    return {
        "A": 0.6 * np.eye(len(x)) + scaled(rng.standard_normal(near.shape) * near, 0.35),
        "B": rng.standard_normal((len(x), len(u))) * (x[:, None] == u),
        "Q": np.eye(len(x)),
        "R": np.eye(len(u)),
        "graph": [(i, i + 1) for i in range(len(counts) - 1)],
        "state_nodes": x,
        "input_nodes": u,
    }


def in_other_units(plant, seed=0, decades=5):
    """The same plant with ``x' = x_unit x`` and ``u' = u_unit u``, and those two vectors."""
    rng = np.random.default_rng(seed)
    x, u = (10 ** rng.uniform(-decades, decades, size) for size in plant["B"].shape)
    changed = {
        "A": plant["A"] * x[:, None] / x,
        "B": plant["B"] * x[:, None] / u,
        "Q": plant["Q"] / np.outer(x, x),
        "R": plant["R"] / np.outer(u, u),
    }
    return plant | changed, x, u


def keywords_of(system):
    """An example system as a user would bring it."""
    A, B = system.continuous or (system.A, system.B)
    timing = {"dt" if system.continuous else "period": system.period}
    owners = {"state_nodes": system.state_owners, "input_nodes": system.input_owners}
    return {"A": A, "B": B, "Q": system.Q, "R": system.R, "S": system.S, **timing, **owners}


def played(policy, system, x, steps):
    """The total cost from flat states and the last of them, by plain NumPy."""
    _, A, B, Q, R = system.matrices()
    cost = 0.0
    for _ in range(steps):
        u = policy(x)
        cost += (x @ Q * x).sum() + (u @ R * u).sum()
        x = x @ A.T + u @ B.T
    return cost, x


def by_default(folder, system, controller="gnn", **keys):
    """A run with no setting changed that bears on its result."""
    trainer = {"enable_progress_bar": False} | keys.pop("trainer", {})
    keys = {"system": system, "controller": controller, "logger": "csv"} | keys
    return graphlqr.train(folder, trainer=trainer, **keys)


def with_sensors(plant, x_unit=1.0, seed=0, decades=0):
    """A mixture of its states at most nodes, in any order and units, and those units."""
    rng, states = np.random.default_rng(seed), plant["state_nodes"]
    owners = rng.permutation([0, 1, 2, 2, 4, 5])
    mixed = rng.standard_normal((len(owners), len(states))) * (owners[:, None] == states)
    y_unit = 10 ** rng.uniform(-decades, decades, len(owners))
    return plant | {"C": mixed * y_unit[:, None] / x_unit, "output_nodes": owners}, y_unit
