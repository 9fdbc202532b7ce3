"""Portfolios.

The returns are made up, with three factors and heavy tails. HiGHS gets 25 s for each of its simplex and interior-point
methods.
"""

import time
from functools import partial

import numpy as np
from scipy import optimize, sparse

import stochcore as sc
from benchmarks.common import in_new_process, medians, print_row, timed

PEER_LIMIT = 25.0


def _returns(periods: int, assets: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    common = rng.normal(size=(periods, 3)) @ rng.uniform(0, 0.7, (3, assets))
    return rng.uniform(0.01, 0.04, assets) * (
        rng.uniform(0, 0.2, assets) + common + rng.standard_t(5, (periods, assets))
    )


def _by_highs(cost: np.ndarray, rows: sparse.sparray, sides: np.ndarray, assets: int, free: int) -> tuple[str, float]:
    """The better of HiGHS's simplex and interior-point methods."""
    budget, times = [np.append(np.ones(assets), np.zeros(len(cost) - assets))], []
    bounds = [(0, None)] * assets + [(None, None)] * free + [(0, None)] * (len(cost) - assets - free)
    for method in ("highs-ipm", "highs-ds"):
        started, limit = time.perf_counter(), min([PEER_LIMIT, *(seconds for seconds, _ in times)])
        found = optimize.linprog(cost, rows, sides, budget, [1], bounds, method=method, options={"time_limit": limit})
        times.append((time.perf_counter() - started, found.success))
    seconds, solved = min(times, key=lambda each: (not each[1], each[0]))
    return "over " * (not solved), seconds


def dominance() -> None:
    """The benchmark is the equally weighted quarter of the assets with the best means."""

    def case(periods: int, assets: int) -> tuple[np.ndarray, np.ndarray]:
        returns = _returns(periods, assets)
        return returns, returns[:, np.argsort(-returns.mean(axis=0))[: assets // 4]].mean(axis=1)

    print_row("task", "time", "cuts", header=True)
    for form in ("inverse", "direct"):
        work = partial(sc.portfolio.dominance, *case(616, 719), form=form)
        print_row(f"719 assets by 616 periods, {form}", f"{medians(work, rounds=3)[0]:.2f} s", work().cuts)
    returns, levels = case(200, 100)
    blocks = [[-np.tile(returns, (200, 1)), -sparse.eye_array(200**2)], [None, sparse.kron(np.eye(200), np.ones(200))]]
    sides = np.append(-levels.repeat(200), (levels[:, None] - levels).clip(0).sum(axis=1))
    over, seconds = _by_highs(
        np.append(-returns.mean(axis=0), np.zeros(200**2)), sparse.block_array(blocks), sides, 100, 0
    )
    print_row("HiGHS, the whole LP, 100 by 200", f"{over}{seconds:.0f} s", "")


def hinges() -> None:
    """50 assets by 100,000 scenarios, at the median asset's mean. skfolio uses its default solver."""
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk

    returns = _returns(100_000, 50)
    means, count = returns.mean(axis=0), len(returns)
    print_row("model", "stochcore", "HiGHS, the whole LP", "ratio", "skfolio", "ratio", header=True)
    for name, measure in (("mad", RiskMeasure.MEAN_ABSOLUTE_DEVIATION), ("cvar", RiskMeasure.CVAR)):
        work, free = partial(getattr(sc.portfolio, name), returns, target=np.median(means)), int(name == "cvar")
        (ours,) = medians(work, rounds=3)
        blocks = [-returns + means * (not free), -np.ones((count, free)), -sparse.eye_array(count)]
        rows = sparse.vstack([sparse.hstack(blocks), sparse.csr_array(np.append(-means, np.zeros(count + free))[None])])
        cost = np.concatenate([0 * means, np.ones(free), np.full(count, (20 if free else 2) / count)])
        over, seconds = _by_highs(cost, rows, np.append(np.zeros(count), -np.median(means)), 50, free)
        peer = MeanRisk(risk_measure=measure, min_return=np.median(means))
        other = timed(partial(peer.fit, returns))
        assert np.abs(peer.weights_ - work().weights).max() < 1e-2
        cells = f"{over}{seconds:.0f} s", f"{over}{seconds / ours:.0f}x", f"{other:.0f} s", f"{other / ours:.0f}x"
        print_row(name, f"{ours:.2f} s", *cells)


def rules() -> None:
    """A fixed mix of two normal assets, with costs, over 120 periods, on one thread."""
    print_row("paths", "time, with the imports", "peak memory", header=True)
    for samples in (100_000, 400_000):
        law = "sc.MultivariateNormal([0.008, 0.003], [[0.002, 0], [0, 0.0002]])"
        work = f"sc.control.simulate(sc.control.FixedMix([0.6, 0.4]), {law}, periods=120, samples={samples}, cost=1e-3)"
        seconds, peak = in_new_process(work)
        print_row(f"{samples:,}", f"{seconds:.1f} s", f"{peak:.0f} MB")


RUNS = {run.__name__: run for run in (dominance, hinges, rules)}
