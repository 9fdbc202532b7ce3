"""The best mean that dominates a benchmark in the second order (Dentcheva and Ruszczyński 2011).

Any set of periods A and benchmark value y give a cut: over A, the mean shortfall below y is at most the benchmark's.
The direct form takes each y with the periods that fall below it. The inverse form takes the k worst periods with the y
that makes their cut strongest, which then compares the two Lorenz curves. So one set of multipliers serves both.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._problem.names import labels_of
from stochcore._solvers import solver_for
from stochcore._types import Floats
from stochcore.control._returns import complete_rows, warn_if_not_returns
from stochcore.portfolio._market import FAR, TINY, Market, Options, Portfolio
from stochcore.portfolio._mean_risk import with_free_column
from stochcore.portfolio._orders import ordered

_CUTS_PER_ROUND = 4  # more save solves, and make the LP larger
_LEAST_VIOLATION = 1e-9  # of a cut, in the market's unit; the LP solver would not notice less
_SHARE_SLACK, _SHARE_DIGITS = 1e-13, 12  # cumulative probabilities that differ by less are the same, but for round-off
_BUDGET_SLACK = 1e-9  # a benchmark that sums to 1 within this is taken for weights; real returns hardly ever do


@dataclass(frozen=True, eq=False)
class Curve:
    """The piecewise-linear function through some points, whose end pieces go on without limit."""

    points: Floats
    values: Floats

    def __call__(self, x: ArrayLike) -> Floats:
        piece = (np.searchsorted(self.points, x) - 1).clip(0, len(self.points) - 2)
        return self.values[piece] + (x - self.points[piece]) * (np.diff(self.values) / np.diff(self.points))[piece]


@dataclass(frozen=True, kw_only=True, eq=False)
class Dominant(Portfolio):
    """A portfolio that dominates a benchmark.

    Attributes:
        shift: What had to be added to its returns to do so; 0 unless the benchmark floats.
        utility: The implied utility of a return. The portfolio maximizes its mean, with no benchmark.
        distortion: The implied distortion of probabilities, likewise for `rank_dependent`.
        cuts: How many were made.
    """

    shift: float = math.nan
    utility: Curve | None = field(default=None, repr=False)
    distortion: Curve | None = field(default=None, repr=False)
    cuts: int


def dominance(
    returns: Any,
    benchmark: ArrayLike,
    *,
    form: str = "inverse",
    floating: float | None = None,
    benchmark_probabilities: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Dominant:
    """The best mean among the portfolios that every risk-averse investor likes at least as well as the benchmark.

    `benchmark` is a vector of returns. If it has one for each period, it shares the periods' probabilities. `form` is
    "inverse" or "direct", and changes only the cuts. With `floating`, any amount may be added to the portfolio's
    returns, at that price for a unit. The cutting planes are those of Dentcheva and Ruszczyński (2011).
    """
    market, inverse = Market(returns, options), _checks.one_of("form", form, ("inverse", "direct")) == "inverse"
    if floating is not None and not _checks.finite("floating", floating) > 0:
        raise InputError(f"floating is a price above 0, not {floating!r}")
    levels, masses, sums = ordered(*_benchmark(market, benchmark, benchmark_probabilities, options))
    market.reach()
    count, unit, probabilities, table = market.count, market.unit, market.probabilities, market.returns
    allowed, reach = masses[1:] * levels - sums[1:], 0 if floating is None else FAR
    lp = with_free_column(replace(market.allowed, cost=-market.means / unit), floating or 0.0)
    lower, upper = lp.column_lower.clip(-FAR), lp.column_upper.clip(max=FAR)
    lower[-1], upper[-1] = -reach, reach
    solver, made, seen = solver_for(replace(lp, column_lower=lower, column_upper=upper)), list[Any](), set()
    while True:
        solution = solver.solve()
        if solution.status != "optimal":
            return Dominant(**market.facts(None, solution.status), cuts=len(made))
        outcomes = table @ solution.x[:count] + unit * solution.x[count]
        worst = np.argsort(outcomes, kind="stable")
        shares = np.append(0, probabilities[worst].cumsum())
        totals = np.append(0, (probabilities * outcomes)[worst].cumsum())
        if inverse:
            sizes, which = np.arange(1, len(worst) + 1), masses[1:-1].searchsorted(shares[1:] - _SHARE_SLACK)
        else:
            sizes, which = outcomes[worst].searchsorted(levels), np.arange(len(levels))
        needed = shares[sizes] * levels[which] - allowed[which]
        gaps = (needed - totals[sizes]) / np.maximum(shares[sizes], TINY) / unit * (sizes > 0)
        broken, before = np.flatnonzero(gaps > _LEAST_VIOLATION), len(made)
        for part in np.array_split(broken, min(_CUTS_PER_ROUND, len(broken))) if len(broken) else ():
            k = part[gaps[part].argmax()]
            members, share = np.sort(worst[: sizes[k]]), shares[sizes[k]]
            if (key := (int(which[k]), hash(members.tobytes()))) not in seen:
                row = np.append(probabilities[members] @ table[members] / share / unit, 1.0)
                solver.add_rows(sparse.csr_array(row[None]), needed[[k]] / share / unit, np.full(1, np.inf))
                made.append((levels[which[k]], share))
                seen.add(key)
        if len(made) == before:
            break
    if np.abs(solution.x).max() > FAR / 2:
        return Dominant(**market.facts(None, "unbounded"), cuts=len(made))
    kinks, cut_shares = np.reshape(made, (-1, 2)).T
    prices = solution.row_duals[lp.rows :].clip(0) / cut_shares
    kinks, cut_shares, prices = (each[prices > 0] for each in (kinks, cut_shares, prices))
    points = np.unique(np.append(kinks, [levels[0] - unit, levels[-1] + unit]))
    steps = np.unique(np.append(cut_shares.round(_SHARE_DIGITS), [0, 1]))
    return Dominant(
        **market.facts(solution.x[:count]),
        shift=float(unit * solution.x[count]) + 0.0,
        utility=Curve(points, points - (kinks - points[:, None]).clip(0) @ prices),
        distortion=Curve(steps, steps + np.minimum(steps[:, None], cut_shares) @ prices),
        cuts=len(made),
    )


def _benchmark(market: Market, given: Any, probabilities: ArrayLike | None, options: Options) -> tuple[Floats, Floats]:
    """The benchmark's checked returns and their probabilities."""
    if np.ndim(given) != 1:
        raise InputError(f"benchmark must be a vector of returns, not of shape {np.shape(given)}")
    if len(given) == market.count != len(market.kept) and abs(np.sum(given) - 1) < _BUDGET_SLACK:
        raise InputError("benchmark looks like weights; give its returns, such as returns @ weights")
    column = given.to_frame() if labels_of(given) else np.reshape(given, (-1, 1))
    values, whole = complete_rows("benchmark", column, options.get("drop_missing", False))
    masses = _checks.probabilities_of("benchmark_probabilities", probabilities, len(values))
    if probabilities is None and len(values) == len(market.kept):
        masses[market.kept], masses[~market.kept] = market.probabilities, 0
    if not masses[whole].any():
        raise InputError("benchmark has no value in the periods that are kept")
    warn_if_not_returns(values[whole], "the benchmark's returns")
    return values[whole, 0], masses[whole] / masses[whole].sum()
