"""From ANDES's differential-algebraic equations to ``ẋ = A x + B u``, ``y = C x``."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import require_dense_size
from graphlqr.sources.andes.simulator import Simulator

STATE_LIMIT = 2000


class Linear(NamedTuple):
    """Speeds are in rad/s, and angles are counted from the heaviest machine's."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    names: list[str]
    owners: list[int]
    speeds: np.ndarray
    """The state that is each machine's speed."""
    coupling: np.ndarray
    """How fast each pair of machines would swing against each other, squared."""


def linearise(grid: Simulator) -> Linear:
    places, A, B, C = _state_space(grid)
    speeds, angles = (
        np.searchsorted(places, [getattr(machine, part) for machine in grid.machines])
        for part in ("speed", "angle")
    )
    units = np.ones(len(A))
    units[speeds] = [machine.synchronous_speed for machine in grid.machines]
    A, B, C = units[:, None] * A / units, units[:, None] * B, C / units
    pull = np.abs(A[np.ix_(speeds, angles)])

    kept = _live(A, B, C, speeds)
    A, B, C = A[np.ix_(kept, kept)], B[kept], C[:, kept]
    is_angle = np.isin(kept, angles)
    if (turn := _common_turn(A, is_angle)) is not None:
        # z = x − turn · (the reference angle) obeys the same equations, and needs no such angle.
        reference = angles[np.argmax([machine.inertia for machine in grid.machines])]
        rest = kept != reference
        A, B = (M[rest] - turn[rest, None] * M[~rest] for M in (A[:, rest], B))
        C, kept = C[:, rest], kept[rest]
    names, owners = zip(*(_described(grid, place) for place in places[kept]), strict=True)
    speeds = np.searchsorted(kept, speeds)
    return Linear(A, B, C, list(names), list(owners), speeds, np.sqrt(pull * pull.T))


def _state_space(grid: Simulator) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The places of the true states among ANDES's variables, and A, B and C in its units."""
    dae, J = grid.system.dae, grid.jacobian
    lags = np.concatenate([dae.Tf, np.zeros(dae.m)])
    states, equations, unknowns = _partition(J, lags)
    require_dense_size(len(states), "system=andes", "Reduce the grid first.", STATE_LIMIT)
    effects = np.column_stack([grid.effect(actuator) for actuator in grid.actuators])
    drive = sp.hstack([J[:, states], sp.csr_array(effects)], format="csr")
    # Every variable, as a function of the states and the inputs.
    response = np.zeros(drive.shape)
    response[states, np.arange(len(states))] = 1
    try:
        response[unknowns] = -splu(J[equations][:, unknowns].tocsc()).solve(
            drive[equations].toarray()
        )
    except RuntimeError:
        raise GraphlqrError(
            f"{grid.name} has no state-space model: its algebraic equations are singular. Look "
            "for a device whose time constants are zero while it differentiates its input"
        ) from None
    rates = J[states] @ response
    rates[:, len(states) :] += effects[states]
    A, B = np.hsplit(rates / lags[states, None], [len(states)])
    read = np.array([response[sensor.place] * sensor.scale for sensor in grid.sensors])
    C, D = np.hsplit(read, [len(states)])
    if np.abs(D).max() > 1e-8:
        kind = grid.sensors[int(np.abs(D).max(axis=1).argmax())].kind
        raise GraphlqrError(
            f"in {grid.name} an input changes a {kind} with no lag, which y = C x cannot "
            "express; leave it out of system.measurements"
        )
    return np.asarray(states), A, B, C


def _partition(J: sp.csr_array, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The states, the algebraic equations, and the unknowns that those determine.

    A second-order filter with no time constants reads ``0 = input − z`` and ``ż = rate``. Then
    ``z`` is no state, and the second equation only defines a rate that nothing uses. Left in, it
    makes the algebraic equations singular.
    """
    is_state, is_equation, is_unknown = lags != 0, lags == 0, lags == 0
    columns = J.tocsc()
    for rate in np.flatnonzero((lags == 0) & (np.diff(columns.indptr) == 1)):
        if is_state[z := columns.indices[columns.indptr[rate]]]:
            is_state[z], is_unknown[z], is_unknown[rate] = False, True, False
    # A device that is switched off leaves variables in no equation, and equations with none.
    idle = (lags == 0) & (np.diff(columns.indptr) == 0) & (np.diff(J.indptr) == 0)
    states, equations, unknowns = is_state, is_equation & ~idle, is_unknown & ~idle
    return np.flatnonzero(states), np.flatnonzero(equations), np.flatnonzero(unknowns)


def _live(A: np.ndarray, B: np.ndarray, C: np.ndarray, speeds: np.ndarray) -> np.ndarray:
    """The states that can move, and that act on some speed or sensor."""
    moves = A.any(axis=1) | B.any(axis=1)
    seen = np.union1d(speeds, np.flatnonzero(C.any(axis=0)))
    steps = dijkstra(sp.csr_array(A != 0), indices=seen, min_only=True, unweighted=True)
    return np.flatnonzero(moves & np.isfinite(steps))


def _common_turn(A: np.ndarray, is_angle: np.ndarray) -> np.ndarray | None:
    """The state with every angle turned by 1 rad, if that changes nothing.

    Filters of bus angles turn along. An infinite bus does not, and then there is no such state.
    """
    rows = A / np.abs(A).max(axis=1, keepdims=True).clip(min=1e-300)
    turn = is_angle.astype(float)
    turn[~is_angle] = np.linalg.lstsq(rows[:, ~is_angle], -rows @ turn)[0]
    turn[np.abs(turn) < 1e-9] = 0
    return turn if np.abs(rows @ turn).max() < 1e-7 else None


def _described(grid: Simulator, place: int) -> tuple[str, int]:
    """A state's name and its machine. Other devices go to the first: no controller reads them."""
    model, variable = grid.system.dae.x_map[place]
    model = grid.system.models[model] if isinstance(model, str) else model
    row = int(np.flatnonzero(variable.a == place)[0])
    machine = _machine_of(grid.system, model, row)
    node = next((i for i, each in enumerate(grid.machines) if each.idx == machine), 0)
    return f"{model.class_name} {variable.name}", node


def _machine_of(system: Any, model: Any, row: int) -> Any:
    if model.group == "SynGen":
        return model.idx.v[row]
    if model.group == "PSS":
        return system.Exciter.get("syn", model.avr.v[row])
    return model.syn.v[row] if "syn" in model.params else None
