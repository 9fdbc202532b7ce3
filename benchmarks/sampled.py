"""The speed and the quality of the methods that sample. Each function prints one table."""

from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import stochcore as sc
from benchmarks.common import DATA, medians, print_row, problem_and_decision
from benchmarks.peers import highs_extensive
from benchmarks.plain_sd import plain_sd
from stochcore._problem.process import Independent
from stochcore._recourse.engine import Engine
from stochcore._recourse.sweep import Sweep
from stochcore.methods._benders.importance import AdditiveDensity

# The outer ends of the 95% intervals of Linderoth, Shapiro and Wright (2006), and the gap between them.
PUBLISHED = {
    "20term": (254259.83, 254317.11, 2.3e-4),
    "ssn": (9.74, 9.935, 2e-2),
    "storm": (15498583.9, 15498758.52, 1.1e-5),
}


def argmax() -> None:
    """4,000 duals by 2,000 outcomes on one thread, with 86 random rows. Bandwidth is that of NumPy's `max`."""
    print_row("precision", "stochcore", "NumPy, cached", "BLAS and argmax", "ratio", "share of bandwidth", header=True)
    rng = np.random.default_rng(0)
    for dtype in (np.float32, np.float64):
        outcomes, duals, offsets = (rng.normal(size=shape).astype(dtype) for shape in ((2000, 87), (87, 4000), 4000))
        outcomes[:, -1], duals[-1] = 1, offsets
        products, scratch = outcomes[:, :-1] @ duals[:-1], np.empty((2000, 4000), dtype)
        kernel = partial(sc.kernels.dual_argmax, products, offsets)
        assert np.array_equal(kernel(), (products + offsets).argmax(axis=1))
        with threadpool_limits(1):
            ours, cached, blas, stream = medians(
                kernel,
                partial(lambda p, o, s: np.add(p, o, out=s).argmax(axis=1), products, offsets, scratch),
                partial(lambda a, b, s: np.matmul(a, b, out=s).argmax(axis=1), outcomes, duals, scratch),
                products.max,
                rounds=41,
            )
        cells = (f"{1e3 * seconds:.1f} ms" for seconds in (ours, cached, blas))
        share = f"{100 * stream / ours:.0f}% of {products.nbytes / stream / 1e9:.0f} GB/s"
        print_row(np.dtype(dtype), *cells, f"{min(cached, blas) / ours:.1f}x", share)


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
    """Our time includes the bounds, which the peer does not give. Decisions are valued on 32,000 common draws."""
    ssn, twenty = (sc.read(DATA / "lsw" / name) for name in ("ssn", "20term"))
    ours, peer = medians(partial(sc.solve, ssn, "sd", iterations=2000), partial(plain_sd, ssn, 2000), rounds=3)
    print_row("task", "stochcore", "peer", "ratio", header=True)
    print_row("2,000 iterations on ssn", f"{ours:.1f} s", f"{peer:.1f} s (NumPy and highspy)", f"{peer / ours:.1f}x")
    decisions = [sc.solve(twenty, "sd", iterations=800, seed=seed).x for seed in range(10)]
    values = [sc.evaluate(twenty, x, samples=32_000, sampler="lhs").mean for x in decisions]
    print_row("20term after 800 iterations, median of 10", f"{np.median(values):,.0f}", "254,562 (published)", "")


def intervals() -> None:
    """`solve` at the published gaps, beside HiGHS on the extensive form of 1,000 scenarios of 20term."""
    print_row("problem", "tol", "lower", "upper", "published", "time", header=True)
    for name, (lower, upper, tol) in PUBLISHED.items():
        result = sc.solve(sc.read(DATA / "lsw" / name), tol=tol)
        assert result.status == "optimal"
        bounds = (f"{bound:,.{3 if name == 'ssn' else 0}f}" for bound in (result.lower, result.upper))
        print_row(name, f"{tol:g}", *bounds, f"{lower:,} to {upper:,}", f"{result.seconds:.0f} s")
    seconds, value = highs_extensive(sc.read(DATA / "lsw" / "20term").sample(1000, seed=1), 120)
    print_row("HiGHS", "", "", "", "", f"{'over ' * (value is None)}{seconds:.0f} s")


def importance() -> None:
    """The variance of one draw's estimate of the cost at a good decision, from 200,000 draws (storm: 20,000)."""
    print_row("problem", "crude deviation", "importance deviation", "variance saved", header=True)
    for name in ("apl1p", "pgp2", "storm"):
        problem, x = problem_and_decision(name)
        program, count, rng = problem._program, 20_000 if name == "storm" else 200_000, np.random.default_rng(0)
        engine = Engine(program.stage(1), program.process, 2)
        costs = partial(lambda e, x, outcomes: Sweep(e, Independent.listing(outcomes)).costs(x), engine, x)
        density = AdditiveDensity(program.law, costs)
        outcomes, weights = density.draw(count, rng)
        crude, tilted = (
            costs(program.law.draw(count, "iid", rng)).std(),
            (weights * (costs(outcomes) - density.baseline)).std(),
        )
        print_row(name, f"{crude:,.1f}", f"{tilted:,.1f}", f"{100 * (1 - (tilted / crude) ** 2):.1f}%")


RUNS = {run.__name__: run for run in (argmax, margin, sd, intervals, importance)}
