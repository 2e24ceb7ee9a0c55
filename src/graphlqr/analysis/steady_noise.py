"""The mean cost per step of a loop that noise keeps moving for ever."""

import math

import numpy as np
import torch

from graphlqr.analysis.loop import ClosedLoop
from graphlqr.controllers.base import Controller
from graphlqr.numerics.linalg import dense, square_root
from graphlqr.rollout.plain import Plant
from graphlqr.systems.riccati import long_run_optimum
from graphlqr.systems.standard import inward, well_scaled
from graphlqr.systems.states import steady_noise
from graphlqr.systems.system import System

_RUNS, _SHORTEST, _LONGEST = 64, 200, 3000


def cost_per_step(
    controller: Controller,
    system: System,
    steps: int,
    charges_sums: bool = False,
    exact: bool = True,
) -> float:
    """From a Lyapunov equation if the loop is linear and ``exact`` is set, else from simulation.

    The system must fit dense matrices. ``charges_sums`` counts the squares of integrators' sums.
    """
    loop = ClosedLoop(controller, system, with_noise=True, charges_sums=charges_sums)
    P = loop.cost_to_go() if loop.has_linearisation else None
    if loop.has_linearisation and P is None:
        return math.inf
    if P is None or not (exact and loop.is_linear) or system.bounds is not None:
        return loop.frame.cost * _simulated(loop, _warm_up(system, steps))
    order = loop.plant.order
    return loop.frame.cost * float((P[:order, :order] * steady_noise(loop.plant)).sum())


def _warm_up(system: System, steps: int) -> int:
    """The steps in which a loop forgets that it started at rest. Integrators make it slower."""
    if system.integral_time is not None:
        steps = max(steps, min(int(3 * system.integral_time.max()), _LONGEST))
    return max(steps, _SHORTEST)


@torch.inference_mode()
def _simulated(loop: ClosedLoop, steps: int) -> float:
    """The full-state optimum's known cost, plus the input's distance from that optimum's.

    In the mean that is the cost itself, with far less scatter. The first ``steps`` are left out,
    and twice as many count.
    """
    controller, system = loop.running, loop.given
    if (optimum := long_run_optimum(system)) is None:
        return math.nan
    if (noise := steady_noise(system)) is None:
        noise = np.zeros((system.order, system.order))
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
        of_sums = float(torch.as_tensor(loop.cost_of_sums(memory)).mean())
        demand, memory = law(plant.sense(x, torch.from_numpy(sensor)[None]), memory)
        u = plant.clip(demand)
        miss = u.numpy() - x.numpy() @ K.T
        regrets.append((miss @ price * miss).sum() / _RUNS + of_sums)
        kick = x_axis.outward(rng.standard_normal(x.shape) @ root)
        x = plant.advance(x, u) + torch.from_numpy(kick)
    middle, last = (float(np.mean(part)) for part in np.split(np.array(regrets), 3)[1:])
    least = float((P * noise).sum())
    # Under a limit, noise can throw an unstable plant out of reach.
    return least + (middle + last) / 2 if last <= 2 * middle + 0.01 * least else math.inf
