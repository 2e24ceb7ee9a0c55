"""Checked access to the structure that a controller claims to have."""

import numpy as np
import torch

from graphlqr.controllers.base import Controller, Shallow
from graphlqr.controllers.operator import Operator, shifts
from graphlqr.numerics.nonlinearities import NONLINEARITIES


def probe(controller: Controller, width: int) -> torch.Tensor:
    """Signals from tiny to huge, (4, N, width)."""
    signals = np.random.default_rng(0).standard_normal((4, controller.nodes, width))
    return torch.from_numpy(signals * np.array([1e-9, 1.0, 1e3, 1e12])[:, None, None])


def is_altered(controller: Controller) -> bool:
    """Whether a subclass or a hook has changed the law of one of graphlqr's own controllers.

    What that controller says of its structure then no longer holds, whatever a probe shows.
    """
    if any(module._forward_hooks or module._forward_pre_hooks for module in controller.modules()):
        return True
    return any(_is_overridden(m) for m in controller.modules() if isinstance(m, Controller))


def _is_overridden(controller: Controller) -> bool:
    own = next(kind for kind in type(controller).__mro__ if kind.__module__.startswith("graphlqr."))
    changed = (
        name in vars(controller) or getattr(type(controller), name) is not getattr(own, name)
        for name in ("forward", "step", "law")
    )
    return own is not Controller and any(changed)


def starts_at_rest(controller: Controller) -> bool:
    return not controller.initial_memory(probe(controller, controller.states)).any()


def agree(found: torch.Tensor, expected: torch.Tensor) -> bool:
    """Whether the two match at each amplitude of a probe."""
    error, size = ((t.flatten(1).abs().amax(1)) for t in (found - expected, expected))
    return bool((error <= 1e-10 * size).all())


@torch.no_grad()
def checked_shallow(controller: Controller) -> Shallow | None:
    """The controller's shallow form, unless it computes something else."""
    form, support = controller.shallow(), getattr(controller, "support", None)
    if form is None or not isinstance(support, Operator):
        return None
    if is_altered(controller) or not starts_at_rest(controller):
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
