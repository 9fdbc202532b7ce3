"""Methods that sample."""

import itertools
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import stochcore as sc
from benchmarks.common import DATA, medians, print_row, problem_and_decision
from benchmarks.peers import highs_extensive
from benchmarks.plain_sd import plain_sd
from stochcore._problem.stage_dependence import StagewiseIndependent
from stochcore._recourse.recourse_solver import RecourseSolver
from stochcore._recourse.sweep import Sweep
from stochcore.kernels._select import screened_columns
from stochcore.methods._sampled_benders.importance import AdditiveDensity
from stochcore.methods._sd.duals import DualStore

# The outer ends of the 95% intervals of Linderoth, Shapiro and Wright (2006), and the gap between them.
PUBLISHED = {
    "20term": (254259.83, 254317.11, 2.3e-4),
    "ssn": (9.74, 9.935, 2e-2),
    "storm": (15498583.9, 15498758.52, 1.1e-5),
}


def _duals(name: str) -> tuple[DualStore, np.ndarray]:
    """4,000 duals found around a good decision, and their offsets at some decisions there."""
    (problem, x), rng = problem_and_decision(name), np.random.default_rng(0)
    program = problem._program
    recourse = RecourseSolver(program.stage(1), program.process, 1, reported=np.arange(program.stage(1).lp.rows))
    store = DualStore(recourse.stage, recourse.center, 10**9, 1)
    while store.duals < 4000:
        outcome, point = program.distribution.draw(1, "iid", rng), x * rng.uniform(0.5, 1.5, len(x))
        solved = recourse.solve_here(point, outcome)
        store.add_outcome(outcome[0])
        store.add_dual(solved.duals[solved.choice[0]], solved.values[0], point)
    return store, np.array([store.offsets(x * rng.uniform(0.9, 1.1, len(x))) for _ in range(5)])


def _time_argmax(name: str) -> None:
    store, several = _duals(name)
    offsets, in_turn = several[0], itertools.cycle(several)
    outcomes, gradients = store.points.rows[:2000], store.gradients.rows
    exact, rows = outcomes @ gradients.T, np.arange(len(outcomes), dtype=np.int32)
    products, shifts, scratch = exact.astype("f4"), offsets.astype("f4"), np.empty(exact.shape, "f4")
    left, right = np.column_stack([outcomes, np.ones(len(rows))]), np.vstack([gradients.T, offsets])
    left, right = left.astype("f4"), right.astype("f4")
    best = screened_columns(store, offsets, rows, 1)[0]
    np.testing.assert_allclose((exact + offsets)[rows, best], (exact + offsets).max(axis=1), atol=1e-9, rtol=1e-12)
    with threadpool_limits(1):
        *ours, cached, blas, stream = medians(
            lambda: screened_columns(store, next(in_turn), rows, 1),
            partial(sc.kernels.dual_argmax, products, shifts),
            lambda: np.add(products, shifts, out=scratch).argmax(axis=1),
            lambda: np.matmul(left, right, out=scratch).argmax(axis=1),
            products.max,
            rounds=41,
        )
    for kernel, seconds, size in zip(("sd's cache", "`dual_argmax`"), ours, (2, 4), strict=True):
        cells = (f"{1e3 * time:.1f} ms" for time in (seconds, cached, blas))
        share = f"{100 * size / 4 * stream / seconds:.0f}% of {products.nbytes / stream / 1e9:.0f} GB/s"
        print_row(name, kernel, *cells, f"{min(cached, blas) / seconds:.1f}x", share)


def argmax() -> None:
    """The argmax of 4,000 duals by 2,000 outcomes, on one thread.

    NumPy works in single precision, with its scratch array allocated beforehand, and bandwidth is that of its `max`.
    `sd` scans its 16-bit cache and resolves near ties in double precision. The public `dual_argmax`, like `sd` with
    random costs, scans a table of floats.
    """
    print_row("data", "kernel", "time", "NumPy, cached", "BLAS and argmax", "ratio", "share of bandwidth", header=True)
    for name in ("ssn", "storm"):
        _time_argmax(name)


def margin() -> None:
    """The conservative margin of 200 cuts with 10 positive multipliers, from 100,000 draws."""
    multipliers, rng = np.append(np.arange(10, 0, -1) / 55, np.zeros(190)), np.random.default_rng(0)

    def numpy() -> float:
        return np.quantile(np.sort(rng.standard_normal((100_000, 200)), axis=1) @ multipliers[::-1].copy(), 0.95)

    kernel = partial(sc.bounds.conservative_margin, multipliers, sigma=1, samples=1, draws=100_000)
    assert abs(kernel() - numpy()) < 0.01
    ours, peer = medians(kernel, numpy, rounds=9)
    print_row("stochcore", "NumPy: draw, sort and dot", "ratio", header=True)
    print_row(f"{1e3 * ours:.1f} ms", f"{1e3 * peer:.0f} ms", f"{peer / ours:.0f}x")


def sd() -> None:
    """Stochastic decomposition, beside the one in `benchmarks/plain_sd.py`.

    The peer uses warm HiGHS, DAQP and cached products. It has no stopping test and gives no bounds, so ours runs one
    replication without that test, and is timed without and with bounds. The decisions for 20term are evaluated on
    32,000 common draws.
    """
    ssn, twenty = (sc.read(DATA / "lsw" / name) for name in ("ssn", "20term"))
    method = sc.methods.SD(least_iterations=2001)
    alone, whole, peer = medians(
        partial(sc.solve, ssn, method, callback=lambda done: done.iteration == 2000),
        partial(sc.solve, ssn, method, iterations=2000),
        partial(plain_sd, ssn, 2000),
        rounds=3,
    )
    print_row("task", "stochcore", "peer", "ratio", header=True)
    for task, ours in (("2,000 iterations on ssn", alone), ("the same, and bounds", whole)):
        print_row(task, f"{ours:.1f} s", f"{peer:.1f} s (NumPy and highspy)", f"{peer / ours:.1f}x")
    decisions = [sc.solve(twenty, "sd", iterations=800, seed=seed).x for seed in range(10)]
    values = [sc.evaluate(twenty, x, samples=32_000, sampler="lhs").mean for x in decisions]
    print_row("20term after 800 iterations, median of 10", f"{np.median(values):,.0f}", "254,562 (published)", "")


def intervals() -> None:
    """`solve` with only `tol` set, at the gaps between the outer ends of the published 95% intervals.

    The last row is the extensive form of 1,000 scenarios of 20term.
    """
    print_row("problem", "tol", "lower", "upper", "published", "time", header=True)
    for name, (lower, upper, tol) in PUBLISHED.items():
        result = sc.solve(sc.read(DATA / "lsw" / name), tol=tol)
        assert result.status == "optimal"
        bounds = (f"{bound:,.{3 if name == 'ssn' else 0}f}" for bound in (result.lower, result.upper))
        print_row(name, f"{tol:g}", *bounds, f"{lower:,} to {upper:,}", f"{result.seconds:.0f} s")
    seconds, value = highs_extensive(sc.read(DATA / "lsw" / "20term").sample(1000, seed=1), 120)
    print_row("HiGHS", "", "", "", "", f"{'over ' * (value is None)}{seconds:.0f} s")


def importance() -> None:
    """The deviation of one draw's estimate of the cost at a good decision, from 200,000 draws (storm: 20,000)."""
    print_row("problem", "crude deviation", "importance deviation", "variance saved", header=True)
    for name in ("apl1p", "pgp2", "storm"):
        problem, x = problem_and_decision(name)
        program, count, rng = problem._program, 20_000 if name == "storm" else 200_000, np.random.default_rng(0)
        recourse = RecourseSolver(program.stage(1), program.process, 2)
        costs = partial(lambda e, x, outcomes: Sweep(e, StagewiseIndependent.listing(outcomes)).costs(x), recourse, x)
        density = AdditiveDensity(program.distribution, costs)
        outcomes, weights = density.draw(count, rng)
        crude, tilted = (
            costs(program.distribution.draw(count, "iid", rng)).std(),
            (weights * (costs(outcomes) - density.baseline)).std(),
        )
        print_row(name, f"{crude:,.1f}", f"{tilted:,.1f}", f"{100 * (1 - (tilted / crude) ** 2):.1f}%")


RUNS = {run.__name__: run for run in (argmax, margin, sd, intervals, importance)}
