"""Monte Carlo draws of weighted sums of normal order statistics."""

import numpy as np
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._types import Floats
from stochcore.kernels._arrays import numbers
from stochcore.kernels._ordered import add_up

_BATCH = 2**14  # exponentials drawn at a time; more take fewer calls, but fall out of the cache


def ordered_normal_sums(weights: ArrayLike, *, draws: int, seed: int = 0) -> Floats:
    """Independent draws of `weights @ z`, where z holds as many standard normals, sorted from the largest down.

    Order statistics past the last nonzero weight are never drawn. Each is accurate to about 1e-5.
    """
    given = numbers("weights", weights, (None,))
    used = np.trim_zeros(given, "b")
    generator = np.random.Generator(np.random.SFC64(_checks.whole("seed", seed, 0)))
    sums = np.empty(_checks.held("draws", draws))
    size = _BATCH // (len(used) + 1) + 1
    for start in range(0, len(sums), size):
        part = sums[start : start + size]
        add_up(generator.standard_exponential((len(part), len(used))), used, len(given), part)
    return sums
