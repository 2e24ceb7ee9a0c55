"""The mean cost per step of a loop that noise keeps moving for ever.

For a linear loop it is ``tr(P W)``, where ``P`` is the cost to go and ``W`` the noise's covariance.
Any other loop is simulated. With the gain ``K`` and the ``P`` of the full-state optimum,

    mean stage cost = tr(P W) + mean of (u − K x)ᵀ (R + BᵀP B) (u − K x),

and the last term scatters far less than the stage cost itself.
"""

import math
from itertools import islice

import numpy as np
import torch

from graphlqr.loop.closed_loop import ClosedLoop
from graphlqr.numerics.linalg import dense, square_root
from graphlqr.plants.plant import External
from graphlqr.systems.riccati import long_run_optimum
from graphlqr.systems.standard import inward, well_scaled
from graphlqr.systems.states import steady_noise
from graphlqr.systems.system import System

_RUNS, _SHORTEST, _LONGEST = 64, 200, 3000


def cost_per_step(
    loop: ClosedLoop, steps: int, charges_sums: bool = False, exact: bool = True
) -> float:
    """From a Lyapunov equation if the loop is linear and ``exact`` is set, else from simulation.

    The system must fit dense matrices. ``charges_sums`` counts the squares of integrators' sums.
    """
    linear = loop.linearised(with_noise=True, charges_sums=charges_sums)
    P = linear.cost_to_go() if linear.has_linearisation else None
    if linear.has_linearisation and P is None:
        return math.inf
    if P is None or not (exact and linear.is_linear) or loop.system.bounds is not None:
        return _simulated(loop, _warm_up(loop.system, steps), charges_sums)
    order = linear.plant.order
    return linear.frame.cost * float((P[:order, :order] * steady_noise(linear.plant)).sum())


def _warm_up(system: System, steps: int) -> int:
    """The steps in which a loop forgets that it started at rest. Integrators make it slower."""
    if system.integral_time is not None:
        steps = max(steps, min(int(3 * system.integral_time.max()), _LONGEST))
    return max(steps, _SHORTEST)


@torch.inference_mode()
def _simulated(loop: ClosedLoop, steps: int, charges_sums: bool) -> float:
    """The first ``steps`` are left out, and twice as many count. It works in typical sizes."""
    _, system, frame = loop.core
    if (optimum := long_run_optimum(system)) is None:
        return math.nan
    if (noise := steady_noise(system)) is None:
        noise = np.zeros((system.order, system.order))
    (K, P), B, balanced = optimum, dense(system.B), well_scaled(system).frame
    price = dense(system.R) + B.T @ P @ B
    root = square_root(inward(noise, balanced.x, balanced.x.dual))
    rng = np.random.default_rng(0)

    def drawn() -> External:
        errors = rng.standard_normal((_RUNS, system.outputs))[:, np.argsort(balanced.y.order)]
        errors *= 0 if system.measurement_noise is None else system.measurement_noise
        pushes = balanced.x.outward(rng.standard_normal((_RUNS, system.order)) @ root)
        return External(*map(torch.from_numpy, (frame.y.outward(errors), frame.x.outward(pushes))))

    regrets = []
    path = loop.run(np.zeros((_RUNS, system.order)), (drawn() for _ in range(3 * steps)))
    for x, u, memory in islice(path, 3 * steps):
        assert u is not None
        miss = frame.u.inward(u.numpy()) - frame.x.inward(x.numpy()) @ K.T
        of_sums = loop.cost_of_sums(memory) if charges_sums else 0.0
        regrets.append(frame.cost * (miss @ price * miss).sum(axis=1) + np.asarray(of_sums))
    middle, last = (float(np.mean(part)) for part in np.split(np.array(regrets), 3)[1:])
    least = frame.cost * float((P * noise).sum())
    # Under a limit, noise can throw an unstable plant out of reach.
    return least + (middle + last) / 2 if last <= 2 * middle + 0.01 * least else math.inf
