"""The standard form of a plant: ordered node by node, and in units of its typical sizes.

It is always linear and quadratic. Whatever goes beyond that is simulated in the user's own units.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from graphlqr.numerics.linalg import Matrix, dense, identity_like, kron, require_dense_size
from graphlqr.numerics.scaling import power_of_two, rescaled, spread_sizes
from graphlqr.systems.system import System, remembered


@dataclass(frozen=True, eq=False)
class Axis:
    """Standard entry ``k`` is the user's entry ``order[k]``, divided by its size."""

    order: np.ndarray
    sizes: np.ndarray
    """In the user's order and units."""
    measured: "Axis | None" = None
    """On the axis of the states: that of the measurements, if there is a ``C``."""

    @cached_property
    def is_identity(self) -> bool:
        return bool((self.sizes == 1).all() and (np.diff(self.order) == 1).all())

    def inward(self, values: np.ndarray) -> np.ndarray:
        """The user's values along the last axis, in standard form."""
        return values if self.is_identity else (values / self.sizes)[..., self.order]

    def outward(self, values: np.ndarray) -> np.ndarray:
        return values if self.is_identity else values[..., np.argsort(self.order)] * self.sizes

    @property
    def dual(self) -> "Axis":
        """For what multiplies these entries, such as the rows of a weight."""
        return Axis(self.order, 1 / self.sizes)

    def extended(self, count: int) -> "Axis":
        """With further entries that need no change, such as a controller's memory."""
        order = np.concatenate([self.order, len(self.order) + np.arange(count)])
        return Axis(order, np.concatenate([self.sizes, np.ones(count)]))


def inward(matrix: Matrix, rows: Axis, columns: Axis) -> Matrix:
    """A map from the user's ``columns`` to the user's ``rows``, in standard form."""
    if rows.is_identity and columns.is_identity:
        return matrix
    return rescaled(matrix, rows.sizes, columns.sizes)[rows.order][:, columns.order]


def outward(matrix: Matrix, rows: Axis, columns: Axis) -> Matrix:
    if rows.is_identity and columns.is_identity:
        return matrix
    placed = matrix[np.argsort(rows.order)][:, np.argsort(columns.order)]
    return rescaled(placed, 1 / rows.sizes, 1 / columns.sizes)


class Frame(NamedTuple):
    """The way between a user's plant and its standard form."""

    x: Axis
    u: Axis
    cost: float = 1.0
    """The user's cost for a standard cost of 1."""

    @property
    def y(self) -> Axis:
        return self.x.measured or self.x

    @property
    def is_identity(self) -> bool:
        return self.x.is_identity and self.u.is_identity and self.y.is_identity


class Standard(NamedTuple):
    system: System
    frame: Frame


@remembered
def standard_form(system: System) -> Standard:
    """Under the system's own typical sizes. One that has none is only put in order."""
    return in_sizes(system, system.state_sizes, system.input_sizes, system.output_sizes)


@remembered
def well_scaled(system: System) -> Standard:
    """A form that is safe for matrix algorithms, whether or not the system has typical sizes."""
    sized = system.state_sizes is not None and system.input_sizes is not None
    if sized or system.circuit is not None:
        return standard_form(system)
    sizes = rough_sizes(system.A, system.B, system.Q, system.R)
    outputs = None if system.C is None else power_of_two(measured_sizes(system.C, sizes[0]))
    return in_sizes(system, power_of_two(sizes[0]), power_of_two(sizes[1]), outputs)


def rough_sizes(A: Matrix, B: Matrix, Q: Matrix, R: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Bryson's rule read backwards, and for a state that costs nothing, its couplings."""
    inputs = weighted_sizes(R)
    inputs[inputs == 0] = 1
    return spread_sizes(A, B, weighted_sizes(Q), inputs), inputs


def measured_sizes(C: Matrix, states: np.ndarray) -> np.ndarray:
    """Of each measurement, if the states are independent and of these sizes."""
    sizes = np.sqrt(sp.csr_array(C).power(2) @ states**2)
    return np.where(sizes > 0, sizes, 1.0)


def weighted_sizes(weight: Matrix) -> np.ndarray:
    """``weight_ii^-½``, and 0 where the weight is."""
    diagonal = np.asarray(weight.diagonal(), float).clip(min=0)
    return np.asarray(np.divide(1, diagonal**0.5, out=np.zeros(len(diagonal)), where=diagonal > 0))


def in_sizes(
    system: System,
    states: np.ndarray | None,
    inputs: np.ndarray | None,
    outputs: np.ndarray | None = None,
) -> Standard:
    def axis(owners: np.ndarray, sizes: np.ndarray | None) -> Axis:
        ones = np.ones(len(owners))
        return Axis(np.argsort(owners, kind="stable"), ones if sizes is None else sizes)

    system = system.nominal().linear_quadratic().feedback_only()
    y = None if system.C is None else axis(system.output_owners, outputs)
    x = replace(axis(system.state_owners, states), measured=y)
    frame = Frame(x, axis(system.input_owners, inputs))
    if frame.is_identity:
        return Standard(system, frame)
    charges = system.Q.diagonal() * frame.x.sizes**2
    if (frame.x.sizes != 1).any() and (charges > 0).any():
        frame = frame._replace(cost=float(charges[charges > 0].mean()))
    return Standard(_transformed(system, frame), frame)


def _transformed(system: System, frame: Frame) -> System:
    x, u, y = frame.x, frame.u, frame.y
    fields: dict[str, Any] = {
        "Q": _weight(system.Q, x, frame.cost),
        "R": _weight(system.R, u, frame.cost),
        "state_nodes": system.state_owners[x.order],
        "input_nodes": system.input_owners[u.order],
        "initial_covariance": _covariance(system, x),
        "state_sizes": np.ones(len(x.sizes)),
        "input_sizes": np.ones(len(u.sizes)),
        "continuous": None,
    }
    if system.circuit is None:
        fields |= {"A": inward(system.A, x, x), "B": inward(system.B, x, u)}
    else:
        fields |= _circuit(system, frame)
    vectors = {
        "initial_samples": x,
        "actuator_limit": u,
        "process_noise": x,
        "measurement_noise": y,
        "actuator_range": u,
        "operating_point": u,
        "output_operating_point": y,
        "integrated": y.dual,
    }
    for name, axis in vectors.items():
        if (values := getattr(system, name)) is not None:
            fields[name] = axis.inward(values)
    for kind, axis in (("state", x), ("input", u), ("output", y)):
        fields[f"{kind}_units"] = None
        if names := getattr(system, f"{kind}_names"):
            fields[f"{kind}_names"] = tuple(names[i] for i in axis.order)
    if system.C is not None:
        fields |= {"C": inward(system.C, y, x), "output_sizes": np.ones(len(y.order))}
        fields["output_nodes"] = system.output_owners[y.order]
    if system.actuator_delay is not None:
        fields["actuator_delay"] = system.actuator_delay[u.order]
    if system.disturbance is not None:
        fields["disturbance"] = x.inward(system.disturbance.T).T
    if system.final_cost is not None:
        fields["final_cost"] = _weight(system.final_cost, x, frame.cost)
    if system.cross_weight is not None:
        fields["cross_weight"] = inward(system.cross_weight, x.dual, u) / frame.cost
    return replace(system, **fields, **_structure(system, frame))


def _weight(matrix: Matrix, axis: Axis, cost: float) -> Matrix:
    weight = inward(matrix, axis.dual, axis) / cost
    # Sizes from a weight's own diagonal turn it into ones, which the fast paths look for.
    entries = weight.data if sp.issparse(weight) else weight
    entries[np.abs(entries - 1) < 1e-15] = 1
    return (weight + weight.T) / 2


def _covariance(system: System, x: Axis) -> Matrix | None:
    covariance = system.initial_covariance
    if covariance is None:
        return None
    if covariance.shape[0] < system.order:
        if (own := shared_sizes(system.layout().x.spread(x.sizes))) is not None:
            return dense(covariance) / np.outer(own, own)
        advice = "Leave out state_sizes, or give the same for every node."
        require_dense_size(system.order, "a covariance for one node", advice)
        ordered = kron(identity_like(dense(covariance), system.nodes), dense(covariance))
        return ordered / np.outer(x.sizes[x.order], x.sizes[x.order])
    return inward(covariance, x, x.dual)


def shared_sizes(by_node: np.ndarray) -> np.ndarray | None:
    """The row of sizes that every node has, if there is one."""
    return by_node[0] if np.allclose(by_node, by_node[0], rtol=1e-14, atol=0) else None


def _structure(system: System, frame: Frame) -> dict[str, Any]:
    """The paper's factors, and polynomials in ``S``, survive if all nodes are scaled alike."""
    kept: dict[str, Any] = {"factors": None, "polynomials": None}
    if system.factors is None and system.polynomials is None:
        return kept
    layout = system.layout()
    x, u = (shared_sizes(s.spread(a.sizes)) for s, a in ((layout.x, frame.x), (layout.u, frame.u)))
    if x is None or u is None:
        return kept
    if (form := system.factors) is not None:
        blocks = {"Abar": rescaled(form.Abar.T, x, x).T, "Bbar": rescaled(form.Bbar.T, x, u).T}
        kept["factors"] = form._replace(**blocks)
    if (functions := system.polynomials) is not None:
        kept["polynomials"] = functions._replace(b=functions.b * (u[0] / x[0]))
    return kept


def _circuit(system: System, frame: Frame) -> dict[str, Any]:
    assert system.circuit is not None
    new, order = system.circuit.in_sizes(frame.x.sizes, frame.u.sizes), system.order
    return {"circuit": new, "A": new.block(0, order), "B": new.block(order, new.inputs)}
