"""Simplicial cells."""

import time
from functools import partial

import numpy as np

import stochcore as sc
from benchmarks.common import medians, print_row
from benchmarks.peers import highs_model
from stochcore.kernels import _cells

GAP = 0.0025


def _redefine_by_numpy(vertices: np.ndarray, coordinates: np.ndarray) -> None:
    for j, own in enumerate(coordinates):
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.fmin.reduce(coordinates / own, axis=1)
        vertices[j], own = ratios @ vertices / ratios.sum(), own.copy()
        coordinates -= ratios[:, None] * own
        np.maximum(coordinates, 0, out=coordinates)
        coordinates[j] = own * ratios.sum()


def redefine() -> None:
    """A cell of 500,000 points in 6 dimensions, from barycentric coordinates, on one thread."""
    rng = np.random.default_rng(0)
    vertices, coordinates = rng.normal(size=(7, 6)), np.ascontiguousarray(rng.dirichlet(np.full(7, 4), 500_000).T)
    times: dict[object, list[float]] = {_cells.redefine: [], sc.kernels.redefine_cell: [], _redefine_by_numpy: []}
    for _ in range(9):
        for work, taken in times.items():
            arguments, started = (vertices.copy(), coordinates.copy()), time.perf_counter()
            work(*arguments)
            taken.append(time.perf_counter() - started)
    kernel, public, peer = (1e3 * np.median(taken) for taken in times.values())
    print_row("kernel", "time", "NumPy, in place", "ratio", header=True)
    for name, ours in (("in place, as in `sss`", kernel), ("`redefine_cell`, which checks and copies", public)):
        print_row(name, f"{ours:.1f} ms", f"{peer:.0f} ms", f"{peer / ours:.1f}x")


def _highs_pass(problem: sc.Problem, x: np.ndarray) -> float:
    """The seconds for the values and duals of all scenarios by one warm HiGHS model."""
    program = problem._program
    outcomes, _ = program.process.outcomes(0, problem.scenarios)
    highs = highs_model(program.stage(1).at(x, outcomes[0]))
    highs.setOptionValue("presolve", "off")
    shortfalls, started = (1.04 - outcomes @ x[:6]).tolist(), time.perf_counter()
    for shortfall in shortfalls:
        highs.changeRowBounds(0, shortfall, np.inf)
        highs.run()
        highs.getObjectiveValue(), highs.getSolution().row_dual
    return time.perf_counter() - started


def allocation() -> None:
    """The asset allocation to a gap of 0.25%, as medians over five samples.

    The peer is the plain L-shaped method over a warm HiGHS loop: two of its passes are timed, and their mean is
    multiplied by the passes that it needs. This recourse has one row, so a compiled pass is as cheap as a round of
    splits, and `lshaped` wins.
    """
    print_row(
        "scenarios", "sss", "cells", "sss, no passes", "cells", "lshaped", "auto", "peer", "over sss", header=True
    )
    methods = "sss", sc.methods.SSS(passes=False), "lshaped", "auto"
    for count in (50_000, 500_000):
        problems = [sc.examples.asset_allocation().sample(count, seed=seed) for seed in range(5)]
        times = [medians(*(partial(sc.solve, p, method, tol=GAP) for method in methods), rounds=3) for p in problems]
        cells = [
            np.median([sc.solve(p, method, tol=GAP).counters["cells"] for p in problems]) for method in methods[:2]
        ]
        start = sc.solve(sc.bounds.jensen(problems[0]).upper_measure.problem)  # for the mean outcome
        method = sc.methods.LShaped(groups=1, stabilization="none")
        plain = [sc.solve(p, method, tol=GAP, start=start) for p in problems]
        passes = np.median([result.iterations for result in plain])
        peer = passes * np.mean([_highs_pass(problems[k], plain[k].x) for k in range(2)])
        ours, pure, lshaped, auto = (f"{seconds:.2f} s" for seconds in np.median(times, axis=0))
        about, ratio = f"{peer:.0f} s, {passes:.0f} passes", peer / np.median(times, axis=0)[0]
        print_row(
            f"{count:,}", ours, f"{cells[0]:,.0f}", pure, f"{cells[1]:,.0f}", lshaped, auto, about, f"{ratio:.0f}x"
        )


RUNS = {run.__name__: run for run in (redefine, allocation)}
