"""Fresh scenarios at one decision. They are drawn, solved and forgotten batch by batch."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from stochcore._problem.laws import Law
from stochcore._problem.sampling import Purpose, stream
from stochcore._recourse.engine import Engine, Lane
from stochcore._statistics import Moments
from stochcore._types import Floats
from stochcore.kernels._resolver import INFEASIBLE, UNBOUNDED

_LEAST_BATCHES = 32  # so that the batch means of dependent points give a usable interval
_BATCH_NUMBERS = 2**17
_PILOT = 256
_MOST_FAILURES = 256


@dataclass(frozen=True)
class Costs:
    """A sample's costs. `moments` is over independent units: single draws, or else the means of batches."""

    count: int = 0
    total: float = 0.0
    moments: Moments = field(default_factory=Moments)
    infeasible: int = 0
    unbounded: int = 0
    trials: int = 0  # how many independent draws the sample is at least worth, for the chance of a rare event
    grain: float = 0.0  # over the batches, the sum of about what one component of one scenario can change in a total
    failures: tuple[Floats, ...] = ()  # some of the most infeasible outcomes

    def __add__(self, other: Costs) -> Costs:
        *sums, failures = (a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        return Costs(*(*sums, failures[:_MOST_FAILURES]))

    @property
    def mean(self) -> float:
        return math.inf if self.infeasible else -math.inf if self.unbounded else self.total / self.count

    def margin(self, risk: float, side: int) -> float:
        """Spread points make batches of a discrete law agree exactly but for a scenario or two, and that may have
        happened in none of them. So the margin is at least what such an unseen event could be worth.
        """
        if not math.isfinite(self.mean):
            return 0.0
        return max(self.moments.margin(risk, side), -math.log(risk) * self.grain / self.moments.count / self.count)


def _largest_batch(law: Law) -> int:
    size = max(min(_BATCH_NUMBERS // (law.dimension + 1), 2**14), 100)
    return size - size % (1000 if size >= 1000 else 100)


def in_whole_batches(count: int, law: Law) -> int:
    """At least `count`, such that the batches have a round size. Strata then line up with decimal probabilities."""
    largest = _largest_batch(law)
    if count >= _LEAST_BATCHES * largest:
        return -(-count // largest) * largest
    step = _LEAST_BATCHES * (1000 if count > 1000 * _LEAST_BATCHES else 100)
    return -(-count // step) * step


class Sample:
    """`count` scenarios that are fixed by the seed, the purpose and the position. Each batch has its own stream."""

    def __init__(
        self, engine: Engine, law: Law, count: int, sampler: str, seed: int, purpose: Purpose, *position: int
    ) -> None:
        self._engine, self._law, self._count, self._sampler = engine, law, count, sampler
        self._stream = partial(stream, seed, purpose, *position)
        self._batches = max(min(_LEAST_BATCHES, (count + 1) // 2), -(-count // _largest_batch(law)))
        self.solved = 0  # for a progress bar
        self.keeps = False  # whether `kept` gets each batch's costs
        self.kept: dict[int, Floats] = {}
        self.surcharge: Callable[[Floats, Floats], Floats] | None = None  # from the decision and the costs

    def costs(
        self, x: Floats, deadline: float = math.inf, tick: Callable[[], None] | None = None, lanes: int | None = None
    ) -> Costs:
        lanes = min(lanes or self._engine.default_lanes(self._count), self._batches)
        # A few extra draws, whose costs are not used, give every lane good bases to start from.
        pilot = self._law.draw(min(self._count // 32, _PILOT), "iid", self._stream(self._batches))
        work = partial(self._batches_of, lanes)
        parts = self._engine.map(x, work, lanes, keep=False, pilot=pilot, deadline=deadline, tick=tick)
        self.kept = {batch: costs for _, kept in parts for batch, costs in kept.items()}
        return sum((costs for costs, _ in parts), Costs())

    def _batches_of(self, lanes: int, number: int, lane: Lane) -> tuple[Costs, dict[int, Floats]]:
        kept: dict[int, Floats] = {}
        return sum((self._batch(batch, lane, kept) for batch in range(number, self._batches, lanes)), Costs()), kept

    def _batch(self, batch: int, lane: Lane, kept: dict[int, Floats]) -> Costs:
        count = self._count * (batch + 1) // self._batches - self._count * batch // self._batches
        outcomes = self._law.draw(count, self._sampler, self._stream(batch))
        solved = lane.solve(outcomes)
        self.solved += count
        if self.keeps:
            kept[batch] = solved.values
        independent = self._sampler == "iid"
        trials = count if independent else (count + 1) // 2 if self._sampler == "antithetic" else 1
        if solved.verdicts.any():
            failed, unbounded = np.flatnonzero(solved.verdicts == INFEASIBLE), int((solved.verdicts == UNBOUNDED).sum())
            worst = tuple(outcomes[failed[np.argsort(-solved.values[failed], kind="stable")[:8]]])
            return Costs(count, infeasible=len(failed), unbounded=unbounded, trials=trials, failures=worst)
        values = solved.values + (self.surcharge(self._engine.x, solved.values) if self.surcharge else 0)
        total = float(values.sum())
        units = values if independent else np.array([total / count])
        grain = 0.0 if independent or not self._law.tables else float(np.ptp(values)) / len(self._law.blocks)
        return Costs(count, total, Moments.of(units), trials=trials, grain=grain)
