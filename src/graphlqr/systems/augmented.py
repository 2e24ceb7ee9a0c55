"""The plant with a controller's wires, or the sensors' noise, as further states.

Let the wires keep the states ``w``, and let ``v`` be the outputs of the law at the nodes. With
``z = [C x; v; w]``, the augmented plant is

    x⁺ = A x + B (applies · z),    w⁺ = stores · z,    signals = reads · z.

Its inputs are ``v`` and its measurements are the signals. A controller with memory or behind delays
is a static one on this plant, so design, training and proofs need to know nothing of either.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import dense
from graphlqr.systems.features import LINEAR_PLANT, require_support
from graphlqr.systems.standard import well_scaled
from graphlqr.systems.states import second_moment
from graphlqr.systems.system import System, remembered
from graphlqr.systems.wires import Wires
from graphlqr.thresholds import RICCATI_LIMIT

_ON_ISSUE = 1e-10
"""The share of its weight that a late command pays at once, so that ``R`` stays invertible."""


@remembered
def with_noise_states(system: System) -> System:
    """Sensor noise as further states, drawn afresh each step, so that memory can hold it."""
    if system.measurement_noise is None:
        return system
    noisy = np.flatnonzero(system.measurement_noise)
    levels, count = system.measurement_noise[noisy], len(noisy)
    picked = sp.eye_array(system.outputs, format="csc")[:, noisy]
    wide = _widened(system, system.output_owners[noisy], well_scaled(system).frame.y.sizes[noisy])
    wide["process_noise"] = np.concatenate([_process_noise(system), levels])
    if wide["initial_covariance"] is not None:
        wide["initial_covariance"][-count:, -count:] = np.diag(levels**2)
    own = sp.eye_array(system.order, system.order + count)
    A, B, C = _explicit(system)
    matrices = {"A": own.T @ A @ own, "B": own.T @ B, "C": sp.hstack([C, picked])}
    matrices["Q"] = own.T @ sp.csr_array(system.Q) @ own
    if system.cross_weight is not None:
        matrices["cross_weight"] = own.T @ sp.csr_array(system.cross_weight)
    return replace(
        system,
        **wide,
        **_stored_like(system, matrices),
        output_nodes=system.output_owners,
        output_sizes=well_scaled(system).frame.y.sizes,
        input_sizes=well_scaled(system).frame.u.sizes,
        measurement_noise=None,
    )


def augmented(system: System, wires: Wires) -> System:
    """Its state is ``[x; sensor noise, if any; delay states]``.

    An input is clipped when it is issued, which comes to the same as clipping it when it acts.
    """
    require_support("a controller with sensors or delays", system, LINEAR_PLANT)
    system = with_noise_states(system)
    (A, B, C), kept, zeros = _explicit(system), len(wires.owners), sp.csr_array
    size, frame = system.order + kept, well_scaled(system).frame
    own, delayed = sp.eye_array(system.order, size), sp.eye_array(kept, size, k=system.order)
    from_state = sp.vstack([C @ own, zeros((wires.outputs, size)), delayed])
    from_law = sp.eye_array(from_state.shape[0], wires.outputs, k=-system.outputs)
    effects = sp.vstack([B @ wires.applies, wires.stores])
    matrices = {
        "A": own.T @ A @ own + effects @ from_state,
        "B": effects @ from_law,
        "C": wires.reads @ from_state,
        **_augmented_weights(system, wires, from_state, from_law),
    }
    fields = _widened(system, wires.owners, np.ones(kept)) | _stored_like(system, matrices)
    fields["input_sizes"] = np.ones(wires.outputs)
    fields["input_sizes"][wires.commands] = frame.u.sizes
    fields["output_sizes"] = np.ones(wires.reads.shape[0]) if wires.by_node else frame.y.sizes
    if system.process_noise is not None:
        fields["process_noise"] = np.pad(system.process_noise, (0, kept))
    if (bounds := system.bounds) is not None:
        limits = np.repeat([[-np.inf], [np.inf]], wires.outputs, axis=1)
        limits[:, wires.commands] = bounds
        fields |= {"actuator_range": limits, "actuator_limit": np.abs(limits).min(axis=0)}
    if not wires.by_node:
        fields |= {"input_nodes": system.input_owners, "output_nodes": system.output_owners}
        fields["node_kinds"] = system.node_kinds
    return System(system.S, period=system.period, span=system.span, **fields)


def _augmented_weights(
    system: System, wires: Wires, from_state: sp.csr_array, from_law: sp.csr_array
) -> dict[str, sp.csr_array]:
    """The stage cost in terms of the augmented state ``z`` and the law's outputs ``v``.

    With ``x = E z`` and the charged inputs ``u = F z + G v``, the weights are

        Q' = EᵀQ E + EᵀN F + FᵀNᵀE + FᵀR F,    N' = EᵀN G + FᵀR G,    R' = GᵀR G.

    Over an unending run it does not matter when an input pays, unless a weight multiplies it by a
    signal of another age. So inputs pay when issued if they can (``F = 0``), and else as they act.
    """
    E = sp.eye_array(system.order, from_state.shape[1])
    issued = sp.eye_array(wires.outputs, format="csr")[wires.commands]
    R, on_state = sp.csr_array(system.R), E.T @ sp.csr_array(system.Q) @ E
    N = sp.csr_array(system.B.shape if system.cross_weight is None else system.cross_weight)
    if not _weighs_unlike_ages(system):
        weights = {"Q": on_state, "R": issued.T @ R @ issued}
        if system.cross_weight is not None:
            weights["cross_weight"] = E.T @ N @ issued
        return weights
    F, G = wires.applies @ from_state, wires.applies @ from_law
    cross = E.T @ N @ F
    on_issue = sp.diags_array(_ON_ISSUE * R.diagonal())
    return {
        "Q": on_state + cross + cross.T + F.T @ R @ F,
        "cross_weight": E.T @ N @ G + F.T @ R @ G,
        "R": G.T @ R @ G + issued.T @ on_issue @ issued,
        # Commands that are still on their way at the end never act.
        "final_cost": on_state,
    }


def _weighs_unlike_ages(system: System) -> bool:
    """Whether the cost multiplies a late input by a state, or by an input of another delay."""
    waits = system.actuator_delay
    if waits is None:
        return False
    if system.cross_weight is not None and waits[system.cross_weight.nonzero()[1]].any():
        return True
    rows, columns = system.R.nonzero()
    return bool((waits[rows] != waits[columns]).any())


def _explicit(system: System) -> tuple[sp.csr_array, ...]:
    if system.circuit is not None and system.order > RICCATI_LIMIT:
        raise GraphlqrError(
            f"sensors and delays need explicit A and B above {RICCATI_LIMIT:,} states, and this "
            "grid has a factorised step"
        )
    A, B = (dense(m) if system.circuit else m for m in (system.A, system.B))
    return tuple(
        map(sp.csr_array, (A, B, sp.eye_array(system.order) if system.C is None else system.C))
    )


def _process_noise(system: System) -> np.ndarray:
    return np.zeros(system.order) if system.process_noise is None else system.process_noise


def _widened(system: System, owners: np.ndarray, sizes: np.ndarray) -> dict[str, Any]:
    """What changes about the states when some are added, which start at zero."""
    count, disturbance = len(owners), system.disturbance
    is_small = system.order + count <= RICCATI_LIMIT
    lost = ("circuit", "factors", "polynomials", "continuous", "initial_samples", "final_cost")
    return dict.fromkeys((*lost, "state_names", "state_units")) | {
        "state_nodes": np.concatenate([system.state_owners, owners]),
        "state_sizes": np.concatenate([well_scaled(system).frame.x.sizes, sizes]),
        "initial_covariance": np.pad(second_moment(system), (0, count)) if is_small else None,
        "disturbance": None if disturbance is None else np.pad(disturbance, ((0, count), (0, 0))),
    }


def _stored_like(system: System, matrices: dict[str, Any]) -> dict[str, Any]:
    is_dense = system.is_dense and matrices["A"].shape[0] <= RICCATI_LIMIT
    return {name: dense(m) if is_dense else sp.csr_array(m) for name, m in matrices.items()}
