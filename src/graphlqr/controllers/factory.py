"""Controllers from config entries and stored weights."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np
import torch

from graphlqr.components import OWN_UNITS, Component, options_of, target_of
from graphlqr.controllers.base import Controller
from graphlqr.controllers.installed import installed
from graphlqr.controllers.scaled import Scaled, form_under
from graphlqr.controllers.stored_program import PROGRAM, StoredProgram, decoded
from graphlqr.errors import GraphlqrError, GraphlqrWarning
from graphlqr.systems.integrators import with_integrators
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
    return target.variant(component)


def new_controller(component: Component, system: System, trusted: bool = True) -> Controller:
    """A float64 controller with its initial weights."""
    kind = controller_class(component, trusted)
    controller = kind(system, **options_of("controller", component, trusted)).double()
    controller.entry = component
    return controller


def known_system(model: System, perturbed: System) -> System:
    """What a controller knows under model error: the true links, but the old ``A`` and ``B``."""
    return replace(model, S=perturbed.S, polynomials=None)


def require_transfer(component: Component, made_for: int, nodes: int) -> None:
    if nodes == made_for:
        return
    try:
        kind = controller_class(component, trusted=False)
    except GraphlqrError:
        # Without its class it runs only as a stored program, which checks the graph itself.
        return
    if not kind.can_transfer(component):
        raise GraphlqrError(
            f"the weights of controller={component['name']} belong to its {made_for} nodes and "
            f"cannot run on {nodes}; gnn, gf, dmlp, grnn, message_passing, attention and "
            "model_aware transfer"
        )


def restored(
    component: Component,
    weights: Mapping[str, np.ndarray],
    made_for: System,
    system: System | None = None,
    loss: tuple[float, int] | None = None,
) -> Controller:
    """The controller that was ``made_for`` one plant, installed on ``system`` and in its units.

    ``loss`` is the probability that a packet is lost, and the seed of those draws.
    """
    system = system or made_for
    name = component["name"]
    by_kind = (
        decoded(weights).by_kind
        if PROGRAM in weights
        else controller_class(component, trusted=False).by_kind
    )
    (x, u), (other_x, other_u) = ((s.signals().x.width, s.inputs) for s in (made_for, system))
    if (x, u) != (other_x, other_u):
        raise GraphlqrError(
            f"this {name} controller takes {x} measurements and gives {u} inputs per node, but the "
            f"system has {other_x} and {other_u}"
        )
    require_transfer(component, made_for.nodes, system.nodes)
    if system is not made_for and not _same_nodes(made_for, system, by_kind):
        raise GraphlqrError(f"this {name} controller was made for other kinds of nodes")
    sizes = [None, None] if component.get(OWN_UNITS) else _carried_sizes(made_for, system)
    scaled, frame = form_under(system, *sizes)
    core = _with_weights(component, with_integrators(scaled), weights)
    if not system.is_linear_quadratic:
        core.take_frame(frame)
        core.take_plant(system)
    if system.has_feedforward:
        core.known_plant = system
    controller = installed(core, scaled, loss)
    return (controller if frame.is_identity else Scaled(controller, system, frame)).eval()


def _with_weights(
    component: Component, model: System, weights: Mapping[str, np.ndarray]
) -> Controller:
    """A stored program is the law. Its author's class stands in for it while the two agree."""
    controller: Controller | None = None
    if PROGRAM not in weights:
        controller = new_controller(component, model, trusted=False)
    else:
        with suppress(GraphlqrError):
            controller = new_controller(component, model, trusted=False)
        if controller is not None and not _has_program(controller, weights):
            message = (
                f"{type(controller).__name__} no longer computes what was trained: its code was "
                "edited, or holds a number that depends on the system. The stored program is used"
            )
            warnings.warn(message, GraphlqrWarning, stacklevel=2)
            controller = None
    if controller is None:
        controller = StoredProgram(model, weights)
        controller.entry = component
    else:
        controller.load_weights(weights)
    return controller.eval()


def _has_program(controller: Controller, weights: Mapping[str, np.ndarray]) -> bool:
    try:
        own = controller.weights()
    except GraphlqrError:
        return False
    return own.keys() == weights.keys() and decoded(own).rounds == decoded(weights).rounds


def _same_nodes(made_for: System, system: System, by_kind: bool) -> bool:
    if all(each.signals(by_kind=True).is_full for each in (made_for, system)):
        return True
    (kinds, of_node), (other_kinds, other_of_node) = made_for.kinds, system.kinds
    return kinds == other_kinds and (by_kind or np.array_equal(of_node, other_of_node))


def _carried_sizes(made_for: System, system: System) -> list[np.ndarray | None]:
    """The weights mean something in the typical sizes that they were made for, so those go along.

    On other nodes, a slot takes the size that it had there, if that was the same everywhere.
    """
    old, new = made_for.layout(by_kind=True), system.layout(by_kind=True)
    sides = [
        (made_for.state_sizes, system.state_sizes, old.x, new.x),
        (made_for.input_sizes, system.input_sizes, old.u, new.u),
    ]
    if made_for.C is not None and system.C is not None:
        before, after = (each.signals(by_kind=True).x for each in (made_for, system))
        sides.append((made_for.output_sizes, system.output_sizes, before, after))
    elif made_for.C is not None or system.C is not None:
        raise GraphlqrError("one of the two systems has sensors (C), and the other does not")
    carried: list[np.ndarray | None] = []
    for sizes, own, before, after in sides:
        if sizes is None or before.matches(after):
            carried.append(sizes)
            continue
        if before.width != after.width:
            carried.append(own)
            continue
        by_node = before.spread(sizes, fill=np.nan)
        if not np.array_equal(before.entries >= 0, after.entries >= 0):
            low, high = np.nanmin(by_node, axis=0), np.nanmax(by_node, axis=0)
            if own is not None and (high > low * (1 + 1e-12)).any():
                carried.append(own)
                continue
            by_node = np.tile(np.nanmedian(by_node, axis=0), (system.nodes, 1))
        carried.append(after.collect(by_node))
    return carried
