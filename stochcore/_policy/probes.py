"""Where to evaluate a user's functions, so that a change in them shows. No large distribution is ever listed."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from stochcore._policy.sketch import levels, scrambled
from stochcore._problem.covariance_roots import CanonicalGenerator
from stochcore._problem.linear import INFINITE
from stochcore._problem.product_distribution import Block, Drawn, Lognormal, Marginal, Table
from stochcore._problem.stage_dependence import Chain, CurvedComponents
from stochcore._types import Bools, Floats, Ints

# More probes notice smaller changes in a function, and make each fingerprint slower. Every number in this module is
# part of the stored format: with another value, saved files would no longer match.
_POINTS, _DRAWS = 2048, 16384  # for each block or curve, and for each sampling function
_FEW_POINTS = 12  # for a distribution that has to search for each quantile, and the least for a very wide one
_NUMBERS = 2**18  # about the most in all the points for one block
_MOST_LISTED = 2**17  # numbers in all paths together, for a curve to get every one
_MOST_PATH_NUMBERS = 2**23  # in the paths that are made up otherwise
_TAILS = 2.0 ** -np.array([13, 16, 20, 24, 28])  # the probabilities beyond the far quantiles
_RAREST_BITS = 40  # a sampling function is led into events with a probability down to 2**-40
_LOSS_COUNTS = (2, 7, 200)  # the sizes of the samples with uneven probabilities on which a risk measure is tried
_LOSS_SCALES = (2.0**-10, 1.0, 2.0**10, 2.0**20)  # and the scales of those with even ones


def attempt(function: Callable[..., Any], *arguments: Any) -> Floats | None:
    """Call a user's function, or return None if it fails. The problem itself may never reach such a probe."""
    try:
        with np.errstate(all="ignore"):
            return np.asarray(function(*arguments), dtype=float)
    except Exception:
        return None


class ProbeOutcomes(NamedTuple):
    """Some outcomes of a block, one a row. The far ones are in its tails, where fewer digits are right."""

    usual: Floats
    far: Floats


class Probes:
    """Finds outcomes of blocks to probe with. Those of a distribution that many stages share are worked out once."""

    def __init__(self) -> None:
        self._known: dict[tuple[Any, ...], ProbeOutcomes] = {}

    def of(self, block: Block) -> ProbeOutcomes:
        if isinstance(block, Table):
            return ProbeOutcomes(block.values, block.values[:0])
        if isinstance(block, Drawn):
            key: tuple[Any, ...] = (id(block.draw),)
        else:
            key = (id(block.distribution), block.shape) if isinstance(block, Marginal) else (id(block.root),)
        if key not in self._known:
            self._known[key] = _draws(block) if isinstance(block, Drawn) else _quantiles(block)
        return self._known[key]

    def arguments(self, chain: Chain) -> Iterator[tuple[CurvedComponents, list[Floats]]]:
        """For each curve, tables of arguments: the usual ones first, then far ones, and then a grid over them all."""
        plain = replace(chain, curves=())
        if plain.nodes[-1] * (sum(plain.dimensions) + 1) <= _MOST_LISTED:
            tables, columns = [plain.tree().outcomes(0, int(plain.nodes[-1]))[0]], np.arange(sum(plain.dimensions))
        else:
            columns = np.flatnonzero(_needed_by_curves(chain))
            tables = self._paths(plain, columns)
        for curve in chain.curves:
            own = [table[:, columns.searchsorted(curve.components)] for table in tables]
            low, high = np.vstack(own).min(axis=0), np.vstack(own).max(axis=0)
            count = _count(_POINTS, len(low))
            yield curve, [*own, low + (high - low) * (np.arange(count)[:, None] + 0.5) / count]

    def _paths(self, chain: Chain, columns: Ints) -> list[Floats]:
        """Some columns of paths that take table rows and Markov states regardless of probability, and their ranges."""
        noise, sources = chain.noise.joint, list[tuple[int, ProbeOutcomes]]()
        for start, stop, block in zip(noise.positions, noise.positions[1:], noise.blocks, strict=False):
            if columns.searchsorted(start) < columns.searchsorted(stop):
                sources.append((start, self.of(block)))
        sources += [
            (span.start, ProbeOutcomes(own, own[:0])) for span, own in zip(chain.spans, chain.states, strict=True)
        ]
        longest = max(len(outcomes.usual) for _, outcomes in sources)
        count = max(min(max(longest, _POINTS), _MOST_PATH_NUMBERS // len(columns)), _FEW_POINTS)
        usual, ends = np.zeros((count, len(columns))), np.zeros((2, len(columns)))
        for number, (start, outcomes) in enumerate(sources):
            span = slice(*columns.searchsorted([start, start + outcomes.usual.shape[1]]))
            own, far = (part[:, columns[span] - start] for part in outcomes)
            rows = scrambled(number * count, count).argsort() % len(own) if len(own) > 1 else np.zeros(1, np.int64)
            usual[:, span] += own[rows]
            ends[:, span] += [np.vstack([own, far]).min(axis=0), np.vstack([own, far]).max(axis=0)]
        for span in chain.spans if chain.lags.nnz else ():
            own_span = slice(*columns.searchsorted([span.start, span.stop]))
            lags = chain.lags[columns[own_span]][:, columns]
            used = np.unique(lags.indices)
            lags = lags[:, used]
            usual[:, own_span] += usual[:, used] @ lags.T
            middle, reach = lags @ ends[:, used].mean(axis=0), abs(lags) @ np.ptp(ends[:, used], axis=0) / 2
            ends[:, own_span] += [middle - reach, middle + reach]
        return [usual, ends]


def _needed_by_curves(chain: Chain) -> Bools:
    """The curves' components, and all that lags lead to them from."""
    needed, lags = np.zeros(sum(chain.dimensions), dtype=bool), chain.lags.tocoo()
    needed[np.concatenate([curve.components for curve in chain.curves])] = True
    while not needed[sources := lags.col[needed[lags.row]]].all():
        needed[sources] = True
    return needed


def _count(wanted: int, dimension: int) -> int:
    return max(min(wanted, _NUMBERS // max(dimension, 1)), _FEW_POINTS)


def _quantiles(block: Marginal | Lognormal) -> ProbeOutcomes:
    """Probes from the quantile function: a Latin hypercube, and points far out in both tails."""
    searches = isinstance(block, Marginal) and _searches_for_quantiles(block.distribution)
    count = _FEW_POINTS if searches else _count(_POINTS, block.dimension)
    slices = levels(count, block.dimension).argsort(axis=0)  # a Latin hypercube
    tails = _TAILS[:1] if searches else _TAILS
    far = attempt(block.invert, np.append(tails, 1 - tails)[:, None].repeat(block.dimension, axis=1))
    # The points avoid round levels, at which the quantile of a discrete distribution jumps.
    usual = block.invert((slices + 0.25 + levels(count, 1) / 2) / count)
    return ProbeOutcomes(usual, usual[:0] if far is None else far[(np.abs(far) < INFINITE).all(axis=1)])


def _searches_for_quantiles(distribution: Any) -> bool:
    """Whether SciPy has no formula for the quantiles, and so runs a slow search for each one."""
    from scipy import stats  # slow to import, so only on demand

    own = getattr(type(getattr(distribution, "dist", distribution)), "_ppf", None)
    return own is not None and own in (stats.rv_continuous._ppf, stats.rv_discrete._ppf)


def _draws(block: Drawn) -> ProbeOutcomes:
    """Probes from a sampling function, at fixed seeds.

    If it also has randomness of its own, it can be known only by the pilot draws that it gave at first.
    """
    first, again = (attempt(block.draw, np.random.default_rng(1), _FEW_POINTS) for _ in range(2))
    usual = attempt(block.draw, np.random.default_rng(2), _count(_DRAWS, block.dimension))
    if first is None or again is None or usual is None or not np.array_equal(first, again):
        return ProbeOutcomes(block.pilot, block.pilot[:0])
    far = attempt(block.draw, _TailGenerator(np.random.PCG64(3)), _count(_POINTS, block.dimension))
    return ProbeOutcomes(usual, usual[:0] if far is None else far)


class _TailGenerator(CanonicalGenerator):
    """Half of its uniform numbers are very near 0 or 1, so that `random(n) < p` and `choice` show their rare cases."""

    def random(self, size: Any = None, *more: Any, **options: Any) -> Any:
        if more or options:
            return super().random(size, *more, **options)
        plain, side = super().random(size), self.integers(4, size=size)
        small = np.ldexp(0.5 + plain / 2, -self.integers(_RAREST_BITS, size=size))
        return np.where(side == 0, small, np.where(side == 1, 1 - small, plain))[()]

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        shape = np.broadcast_shapes(np.shape(low), np.shape(high)) if size is None else size
        return low + np.subtract(high, low) * self.random(shape)


def loss_samples() -> Iterator[tuple[Floats, Floats]]:
    """Losses and their probabilities: few and many, at several scales, and with tails of every size at either end."""
    halves = np.ldexp(1.0, -np.minimum(np.arange(1, _RAREST_BITS + 2), _RAREST_BITS))
    rising = np.arange(len(halves)) + levels(len(halves))
    yield from ((sign * rising, halves) for sign in (1, -1))
    for count in _LOSS_COUNTS:
        probabilities = levels(count, start=count)
        yield levels(count) * count, probabilities / probabilities.sum()
    for scale in _LOSS_SCALES:
        yield scale * (levels(len(halves)) - 0.25), np.full(len(halves), 1 / len(halves))
