"""``format=mat``: the system, the weights and, for a linear controller, its matrices."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from graphlqr.analysis.certificates.linearisation import acts_linearly, jacobian, loop_order
from graphlqr.controllers.base import Controller
from graphlqr.controllers.dmlp import DistributedMLP
from graphlqr.controllers.forms import checked_shallow
from graphlqr.controllers.gf import GraphFilter
from graphlqr.controllers.gnn import GNN
from graphlqr.controllers.grnn import GRNN
from graphlqr.controllers.local_linear import LocalLinear
from graphlqr.controllers.mlp import MLP
from graphlqr.controllers.optim import Optim
from graphlqr.controllers.scaled import Core, core_of
from graphlqr.deploy.check import labels_of
from graphlqr.numerics.linalg import SMALL
from graphlqr.systems.standard import outward, shared_sizes
from graphlqr.systems.system import System

FORMAT = 2


def export_mat(controller: Controller, system: System, path: Path) -> str:
    matrices, limit = system.matrices()._asdict(), system.actuator_limit
    if system.circuit is not None:
        del matrices["A"], matrices["B"]
    core = core_of(controller, system)
    content: dict[str, Any] = {
        "graphlqr_format": FORMAT,
        **matrices,
        "controller": type(core.controller).__name__,
        "nonlinearity": controller.nonlinearity or "identity",
        "actuator_limit": np.inf
        if limit is None
        else limit[:, None]
        if np.ptp(limit)
        else limit[0],
        **_weights(controller, core),
        **_linear_law(core),
        **{key: np.array(texts, dtype=object) for key, texts in labels_of(system).items()},
    }
    if system.period is not None:
        content["period"] = system.period
    with path.open("wb") as stream:
        scipy.io.savemat(stream, content, do_compression=True, long_field_names=True)
    return f"it holds {', '.join(name for name in content if name != 'graphlqr_format')}"


def _weights(controller: Controller, core: Core) -> dict[str, Any]:
    """In the user's units if they can be. Otherwise their names say that they are scaled."""
    inner, (x, u, _), layout = core.controller, core.frame, controller.layout
    weights = inner.weights()
    content: dict[str, Any] = {}
    if isinstance(inner, LocalLinear):
        weights |= {"pairs": inner.pairs.numpy().T + 1, "gains": _gains(inner)}
    folded = weights if core.frame.is_identity else None
    if folded is None and layout.is_plain:
        folded = _in_user_units(inner, weights, layout.x.spread(x.sizes), layout.u.spread(u.sizes))
    prefix = "" if folded is not None and layout.is_plain else "scaled_"
    if prefix:
        for kind, slots, axis in (("state", layout.x, x), ("input", layout.u, u)):
            content |= {f"{kind}_sizes": axis.sizes[:, None], f"{kind}_slots": slots.entries + 1}
    weights = folded or weights
    content[f"{prefix}weights"] = {name.replace(".", "_"): w for name, w in weights.items()}
    if isinstance(inner, GNN):
        layers = content[f"{prefix}layers"] = np.empty(len(inner.layers), dtype=object)
        for depth in range(len(layers)):
            layers[depth] = weights[f"layers.{depth}"].transpose(1, 2, 0)
        if "linear" in weights:
            content[f"{prefix}linear_path"] = weights["linear"].transpose(1, 2, 0)
    return content


def _in_user_units(
    controller: Controller, weights: dict[str, np.ndarray], x: np.ndarray, u: np.ndarray
) -> dict[str, np.ndarray] | None:
    """``x`` and ``u`` are the sizes by node. A filter absorbs only those that all nodes share."""
    own_x, own_u = shared_sizes(x), shared_sizes(u)
    factors: dict[str, Any]
    if not weights:
        return weights
    if type(controller) is MLP:
        factors = {"hidden": 1 / x.reshape(-1, 1), "readout": u.ravel()}
    elif type(controller) is Optim:
        factors = {"gains": u.reshape(-1, 1) / x.ravel()}
    elif isinstance(controller, LocalLinear) and not controller.memory_size:
        listeners, speakers = controller.pairs.numpy()
        factors = dict.fromkeys(("gains", "blocks"), u[listeners, :, None] / x[speakers, None])
    elif own_x is None or own_u is None:
        return None
    elif type(controller) in (GNN, GraphFilter):
        last = f"layers.{len(weights) - 1 - ('linear' in weights)}"
        factors = {"layers.0": 1 / own_x[:, None], "linear": own_u / own_x[:, None]}
        factors[last] = factors.get(last, 1) * own_u
    elif type(controller) in (DistributedMLP, GRNN):
        signals = np.concatenate([own_x, np.ones(controller.memory_size)])
        factors = {"hidden": 1 / signals[:, None], "readout": own_u}
    else:
        return None
    return {name: values * factors.get(name, 1) for name, values in weights.items()}


def _gains(controller: LocalLinear) -> np.ndarray:
    return (controller.gains() * controller.heard).numpy(force=True)


def _linear_law(core: Core) -> dict[str, Any]:
    """``u = K x``; with memory, ``m⁺ = Ak m + Bk x`` and ``u = Ck m + Dk x``."""
    controller, system, (x, u, _) = core
    if not controller.is_linear:
        return {}
    (order, inputs), layout = system.B.shape, controller.layout
    padded = (system.nodes * layout.u.width, system.nodes * layout.x.width)
    if not controller.memory_size and isinstance(controller, LocalLinear):
        listeners, speakers = controller.pairs.numpy()
        starts = np.searchsorted(listeners, np.arange(system.nodes + 1))
        gain = sp.bsr_array((_gains(controller), speakers, starts), padded).tocsr()
    elif system.is_dense or loop_order(controller) <= SMALL:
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
