"""Fresh scenarios at one decision. They are drawn, solved and forgotten batch by batch."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from stochcore._problem.process import Independent, Process
from stochcore._problem.sampling import Purpose, stream
from stochcore._recourse.engine import Engine, Lane
from stochcore._statistics import Moments
from stochcore._types import Floats
from stochcore.kernels._resolver import INFEASIBLE, UNBOUNDED

_LEAST_BATCHES = 32  # so that the batch means of dependent points give a usable interval
_BATCH_NUMBERS = 2**17
_PILOT = 256


@dataclass(frozen=True)
class Costs:
    """A sample's costs. `moments` is over independent units: single draws, or else the means of batches."""

    count: int = 0
    total: float = 0.0
    moments: Moments = field(default_factory=Moments)
    infeasible: int = 0
    unbounded: int = 0
    trials: int = 0  # how many independent draws the sample is at least worth, for the chance of a rare event

    def __add__(self, other: Costs) -> Costs:
        return Costs(*(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def mean(self) -> float:
        return math.inf if self.infeasible else -math.inf if self.unbounded else self.total / self.count


class Sample:
    """`count` scenarios that are fixed by the seed and the purpose. Each batch has a random stream of its own."""

    def __init__(self, engine: Engine, process: Process, count: int, sampler: str, seed: int, purpose: Purpose) -> None:
        assert isinstance(process, Independent)  # as every two-stage process is
        self._engine, self._law, self._count = engine, process.joint, count
        self._sampler, self._seed, self._purpose = sampler, seed, purpose
        size = max(min(_BATCH_NUMBERS // (self._law.dimension + 1), 2**14), 64)
        self._batches = max(min(_LEAST_BATCHES, (count + 1) // 2), -(-count // size))
        self.solved = 0  # for a progress bar

    def costs(self, x: Floats, deadline: float = math.inf, tick: Callable[[], None] | None = None) -> Costs:
        lanes = min(self._engine.default_lanes(self._count), self._batches)

        def work(number: int, lane: Lane) -> Costs:
            return sum((self._batch(batch, lane) for batch in range(number, self._batches, lanes)), Costs())

        # A few extra draws, whose costs are not used, give every lane good bases to start from.
        pilot = self._law.draw(min(self._count // 32, _PILOT), "iid", stream(self._seed, self._purpose, self._batches))
        return sum(self._engine.map(x, work, lanes, keep=False, pilot=pilot, deadline=deadline, tick=tick), Costs())

    def _batch(self, batch: int, lane: Lane) -> Costs:
        count = self._count * (batch + 1) // self._batches - self._count * batch // self._batches
        solved = lane.solve(self._law.draw(count, self._sampler, stream(self._seed, self._purpose, batch)))
        self.solved += count
        independent = self._sampler == "iid"
        trials = count if independent else (count + 1) // 2 if self._sampler == "antithetic" else 1
        if solved.verdicts.any():
            infeasible, unbounded = (int((solved.verdicts == verdict).sum()) for verdict in (INFEASIBLE, UNBOUNDED))
            return Costs(count, infeasible=infeasible, unbounded=unbounded, trials=trials)
        total = float(solved.values.sum())
        return Costs(
            count, total, Moments.of(solved.values if independent else np.array([total / count])), trials=trials
        )
