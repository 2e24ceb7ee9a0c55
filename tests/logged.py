"""Plants whose logs the tests fit, simulated in plain NumPy."""

import numpy as np
import pandas as pd
import scipy.linalg

import graphlqr


class Line:
    """Nodes in a line, in awkward units: outputs near 3e6 that move by 1e5, and inputs by 1e-3."""

    def __init__(self, kind, seed=0, nodes=3):
        rng, one, none = np.random.default_rng(seed), np.eye(nodes), np.zeros((nodes, nodes))
        weights = np.diag(rng.uniform(0.3, 1, nodes - 1), 1)
        self.graph = weights + weights.T > 0
        flows = weights + weights.T - np.diag((weights + weights.T).sum(axis=1))
        own = np.diag(rng.uniform(0.1, 0.2, nodes))
        rates, pushes = {
            "heat": ([[0.05 * flows - own, 0.08 * one], [0.01 * one, -0.012 * one]], [one, none]),
            "masses": ([[none, one], [0.05 * flows - own / 2, -0.08 * one]], [none, one]),
            "tanks": ([[0.1 * flows - 0.03 * one]], [one]),
            "unstable": ([[0.1 * flows + 0.03 * one]], [one]),
        }[kind]
        both = np.hstack([np.block(rates), np.vstack(pushes)])
        step = scipy.linalg.expm(np.pad(both, ((0, nodes), (0, 0))))[:-nodes]
        self.A, self.B = step[:, :-nodes], 1e3 * step[:, -nodes:]
        self.C, self.nodes = 1e5 * np.eye(nodes, len(step)), nodes
        self.outputs, self.inputs = ([f"{name}{k}" for k in range(nodes)] for name in "yu")

    def log(self, seed=0, steps=1500, noise=0.02, feedback=0.0, steps_in=1.0):
        rng, x, rows = np.random.default_rng(seed), np.zeros(len(self.A)), []
        for push in rng.uniform(-1, 1, (steps // 10, self.nodes)).repeat(10, axis=0):
            y = self.C @ x + 3e5 * noise * rng.standard_normal(self.nodes)
            u = 1e-3 * (steps_in * push - feedback * y / 1e5)
            rows.append([*(3e6 + y), *(1 + u)])
            x = self.A @ x + self.B @ u
        return pd.DataFrame(rows, columns=self.outputs + self.inputs)

    def fit(self, log, **options):
        options = {"graph": self.graph, "quiet": True} | options
        return graphlqr.identify(log, self.outputs, self.inputs, **options)


def step_responses(plant, steps):
    x, found = np.zeros(plant.B.shape), []
    for _ in range(steps):
        x = plant.A @ x + plant.B
        found.append(plant.C @ x)
    return np.array(found)


def miss(model, plant, steps=300):
    """The error of the step responses, as a share of their size."""
    fitted, true = step_responses(model, steps), step_responses(plant, steps)
    return np.linalg.norm(fitted - true) / np.linalg.norm(true)
