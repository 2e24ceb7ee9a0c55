"""``format=mat``: the system, the weights and, for a linear controller, its matrices."""

from dataclasses import replace
from itertools import starmap
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.linalg import block_diag

from graphlqr.analysis.linear_law import linear_law, without_limit
from graphlqr.controllers.base import Controller
from graphlqr.controllers.forms import checked_structure, is_altered
from graphlqr.controllers.integrating import Integrating
from graphlqr.controllers.pointwise import is_nonlinear_on_pairs, is_one_layer, wirable_law
from graphlqr.controllers.scaled import Core, core_of
from graphlqr.controllers.wrapper import innermost, installation
from graphlqr.deploy.check import labels_of
from graphlqr.deploy.mat_program import program_step
from graphlqr.deploy.mat_text import cell_of_texts
from graphlqr.errors import GraphlqrError
from graphlqr.laws.network import BehindWires, wires_for
from graphlqr.laws.node_law import NodeLaw
from graphlqr.loop.feedforward import feedforward_of, step_matrix
from graphlqr.loop.jacobians import loop_order
from graphlqr.numerics.linalg import dense
from graphlqr.systems.features import Feature
from graphlqr.systems.integrators import integration, reference_map, with_integrators
from graphlqr.systems.layout import Layout, slots_for
from graphlqr.systems.standard import Axis, outward
from graphlqr.systems.system import System
from graphlqr.thresholds import DENSE_LIMIT

FORMAT = 3


def export_mat(controller: Controller, system: System, path: Path) -> str:
    matrices = system.matrices()._asdict()
    if system.circuit is not None:
        del matrices["A"], matrices["B"]
    core = core_of(controller, system)
    law = innermost(controller).structure()
    is_traced = law is not None and law.passing is not None
    is_stepped = bool(installation(controller)) or is_traced or is_nonlinear_on_pairs(law)
    content: dict[str, Any] = {
        "graphlqr_format": FORMAT,
        **matrices,
        "controller": type(innermost(controller)).__name__,
        "nonlinearity": controller.nonlinearity or "identity",
        "actuator_limit": _limit(system),
        **(_network if is_stepped else _weights)(controller, core),
        **linear_law(core),
    }
    content |= _stopping_rule(core, "Ak" in content) | _feedforward(controller, system, content)
    extras = {"period": system.period, "C": system.C, "link_delays": system.link_delays}
    for name in ("operating_point", "output_operating_point", "reference_rate"):
        if (values := getattr(system, name)) is not None:
            extras[name] = values[:, None]
    extras["cross_weight"] = system.cross_weight
    if system.actuator_range is not None:
        content.pop("actuator_limit")
        ends = (system.actuator_range + system.rest.u)[..., None]
        extras |= dict(zip(("actuator_min", "actuator_max"), ends, strict=True))
    if system.equations is not None:
        extras |= {f"{name}_rest": rest[:, None] for name, rest in system.rest._asdict().items()}
    if system.rate_limit is not None:
        extras["rate_limit"] = system.rate_limit[:, None]
    if system.actuator_delay is not None:
        extras["actuator_delay"] = system.actuator_delay[:, None]
    if system.integrated is not None:
        extras |= {"integrated": system.integrated, "reference_map": reference_map(system)}
    content |= {name: value for name, value in extras.items() if value is not None}
    texts = labels_of(system) | ({"time_unit": (system.time_unit,)} if system.time_unit else {})
    with path.open("wb") as stream:
        scipy.io.savemat(stream, content, do_compression=True, long_field_names=True)
        stream.writelines(starmap(cell_of_texts, texts.items()))
    return f"it holds {', '.join([*content, *texts][1:])}"


def _stopping_rule(core: Core, is_linear: bool) -> dict[str, np.ndarray]:
    """Which entries of the memory are sums, and which inputs at which age each one watches."""
    if not isinstance(sums := core.controller, Integrating) or sums.bounds is None:
        return {}
    places = np.arange(len(sums.holders))
    if is_linear:
        # The memory of ``Ak`` lies node by node.
        width = without_limit(core).controller.memory_size
        slots = slots_for(sums.holders, np.zeros(sums.nodes, int))
        places = sums.holders * width + slots.places % slots.width
    in_users_order = np.argsort(core.frame.u.order)
    return {
        "sum_states": places[:, None] + 1.0,
        "sum_pushes": sums.pushes.numpy()[:, in_users_order],
        "sum_ages": 1.0 * sums.routes.ages[:, in_users_order].clip(min=0),
    }


def _feedforward(controller: Controller, system: System, law: dict[str, Any]) -> dict[str, Any]:
    """``Dw`` and ``Bw``: what the set points and then the disturbances add to ``u`` and ``m⁺``."""
    if (gains := feedforward_of(controller, system)) is None:
        return {}
    if not law.keys() & {"K", "Ak"}:
        raise GraphlqrError(
            f"format=mat supports {Feature.FEEDFORWARD.value} only for a linear controller; use "
            "format=fmu"
        )
    linear, _, frame = without_limit(core_of(controller, system))
    step = step_matrix(linear, len(gains.signals) - system.outputs)
    Dw, Bw = np.vsplit(step[:, loop_order(linear) :] @ np.vstack(gains), [len(gains.inputs)])
    return {"Dw": frame.u.outward(Dw.T).T} | ({"Bw": Bw} if len(Bw) else {})


def _limit(system: System) -> Any:
    """One number if all inputs have the same limit, and else a column."""
    if (limit := system.actuator_limit) is None:
        return np.inf
    return limit[:, None] if np.ptp(limit) else limit[0]


def _weights(controller: Controller, core: Core) -> dict[str, Any]:
    """In the user's units if they can be. Otherwise their names say that they are scaled."""
    inner, x, u, layout = core.controller, core.frame.y, core.frame.u, controller.layout
    weights, law = inner.weights(), checked_structure(inner)
    if law is not None and law.relay is not None:
        weights["pairs"] = law.relay.pairs.numpy().T + 1
        weights["gains"] = law.relay.gains.numpy(force=True)
    converted = weights if core.frame.is_identity else None
    if converted is None and layout.is_plain and not is_altered(inner):
        converted = inner.in_user_units(weights, core.frame)
    content: dict[str, Any] = {}
    prefix = "" if converted is not None and layout.is_plain else "scaled_"
    if prefix:
        for kind, slots, axis in (("state", layout.x, x), ("input", layout.u, u)):
            content |= {f"{kind}_sizes": axis.sizes[:, None], f"{kind}_slots": slots.entries + 1}
    weights = converted or weights
    content[f"{prefix}weights"] = {name.replace(".", "_"): w for name, w in weights.items()}
    if law is not None and inner.runs_its_structure and "layers.0" in weights:
        # A cell of filters, with the taps last, as MATLAB's pages.
        layers = content[f"{prefix}layers"] = np.empty(len(law.layers), dtype=object)
        for depth in range(len(layers)):
            layers[depth] = weights[f"layers.{depth}"].transpose(1, 2, 0)
        if "linear" in weights:
            content[f"{prefix}linear_path"] = weights["linear"].transpose(1, 2, 0)
    return content


def _network(controller: Controller, core: Core) -> dict[str, Any]:
    """The whole step as matrices, for where raw weights would not give the law."""
    inner = innermost(controller)
    law = wirable_law(inner)
    is_known = inner.is_linear or (law is not None and (law.passing or is_one_layer(law)))
    if loop_order(core.controller) > DENSE_LIMIT or not is_known:
        raise GraphlqrError(
            f"format=mat cannot write this {type(inner).__name__} as matrices: it is too large, or "
            "too deep for its delays or integrators; use format=onnx"
        )
    if law is None or inner.is_linear:
        return {}
    if law.passing is not None:
        return program_step(law, inner.layout, core)
    matrices = _one_layer(law, inner.layout, core)
    if law.biases is not None:
        matrices["bias"] = law.biases.numpy(force=True).reshape(-1, 1)
    return {f"step_{name}": sp.csc_array(matrix) for name, matrix in matrices.items()}


def _one_layer(law: NodeLaw, layout: Layout, core: Core) -> dict[str, np.ndarray]:
    """``[u; m⁺] = linear · [y; m] + readout · σ(hidden · [y; m])``.

    ``m`` holds the integrators' sums, and then the delay states. With biases ``b``, ``σ(z)`` stands
    for ``σ(z + b) − σ(b)``.
    """
    _, system, frame = core
    model, unbiased = with_integrators(system), replace(law, biases=None)
    wires, form = wires_for(law, model, layout), BehindWires(law, model)(unbiased).shallow()
    hidden, readout, linear = (w.expand(system.nodes, *w.shape[1:]).numpy(force=True) for w in form)
    sums = np.zeros((0, system.outputs)) if system.integrated is None else integration(system)
    summed = np.hstack([sums, np.eye(len(sums), wires.reads.shape[1] - system.outputs)])
    moves = np.vstack([dense(wires.applies), summed, dense(wires.stores)])
    is_output = np.isin(np.arange(moves.shape[1]), model.outputs + np.arange(wires.outputs))
    reads = dense(wires.reads)[:, ~is_output]
    effect, direct = moves[:, is_output], moves[:, ~is_output]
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
