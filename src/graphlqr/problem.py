"""What a job asks for: the plant with its limits, noise and delays, the aim, and the baseline.

The cost of a trajectory and the actuators' range are part of the ``System``. The aim says which
trajectories count:

    horizon      J = Σ_{t<T} stage cost,
    long run     J = J_start + T · J_step,
    endless      J = J_step if anything stirs the plant for ever, and else J_start.

``J_start`` is the cost of an unending run from the initial state with no noise, and ``J_step`` the
mean cost per step that the noise keeps up. A score is ``J`` over that of a centralised baseline
which has the same duties.
"""

import math
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property

from graphlqr.components import OWN_UNITS
from graphlqr.config import Config, NetworkConfig, PlantConfig
from graphlqr.systems.integrators import with_integrators
from graphlqr.systems.observer import has_dense_optimum
from graphlqr.systems.standard import Frame, Standard, in_sizes, standard_form
from graphlqr.systems.states import struck_by_disturbance
from graphlqr.systems.system import System, remembered
from graphlqr.thresholds import RICCATI_LIMIT

HORIZON, LONG_RUN, PEAK = "horizon", "long run", "hinf"
"""The values of the column ``aim``. An endless run is a long run too."""
VARIANT = "variant"
"""The ``condition`` of a variant's row."""


class Baseline(StrEnum):
    """The values of the column ``baseline``: what a ``score`` is divided by."""

    OPTIMUM = "optimum"
    SDP = "sdp"
    STATIONARY = "stationary"
    INTEGRATING = "integrators"
    CLIPPED = "integrators, clipped"
    LOCAL = "local optimum"
    STATE_FEEDBACK = "state feedback"


@dataclass(frozen=True, eq=False)
class Problem:
    """``Problem.of`` states it, for a config and a plant."""

    system: System
    """With the job's limits, noise levels, set points and delays."""
    steps: int
    """``T``, the states in a simulated trajectory."""
    is_long_run: bool
    is_endless: bool
    is_paper: bool
    """Whether the job follows ``protocol=paper``."""
    keeps_units: bool = False
    """Whether the controller came trained, and acts on signals in the system's own units."""

    @classmethod
    def of(cls, config: Config, system: System, intact: System | None = None) -> "Problem":
        """If ``system`` has lost links, ``intact`` is the system as it was before."""
        system, is_endless = system.nominal(), config.horizon == "inf"
        is_plain = config.plant.ideal and config.network == NetworkConfig() and not system.is_noisy
        if not is_plain or (is_endless and system.disturbance is not None):
            settings = (config.plant.model_dump_json(), config.network.model_dump_json())
            system = _under(system, *settings, intact, math.inf if is_endless else config.steps)
        is_long_run = bool(config.trainer.long_run) or is_endless
        is_paper, keeps_units = config.protocol == "paper", bool(config.controller.get(OWN_UNITS))
        return cls(system, config.steps, is_long_run, is_endless, is_paper, keeps_units)

    @property
    def aim(self) -> str:
        return LONG_RUN if self.is_long_run else HORIZON

    @cached_property
    def _form(self) -> Standard:
        return in_sizes(self.system, None, None) if self.keeps_units else standard_form(self.system)

    @property
    def frame(self) -> Frame:
        """The way from the user's order and units to the design model's."""
        return self._form.frame

    @property
    def standard_system(self) -> System:
        """The plant's standard form, which is linear and quadratic."""
        return self._form.system

    @property
    def design_model(self) -> System:
        """What a controller is made on: the standard form, with any integrators as states."""
        return with_integrators(self._form.system)

    @cached_property
    def ideal_plant(self) -> System:
        """The plant as the optimum has it. The paper's optimum is spared the sensors' noise."""
        plant = unhindered(self.system)
        if self.is_paper and plant.C is None:
            return plant.changed(measurement_noise=None)
        return plant

    @property
    def is_estimated(self) -> bool:
        """Whether the optimum has to estimate the state."""
        return self.ideal_plant.C is not None or self.ideal_plant.measurement_noise is not None

    @property
    def is_disturbed(self) -> bool:
        """Whether the disturbance is white noise that goes on for ever."""
        return self.is_endless and self.system.disturbance is not None

    @property
    def is_steady(self) -> bool:
        """Whether the long run is compared with the optimum's by its cost per step.

        With the state in view, a disturbance's H2 cost is that of the states which it leaves.
        """
        is_stirred = self.system.process_noise is not None
        is_stirred |= self.is_disturbed and self.is_estimated
        return is_stirred and has_dense_optimum(self.system)

    @property
    def has_cost_per_step(self) -> bool:
        """Whether ``J_step`` counts. It takes dense matrices to find."""
        system = self.system
        is_in_view = system.C is None and system.integrated is None
        is_stirred = system.is_noisy or (self.is_disturbed and not is_in_view)
        return is_stirred and system.order <= RICCATI_LIMIT

    @property
    def weighs_noise_against_start(self) -> bool:
        return self.is_long_run and not self.is_endless and self.system.is_noisy

    def baselines(self, system: System) -> dict[Baseline, System]:
        """The plants to design a centralised baseline for, best first, given this one in any units.

        It is empty where the optimum for ``Q`` and ``R`` alone has the same duties, or has to do.
        """
        prompt = system.changed(link_delays=None)
        unlimited = prompt.changed(actuator_limit=None, actuator_range=None)
        if system.integrated is None:
            is_needed = self.weighs_noise_against_start and has_dense_optimum(system)
            return {Baseline.STATIONARY: unlimited} if is_needed else {}
        if system.order + system.outputs + len(system.integrated) > RICCATI_LIMIT:
            return {}
        if system.bounds is None:
            return {Baseline.INTEGRATING: unlimited}
        # Sums stop at a limit, so no quadratic programme gives the least cost under one.
        return {Baseline.CLIPPED: prompt, Baseline.INTEGRATING: unlimited}


@remembered
def _under(system: System, plant: str, network: str, intact: System | None, span: float) -> System:
    settings = PlantConfig.model_validate_json(plant), NetworkConfig.model_validate_json(network)
    system = replace(system.under(*settings, intact), span=span)
    return struck_by_disturbance(system) if span == math.inf else system


def unhindered(system: System) -> System:
    """The plant with no limit, no late links and no integrators."""
    spared = ["actuator_limit", "actuator_range", "link_delays", "integrated", "integral_time"]
    if system.order > RICCATI_LIMIT:
        # With no Kalman filter at this size, the optimum that knows the state is the only floor.
        spared.append("measurement_noise")
    return system.changed(**dict.fromkeys(spared)).feedback_only()
