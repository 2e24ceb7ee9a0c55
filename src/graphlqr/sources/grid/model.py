"""Wide-area damping control of a power grid, on the classical machine model."""

import warnings
from pathlib import Path
from typing import Literal

import numpy as np
import scipy.sparse as sp
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from graphlqr.errors import GraphlqrError, GraphlqrWarning
from graphlqr.numerics.linalg import require_dense_size
from graphlqr.sources.files.matpower import read_case
from graphlqr.sources.files.numbers import Decimal
from graphlqr.sources.grid.buses import network_of
from graphlqr.sources.grid.machines import RatingColumn, machines_of, read_machine_table
from graphlqr.sources.grid.outage import network_without
from graphlqr.sources.grid.step import Swing, exact_step, sparse_step, unsampled
from graphlqr.systems.graphs import support_matrix
from graphlqr.systems.system import Continuous, System
from graphlqr.thresholds import EXACT_SAMPLING_LIMIT

_COARSE = 1.0
"""Radians per step past which the sparse step's error, about ``angle⁵ / 720``, exceeds 0.1%."""

_MARKS: dict[str | None, Decimal | None] = {"point": ".", "comma": ",", None: None}


def grid(
    case: str | Path = "case39",
    machines: str | Path | None = None,
    inertia: PositiveFloat = 5.0,
    damping: NonNegativeFloat = 2.0,
    reactance: PositiveFloat = 0.25,
    rating: RatingColumn = "pmax",
    synchronous_speed: PositiveFloat = 377.0,
    dt: PositiveFloat = 0.05,
    neighbours: PositiveInt = 3,
    angle_unit: PositiveFloat = 0.1,
    power_unit: PositiveFloat = 0.1,
    q: PositiveFloat = 1.0,
    r: PositiveFloat = 1.0,
    step: Literal["auto", "exact", "sparse"] = "auto",
    decimal: Literal["point", "comma"] | None = None,
    nonlinear: bool = False,
    outage: str | None = None,
) -> System:
    """``M θ̈ + D θ̇ + L θ = power`` for the machines of a MATPOWER case, sampled every ``dt`` s.

    For a machine of rating ``ρ``, ``M = 2 inertia ρ / synchronous_speed`` and
    ``D = damping ρ / synchronous_speed``; it joins its bus through ``ρ / reactance``. Its state is
    ``(θ / angle_unit, θ̇)`` and its input is ``power / (power_unit ρ)``. ``machines`` is a table
    that overrides these assumptions machine by machine. ``Q = q I`` and ``R = r I``.

    Args:
        case: A case of the ``matpower`` package by name, or a ``.m`` or ``.mat`` file.
        machines: A table of data for single machines.
        inertia: ``H``, in s.
        damping: In p.u. on the machine's rating.
        reactance: The transient reactance, likewise.
        rating: The case's column that gives each rating.
        synchronous_speed: In rad/s.
        dt: The sampling period, in s.
        neighbours: The machines that each talks to, those most strongly coupled to it.
        angle_unit: In rad.
        power_unit: As a share of the rating.
        q: The weight on each state.
        r: The weight on each input.
        step: ``exact`` is dense, and ``sparse`` a factorised approximation for large grids.
        decimal: The decimal mark of ``machines``, where it does not show.
        nonlinear: Whether power goes with the sine of each angle difference.
        outage: A branch that is out of service, by its buses, such as ``1-2``. The machines still
            talk to their neighbours in the intact grid.
    """
    tables = read_case(case)
    data = None if machines is None else read_machine_table(machines, _MARKS[decimal])
    units = machines_of(tables, data, rating, inertia, damping, reactance)
    nodes = len(units.names)
    if step == "exact":
        require_dense_size(2 * nodes, "system.step=exact", "Use system.step=sparse.")
    network = network_of(tables, units)
    links = network.strongest_links(units.rating, neighbours)
    if (islands := len(set(network.island))) > 1:
        _warn(f"{tables.source} has {islands} islands with machines; no link joins two of them")
    S = support_matrix(links, "scaled_adjacency")
    if outage is not None:
        network = network_without(tables, units, str(outage))
    Q, R = q * sp.eye_array(2 * nodes, format="csr"), r * sp.eye_array(nodes, format="csr")
    mass = 2 * units.inertia * units.rating / synchronous_speed
    friction = units.damping * units.rating / synchronous_speed
    swing = Swing(network, mass, friction, angle_unit, power_unit * units.rating)
    if nonlinear:
        from graphlqr.sources.grid.nonlinear import nonlinear_grid

        if step == "sparse":
            raise GraphlqrError("system.nonlinear does not support system.step=sparse")
        return nonlinear_grid(swing, S=S, Q=q, R=r, names=units.names, dt=dt, time_unit="s")
    if step == "exact" or (step == "auto" and nodes <= EXACT_SAMPLING_LIMIT):
        matrices = (S.toarray(), *exact_step(swing, dt), Q.toarray(), R.toarray())
        flow = Continuous(*unsampled(swing))
        return System(*matrices, names=units.names, period=dt, time_unit="s", continuous=flow)
    # A machine swings fastest against a bus that stands still.
    if (fastest := np.sqrt(network.susceptance / mass).max()) * dt > _COARSE:
        _warn(
            f"modes of up to {fastest / (2 * np.pi):.3g} Hz may be off by over 0.1% in each sparse "
            f"step; use system.dt={_COARSE / fastest:.2g} or less, or system.step=exact"
        )
    circuit = sparse_step(swing, dt)
    A, B = circuit.block(0, 2 * nodes), circuit.block(2 * nodes, 3 * nodes)
    return System(S, A, B, Q, R, circuit=circuit, names=units.names, period=dt, time_unit="s")


def _warn(message: str) -> None:
    warnings.warn(message, GraphlqrWarning, stacklevel=3)
