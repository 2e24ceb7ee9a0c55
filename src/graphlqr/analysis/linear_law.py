"""A linear controller as matrices, in the user's own order and units."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from graphlqr.analysis.certificates.linearisation import acts_linearly, jacobian, loop_order
from graphlqr.controllers.base import Controller
from graphlqr.controllers.forms import checked_shallow
from graphlqr.controllers.gnn import GNN
from graphlqr.controllers.installed import installation
from graphlqr.controllers.local_linear import LocalLinear
from graphlqr.controllers.scaled import Core, core_of
from graphlqr.controllers.wrapper import innermost
from graphlqr.errors import GraphlqrError, require
from graphlqr.numerics.linalg import Matrix, dense, require_dense_size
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

    It leaves out the actuator limit. Close the loop with positive feedback, ``sign=1``. It needs
    the ``control`` extra.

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
    heard, applied = (
        [signal.label.replace(".", "_") for signal in signals_of(system, kind)]
        for kind in ("measurement", "input")
    )
    return control.ss(*matrices, dt=system.period or True, inputs=heard, outputs=applied)


def _required_law(controller: Controller | np.ndarray, system: System) -> dict[str, Any]:
    core = core_of(controller, system.ideal())
    if not (law := linear_law(core)):
        name = type(innermost(core.controller)).__name__
        if core.controller.is_linear:
            raise GraphlqrError(
                f"this {name} is too large for matrices, or its integrators stop at a limit"
            )
        raise GraphlqrError(
            f"this {name} is nonlinear or varies in time, so no matrices describe it"
        )
    return law


def heard_gains(controller: LocalLinear) -> np.ndarray:
    return (controller.gains() * controller.heard).numpy(force=True)


def linear_law(core: Core) -> dict[str, Any]:
    """``u = K x``; with memory, ``m⁺ = Ak m + Bk x`` and ``u = Ck m + Dk x``."""
    controller, system, x, u = core.controller, core.system, core.frame.y, core.frame.u
    if not controller.is_linear:
        return {}
    order, inputs, layout = system.outputs, system.B.shape[1], controller.layout
    padded = (system.nodes * layout.u.width, system.nodes * layout.x.width)
    if not controller.memory_size and isinstance(controller, LocalLinear):
        listeners, speakers = controller.pairs.numpy()
        starts = np.searchsorted(listeners, np.arange(system.nodes + 1))
        gain = sp.bsr_array((heard_gains(controller), speakers, starts), padded).tocsr()
    elif system.is_dense or loop_order(controller) <= DENSE_COPY_LIMIT or installation(controller):
        if not acts_linearly(controller, J := jacobian(controller)):
            return {}
        J = outward(J, u.extended(len(J) - inputs), x.extended(len(J) - inputs))
        if not controller.memory_size:
            return {"K": J}
        (Dk, Ck), (Bk, Ak) = (np.hsplit(rows, [order]) for rows in np.vsplit(J, [inputs]))
        return {"Ak": Ak, "Bk": Bk, "Ck": Ck, "Dk": Dk}
    elif isinstance(controller, GNN) and (form := checked_shallow(controller)):
        S, gain = sp.csr_array(system.S), sp.csr_array(padded)
        power = sp.eye_array(system.nodes, format="csr")
        for k, tap in enumerate(form.linear[0].numpy()):
            power = S @ power if k else power
            gain = gain + sp.kron(power, tap.T, format="csr")
    else:
        return {}
    return {"K": outward(gain[layout.u.places][:, layout.x.places], u, x).tocsc()}
