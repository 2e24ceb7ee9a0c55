"""Check that ANDES's power flow is one that PSS/E would find too."""

from typing import Any, NamedTuple

import numpy as np

from graphlqr.sources.andes.psse.changes import Changes
from graphlqr.sources.andes.psse.generators import Plant
from graphlqr.sources.andes.psse.network import SWING_BUS, Bus

_VOLTAGE = 1e-3
"""The difference in p.u. up to which two voltages count as the same."""
_REACTIVE = 1e-2
"""The same for a reactive power, in p.u. of the plant's rating."""


class Schedule(NamedTuple):
    """What the file asks of the power flow, and ANDES does not enforce."""

    plants: list[Plant]
    current_loads: list[Bus]
    flat_start: bool


def check_power_flow(system: Any, schedule: Schedule, changes: Changes) -> list[str]:
    """Note where the solved power flow breaks the schedule, and remark if it is not the file's."""
    buses = system.Bus
    moved = np.abs(buses.v.v - buses.v0.v)
    if moved.max() <= _VOLTAGE:
        return []
    voltages = dict(zip(buses.idx.v, buses.v.v, strict=True))
    for plant in schedule.plants:
        if plant.bus.kind != SWING_BUS:
            _check_plant(system, plant, voltages[plant.regulated.number], changes)
    for bus in schedule.current_loads:
        if abs(voltages[bus.number] - bus.voltage) > _VOLTAGE:
            effect = "a load of constant current starts from its power at the stored voltage"
            changes.add("power_flow", effect, f"bus {bus.number}")
    if schedule.flat_start:
        return []
    worst = int(moved.argmax())
    return [
        f"the power flow gives bus {buses.idx.v[worst]} {buses.v.v[worst]:.4f} p.u., where the "
        f"file stores {buses.v0.v[worst]:.4f}. Taps and switched shunts stay as the file has them"
    ]


def _check_plant(system: Any, plant: Plant, voltage: float, changes: Changes) -> None:
    """A plant holds the scheduled voltage within its limits, or falls short of it at a limit."""
    reactive = sum(system.PV.get("q", generator.idx) for generator in plant.generators)
    margin, place = _REACTIVE * plant.rating, plant.generators[0].record.place
    could_raise = voltage < plant.scheduled - _VOLTAGE and reactive < plant.highest - margin
    could_lower = voltage > plant.scheduled + _VOLTAGE and reactive > plant.lowest + margin
    if not plant.lowest - margin <= reactive <= plant.highest + margin:
        changes.add("power_flow", "a generator goes beyond its reactive limits", place)
    elif could_raise or could_lower:
        effect = "the bus that a generator regulates is not at its scheduled voltage"
        changes.add("power_flow", effect, place)
