"""A job's ``plant`` and ``network`` keys, as fields of the system that they act on."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from graphlqr.config import NetworkConfig, PlantConfig
from graphlqr.errors import GraphlqrError
from graphlqr.numerics.scaling import rescaled

if TYPE_CHECKING:
    from graphlqr.systems.system import System


def plant_fields(system: System, plant: PlantConfig) -> dict[str, Any]:
    fields = _limits(system, plant) | _state_range(system, plant) | _weights(system, plant)
    if plant.rate_limit is not None:
        rates = one_for_each(
            "plant.rate_limit", plant.rate_limit, "input", system.B.shape[1], np.inf
        )
        if not (rates > 0).all():
            raise GraphlqrError(f"plant.rate_limit must be positive, but it has {rates.min():g}")
        fields["rate_limit"] = rates * (system.period or 1.0) if np.isfinite(rates).any() else None
    sensed = "state" if system.C is None else "measurement"
    for name, kind, count in (
        ("process_noise", "state", system.order),
        ("measurement_noise", sensed, system.outputs),
    ):
        if (levels := one_for_each(f"plant.{name}", getattr(plant, name), kind, count)).any():
            fields[name] = levels
    if plant.integrate:
        fields |= {"integrated": _integrated(system, plant.integrate), "integral_time": None}
    if plant.integral_time is not None:
        if (held := fields.get("integrated", system.integrated)) is None:
            raise GraphlqrError("plant.integral_time needs plant.integrate")
        fields["integral_time"] = one_for_each(
            "plant.integral_time", plant.integral_time, "integrator", len(held)
        )
    return fields | _feedforward(system, plant, fields.get("integrated", system.integrated))


def _feedforward(system: System, plant: PlantConfig, held: np.ndarray | None) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name in ("steady_targets", "reference_rate"):
        if getattr(plant, name) and held is None:
            raise GraphlqrError(f"plant.{name} needs plant.integrate")
    if plant.steady_targets:
        fields["steady_targets"] = True
    if plant.reference_rate is not None and held is not None:
        rates = one_for_each("plant.reference_rate", plant.reference_rate, "set point", len(held))
        fields["reference_rate"] = rates * (system.period or 1.0)
    if plant.feedforward:
        fields["feedforward"] = _measured_disturbances(system, plant.feedforward)
    return fields


def _measured_disturbances(system: System, entries: bool | list[Any]) -> np.ndarray:
    """Unless its nodes are listed, a disturbance is measured wherever it strikes.

    That is at each node that it moves at least a tenth as much as the one that it moves most.
    """
    if system.disturbance is None:
        raise GraphlqrError("plant.feedforward needs a system with a disturbance matrix")
    count, names = system.disturbance.shape[1], system.node_names()
    sizes = np.ones(system.order) if system.state_sizes is None else system.state_sizes
    effects = np.zeros((system.nodes, count))
    np.maximum.at(effects, system.state_owners, np.abs(system.disturbance) / sizes[:, None])
    measured = np.zeros(effects.shape, bool)
    for entry in entries if isinstance(entries, list) else range(count):
        index, *nodes = entry if isinstance(entry, list) and entry else [entry]
        if system.disturbance_names and index in system.disturbance_names:
            index = system.disturbance_names.index(index)
        if not (isinstance(index, int) and index < count):
            raise GraphlqrError(
                f"plant.feedforward has {index!r}, which is no disturbance: give an index below "
                f"{count}"
            )
        if not nodes:
            measured[:, index] = effects[:, index] >= 0.1 * effects[:, index].max()
        for node in nodes:
            if str(node) not in names and not (isinstance(node, int) and node < system.nodes):
                raise GraphlqrError(f"plant.feedforward: there is no node {node}")
            measured[names.index(str(node)) if str(node) in names else node, index] = True
    return measured


def _weights(system: System, plant: PlantConfig) -> dict[str, Any]:
    """``Q`` and ``R`` with their diagonals multiplied. Typical sizes stay, and so do the tests."""
    if plant.q_scale is None and plant.r_scale is None:
        return {}
    x = one_for_each("plant.q_scale", plant.q_scale, "state", system.order, 1.0) ** 0.5
    u = one_for_each("plant.r_scale", plant.r_scale, "input", system.B.shape[1], 1.0) ** 0.5
    sides = {"Q": (x, x), "R": (u, u), "cross_weight": (x, u)}
    return {
        name: rescaled(matrix, 1 / rows, columns)
        for name, (rows, columns) in sides.items()
        if (matrix := getattr(system, name)) is not None
    }


def one_for_each(key: str, value: Any, kind: str, count: int, blank: float = 0.0) -> np.ndarray:
    values = [blank if each is None else each for each in np.ravel(np.array(value, object))]
    if len(values) not in (1, count):
        raise GraphlqrError(
            f"{key} must be one number, or one for each of the {count} {kind}s, "
            f"but it has {len(values)}"
        )
    return np.full(count, values, float)


def _limits(system: System, plant: PlantConfig) -> dict[str, Any]:
    def each(name: str, blank: float) -> np.ndarray:
        return one_for_each(
            f"plant.{name}", getattr(plant, name), "input", system.B.shape[1], blank
        )

    if system.equations is not None:
        if plant.operating_point is not None:
            raise GraphlqrError("this plant has its own operating point; leave out that key")
        if (plant.actuator_min, plant.actuator_max, plant.actuator_limit) == (None, None, None):
            return {}
        limit = each("actuator_limit", np.inf)
        low = np.maximum(each("actuator_min", -np.inf), -limit) - system.rest.u
        high = np.minimum(each("actuator_max", np.inf), limit) - system.rest.u
        return _input_range(low, high, "u_rest")
    if plant.actuator_min is None and plant.actuator_max is None:
        if plant.operating_point is not None:
            raise GraphlqrError("plant.operating_point needs plant.actuator_min or actuator_max")
        if plant.actuator_limit is None:
            return {}
        return {"actuator_limit": each("actuator_limit", np.inf), "actuator_range": None}
    given = system.operating_point
    if plant.operating_point is not None:
        if system.output_operating_point is not None:
            raise GraphlqrError(
                "a model of a log has its own operating point; leave out plant.operating_point, "
                "and choose it with system.operating_point"
            )
        given = each("operating_point", 0.0)
    point, limit = 0.0 if given is None else given, each("actuator_limit", np.inf)
    low = np.maximum(each("actuator_min", -np.inf) - point, -limit)
    high = np.minimum(each("actuator_max", np.inf) - point, limit)
    return _input_range(low, high, "plant.operating_point") | {"operating_point": given}


def _input_range(low: np.ndarray, high: np.ndarray, point: str) -> dict[str, Any]:
    if (outside := (low > 0) | (high < 0) | (low == high)).any():
        raise GraphlqrError(
            f"input {outside.argmax()} (counted from 0) has no room about its operating point: "
            f"{point} must lie between plant.actuator_min and plant.actuator_max"
        )
    return {"actuator_limit": np.minimum(-low, high) + 0.0, "actuator_range": np.stack([low, high])}


def _state_range(system: System, plant: PlantConfig) -> dict[str, Any]:
    """A side that the keys leave out stays as the system has it."""
    if plant.state_min is None and plant.state_max is None:
        return {}
    ends = np.repeat([[-np.inf], [np.inf]], system.order, axis=1)
    if system.state_range is not None:
        ends[:] = system.state_range
    for side, (name, sign) in enumerate((("state_min", -1), ("state_max", 1))):
        if (given := getattr(plant, name)) is None:
            continue
        ends[side] = one_for_each(f"plant.{name}", given, "state", system.order, sign * np.inf)
        ends[side] -= system.rest.x
        if (outside := sign * ends[side] < 0).any():
            raise GraphlqrError(
                f"plant.{name} shuts out the operating point, where state {outside.argmax()} "
                f"(counted from 0) is {system.rest.x[outside.argmax()]:g}"
            )
    return {"state_range": ends if np.isfinite(ends).any() else None}


def _integrated(system: System, entries: list[Any]) -> np.ndarray:
    """A row over the measurements for each quantity that is held at its set point."""
    count, rows = system.outputs, []
    names = system.state_names if system.C is None else system.output_names
    for entry in entries:
        if isinstance(entry, list):
            rows.append(one_for_each("a row of plant.integrate", entry, "measurement", count))
        elif isinstance(entry, int) and entry < count:
            rows.append(np.eye(1, count, entry)[0])
        elif names and entry in names:
            # A name that several nodes use means those of them that can act.
            acting = np.isin(system.output_owners, system.input_owners)
            named = np.array(names) == entry
            chosen = np.flatnonzero(named & acting if (named & acting).any() else named)
            rows += [np.eye(1, count, int(index))[0] for index in chosen]
        else:
            known = f", or one of {', '.join(list(dict.fromkeys(names))[:8])}" if names else ""
            raise GraphlqrError(
                f"plant.integrate has {entry!r}, which is no measurement: give an index below "
                f"{count}{known}"
            )
    for number, row in enumerate(rows):
        if len(set(system.output_owners[row != 0])) != 1:
            raise GraphlqrError(
                f"row {number} of plant.integrate must weigh measurements of exactly one node"
            )
    return np.array(rows)


def network_fields(system: System, network: NetworkConfig, intact: System) -> dict[str, Any]:
    """The links that ``network`` lists are those of ``intact``. ``system`` may have lost some."""
    fields: dict[str, Any] = {}
    waits = one_for_each(
        "network.actuator_delay", network.actuator_delay, "input", system.B.shape[1]
    )
    if waits.any():
        fields["actuator_delay"] = waits.astype(int)
    if np.ndim(np.array(network.delay, object)) == 0:
        delays = sp.csr_array(system.links * network.delay)
    elif np.shape(np.array(network.delay, object)) == system.S.shape:
        delays = sp.csr_array(system.links.multiply(np.array(network.delay, float)))
    else:
        raise GraphlqrError(
            f"network.delay must be one number or a {system.nodes}×{system.nodes} matrix; "
            "network.link_delays lists single links"
        )
    if network.link_delays:
        delays, key = sp.lil_array(delays), "network.link_delays"
        listed = listed_links(intact, key, network.link_delays, lambda i, j: intact.links[i, j])
        for ends, steps in listed.items():
            delays[ends] = steps if system.links[ends] else 0
        delays = sp.csr_array(delays)
    delays.eliminate_zeros()
    return fields | ({"link_delays": delays} if delays.nnz else {})


def listed_links(
    system: System, key: str, links: Iterable[Any], is_link: Callable[[int, int], Any]
) -> dict[tuple[int, int], Any]:
    """From ``[from, to, value]`` to ``{(listener, speaker): value}``.

    A value holds both ways, unless the way back is listed too.
    """
    index = {name: i for i, name in enumerate(system.node_names())}
    listed = {}
    for *ends, value in links:
        speaker, listener = places = [index.get(str(end), end) for end in ends]
        known = all(isinstance(at, int) and 0 <= at < system.nodes for at in places)
        if not (known and is_link(listener, speaker)):
            raise GraphlqrError(f"{key}: there is no link from {ends[0]} to {ends[1]}")
        listed[listener, speaker] = value
    return {(j, i): value for (i, j), value in listed.items() if is_link(j, i)} | listed
