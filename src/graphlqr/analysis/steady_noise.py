"""The mean cost per step of a loop that noise keeps moving for ever."""

import math

import numpy as np
import torch

from graphlqr.analysis.loop import ClosedLoop
from graphlqr.controllers.base import Controller
from graphlqr.controllers.scaled import fitted
from graphlqr.numerics.linalg import dense, square_root
from graphlqr.rollout.plain import Plant
from graphlqr.systems.riccati import long_run_optimum
from graphlqr.systems.standard import inward, well_scaled
from graphlqr.systems.states import steady_noise
from graphlqr.systems.system import System

_RUNS = 64


def cost_per_step(controller: Controller, system: System, steps: int) -> float:
    """Exact for a linear loop, and else from simulation. The system must fit dense matrices."""
    loop = ClosedLoop(controller, system, with_noise=True)
    P = loop.cost_to_go() if loop.has_linearisation else None
    if loop.has_linearisation and P is None:
        return math.inf
    if P is None or not loop.is_linear or system.bounds is not None:
        return _simulated(fitted(controller, system), system, max(steps, 200))
    order = loop.plant.order
    return loop.frame.cost * float((P[:order, :order] * steady_noise(loop.plant)).sum())


@torch.inference_mode()
def _simulated(controller: Controller, system: System, steps: int) -> float:
    """The full-state optimum's known cost, plus the input's distance from that optimum's.

    In the mean that is the cost itself, with far less scatter. The first third is left out.
    """
    optimum, noise = long_run_optimum(system), steady_noise(system)
    if optimum is None or noise is None:
        return math.nan
    (K, P), B, frame = optimum, dense(system.B), well_scaled(system).frame
    x_axis = frame.x
    price, root = dense(system.R) + B.T @ P @ B, square_root(inward(noise, x_axis, x_axis.dual))
    plant, law, rng = Plant(system), controller.flat_law(), np.random.default_rng(0)
    x = torch.zeros(_RUNS, system.order, dtype=torch.float64)
    memory, regrets = (
        controller.initial_memory(controller.state_wiring.spread(plant.sense(x, None))),
        [],
    )
    for _ in range(3 * steps):
        sensor = rng.standard_normal((_RUNS, system.outputs))[:, np.argsort(frame.y.order)]
        demand, memory = law(plant.sense(x, torch.from_numpy(sensor)[None]), memory)
        u = plant.clip(demand)
        miss = u.numpy() - x.numpy() @ K.T
        regrets.append((miss @ price * miss).sum() / _RUNS)
        kick = x_axis.outward(rng.standard_normal(x.shape) @ root)
        x = plant.advance(x, u) + torch.from_numpy(kick)
    middle, last = (float(np.mean(part)) for part in np.split(np.array(regrets), 3)[1:])
    least = float((P * noise).sum())
    # Under a limit, noise can throw an unstable plant out of reach.
    return least + (middle + last) / 2 if last <= 2 * middle + 0.01 * least else math.inf
