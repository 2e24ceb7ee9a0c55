"""The buses of a ``.raw`` file, as the devices on them need to know them."""

import math
from typing import Any, NamedTuple

from graphlqr.sources.andes.psse.changes import Changes
from graphlqr.sources.andes.psse.raw import Raw
from graphlqr.sources.andes.psse.records import Record

LOAD_BUS, GENERATOR_BUS, SWING_BUS, ISOLATED_BUS = 1, 2, 3, 4


class Bus(NamedTuple):
    number: int
    name: str
    kind: int
    base: float
    """In kV, or 0 if the file does not say."""
    voltage: float
    """In p.u., as the file stores it."""
    angle: float
    """In rad."""
    record: Record


class Network:
    """An ``andes.System`` that is being filled from a ``.raw`` file.

    Every bus gets a base of 1 kV and every branch the system's MVA base, so that ANDES takes our
    per-unit values as they are.
    """

    def __init__(self, system: Any, raw: Raw, changes: Changes) -> None:
        self.system, self.raw, self.changes = system, raw, changes
        self.buses: dict[int, Bus] = {}
        self.connected: set[int] = set()
        """The buses that a branch in service reaches."""
        self._places: dict[str, str] = {}
        for record in raw.records("bus"):
            bus = Bus(
                number=record.integer(0, "the bus number"),
                name=record.text(1),
                kind=record.code(3, "the bus type", (1, 2, 3, 4)),
                base=record.number(2, "BASKV", 0),
                voltage=record.number(7, "VM", 1),
                angle=math.radians(record.number(8, "VA", 0)),
                record=record,
            )
            self.require_new(f"bus {bus.number}", record)
            self.buses[bus.number] = bus

    @property
    def flat_start(self) -> bool:
        """Whether the file stores no solution of the power flow."""
        return len({bus.angle for bus in self.buses.values()}) == 1

    def bus(self, record: Record, index: int) -> Bus:
        """The bus that a field names. A minus sign only marks the end at which flow is metered."""
        number = abs(record.integer(index, "the bus number"))
        if number not in self.buses:
            raise record.error(f"bus {number} is not in the bus data")
        return self.buses[number]

    def require_new(self, device: str, record: Record) -> None:
        if device in self._places:
            raise record.error(f"{device} is already on {self._places[device]}")
        self._places[device] = record.place

    def add_bus(self, bus: Bus) -> None:
        if bus.voltage <= 0:
            raise bus.record.error(f"the bus voltage must be positive, not {bus.voltage:g}")
        self.system.add(
            "Bus", idx=bus.number, name=bus.name or None, Vn=1, v0=bus.voltage, a0=bus.angle
        )

    def add_shunt(self, bus: Bus, admittance: complex, idx: str | None = None) -> None:
        """The admittance is in p.u. of the system's base."""
        if admittance != 0:
            g, b = admittance.real, admittance.imag
            self.system.add("Shunt", idx=idx, bus=bus.number, Vn=1, Sn=self.raw.base, g=g, b=b)

    def is_live(self, bus: Bus, record: Record) -> bool:
        """Whether a load or generator in service at this bus is part of the grid."""
        if bus.kind == ISOLATED_BUS:
            return False
        if bus.number not in self.connected:
            raise record.error(
                f"no branch in service reaches bus {bus.number}; connect it, or give it type 4"
            )
        return True
