"""Evaluating a decision, and exact solves."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import stochcore as sc
from benchmarks.common import DATA, available, in_new_process, medians, print_row, problem_and_decision
from benchmarks.peers import WarmLoop, highs_extensive, scip_benders

SMALL, LARGE = ("pgp2", "LandS", "gbd"), ("20term", "ssn", "storm")
PEER_LIMIT = 400.0


def evaluate() -> None:
    """The time for one fresh scenario, with sampling and set-up.

    The peer is one warm HiGHS model with presolve off, whose row bounds are worked out beforehand. Set-up takes about
    10 ms, so the ratio is lower for a small sample. The gain from a second thread varies by about 0.3 between runs.
    """
    print_row("problem", "scenarios", "HiGHS loop", "one thread", "ratio", "two threads over one", header=True)
    for name in available((*SMALL, *LARGE, "network")):
        problem, x = problem_and_decision(name)
        ours, theirs = (1_000_000, 3000) if name in SMALL else (20_000, 600)
        loop = WarmLoop(problem, x, theirs)
        costs = sc.Recourse(loop.sample).costs(x)
        assert np.abs(costs - loop()).max() <= 1e-7 * np.abs(costs).max()
        run = partial(sc.evaluate, problem, x, samples=ours, seed=1)
        peer, one, two = medians(loop, partial(run, threads=1), partial(run, threads=2), rounds=9)
        each, peer_each = 1e6 * one / ours, 1e6 * peer / theirs
        print_row(
            name,
            f"{ours:,}",
            f"{peer_each:,.0f} us",
            f"{each:.3g} us",
            f"{peer_each / each:,.0f}x",
            f"{one / two:.2f}x",
        )


def exact() -> None:
    """Samples of 1,000 scenarios to a gap of 1e-6, from SMPS files.

    Ours uses both cores, and the peers' methods use one. HiGHS is stopped once it is slower than SCIP.
    """
    print_row("problem", "stochcore", "SCIP, Benders", "HiGHS, extensive form", "ratio to the better", header=True)
    for name in available(LARGE) or ("network",):
        with tempfile.TemporaryDirectory() as folder:
            sample = problem_and_decision(name)[0].sample(1000, seed=1)
            sc.write(sample, Path(folder, name))
            listing = Path(folder, f"{name}.smps")
            result = sc.solve(sc.read(listing))
            assert result.status == "optimal"
            (ours,) = medians(lambda listing=listing: sc.solve(sc.read(listing)))
            readable = sample._program.first_stage.rows > 0  # SCIP's reader crashes on a stage with no rows
            scip = scip_benders(listing, PEER_LIMIT) if readable else (PEER_LIMIT, None)
            highs = highs_extensive(sc.read(listing), scip[0])
        assert all(value is None or abs(value - result.objective) <= 1e-5 * abs(value) for _, value in (scip, highs))
        cells = [f"{'over ' * (value is None)}{seconds:.0f} s" for seconds, value in (scip, highs)]
        cells[0] = cells[0] if readable else "cannot read it"
        floor = "over " * (scip[1] is None and highs[1] is None)
        print_row(name, f"{ours:.2f} s", *cells, f"{floor}{min(scip[0], highs[0]) / ours:.0f}x")


def million() -> None:
    """All 1,000,000 scenarios of LandS, reading included, beside HiGHS on the extensive form of 5,000."""
    path = DATA / "lsw" / "LandS"
    assert sc.solve(sc.read(path)).status == "optimal"
    (ours,) = medians(lambda: sc.solve(sc.read(path)))
    peer = np.median([highs_extensive(sc.read(path).sample(5000), PEER_LIMIT)[0] for _ in range(3)])
    print_row("stochcore, 1,000,000", "HiGHS, 5,000", "ratio", "stochcore's peak memory", header=True)
    _, memory = in_new_process(f"sc.solve(sc.read({str(path)!r}))")
    print_row(f"{ours:.2f} s", f"{peer:.2f} s", f"{peer / ours:.0f}x", f"{memory:.0f} MB")


def scaling() -> None:
    """What ten times the scenarios costs. Memory is the whole process's peak."""
    print_row("problem", "task", "scenarios", "time", "with ten times as many", "ratio", "memory, MB", header=True)
    for name in ("LandS", *LARGE):
        problem, x = problem_and_decision(name)
        count = 100_000 if name in SMALL else 1000
        small, large = medians(*(partial(sc.solve, problem.sample(n, seed=1)) for n in (count, 10 * count)), rounds=3)
        print_row(name, "solve", f"{count:,}", f"{small:.2f} s", f"{large:.2f} s", f"{large / small:.1f}x", "")
        counts = (10 * count, 100 * count)
        small, large = medians(*(partial(sc.evaluate, problem, x, samples=n) for n in counts), rounds=3)
        statement = f"sc.evaluate(sc.read({str(DATA / 'lsw' / name)!r}), {x.tolist()}, samples=%d)"
        memory = " and ".join(f"{in_new_process(statement % n)[1]:.0f}" for n in counts)
        print_row(
            name, "evaluate", f"{counts[0]:,}", f"{small:.2f} s", f"{large:.2f} s", f"{large / small:.1f}x", memory
        )


def files() -> None:
    """Reading, and reading and solving."""
    print_row("task", "time", header=True)
    read, solve = medians(
        lambda: sc.read(DATA / "hydro" / "brazil_120"), lambda: sc.solve(sc.read(DATA / "posts" / "stormG2_1000"))
    )
    print_row("read brazil_120 (3 MB)", f"{read:.2f} s")
    print_row("read and solve stormG2_1000", f"{solve:.2f} s")


RUNS = {run.__name__: run for run in (evaluate, exact, million, scaling, files)}
