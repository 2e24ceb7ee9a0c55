"""``format=fmu``: the C nodes as one co-simulation unit of FMI 2.0."""

import ctypes
import platform
import sys
import tempfile
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from graphlqr.deploy import runtime
from graphlqr.deploy.c.folder import compile_to, compiler, node_sources
from graphlqr.deploy.c.sources import copy_files, values_at_rest, write_sources
from graphlqr.deploy.c.text import number
from graphlqr.deploy.check import Case, cases_for, require_close
from graphlqr.deploy.nodes import Network
from graphlqr.errors import GraphlqrError
from graphlqr.systems.signals import disturbances_of, set_points_of, signals_of
from graphlqr.thresholds import COMPILED_NODES_LIMIT

_IDENTIFIER = "graphlqr_controller"
_BINARIES = {"linux": ("linux", ".so"), "darwin": ("darwin", ".dylib"), "win32": ("win", ".dll")}
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "min": 60.0, "h": 3600.0, "d": 86400.0}


def export_fmu(network: Network, path: Path) -> str:
    system = network.system
    if system.nodes > COMPILED_NODES_LIMIT:
        raise GraphlqrError(f"format=fmu takes at most {COMPILED_NODES_LIMIT} nodes; use format=c")
    # A simulator counts in seconds.
    period = (system.period or 1.0) * _SECONDS.get(system.time_unit or "s", 1.0)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        root, sources = Path(scratch), Path(scratch) / "sources"
        sources.mkdir()
        write_sources(network, sources, range(system.nodes))
        content = "".join(file.read_text("utf-8") for file in node_sources(sources))
        guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, content)}}}"
        defined = f'#define FMU_GUID "{guid}"\n#define FMU_PERIOD {number(period)}\n'
        (sources / "fmu.h").write_text(defined)
        copy_files(sources, "fmu.c")
        files = [*node_sources(sources), sources / "fmu.c"]
        tree = ElementTree.ElementTree(_description(network, guid, period, files))
        ElementTree.indent(tree)
        tree.write(root / "modelDescription.xml", encoding="UTF-8", xml_declaration=True)

        checked = "it has sources only and is not checked, since no C compiler was found"
        if compiler() is not None and sys.platform in _BINARIES:
            name, suffix = _BINARIES[sys.platform]
            library = root / "binaries" / (name + platform.architecture()[0][:2]) / _IDENTIFIER
            library = library.with_suffix(suffix)
            library.parent.mkdir(parents=True)
            compile_to(library, files, "-O1", "-shared", "-fPIC", "-fvisibility=hidden")
            cases = cases_for(network.controller, system, batch=1, valid=network.fallback.valid)
            found = _stepped(library, guid, period, cases)
            checked = require_close(found, cases, network.core.frame, system.rest, 1e-9)
            checked = f"built for {library.parent.name}, it {checked}"
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for file in sorted(filter(Path.is_file, root.rglob("*"))):
                archive.write(file, file.relative_to(root).as_posix())
    return f"{checked}; it samples every {period:g} of the simulator's time"


def _stepped(library: Path, guid: str, period: float, cases: list[Case]) -> Iterator[np.ndarray]:
    """The inputs that the unit gives, through its own interface."""
    fmu, no_callbacks = ctypes.CDLL(str(library)), (ctypes.c_void_p * 5)()
    fmu.fmi2Instantiate.restype = ctypes.c_void_p
    unit = ctypes.c_void_p(
        fmu.fmi2Instantiate(b"check", 1, guid.encode(), None, no_callbacks, 0, 0)
    )
    for step, case in enumerate(cases):
        parts = [part for part in (case.y[0], case.reference, case.disturbance) if part is not None]
        given, u = np.concatenate(parts), np.full(case.u.shape, np.nan)
        numbers = np.arange(len(given) + 2 * u.size, dtype=np.uintc)
        fmu.fmi2SetReal(unit, numbers.ctypes, ctypes.c_size_t(len(given)), given.ctypes)
        fmu.fmi2DoStep(unit, ctypes.c_double(step * period), ctypes.c_double(period), 1)
        fmu.fmi2GetReal(unit, numbers[-u.size :].ctypes, ctypes.c_size_t(u.size), u.ctypes)
        yield u
    fmu.fmi2FreeInstance(unit)


def _text(text: str) -> str:
    """XML has no way to write most control characters."""
    return "".join(each if each.isprintable() else "_" for each in text)


def _description(network: Network, guid: str, period: float, files: list[Path]) -> Element:
    system = network.system
    counted = "are absolute" if system.equations else "count from the operating point"
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=_IDENTIFIER,
        guid=guid,
        version=str(runtime.FORMAT),
        description=_text(f"Signals {counted}. {network.fallback.note}."),
        generationTool="graphlqr",
        variableNamingConvention="flat",
    )
    unit = SubElement(
        root,
        "CoSimulation",
        modelIdentifier=_IDENTIFIER,
        canHandleVariableCommunicationStepSize="true",
        canNotUseMemoryManagementFunctions="true",
        canGetAndSetFMUstate="true",
    )
    listed = SubElement(unit, "SourceFiles")
    for file in files:
        SubElement(listed, "File", name=file.name)
    variables = _variables(network)
    if units := sorted({each[0].get("unit", "") for each in variables} - {""}):
        definitions = SubElement(root, "UnitDefinitions")
        for name in units:
            SubElement(definitions, "Unit", name=name)
    SubElement(SubElement(root, "LogCategories"), "Category", name="logStatusError")
    SubElement(root, "DefaultExperiment", startTime="0", stepSize=number(period))
    root.append(variables)
    outputs = SubElement(SubElement(root, "ModelStructure"), "Outputs")
    for index, variable in enumerate(variables, 1):
        if variable.get("causality") == "output":
            SubElement(outputs, "Unknown", index=str(index), dependencies="")
    return root


def _variables(network: Network) -> Element:
    """In the order in which ``fmu.c`` numbers them."""
    system, rest, found = network.system, values_at_rest(network), Element("ModelVariables")
    counts, names = {"Real": 0, "Integer": 0}, set()

    def add(kind: str, name: str, causality: str, about: str, start: str, unit: str = "") -> None:
        name = _text(name)
        while name in names:
            name += "'"
        names.add(name)
        variable = SubElement(found, "ScalarVariable", name=name, causality=causality)
        variable.attrib |= {"valueReference": str(counts[kind]), "description": about}
        if kind == "Integer" or causality == "output":
            variable.set("variability", "discrete")
        if causality != "input":
            variable.set("initial", "exact")
        SubElement(variable, kind, {"start": start} | ({"unit": _text(unit)} if unit else {}))
        counts[kind] += 1

    inputs = signals_of(system, "input")
    disturbances = disturbances_of(system)[: len(rest["disturbances"])]
    reals = [
        ("measurements", signals_of(system, "measurement"), "", "input", "A measurement"),
        ("set_points", set_points_of(system), " set point", "input", "A set point"),
        ("disturbances", disturbances, "", "input", "A measured disturbance"),
        ("inputs", inputs, " manual", "input", "What its node gives in manual or tracking mode"),
        ("inputs", inputs, "", "output", "An input of the plant"),
    ]
    for array, signals, suffix, causality, about in reals:
        for signal, start in zip(signals, rest[array], strict=True):
            add("Real", signal.label + suffix, causality, about, number(start), signal.unit)
    integers = [
        ("mode", "input", "0 automatic, 1 manual, 2 tracking"),
        ("source", "local", "As mode, or 3 local fallback, 4 held, 5 safe output"),
        ("faults", "local", "The sum of 1 bad sample, 2 dead sensor, 4 dead link, 8 law failed"),
    ]
    for quantity, causality, about in integers:
        for node in system.names or [f"node {index}" for index in range(system.nodes)]:
            add("Integer", f"{node} {quantity}", causality, about, "0")
    return found
