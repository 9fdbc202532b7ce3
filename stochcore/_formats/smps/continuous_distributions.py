"""The continuous distributions of SMPS, to and from `scipy.stats`."""

import math
from typing import Any

import numpy as np

from stochcore._errors import NotApplicableError
from stochcore._problem.product_distribution import Drawn, Lognormal, Marginal
from stochcore._problem.requirements import ADVICE
from stochcore._problem.scipy_distributions import parameters_of

NAMES = ("UNIFORM", "NORMAL", "GAMMA", "BETA", "LOGNORM")

_LARGEST_LOGARITHM = 700  # the exponential of a little more overflows
_FAR_DEVIATIONS = 9  # no normal draw is further than this from its mean


def from_parameters(name: str, first: float, second: float) -> Any:
    """The frozen distribution. Raises ValueError with the reason if the parameters do not make one."""
    from scipy import stats  # slow to import, so only on demand

    if name == "UNIFORM":
        if not first < second:
            raise ValueError("the low end of UNIFORM must be below the high end")
        return stats.uniform(first, second - first)
    if name in ("NORMAL", "LOGNORM"):
        if second <= 0:
            raise ValueError(f"the variance of {name} must be positive")
        if name == "NORMAL":
            return stats.norm(first, math.sqrt(second))
        if abs(first) + _FAR_DEVIATIONS * math.sqrt(second) > _LARGEST_LOGARITHM:
            raise ValueError("LOGNORM takes the mean and variance of the logarithm, and these overflow")
        return stats.lognorm(math.sqrt(second), 0.0, math.exp(first))
    if min(first, second) <= 0:
        raise ValueError(f"both parameters of {name} must be positive")
    return stats.gamma(second, 0.0, first) if name == "GAMMA" else stats.beta(first, second)


def point_mass(name: str, first: float, second: float) -> float | None:
    """The single value of a distribution with no spread, else None."""
    if (name == "UNIFORM" and first == second) or (name == "NORMAL" and second == 0):
        return first
    return math.exp(first) if name == "LOGNORM" and second == 0 and first < _LARGEST_LOGARITHM else None


def to_parameters(block: Marginal | Lognormal | Drawn) -> list[tuple[str, float, float]]:
    """The SMPS name and parameters of each component. Raises NotApplicableError if SMPS has no such distribution."""
    what = "a user's sampler" if isinstance(block, Drawn) else "a multivariate lognormal distribution"
    if isinstance(block, Marginal):
        from scipy import stats

        family = getattr(block.distribution, "dist", block.distribution)
        name = str(getattr(family, "name", ""))
        name = name if type(family) is type(getattr(stats, name, None)) else ""
        what = f"the distribution scipy.stats.{name}" if name else "this SciPy distribution"
        if name in ("uniform", "norm", "lognorm", "gamma", "expon", "beta"):
            given = parameters_of(block.distribution).values()
            columns = (np.broadcast_to(values, block.shape).ravel().tolist() for values in given)
            found = [_standard(name, shapes, low, scale) for *shapes, low, scale in zip(*columns, strict=True)]
            if None not in found:
                return [parameters for parameters in found if parameters]
            what += " with this loc or scale"
    raise NotApplicableError(f"SMPS cannot hold {block.name!r}, which has {what}; {ADVICE}")


def _standard(name: str, shapes: list[float], low: float, scale: float) -> tuple[str, float, float] | None:
    """The SMPS name and parameters of one SciPy component, or None if SMPS cannot shift or scale it so."""
    if name in ("uniform", "norm"):
        return ("UNIFORM", low, low + scale) if name == "uniform" else ("NORMAL", low, scale**2)
    if low != 0 or (name == "beta" and scale != 1):
        return None
    if name == "lognorm":
        return "LOGNORM", math.log(scale), shapes[0] ** 2
    return ("BETA", shapes[0], shapes[1]) if name == "beta" else ("GAMMA", scale, shapes[0] if shapes else 1.0)
