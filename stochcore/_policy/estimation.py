"""The mean cost of a policy along drawn paths, with margins that count the model's rare events."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stochcore._problem.strata import Draw, Leads, Strata, phases
from stochcore._statistics import Moments, reach_of, unseen_margin
from stochcore._types import Floats

BATCHES = 16
"""A stratified sample has this many batches, whose weighted means are its independent units.

More batches estimate the variance better, but leave each with fewer paths to cover the strata.
"""
_LEAST_BATCHES = BATCHES // 4  # with fewer, the interval from batch means would be wider than that of a plain sample


@dataclass(frozen=True)
class PathEstimate:
    """An estimate of a policy's mean cost.

    `units` are independent, and each has the true mean: they are single paths, or the weighted means of batches.
    `reach` is what a path unlike any that was drawn might add, and `unseen` is the listed probability that no path
    drew. `leads` are the combinations of rare events that cost most.
    """

    units: Floats
    paths: int
    spread: float  # the range of the ordinary paths' costs
    reach: float
    unseen: float
    leads: Leads
    failures: int = 0  # paths that met a stage with no solution

    @property
    def failed(self) -> bool:
        return self.failures > 0

    @property
    def mean(self) -> float:
        return float(self.units.mean())

    def margin(self, risk: float, side: int) -> float:
        """How far the true mean may be below (`side` -1) or above (1) the estimate, but for a probability `risk`."""
        return max(Moments.of(self.units).margin(risk, side), unseen_margin(self.reach, self.paths, risk))


def draws_of(strata: Strata, count: int, generator: np.random.Generator, most: int) -> list[Draw]:
    """About `count` paths, in batches of at most `most`. They are stratified if they are enough for that."""
    batches = max(min(BATCHES, count // (strata.least_count or 1)), -(-count // most))
    if not strata or batches < _LEAST_BATCHES:
        return [
            strata.draw(size, "iid", generator, stratified=False)
            for size in np.diff([*range(0, count, most), count]).tolist()
        ]
    return [strata.draw(-(-count // batches), "iid", generator, phase, batches) for phase in phases(batches, generator)]


def in_few_calls(draws: list[Draw], costs: Callable[[Floats], Floats], most: int) -> list[Floats]:
    """The costs at each batch's points, along the last axis.

    A call of `costs` has a fixed cost for each stage, so small batches share one, up to `most` paths.
    """
    together, found = max(most // len(draws[0].points), 1), []
    for start in range(0, len(draws), together):
        points = [drawn.points for drawn in draws[start : start + together]]
        found += np.split(costs(np.vstack(points)), np.cumsum([len(own) for own in points])[:-1], axis=-1)
    return found


def estimate_of(
    strata: Strata, draws: list[Draw], costs: list[Floats], level: float | None, unit: float
) -> PathEstimate:
    """Combine the costs of the batches in `draws` into an estimate.

    `level` is the size assumed for a cost that no path has shown. By default it is the mean, and `unit` stands in if
    that is zero.
    """
    ordinary = np.concatenate([own[: drawn.ordinary] for drawn, own in zip(draws, costs, strict=True)])
    total, units, leads = sum(map(len, costs)), ordinary, Leads()
    if len(draws[0].patterns):
        units = np.array(
            [math.inf if np.isinf(own).any() else drawn.weights @ own for drawn, own in zip(draws, costs, strict=True)]
        )
        for drawn, own in zip(draws, costs, strict=True):
            leads |= strata.leads_in(drawn, own)
    unseen = strata.unseen([strata.sightings(drawn, total) for drawn in draws], total)
    if np.isinf(units).any():
        return PathEstimate(units, total, 0.0, 0.0, unseen, leads, int(sum(np.isinf(own).sum() for own in costs)))
    spread = float(np.ptp(ordinary))
    reach = reach_of(level or float(ordinary.mean()), spread, unit)
    return PathEstimate(units, len(ordinary), spread, reach, unseen, leads)
