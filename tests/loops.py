"""Loops with given weights, and their simulation in plain NumPy."""

import numpy as np
import scipy.sparse as sp
import torch

from graphlqr.controllers.gnn import GNN
from graphlqr.systems.system import System

SCALES = np.logspace(-6, 6, 13)
FUNCTIONS = {
    "identity": lambda z: z,
    "tanh": np.tanh,
    "softsign": lambda z: z / (1 + abs(z)),
    "relu": lambda z: z.clip(min=0),
    "leaky_relu": lambda z: np.maximum(z, 0.01 * z),
}


def path(nodes):
    return (
        sp.csr_array(sp.eye_array(nodes, k=1) + sp.eye_array(nodes, k=-1)) / 2
        if nodes > 1
        else sp.csr_array((1, 1))
    )


def plant(A, B, nodes=None, S=None, limit=None):
    """On a path, unless ``S`` is given, and with unit weights."""
    A, B = (m if sp.issparse(m) else np.array(m, float) for m in (A, B))
    S = path(nodes or B.shape[1]) if S is None else S
    matrices = [S, *(sp.eye_array(size, format="csr") for size in B.shape)]
    S, Q, R = matrices if sp.issparse(A) else (m.toarray() for m in matrices)
    limits = None if limit is None else np.full(B.shape[1], float(limit))
    return System(S, A, B, Q, R, actuator_limit=limits)


def network(system, layers, nonlinearity="tanh", linear=None):
    """The GNN with these taps, each (taps, inputs, outputs)."""
    *hidden, last = layers = [np.array(taps, float) for taps in layers]
    widths, orders = [taps.shape[2] for taps in hidden], [len(taps) for taps in hidden]
    made = GNN(system, widths, orders, len(last), nonlinearity, linear is not None)
    weights = {f"layers.{index}": taps for index, taps in enumerate(layers)}
    made.load_weights(weights | ({} if linear is None else {"linear": np.array(linear, float)}))
    return made.to(torch.float64).eval()


def filter_law(system, layers, nonlinearity="tanh", linear=None):
    """The same law with no torch, on states in columns."""

    def filtered(taps, signal):
        total = 0
        for tap in np.array(taps, float):
            total = total + signal @ tap
            signal = (system.S @ signal.reshape(system.nodes, -1)).reshape(signal.shape)
        return total

    def law(x):
        first = x.reshape(system.nodes, -1, x.shape[1]).mT
        signal = filtered(layers[0], first)
        for taps in layers[1:]:
            signal = filtered(taps, FUNCTIONS[nonlinearity](signal))
        signal = signal if linear is None else signal + filtered(linear, first)
        return signal.mT.reshape(-1, x.shape[1])

    return law


def starts(order, each=3):
    """Random states in columns, at every scale."""
    return np.random.default_rng(0).standard_normal((order, each * 13)) * np.repeat(SCALES, each)


def simulated(system, law, x, steps):
    """The norms over time, (steps + 1, states), under the system's limit."""
    limit = np.inf if system.actuator_limit is None else system.actuator_limit[:, None]
    norms = [np.linalg.norm(x, axis=0)]
    with np.errstate(all="ignore"):
        for _ in range(steps):
            x = system.A @ x + system.B @ np.clip(law(x), -limit, limit)
            norms.append(np.linalg.norm(x, axis=0))
    return np.array(norms)
