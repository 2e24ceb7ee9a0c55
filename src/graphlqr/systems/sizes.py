"""The typical size of each state and input, where the user gives none."""

from dataclasses import replace

import numpy as np

from graphlqr.numerics.linalg import dense
from graphlqr.numerics.lyapunov import covariance, squares
from graphlqr.numerics.scaling import spread_sizes
from graphlqr.systems.marginal import without_marginal_modes
from graphlqr.systems.riccati import require_riccati_size, stabilising_optimum
from graphlqr.systems.standard import Frame, measured_sizes, standard_form, weighted_sizes
from graphlqr.systems.system import System, remembered

# Initial states that are this much smaller than the loop makes them say nothing of typical sizes.
_MISLEADING = 10.0
_SCENARIOS = 500


def with_typical_sizes(system: System) -> System:
    """Each rule follows the units, so the standard form is the same in any of them."""
    system = _with_state_and_input_sizes(system)
    if system.C is None or system.output_sizes is not None or system.state_sizes is None:
        return system
    return replace(system, output_sizes=measured_sizes(system.C, system.state_sizes))


@remembered
def typical_frame(system: System) -> Frame:
    """The typical sizes that it has, or that a run would give it."""
    return standard_form(with_typical_sizes(system)).frame


def _with_state_and_input_sizes(system: System) -> System:
    if system.state_sizes is not None and system.input_sizes is not None:
        return system
    if _is_per_unit(system):
        return system
    if system.scenarios is not None and system.state_sizes is None:
        sized = _with_state_and_input_sizes(replace(system, state_sizes=_driven_sizes(system)))
        return sized if system.input_sizes is not None else _able_to_counter(sized)
    states = system.state_sizes if system.state_sizes is not None else _stated_sizes(system)
    charges = (system.Q.diagonal() * states**2)[states > 0]
    level = float(np.sqrt(charges[charges > 0].mean())) if charges.any() else 1.0
    inputs = system.input_sizes
    if inputs is None:
        # An input is of typical size when it costs what a typical state does.
        inputs = weighted_sizes(system.R) * (1.0 if abs(level - 1) < 1e-14 else level)
        inputs[inputs == 0] = 1
    known = states > 0
    if not known.all():
        coupled = system.circuit is None
        states = spread_sizes(system.A, system.B, states, inputs) if coupled else states + ~known
    sized = replace(system, state_sizes=states, input_sizes=inputs)
    doubtful = system.state_sizes is None and (_has_own_states(system) or not known.all())
    if doubtful and system.fits_dense:
        return replace(sized, state_sizes=states * _swings(sized, known))
    return sized


def origin_of_sizes(system: System) -> str | None:
    """Where ``with_typical_sizes`` takes the states' sizes from, unless they are given."""
    if system.state_sizes is not None:
        return None
    if system.scenarios is not None:
        return "the scenarios"
    return "the initial states and R" if _has_own_states(system) else "Q and R"


def _is_per_unit(system: System) -> bool:
    """A ``System`` that was put together by hand, with weights near 1, is left as it is."""
    if system.physical or system.state_sizes is not None or system.input_sizes is not None:
        return False
    weights = np.concatenate([system.Q.diagonal(), system.R.diagonal()])
    return not _has_own_states(system) and bool(((weights > 0.1) & (weights < 10)).all())


def _has_own_states(system: System) -> bool:
    return system.initial_samples is not None or system.initial_covariance is not None


def _stated_sizes(system: System) -> np.ndarray:
    """0 where the user's data do not say."""
    if system.initial_samples is not None:
        return np.asarray(np.sqrt(np.square(system.initial_samples).mean(axis=0)))
    if system.initial_covariance is None:
        return weighted_sizes(system.Q)
    sizes = np.sqrt(system.initial_covariance.diagonal().clip(min=0))
    if len(sizes) == system.order:
        return np.asarray(sizes)
    return system.layout().x.collect(np.tile(sizes, (system.nodes, 1)))


def _driven_sizes(system: System) -> np.ndarray:
    """The largest root mean square that each state reaches in the scenarios, under LQR."""
    assert system.scenarios is not None and system.disturbance is not None
    require_riccati_size(system, "finding typical sizes from scenarios")
    best, scenarios = stabilising_optimum(system), system.scenarios[:_SCENARIOS]
    loop = dense(system.A) + (0 if best is None else system.B @ best.K)
    x, sizes = np.zeros((len(scenarios), system.order)), _stated_sizes(system)
    for disturbance in scenarios.swapaxes(0, 1):
        x = x @ loop.T + disturbance @ system.disturbance.T
        sizes = np.maximum(sizes, np.sqrt(np.square(x).mean(axis=0)))
    return np.asarray(spread_sizes(system.A, system.B, sizes, weighted_sizes(system.R)))


def _able_to_counter(system: System) -> System:
    """Each input is at least as large as it must be to cancel a typical disturbance."""
    assert system.scenarios is not None and system.disturbance is not None
    x, u = standard_form(system).frame.x.sizes, standard_form(system).frame.u.sizes
    B, D = dense(system.B) * u / x[:, None], system.disturbance / x[:, None]
    cancelling = system.scenarios[:_SCENARIOS] @ np.linalg.lstsq(B, D, rcond=1e-6)[0].T
    return replace(system, input_sizes=u * np.sqrt(np.square(cancelling).mean((0, 1))).clip(1, 100))


def _swings(system: System, known: np.ndarray) -> np.ndarray:
    """How far each state moves in the optimal loop, over how far those of known size do."""
    scaled, frame = standard_form(system)
    optimum, factors = stabilising_optimum(scaled), np.ones(system.order)
    plant = without_marginal_modes(scaled)
    if optimum is None or (powers := squares(dense(plant.A) + dense(plant.B) @ optimum.K)) is None:
        return factors
    known = known[frame.x.order]
    swings = np.sqrt(covariance(powers, np.diag(1.0 * known)).diagonal().clip(min=0))
    swings /= np.median(swings[known])
    chosen = np.where(known, _has_own_states(system) & (swings > _MISLEADING), swings > 1e-9)
    factors[frame.x.order] = np.where(chosen, swings, 1.0)
    return factors
