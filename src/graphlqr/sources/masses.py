"""The mass-spring chain on which sparse designs are usually compared."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field, PositiveFloat

from graphlqr.sources.build import make_system
from graphlqr.systems.system import System


def masses(
    nodes: Annotated[int, Field(ge=2, le=200)] = 50,
    dt: PositiveFloat = 0.001,
    r: PositiveFloat = 10.0,
) -> System:
    """Unit masses and springs between two walls (Lin, Fardad and Jovanović, 2013).

    A force and a disturbance act on each mass. Any mass may hear any other.
    """
    own = np.eye(nodes)
    springs = np.eye(nodes, k=1) + np.eye(nodes, k=-1) - 2 * own
    A = np.kron(own, [[0, 1], [0, 0]]) + np.kron(springs, [[0, 0], [1, 0]])
    B = np.kron(own, [[0], [1]])
    names: dict[str, Any] = {"state_names": ["position", "speed"], "input_names": ["force"]}
    return make_system(
        A, B, Q=np.eye(2), R=r * own, graph=1 - own, disturbance=B, dt=dt, time_unit="s", **names
    )
