"""Wide-area damping control of a grid with real dynamic data."""

import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, NonNegativeFloat, PositiveFloat, PositiveInt
from scipy.sparse.csgraph import minimum_spanning_tree

from graphlqr.errors import GraphlqrError, NoSolution
from graphlqr.sources.andes.case import find_case
from graphlqr.sources.andes.check import require_agreement
from graphlqr.sources.andes.linear import Linear, linearise
from graphlqr.sources.andes.simulator import Input, Measurement, Simulator
from graphlqr.sources.build import make_system
from graphlqr.sources.checks import warn
from graphlqr.systems.system import System
from graphlqr.wording import first_few

_AS_LIST = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)


def andes_grid(
    case: str | Path = "kundur",
    dynamics: str | Path | None = None,
    measurements: Annotated[Sequence[Measurement], _AS_LIST] = ("speed",),
    inputs: Annotated[Sequence[Input], _AS_LIST] = ("exciter",),
    dt: PositiveFloat = 0.05,
    neighbours: PositiveInt = 3,
    speed_size: PositiveFloat = 0.2,
    power_size: PositiveFloat = 0.05,
    voltage_size: PositiveFloat = 0.02,
    exciter_size: PositiveFloat = 0.05,
    governor_size: PositiveFloat = 0.05,
    exciter_limit: PositiveFloat = 0.1,
    governor_limit: PositiveFloat = 0.1,
    frequency_weight: NonNegativeFloat = 0.1,
    speed_noise: NonNegativeFloat = 0.1,
    sensor_noise: NonNegativeFloat = 0.1,
    tolerance: PositiveFloat = 0.05,
    accept: Annotated[Sequence[str] | None, _AS_LIST] = (),
    outage: str | None = None,
) -> System:
    """An ANDES case, linearised at its power flow and checked against a nonlinear step.

    Each machine is a node. With ``ω̄`` the speed of the centre of inertia, the stage cost is
    ``Σ ((ωᵢ − ω̄)² + frequency_weight ω̄²) / speed_size² + Σ (u / its size)²``. Speeds are in
    rad/s, and all else is in p.u. of the machine's rating.

    Args:
        case: A case that ANDES ships, or an ``.xlsx``, ``.json`` or ``.raw`` file.
        dynamics: The ``.dyr`` file of a ``.raw`` case.
        measurements: Of ``speed``, ``power``, ``reactive`` and ``voltage``.
        inputs: Of ``exciter`` and ``governor``.
        dt: The sampling period, in s.
        neighbours: The machines that each talks to.
        speed_size: How far off each speed starts.
        power_size: The typical size of active and reactive power.
        voltage_size: That of a voltage.
        exciter_size: That of a change in an exciter's set point.
        governor_size: That of a change in a governor's.
        exciter_limit: The most that the first may change.
        governor_limit: The most that the second may.
        frequency_weight: The cost of the common speed, relative to that of the swings.
        speed_noise: By how much random loads move each speed in a second.
        sensor_noise: As a share of each measurement's size.
        tolerance: The relative error that the check allows.
        accept: The names of what may differ from a ``.raw`` case, such as ``hvdc`` or ``GGOV1``.
            Any other difference is refused, with its name. Accepted ones give a warning.
        outage: A line that is out of service, by its ``idx`` or name. The power flow is solved
            without it. The machines still talk to their neighbours in the intact grid.
    """
    sizes = {
        "speed": speed_size,
        "power": power_size,
        "reactive": power_size,
        "voltage": voltage_size,
    }
    efforts = {"exciter": exciter_size, "governor": governor_size}
    limits = {"exciter": exciter_limit, "governor": governor_limit}
    measurements = _chosen("measurements", measurements, sizes)
    inputs = _chosen("inputs", inputs, efforts)
    files = find_case(case, dynamics, accept)
    intact = grid = Simulator(files, measurements, inputs)
    if outage is not None:
        grid = Simulator(files, measurements, inputs, outage=str(outage))
    if grid.remarks:
        warn(f"on {grid.name}: {'; '.join(dict.fromkeys(r.rstrip('.') for r in grid.remarks))}")
    linear = linearise(grid)
    coupling = linear.coupling
    if outage is not None:
        before = linearise(intact)
        _require_same_signals(intact, before, grid, linear)
        coupling = before.coupling
    require_agreement(grid, linear, tolerance)

    names = [machine.name for machine in grid.machines]
    speeds = np.eye(len(linear.A))[linear.speeds]
    common = np.average(speeds, axis=0, weights=[machine.inertia for machine in grid.machines])
    apart, is_speed = speeds - common, speeds.sum(axis=0)
    Q = apart.T @ apart + frequency_weight * len(names) * np.outer(common, common)
    output_sizes = np.array([sizes[sensor.kind] for sensor in grid.sensors])
    input_sizes = np.array([efforts[actuator.kind] for actuator in grid.actuators])
    return make_system(
        linear.A,
        linear.B,
        C=linear.C,
        Q=Q / speed_size**2,
        R=np.diag(input_sizes**-2),
        dt=dt,
        time_unit="s",
        graph=_links(coupling, neighbours),
        names=names,
        state_nodes=[names[node] for node in linear.owners],
        state_names=linear.names,
        input_nodes=[names[actuator.node] for actuator in grid.actuators],
        input_names=[actuator.kind for actuator in grid.actuators],
        input_units=["p.u."] * len(grid.actuators),
        input_sizes=input_sizes,
        actuator_limit=[limits[actuator.kind] for actuator in grid.actuators],
        output_nodes=[names[sensor.node] for sensor in grid.sensors],
        output_names=[sensor.kind for sensor in grid.sensors],
        output_units=["rad/s" if sensor.kind == "speed" else "p.u." for sensor in grid.sensors],
        output_sizes=output_sizes,
        initial_covariance=np.diag(is_speed * speed_size**2),
        process_noise=is_speed * speed_noise * math.sqrt(dt) if speed_noise else None,
        measurement_noise=output_sizes * sensor_noise if sensor_noise else None,
    )


def _chosen(key: str, given: Any, known: dict[str, float]) -> list[Any]:
    chosen = [given] if isinstance(given, str) else list(given)
    if not chosen or len(set(chosen)) < len(chosen) or not set(chosen) <= set(known):
        raise GraphlqrError(
            f"system.{key} must list one or more of {', '.join(known)}, each once, not {given}"
        )
    return chosen


def _require_same_signals(
    intact: Simulator, before: Linear, grid: Simulator, after: Linear
) -> None:
    """One controller can serve both grids only if their states and inputs mean the same."""
    old, new = _signals(intact, before), _signals(grid, after)
    if old == new:
        return
    changed = [*(Counter(old) - Counter(new)), *(Counter(new) - Counter(old))]
    raise NoSolution(
        f"{grid.name} has other states or inputs than the intact grid, as when a limiter binds in "
        f"only one of them: {first_few(changed, 4)}"
    )


def _signals(grid: Simulator, linear: Linear) -> list[str]:
    states = list(zip(linear.names, linear.owners, strict=True))
    inputs = [(actuator.kind, actuator.node) for actuator in grid.actuators]
    return [f"{name} of {grid.machines[node].name}" for name, node in states + inputs]


def _links(coupling: np.ndarray, neighbours: int) -> np.ndarray:
    """Each machine's strongest couplings, both ways, and the strongest tree that joins them all."""
    weakness = 1 / (coupling / coupling.max() + 1e-6)
    np.fill_diagonal(weakness, 0)
    links = minimum_spanning_tree(weakness).toarray() > 0
    nearest = np.argsort(weakness, axis=1, kind="stable")[:, 1 : neighbours + 1]
    np.put_along_axis(links, nearest, True, axis=1)
    return np.asarray(links | links.T, float)
