"""Scenario reduction and trees."""

from itertools import pairwise

import numpy as np
from scipy.spatial.distance import cdist

import stochcore as sc
from benchmarks.common import in_new_process, medians, print_row


def _plain_forward(points: np.ndarray, n: int) -> list[int]:
    costs, least, kept = cdist(points, points, "sqeuclidean"), np.full(len(points), np.inf), []
    weights = np.full(len(points), 1 / len(points))
    for _ in range(n):
        np.minimum(costs, least, out=costs)
        kept.append(int((costs @ weights).argmin()))
        least = costs[kept[-1]].copy()
    return kept


def reduction() -> None:
    """Forward selection of 100 among 5,000 normal points in 24 dimensions.

    ScenarioReducer has order 1 only, and is compiled beforehand.
    """
    from ScenarioReducer import Fast_forward

    points = np.random.default_rng(0).normal(size=(5000, 24))
    assert sc.scenarios.reduce(points, 100).indices.tolist() == _plain_forward(points, 100)
    Fast_forward(points[:50].T, np.full(50, 0.02)).reduce(2, 5)
    print_row("task", "stochcore", "peer", "ratio", header=True)
    for name, order, peer in (
        ("NumPy, in place", 2, lambda: _plain_forward(points, 100)),
        ("ScenarioReducer", 1, lambda: Fast_forward(points.T, np.full(5000, 1 / 5000)).reduce(2, 100)),
    ):
        ours, theirs = medians(lambda order=order: sc.scenarios.reduce(points, 100, order=order), peer, rounds=3)
        print_row(f"order {order}", f"{ours:.2f} s", f"{theirs:.1f} s ({name})", f"{theirs / ours:.1f}x")
    seconds, peak = in_new_process("sc.scenarios.reduce(np.random.default_rng(0).normal(size=(50000, 24)), 100)")
    print_row("50,000 points", f"{seconds:.0f} s, {peak:.0f} MB", "", "")


def _by_differences(table: np.ndarray) -> np.ndarray:
    costs = np.zeros((len(table), len(table)))
    for k, row in enumerate(table):
        gaps = table[k + 1 :] - row
        costs[k, k + 1 :] = np.einsum("ij,ij->i", gaps, gaps)
    return costs + costs.T


def _by_products(table: np.ndarray) -> np.ndarray:
    table = table - table.mean(axis=0)
    products = table @ table.T
    return (products.diagonal() + products.diagonal()[:, None] - 2 * products).clip(0)


def _plain_tree(paths: np.ndarray, tol: float, starts: list[int], costs_of) -> np.ndarray:
    spans = [slice(*ends) for ends in pairwise([*starts, paths.shape[1]])]
    months = [costs_of(paths[:, span].reshape(len(paths), -1)) for span in spans]
    allowed, stages = tol**2 * np.sum(months, axis=0).mean(axis=0).min(), len(starts) + 1
    out, cluster = np.empty_like(paths), np.zeros(len(paths), int)
    for t, (span, costs) in enumerate(zip(spans, months, strict=True), 2):
        same = cluster[:, None] == cluster
        own, totals = np.where(same, costs, np.inf), (costs * same).sum(axis=0)
        kept = [np.where(cluster == c, totals, np.inf).argmin() for c in np.unique(cluster)]
        while (least := own[:, kept].min(axis=1)).mean() > allowed / stages * (1 + 0.2 * (0.5 - t / stages)):
            kept.append(np.minimum(own, least[:, None]).sum(axis=0).argmin())
        cluster = np.array(kept)[own[:, kept].argmin(axis=1)]
        out[:, span] = paths[cluster, span]
    return out


def tree() -> None:
    """A tree from 100 paths of 8,760 hours in 3 dimensions, with monthly branching, at `tol` 0.4.

    Distances from BLAS products are quicker than ours, but cannot tell close paths from equal ones.
    """
    paths, starts = sc.examples.power_paths(months=12, periods=730), list(range(0, 8760, 730))
    print_row("NumPy's distances", "stochcore", "NumPy", "ratio", header=True)
    for name, costs_of in (("by differences", _by_differences), ("by BLAS products, which round", _by_products)):
        ours, theirs = medians(
            lambda: sc.scenarios.build_tree(paths, tol=0.4, branch_at=starts),
            lambda costs_of=costs_of: _plain_tree(paths, 0.4, starts, costs_of),
            rounds=9,
        )
        print_row(name, f"{1000 * ours:.0f} ms", f"{1000 * theirs:.0f} ms", f"{theirs / ours:.1f}x")


RUNS = {run.__name__: run for run in (reduction, tree)}
