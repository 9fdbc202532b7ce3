"""Bounds from moments, which have no sampling error, and the margins that sampled cuts need.

Each bound takes a `subject` and what it is `given`: a two-stage problem and a decision, or a function and a
distribution. Without a decision, only the measures are of use. A function gets one outcome at a time, and is taken to
be convex in it, but for the places listed in `concave` (or all, if that is true).

Edirisinghe (2011) is chapter 6, and Dantzig and Infanger (2011) chapter 2, of Infanger (ed.), Stochastic Programming:
The State of the Art, Springer.
"""

from stochcore.bounds._margins import conservative_margin, worst_case_margin
from stochcore.bounds._moments import (
    bernstein,
    cross_moment,
    dokov_morton,
    edirisinghe_ziemba,
    edmundson_madansky,
    first_moment,
    jensen,
    joint_moment,
    mean_covariance,
)
from stochcore.bounds._subject import DiscreteMeasure, MomentBounds

__all__ = [
    "DiscreteMeasure",
    "MomentBounds",
    "bernstein",
    "conservative_margin",
    "cross_moment",
    "dokov_morton",
    "edirisinghe_ziemba",
    "edmundson_madansky",
    "first_moment",
    "jensen",
    "joint_moment",
    "mean_covariance",
    "worst_case_margin",
]
