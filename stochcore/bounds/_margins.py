"""What to take off a master of sampled cuts for its value to be a lower bound (Dantzig and Infanger 2011)."""

import math
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._types import Floats
from stochcore.kernels import ordered_normal_sums
from stochcore.kernels._arrays import numbers

# Multipliers may be rounded, or carry a solver's tolerance. More slack would accept duals that are simply wrong.
_SUM_SLACK, _SIGN_SLACK = 0.01, 1e-7


def worst_case_margin(multipliers: ArrayLike, *, sigma: float, samples: int, confidence: float = 0.95) -> float:
    """The `confidence` quantile of the largest sampling error among the cuts.

    This is the worst-case margin of Dantzig and Infanger (2011).

    Args:
        multipliers: The master's dual for every cut that was drawn, zeros included; or just the number of cuts.
        sigma: The standard deviation of one scenario's second-stage cost at the optimum.
        samples: The number of independent scenarios in each cut.
        confidence: The probability that the master's value less the margin is below the optimum.
    """
    from scipy.special import ndtri_exp

    cuts = _checks.whole("cuts", multipliers) if isinstance(multipliers, Integral) else len(_weights(multipliers))
    quantile = float(ndtri_exp(math.log(_checks.probability("confidence", confidence)) / cuts))
    return quantile * _standard_error(sigma, samples)


def conservative_margin(
    multipliers: ArrayLike, *, sigma: float, samples: int, confidence: float = 0.95, draws: int = 100_000, seed: int = 0
) -> float:
    """The `confidence` quantile of the errors' sum when the largest multiplier meets the largest error, and so on.

    This is the conservative margin of Dantzig and Infanger (2011). It is smaller than the worst case, and assumes that
    the ordered multipliers are independent of the ordered errors. The quantile is taken from `draws` Monte Carlo draws.
    The other arguments are those of `worst_case_margin`.
    """
    scale, confidence = _standard_error(sigma, samples), _checks.probability("confidence", confidence)
    sums = ordered_normal_sums(-np.sort(-_weights(multipliers)), draws=draws, seed=seed)
    rank = math.ceil(confidence * len(sums)) - 1
    sums.partition(rank)
    return float(sums[rank]) * scale


def _weights(multipliers: ArrayLike) -> Floats:
    weights = numbers("multipliers", multipliers, (None,))
    if abs(weights.sum() - 1) > _SUM_SLACK or weights.min() < -_SIGN_SLACK:
        raise InputError(f"multipliers must be non-negative and sum to 1; these sum to {weights.sum():.6g}")
    return weights.clip(0) / weights.clip(0).sum()


def _standard_error(sigma: float, samples: int) -> float:
    return _checks.non_negative("sigma", sigma) / math.sqrt(_checks.whole("samples", samples))
