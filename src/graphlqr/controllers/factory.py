"""Controllers from config entries and stored weights."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch

from graphlqr.components import Component, options_of, target_of
from graphlqr.controllers.base import Controller
from graphlqr.controllers.installed import installed
from graphlqr.controllers.scaled import Scaled, form_under
from graphlqr.errors import GraphlqrError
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
    return kind(system, **options_of("controller", component, trusted)).double()


def known_system(model: System, perturbed: System) -> System:
    """What a controller knows under model error: the true links, but the old ``A`` and ``B``."""
    return replace(model, S=perturbed.S, polynomials=None)


def require_transfer(component: Component, made_for: int, nodes: int) -> None:
    if nodes != made_for and not controller_class(component, trusted=False).can_transfer(component):
        raise GraphlqrError(
            f"the weights of controller={component['name']} belong to its {made_for} nodes and "
            f"cannot run on {nodes}; gnn, gf, dmlp, grnn and model_aware transfer"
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
    name, kind = component["name"], controller_class(component, trusted=False)
    (x, u), (other_x, other_u) = ((s.signals().x.width, s.inputs) for s in (made_for, system))
    if (x, u) != (other_x, other_u):
        raise GraphlqrError(
            f"this {name} controller takes {x} measurements and gives {u} inputs per node, but the "
            f"system has {other_x} and {other_u}"
        )
    require_transfer(component, made_for.nodes, system.nodes)
    if system is not made_for and not _same_nodes(made_for, system, kind.by_kind):
        raise GraphlqrError(f"this {name} controller was made for other kinds of nodes")
    scaled, frame = form_under(system, *_carried_sizes(made_for, system))
    controller = new_controller(component, with_integrators(scaled), trusted=False).eval()
    controller.load_weights(weights)
    controller = installed(controller, scaled, loss)
    return (controller if frame.is_identity else Scaled(controller, system, frame)).eval()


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
