"""Lines, switches and transformers, each as ANDES's ``Line``.

PSS/E's transformer is an impedance ``z`` between two ideal ones, ``t₁ : 1`` and ``1 : t₂``, with
the magnetising admittance at the first bus. ANDES has one ratio, at the first bus, so it gets the
ratio ``t₁ / t₂`` and the impedance ``z t₂²``. Three windings meet at a new bus, their star point:
``z₁ = (z₁₂ + z₃₁ − z₂₃) / 2``, and so on round.
"""

import cmath
import math
from collections.abc import Iterator
from typing import NamedTuple

from graphlqr.sources.andes.events import end_shunt
from graphlqr.sources.andes.psse.network import ISOLATED_BUS, LOAD_BUS, Bus, Network
from graphlqr.sources.andes.psse.records import Record

_LEAST_IMPEDANCE = 1e-6
"""In p.u. It stands for a jumper, which ANDES cannot solve with no impedance at all."""
_OPEN_WINDINGS = {0: (0, 1, 2), 1: (), 2: (1,), 3: (2,), 4: (0,)}
"""By the status of a three-winding transformer."""


class Branch(NamedTuple):
    """In p.u. of the system's base."""

    record: Record
    ends: tuple[Bus, Bus]
    in_service: bool
    impedance: complex
    charging: float = 0.0
    ratio: complex = 1.0
    shunts: tuple[complex, complex] = (0, 0)
    """At the buses, outside the ratio."""
    is_transformer: bool = False


def add_branches(network: Network) -> None:
    """Add the branches, as ``Line_1`` onwards, and the buses that they reach."""
    transformers = (branch._replace(is_transformer=True) for branch in _transformers(network))
    branches = [*_lines(network), *transformers, *_switches(network)]
    reached = {}
    for branch in branches:
        if not branch.in_service:
            continue
        for bus in branch.ends:
            if bus.kind == ISOLATED_BUS:
                raise branch.record.error(
                    f"the branch is in service, but bus {bus.number} is isolated (type 4)"
                )
            reached[bus.number] = bus
    network.connected = set(reached)
    # The file's buses keep their order, and the star points follow.
    for number, bus in (network.buses | reached).items():
        if number in reached:
            network.add_bus(bus)
    for number, branch in enumerate(branches, 1):
        if all(bus.number in reached for bus in branch.ends):
            _add(network, f"Line_{number}", branch)


def _add(network: Network, idx: str, branch: Branch) -> None:
    impedance = branch.impedance
    if abs(impedance) < _LEAST_IMPEDANCE:
        impedance = 1j * _LEAST_IMPEDANCE
    network.system.add(
        "Line",
        idx=idx,
        u=int(branch.in_service),
        bus1=branch.ends[0].number,
        bus2=branch.ends[1].number,
        Sn=network.raw.base,
        Vn1=1,
        Vn2=1,
        r=impedance.real,
        x=impedance.imag or None,
        b=branch.charging,
        trans=int(branch.is_transformer),
        tap=abs(branch.ratio),
        phi=cmath.phase(branch.ratio),
    )
    if branch.in_service:
        # A Line has shunts of its own, but ANDES puts those of the first end at both.
        for bus, admittance in zip(branch.ends, branch.shunts, strict=True):
            network.add_shunt(bus, admittance, end_shunt(idx, bus.number))


def _ends(network: Network, record: Record, count: int, kind: str, circuit: int) -> list[Bus]:
    buses = [network.bus(record, index) for index in range(count)]
    numbers = sorted({bus.number for bus in buses})
    if len(numbers) < count:
        raise record.error(f"the {kind} joins a bus to itself")
    name = "-".join(map(str, numbers))
    network.require_new(f"circuit {record.identifier(circuit)} of {kind} {name}", record)
    return buses


def _lines(network: Network) -> Iterator[Branch]:
    # Version 34 put a name and nine more ratings before the shunts.
    at = 9
    if network.raw.version >= 34:
        at = 19
    for record in network.raw.records("branch"):
        first, second = _ends(network, record, 2, "line", circuit=2)
        gi, bi, gj, bj = (
            record.number(at + index, name, 0)
            for index, name in enumerate(("GI", "BI", "GJ", "BJ"))
        )
        yield Branch(
            record,
            (first, second),
            record.in_service(at + 4),
            complex(record.number(3, "R", 0), record.number(4, "X")),
            charging=record.number(5, "B", 0),
            shunts=(complex(gi, bi), complex(gj, bj)),
        )


def _switches(network: Network) -> Iterator[Branch]:
    for record in network.raw.records("switching device"):
        first, second = _ends(network, record, 2, "switch", circuit=2)
        # Status 2 is stuck closed.
        closed = record.code(16, "the status", (0, 1, 2)) != 0
        yield Branch(record, (first, second), closed, 1j * record.number(3, "X", 1e-4))


def _transformers(network: Network) -> Iterator[Branch]:
    star_number = max(network.buses)
    for head, pairs, *windings in network.raw.sections["transformer"]:
        buses = _ends(network, head, len(windings), "transformer", circuit=3)
        ratios = [_ratio(head, *each) for each in zip(windings, buses, strict=True)]
        magnetising = _magnetising(network, head, pairs, windings[0], buses[0])
        if len(windings) == 2:
            in_service = head.in_service(11)
            ratio = ratios[0] / ratios[1] * _shift(network, windings[0], in_service)
            impedance = _impedance(network, head, pairs, 0) * ratios[1] ** 2
            ends = buses[0], buses[1]
            yield Branch(head, ends, in_service, impedance, ratio=ratio, shunts=(magnetising, 0))
            continue
        star_number += 1
        name = "_".join(str(bus.number) for bus in buses)
        voltage, angle = pairs.number(9, "VMSTAR", 1), math.radians(pairs.number(10, "ANSTAR", 0))
        star = Bus(star_number, name, LOAD_BUS, 0, voltage, angle, pairs)
        z12, z23, z31 = (_impedance(network, head, pairs, pair) for pair in range(3))
        legs = ((z12 + z31 - z23) / 2, (z12 + z23 - z31) / 2, (z23 + z31 - z12) / 2)
        opened = _OPEN_WINDINGS[head.code(11, "the status", _OPEN_WINDINGS)]
        for index, shunt in enumerate((magnetising, 0, 0)):
            in_service = index not in opened
            ratio = ratios[index] * _shift(network, windings[index], in_service)
            ends = buses[index], star
            yield Branch(head, ends, in_service, legs[index], ratio=ratio, shunts=(shunt, 0))


def _ratio(head: Record, winding: Record, bus: Bus) -> float:
    """A winding's voltage in p.u. of its bus's base. ``CW`` says what ``WINDV`` is given in."""
    unit = head.code(4, "CW", (1, 2, 3))
    voltage = winding.number(0, "WINDV", 0)
    if voltage < 0:
        raise winding.error(f"WINDV must be positive, not {voltage:g}")
    if unit == 2 and voltage != 0:
        return voltage / _base_voltage(bus, winding)
    if unit == 3:
        return (voltage or 1) * _nominal_voltage(winding, bus)
    return voltage or 1


def _nominal_voltage(winding: Record, bus: Bus) -> float:
    """``NOMV`` in p.u. of the bus's base."""
    if winding.number(1, "NOMV", 0) == 0:
        return 1.0
    return winding.positive(1, "NOMV") / _base_voltage(bus, winding)


def _base_voltage(bus: Bus, winding: Record) -> float:
    if bus.base <= 0:
        raise winding.error(f"the winding is given in kV, but bus {bus.number} has no BASKV")
    return bus.base


def _shift(network: Network, winding: Record, in_service: bool) -> complex:
    """The winding's phase shift. A table that would change its impedance is noted."""
    table = {34: 22, 35: 23}.get(network.raw.version, 13)
    if in_service and winding.integer(table, "TAB", 0) != 0:
        effect = "a transformer keeps its nominal impedance, whatever its table says"
        network.changes.add("impedance_correction", effect, winding.place)
    return cmath.rect(1, math.radians(winding.number(2, "ANG", 0)))


def _impedance(network: Network, head: Record, pairs: Record, pair: int) -> complex:
    """Between two windings, on the system's base. ``CZ`` says what it is given in."""
    unit, base = head.code(5, "CZ", (1, 2, 3)), network.raw.base
    r, x = pairs.number(3 * pair, "R", 0), pairs.number(3 * pair + 1, "X")
    if unit == 1:
        return complex(r, x)
    rating = pairs.positive(3 * pair + 2, "the winding's SBASE", base)
    if unit == 3:
        # The load loss in W, and the magnitude of the impedance.
        r = r / 1e6 / rating
        if x < r:
            raise pairs.error("with CZ=3, the load loss exceeds what the impedance allows")
        x = math.sqrt(x**2 - r**2)
    return complex(r, x) * base / rating


def _magnetising(
    network: Network, head: Record, pairs: Record, winding: Record, bus: Bus
) -> complex:
    """The admittance at the first bus, on the system's base. ``CM`` says what it is given in."""
    first, second = head.number(7, "MAG1", 0), head.number(8, "MAG2", 0)
    if head.code(6, "CM", (1, 2)) == 1 or first == second == 0:
        return complex(first, second)
    # The no-load loss in W, and the exciting current in p.u. of the winding's rating and NOMV.
    rating = pairs.positive(2, "the winding's SBASE", network.raw.base)
    conductance, magnitude = first / 1e6 / rating, abs(second)
    if 0 < magnitude < conductance:
        raise head.error("with CM=2, the no-load loss exceeds what the exciting current allows")
    susceptance = -math.sqrt(max(magnitude**2 - conductance**2, 0))
    scale = rating / network.raw.base / _nominal_voltage(winding, bus) ** 2
    return complex(conductance, susceptance) * scale
