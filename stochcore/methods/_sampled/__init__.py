"""What the methods that sample share: solving samples, judging a decision on fresh ones, and spending the effort."""

from stochcore._problem.requirements import Requirements

SAMPLING_NEEDS = Requirements(two_stages=True, continuous_recourse=True, normalized=True)
