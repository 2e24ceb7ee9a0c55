"""``format=mat``: the system, the weights and, for a linear controller, its matrices."""

from itertools import starmap
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.linalg import block_diag

from graphlqr.analysis.certificates.linearisation import loop_order
from graphlqr.analysis.linear_law import heard_gains, linear_law
from graphlqr.controllers.base import Controller
from graphlqr.controllers.dmlp import DistributedMLP
from graphlqr.controllers.gf import GraphFilter
from graphlqr.controllers.gnn import GNN
from graphlqr.controllers.grnn import GRNN
from graphlqr.controllers.installed import installation
from graphlqr.controllers.local_linear import LocalLinear
from graphlqr.controllers.mlp import MLP
from graphlqr.controllers.optim import Optim
from graphlqr.controllers.pointwise import Pointwise, is_opaque, wires_of
from graphlqr.controllers.scaled import Core, core_of
from graphlqr.controllers.wrapper import innermost
from graphlqr.deploy.check import labels_of
from graphlqr.deploy.mat_text import cell_of_texts
from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import dense
from graphlqr.systems.integrators import integration, reference_map, with_integrators
from graphlqr.systems.standard import Axis, Frame, outward, shared_sizes
from graphlqr.systems.system import System
from graphlqr.systems.wires import augmented
from graphlqr.thresholds import DENSE_LIMIT

FORMAT = 2


def export_mat(controller: Controller, system: System, path: Path) -> str:
    matrices, limit = system.matrices()._asdict(), system.actuator_limit
    if system.circuit is not None:
        del matrices["A"], matrices["B"]
    core = core_of(controller, system)
    is_stepped = bool(installation(controller)) or is_opaque(innermost(controller))
    content: dict[str, Any] = {
        "graphlqr_format": FORMAT,
        **matrices,
        "controller": type(innermost(controller)).__name__,
        "nonlinearity": controller.nonlinearity or "identity",
        "actuator_limit": np.inf
        if limit is None
        else limit[:, None]
        if np.ptp(limit)
        else limit[0],
        **(_network if is_stepped else _weights)(controller, core),
        **linear_law(core),
    }
    extras = {"period": system.period, "C": system.C, "link_delays": system.link_delays}
    extras["cross_weight"] = system.cross_weight
    if system.actuator_range is not None:
        content.pop("actuator_limit")
        extras |= dict(
            zip(("actuator_min", "actuator_max"), system.actuator_range[..., None], strict=True)
        )
    if system.actuator_delay is not None:
        extras["actuator_delay"] = system.actuator_delay[:, None]
    if system.integrated is not None:
        extras |= {"integrated": system.integrated, "reference_map": reference_map(system)}
    content |= {name: value for name, value in extras.items() if value is not None}
    with path.open("wb") as stream:
        scipy.io.savemat(stream, content, do_compression=True, long_field_names=True)
        stream.writelines(starmap(cell_of_texts, labels_of(system).items()))
    return f"it holds {', '.join([*content, *labels_of(system)][1:])}"


def _weights(controller: Controller, core: Core) -> dict[str, Any]:
    """In the user's units if they can be. Otherwise their names say that they are scaled."""
    inner, x, u, layout = core.controller, core.frame.y, core.frame.u, controller.layout
    weights = inner.weights()
    content: dict[str, Any] = {}
    if isinstance(inner, LocalLinear):
        weights |= {"pairs": inner.pairs.numpy().T + 1, "gains": heard_gains(inner)}
    folded = weights if core.frame.is_identity else None
    if folded is None and layout.is_plain and type(inner) is Optim:
        folded = _optimum_in_user_units(weights, core.frame)
    elif folded is None and layout.is_plain:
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


def _network(controller: Controller, core: Core) -> dict[str, Any]:
    """The whole step as matrices, for where raw weights would not give the law."""
    inner, system = innermost(controller), core.system
    if system.integrated is not None and system.bounds is not None:
        raise GraphlqrError(
            "format=mat does not support integral action under an actuator limit, since its "
            "matrices cannot stop the sums from winding up; use format=nodes or format=onnx"
        )
    if loop_order(core.controller) > DENSE_LIMIT or not (
        inner.is_linear or wires_of(inner, with_integrators(system))
    ):
        raise GraphlqrError(
            f"format=mat cannot write this {type(inner).__name__} as matrices: it is too large, or "
            "too deep for its delays or integrators; use format=onnx"
        )
    if inner.is_linear:
        return {}
    return {f"step_{name}": sp.csc_array(matrix) for name, matrix in _one_layer(core).items()}


def _one_layer(core: Core) -> dict[str, np.ndarray]:
    """``[u; m⁺] = linear · [y; m] + readout · σ(hidden · [y; m])``, with sums and tape in ``m``."""
    inner, system, frame = innermost(core.controller), core.system, core.frame
    heard = with_integrators(system)
    wires = wires_of(inner, heard)
    assert wires is not None
    form = Pointwise(inner, heard, augmented(heard, wires)).shallow()
    hidden, readout, linear = (w.expand(system.nodes, *w.shape[1:]).numpy(force=True) for w in form)
    sums = np.zeros((0, system.outputs)) if system.integrated is None else integration(system)
    summed = np.hstack([sums, np.eye(len(sums), wires.reads.shape[1] - system.outputs)])
    moves = np.vstack([dense(wires.applies), summed, dense(wires.stores)])
    is_output = np.isin(np.arange(moves.shape[1]), heard.outputs + np.arange(wires.outputs))
    reads, effect, direct = (
        dense(wires.reads)[:, ~is_output],
        moves[:, is_output],
        moves[:, ~is_output],
    )
    if linear.size:
        direct = direct + effect @ block_diag(*linear[:, 0].mT) @ reads
    into, kept = block_diag(*hidden[:, 0].mT) @ reads, reads.shape[1] - system.outputs
    rows, columns = frame.u.extended(kept), frame.y.extended(kept)
    units = Axis(np.arange(len(into)), np.ones(len(into)))
    return {
        "linear": outward(direct, rows, columns),
        "hidden": outward(into, units, columns),
        "readout": outward(effect @ block_diag(*readout.mT), rows, units),
    }


def _optimum_in_user_units(weights: dict[str, np.ndarray], frame: Frame) -> dict[str, np.ndarray]:
    """The gains act on the state, or on LQG's estimate of it, in the user's order and units."""
    x, u, y = frame.x, frame.u, frame.y
    axes = {"gains": (u, x), "filters": (x, y), "A": (x, x), "B": (x, u), "C": (y, x)}
    converted = {}
    for name, values in weights.items():
        if values.ndim == 3:  # One matrix for each step.
            converted[name] = np.stack([outward(matrix, *axes[name]) for matrix in values])
        else:
            converted[name] = outward(values, *axes[name])
    return converted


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
