"""Integral action: a node sums the error of each quantity that it holds at a set point."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import dense
from graphlqr.numerics.lyapunov import covariance, squares
from graphlqr.systems.marginal import marginal_modes, without_marginal_modes
from graphlqr.systems.riccati import long_run_optimum, require_riccati_size
from graphlqr.systems.standard import standard_form
from graphlqr.systems.states import second_moment
from graphlqr.systems.system import System, remembered


def holders(system: System) -> np.ndarray:
    """The node of each integrator."""
    assert system.integrated is not None
    return np.asarray(system.output_owners[np.abs(system.integrated).argmax(axis=1)])


def integration(system: System) -> np.ndarray:
    """``H`` in ``q⁺ = q + H y``. An error of typical size for one integral time makes ``q`` 1."""
    assert system.integrated is not None
    times = integral_times(system) if system.integral_time is None else system.integral_time
    rows = system.integrated / np.linalg.norm(system.integrated, axis=1, keepdims=True)
    return np.asarray(rows / times[:, None])


def integral_times(system: System) -> np.ndarray:
    """In steps: five times as long as the optimal loop lets each held quantity linger."""
    scaled = standard_form(system).system
    require_riccati_size(scaled, "choosing plant.integral_time")
    held, plant, optimum = (
        _held_states(scaled),
        without_marginal_modes(scaled, True),
        long_run_optimum(scaled),
    )
    powers = None if optimum is None else squares(dense(plant.A) + dense(plant.B) @ optimum.K)
    if powers is None:
        raise GraphlqrError("no controller stabilises this plant, so give plant.integral_time")
    lingering = [row @ covariance(powers, np.outer(row, row)) @ row for row in held]
    return np.array([float(f"{5 * steps:.2g}") for steps in lingering])


def _held_states(system: System) -> np.ndarray:
    assert system.integrated is not None
    rows = system.integrated if system.C is None else dense(system.integrated @ system.C)
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(min=1e-300))


def reference_map(system: System) -> np.ndarray:
    """The least change of the measurements, in typical sizes, to move each held quantity by 1."""
    assert system.integrated is not None
    sizes = standard_form(system).frame.y.sizes
    rows = system.integrated * sizes
    lengths = np.linalg.norm(rows, axis=1)
    found = np.linalg.pinv(rows / lengths[:, None]) / lengths * sizes[:, None]
    return np.asarray(found * (system.output_owners[:, None] == holders(system)))


def set_point(system: System | None, reference: Any) -> np.ndarray | float:
    """What to take off the measurements, so that zero error means these references."""
    if reference is None:
        return 0.0
    values = checked_reference(system, reference)
    assert system is not None and system.integrated is not None
    return np.asarray((values - system.integrated @ system.rest.y) @ reference_map(system).T)


def checked_reference(system: System | None, reference: Any) -> np.ndarray:
    if system is None or system.integrated is None:
        raise GraphlqrError("a reference needs integral action: train with plant.integrate")
    values = np.atleast_1d(np.asarray(reference, float))
    if values.shape[-1] not in (1, count := len(system.integrated)):
        raise GraphlqrError(f"reference must have one entry, or one for each of the {count} held")
    return values


def ramped(system: System, wanted: Any, last: np.ndarray | None) -> np.ndarray:
    """This step's set points, within ``reference_rate`` of the last. ``None`` means at rest."""
    assert system.integrated is not None
    rest = system.integrated @ system.rest.y
    wanted = rest if wanted is None else checked_reference(system, wanted)
    if system.reference_rate is None:
        return np.asarray(wanted)
    last = rest if last is None else last
    return np.asarray(np.clip(wanted, last - system.reference_rate, last + system.reference_rate))


def check_holdable(system: System) -> None:
    """Refuse set points that no constant input can meet all at once."""
    assert system.integrated is not None
    if not system.fits_dense:
        return
    scaled = standard_form(system).system
    held, sums = _held_states(scaled), marginal_modes(scaled).conserved.shape[1]
    steady = np.hstack([dense(scaled.A) - np.eye(scaled.order), dense(scaled.B)])
    steady /= np.linalg.norm(steady, axis=1, keepdims=True).clip(min=1e-300)
    pencil = np.vstack([steady, np.pad(held, ((0, 0), (0, scaled.B.shape[1])))])
    if (free := np.linalg.matrix_rank(pencil, 1e-10) + sums - scaled.order) < len(held):
        raise GraphlqrError(
            f"plant.integrate holds {len(held)} quantities, but in steady state the inputs can set "
            f"only {max(free, 0)} of them independently. Hold fewer, or hold sums at a node, such "
            "as a control area's export plus a multiple of its frequency"
        )


@remembered
def with_integrators(system: System, weight: float = 1.0) -> System:
    """The integrators as further states, which their nodes measure, at a cost of ``weight · q²``.

    For a design they start at typical size: after a step in a disturbance they are that far from
    where they have to go. The noise that they sum is left out.
    """
    if system.integrated is None:
        return system
    if system.circuit is not None:
        raise GraphlqrError("plant.integrate needs explicit A and B; use system.step=exact")
    H, nodes = integration(system), holders(system)
    count, like = len(H), dense if system.is_dense else sp.csr_array
    summed, ones = sp.csr_array(H if system.C is None else H @ system.C), sp.eye_array(len(H))
    fields: dict[str, Any] = {
        "A": like(sp.block_array([[sp.csr_array(system.A), None], [summed, ones]])),
        "B": like(sp.vstack([sp.csr_array(system.B), sp.csr_array((count, system.B.shape[1]))])),
        "Q": like(sp.block_diag([sp.csr_array(system.Q), weight * ones])),
        "state_nodes": np.concatenate([system.state_owners, nodes]),
    }
    if system.cross_weight is not None:
        fields["cross_weight"] = like(
            sp.eye_array(system.order + count, system.order) @ sp.csr_array(system.cross_weight)
        )
    if system.C is not None:
        fields["C"] = like(sp.block_diag([sp.csr_array(system.C), ones]))
        fields["output_nodes"] = np.concatenate([system.output_owners, nodes])
    padding = {"process_noise": 0, "measurement_noise": 0, "state_sizes": 1, "output_sizes": 1}
    padding["output_operating_point"] = 0
    for name, value in padding.items():
        if (values := getattr(system, name)) is not None:
            fields[name] = np.pad(values, (0, count), constant_values=value)
    if system.disturbance is not None:
        fields["disturbance"] = np.pad(system.disturbance, ((0, count), (0, 0)))
    if system.initial_covariance is not None or system.initial_samples is not None:
        moment = second_moment(system)
        typical = np.trace(moment) / len(moment) * np.eye(count)
        fields["initial_covariance"] = scipy.linalg.block_diag(moment, typical)
    gone = (
        "integrated",
        "integral_time",
        "factors",
        "polynomials",
        "continuous",
        "initial_samples",
    )
    labels = ("state_names", "state_units", "output_names", "output_units")
    fields |= dict.fromkeys((*gone, *labels))
    return replace(system, **fields)
