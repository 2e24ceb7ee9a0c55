"""Give the generators their dynamic models.

Each record is checked and translated here. ANDES then gets a clean copy, and links the devices.
"""

import io
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from graphlqr.errors import GraphlqrError
from graphlqr.sources.andes.library import andes
from graphlqr.sources.andes.psse.changes import Changes
from graphlqr.sources.andes.psse.dyr import model_name, read_dyr
from graphlqr.sources.andes.psse.generators import Generator
from graphlqr.sources.andes.psse.models import (
    CONVERTERS,
    PSSE_ORDER,
    Values,
    differences,
    translate,
)
from graphlqr.sources.andes.psse.records import Record

_MACHINES = ("SynGen", "RenGen")
"""These and the names below are ANDES's groups of models. A generator has at most one of each."""
_NEEDS = {
    "Exciter": "SynGen",
    "TurbineGov": "SynGen",
    "PSS": "Exciter",
    "RenExciter": "RenGen",
    "RenPlant": "RenExciter",
    "RenGovernor": "RenExciter",
    "RenAerodynamics": "RenGovernor",
    "RenPitch": "RenAerodynamics",
}
_POSITIVE = {"GENROU": ("H",), "GENSAL": ("H",), "HYGOV": ("r", "Tr")}


class RecordFormat(NamedTuple):
    """How ANDES reads one of PSS/E's models."""

    parameters: list[str]
    """In the order that it expects, after the bus and the identifier."""
    model: Any
    """Its own model, which gets them."""


class Device(NamedTuple):
    record: Record
    model: str
    group: str
    generator: Generator
    values: Values


def add_dynamics(system: Any, path: Path, generators: list[Generator], changes: Changes) -> None:
    layouts = _layouts(system)
    devices = _devices(read_dyr(path), layouts, generators, changes)
    devices = _working(devices, generators, set(system.Bus.idx.v), changes)
    _require_one_converter_per_bus(devices)
    lines = [_translated(device, layouts, changes) for device in devices]
    if not andes().io.psse.read_add(system, io.StringIO("\n".join(lines))):
        raise GraphlqrError(f"ANDES cannot link the models in {path.name} to their machines")


@cache
def _andes_table() -> Any:
    """ANDES's own list of the PSS/E models that it reads."""
    return yaml.safe_load(Path(andes().io.psse.__file__).with_name("psse-dyr.yaml").read_bytes())


def _layouts(system: Any) -> dict[str, RecordFormat]:
    layouts = {
        name: RecordFormat(entry["inputs"][2:], system.models[entry["destination"]])
        for name, entry in _andes_table().items()
    }
    # This leaves out the events, WTTQA1, which ANDES fails to read, and IEEEVC, which it fails
    # to start at rest.
    return {
        name: layout
        for name, layout in layouts.items()
        if layout.model.group in (*_MACHINES, *_NEEDS)
    }


def _devices(
    records: list[Record],
    layouts: dict[str, RecordFormat],
    generators: list[Generator],
    changes: Changes,
) -> list[Device]:
    """The records that ANDES has a model for, and the .raw file a generator."""
    by_name = {(each.bus.number, each.identifier): each for each in generators}
    devices = []
    for record in records:
        model = model_name(record)
        if model not in layouts:
            changes.add(model, "ANDES cannot simulate this model, so it is left out", record.place)
            continue
        generator = by_name.get((record.integer(0, "the bus number"), record.identifier(2)))
        if generator is None:
            effect = "a record for a generator that is not in the .raw file is left out"
            changes.add("unmatched_records", effect, record.place)
            continue
        values = _values(record, model, layouts[model])
        devices.append(Device(record, model, layouts[model].model.group, generator, values))
    return devices


def _values(record: Record, model: str, layout: RecordFormat) -> Values:
    names = PSSE_ORDER.get(model, "").split() or layout.parameters
    count = len(record.fields) - 3
    if count != len(names):
        raise record.error(
            f"{model} takes {len(names)} values after its identifier, not {max(count, 0)}; is a "
            "value or the closing / missing?"
        )
    values: Values = {}
    for index, name in enumerate(names, 3):
        if name in ("ID2", "CKTID"):
            # These are text, and ANDES uses neither.
            values[name] = 0
        elif name in _POSITIVE.get(model, ()):
            values[name] = record.positive(index, f"{name} of {model}")
        else:
            values[name] = record.number(index, f"{name} of {model}")
    return values


def _working(
    devices: list[Device], generators: list[Generator], buses: set[int], changes: Changes
) -> list[Device]:
    """The devices that act on the grid. Generators that are left with no machine are noted."""
    found: dict[tuple[int, str], Device] = {}
    for device in devices:
        generator = device.generator
        if device.model == "GENCLS" and device.values["H"] == 0:
            # PSS/E's infinite bus. ANDES would give it an inertia.
            continue
        # A machine out of service stays, switched off, so that the others keep their names.
        is_spare = device.group == "SynGen" and generator.bus.number in buses
        if not (generator.in_service or is_spare):
            continue
        earlier = found.setdefault((generator.idx, device.group), device)
        if device.group == "RenGen":
            earlier = found.get((generator.idx, "SynGen"), earlier)
        if device.group == "SynGen":
            earlier = found.get((generator.idx, "RenGen"), earlier)
        if earlier is not device:
            raise device.record.error(
                f"{device.model} is a second model of its kind for this generator, after "
                f"{earlier.model} on {earlier.record.place}"
            )
    # Each group comes after the one that it needs.
    for group, needed in _NEEDS.items():
        for generator in generators:
            if (generator.idx, group) in found and (generator.idx, needed) not in found:
                device = found.pop((generator.idx, group))
                effect = "a control is left out, since the model that it acts on is missing"
                changes.add("unmatched_records", effect, device.record.place)
    for generator in generators:
        if generator.in_service and not any((generator.idx, kind) in found for kind in _MACHINES):
            effect = (
                "a generator with no machine model, or with H=0, holds its terminal voltage and "
                "its power (at the swing bus, its angle)"
            )
            changes.add("static_generators", effect, generator.record.place)
    return list(found.values())


def _require_one_converter_per_bus(devices: list[Device]) -> None:
    """ANDES finds a converter's controls by the bus alone."""
    converters: dict[int, Generator] = {}
    for device in devices:
        if device.model in CONVERTERS:
            generator = device.generator
            if converters.setdefault(generator.bus.number, generator) is not generator:
                raise device.record.error(
                    f"ANDES cannot tell apart two converters at bus {generator.bus.number}; "
                    "give each a bus of its own"
                )


def _translated(device: Device, layouts: dict[str, RecordFormat], changes: Changes) -> str:
    """The record as ANDES should read it. What it will still get wrong is noted."""
    generator = device.generator
    model, values = translate(device.model, device.values, generator.rating)
    if generator.in_service:
        effects = differences(device.model, device.values) + _replaced(layouts[model], values)
        for effect in effects:
            changes.add(device.model, effect, device.record.place)
    numbers = " ".join(f"{values[name]:.17g}" for name in layouts[model].parameters)
    return f"{generator.bus.number} '{model}' {generator.idx} {numbers} /"


def _replaced(layout: RecordFormat, values: Values) -> list[str]:
    """ANDES swaps a value that it holds to be out of range for its default."""
    found = []
    for name, value in values.items():
        # It is given twice the inertia constant, as M.
        parameter = layout.model.num_params.get(name)
        if name == "H" and parameter is None:
            parameter = layout.model.num_params.get("M")
        if parameter is None:
            continue
        forbidden = {"non_zero": value == 0, "non_negative": value < 0, "non_positive": value > 0}
        if any(broken and parameter.get_property(rule) for rule, broken in forbidden.items()):
            found.append(f"ANDES replaces {name}={value:g} by its default")
    return found
