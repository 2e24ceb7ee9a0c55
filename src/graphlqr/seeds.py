"""Independent random streams that depend on the seed and the realization alone."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """What a stream is for. The values are part of every result: never renumber them."""

    SYSTEM = 0
    TRAIN = 1
    VALIDATION = 2
    TEST = 3
    WEIGHTS = 4
    BATCHES = 5
    PERTURBATION = 6
    OTHER_SYSTEM = 7
    FAMILY = 8
    TRAIN_NOISE = 9
    TEST_NOISE = 10
    LINKS = 11
    PACKETS = 12
    SCORE = 13
    IMITATION = 14
    DROPOUT = 15
    VALIDATION_NOISE = 16


def generator(seed: int, realization: int, stream: Stream, *keys: int) -> np.random.Generator:
    """The generator of one stream; ``keys`` split it further."""
    key = (realization, int(stream), *keys)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
