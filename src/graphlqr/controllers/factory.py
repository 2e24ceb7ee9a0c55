"""Controllers from config entries and stored weights."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch

from graphlqr.components import Component, options_of, target_of
from graphlqr.controllers.base import Controller
from graphlqr.errors import GraphlqrError
from graphlqr.systems.system import System


@contextmanager
def seeded(rng: np.random.Generator) -> Iterator[None]:
    """Seed torch's global generator from ``rng``, and put it back afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(rng.integers(2**63)))
        yield


def controller_class(component: Component, trusted: bool = True) -> type[Controller]:
    target = target_of(component, trusted)
    if not (isinstance(target, type) and issubclass(target, Controller)):
        raise GraphlqrError(f"{component['_target_']} is not a subclass of graphlqr.Controller")
    return target


def new_controller(component: Component, system: System, trusted: bool = True) -> Controller:
    """A float64 controller with its initial weights."""
    kind = controller_class(component, trusted)
    return kind(system, **options_of("controller", component, trusted)).double()


def known_system(model: System, perturbed: System) -> System:
    """What a controller knows under model error: the true links, but the old ``A`` and ``B``."""
    return replace(model, S=perturbed.S, polynomials=None)


def require_transfer(component: Component, home: int, nodes: int) -> None:
    if nodes != home and not controller_class(component, trusted=False).can_transfer(component):
        raise GraphlqrError(
            f"the weights of controller={component['name']} belong to its {home} nodes and "
            f"cannot run on {nodes}; gnn, gf, dmlp, grnn and model_aware transfer"
        )


def restored(
    component: Component,
    weights: Mapping[str, np.ndarray],
    home: System,
    system: System | None = None,
) -> Controller:
    """The controller that was made for ``home``, running on ``system``'s graph."""
    system = system or home
    name = component["name"]
    if (system.states, system.inputs) != (home.states, home.inputs):
        raise GraphlqrError(
            f"this {name} controller takes {home.states} states and gives {home.inputs} inputs "
            f"per node, but the system has {system.states} and {system.inputs}"
        )
    require_transfer(component, home.nodes, system.nodes)
    controller = new_controller(component, system, trusted=False)
    controller.load_weights(weights)
    return controller.eval()
