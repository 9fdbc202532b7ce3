"""The time that SDDP holds back before a time limit, so that its last policy can still be evaluated."""

import contextlib
import math
import time
from collections.abc import Iterator

from stochcore.methods._multistage.training import Training

# A larger reserve takes time from training, and a smaller one risks ending with no upper bound.
_SAFETY = 1.5  # the factor on the time that an evaluation is expected to take
_LEAST_SHARE, _MOST_SHARE = 0.02, 0.4  # of the whole time limit


class TimeReserve:
    """The only part of SDDP's training that reads a clock. Without a time limit it has no effect."""

    def __init__(self, training: Training) -> None:
        self._training = training
        self._started, self._limit = time.monotonic(), training.run.deadline
        self._pace = 0.0  # the seconds for a unit of work in the last evaluation

    def hold_back(self, evaluation_work: float, work_done: float) -> None:
        """Move the run's deadline forward by the time that an evaluation with so much work is likely to need."""
        self._training.set_deadline(self._limit - self._seconds_for(evaluation_work, work_done))

    def release(self) -> None:
        """Give the run its whole time again."""
        self._training.run.deadline = self._limit

    @contextlib.contextmanager
    def timing(self, work: float) -> Iterator[None]:
        """Learn the pace from an evaluation with so much work."""
        began = time.monotonic()
        yield
        self._pace = (time.monotonic() - began) / work

    def _seconds_for(self, work: float, work_done: float) -> float:
        if self._limit == math.inf:
            return 0.0
        training_pace = (time.monotonic() - self._started) / work_done if work_done else math.inf
        needed, whole = _SAFETY * work * (self._pace or training_pace), self._limit - self._started
        return min(needed + _LEAST_SHARE * whole, _MOST_SHARE * whole)
