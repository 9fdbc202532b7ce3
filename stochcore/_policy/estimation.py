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
"""A stratified sample has this many batches, whose weighted means are its independent units."""


@dataclass(frozen=True)
class PathEstimate:
    """`units` are independent and have the true mean. `reach` is what a path unlike any that was drawn might add."""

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
        return max(Moments.of(self.units).margin(risk, side), unseen_margin(self.reach, self.paths, risk))


def draws_of(strata: Strata, count: int, generator: np.random.Generator, most: int) -> list[Draw]:
    """About `count` paths, in batches of at most `most`. They are stratified if they are enough for that."""
    batches = max(min(BATCHES, count // (strata.least_count or 1)), -(-count // most))
    if not strata or batches < BATCHES // 4:
        return [
            strata.draw(size, "iid", generator, stratified=False)
            for size in np.diff([*range(0, count, most), count]).tolist()
        ]
    return [strata.draw(-(-count // batches), "iid", generator, phase, batches) for phase in phases(batches, generator)]


def in_few_calls(draws: list[Draw], costs: Callable[[Floats], Floats], most: int) -> list[Floats]:
    """The costs at each batch's points, along the last axis. A call pays for each stage, so small batches share one."""
    together, found = max(most // len(draws[0].points), 1), []
    for start in range(0, len(draws), together):
        points = [drawn.points for drawn in draws[start : start + together]]
        found += np.split(costs(np.vstack(points)), np.cumsum([len(own) for own in points])[:-1], axis=-1)
    return found


def estimate_of(
    strata: Strata, draws: list[Draw], costs: list[Floats], level: float | None, unit: float
) -> PathEstimate:
    """`level` is how large a cost that nobody has seen may be taken to be, by default the mean; or else `unit`."""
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
