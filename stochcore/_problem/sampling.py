"""Random streams, and the four ways to spread points over the unit cube."""

from enum import IntEnum

import numpy as np

from stochcore._errors import InputError
from stochcore._limits import require_room
from stochcore._types import Floats

SAMPLERS = ("iid", "lhs", "sobol", "antithetic")


class Purpose(IntEnum):
    """What draws are for. Streams of different purposes share no draws, whatever the seed."""

    SAMPLE = 0
    SOLVE = 1
    EVALUATE = 2
    ASSESS = 3


def stream(seed: int, purpose: Purpose, *position: int) -> np.random.Generator:
    """The generator for one purpose and position (a stage, a chunk, a replication)."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(purpose), *position)))


def uniforms(sampler: str, count: int, dimension: int, generator: np.random.Generator) -> Floats:
    """`count` points in the unit cube, each uniform on it. Antithetic pairs are neighbors."""
    require_room(count * dimension, f"a sample of {count:,} outcomes")
    if sampler == "iid" or dimension == 0:
        return generator.random((count, dimension))
    if sampler == "antithetic":
        half = generator.random(((count + 1) // 2, dimension))
        return np.stack([half, 1 - half], axis=1).reshape(-1, dimension)[:count]

    from scipy.stats import qmc  # slow to import, so only on demand

    if sampler == "lhs":
        return np.ascontiguousarray(qmc.LatinHypercube(dimension, rng=generator).random(count))
    if dimension > qmc.Sobol.MAXDIM:
        raise InputError(f"Sobol points have at most {qmc.Sobol.MAXDIM} dimensions, not {dimension}; use 'lhs'")
    engine = qmc.Sobol(dimension, rng=generator)
    return engine.random_base2((count - 1).bit_length())[:count]
