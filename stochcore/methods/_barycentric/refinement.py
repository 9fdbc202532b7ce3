"""The iterations of the barycentric method."""

from __future__ import annotations

import contextlib
import math
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from stochcore._problem.program import Program, format_count
from stochcore.bounds._saddle import CONCAVE, CONVEX, Roles
from stochcore.methods._barycentric.corrections import Corrector
from stochcore.methods._barycentric.node_errors import node_errors
from stochcore.methods._barycentric.noise import Noise
from stochcore.methods._barycentric.trees import MOST_PARTS, BoundingTree, Split, first_forks, levels, node_count
from stochcore.methods._extensive import Extensive
from stochcore.methods._method import solve_with
from stochcore.methods._multistage import Nested
from stochcore.methods._run import Finished, Run

if TYPE_CHECKING:
    from stochcore.methods._barycentric import Barycentric

# Each tree is solved to the run's tolerance over the first, or while the gap is wide, to that gap over the second.
# Larger divisors take longer, and leave less of the gap to the solves.
_TOL_DIVISOR, _GAP_DIVISOR = 10, 100

# From so many nodes on, the run ends unless the trees have room to grow by this factor. A smaller factor would use more
# of the limit, in expensive iterations that gain little.
_LARGE_TREE, _LEAST_GROWTH = 1000, 1.2

# These set how much is split in an iteration. More splits save iterations, and make larger trees than were needed.
_CELLS_PER_SPLIT = 16  # when the longest edges are split
_ERROR_SHARE = 0.6  # of the total error, when cells are split by their errors

# The errors are given up for the longest edges if two iterations leave over this share of the gap, or if they sum to
# less than the gap over the divisor. Giving up sooner makes larger trees, and later risks a stall.
_STUCK_SHARE, _ERROR_DIVISOR = 0.95, 20


def size_obstacle(noise: Noise, most: int) -> str | None:
    """Why even the first trees are too large, if they are."""
    if (parts := max(map(len, noise.parts))) > MOST_PARTS:
        return f"a stage has {parts} independent random parts, and its cells are products of at most {MOST_PARTS}"
    allowed = f"and the option nodes allows {most:,}"
    if (cells := max(math.prod(len(part.roots) for part in own) for own in noise.parts)) > most:
        return f"a stage starts with {format_count(cells)} cells, {allowed}"
    if (nodes := node_count(first_forks(noise))) > most:
        return f"the corners of its first cells make a tree of {format_count(nodes)} nodes, {allowed}"
    return None


class Bracketing:
    """Solves a lower and an upper tree and refines them, until their optima are close.

    `programs` are those of the latest upper and lower tree, with their corrections.
    """

    def __init__(self, run: Run, options: Barycentric) -> None:
        self._run, self._options, self._roles = run, options, Roles(run.program)
        self._noise = noise = Noise(run.program, options.radius, options.sides)
        root = first_forks(noise)
        self._root = root if options.refine == "edge" else root.copy()
        self._corrector = Corrector(run.program, noise, self._roles)
        self.programs: list[Program] = []
        self._gaps: list[float] = []
        counts = self._counts = Counter({"splits": 0})
        run.counters.append(lambda: counts)
        if noise.kept < 1:
            run.scope = "truncation"
            run.message = f"the truncated normal distribution keeps {noise.kept:.2%} of the paths"

    def solve(self) -> None:
        run = self._run
        while True:
            trees = [BoundingTree(self._noise, self._roles, self._root, role) for role in (CONVEX, CONCAVE)]
            self.programs = [self._corrector.applied(self._roles.program(each.tree), each.role) for each in trees]
            self._counts["nodes"] = max(int(sum(each.tree.nodes)) for each in trees)
            widest = self._widest()
            lower = self._solve(self.programs[CONCAVE], exact=not widest)
            if lower.status == "infeasible":
                run.declare("infeasible", "no policy meets every scenario, since none meets some averages of them")
                return
            run.bound(lower.lower)
            upper = self._solve(self.programs[CONVEX], exact=not widest)
            if upper.status == "unbounded":
                run.declare("unbounded", upper.message)
                return
            if upper.x is not None:
                run.offer(upper.x, upper.upper)
            run.end_iteration()
            if not widest:
                return
            if self._counts["nodes"] > _LARGE_TREE:
                self._check_size(_LEAST_GROWTH * self._counts["nodes"])
            self._refine(self._by_error(trees, [lower, upper]) or widest)

    def _solve(self, program: Program, exact: bool) -> Run:
        """Solve one tree. Unless the trees are `exact`, a rough solution serves while they leave a wide gap."""
        run = self._run
        inner = run.nested(
            program, tol=run.tol / _TOL_DIVISOR, atol=None if run.atol is None else run.atol / _TOL_DIVISOR
        )
        if not exact and math.isfinite(run.upper - run.lower):
            inner.atol = max(inner.atol or 0.0, (run.upper - run.lower) / _GAP_DIVISOR)
        with contextlib.suppress(Finished):
            solve_with(Extensive() if program.core.integer.any() else Nested(), inner)
        self._counts.update(inner.counts())
        return inner

    def _widest(self) -> list[Split]:
        """The longest weighted edges of each fork: one, and more if it has many cells."""
        splits: list[Split] = []
        for fork in (fork for level in levels(self._root, CONVEX) for fork in level if fork):
            own = sorted(fork.widest(), key=lambda split: -split.score)
            splits += own[: len(own) // _CELLS_PER_SPLIT + 1]
        return splits

    def _by_error(self, trees: list[BoundingTree], solved: list[Run]) -> list[Split]:
        """The splits of the cells that hold most of the error, or none if the errors say little about the gap."""
        run, splits = self._run, list[Split]()
        self._gaps.append(run.upper - run.lower)
        stuck = len(self._gaps) > 2 and self._gaps[-1] > _STUCK_SHARE * self._gaps[-3]
        if self._options.refine == "edge" or stuck or any(each.policy is None or each.x is None for each in solved):
            return []
        for tree, inner in zip(trees, solved, strict=True):
            if len(self._roles.used[tree.role]):
                splits += node_errors(self._noise, self._roles, tree, inner.policy, run.threads)
        splits.sort(key=lambda split: -split.score)
        totals = np.cumsum([0, *(split.score for split in splits)])
        explains_gap = totals[-1] > (run.upper - run.lower) / _ERROR_DIVISOR
        return splits[: totals.searchsorted(_ERROR_SHARE * totals[-1])] if explains_gap else []

    def _refine(self, splits: list[Split]) -> None:
        """Make the splits. Later stages come first, so that the copies of a fork inherit its splits."""
        depth = {fork: t for t, level in enumerate(levels(self._root, CONVEX)) for fork in level}
        for _, fork, part, region, edge in sorted(splits, key=lambda split: -depth[split.fork]):
            if region in fork.regions[part]:
                fork.split(part, region, edge, shared=self._options.refine == "edge")
                self._counts["splits"] += 1
        self._check_size(node_count(self._root))

    def _check_size(self, nodes: float) -> None:
        if nodes > self._options.nodes:
            self._run.finish("iteration_limit", f"finer trees would have over {self._options.nodes:,} nodes")
