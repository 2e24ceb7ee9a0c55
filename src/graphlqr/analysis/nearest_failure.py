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

_RAYS, _ROUNDS, _FARTHEST = 48, 50, 30.0
_AT_REST, _GROWN, _CONFIRMED = 0.05, 100.0, 16
_SHORTEST, _LONGEST = 50, 2000


def nearest_failure(loop: ClosedLoop, traced: TracedLoop, inner_radius: float) -> np.ndarray | None:
    """Counted from the operating point. Within ``inner_radius`` nothing can fail."""
    rate, needed = loop.linearised().radius.value, math.inf
    if rate < 1:
        needed = math.log(1e-6) / math.log(max(rate, 0.1))
    steps, sizes = int(np.clip(needed, _SHORTEST, _LONGEST)), traced.x_sizes.numpy()
    # Where the loop is too slow to be followed to its end, only a run that has grown counts.
    left = _AT_REST if needed <= _LONGEST else _GROWN
    with torch.inference_mode(False), torch.enable_grad():
        found = _searched(traced, steps, left, inner_radius)
    if not len(found := found[np.linalg.norm(found, axis=1) > inner_radius][:_CONFIRMED]):
        return None
    with torch.inference_mode():
        # A run that was only held back by a limit gets more time here.
        path = loop.run(found * sizes, repeat(External(), min(4 * steps, _LONGEST)))
        fails = _badness(traced, *whole(path), left, must_stay=True)[0].numpy()
    return np.asarray(found[fails.argmax()] * sizes) if fails.any() else None


def _badness(
    traced: TracedLoop, x: Tensor, u: Tensor, left: float, must_stay: bool = False
) -> tuple[Tensor, Tensor]:
    """Whether each run fails, and a smooth measure of how near it comes to that.

    A run should end within ``left`` times its first distance. With ``must_stay``, one that is still
    coming nearer is forgiven.
    """
    distances, bounds = (x / traced.x_sizes).norm(dim=2), traced.plant.bounds
    fails = ~(distances[:, -1] <= left * distances[:, 0])
    if must_stay:
        *_, before, last = (part.amax(1) for part in distances.chunk(4, dim=1))
        fails &= ~(last < 0.99 * before)
    lingering = distances.square().sum(1).log()
    if not len(bounds.sizes):
        return fails, lingering
    margins = (bounds(x[:, :-1], u) / torch.from_numpy(bounds.sizes)).flatten(1)
    # Most rays go for the bounds, and every fourth for a run that lingers.
    badness = torch.where(torch.arange(len(x)) % 4 == 3, lingering, (-30 * margins).logsumexp(1))
    return fails | (margins < 0).any(1), badness


def _searched(traced: TracedLoop, steps: int, left: float, inner_radius: float) -> np.ndarray:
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
        failing, badness = _badness(traced, x, u[:, 1:], left)
        fails, distances = failing.numpy(), np.linalg.norm(nearest, axis=1)
        nearest[fails & (radii < distances)] = starts.detach().numpy()[fails & (radii < distances)]
        uphill = torch.autograd.grad(badness.sum(), starts)[0].nan_to_num(0, 0, 0).numpy()
        with np.errstate(all="ignore"):
            turn = np.nan_to_num(uphill / np.linalg.norm(uphill, axis=1, keepdims=True))
        pace = 0.3 * 0.1**progress
        rays += pace * turn * ~fails[:, None]
        growth = np.where(np.isinf(distances), 1.3, 1 + pace / 6)
        radii = np.minimum(radii * np.where(fails, 1 - pace / 3, growth), _FARTHEST)
    distances = np.linalg.norm(nearest, axis=1)
    return nearest[np.argsort(distances)[: np.isfinite(distances).sum()]]
