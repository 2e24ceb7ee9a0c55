"""Checked access to the structure that a controller claims to have."""

import numpy as np
import torch

from graphlqr.controllers.base import Controller, Shallow
from graphlqr.controllers.nonlinearities import NONLINEARITIES
from graphlqr.controllers.operator import Operator, shifts


def probe(controller: Controller, width: int) -> torch.Tensor:
    """Signals of small, unit and large amplitude, (3, N, width)."""
    signals = np.random.default_rng(0).standard_normal((3, controller.nodes, width))
    return torch.from_numpy(signals * np.array([1e-3, 1.0, 1e3])[:, None, None])


def agree(found: torch.Tensor, expected: torch.Tensor) -> bool:
    """Whether the two match at each amplitude of a probe."""
    error, size = ((t.flatten(1).abs().amax(1)) for t in (found - expected, expected))
    return bool((error <= 1e-8 * size).all())


@torch.no_grad()
def checked_shallow(controller: Controller) -> Shallow | None:
    """The controller's shallow form, unless it computes something else.

    A subclass that overrides ``forward`` inherits a form that no longer describes it.
    """
    form, support = controller.shallow(), getattr(controller, "support", None)
    if form is None or not isinstance(support, Operator):
        return None
    x = probe(controller, controller.states + controller.memory_size)
    shifted = shifts(support, x, form.hidden.shape[1]).transpose(0, 1)
    if len(form.hidden) == 1:
        shifted = shifted.flatten(0, 1)[None]
    hidden = shifted @ form.hidden.flatten(1, 2)
    if hidden.numel():
        hidden = NONLINEARITIES[controller.nonlinearity or "identity"].apply(hidden)
    u = hidden @ form.readout
    if form.linear.numel():
        u = u + shifted @ form.linear.flatten(1, 2)
    u = u.reshape(controller.nodes, len(x), -1).transpose(0, 1)
    parts = x.split([controller.states, controller.memory_size], dim=-1)
    if not agree(u, torch.cat(controller.law()(*parts), dim=-1)):
        return None
    return Shallow(*(part.detach() for part in form))
