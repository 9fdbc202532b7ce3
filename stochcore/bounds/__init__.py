"""Bounds on a stochastic program's optimum."""

from stochcore.bounds._margins import conservative_margin, worst_case_margin

__all__ = ["conservative_margin", "worst_case_margin"]
