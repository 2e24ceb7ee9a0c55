"""``format=mat``: the system, the weights and, for a linear controller, its matrices."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from graphlqr.analysis.certificates.linearisation import acts_linearly, jacobian, loop_order
from graphlqr.controllers.base import Controller
from graphlqr.controllers.forms import checked_shallow
from graphlqr.controllers.gnn import GNN
from graphlqr.controllers.local_linear import LocalLinear
from graphlqr.numerics.linalg import SMALL
from graphlqr.systems.system import System

FORMAT = 1


def export_mat(controller: Controller, system: System, limit: float | None, path: Path) -> str:
    matrices = system.matrices()._asdict()
    if system.circuit is not None:
        del matrices["A"], matrices["B"]
    weights = {name.replace(".", "_"): value for name, value in controller.weights().items()}
    if isinstance(controller, LocalLinear):
        weights |= {"pairs": controller.pairs.numpy().T + 1, "gains": _gains(controller)}
    content: dict[str, Any] = {
        "graphlqr_format": FORMAT,
        **matrices,
        "controller": type(controller).__name__,
        "nonlinearity": controller.nonlinearity or "identity",
        "actuator_limit": np.inf if limit is None else limit,
        "weights": weights,
        **_linear_law(controller, system),
    }
    if system.names:
        content["node_names"] = np.array(system.names, dtype=object)
    if isinstance(controller, GNN):
        content["layers"] = np.empty(len(controller.layers), dtype=object)
        for depth, taps in enumerate(controller.layers):
            content["layers"][depth] = taps.numpy(force=True).transpose(1, 2, 0)
        if controller.linear is not None:
            content["linear_path"] = controller.linear.numpy(force=True).transpose(1, 2, 0)
    with path.open("wb") as stream:
        scipy.io.savemat(stream, content, do_compression=True, long_field_names=True)
    return f"it holds {', '.join(name for name in content if name != 'graphlqr_format')}"


def _gains(controller: LocalLinear) -> np.ndarray:
    return (controller.gains() * controller.heard).numpy(force=True)


def _linear_law(controller: Controller, system: System) -> dict[str, Any]:
    """``u = K x``; with memory, ``m⁺ = Ak m + Bk x`` and ``u = Ck m + Dk x``."""
    if not controller.is_linear:
        return {}
    static, (inputs, order) = not controller.memory_size, system.B.shape[::-1]
    if static and isinstance(controller, LocalLinear):
        listeners, speakers = controller.pairs.numpy()
        starts = np.searchsorted(listeners, np.arange(system.nodes + 1))
        return {"K": sp.bsr_array((_gains(controller), speakers, starts), (inputs, order)).tocsc()}
    if system.is_dense or loop_order(controller) <= SMALL:
        if not acts_linearly(controller, J := jacobian(controller)):
            return {}
        if static:
            return {"K": J}
        (Dk, Ck), (Bk, Ak) = (np.hsplit(rows, [order]) for rows in np.vsplit(J, [inputs]))
        return {"Ak": Ak, "Bk": Bk, "Ck": Ck, "Dk": Dk}
    if static and isinstance(controller, GNN) and (form := checked_shallow(controller)):
        S, gain = sp.csr_array(system.S), sp.csr_array((inputs, order))
        power = sp.eye_array(system.nodes, format="csr")
        for k, tap in enumerate(form.linear[0].numpy()):
            power = S @ power if k else power
            gain = gain + sp.kron(power, tap.T, format="csr")
        return {"K": gain.tocsc()}
    return {}
