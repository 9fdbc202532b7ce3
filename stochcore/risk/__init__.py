"""Risk measures, for `Problem.with_risk`."""

from stochcore.risk._measures import MeanCVaR, Measure

__all__ = ["MeanCVaR", "Measure"]
