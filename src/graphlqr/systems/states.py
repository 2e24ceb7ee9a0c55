"""Initial states: standard normal, or from the user's covariance or samples."""

import numpy as np

from graphlqr.config import DataConfig
from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import dense, square_root
from graphlqr.seeds import Stream, generator
from graphlqr.systems.system import System


def initial_states(
    system: System, data: DataConfig, seed: int, realization: int, split: Stream, *keys: int
) -> np.ndarray:
    """The states of one split, (count, N, F). A user's samples are split with no overlap."""
    sizes = {Stream.TEST: data.test, Stream.VALIDATION: data.validation, Stream.TRAIN: data.train}
    shape = (sizes[split], system.nodes, system.states)
    samples = system.initial_samples
    if samples is not None:
        if len(samples) < sum(sizes.values()):
            raise GraphlqrError(
                f"the system comes with {len(samples)} initial states, but data.train + "
                f"data.validation + data.test = {sum(sizes.values())}; lower those keys"
            )
        order = generator(seed, realization, Stream.TEST).permutation(len(samples))
        parts = np.split(order, np.cumsum(list(sizes.values())))
        return np.asarray(samples[parts[list(sizes).index(split)]].reshape(shape))
    states = generator(seed, realization, split, *keys).standard_normal(shape)
    if system.initial_covariance is None:
        return states
    root = square_root(dense(system.initial_covariance))
    return np.asarray((states.reshape(-1, len(root)) @ root).reshape(shape))


def second_moment(system: System) -> np.ndarray:
    """``E[x xᵀ]`` of a Gaussian initial state, dense NF×NF."""
    if system.initial_covariance is None:
        return np.eye(system.order)
    covariance = dense(system.initial_covariance)
    return np.kron(np.eye(system.order // len(covariance)), covariance)
