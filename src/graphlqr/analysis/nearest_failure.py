"""Search for the nearest initial state from which a loop breaks a bound or does not come to rest.

Each of many rays turns uphill on how badly its run goes. It shrinks while the run fails, and grows
while it does not. What is found is simulated again plainly. Distances are in typical sizes.
"""

import math
from itertools import repeat

import numpy as np
import torch
from torch import Tensor

from graphlqr.compiler.scan import Scan
from graphlqr.loop.closed_loop import ClosedLoop
from graphlqr.loop.traced import TracedLoop
from graphlqr.loop.trajectory import whole
from graphlqr.plants.plant import External

_RAYS, _ROUNDS, FARTHEST = 48, 50, 30.0
_AT_REST = 0.05
"""The share of its first distance that a run must have come within."""
_SHORTEST, _LONGEST = 50, 2000


def nearest_failure(loop: ClosedLoop, traced: TracedLoop, inner_radius: float) -> np.ndarray | None:
    """Counted from the operating point. The linearised loop's radius must be known and below 1."""
    rate = loop.linearised().radius.value
    steps = math.ceil(math.log(1e-6) / math.log(rate)) if 0 < rate < 1 else _LONGEST // 4
    with torch.inference_mode(False), torch.enable_grad():
        found = _searched(traced, int(np.clip(steps, _SHORTEST, _LONGEST)), inner_radius)
    if not len(found):
        return None
    with torch.inference_mode():
        # A run that was only slow gets more time here.
        path = loop.run(
            found * traced.x_sizes.numpy(), repeat(External(), min(4 * steps, _LONGEST) + _SHORTEST)
        )
        fails = _badness(traced, *whole(path))[0].numpy()
    return np.asarray(found[fails.argmax()] * traced.x_sizes.numpy()) if fails.any() else None


def _badness(traced: TracedLoop, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """Whether each run fails, and a smooth measure of how near it comes to that."""
    distances, bounds = (x / traced.x_sizes).norm(dim=2), traced.plant.bounds
    fails = ~(distances[:, -1] <= _AT_REST * distances[:, 0])
    lingering = distances.square().sum(1).log()
    if not len(bounds.sizes):
        return fails, lingering
    margins = (bounds(x[:, :-1], u) / torch.from_numpy(bounds.sizes)).flatten(1)
    nearness = (-30 * margins).logsumexp(1)
    return fails | (margins < 0).any(1), torch.where(
        torch.arange(len(x)) % 4 == 0, lingering, nearness
    )


def _searched(traced: TracedLoop, steps: int, inner_radius: float) -> np.ndarray:
    """The nearest failure of each ray that had one, nearest first."""
    scan, order = Scan(traced.program()), len(traced.x_sizes)
    rng = np.random.default_rng(0)
    # Half of the rays start along single states.
    rays = rng.standard_normal((_RAYS, order))
    rays[::2] = (
        0.03 * rays[::2]
        + np.sign(rays[::2]) * np.eye(order)[np.resize(rng.permutation(order), _RAYS // 2)]
    )
    radii, nearest = np.full(_RAYS, max(2 * inner_radius, 0.05)), np.full((_RAYS, order), np.inf)
    for progress in np.linspace(0, 1, _ROUNDS):
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        starts = torch.tensor(rays * radii[:, None], requires_grad=True)
        history = scan(traced.start(starts * traced.x_sizes), starts.new_zeros(_RAYS, steps, 0), {})
        x, u, _ = traced.unpacked(history.contiguous())
        assert u is not None
        failing, badness = _badness(traced, x, u[:, 1:])
        fails, distances = failing.numpy(), np.linalg.norm(nearest, axis=1)
        nearest[fails & (radii < distances)] = starts.detach().numpy()[fails & (radii < distances)]
        uphill = torch.autograd.grad(badness.sum(), starts)[0].nan_to_num(0, 0, 0).numpy()
        with np.errstate(all="ignore"):
            turn = np.nan_to_num(uphill / np.linalg.norm(uphill, axis=1, keepdims=True))
        pace = 0.3 * 0.1**progress
        rays += pace * turn * ~fails[:, None]
        growth = np.where(np.isinf(distances), 1.3, 1 + pace / 6)
        radii = np.minimum(radii * np.where(fails, 1 - pace / 3, growth), FARTHEST)
    distances = np.linalg.norm(nearest, axis=1)
    return nearest[np.argsort(distances)[: np.isfinite(distances).sum()]]
