"""Feed-forward from what nodes know ahead of the error: set points and measured disturbances.

Let ``w`` list those, counted from the operating point. A node moves the origin of its own signals
``s`` (measurements and sums) and of its own inputs, by what it knows of ``w``:

    u = T_u w + law(s − T_s w).

Its neighbours hear the shifted signals, so this needs no further message, reaches as far as the law
does, and leaves the loop's stability alone. ``T`` is the least-squares solution for the linearised
loop: after a step in ``w``, it minimises the sum of the stage costs, counted from the cheapest
steady state in which the set points are met.
"""

import math
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import torch

from graphlqr.controllers.base import Controller, Targets
from graphlqr.controllers.installed import installed
from graphlqr.controllers.scaled import core_of, form_under
from graphlqr.controllers.wrapper import innermost
from graphlqr.errors import GraphlqrError, GraphlqrWarning
from graphlqr.numerics.linalg import dense, require_dense_size, spectral_radius
from graphlqr.systems.integrators import holders, reference_map
from graphlqr.systems.marginal import without_marginal_modes
from graphlqr.systems.standard import Frame
from graphlqr.systems.system import System
from graphlqr.thresholds import DENSE_LOOP_LIMIT

_NUDGE, _RIDGE = 1e-4, 1e-6


class Feedforward(NamedTuple):
    """``T_s`` and ``T_u``. Rows are in standard form, and columns in the user's units."""

    signals: np.ndarray
    inputs: np.ndarray

    def targets(self, known: torch.Tensor) -> Targets:
        """From ``w``, (batch, set points and then disturbances)."""
        return Targets(*(known @ torch.from_numpy(gains.T).to(known) for gains in self))


def known_at(system: System) -> np.ndarray:
    """(nodes, entries of ``w``): which node feeds which entry forward."""
    set_points = np.zeros((system.nodes, 0), bool)
    if system.integrated is not None:
        set_points = (np.arange(system.nodes)[:, None] == holders(system)) & system.steady_targets
    return set_points if system.feedforward is None else np.hstack([set_points, system.feedforward])


def known_signals(system: System, reference: Any, disturbance: Any, rows: int) -> np.ndarray:
    """``w``, from the user's values. ``None`` stands for the operating point."""
    parts = [np.zeros((rows, 0))]
    if system.integrated is not None:
        change = 0.0 if reference is None else reference - system.integrated @ system.rest.y
        parts.append(np.broadcast_to(change, (rows, len(system.integrated))))
    if system.feedforward is not None:
        count = system.feedforward.shape[1]
        values = np.atleast_1d(np.asarray(0.0 if disturbance is None else disturbance, float))
        if values.shape[-1] not in (1, count):
            raise GraphlqrError(f"disturbance must have one entry, or one for each of the {count}")
        parts.append(np.broadcast_to(values, (rows, count)))
    return np.hstack(parts)


def feedforward_of(controller: Controller, system: System) -> Feedforward | None:
    """For the plant that the controller knows, which under model error is not this one."""
    if not system.has_feedforward:
        return None
    (_, _, frame), inner = core_of(controller, system), innermost(controller)
    if inner.keeps_limits:
        raise GraphlqrError(
            "controller=mpc does not support plant.feedforward or plant.steady_targets"
        )
    if (model := inner.known_plant) is not None and model.B.shape == system.B.shape:
        system = replace(system, A=model.A, B=model.B, factors=None, polynomials=None)
    outputs = None if system.C is None else frame.y.sizes
    scaled = form_under(system.ideal(), frame.x.sizes, frame.u.sizes, outputs)[0]
    return _designed(installed(inner.steady(), scaled), scaled, system, frame)


def step_matrix(controller: Controller, sums: int) -> np.ndarray:
    """``[u; m⁺]`` near the origin, on ``[y; m; shift of the signals; shift of the inputs]``."""
    outputs, inputs = len(controller.layout.x.places), len(controller.layout.u.places)
    widths = [outputs, controller.nodes * controller.memory_size, outputs + sums, inputs]
    require_dense_size(sum(widths[:2]), "feed-forward", "Use a reduced model.", DENSE_LOOP_LIMIT)
    nudges = _NUDGE * torch.eye(sum(widths), dtype=torch.float64)
    y, memory, *targets = torch.cat([nudges, -nudges]).split(widths, dim=1)
    memory = memory.reshape(len(y), controller.nodes, controller.memory_size)
    with torch.no_grad():
        u, memory = controller.flat_law()(y, memory, Targets(*targets))
    up, down = torch.cat([u, memory.flatten(1)], dim=1).chunk(2)
    return ((up - down).T / (2 * _NUDGE)).numpy()


def from_set_points(system: System, frame: Frame) -> np.ndarray:
    """What each entry of ``w`` takes off the measurements, in standard form."""
    shifts = np.zeros((system.outputs, known_at(system).shape[1]))
    if system.integrated is not None:
        shifts[:, : len(system.integrated)] = frame.y.inward(reference_map(system).T).T
    return shifts


def _designed(controller: Controller, scaled: System, system: System, frame: Frame) -> Feedforward:
    knows, plant = known_at(system), without_marginal_modes(scaled)
    sums = 0 if system.integrated is None else len(system.integrated)
    (order, inputs), signals, count = plant.B.shape, plant.outputs + sums, knows.shape[1]
    A, B = dense(plant.A), dense(plant.B)
    C = np.eye(order) if plant.C is None else dense(plant.C)
    D = np.zeros((order, count))
    if system.feedforward is not None:
        D[:, sums:] = plant.disturbance

    # Each of these gives its quantity from [x; memory; shifts; w], whose last two parts stay put.
    step = step_matrix(controller, sums)
    memories = len(step) - inputs
    x, memory, shifts, w = np.vsplit(
        np.eye(order + memories + signals + inputs + count),
        np.cumsum([order, memories, signals + inputs]),
    )
    y = C @ x - from_set_points(system, frame) @ w
    u, next_memory = np.vsplit(step @ np.vstack([y, memory, shifts]), [inputs])
    loop = np.vstack([A @ x + B @ u + D @ w, next_memory, shifts, w])
    weight = scipy.linalg.block_diag(dense(plant.Q), dense(plant.R))
    if (cross := plant.dense_cross_weight()) is not None:
        weight[:order, order:], weight[order:, :order] = cross, cross.T
    held = np.zeros((0, order)) if plant.integrated is None else plant.integrated @ C
    errors = np.vstack([x, u]) - _steady_states(A, B, D, held, weight) @ w

    gains, moving = np.zeros((signals + inputs, count)), order + memories
    if (radius := spectral_radius(loop[:moving, :moving])) > 1 + 1e-6:
        message = "the loop is unstable at the operating point, so it gets no feed-forward"
        warnings.warn(message, GraphlqrWarning, stacklevel=2)
        return Feedforward(*np.vsplit(gains, [signals]))
    # Each doubling adds as many steps again, up to twenty times the slowest mode's time constant.
    total = errors.T @ weight @ errors
    for _ in range(math.ceil(math.log2(20 / max(1 - radius, 1e-3)))):
        total, loop = total + loop.T @ total @ loop, loop @ loop
    total = total[moving:, moving:]
    summing = holders(scaled) if sums else np.zeros(0, int)
    owners = np.concatenate([scaled.output_owners, summing, scaled.input_owners])
    for entry in np.flatnonzero(knows.any(axis=0)):
        free = np.flatnonzero(knows[owners, entry])
        # Several shifts may do the same. The ridge picks the smallest.
        curvature = total[np.ix_(free, free)]
        curvature = curvature + _RIDGE * curvature.diagonal().max(initial=0) * np.eye(len(free))
        gains[free, entry] = -np.linalg.lstsq(curvature, total[free, len(gains) + entry])[0]
    return Feedforward(*np.vsplit(gains, [signals]))


def _steady_states(
    A: np.ndarray, B: np.ndarray, D: np.ndarray, held: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """The cheapest ``[x; u]`` with ``x = A x + B u + D w`` and ``held · x`` at the set points."""
    equations = np.block([[np.eye(len(A)) - A, -B], [held, np.zeros((len(held), B.shape[1]))]])
    sides = np.vstack([D, np.eye(len(held), D.shape[1])])
    lengths = np.linalg.norm(equations, axis=1, keepdims=True).clip(min=1e-12)
    one = np.linalg.lstsq(equations / lengths, sides / lengths)[0]
    free = scipy.linalg.null_space(equations / lengths, rcond=1e-10)
    return np.asarray(
        one - free @ np.linalg.lstsq(free.T @ weight @ free, free.T @ weight @ one)[0]
    )
