"""Generators in the power flow, and the voltage that each holds there."""

from typing import NamedTuple

from graphlqr.errors import GraphlqrError
from graphlqr.sources.andes.psse.network import LOAD_BUS, SWING_BUS, Bus, Network
from graphlqr.sources.andes.psse.records import Record

_ROUNDING = 1e-4
"""Of a reactive power in the file, in p.u. of the generators' rating."""


class Generator(NamedTuple):
    """Powers are in p.u. of the system's base."""

    idx: int
    """Its place among the file's generators, from 1."""
    record: Record
    bus: Bus
    identifier: str
    in_service: bool
    rating: float
    power: complex
    impedance: complex
    """``ZSORCE``, in p.u. of its rating."""


class Plant(NamedTuple):
    """The generators in service at one bus, which hold one voltage together."""

    generators: list[Generator]
    regulated: Bus
    scheduled: float
    """The voltage asked for at the regulated bus, in p.u."""
    lowest: float
    """This and the next bound their reactive power, in p.u. of the system's base."""
    highest: float

    @property
    def bus(self) -> Bus:
        return self.generators[0].bus

    @property
    def rating(self) -> float:
        return sum(generator.rating for generator in self.generators)


def add_generators(network: Network) -> tuple[list[Generator], list[Plant]]:
    """Add those on buses that are connected. All of them are returned."""
    records = network.raw.records("generator")
    generators = [_generator(network, idx, record) for idx, record in enumerate(records, 1)]
    at_bus: dict[int, list[Generator]] = {}
    for generator in generators:
        if generator.in_service:
            at_bus.setdefault(generator.bus.number, []).append(generator)
    plants = [_plant(network, together) for together in at_bus.values()]
    if not any(plant.bus.kind == SWING_BUS for plant in plants):
        raise GraphlqrError("the .raw file has no swing bus (type 3) with a generator in service")
    voltages = {plant.bus.number: _held_voltage(plant, network.flat_start) for plant in plants}
    for generator in generators:
        bus = generator.bus
        if bus.number not in network.connected:
            continue
        fields = {
            "idx": generator.idx,
            "subidx": generator.idx,
            "u": int(generator.in_service),
            "bus": bus.number,
            "Sn": generator.rating * network.raw.base,
            "Vn": 1,
            "p0": generator.power.real,
            "q0": generator.power.imag,
            "v0": voltages.get(bus.number, bus.voltage),
            "ra": generator.impedance.real,
            "xs": generator.impedance.imag,
        }
        if bus.kind == SWING_BUS and generator.in_service:
            network.system.add("Slack", a0=bus.angle, **fields)
        else:
            network.system.add("PV", **fields)
    return generators, plants


def _generator(network: Network, idx: int, record: Record) -> Generator:
    bus, base = network.bus(record, 0), network.raw.base
    network.require_new(f"generator {record.identifier(1)} at bus {bus.number}", record)
    # Version 35 put the regulated node before MBASE.
    at = 8
    if network.raw.version >= 35:
        at = 9
    in_service = record.in_service(at + 6) and network.is_live(bus, record)
    rating = base
    if in_service:
        rating = record.positive(at, "MBASE", base)
        if bus.kind == LOAD_BUS:
            raise record.error(
                f"the generator is in service, but bus {bus.number} is a load bus (type 1); give "
                "the bus type 2, or the generator status 0"
            )
        if record.number(at + 3, "RT", 0) != 0 or record.number(at + 4, "XT", 0) != 0:
            effect = "the transformer in a generator's record (RT, XT, GTAP) is left out"
            network.changes.add("step_up", effect, record.place)
    return Generator(
        idx,
        record,
        bus,
        record.identifier(1),
        in_service,
        rating / base,
        complex(record.number(2, "PG", 0), record.number(3, "QG", 0)) / base,
        complex(record.number(at + 1, "ZR", 0), record.number(at + 2, "ZX", 1)),
    )


def _plant(network: Network, generators: list[Generator]) -> Plant:
    first, base = generators[0], network.raw.base
    regulated = first.bus
    if first.bus.kind != SWING_BUS and first.record.integer(7, "IREG", 0) != 0:
        remote = network.bus(first.record, 7)
        # PSS/E falls back on the generator's own bus likewise.
        if remote.number in network.connected and remote.kind != SWING_BUS:
            regulated = remote
    return Plant(
        generators,
        regulated,
        scheduled=first.record.positive(6, "VS", 1),
        lowest=sum(each.record.number(5, "QB", -9999) for each in generators) / base,
        highest=sum(each.record.number(4, "QT", 9999) for each in generators) / base,
    )


def _held_voltage(plant: Plant, flat_start: bool) -> float:
    """The voltage at the plant's own bus, which is all that ANDES's power flow can hold.

    A plant that regulates another bus, or is at a reactive limit, does not hold the scheduled
    voltage at its own. The solution stored in the file says what it holds.
    """
    bus = plant.bus
    if flat_start or bus.kind == SWING_BUS:
        return plant.scheduled
    reactive = sum(generator.power.imag for generator in plant.generators)
    margin = _ROUNDING * plant.rating
    at_highest = abs(reactive - plant.highest) <= margin and bus.voltage < plant.scheduled
    at_lowest = abs(reactive - plant.lowest) <= margin and bus.voltage > plant.scheduled
    if plant.regulated is not bus or at_highest or at_lowest:
        return bus.voltage
    return plant.scheduled
