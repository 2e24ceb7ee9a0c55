"""Checked access to the structure that a controller claims to have."""

from collections.abc import Sequence

import numpy as np
import torch

from graphlqr.controllers.base import Controller
from graphlqr.laws.node_law import NodeLaw, Shallow

MODERATE = (0.1, 0.3, 1.0, 3.0)
"""Amplitudes at which any function is likely to be finite, and its biases not to hide the rest."""


def probe(
    controller: Controller, width: int, amplitudes: Sequence[float] = (1e-9, 1.0, 1e3, 1e12)
) -> torch.Tensor:
    """Random signals, by default from tiny to huge: (amplitudes, N, width)."""
    signals = np.random.default_rng(0).standard_normal((len(amplitudes), controller.nodes, width))
    return torch.from_numpy(signals * np.array(amplitudes)[:, None, None])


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
        for name in ("forward", "step", "law", "__call__")
    )
    return own is not Controller and any(changed)


def starts_at_rest(controller: Controller) -> bool:
    return not controller.initial_memory(probe(controller, controller.states)).any()


def agree(found: torch.Tensor, expected: torch.Tensor) -> bool:
    """Whether the two match at each amplitude of a probe."""
    error, size = ((t.flatten(1).abs().amax(1)) for t in (found - expected, expected))
    return bool((error <= 1e-10 * size).all())


@torch.no_grad()
def checked_structure(controller: Controller) -> NodeLaw | None:
    """The controller's ``structure``, unless it computes something else."""
    law = None if controller.is_learning_links else controller.structure()
    if law is None or not law.has_known_links:
        return None
    if controller.training and not controller.trains_as_it_runs:
        return None
    if is_altered(controller) or not starts_at_rest(controller):
        return None
    if controller.runs_its_structure:
        return law
    width = controller.states + controller.memory_size
    signals = probe(controller, width, MODERATE) if law.passing else probe(controller, width)
    x, memory = signals.split([controller.states, controller.memory_size], dim=-1)
    declared, computed = (torch.cat(step(x, memory), -1) for step in (law.step, controller.law()))
    if law.passing:
        declared, computed = declared.nan_to_num(0, 0, 0), computed.nan_to_num(0, 0, 0)
    return law if agree(declared, computed) else None


@torch.no_grad()
def checked_shallow(controller: Controller) -> Shallow | None:
    """The same as one hidden layer, if it is no more than that."""
    law = checked_structure(controller)
    form = None if law is None else law.shallow()
    return None if form is None else Shallow(*(part.detach() for part in form))
