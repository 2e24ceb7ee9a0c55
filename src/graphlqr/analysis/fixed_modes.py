"""Modes that no controller with a given pattern can move (Wang and Davison, 1973)."""

import numpy as np
import scipy.sparse as sp

from graphlqr.numerics.linalg import dense
from graphlqr.systems.graphs import reach
from graphlqr.systems.marginal import without_marginal_modes
from graphlqr.systems.standard import well_scaled
from graphlqr.systems.system import System, remembered
from graphlqr.thresholds import DENSE_COPY_LIMIT


@remembered
def unstable_fixed_mode(system: System, hops: int) -> complex | None:
    """An eigenvalue on or outside the unit circle that every gain within ``hops`` leaves in place.

    Memory at the nodes cannot move it either. It is enough to try random gains, since those that
    leave a movable eigenvalue where it is are a set of measure zero. Large systems are not tested.
    """
    if system.order > DENSE_COPY_LIMIT:
        return None
    plant = well_scaled(without_marginal_modes(system, unseen=True)).system
    A, B, C = (
        dense(plant.A),
        dense(plant.B),
        dense(sp.eye_array(plant.order) if plant.C is None else plant.C),
    )
    modes = [value for value in np.linalg.eigvals(A) if abs(value) >= 1 - 1e-12 and value.imag >= 0]
    pattern = dense(reach(plant.links, hops))[np.ix_(plant.input_owners, plant.output_owners)]
    rng = np.random.default_rng(0)
    for size in (1.0, 0.03, 1e-3):
        if not modes:
            break
        move = B @ (pattern * rng.standard_normal(pattern.shape)) @ C
        moved = np.linalg.eigvals(A + move * (size / (np.abs(move).max() or 1.0)))
        modes = [
            value
            for value in modes
            if np.abs(moved - value).min() < 1e-13 * max(1, abs(value)) * len(A)
        ]
    return complex(max(modes, key=abs)) if modes else None
