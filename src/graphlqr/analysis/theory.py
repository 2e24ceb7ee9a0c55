"""The paper's theorems, for a GNN or graph filter on a system in the paper's form."""

import math
from typing import NamedTuple

import numpy as np

from graphlqr.analysis.filters import (
    filter_lipschitz,
    filter_size,
    largest_magnitude,
    operator_size,
    spectral_interval,
)
from graphlqr.controllers.base import Controller
from graphlqr.controllers.forms import checked_structure
from graphlqr.controllers.scaled import Scaled, core_of
from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import dense, norm_bound, spectral_norm
from graphlqr.numerics.nonlinearities import NONLINEARITIES
from graphlqr.systems.features import COSTS, NOISE, Feature, unsupported
from graphlqr.systems.system import System
from graphlqr.thresholds import DENSE_COPY_LIMIT

# Clipping moves no input away from zero, nor two inputs apart, so the bounds hold under a limit.
_SUPPORTS = NOISE | COSTS | {Feature.UNLIKE_NODES, Feature.LIMIT, Feature.FACTORISED}


class NotApplicable(GraphlqrError):
    """A hypothesis of the theorem does not hold."""


class Constants(NamedTuple):
    """The constants of a whole network. A linear path adds its own to each."""

    size: float
    """``C_Φ``, the product of the layers' sizes."""
    lipschitz: float
    """``Σ_l Γ_l``, which the paper penalises. NaN on a directed graph, as is the next."""
    sensitivity: float
    """``C_Φ Γ_Φ = C_Φ Σ_l Γ_l / C_l``."""


class Stability(NamedTuple):
    """If ``xi < 1``: ``Σ‖X(t)‖ ≤ state_gain ‖X(0)‖ + input_gain Σ‖E(t)‖``. Else both are ∞."""

    xi: float
    state_gain: float
    input_gain: float


def network_constants(controller: Controller, *systems: System) -> Constants:
    """The constants on an interval that holds the spectra of all the systems' supports.

    Args:
        controller: A GNN or a graph filter.
        *systems: The plants that it may run on.
    """
    controller, systems = _in_own_units(controller, *systems)
    law = checked_structure(controller)
    # The norms are taken on the systems' supports, which a user's own controller need not use.
    if law is None or not (law.is_shared_filter and controller.runs_its_structure):
        raise NotApplicable("the paper's theorems cover the GNN and the graph filter only")
    if NONLINEARITIES[law.nonlinearity].slopes is None:
        raise NotApplicable(f"the {law.nonlinearity} does not satisfy |σ(x)| ≤ |x|")
    path = [] if law.linear is None else [law.linear]
    filters = [taps[0].numpy(force=True) for taps in [*law.layers, *path]]
    if not all(np.isfinite(taps).all() for taps in filters):
        raise NotApplicable("the weights are not finite")
    interval = spectral_interval(*systems)
    if interval is not None:
        sizes = [filter_size(taps, interval) for taps in filters]
        slopes = [filter_lipschitz(taps, interval) for taps in filters]
    elif max(system.nodes for system in systems) <= DENSE_COPY_LIMIT:
        sizes = [max(operator_size(taps, dense(s.S)) for s in systems) for taps in filters]
        slopes = [math.nan] * len(filters)
    else:
        raise NotApplicable(
            f"filter norms on a directed graph are limited to {DENSE_COPY_LIMIT} nodes"
        )
    depth = len(law.layers)
    series = sizes[:depth]
    chain = sum(slopes[i] * math.prod(series[:i] + series[i + 1 :]) for i in range(depth))
    return Constants(
        math.prod(series) + sum(sizes[depth:]), sum(slopes), chain + sum(slopes[depth:])
    )


def stability(controller: Controller, system: System) -> Stability:
    """``ξ = ‖A‖₂‖Ā‖∞ + C_Φ ‖B‖₂‖B̄‖∞``, and the input-state gains that ``ξ < 1`` gives.

    Args:
        controller: A GNN or a graph filter.
        system: A plant in the paper's form.
    """
    controller, (system,) = _in_own_units(controller, system)
    size = network_constants(controller, system).size
    a, abar, b, bbar = _norms(system)
    xi = a * abar + size * b * bbar
    if xi >= 1:
        return Stability(xi, math.inf, math.inf)
    return Stability(xi, 1 / (1 - xi), b * bbar / (1 - xi))


def system_distance(first: System, second: System) -> float:
    """The largest difference in ``S, A, B`` (spectral norm) and ``Ā, B̄`` (largest row sum).

    Unless both have ``Ā`` and ``B̄``, they are compared on the stacked state.

    Args:
        first: A plant.
        second: Another of the same shapes, in the same units.
    """
    if first.B.shape != second.B.shape or first.nodes != second.nodes:
        raise NotApplicable("a distance needs two systems of the same size")
    one, other = first.factors, second.factors
    blocks = []
    pairs = [(first.S, second.S), (first.A, second.A), (first.B, second.B)]
    if one is not None and other is not None:
        pairs[1:] = [(one.A, other.A), (one.B, other.B)]
        blocks = [_row_sum(one.Abar - other.Abar), _row_sum(one.Bbar - other.Bbar)]
    return max([spectral_norm(x - y) for x, y in pairs] + blocks)


def xi_change_bound(controller: Controller, system: System, other: System) -> float:
    """A bound on ``|ξ − ξ̂|``, both taken with the ``C_Φ`` that covers the two supports.

    Args:
        controller: A GNN or a graph filter.
        system: A plant in the paper's form.
        other: A second plant on the same nodes.
    """
    controller, (system, other) = _in_own_units(controller, system, other)
    size = network_constants(controller, system, other).size
    return _xi_slope(size, system, other) * system_distance(system, other)


def deviation_bound(
    controller: Controller, system: System, other: System, horizon: int
) -> np.ndarray:
    """A bound on ``‖X(t) − X̂(t)‖ / ‖X(0)‖`` for each ``t < horizon``; first order in ε.

    Args:
        controller: A GNN or a graph filter.
        system: A plant in the paper's form.
        other: A second plant on the same nodes.
        horizon: The number of steps.
    """
    scale, xi = _deviation_constants(controller, system, other)
    time = np.arange(horizon)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(scale * time * xi ** (time - 1.0).clip(min=0))


def uniform_deviation_bound(controller: Controller, system: System, other: System) -> float:
    """The corollary: a bound for all times if ``ξ < 1`` on both systems, else ∞.

    Args:
        controller: A GNN or a graph filter.
        system: A plant in the paper's form.
        other: A second plant on the same nodes.
    """
    scale, xi = _deviation_constants(controller, system, other)
    if xi >= 1:
        return math.inf
    return -scale / (math.e * xi * math.log(xi)) if xi else scale


def _in_own_units(
    controller: Controller, *systems: System
) -> tuple[Controller, tuple[System, ...]]:
    """The theorems speak of the signals that the filters act on: those in typical sizes."""
    if missing := next(filter(None, (unsupported(s, _SUPPORTS) for s in systems)), None):
        raise NotApplicable(f"the paper's theorems do not cover {missing}")
    if not isinstance(controller, Scaled) or not systems:
        return controller, systems
    cores = [core_of(controller, system) for system in systems]
    return cores[0].controller, tuple(core.system for core in cores)


def _deviation_constants(
    controller: Controller, system: System, other: System
) -> tuple[float, float]:
    """``Ĉ_Φ ε`` and ``max(ξ, ξ̂)``."""
    controller, (system, other) = _in_own_units(controller, system, other)
    size, _, sensitivity = network_constants(controller, system, other)
    if math.isnan(sensitivity):
        raise NotApplicable("the deviation bound needs symmetric supports")
    norms = [_norms(system), _norms(other)]
    through_graph = sensitivity * norms[1][2] * norms[1][3] * (1 + 8 * math.sqrt(system.nodes))
    scale = (_xi_slope(size, system, other) + through_graph) * system_distance(system, other)
    return scale, max(a * abar + size * b * bbar for a, abar, b, bbar in norms)


def _xi_slope(size: float, system: System, other: System) -> float:
    """``Ĉ_ξ``. Where neither system has ``Ā`` or ``B̄`` to differ in, it is ``1 + C_Φ``."""
    (a, _, b, _), (_, abar, _, bbar) = _norms(system), _norms(other)
    if (system.factors is None) != (other.factors is None):
        raise NotApplicable("one system has Abar and Bbar, and the other does not")
    if system.factors is None:
        return 1 + size
    return a + abar + size * (b + bbar)


def _norms(system: System) -> tuple[float, float, float, float]:
    """Of ``A, Ā, B, B̄``. For a large sparse system, bounds stand in for the spectral norms."""
    form = system.paper_form
    if form is None:
        raise NotApplicable("the system is not in the paper's form A X Abar + B U Bbar")
    if system.can_diagonalise:
        a, b = spectral_norm(form.A), spectral_norm(form.B)
    elif (functions := system.polynomials) is not None:
        low, high = functions.interval
        a, b = (float(largest_magnitude(p, (low, high))) for p in (functions.a, functions.b))
    else:
        a, b = norm_bound(form.A), norm_bound(form.B)
    return a, _row_sum(form.Abar), b, _row_sum(form.Bbar)


def _row_sum(block: np.ndarray) -> float:
    return float(np.linalg.norm(block, np.inf))
