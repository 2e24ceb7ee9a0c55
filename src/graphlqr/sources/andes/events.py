"""What strikes the grid in a simulation."""

from typing import Any, NamedTuple

from graphlqr.errors import GraphlqrError
from graphlqr.wording import first_few

_LATE = 2e-4
"""Seconds by which each switch follows its time, so that a sample taken then comes before it.
At the instant that a fault clears, ANDES's algebraic variables hold a guess and not a solution."""


class Event(NamedTuple):
    """A line opens, or a bus is shorted. With both, the line opens as the fault is cleared."""

    trip: str | None
    fault: str | None
    at: float
    clear: float
    """How long a fault lasts, in s."""
    reactance: float
    """Of a fault, in p.u. of the system's base."""

    @property
    def end(self) -> float:
        return round(self.at + self.clear * (self.fault is not None), 9)

    def __str__(self) -> str:
        parts = []
        if self.fault is not None:
            parts.append(f"a fault at bus {self.fault} from {self.at:g} to {self.end:g} s")
        if self.trip is not None:
            parts.append(f"{self.trip} tripped at {self.end:g} s")
        return ", and ".join(parts)


def end_shunt(line: Any, bus: Any) -> str:
    """The ``idx`` of a shunt that belongs to one end of a line, and opens with it."""
    return f"{line} at bus {bus}"


def end_shunts(system: Any, line: Any) -> list[str]:
    """Those that this line of an ``andes.System`` has."""
    shunts = (end_shunt(line, system.Line.get(end, line)) for end in ("bus1", "bus2"))
    return [shunt for shunt in shunts if shunt in system.Shunt.idx.v]


def schedule(event: Event, system: Any) -> None:
    """Add the event to an ``andes.System`` that is not yet set up."""
    if event.trip is not None:
        line = device(system.Line, "trip", "line", event.trip)
        system.add("Toggle", {"model": "Line", "dev": line, "t": event.end + _LATE})
        for shunt in end_shunts(system, line):
            system.add("Toggle", {"model": "Shunt", "dev": shunt, "t": event.end + _LATE})
    if event.fault is not None:
        bus = device(system.Bus, "fault", "bus", event.fault)
        times = {"tf": event.at + _LATE, "tc": event.end + _LATE}
        system.add("Fault", {"bus": bus, "xf": event.reactance, **times})


def device(model: Any, key: str, kind: str, wanted: str) -> Any:
    """The ``idx`` of a device in service, given as that or as a name that it alone has."""
    for labels in (model.idx.v, model.name.v):
        rows = [row for row, label in enumerate(labels) if str(label).strip() == wanted]
        if len(rows) == 1:
            if not model.u.v[rows[0]]:
                raise GraphlqrError(f"{key}={wanted}: that {kind} is out of service already")
            return model.idx.v[rows[0]]
    listed = first_few(model.idx.v, 12)
    raise GraphlqrError(f"{key}={wanted} names no single {kind} of this case, which has {listed}")
