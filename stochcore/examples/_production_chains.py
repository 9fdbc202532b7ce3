"""The Markov chains of Higle and Kempf (2011, 14.3): items on a line, and orders that change before they are due."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._types import Floats

_STEPS = np.arange(-2, 3)
_OBSERVED = (0.025, 0.075, 0.8, 0.075, 0.025)  # their Tables 14.1 and 14.2
_LOG_STEP = 0.05  # of an order's quantity

# Fitting a line. The likelihood is symmetric in the stages, so a search starts from unequal probabilities, tilted by
# these shares and kept off the bounds. More starts are slower, and less likely to end at a local optimum.
_TILTS, _START_RANGE = (0.05, 0.6), (0.01, 0.99)
_LEAST_ADVANCE, _TINY = 1e-4, 1e-300  # they keep the logarithm of the likelihood finite
_FIT_TOL = 1e-13  # the likelihood is flat where stages are alike, so a rougher search would stop early


@dataclass(frozen=True, kw_only=True)
class ProductionLine:
    """Stages that an item passes in turn. The default values are our own.

    Attributes:
        advance: For each stage, the probability of leaving it in a period.
        line_yield: The probability of surviving when it leaves a stage.
        die_yield: The probability that a finished item works.
    """

    advance: tuple[float, ...] = (0.9, 0.7, 0.8)
    line_yield: float = 0.99
    die_yield: float = 0.9

    def __post_init__(self) -> None:
        probabilities = _checks.real_array("advance", self.advance)
        every = np.append(probabilities, _checks.real_array("the yields", [self.line_yield, self.die_yield]))
        if probabilities.ndim != 1 or not len(probabilities) or every.min() <= 0 or every.max() > 1:
            raise InputError("advance needs a probability for each stage, and these and the yields must lie in (0, 1]")
        object.__setattr__(self, "advance", tuple(probabilities.tolist()))

    @property
    def transitions(self) -> Floats:
        """Between the stages, then "finished" and "lost"."""
        advance = np.array(self.advance)
        matrix = np.diag(np.append(1 - advance, [1, 1])) + np.diag(np.append(self.line_yield * advance, 0), 1)
        matrix[:-2, -1] = (1 - self.line_yield) * advance
        return matrix

    def finished(self, periods: int) -> Floats:
        """The share of a release that is newly finished and works, after 0, 1, ... `periods` periods."""
        return self.die_yield * _first_arrivals(self.transitions, 0, len(self.advance), periods)

    def throughput(self, periods: int) -> Floats:
        """The probability that an item which is finished took 0, 1, ... `periods` periods."""
        return replace(self, line_yield=1, die_yield=1).finished(periods)

    def fitted(self, counts: ArrayLike) -> ProductionLine:
        """The likeliest line of as many stages, if `counts[t]` lots took t periods.

        Times say nothing of the yields, which are kept, or of the stages' order: the slowest comes first.
        """
        from scipy.optimize import minimize

        seen, stages = _checks.real_array("counts", counts), len(self.advance)
        if seen.ndim != 1 or seen.min(initial=0) < 0 or not seen.any():
            raise InputError("counts must be a histogram: numbers of at least 0, for the times from 0 on")
        for time in np.flatnonzero(seen[:stages]).tolist():
            raise InputError(f"counts has lots that took {time} periods, but a line of {stages} stages needs {stages}")

        def misfit(advance: Floats) -> float:
            probabilities = replace(self, advance=tuple(advance.clip(_LEAST_ADVANCE, 1))).throughput(len(seen) - 1)
            return float(-seen @ np.log(probabilities + _TINY) / seen.sum())

        even = stages * seen.sum() / (seen @ np.arange(len(seen)))
        starts = [(even * np.linspace(1 - tilt, 1 + tilt, stages)).clip(*_START_RANGE) for tilt in _TILTS]
        fits = [minimize(misfit, start, bounds=[(_LEAST_ADVANCE, 1)] * stages, tol=_FIT_TOL) for start in starts]
        return replace(self, advance=tuple(np.sort(min(fits, key=lambda fit: fit.fun).x)))


@dataclass(frozen=True, kw_only=True)
class Orders:
    """Orders whose due date and quantity may change in every period.

    The default probabilities are those of Higle and Kempf (2011, Tables 14.1 and 14.2).

    Attributes:
        lead: The periods from an order's first signal to its first due date.
        shifts: The probabilities that the due date moves by -2, -1, 0, 1 and 2 periods.
        changes: The probabilities that the quantity's logarithm moves by -0.1, -0.05, 0, 0.05 and 0.1.
    """

    lead: int = 10
    shifts: tuple[float, ...] = _OBSERVED
    changes: tuple[float, ...] = _OBSERVED

    def __post_init__(self) -> None:
        _checks.whole("lead", self.lead)
        for name in ("shifts", "changes"):
            object.__setattr__(self, name, tuple(_checks.probabilities_of(name, getattr(self, name), 5).tolist()))

    def transitions(self, longest: int) -> Floats:
        """Between the periods left, from 0 (due) to `longest`. An order that would be later stays at that."""
        matrix, left = np.zeros((_checks.whole("longest", longest) + 1,) * 2), np.arange(1, longest + 1)[:, None]
        np.add.at(matrix, (left, (left - 1 + _STEPS).clip(0, longest)), np.tile(self.shifts, (longest, 1)))
        matrix[0, 0] = 1
        return matrix

    def due_dates(self, periods: int) -> Floats:
        """The probability that a new order falls due after 0, 1, ... `periods` periods."""
        return _first_arrivals(
            self.transitions(self.lead + _checks.whole("periods", periods, 0)), self.lead, 0, periods
        )

    def multipliers(self, periods: int) -> tuple[Floats, Floats]:
        """The ratios of an order's last quantity to its first, and the probability of each within `periods`."""
        due, walk, probabilities = self.due_dates(periods), np.ones(1), np.zeros(4 * periods + 1)
        for t, probability in enumerate(due):
            probabilities += probability * np.pad(walk, 2 * (periods - t))
            walk = np.convolve(walk, self.changes)
        return np.exp(_LOG_STEP * np.arange(-2 * periods, 2 * periods + 1)), probabilities


def next_period(orders: Orders, rng: np.random.Generator, left: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """Draw the periods left and the quantities, one period on, of orders that are not yet due."""
    shifts = rng.choice(_STEPS, left.shape, p=orders.shifts)
    changes = rng.choice(_STEPS, left.shape, p=orders.changes)
    return (left - 1 + shifts).clip(0), sizes * np.exp(_LOG_STEP * changes)


def _first_arrivals(matrix: Floats, start: int, end: int, periods: Any) -> Floats:
    """The probability that a chain from `start` first reaches `end` after 0, 1, ... `periods` steps."""
    where, arrived = np.eye(len(matrix))[start], [0.0]
    for _ in range(_checks.whole("periods", periods, 0)):
        where = where @ matrix
        arrived.append(where[end])
        where[end] = 0
    return np.array(arrived)
