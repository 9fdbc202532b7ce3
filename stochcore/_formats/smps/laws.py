"""The continuous laws of SMPS, to and from `scipy.stats`."""

import math
from typing import Any

NAMES = ("UNIFORM", "NORMAL", "GAMMA", "BETA", "LOGNORM")


def from_parameters(name: str, first: float, second: float) -> Any:
    """The frozen law. Raises ValueError with the reason if the parameters do not make one."""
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
        if abs(first) + 9 * math.sqrt(second) > 700:
            raise ValueError("LOGNORM takes the mean and variance of the logarithm, and these overflow")
        return stats.lognorm(math.sqrt(second), 0.0, math.exp(first))
    if min(first, second) <= 0:
        raise ValueError(f"both parameters of {name} must be positive")
    return stats.gamma(second, 0.0, first) if name == "GAMMA" else stats.beta(first, second)


def point_mass(name: str, first: float, second: float) -> float | None:
    """The single value of a law with no spread, else None."""
    if (name == "UNIFORM" and first == second) or (name == "NORMAL" and second == 0):
        return first
    return math.exp(first) if name == "LOGNORM" and second == 0 and first < 700 else None


def to_parameters(law: Any) -> tuple[str, float, float]:
    """The name and parameters of a law that `from_parameters` made."""
    name, args = law.dist.name, law.args
    if name == "uniform":
        return "UNIFORM", args[0], args[0] + args[1]
    if name == "norm":
        return "NORMAL", args[0], args[1] ** 2
    if name == "lognorm":
        return "LOGNORM", math.log(args[2]), args[0] ** 2
    return ("GAMMA", args[2], args[0]) if name == "gamma" else ("BETA", args[0], args[1])
