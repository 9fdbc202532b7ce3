"""Risk measures, for `Problem.with_risk`, and constraints on risk, for `Problem.with_limits`."""

from stochcore.risk._limits import Chance, CVaRLimit, IntegratedChance
from stochcore.risk._mean_risk import CVaR, ExcessProbability, ExpectedExcess, MeanRisk, Semideviation
from stochcore.risk._measures import MeanCVaR, Measure

__all__ = [
    "CVaR",
    "CVaRLimit",
    "Chance",
    "ExcessProbability",
    "ExpectedExcess",
    "IntegratedChance",
    "MeanCVaR",
    "MeanRisk",
    "Measure",
    "Semideviation",
]
