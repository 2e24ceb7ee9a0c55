"""A system as a flat dictionary of plain arrays, and back."""

import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import count, takewhile
from typing import Any

import numpy as np
import scipy.sparse as sp

from graphlqr.errors import GraphlqrError
from graphlqr.numerics.circuit import Circuit
from graphlqr.numerics.linalg import Matrix
from graphlqr.programs.program import Program
from graphlqr.systems.system import Continuous, Equations, Factors, Polynomials, System, remembered

_PLAIN = (
    *("S", "Q", "R", "positions", "initial_samples", "initial_covariance", "disturbance"),
    *("state_nodes", "input_nodes", "state_sizes", "input_sizes", "final_cost"),
    *("actuator_limit", "process_noise", "measurement_noise"),
    *("C", "output_nodes", "output_sizes", "actuator_range", "link_delays", "actuator_delay"),
    *("integrated", "integral_time", "cross_weight", "operating_point", "output_operating_point"),
    *("rate_limit", "state_range", "scenarios", "feedforward", "reference_rate"),
)
_TEXTS = (
    *("names", "node_kinds", "state_names", "input_names", "output_names"),
    *("state_units", "input_units", "output_units", "disturbance_names", "disturbance_units"),
)
_NUMBERS = ("period", "span")
_SWITCHES = ("physical", "steady_targets")
_PROGRAMS = ("constraints", "own_cost")
_GROUPS: dict[str, Any] = {"factors": Factors, "polynomials": Polynomials, "continuous": Continuous}
_CSR = ("data", "indices", "indptr")


def _parts(system: System) -> dict[str, Any]:
    matrices = {name: getattr(system, name) for name in (*_PLAIN, *_TEXTS, *_NUMBERS, "time_unit")}
    matrices |= {name: getattr(system, name) for name in _PROGRAMS}
    matrices |= {name: getattr(system, name) or None for name in _SWITCHES}
    if system.circuit is None:
        matrices |= {"A": system.A, "B": system.B}
    else:
        matrices |= {"circuit": system.circuit.weights, "flow": system.circuit.flow}
    for group in (*_GROUPS, "equations"):
        if (parts := getattr(system, group)) is not None:
            matrices |= {f"{group}.{name}": part for name, part in parts._asdict().items()}
    for index, (name, variant) in enumerate((system.variants or {}).items()):
        parts = {"name": name, **_parts(variant.nominal())}
        matrices |= {f"variants.{index}.{key}": part for key, part in parts.items()}
    return {name: _as_array(part) for name, part in matrices.items() if part is not None}


def _as_array(part: Any) -> Any:
    """A program becomes the bytes of its JSON."""
    if not isinstance(part, Program):
        return part
    return np.frombuffer(json.dumps(part.as_data()).encode(), np.uint8)


def _program(stored: np.ndarray | None) -> Any:
    if stored is None:
        return None
    try:
        return Program.from_data(json.loads(stored.tobytes()))
    except (RecursionError, ValueError) as error:
        raise GraphlqrError(f"the stored program is damaged: {error}") from None


def to_arrays(system: System) -> dict[str, np.ndarray]:
    """Dense matrices keep their name; a sparse ``M`` becomes ``M.data``, ``M.indices``, ..."""
    arrays: dict[str, np.ndarray] = {}
    for name, matrix in _parts(system).items():
        if sp.issparse(matrix):
            # SciPy sorts indices in place when it likes, which must not change the digest.
            csr = sp.csr_array(matrix).sorted_indices()
            arrays |= {f"{name}.{part}": getattr(csr, part) for part in _CSR}
            arrays[f"{name}.shape"] = np.array(csr.shape)
        else:
            arrays[name] = np.asarray(matrix)
    return arrays


def from_arrays(arrays: Mapping[str, np.ndarray]) -> System:
    def matrix(name: str) -> Matrix:
        if f"{name}.data" in arrays:
            parts = tuple(arrays[f"{name}.{part}"] for part in _CSR)
            csr = sp.csr_array(parts, shape=tuple(arrays[f"{name}.shape"]))
            csr.check_format()
            return csr
        return arrays.get(name)

    fields: dict[str, Any] = {name: matrix(name) for name in (*_PLAIN, "A", "B")}
    if (weights := matrix("circuit")) is not None:
        order, width = fields["Q"].shape[0], fields["Q"].shape[0] + fields["R"].shape[0]
        circuit = Circuit(weights, width, order, matrix("flow"))
        fields |= {"circuit": circuit, "A": circuit.block(0, order)}
        fields["B"] = circuit.block(order, width)
    for group, kind in _GROUPS.items():
        parts = [matrix(f"{group}.{name}") for name in kind._fields]
        if parts[0] is not None:
            fields[group] = kind(*parts)
    fields |= {name: tuple(map(str, arrays[name])) for name in _TEXTS if name in arrays}
    fields |= {name: float(arrays[name]) for name in _NUMBERS if name in arrays}
    fields |= {name: _program(arrays.get(name)) for name in _PROGRAMS}
    if "equations.f" in arrays:
        own = {name: matrix(f"equations.{name}") for name in Equations._fields}
        own |= {name: _program(own[name]) for name in ("f", "measurement")}
        own |= {"substeps": int(own["substeps"]), "tolerance": float(own["tolerance"])}
        fields["equations"] = Equations(**own)
    if "time_unit" in arrays:
        fields["time_unit"] = str(arrays["time_unit"])
    fields |= {name: name in arrays for name in _SWITCHES}
    variants = {}
    for prefix in takewhile(lambda p: p + "name" in arrays, map("variants.{}.".format, count())):
        own = {key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}
        variants[str(own["name"])] = from_arrays(own)
    return System(**fields, variants=variants or None)


def digest(arrays: Mapping[str, np.ndarray]) -> str:
    """A name that changes whenever any of the arrays does."""
    hasher = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        hasher.update(f"{name}{array.dtype}{array.shape}".encode())
        hasher.update(np.ascontiguousarray(array).tobytes())
    return hasher.hexdigest()[:20]


def is_twin(new: System, stored: System) -> bool:
    """Whether two systems differ by round-off at most, as one built on two kinds of CPU does.

    An entry may differ by 1e-9 of itself. Where a matrix's units are known, it may also differ by
    1e-12 of the largest entry, with all of them in typical sizes. Labels that format 2 did not
    store are left out.
    """
    one, other = (_parts(each) for each in (new, stored))
    for parts in (one, other):
        for label in ("time_unit", "disturbance_names", "disturbance_units"):
            parts.pop(label, None)
        if stored.equations is None:
            parts.pop("operating_point", None)
    if one.keys() != other.keys():
        return False
    x = np.ones(stored.B.shape[0]) if stored.state_sizes is None else stored.state_sizes
    u = np.ones(stored.B.shape[1]) if stored.input_sizes is None else stored.input_sizes
    units = dict.fromkeys(("A", "continuous.A"), (x, x))
    units |= dict.fromkeys(("B", "continuous.B"), (x, u))
    units |= dict.fromkeys(("Q", "final_cost"), (1 / x, x))
    units["cross_weight"] = 1 / x, u
    if stored.disturbance is not None:
        units["disturbance"] = x, np.ones(stored.disturbance.shape[1])
    if stored.C is not None and stored.output_sizes is not None:
        units["C"] = stored.output_sizes, x
    return all(
        _is_close(one[name], other[name], units.get(re.sub(r"^variants\.\d+\.", "", name)))
        for name in one
    )


def _is_close(new: Any, stored: Any, units: tuple[np.ndarray, np.ndarray] | None) -> bool:
    if sp.issparse(new) != sp.issparse(stored) or np.shape(new) != np.shape(stored):
        return False
    if not sp.issparse(stored):
        new, stored = np.asarray(new), np.asarray(stored)
        if np.array_equal(new, stored):
            return True
        if stored.dtype.kind != "f":
            return False
        # An input without a limit has an infinite one.
        new, stored = (np.clip(each, -1e300, 1e300) for each in (new, stored))
    floor = 0.0
    if units is not None:
        rows, columns = sp.diags_array(1 / units[0]), sp.diags_array(units[1])
        new, stored = rows @ new @ columns, rows @ stored @ columns
        floor = 1e-12 * abs(stored).max()
    return bool((abs(new - stored) - 1e-9 * abs(stored)).max() <= floor)


def describes(new: System, stored: System) -> bool:
    """Whether ``new`` is a plant that was stored before plants had a period or labels.

    Sampling may differ in its last digits from one release to the next.
    """
    labels = ("period", "continuous", "state_names", "input_names", "state_units", "input_units")
    dropped: dict[str, Any] = dict.fromkeys(labels) | {"physical": False}
    one, other = (replace(each, **dropped) for each in (new, stored))
    if stored.period is not None or stored.physical:
        return False
    if one.circuit is None and other.circuit is None and one.B.shape == other.B.shape:
        pairs = ((one.A, other.A), (one.B, other.B))
        if all(abs(a - b).max() <= 1e-10 * abs(b).max() for a, b in pairs):
            one = replace(one, A=other.A, B=other.B)
    if one.circuit is not None:
        one = replace(one, circuit=replace(one.circuit, flow=None))
    return is_twin(one, other)


@remembered
def system_digest(system: System) -> str:
    return digest(to_arrays(system))
