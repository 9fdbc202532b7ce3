"""Many stages."""

import time
import warnings
from functools import partial

import numpy as np

import stochcore as sc
from benchmarks.common import DATA, in_new_process, medians, print_row
from benchmarks.peers import highs_extensive
from benchmarks.plain_sddp import PlainSDDP
from stochcore._policy.policy import contents_of

PEER_LIMIT = 100.0


def _until(problem: sc.Problem, stop: object, **options: object) -> sc.Result:
    """Training alone: with no tolerance to meet, the policy is never valued."""
    return sc.solve(problem, sc.methods.SDDP(stall=None), tol=0, callback=stop, **options)


def sddp() -> None:
    """The time to reach the bound of the plain highspy SDDP in `benchmarks/plain_sddp.py`, set-up included.

    Ours is the median over five seeds. The brazil problems are a four-reservoir model of Brazil's power system, by
    months.
    """
    print_row("problem", "peer", "its bound", "one thread", "ratio", "two threads over one", header=True)
    for name, iterations in (("brazil_12", 300), ("brazil_120", 50)):
        problem, started = sc.read(DATA / "hydro" / name), time.perf_counter()
        bound = PlainSDDP(problem).train(iterations)
        peer = time.perf_counter() - started
        runs = [
            partial(_until, problem, lambda step, b=bound: step.lower >= b, seed=s, threads=k)
            for s in range(5)
            for k in (1, 2)
        ]
        one, two = np.reshape(medians(*runs, rounds=3), (5, 2)).T
        cells = f"{peer:.0f} s, {iterations} iterations", f"{bound:,.0f}", f"{np.median(one):.2f} s"
        print_row(name, *cells, f"{peer / np.median(one):.0f}x", f"{np.median(one / two):.2f}x")


def growth() -> None:
    """How iterations of two paths slow down on one thread, over the 50 around each; and the process's peak memory."""
    result = _until(sc.read(DATA / "hydro" / "brazil_12"), lambda step: step.iteration == 2025, threads=1)
    early, late = ((result.history[k + 24].seconds - result.history[k - 26].seconds) / 50 for k in (100, 2000))
    statement = f"sc.solve(sc.read({str(DATA / 'hydro' / 'brazil_120')!r}), iterations=2000)"
    print_row(
        "brazil_12, iteration 100", "iteration 2,000", "ratio", "peak memory of brazil_120 after 2,000", header=True
    )
    print_row(
        f"{1e3 * early:.1f} ms",
        f"{1e3 * late:.1f} ms",
        f"{late / early:.1f}x",
        f"{in_new_process(statement)[1]:.0f} MB",
    )


def simulate() -> None:
    """A path of one policy on one thread. The peer is a warm highspy model for each stage, with the same cuts."""
    print_row("problem", "cuts a stage", "a path", "highspy loop", "ratio", header=True)
    for name, iterations in (("brazil_12", 150), ("brazil_120", 100)):
        problem = sc.read(DATA / "hydro" / name)
        policy, peer = _until(problem, lambda step, k=iterations: step.iteration == k).policy, PlainSDDP(problem)
        for stage, (_, cuts) in zip(peer.stages, contents_of(policy).learned, strict=True):
            for cut in cuts:
                stage.add_cut(cut[0], cut[1:])
        count = 60_000 // problem.stages
        ours, theirs = medians(
            partial(policy.simulate, count, record=(), threads=1),
            lambda p=peer, n=count // 10: [p.forward() for _ in range(n)],
        )
        cells = f"{1e3 * ours / count:.2f} ms", f"{1e4 * theirs / count:.1f} ms", f"{10 * theirs / ours:.0f}x"
        print_row(name, len(contents_of(policy).learned[5][0]), *cells)


def nested() -> None:
    """`nested` to a gap of 1e-6, beside HiGHS on the extensive form.

    The first two are stagewise independent, so their nodes share cuts.
    """
    print_row("problem", "stochcore", "HiGHS, extensive form", "ratio", header=True)
    for name in ("pltexpA6_6", "fxm4_16", "sgpf5y6"):
        with warnings.catch_warnings(action="ignore"):
            problem = sc.read(DATA / "posts" / name)
        assert sc.solve(problem, "nested").status == "optimal"
        (ours,), (peer, value) = medians(partial(sc.solve, problem, "nested")), highs_extensive(problem, PEER_LIMIT)
        floor = "over " * (value is None)
        print_row(name, f"{ours:.2f} s", f"{floor}{peer:.1f} s", f"{floor}{peer / ours:,.0f}x")


def defaults() -> None:
    """`solve` with no option set. `iteration_limit` is the cap on a default run's effort."""
    print_row("problem", "status", "lower", "upper", "gap", "iterations", "time", header=True)
    with warnings.catch_warnings(action="ignore"):
        problems = {
            name.split("/")[1]: sc.read(DATA / name)
            for name in ("posts/pltexpA7_16", "hydro/brazil_12", "hydro/brazil_120")
        }
    problems["portfolio: 500 assets, 20 factors, 4 stages"] = sc.examples.multiperiod_portfolio(assets=500, factors=20)
    for name, problem in problems.items():
        result = sc.solve(problem)
        bounds = f"{result.lower:.6g}", f"{result.upper:.6g}", f"{result.gap:.2g}"
        print_row(name, result.status, *bounds, f"{result.iterations:,}", f"{result.seconds:.1f} s")


RUNS = {run.__name__: run for run in (sddp, growth, simulate, nested, defaults)}
