"""Bounds from moments, which have no sampling error, and the margins that sampled cuts need."""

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
