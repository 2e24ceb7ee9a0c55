"""Small plants in physical units, with realistic sampling periods.

They go through ``make_system`` like a user's own, so they get typical sizes from ``Q`` and ``R``,
and ``horizon=auto``. Each weight is one over the square of a tolerable deviation.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from graphlqr.sources.build import make_system
from graphlqr.systems.system import System

Count = Annotated[int, Field(ge=2, le=300)]


class _Quantity(NamedTuple):
    node: str
    name: str
    unit: str
    tolerance: float
    """Infinite for one that is not charged."""


class _Equations:
    """A model written term by term, in named quantities."""

    def __init__(self) -> None:
        self.states: list[_Quantity] = []
        self.inputs: list[_Quantity] = []
        self.disturbances: list[_Quantity] = []
        self.terms: list[tuple[_Quantity, _Quantity, float]] = []

    def state(self, node: str, name: str, unit: str, tolerance: float = np.inf) -> _Quantity:
        self.states.append(_Quantity(node, name, unit, tolerance))
        return self.states[-1]

    def input(self, node: str, name: str, unit: str, tolerance: float) -> _Quantity:
        self.inputs.append(_Quantity(node, name, unit, tolerance))
        return self.inputs[-1]

    def disturbance(self, name: str, unit: str) -> _Quantity:
        self.disturbances.append(_Quantity("", name, unit, np.inf))
        return self.disturbances[-1]

    def add(self, target: _Quantity, *terms: tuple[float, _Quantity]) -> None:
        """The target's rate of change, or its next value, gains these terms."""
        self.terms += [(target, source, weight) for weight, source in terms]

    def system(self, ring: bool = False, **timing: Any) -> System:
        """Each node talks to the one before it and the one after."""
        index = {
            quantity: i
            for i, quantity in enumerate([*self.states, *self.inputs, *self.disturbances])
        }
        joint = np.zeros((len(self.states), len(index)))
        for target, source, weight in self.terms:
            joint[index[target], index[source]] += weight
        names = list(dict.fromkeys(quantity.node for quantity in self.states))
        described: dict[str, Any] = {}
        for kind, cost, listed in (("state", "Q", self.states), ("input", "R", self.inputs)):
            nodes, titles, units, tolerances = zip(*listed, strict=True)
            described |= {f"{kind}_nodes": nodes, f"{kind}_names": titles, f"{kind}_units": units}
            described[cost] = np.diag(np.array(tolerances) ** -2.0)
        ends = names[1:] + names[:1] * (ring and len(names) > 2)
        A, B, D = np.hsplit(joint, np.cumsum([len(self.states), len(self.inputs)]))
        if D.size:
            _, titles, units, _ = zip(*self.disturbances, strict=True)
            described |= {"disturbance": D, "disturbance_names": titles, "disturbance_units": units}
        graph = list(zip(names, ends, strict=False))
        return make_system(A, B, graph=graph, names=names, time_unit="s", **described, **timing)


def tanks(dt: PositiveFloat = 1.0) -> System:
    """Johansson's four tanks, at the setting where most of each pump's flow takes the long way."""
    model, pumps, lower, upper = _Equations(), [], [], []
    for side in ("left", "right"):
        lower.append(model.state(side, "lower level", "cm", 2.0))
        upper.append(model.state(side, "upper level", "cm", 2.0))
        pumps.append(model.input(side, "pump", "V", 1.0))
    areas, flows, direct = (28.0, 32.0), (3.14, 3.29), (0.43, 0.34)
    for own, (below, above) in enumerate([(63.0, 39.0), (91.0, 56.0)]):
        other = 1 - own
        fed, crossed = direct[own] * flows[own], (1 - direct[other]) * flows[other]
        model.add(lower[own], (-1 / below, lower[own]), (1 / above, upper[own]))
        model.add(lower[own], (fed / areas[own], pumps[own]))
        model.add(upper[own], (-1 / above, upper[own]), (crossed / areas[own], pumps[other]))
    return model.system(dt=dt)


def building(rooms: Count = 4, dt: PositiveFloat = 60.0) -> System:
    """Heated rooms in a row. The heavy wall between two of them is a node with no input.

    The disturbance is the outside temperature.
    """
    model, masses = _Equations(), []
    outside = model.disturbance("outside temperature", "K")
    for room in range(rooms):
        if room:
            masses.append((model.state(f"wall {room}", "temperature", "K", 1.0), 8e6))
        air = model.state(f"room {room + 1}", "temperature", "K", 1.0)
        capacity = 5e5 * (1 + 0.2 * (room % 4))
        heater = model.input(air.node, "heat", "W", 1000.0)
        model.add(air, (-40 / capacity, air), (40 / capacity, outside), (1 / capacity, heater))
        masses.append((air, capacity))
    for place, (own, capacity) in enumerate(masses):
        for other, _ in masses[max(0, place - 1) : place + 2]:
            model.add(own, (120 / capacity, other), (-120 / capacity, own))
    return model.system(dt=dt)


def load_frequency(areas: Count = 4, dt: PositiveFloat = 0.1) -> System:
    """Control areas in a chain. Every second one has a reheater, and the exports sum to zero.

    The disturbances are the areas' loads.
    """
    model, frequencies, exports = _Equations(), [], []
    constants = [(20, 0.3, 0.08), (25, 0.33, 0.072), (20, 0.35, 0.07), (15, 0.375, 0.085)]
    for area in range(areas):
        node, (grid_lag, turbine_lag, governor_lag) = f"area {area + 1}", constants[area % 4]
        frequency = model.state(node, "frequency", "Hz", 0.05)
        export = model.state(node, "export", "p.u.", 0.01)
        turbine, valve = (model.state(node, name, "p.u.", 0.02) for name in ("turbine", "governor"))
        command, sources = model.input(node, "set point", "p.u.", 0.02), [turbine]
        if area % 2:
            sources.append(model.state(node, "reheater", "p.u.", 0.02))
            model.add(sources[1], (0.1, turbine), (-0.1, sources[1]))
        gain = 120 / grid_lag
        load = model.disturbance(f"load in {node}", "p.u.")
        model.add(frequency, (-1 / grid_lag, frequency), (-gain, export), (-gain, load))
        model.add(frequency, *((gain / len(sources), source) for source in sources))
        model.add(turbine, (1 / turbine_lag, valve), (-1 / turbine_lag, turbine))
        speed = 1 / governor_lag
        model.add(valve, (speed, command), (-speed, valve), (-speed / 2.4, frequency))
        frequencies.append(frequency)
        exports.append(export)
    for area, export in enumerate(exports):
        for other in frequencies[max(0, area - 1) : area + 2]:
            model.add(export, (0.545, frequencies[area]), (-0.545, other))
    return model.system(dt=dt)


def convoy(vehicles: Count = 8, dt: PositiveFloat = 0.01) -> System:
    """A platoon whose engines lag, each a little more than the one ahead, sampled fast."""
    model, ahead = _Equations(), None
    for vehicle, lag in enumerate(np.linspace(0.3, 0.6, vehicles), 1):
        node = f"vehicle {vehicle}"
        quantities = (("gap", "m"), ("speed", "m/s"), ("acceleration", "m/s²"))
        gap, speed, acceleration = (model.state(node, *each, 1.0) for each in quantities)
        model.add(gap, (-1.0, speed), *([(1.0, ahead)] if ahead else []))
        model.add(speed, (1.0, acceleration))
        demand = model.input(node, "demand", "m/s²", 1.0)
        model.add(acceleration, (1 / lag, demand), (-1 / lag, acceleration))
        ahead = speed
    return model.system(dt=dt)


def canal(pools: Count = 5, travel: Annotated[PositiveInt, Field(le=20)] = 3) -> System:
    """A gate's water reaches its pool after ``travel`` steps of 120 s, and leaves the last at once.

    The water on its way is state that costs nothing.
    """
    model, period, upstream = _Equations(), 120.0, None
    for pool, area in enumerate(np.linspace(12e3, 6e3, pools), 1):
        node = f"pool {pool}"
        level = model.state(node, "level", "m", 0.05)
        flow = model.input(node, "gate", "m³/s", 0.5)
        if upstream:
            model.add(upstream[0], (-upstream[1], flow))
        for age in range(1, travel + 1):
            later = model.state(node, f"flow {age}", "m³/s")
            model.add(later, (1.0, flow))
            flow = later
        model.add(level, (1.0, level), (period / area, flow))
        upstream = (level, period / area)
    return model.system(period=period)


def microgrid(units: Count = 5, dt: PositiveFloat = 5e-5) -> System:
    """Buck converters on a 380 V DC ring. Their constant-power loads make it unstable."""
    model, buses = _Equations(), []
    for unit in range(units):
        node, size = f"unit {unit + 1}", unit % 5
        capacitance, inductance = 2.2e-3 * (1 + 0.05 * size), 1.8e-3 * (1 + 0.1 * size)
        voltage = model.state(node, "voltage", "V", 5.0)
        current = model.state(node, "current", "A", 20.0)
        drive, load = model.input(node, "converter", "V", 20.0), (15e3 + 2e3 * size) / 380**2
        model.add(voltage, (load / capacitance, voltage), (1 / capacitance, current))
        rate = 1 / inductance
        model.add(current, (rate, drive), (-rate, voltage), (-0.05 * rate, current))
        buses.append((voltage, capacitance))
    for unit, (voltage, capacitance) in enumerate(buses):
        for other in sorted({(unit - 1) % units, (unit + 1) % units}):
            line = 1 / (0.05 * capacitance)
            model.add(voltage, (line, buses[other][0]), (-line, voltage))
    return model.system(ring=True, dt=dt)
