"""Samples that look for the rare events of a model, alone and in small combinations.

Outcomes are stratified by how many rare events they have: none, one, two, three, or more. Each stratum's probability is
known exactly, and each gets a good share of every sample however unlikely it is. A draw's weight is its likelihood
ratio over the sample's size, so a weighted mean is unbiased, and the weights add up to 1. A model without rare events
is sampled as it is.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stochcore._problem.event_patterns import MOST_EVENTS, Patterns
from stochcore._problem.product_distribution import ProductDistribution
from stochcore._problem.rare_events import Events
from stochcore._problem.sampling import uniforms
from stochcore._problem.stage_dependence import Chain, Process
from stochcore._types import Bools, Floats, Ints

_SIZES = (range(1, 2), range(2, 3), range(3, 4), range(4, MOST_EVENTS + 1))  # the events in each stratum's patterns
_MOST_LISTED = 50_000  # patterns of two or three events; a list covers them evenly, but more would take too long
_NEGLIGIBLE = 1e-15  # a stratum of less probability gets no draws

# Shares of a sample. Larger ones find costly rare outcomes sooner, but leave fewer draws for the ordinary ones.
_RARE_SHARE = 1 / 4  # what the strata of rare events get at least, divided evenly among them
_SINGLES_SHARE = 1 / 4  # what a stratum may take so that each of its patterns is drawn
_FOCUS_SHARE = 1 / 8  # what the patterns in focus get at least
_MOST_RARE_SHARE = 0.5  # what all of these get at most, unless their probability is higher

# Patterns that prove costly are put in focus. Admitting more guards against more of them, with fewer draws for each.
_MOST_FOCUS = 32  # patterns
_OUTSTANDING = 3.0  # how many times further from the ordinary cost than its peers a pattern in focus is
_LEAST_LEAD = 0.01  # of what the costliest pattern adds to the mean; one that adds less is not put in focus

_LEAP = 4.0  # patterns whose probabilities differ by a larger factor do not share a draw; less needs more draws
_OFTEN = 10  # times that plain draws meet a pattern on average, if it needs no stratum; fewer leave the mean too skewed
_COUNTED_CLOSELY = 10_000  # the same for a single event, whose frequency is then right to 1%; fewer widen the interval
_SURELY_SEEN = 30  # a row that a sample holds this often on average is not looked for in it, which saves time
_COUNT_ROUND_OFF = 1e-9  # is added to a number of draws before it is rounded down
_MASS_ROUND_OFF = 1e-11  # relative; a smaller unseen probability is what is left of a subtraction
_BELOW_ONE = 1 - 1e-16  # keeps the logarithm of a complement finite


class Draw(NamedTuple):
    """Points of the cube with their weights. The first `ordinary` weigh the same, and the rest have `patterns`."""

    points: Floats
    weights: Floats
    ordinary: int
    patterns: Ints


class Sightings(NamedTuple):
    """What a sample has met: patterns under the owner -1, and rows of long tables under their coordinates."""

    owners: Ints
    keys: Ints
    probabilities: Floats

    @staticmethod
    def joined(parts: Sequence[Sightings]) -> Sightings:
        """The union of several. The owner goes into a key's high bits, which tells rows of different tables apart."""
        empty = Sightings(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
        owners, keys, probabilities = map(np.concatenate, zip(empty, *parts, strict=True))
        first = np.unique(keys ^ (owners << 32), return_index=True)[1]
        return Sightings(owners[first], keys[first], probabilities[first])


Leads = dict[tuple[int, ...], float]
"""Patterns that have proved costly, with how much each adds to the mean."""


class _Listed:
    """A stratum whose patterns are in a list. If the draws are fewer, patterns of like probability share one."""

    def __init__(self, patterns: Ints, probabilities: Floats) -> None:
        order = np.argsort(probabilities, kind="stable")
        self.patterns, self.probabilities = patterns[order], probabilities[order]
        self.mass, self.number = float(probabilities.sum()), len(patterns)
        self._ends = np.append(0, self.probabilities.cumsum())
        self._groups: dict[int, tuple[Ints, Ints, Ints]] = {}

    def draw(self, count: int, phase: float, generator: np.random.Generator) -> tuple[Ints, Floats]:
        """The patterns of `count` draws and their weights, by systematic sampling within each group from `phase`."""
        if count not in self._groups:
            self._groups[count] = self._grouped(count)
        first, end, draws = self._groups[count]
        masses = np.add.reduceat(self.probabilities, first)
        group = np.arange(len(first)).repeat(draws)
        turn = np.arange(count) - (draws.cumsum() - draws)[group]
        levels = self._ends[first[group]] + masses[group] * (turn + phase) / draws[group]
        chosen = (self._ends.searchsorted(levels, "right") - 1).clip(first[group], end[group] - 1)
        return self.patterns[chosen], (masses / draws)[group]

    def _grouped(self, count: int) -> tuple[Ints, Ints, Ints]:
        """Each group's first pattern, its end and its number of draws.

        Half of the draws are dealt by probability, and half evenly.
        """
        each, shares = np.arange(self.number), self._ends[:-1] / self.mass
        if count >= self.number:
            starts = each + np.floor((count - self.number) * (shares + each / self.number) / 2 + _COUNT_ROUND_OFF)
        else:
            # A pattern that shared a group with far likelier ones would hardly ever be drawn.
            leaps = np.append(0, np.cumsum(self.probabilities[1:] > _LEAP * self.probabilities[:-1]))
            leaps = leaps.clip(max=count // 2)
            starts = leaps + np.floor((count - leaps[-1]) * (shares + each / self.number) / 2 + _COUNT_ROUND_OFF)
        starts, first = np.unique(starts.clip(max=count - 1).astype(np.int64), return_index=True)
        return first, np.append(first[1:], self.number), np.diff(starts, append=count)


class _Unlisted:
    """A stratum with too many patterns to list, from which they are drawn independently."""

    def __init__(self, patterns: Patterns, sizes: range) -> None:
        self._patterns, self._sizes = patterns, sizes
        self.mass, self.number = float(patterns.masses[sizes].sum()), math.inf

    def draw(self, count: int, phase: float, generator: np.random.Generator) -> tuple[Ints, Floats]:
        return self._patterns.drawn(self._sizes, count, generator), np.full(count, self.mass / count)


class Strata:
    """The stratified sampler of a distribution, or of the whole paths of a process.

    Its truth value is false if there are no rare events, or if `rare` is false.
    """

    def __init__(self, source: ProductDistribution | Process, rare: bool = True) -> None:
        self.events = events = Events(source if isinstance(source, ProductDistribution | Chain) else source.joint, rare)
        self._source = source
        self._long = (0, dict[int, tuple[Floats, Floats]]())  # the last argument and result of `_long_tables`
        self._patterns = patterns = Patterns(events)
        self.leads: Leads = {}
        self._whole: list[_Listed | _Unlisted] = []
        for sizes in (sizes for sizes in _SIZES if patterns.masses[sizes].sum() > _NEGLIGIBLE):
            if len(sizes) == 1 and (sizes[0] == 1 or patterns.numbers[sizes[0]] <= _MOST_LISTED):
                listed = patterns.listed(sizes[0])
                self._whole.append(_Listed(listed, patterns.probabilities(listed)))
            else:
                self._whole.append(_Unlisted(patterns, sizes))
        self._strata, self.rare_mass = self._whole, sum(stratum.mass for stratum in self._whole)

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker lists the patterns again, which is quicker than sending them."""
        return _rebuilt, (self._source, self.leads)

    def __bool__(self) -> bool:
        return bool(self._strata)

    def for_sample_of(self, total: int) -> Strata:
        """The sampler for `total` draws in all. It is the plain one, which is quicker, if no pattern is rare for them.

        That is so if every single event, pair and triple is listed, plain draws are sure to meet each of them, and
        they meet the single events often enough to count them closely.
        """
        small = self._whole[: len(_SIZES) - 1]
        if not small or not all(isinstance(own, _Listed) and own.probabilities[0] * total >= _OFTEN for own in small):
            return self
        singles = small[0]
        assert isinstance(singles, _Listed)
        return Strata(self._source, rare=False) if singles.probabilities[0] * total >= _COUNTED_CLOSELY else self

    @property
    def least_count(self) -> int:
        """The size of the smallest sample that is stratified."""
        return 2 * len(self._strata)

    @property
    def singles(self) -> int:
        """The number of rare events."""
        return len(self.events)

    def draw(
        self,
        count: int,
        sampler: str,
        generator: np.random.Generator,
        phase: float | None = None,
        batches: int = 1,
        stratified: bool = True,
    ) -> Draw:
        """One of `batches` samples. With phases spread evenly over [0, 1), they go through the patterns in turn.

        Each phase has to be uniform on that range, and by default it is drawn.
        """
        events = self.events
        if not (self and stratified) or count < self.least_count:
            points = uniforms(sampler, count, events.coordinates, generator)
            return Draw(points, np.full(count, 1 / max(count, 1)), count, np.empty((0, 1), np.int64))
        phase, counts = generator.random() if phase is None else phase, self._allotted(count, batches)
        parts = [stratum.draw(own, phase, generator) for stratum, own in zip(self._strata, counts, strict=True)]
        patterns, ordinary = _stacked([patterns for patterns, _ in parts]), count - sum(counts)
        # Each stratum has its own design, which spreads its draws over the other coordinates.
        designs = [uniforms(sampler, own, events.coordinates, generator) for own in (ordinary, *counts)]
        points = events.make_ordinary(np.vstack([designs[0], *map(generator.permutation, designs[1:])]))
        events.force(points[ordinary:], patterns, generator)
        weights = np.concatenate([np.full(ordinary, (1 - self.rare_mass) / ordinary), *(own for _, own in parts)])
        return Draw(points, weights, ordinary, patterns)

    def sample(
        self, count: int, sampler: str, generator: np.random.Generator, phase: float | None = None, batches: int = 1
    ) -> tuple[Floats, Floats]:
        """The outcomes of such a draw, and their weights."""
        drawn = self.draw(count, sampler, generator, phase, batches)
        return self.events.paths(drawn.points, generator)[0], drawn.weights

    def _allotted(self, count: int, batches: int) -> list[int]:
        """The draws of each stratum. Single events get enough for each to be met, as far as their share goes."""
        wanted = np.array([max(stratum.mass, _RARE_SHARE / len(self._whole)) * count for stratum in self._strata])
        wanted[0] = max(wanted[0], min(self._strata[0].number / min(batches, 2), _SINGLES_SHARE * count))
        if self.leads:
            wanted[-1] = max(wanted[-1], _FOCUS_SHARE * count, min(len(self.leads), _SINGLES_SHARE * count))
        room = max(count * max(self.rare_mass, _MOST_RARE_SHARE) - len(wanted), 0)
        extra = (wanted - 1).clip(min=0)
        return (1 + np.floor(extra * min(room / (extra.sum() or 1), 1) + _COUNT_ROUND_OFF)).astype(int).tolist()

    def is_ordinary(self, points: Floats) -> Bools:
        """Which points of the cube have no rare event."""
        return self._patterns.at(points).max(axis=1) < 0

    def leads_in(self, drawn: Draw, costs: Floats) -> Leads:
        """The patterns whose costs stand out from those of the ordinary draws, and from those of the other patterns."""
        if not len(drawn.patterns) or not np.isfinite(costs).all():
            return {}
        usual = costs[: drawn.ordinary]
        excess, sizes = np.abs(costs[drawn.ordinary :] - usual.mean()), (drawn.patterns >= 0).sum(axis=1)
        peers = np.array([np.median(excess[sizes == k]) if (sizes == k).sum() > 2 else 0 for k in range(len(_SIZES))])
        listed = np.flatnonzero(sizes < len(_SIZES))
        far = listed[excess[listed] > _OUTSTANDING * np.maximum(peers[sizes[listed]], usual.std())]
        added = excess[far] * self._patterns.probabilities(drawn.patterns[far])
        best = np.argsort(added, kind="stable")[-_MOST_FOCUS:]
        return {tuple(sorted(e for e in drawn.patterns[far[k]].tolist() if e >= 0)): float(added[k]) for k in best}

    def focused(self, leads: Leads) -> Strata:
        """A sampler in which the costliest patterns so far are a stratum of their own, so every sample has them."""
        listed = {own.patterns.shape[1] for own in self._whole if isinstance(own, _Listed)}
        known = {
            own: max(added, self.leads.get(own, 0)) for own, added in (self.leads | leads).items() if len(own) in listed
        }
        least = _LEAST_LEAD * max(known.values(), default=0)
        ranked = sorted((own for own in known if known[own] >= least), key=lambda own: (-known[own], own))
        chosen = sorted(ranked[:_MOST_FOCUS])
        if set(chosen) == set(self.leads):
            return self
        other, focus = copy.copy(self), _stacked([np.array([own]) for own in chosen])
        other.leads, other._strata = {own: known[own] for own in chosen}, []
        for stratum in self._whole:
            if isinstance(stratum, _Listed):
                rest = ~np.isin(self._patterns.keys(stratum.patterns), self._patterns.keys(focus))
                other._strata += [_Listed(stratum.patterns[rest], stratum.probabilities[rest])] if rest.any() else []
            else:
                other._strata.append(stratum)
        other._strata.append(_Listed(focus, self._patterns.probabilities(focus)))
        return other

    def sightings(self, drawn: Draw, total: int) -> Sightings:
        """The patterns and table rows that one batch has met, in a sample of `total` draws in all."""
        parts = []
        if self:
            patterns = drawn.patterns if len(drawn.patterns) else self._patterns.at(drawn.points)
            patterns = patterns[(patterns >= 0).any(axis=1)]
            own = self._patterns.keys(patterns), self._patterns.probabilities(patterns)
            parts.append(Sightings(np.full(len(patterns), -1), *own))
        for k, (ends, widths) in self._long_tables(total).items():
            rows = np.unique(ends[:-1].searchsorted(drawn.points[:, k], "right"))
            parts.append(Sightings(np.full(len(rows), k), rows, widths[rows]))
        return Sightings.joined(parts) if len(parts) != 1 else parts[0]

    def unseen(self, parts: Sequence[Sightings], total: int) -> float:
        """The probability of an outcome with a pattern, or a row of a table, that the sample has not met."""
        totals = {-1: self.rare_mass} | {k: widths.sum() for k, (_, widths) in self._long_tables(total).items()}
        seen = Sightings.joined(parts)
        met = np.bincount(seen.owners + 1, seen.probabilities, self.events.coordinates + 1)
        left = [(mass - met[k + 1], mass) for k, mass in totals.items()]
        missed = np.array([rest if rest > _MASS_ROUND_OFF * mass else 0 for rest, mass in left])
        return float(-np.expm1(np.log1p(-missed.clip(max=_BELOW_ONE)).sum())) + 0.0

    def _long_tables(self, total: int) -> dict[int, tuple[Floats, Floats]]:
        """For each table with rows that so many draws may miss: where its rows end, and the ordinary ones' widths."""
        if (cached := self._long)[0] != total:
            found = {}
            for k in range(len(self.events.distribution.tables)):
                widths, rare, _ = self.events.cells[k]
                own = np.where(rare, 0.0, widths)
                if own[own > 0].min() * total < _SURELY_SEEN:
                    found[k] = widths.cumsum(), own
            self._long = cached = total, found
        return cached[1]


def _rebuilt(source: ProductDistribution | Process, leads: Leads) -> Strata:
    return Strata(source).focused(leads)


def phases(count: int, generator: np.random.Generator) -> list[float]:
    """Evenly spaced phases for `count` batches of one sample, each of them uniform on [0, 1)."""
    return ((generator.random() + np.arange(count) / count) % 1).tolist()


def _stacked(parts: list[Ints]) -> Ints:
    """Arrays of patterns as one, with the narrower ones filled up with -1."""
    stacked, row = np.full((sum(map(len, parts)), max(part.shape[1] for part in parts)), -1), 0
    for part in parts:
        stacked[row : row + len(part), : part.shape[1]], row = part, row + len(part)
    return stacked
