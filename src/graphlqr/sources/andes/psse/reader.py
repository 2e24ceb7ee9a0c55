"""Read a ``.raw`` and a ``.dyr`` file into ANDES."""

from pathlib import Path
from typing import Any

from graphlqr.errors import GraphlqrError
from graphlqr.sources.andes.psse.branches import add_branches
from graphlqr.sources.andes.psse.changes import Changes
from graphlqr.sources.andes.psse.dynamics import add_dynamics
from graphlqr.sources.andes.psse.generators import add_generators
from graphlqr.sources.andes.psse.loads import add_loads, add_shunts
from graphlqr.sources.andes.psse.network import Network
from graphlqr.sources.andes.psse.power_flow import Schedule
from graphlqr.sources.andes.psse.raw import Raw, read_raw
from graphlqr.sources.files.opening import reading


def read_psse(
    system: Any, path: Path, dynamics: Path, changes: Changes
) -> tuple[Schedule, list[str]]:
    """Fill an empty ``andes.System``. Returns what its power flow must meet, and remarks."""
    remarks = []
    with reading(path, "a PSS/E .raw file"):
        raw = read_raw(path)
        if not raw.sections["bus"]:
            raise GraphlqrError(f"{path.name} has no buses")
        if raw.frequency == 0:
            remarks.append("its first line gives no frequency (BASFRQ), so 60 Hz is taken")
        _set_bases(system, raw.base, raw.frequency or 60.0)
        network = Network(system, raw, changes)
        add_branches(network)
        current_loads = add_loads(network)
        add_shunts(network)
        generators, plants = add_generators(network)
        _note_left_out(raw, changes)
    with reading(dynamics, "a PSS/E .dyr file"):
        add_dynamics(system, dynamics, generators, changes)
    return Schedule(plants, current_loads, network.flat_start), remarks


def _set_bases(system: Any, base: float, frequency: float) -> None:
    system.config.mva, system.config.freq = base, frequency
    # Each device has a frequency of its own, also the meters that ANDES adds for stabilisers.
    for model in system.models.values():
        if "fn" in model.num_params:
            model.fn.default = frequency


def _note_left_out(raw: Raw, changes: Changes) -> None:
    """Note the devices in service that have no counterpart here."""
    # The section, its name in system.accept, the field that is 0 out of service, and its default.
    kinds = (
        ("two-terminal DC", "hvdc", 1, 0),
        ("VSC DC", "hvdc", 1, 1),
        ("multi-terminal DC", "hvdc", 4, 0),
        ("FACTS", "facts", 3, 1),
        ("induction machine", "induction_machines", 2, 1),
    )
    for section, name, field, default in kinds:
        for record in raw.records(section):
            if record.integer(field, "the status", default) != 0:
                changes.add(name, f"the {section} data is left out, with its power", record.place)
    for first, second, *_ in raw.sections["GNE"]:
        if second.in_service(0):
            changes.add("gne", "the GNE data is left out, with its power", first.place)
    for record in raw.records("substation"):
        effect = "the switches within substations are ignored, so each bus is one node"
        changes.add("substations", effect, record.place)
