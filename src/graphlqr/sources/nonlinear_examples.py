"""Small nonlinear or bounded plants in physical units, each with its limits and its horizon.

They go through ``from_function`` like a user's own. Each weight is one over the square of a
tolerable deviation, and initial states are uniform within a box.
"""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat
from torch import Tensor

from graphlqr.config import PlantConfig
from graphlqr.sources.functions import with_constraints
from graphlqr.sources.nonlinear import from_function
from graphlqr.systems.system import System

Count = Annotated[int, Field(ge=2, le=50)]
_STARTS = 5000


def _chain(nodes: int, ring: bool = False) -> list[tuple[int, int]]:
    return [(node, (node + 1) % nodes) for node in range(nodes - (not ring))]


def _within(low: Any, high: Any, nodes: int) -> np.ndarray:
    """Initial states, with the same box at each node."""
    shape = (_STARTS, nodes, len(low))
    return np.random.default_rng(0).uniform(low, high, shape).reshape(_STARTS, -1)


def _node_by_node(*quantities: Tensor) -> Tensor:
    return torch.stack(quantities, dim=-1).flatten(-2)


def _from_the_one_before(values: Tensor, first: float) -> Tensor:
    return torch.cat([torch.full_like(values[..., :1], first), values[..., :-1]], dim=-1)


def _finished(system: System, horizon: int, **limits: Any) -> System:
    return replace(system.under(PlantConfig(**limits)), span=horizon)


def nonlinear_tanks(dt: PositiveFloat = 5.0) -> System:
    """Johansson's four tanks with Torricelli's law. They spill at 20 cm, and the pumps are slow.

    Most of each pump's flow takes the long way, through the other side's upper tank.
    """
    areas, outlets = torch.tensor([[28.0, 32.0], [0.071, 0.057]], dtype=torch.float64)
    flows = torch.tensor([3.14, 3.29], dtype=torch.float64)
    direct = torch.tensor([0.43, 0.34], dtype=torch.float64)

    def f(x: Tensor, u: Tensor) -> Tensor:
        speeds = (2 * 981 * x.clamp(min=1e-3)).sqrt()
        below, above = outlets * speeds[..., 0::2], outlets * speeds[..., 1::2]
        fed, crossed = direct * flows * u, ((1 - direct) * flows * u).flip(-1)
        return _node_by_node((fed + above - below) / areas, (crossed - above) / areas)

    # The levels at which both pumps, at 3.15 V, are in balance with the outlets.
    crossing = 3.15 * ((1 - direct) * flows).flip(-1)
    rest = _node_by_node(3.15 * direct * flows + crossing, crossing) / outlets.repeat_interleave(2)
    system = from_function(
        f,
        rest.square().numpy() / (2 * 981),
        [3.15, 3.15],
        dt=dt,
        graph=[("left", "right")],
        names=["left", "right"],
        state_names=["lower level", "upper level"],
        input_names="pump",
        state_units="cm",
        input_units="V",
        time_unit="s",
        Q=[1.0, 1 / 5**2],
        R=1 / 2**2,
        initial_states=_within([2, 1], [18, 10], 2),
    )
    return _finished(system, 121, actuator_min=0, actuator_max=10, state_max=20, rate_limit=0.05)


def reactors(count: Count = 4, dt: PositiveFloat = 0.05) -> System:
    """Stirred tanks in series, with a reaction that heats itself. They must stay below 365 K.

    Each gets fresh feed and a share of the outflow of the one before, and is cooled by a jacket.
    The constants are those of Henson and Seborg's (1997) reactor, in minutes, and the operating
    point is its unstable one.
    """
    carried, hot = 0.3, 350.0

    def rate_constant(temperature: Any) -> Any:
        return 7.2e10 * torch.exp(-8750 / temperature)

    k = float(rate_constant(torch.tensor(hot, dtype=torch.float64)))
    left = 1 / (1 + k)

    def f(x: Tensor, u: Tensor) -> Tensor:
        reactant, temperature = x[..., 0::2], x[..., 1::2]
        reacting = rate_constant(temperature) * reactant
        mixed = carried * (_from_the_one_before(reactant, left) - reactant)
        warmed = carried * (_from_the_one_before(temperature, hot) - temperature)
        heat = 350 - temperature + 209.2 * reacting + 2.092 * (u - temperature)
        return _node_by_node(1 - reactant - reacting + mixed, heat + warmed)

    system = from_function(
        f,
        np.tile([left, hot], count),
        np.full(count, hot - 209.2 * k * left / 2.092),
        dt=dt,
        graph=_chain(count),
        names=[f"reactor {n + 1}" for n in range(count)],
        first_node=0,
        state_names=["reactant", "temperature"],
        input_names="jacket",
        state_units=["mol/l", "K"],
        input_units="K",
        time_unit="min",
        Q=[1 / 0.02**2, 1 / 10**2],
        R=1 / 20**2,
        initial_states=_within([0.45, 325], [0.9, 345], count),
    )
    top = np.tile([np.inf, 365], count)
    return _finished(system, 81, actuator_min=270, actuator_max=350, state_max=top)


def traffic(cars: Count = 8, dt: PositiveFloat = 0.25) -> System:
    """Cars behind a leader at 15 m/s. No gap may fall below 8 m.

    Each driver tends to the speed that suits the gap ahead (Bando et al. 1995), too slowly to damp
    a wave. An assistant adds up to 0.5 m/s² or brakes with up to 3.
    """

    def f(x: Tensor, u: Tensor) -> Tensor:
        gap, speed = x[..., 0::2], x[..., 1::2]
        wanted = 15 * (1 + torch.tanh((gap - 20) / 10))
        return _node_by_node(_from_the_one_before(speed, 15.0) - speed, 0.4 * (wanted - speed) + u)

    system = from_function(
        f,
        np.tile([20.0, 15.0], cars),
        np.zeros(cars),
        dt=dt,
        graph=_chain(cars),
        names=[f"car {n + 1}" for n in range(cars)],
        first_node=0,
        state_names=["gap", "speed"],
        input_names="assist",
        state_units=["m", "m/s"],
        input_units="m/s²",
        time_unit="s",
        Q=[1 / 10**2, 1 / 5**2],
        R=1 / 0.5**2,
        initial_states=_within([14, 13], [28, 17], cars),
    )
    least = np.tile([8, -np.inf], cars)
    return _finished(system, 121, actuator_min=-3, actuator_max=0.5, state_min=least)


def robots(scatter: NonNegativeFloat = 0.5) -> System:
    """Twelve robots in two rows swap sides, and must stay 0.5 m apart. Each hears two others.

    The problem is that of Furieri, Galimberti, Zakwan and Ferrari-Trecate (2022). A spring pulls
    each robot to its target, which lies opposite its start. ``scatter`` moves each start by up to
    so many metres along each axis.
    """
    places = np.array([(x, y) for x in (-3.0, 3.0) for y in (5.0, 3.0, 1.0, -1.0, -3.0, -5.0)])
    speeds = np.column_stack([np.zeros(12), 0.5 * np.sign(places[:, 1])])
    targets, (one, other) = torch.tensor(-places), torch.triu_indices(12, 12, 1)

    def f(x: Tensor, u: Tensor) -> Tensor:
        place, speed = x.unflatten(-1, (12, 4)).split(2, dim=-1)
        pull = targets - place - 0.2 * speed + u.unflatten(-1, (12, 2))
        return torch.cat([speed, pull], dim=-1).flatten(-2)

    def clearances(x: Tensor, u: Tensor) -> Tensor:
        east, north = x[..., 0::4], x[..., 1::4]
        across, along = east[..., one] - east[..., other], north[..., one] - north[..., other]
        return (across.square() + along.square()).sqrt() - 0.5

    moves = _within([-scatter, -scatter, 0, 0], [scatter, scatter, 0, 0], 12)
    system = from_function(
        f,
        np.hstack([-places, 0 * places]).ravel(),
        np.zeros(24),
        dt=0.05,
        graph=_chain(12, ring=True),
        names=[f"robot {n + 1}" for n in range(12)],
        first_node=0,
        state_names=["east", "north", "speed east", "speed north"],
        input_names=["push east", "push north"],
        state_units=["m", "m", "m/s", "m/s"],
        input_units="m/s²",
        time_unit="s",
        Q=1.0,
        R=0.5,
        state_sizes=5.0,
        initial_states=np.hstack([places, speeds]).ravel() + moves,
    )
    return _finished(with_constraints(system, clearances), 101)
