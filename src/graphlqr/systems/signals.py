"""What to call each state, input and measurement of a system."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from graphlqr.systems.system import System
from graphlqr.wording import counted

Kind: TypeAlias = Literal["state", "input", "measurement"]


class Signal(NamedTuple):
    label: str
    """The node and the quantity, as in ``hall temperature``. No two of one kind are alike."""
    quantity: str
    unit: str

    @property
    def title(self) -> str:
        return f"{self.label} ({self.unit})" if self.unit else self.label


def signals_of(system: System, kind: Kind) -> list[Signal]:
    side = "output" if kind == "measurement" else kind
    side = "state" if side == "output" and system.C is None else side
    owners = getattr(system, f"{side}_owners")
    names, units = (getattr(system, f"{side}_{part}") for part in ("names", "units"))
    nodes = system.names or [f"node {node}" for node in range(system.nodes)]
    letter, counts = {"state": "x", "input": "u", "output": "y"}[side], np.bincount(owners)
    found, seen, taken = [], np.zeros(system.nodes, int), set()
    for index, node in enumerate(owners):
        quantity = names[index] if names else letter + (f"{seen[node]}" if counts[node] > 1 else "")
        label = quantity if quantity == nodes[node] else f"{nodes[node]} {quantity}"
        if label in taken:
            label += f" {index}"
        seen[node] += 1
        taken.add(label)
        found.append(Signal(label, quantity, units[index] if units else ""))
    return found


def disturbances_of(system: System) -> list[Signal]:
    count = 0 if system.disturbance is None else system.disturbance.shape[1]
    names = system.disturbance_names or [f"disturbance {index}" for index in range(count)]
    return list(map(Signal, names, names, system.disturbance_units or [""] * count))


def set_points_of(system: System) -> list[Signal]:
    """The quantities in ``plant.integrate``. A weighted sum is named by its terms."""
    measured, found = signals_of(system, "measurement"), []
    for row in () if system.integrated is None else system.integrated:
        used = np.flatnonzero(row)
        if len(used) == 1 and row[used[0]] == 1:
            found.append(measured[used[0]])
        else:
            label = " + ".join(f"{row[each]:g} × {measured[each].label}" for each in used)
            found.append(Signal(label, "sum", ""))
    return found


def rest_of(system: System, kind: Kind) -> np.ndarray:
    return dict(zip(("state", "input", "measurement"), system.rest, strict=True))[kind]


def described(system: System) -> str:
    """The plant in one line."""
    counts = [(system.nodes, "node"), (system.order, "state"), (system.B.shape[1], "input")]
    if system.C is not None:
        counts.append((system.outputs, "measurement"))
    parts = [counted(count, word) for count, word in counts]
    if system.period:
        parts.append(f"period {system.period:g} {system.time_unit or ''}".rstrip())
    has = {
        "nonlinear": system.equations is not None,
        "limits": system.actuator_limit is not None or system.rate_limit is not None,
        "bounds": system.has_bounds,
        "own cost": system.own_cost is not None,
        "scenarios": system.scenarios is not None,
        "noise": system.is_noisy,
        "delays": system.has_delays,
        "integrators": system.integrated is not None,
        "feed-forward": system.has_feedforward,
    }
    return ", ".join(parts + [word for word, present in has.items() if present])


def time_unit_of(system: System) -> str:
    """What its times are counted in, as in "Times are in steps"."""
    if not system.period:
        return "steps"
    return system.time_unit or "the unit of the period"
