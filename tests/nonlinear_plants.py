"""Small nonlinear plants in awkward units. Each function takes ``xp``: NumPy, torch or CasADi."""

import numpy as np
import torch

import graphlqr

QUICK = {
    "data": {"train": 64, "validation": 16, "test": 6, "batch_size": 32},
    "trainer": {"max_epochs": 2, "enable_progress_bar": False},
    "certificate": {"enabled": False},
    "logger": "csv",
    "threads": 1,
}
PAIR = [(0, 1)]
X_REST, X_SIZE, U_REST, U_SIZE, PERIOD = 2e5, 1e3, 3e-4, 1e-4, 0.4
STEPS = [
    *(
        torch.sin,
        torch.cos,
        torch.tanh,
        torch.sigmoid,
        torch.atan,
        torch.erf,
        torch.relu,
        torch.abs,
    ),
    torch.nn.functional.softplus,
    lambda x: (x / 4).exp() - (x / 3).expm1(),
    lambda x: (1.5 + x.square()).log() + (1 + x**2).sqrt(),
    lambda x: x / (2 + x.roll(1, -1).cos()),
    lambda x: torch.maximum(x, x.flip(-1) / 2) * x.roll(2, -1).tanh(),
    lambda x: torch.where(x > 0.2, x / 2, -x).clamp(-0.3, 0.7),
    lambda x: (x.unflatten(-1, (2, 2)) @ x.unflatten(-1, (2, 2)).tanh()).flatten(-2),
]
"""Functions of four numbers that use every operation of a program between them."""


def vessel_rates(first, second, feeds, xp):
    """Two vessels in Pa, fed in m³/s. Each runs away by itself, and the pipe between saturates."""
    a, b = (first - X_REST) / X_SIZE, (second - X_REST) / X_SIZE
    pipe = 0.5 * xp.tanh(a - b)
    pushes = [(feed - U_REST) / U_SIZE for feed in feeds]
    return [
        X_SIZE * (0.3 * a + 0.1 * a**2 - pipe + pushes[0]),
        X_SIZE * (0.2 * xp.sin(b) + pipe + pushes[1]),
    ]


def vessels_f(x, u, xp=torch):
    return xp.stack(vessel_rates(x[..., 0], x[..., 1], [u[..., 0], u[..., 1]], xp), -1)


def vessel_starts(count, seed):
    return X_REST + X_SIZE * np.random.default_rng(seed).uniform([-3, -3], [0, 0], (count, 2))


def vessels(f=vessels_f, **keywords):
    given = {"graph": PAIR, "dt": PERIOD, "Q": X_SIZE**-2, "R": 0.1 * U_SIZE**-2}
    given |= {
        "initial_states": vessel_starts(500, 0),
        "state_names": "pressure",
        "state_units": "Pa",
    }
    return graphlqr.from_function(f, [X_REST] * 2, [U_REST] * 2, **given | keywords)


def runge_kutta(rate, x, period, substeps=6):
    h = period / substeps
    for _ in range(substeps):
        k1 = rate(x)
        k2 = rate(x + h / 2 * k1)
        k3 = rate(x + h / 2 * k2)
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + h * k3))
    return x


def vessel_runs(policy, x, steps):
    """States and inputs, with time first."""
    states, inputs = [x], []
    with np.errstate(all="ignore"):
        for _ in range(steps - 1):
            inputs.append(policy(states[-1]))
            states.append(runge_kutta(lambda x: vessels_f(x, inputs[-1], np), states[-1], PERIOD))
    return np.array(states), np.array(inputs)


def vessel_costs(x, u):
    of_inputs = 0.1 * np.square((u - U_REST) / U_SIZE).sum((0, 2))
    return np.square((x - X_REST) / X_SIZE).sum((0, 2)) + of_inputs
