"""A linear controller as matrices, in the user's own order and units."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from graphlqr.controllers.base import Controller
from graphlqr.controllers.forms import checked_structure
from graphlqr.controllers.integrating import Integrating
from graphlqr.controllers.scaled import Core, core_of
from graphlqr.controllers.wrapper import innermost, installation, is_intact
from graphlqr.errors import GraphlqrError, GraphlqrWarning, require
from graphlqr.laws.node_law import NodeLaw
from graphlqr.loop.jacobians import acts_linearly, jacobian, loop_order
from graphlqr.numerics.linalg import Matrix, dense, require_dense_size
from graphlqr.numerics.operator import matrix_of
from graphlqr.systems.signals import signals_of
from graphlqr.systems.standard import outward
from graphlqr.systems.system import System
from graphlqr.thresholds import DENSE_COPY_LIMIT


def gain_matrix(controller: Controller | np.ndarray, system: System) -> Matrix:
    """The ``K`` of a static linear controller, ``u = K y``, before any actuator limit.

    python-control and MATLAB write ``u = −K x``, so their gain is the negative of this.

    Args:
        controller: One with no nonlinearity, memory, delay or integrator.
        system: The plant that it runs on.

    Returns:
        (inputs, measurements), in the system's own order and units; sparse if the system is.
    """
    if "K" not in (law := _required_law(controller, system)):
        raise GraphlqrError(
            "this controller has memory, delays or integrators, so no one matrix describes it; "
            "graphlqr.state_space does"
        )
    return dense(law["K"]) if system.is_dense else sp.csr_array(law["K"])


def state_space(controller: Controller | np.ndarray, system: System) -> Any:
    """A linear controller from ``y`` to ``u``, with its memory, delays and integrators as states.

    It leaves out any feed-forward and the actuator limit, so its integrators never stop. Close the
    loop with positive feedback, ``sign=1``. It needs the ``control`` extra.

    Args:
        controller: One with no nonlinearity.
        system: The plant that it runs on.

    Returns:
        A discrete-time ``control.StateSpace`` in the system's own order and units, whose ``dt``
        is the system's period if it has one.
    """
    control = require("control", "control", "graphlqr.state_space")
    require_dense_size(system.outputs, "a StateSpace", "Use graphlqr.gain_matrix.")
    law = _required_law(controller, system)
    matrices = [[], [], [], dense(law["K"])] if "K" in law else [law[f"{m}k"] for m in "ABCD"]
    # python-control keeps the dot for the names of subsystems.
    measured, applied = (
        [signal.label.replace(".", "_") for signal in signals_of(system, kind)]
        for kind in ("measurement", "input")
    )
    return control.ss(*matrices, dt=system.period or True, inputs=measured, outputs=applied)


def _required_law(controller: Controller | np.ndarray, system: System) -> dict[str, Any]:
    core = core_of(controller, system.ideal())
    if system.integrated is not None and system.bounds is not None:
        message = (
            "matrices cannot stop a sum at a limit, so these hold only while no input is at one, "
            "and wind up otherwise. format=mat adds the rule that stops them"
        )
        warnings.warn(message, GraphlqrWarning, stacklevel=3)
    if not (law := linear_law(core)):
        name = type(innermost(core.controller)).__name__
        if core.controller.is_linear:
            raise GraphlqrError(f"this {name} is too large for matrices")
        raise GraphlqrError(
            f"this {name} is nonlinear or varies in time, so no matrices describe it"
        )
    return law


def linear_law(core: Core) -> dict[str, Any]:
    """``u = K x``; with memory, ``m⁺ = Ak m + Bk x`` and ``u = Ck m + Dk x``."""
    controller, system, x, u = core.controller, core.system, core.frame.y, core.frame.u
    if not controller.is_linear:
        return {}
    law = None if controller.memory_size else checked_structure(controller)
    is_small = system.is_dense or loop_order(controller) <= DENSE_COPY_LIMIT
    if law is not None and law.relay is not None:
        gain = law.relay.matrix()
    elif law is not None and law.is_shared_filter and not is_small:
        gain = _filter_matrix(law.collapsed(), system.nodes)
    elif is_small or system.fits_dense or installation(controller):
        return _from_the_jacobian(core)
    else:
        return {}
    layout = controller.layout
    return {"K": outward(gain[layout.u.places][:, layout.x.places], u, x).tocsc()}


def without_limit(core: Core) -> Core:
    """The same loop with sums that never stop. It then keeps no flags in its memory."""
    if not is_intact(core.controller, Integrating) or core.controller.bounds is None:
        return core
    unlimited = core.system.ideal()
    return Core(Integrating(core.controller.inner, unlimited), unlimited, core.frame)


def _filter_matrix(law: NodeLaw, nodes: int) -> sp.csr_array:
    """``Σ_k Sᵏ ⊗ H[k]ᵀ``, by Horner's rule."""
    *earlier, last = law.layers[0][0].numpy(force=True)
    identity = sp.eye_array(nodes)
    shift = sp.kron(sp.csr_array(matrix_of(law.support, nodes)), sp.eye_array(last.shape[1]))
    gain = sp.kron(identity, last.T)
    for tap in reversed(earlier):
        gain = shift @ gain + sp.kron(identity, tap.T)
    return sp.csr_array(gain)


def _from_the_jacobian(core: Core) -> dict[str, Any]:
    controller, system, frame = without_limit(core)
    J, inputs = jacobian(controller), system.B.shape[1]
    if not acts_linearly(controller, J):
        return {}
    J = outward(J, frame.u.extended(len(J) - inputs), frame.y.extended(len(J) - inputs))
    if not controller.memory_size:
        return {"K": J}
    (Dk, Ck), (Bk, Ak) = (np.hsplit(rows, [system.outputs]) for rows in np.vsplit(J, [inputs]))
    return {"Ak": Ak, "Bk": Bk, "Ck": Ck, "Dk": Dk}
