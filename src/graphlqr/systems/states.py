"""Initial states: Gaussian of typical size, or from the user's covariance or samples."""

from dataclasses import replace

import numpy as np

from graphlqr.config import DataConfig
from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import dense, square_root
from graphlqr.seeds import Stream, generator
from graphlqr.systems.marginal import marginal_modes, projector
from graphlqr.systems.standard import outward, standard_form
from graphlqr.systems.system import System

FEWEST_TO_SPLIT = 10
"""With fewer samples or scenarios than this, training and tests share them all."""


def initial_states(
    system: System, data: DataConfig, seed: int, realization: int, split: Stream, *keys: int
) -> np.ndarray:
    """The states of one split, (count, *state_shape). Samples are split with no overlap.

    They are drawn in standard form, and so are the same states in any order and units.
    """
    sizes = {Stream.TEST: data.test, Stream.VALIDATION: data.validation, Stream.TRAIN: data.train}
    samples, (scaled, frame) = system.initial_samples, standard_form(system)
    if samples is not None and not system.is_linear_quadratic:
        pool = held_for(split, samples, data, seed, realization)
        states = drawn_from(pool, sizes[split], generator(seed, realization, split, *keys))
    elif samples is not None:
        if len(samples) < sum(sizes.values()):
            raise GraphlqrError(
                f"the system comes with {len(samples)} initial states, but data.train + "
                f"data.validation + data.test = {sum(sizes.values())}; lower those keys"
            )
        order = generator(seed, realization, Stream.TEST).permutation(len(samples))
        parts = np.split(order, np.cumsum(list(sizes.values())))
        states = samples[parts[list(sizes).index(split)]]
    else:
        rng = generator(seed, realization, split, *keys)
        states = rng.standard_normal((sizes[split], system.order))
        if system.scenarios is not None:
            # The standard form has left out the covariance.
            scaled = standard_form(replace(system, scenarios=None)).system
        if scaled.initial_covariance is not None:
            root = square_root(dense(scaled.initial_covariance))
            states = (states.reshape(-1, len(root)) @ root).reshape(states.shape)
        states = frame.x.outward(states)
    return admissible(system, states).reshape(len(states), *system.state_shape)


def held_for(
    split: Stream, samples: np.ndarray, data: DataConfig, seed: int, realization: int
) -> np.ndarray:
    """The samples or scenarios that one split may use. Training gets all that the others leave.

    Where there are too few for the counts in ``data``, tests and validation get a fifth each.
    """
    if len(samples) < FEWEST_TO_SPLIT:
        return samples
    counts = [data.test, data.validation]
    if sum(counts) >= len(samples):
        counts = [len(samples) // 5] * 2
    order = generator(seed, realization, Stream.TEST).permutation(len(samples))
    parts = np.split(order, np.cumsum(counts))
    return np.asarray(samples[parts[[Stream.TEST, Stream.VALIDATION, Stream.TRAIN].index(split)]])


def drawn_from(pool: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """None comes twice before all have come once."""
    return np.asarray(pool[np.resize(rng.permutation(len(pool)), count)])


def admissible(system: System, states: np.ndarray) -> np.ndarray:
    """The nearest flat states in which every conserved sum is zero."""
    conserved = marginal_modes(system).conserved
    return states @ projector(system, conserved).T if conserved.size else states


def second_moment(system: System) -> np.ndarray:
    """``E[x xᵀ]`` of an initial state, dense."""
    scaled, frame = standard_form(system)
    if (samples := scaled.initial_samples) is not None:
        moment = samples.T @ samples / len(samples)
    elif scaled.initial_covariance is None:
        moment = np.eye(system.order)
    else:
        covariance = dense(scaled.initial_covariance)
        moment = np.kron(np.eye(system.order // len(covariance)), covariance)
    return admissible(system, admissible(system, outward(moment, frame.x, frame.x.dual)).T)


def steady_noise(system: System) -> np.ndarray | None:
    """The covariance that each step adds to the state for ever, if any.

    That is the process noise and, in a problem with no end, unit noise through ``disturbance``.
    """
    parts = [] if system.process_noise is None else [np.diag(system.process_noise**2)]
    if system.disturbance is not None and system.span == np.inf:
        parts.append(system.disturbance @ system.disturbance.T)
    return admissible(system, admissible(system, np.sum(parts, axis=0)).T) if parts else None


def excitation(system: System) -> np.ndarray:
    """What a design works against: the initial state, and the noise of all the problem's steps."""
    noise = steady_noise(system)
    if noise is None:
        return second_moment(system)
    if system.span == np.inf:
        return noise
    return np.asarray(second_moment(system) + (system.span or 50) * noise)


def struck_by_disturbance(system: System) -> System:
    """Its initial states are what one step of unit white noise through ``disturbance`` leaves.

    Their expected cost over an unending run is the squared H2 norm.
    """
    if system.disturbance is None:
        return system
    moment = system.disturbance @ system.disturbance.T
    return replace(system, initial_covariance=moment, initial_samples=None)
