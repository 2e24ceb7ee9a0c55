"""How strongly a loop answers a sinusoidal disturbance, frequency by frequency.

Near the origin a loop is ``z⁺ = L z + D d``, and its stage cost is ``zᵀW z``. At the frequency
``ω``, the worst disturbance of norm 1 gives the square root of that cost the amplitude

    gain = ‖W^½ (exp(jω) − L)⁻¹ D‖₂.

With ``L = A + B K`` opened at the plant's inputs, the sensitivity is

    ‖I + K (exp(jω) − L)⁻¹ B‖₂.
"""

from typing import NamedTuple

import numpy as np

from graphlqr.analysis.centralised import centralised_controller
from graphlqr.analysis.robustness import opened_at_inputs
from graphlqr.controllers.base import Controller
from graphlqr.errors import GraphlqrError
from graphlqr.loop.closed_loop import ClosedLoop, open_loop_on
from graphlqr.loop.linearised import LinearisedLoop
from graphlqr.numerics.linalg import dense, square_root
from graphlqr.numerics.scaling import rescaled
from graphlqr.numerics.transfer_matrix import TransferMatrix, largest_gain
from graphlqr.systems.standard import standard_form, well_scaled
from graphlqr.systems.system import System

_WORK = 2e7
"""The most states² × inputs or disturbances of a loop, which each frequency takes in products."""
_SAMPLES, _RESONANCES = 160, 40
_MARGINAL = 1e-7


class Curves(NamedTuple):
    gain: np.ndarray
    sensitivity: np.ndarray
    """With each input in its typical size."""
    grows: bool
    """Whether the loop is unstable, so that no steady response comes about."""


class FrequencyResponses(NamedTuple):
    frequencies: np.ndarray
    """In cycles per unit of the period, or per step."""
    loops: dict[str, Curves]
    """Of the controller, the open loop and, if there is one, the optimum."""


def frequency_responses(controller: Controller | np.ndarray, system: System) -> FrequencyResponses:
    """With no disturbance matrix, a disturbance of typical size adds to each input."""
    input_sizes = standard_form(system).frame.u.sizes
    loops = {"controller": _Channels(ClosedLoop(controller, system), input_sizes)}
    loops["open loop"] = _Channels(open_loop_on(system), input_sizes)
    prompt = system.changed(link_delays=None)
    if (best := centralised_controller(prompt)) is not None:
        loops["optimum"] = _Channels(ClosedLoop(best, prompt), input_sizes)
    angles = _angles(np.concatenate([loop.to_cost.poles for loop in loops.values()]))
    curves = {name: loop.curves(angles) for name, loop in loops.items()}
    return FrequencyResponses(angles / (2 * np.pi * (system.period or 1.0)), curves)


class _Channels:
    """A loop's two transfer matrices. Marginal modes stay in, since a disturbance may move them."""

    def __init__(self, closed: ClosedLoop, input_sizes: np.ndarray) -> None:
        loop, system = closed.linearised(), closed.system
        disturbance = system.disturbance
        columns = max(len(input_sizes), 0 if disturbance is None else disturbance.shape[1])
        if loop.order**2 * columns > _WORK:
            raise GraphlqrError(
                f"a loop of {loop.order:,} states with {columns:,} inputs or disturbances would "
                "take too long"
            )
        if not loop.has_linearisation:
            raise GraphlqrError("the loop has no linearisation")
        if disturbance is None:
            disturbance = dense(system.B) * input_sizes
        D = np.zeros((loop.order, disturbance.shape[1]))
        D[: system.order] = loop.frame.x.inward(disturbance.T).T
        A, B, K = opened_at_inputs(loop, loop.plant)
        # A plain gain runs in the user's own units, in which a Schur form may lose all accuracy.
        x = well_scaled(loop.plant).frame.x.extended(loop.order - loop.plant.order).sizes
        u = loop.frame.u.inward(input_sizes)
        L = rescaled(A + B @ K, x, x)
        self.to_cost = TransferMatrix(L, D / x[:, None], _cost_signal(loop) * x)
        self.to_inputs = TransferMatrix(L, rescaled(B, x, u), rescaled(K, u, x))
        self.identity, self.grows = np.eye(len(K)), loop.radius.value > 1 + _MARGINAL

    def curves(self, angles: np.ndarray) -> Curves:
        gain = [largest_gain(self.to_cost.at(angle)) for angle in angles]
        sensitivity = [largest_gain(self.identity + self.to_inputs.at(angle)) for angle in angles]
        return Curves(np.array(gain), np.array(sensitivity), bool(self.grows))


def _cost_signal(loop: LinearisedLoop) -> np.ndarray:
    """``W^½``, in the user's unit of cost."""
    plant = loop.plant
    order, inputs = plant.B.shape
    cross = plant.dense_cross_weight()
    if cross is None:
        cross = np.zeros((order, inputs))
    weight = np.block([[dense(plant.Q), cross], [cross.T, dense(plant.R)]])
    signals = np.vstack([np.eye(order, loop.order), loop.jacobian[:inputs]])
    # In units that give it a unit diagonal, so that no small weight is lost to round-off.
    sizes = np.sqrt(np.where(weight.diagonal() > 0, weight.diagonal(), 1.0))
    root = square_root(weight / np.outer(sizes, sizes)) * sizes
    return np.asarray(np.sqrt(loop.frame.cost) * root @ signals)


def _angles(poles: np.ndarray) -> np.ndarray:
    """From a tenth of the slowest mode up to π, and across each of the sharpest resonances."""
    s = np.log(poles[np.abs(poles) > 1e-3])
    s = s[np.abs(s) > 10 * _MARGINAL]
    lowest = min(np.abs(s).min(initial=np.pi) / 10, np.pi / 100)
    ringing = s[np.abs(s.real) < 0.2 * s.imag]
    ringing = ringing[np.argsort(np.abs(ringing.real) / ringing.imag)[:_RESONANCES]]
    widths = np.maximum(np.abs(ringing.real), 1e-4 * ringing.imag)
    # An undamped mode has no finite gain at its own frequency.
    peaks = ringing.imag[np.abs(ringing.real) > _MARGINAL * ringing.imag]
    spread = np.geomspace(lowest, np.pi, _SAMPLES)
    angles = np.concatenate([spread, peaks, ringing.imag - widths, ringing.imag + widths])
    return np.unique(angles.clip(lowest, np.pi))
