"""What the methods that sample share: solving samples, evaluating a decision on fresh ones, and allotting effort."""

from stochcore._problem.requirements import Requirements

SAMPLING_NEEDS = Requirements(two_stages=True, continuous_recourse=True, normalized=True)
