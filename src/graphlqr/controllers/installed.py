"""Putting a controller behind its plant's delays and integrators, and seeing through them again.

From the plant inwards, the wrappers are ``Scaled``, ``Integrating``, and ``Delayed`` or ``Lossy``.
"""

from graphlqr.controllers.base import Controller
from graphlqr.controllers.delayed import Delayed
from graphlqr.controllers.integrating import Integrating
from graphlqr.controllers.lossy import Lossy
from graphlqr.controllers.pointwise import (
    Pointwise,
    is_nonlinear_on_pairs,
    is_one_layer,
    wirable_law,
)
from graphlqr.controllers.wrapper import is_intact
from graphlqr.laws.network import wires_for
from graphlqr.systems.augmented import augmented, with_noise_states
from graphlqr.systems.integrators import with_integrators
from graphlqr.systems.system import System
from graphlqr.thresholds import NONLINEAR_PROOF_LIMIT


def installed(
    inner: Controller, system: System, loss: tuple[float, int] | None = None
) -> Controller:
    """``inner``, which was made for ``with_integrators(system)``, as it runs on ``system``.

    ``loss`` is the probability that a packet is lost, and the seed of those draws.
    """
    system = system.linear_quadratic()
    model = with_integrators(system)
    if loss is not None and inner.hops != 0:
        inner = Lossy(inner, model, *loss)
    elif model.has_delays:
        inner = Delayed(inner, model)
    return inner if system.integrated is None else Integrating(inner, system)


def reduced(
    controller: Controller, system: System, charges_sums: bool = False
) -> tuple[Controller, System]:
    """The same loop with sums, delays and sensor noise as further states of the plant.

    Where there is a ``C``, a controller of filters or pairs also becomes its law at each node.
    What a limit does to the sums is lost, so under one this holds only while it does not bind.
    With ``charges_sums`` the cost includes their squares, as a design's does.
    """
    system = with_noise_states(system)
    if is_intact(controller, Integrating):
        controller, system = controller.inner, with_integrators(system, float(charges_sums))
    if is_intact(controller, Delayed):
        return controller.core, augmented(system, controller.wires)
    system = system.changed(
        integrated=None, integral_time=None, link_delays=None, actuator_delay=None
    )
    is_provable = system.circuit is None and system.order <= NONLINEAR_PROOF_LIMIT
    if system.C is not None or (is_provable and is_nonlinear_on_pairs(controller.structure())):
        return split_at_the_wires(controller, system)
    return controller, system


def split_at_the_wires(controller: Controller, system: System) -> tuple[Controller, System]:
    """The law at each node and the augmented plant, if that is one layer or a program."""
    law = wirable_law(controller)
    if law is None or not (law.passing or is_one_layer(law)):
        return controller, system
    plant = augmented(system, wires_for(law, system, controller.layout))
    return Pointwise(controller, law, system, plant), plant


def static_form(
    controller: Controller, system: System, as_layer: bool = False
) -> tuple[Controller, System]:
    """What training runs, for a controller that was made on ``system``, integrators and all.

    ``as_layer`` asks for a law with a ``shallow`` form, where weights on pairs can give one.
    """
    if system.C is not None or system.has_delays:
        return reduced(installed(controller, system), system)
    is_wanted = as_layer or controller.memory_size
    if controller.trains_pointwise and is_wanted and system.circuit is None:
        return split_at_the_wires(controller, system)
    return controller, system
