"""A simulator that shows an investment rule only the past (Mulvey and Kim 2011)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._problem.distributions import is_distribution
from stochcore._problem.processes import Autoregressive, MarkovChain
from stochcore._problem.sampling import Purpose, stream
from stochcore._statistics import Moments
from stochcore._threads import run_tasks
from stochcore._types import Floats
from stochcore.control._returns import complete_rows, warn_if_not_returns
from stochcore.scenarios._sampling import stepper

# A batch holds about so many returns, and at least so many paths. Larger batches call the rule less often, and take
# more memory on each thread. Each has its own random stream, so these also decide which paths a seed gives.
_BATCH, _LEAST_BATCH = 2**21, 64
_DEFAULT_PATHS = 10_000  # four times as many would halve the intervals
_INSPECTED_DRAWS, _INSPECTED_PATHS = 200, 20  # to see whether they look like returns; more are surer, and slower
_SHORTFALL_SLACK = 1e-12  # wealth that misses the target by less has met it, but for round-off
_TINY = 1e-300  # stands in for zero where it is divided by


@dataclass(frozen=True, kw_only=True, eq=False)
class Past:
    """What a rule knows at the start of a period. Each array has a row for each path of a batch, and is read-only.

    Attributes:
        period: From 0.
        returns: Paths by the periods so far by assets.
        wealth: It starts at 1.
        peak: The most that wealth has been.
        weights: The shares of wealth in each asset, after the last period's returns. The rest is cash.
        memory: The rule's own notes, which are empty at the start of each batch.
    """

    period: int
    returns: Floats
    wealth: Floats
    peak: Floats
    weights: Floats
    memory: dict[Any, Any]


class Positions(NamedTuple):
    """Weights, and exposures to futures on the same assets. Those need no capital, and earn the return over cash."""

    weights: ArrayLike
    futures: ArrayLike


Rule = Callable[[Past], ArrayLike | Positions]


@dataclass(frozen=True, kw_only=True, eq=False)
class Statistic:
    """A number for each path, with their mean and an interval on it. `a - b` is paired, for rules on the same paths.

    The interval is infinite where the paths are not independent, as in overlapping stretches of one history.
    """

    mean: float
    lower: float
    upper: float
    confidence: float
    values: Floats = field(repr=False)
    _independent: bool = field(repr=False)

    def __sub__(self, other: Statistic) -> Statistic:
        if not isinstance(other, Statistic) or other.values.shape != self.values.shape:
            raise InputError("a difference needs two statistics of the same paths")
        with np.errstate(invalid="ignore"):
            return on_same_paths(self, np.where(self.values == other.values, 0.0, self.values - other.values))


def statistic_of(values: Floats, confidence: float, independent: bool) -> Statistic:
    """The mean of a number for each path, with an interval if the paths are independent."""
    with np.errstate(invalid="ignore"):
        moments, risk = Moments.of(values), (1 - confidence) / 2
    lower, upper = -math.inf, math.inf
    if independent and math.isfinite(moments.mean):
        lower, upper = moments.mean - moments.margin(risk, -1), moments.mean + moments.margin(risk, 1)
    return Statistic(
        mean=moments.mean, lower=lower, upper=upper, confidence=confidence, values=values, _independent=independent
    )


def on_same_paths(statistic: Statistic, values: Floats) -> Statistic:
    """The statistic of other numbers for the same paths, at the same confidence."""
    return statistic_of(values, statistic.confidence, statistic._independent)


@dataclass(frozen=True, kw_only=True, eq=False)
class Performance:
    """How a rule fared.

    Attributes:
        wealth: At the end, from 1. A path that reaches 0 is ruined, and stays there.
        growth: The logarithm of that, for each period; minus infinity after ruin.
        drawdown: The largest fall from a peak, as a share of it.
        shortfall: By how much the last wealth is under `target`.
        shortfall_chance: Whether it is under at all.
        turnover: The share of wealth that is traded in a period.
    """

    wealth: Statistic
    growth: Statistic
    drawdown: Statistic
    shortfall: Statistic
    shortfall_chance: Statistic
    turnover: Statistic


def simulate(
    rule: Rule,
    returns: Any,
    *,
    periods: int | None = None,
    samples: int | None = None,
    cost: ArrayLike = 0.0,
    riskless: float = 0.0,
    spread: float = 0.0,
    leverage: float = math.inf,
    outflows: ArrayLike = 0.0,
    target: float = 1.0,
    drop_missing: bool = False,
    confidence: float = 0.95,
    seed: int = 0,
    threads: int = 1,
) -> Performance:
    """Follow a rule from a wealth of 1 in cash. With the same seed, all rules meet the same paths.

    Args:
        rule: From a `Past` to the weights to hold, for all its paths or for each; or to `Positions`.
        returns: A distribution or process of one period's returns, to draw from; an array of paths by periods by
            assets; or one history of periods by assets, which with `periods` is cut into every stretch of that length.
        periods: In a path. Needed for drawing.
        samples: The paths to draw: by default 10,000.
        cost: Of trading, as a share of what is traded; it may differ by asset.
        riskless: What cash earns in a period.
        spread: What borrowing costs beyond that.
        leverage: The most that the sizes of the weights and futures may add up to. More is scaled down.
        outflows: What is paid out at the end of each period; a negative amount is paid in.
        target: For the shortfall.
        drop_missing: Leave out the periods of a history that lack a value.
        confidence: Of the intervals.
        seed: Of the draws.
        threads: With more than one, the rule is called from several at once. The result stays the same.
    """
    if not callable(rule):
        raise InputError(f"rule must be a function of the past, such as a FixedMix, not {rule!r}")
    source = _source(returns, periods, samples, drop_missing, _checks.whole("seed", seed, 0))
    terms = _TradingTerms(
        _checks.broadcast("cost", cost, (source.assets,)),
        _checks.finite("riskless", riskless),
        _checks.non_negative("spread", spread),
        _checks.non_negative("leverage", leverage),
        _checks.broadcast("outflows", outflows, (source.periods,)),
    )
    if terms.cost.min() < 0:
        raise InputError("cost must be at least 0")
    confidence, target = _checks.probability("confidence", confidence), _checks.finite("target", target)
    size = max(_BATCH // (source.periods * source.assets), _LEAST_BATCH)
    parts = run_tasks(
        lambda k: _follow(rule, source.batch(k * size, min(size, source.paths - k * size)), terms),
        -(-source.paths // size),
        threads=_checks.whole("threads", threads),
    )
    wealth, drawdown, turnover = np.concatenate(parts, axis=1)
    with np.errstate(divide="ignore"):
        growth = np.log(wealth) / source.periods
    last = statistic_of(wealth, confidence, source.independent)
    return Performance(
        wealth=last,
        growth=on_same_paths(last, growth),
        drawdown=on_same_paths(last, drawdown),
        shortfall=on_same_paths(last, (target - wealth).clip(0)),
        shortfall_chance=on_same_paths(last, np.where(wealth < target - _SHORTFALL_SLACK, 1.0, 0.0)),
        turnover=on_same_paths(last, turnover),
    )


class _TradingTerms(NamedTuple):
    """The checked arguments of `simulate` that say what trading and borrowing cost."""

    cost: Floats
    riskless: float
    spread: float
    leverage: float
    outflows: Floats


class _PathSource(NamedTuple):
    """Where paths come from, and how many there are. They are `independent` unless cut from one history."""

    batch: Callable[[int, int], Floats]  # from a first path and a count: periods by paths by assets
    paths: int
    periods: int
    assets: int
    independent: bool


def is_drawn(returns: object) -> bool:
    """Whether `returns` is something to draw paths from, and not a table of given ones."""
    return is_distribution(returns) or isinstance(returns, MarkovChain | Autoregressive) or callable(returns)


def _source(returns: Any, periods: int | None, samples: int | None, drop_missing: bool, seed: int) -> _PathSource:
    if is_drawn(returns):
        length = _checks.whole("periods", periods)

        def draw(start: int, count: int, steps: int = length) -> Floats:
            step, memory = stepper(returns, "iid", stream(seed, Purpose.EVALUATE, start))
            levels = []
            for t in range(steps):
                values, memory = step(t, memory, 1 if t else count)
                levels.append(values.reshape(count, -1))
            return np.stack(levels)

        warn_if_not_returns(pilot := draw(0, _INSPECTED_DRAWS, 1)[0])
        statistics = len(fields(Performance))  # each keeps a number for every path
        wanted = _checks.held("samples", _DEFAULT_PATHS if samples is None else samples, statistics)
        return _PathSource(draw, wanted, length, pilot.shape[1], True)
    if samples is not None:
        raise InputError("samples is for a distribution to draw from; for draws from a table, wrap it in Discrete")
    if independent := np.ndim(returns) == 3:
        paths = _checks.real_array("returns", returns)[:, : periods and _checks.whole("periods", periods)]
    else:
        table, whole = complete_rows("returns", returns, drop_missing)
        length = min(int(whole.sum()), _checks.whole("periods", len(table) if periods is None else periods))
        paths = np.lib.stride_tricks.sliding_window_view(table[whole], length, axis=0).swapaxes(1, 2)
    if not paths.size or paths.shape[1] < (periods or 0):
        raise InputError(f"returns has {len(paths)} paths of {paths.shape[1]} periods, which is too few")
    warn_if_not_returns(paths[:: len(paths) // _INSPECTED_PATHS + 1].reshape(-1, paths.shape[2]))
    count, length, assets = paths.shape
    return _PathSource(lambda start, n: paths[start : start + n].swapaxes(0, 1), count, length, assets, independent)


def _read_only(values: Floats) -> Floats:
    view = values.view()
    view.flags.writeable = False
    return view


def _follow(rule: Rule, returns: Floats, terms: _TradingTerms) -> Floats:
    """Each path's last wealth, drawdown and turnover."""
    count, assets = shape = returns.shape[1:]
    seen, memory, ones = np.zeros(returns.shape), dict[Any, Any](), np.ones(assets)  # `seen` never holds the future
    wealth, peak, drawdown, turnover = np.ones(count), np.ones(count), np.zeros(count), np.zeros(count)
    held, hedged = np.zeros(shape), np.zeros(shape)
    for t, now in enumerate(returns):
        known = {"returns": seen[:t].swapaxes(0, 1), "wealth": wealth, "peak": peak, "weights": held}
        wanted = rule(Past(period=t, memory=memory, **{name: _read_only(x) for name, x in known.items()}))
        both = wanted if isinstance(wanted, Positions) else (wanted, 0.0)
        weights, futures = (_checks.broadcast(f"what the rule gave in period {t}", part, shape) for part in both)
        if terms.leverage < math.inf:
            allowed = terms.leverage / np.maximum((np.abs(weights) + np.abs(futures)) @ ones, terms.leverage or _TINY)
            weights, futures = weights * allowed[:, None], futures * allowed[:, None]
        traded, cash = np.abs(weights - held) + np.abs(futures - hedged), 1 - weights @ ones
        grown = weights * (1 + now)
        factor = grown @ ones + cash * (1 + terms.riskless + terms.spread * (cash < 0))
        factor += (futures * (now - terms.riskless)) @ ones
        turnover += traded @ ones * (wealth > 0)
        invested = wealth * (1 - traded @ terms.cost).clip(0)
        wealth = np.where(wealth > 0, invested * factor - terms.outflows[t], 0).clip(0)
        share = np.divide(invested, wealth, out=np.zeros(count), where=wealth > 0)[:, None]
        held, hedged, peak, seen[t] = grown * share, futures * (1 + now) * share, np.maximum(peak, wealth), now
        drawdown = np.maximum(drawdown, 1 - wealth / peak)
    return np.array([wealth, drawdown, turnover / len(returns)])
