"""Loads and shunts."""

from graphlqr.sources.andes.psse.network import Bus, Network
from graphlqr.sources.andes.psse.records import Record

_ALL_CURRENT = {"kpp": 0, "kpi": 100, "kpz": 0, "kqp": 0, "kqi": 100, "kqz": 0}


def add_loads(network: Network) -> list[Bus]:
    """Add each load's parts of constant power, current and admittance.

    Returns the buses with a constant current. ANDES's power flow has no such load, so it takes the
    power that the current gives at the voltage stored in the file.
    """
    system, base, with_current = network.system, network.raw.base, []
    for record in network.raw.records("load"):
        bus = network.bus(record, 0)
        network.require_new(f"load {record.identifier(1)} at bus {bus.number}", record)
        if not record.in_service(2) or not network.is_live(bus, record):
            continue
        power = _pair(record, 5, "PL", "QL") / base
        if network.raw.version >= 34 and record.code(16, "DGENF", (0, 1), default=0) == 1:
            power -= _pair(record, 14, "DGENP", "DGENQ") / base
        system.add("PQ", bus=bus.number, Vn=1, p0=power.real, q0=power.imag)
        network.add_shunt(bus, _pair(record, 9, "YP", "YQ") / base)
        drawn = _pair(record, 7, "IP", "IQ") / base * bus.voltage
        if drawn != 0:
            idx = system.add("PQ", bus=bus.number, Vn=1, p0=drawn.real, q0=drawn.imag)
            system.add("ZIP", pq=idx, **_ALL_CURRENT)
            with_current.append(bus)
    return with_current


def add_shunts(network: Network) -> None:
    """Add the fixed shunts, and the switched ones where they stand."""
    raw = network.raw
    for record in raw.records("fixed shunt"):
        bus = network.bus(record, 0)
        network.require_new(f"shunt {record.identifier(1)} at bus {bus.number}", record)
        if record.in_service(2) and bus.number in network.connected:
            network.add_shunt(bus, _pair(record, 3, "GL", "BL") / raw.base)
    status, initial = {31: (None, 7), 35: (4, 11)}.get(raw.version, (3, 9))
    for record in raw.records("switched shunt"):
        bus = network.bus(record, 0)
        if (status is None or record.in_service(status)) and bus.number in network.connected:
            network.add_shunt(bus, 1j * record.number(initial, "BINIT", 0) / raw.base)


def _pair(record: Record, index: int, real: str, imaginary: str) -> complex:
    return complex(record.number(index, real, 0), record.number(index + 1, imaginary, 0))
