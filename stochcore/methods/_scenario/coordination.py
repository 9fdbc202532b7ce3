"""What progressive hedging and dual aggregation share: the start, proximal steps, and a master of their cuts."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from stochcore._problem.linear import Kind, LinearProgram
from stochcore._problem.magnitudes import typical
from stochcore._problem.program import Program
from stochcore._types import Floats, Ints
from stochcore.methods._lshaped.master import Master, Proposal
from stochcore.methods._lshaped.start import mean_value_start
from stochcore.methods._run import Finished, Run
from stochcore.methods._scenario.decisions import Decisions
from stochcore.methods._scenario.subproblems import Found, Subproblems

_MOST_ROUNDS = 4  # of chords, in one proximal step
_ACCURACY = 0.15  # of a proximal step, relative to its length


def _shared_columns(program: Program) -> Ints:
    """Those that a later stage uses, and integers. The rest need not agree, since their average serves as well."""
    core, random, stage_of = (
        program.core.matrix.tocoo(),
        program.terms.of_kind(Kind.MATRIX),
        program.column_starts.searchsorted,
    )
    rows, columns = np.append(core.row, random.row), np.append(core.col, random.column)
    linking = columns[program.row_starts.searchsorted(rows, "right") > stage_of(columns, "right")]
    whole = np.flatnonzero(program.core.integer[: program.column_starts[-2]])
    return np.union1d(linking, np.arange(program.column_starts[-2]) if len(whole) else whole).astype(np.int64)


class Coordination:
    """`center` and `penalties` go by variable. At first they come from waiting and seeing, which gives `last`."""

    def __init__(self, run: Run, bundle: int, groups: int) -> None:
        self.run, program = run, run.program
        self.parts = parts = Subproblems(run, program, _shared_columns(program), bundle)
        self.decisions, self._groups = Decisions(run), min(groups, len(parts.weights))
        self.last = found = parts.solve(np.zeros(parts.mass.shape))
        if found.costs.max() == math.inf:
            self.decisions.infeasible()
        run.bound(parts.bound(found))
        self.decisions.may_be_unbounded = run.lower == -math.inf
        self.center, first = parts.average(found.x), parts.weights @ found.first
        if self.decisions.may_be_unbounded or run.start is not None:
            start = mean_value_start(run)[0] if run.start is None else run.start
            first = first if start is None else start
            self.center[: len(parts.own)] = first[parts.own]
        if program.stages == 2 or not program.core.integer.any():
            self.decisions.consider(first, repair=True)

        # A penalty weighs what is at stake against how far the scenarios are apart.
        spreads = self.by_column(found.x - self.center[parts.variable])
        sizes = np.maximum(spreads, 0.1 * self.by_column(self.center[parts.variable]))
        sizes[sizes <= 1e-9 * sizes.max(initial=0)] = typical(sizes[sizes > 1e-9 * sizes.max(initial=0)])
        stake = run.upper - run.lower
        if not 0 < stake < math.inf:
            stake = run.cost_unit * typical(sizes) * len(parts.share[0])
        self.penalties = stake / max(float((parts.mass * (spreads / sizes)[parts.variable] ** 2).sum()), 1) / sizes**2
        self.sizes = sizes
        self._steps = np.full(len(parts.weights), math.sqrt(stake / max(len(parts.share[0]), 1)) / 4)

    def by_column(self, values: Floats) -> Floats:
        """For each variable, the root mean square over all slots of its column, at any node."""
        columns, mass = self.parts.columns[self.parts.variable].ravel(), self.parts.mass.ravel()
        sums, totals = (np.bincount(columns, mass * each)[self.parts.columns] for each in (values.ravel() ** 2, 1))
        return np.sqrt(sums / totals)

    def norms(self, values: Floats, penalties: Floats) -> Floats:
        """For each subproblem, the root mean square over its slots, in the penalties' metric."""
        return np.sqrt((self.parts.share * penalties * values**2).sum(axis=1) / max(values.shape[1], 1))

    def proximal(self, prices: Floats, center: Floats, penalties: Floats) -> Found:
        """Minimize each cost, plus prices, plus `penalties / 2 * (x - center)**2`.

        The square is replaced by chords around the latest solution, which are drawn closer until the slope that they
        have at the new one is nearly the square's own.
        """
        parts, count = self.parts, len(prices)
        target, weights, rows = center[parts.variable], penalties[parts.variable], np.arange(count)
        found = Found(*(part.copy() for part in self.last))
        found.x[np.isinf(found.costs)] = target[np.isinf(found.costs)]
        before, steps = found.x.copy(), self._steps.copy()
        for turn in range(_MOST_ROUNDS + 12):
            near, lengths = found.x[rows], steps[rows, None] / np.sqrt(weights[rows])
            new = parts.solve_near(
                rows, prices[rows] + weights[rows] * (near - target[rows]), near, lengths, weights[rows]
            )
            solved = np.isfinite(new.costs)
            found.costs[rows] = new.costs
            for whole, part in zip(found[1:], new[1:], strict=True):
                whole[rows[solved]] = part[solved]
            errors = self.norms((found.slopes - prices) / weights - (found.x - target), weights)
            wanted = _ACCURACY * np.maximum(
                distances := self.norms(found.x - target, weights), parts.weights @ distances
            )
            steps[rows] = np.where(solved, np.maximum(errors[rows] / 3, steps[rows] / 16), 16 * steps[rows])
            rows = np.flatnonzero(np.isinf(found.costs) | ((errors > wanted) & (turn + 1 < _MOST_ROUNDS)))
            if not len(rows):
                break
        if np.isinf(found.costs).any():  # some cost falls without limit, wherever the shared columns are
            self.decisions.consider(parts.weights @ found.first, repair=True)
            raise Finished
        moves = self.norms(found.x - before, weights) + 0.3 * self.norms(found.x - target, weights)
        self._steps = np.maximum(0.2 * np.maximum(moves, parts.weights @ moves), self._steps / 16).clip(1e-30)
        self.last = found
        return found

    @cached_property
    def master(self) -> Master:
        """Over the tree's variables: one for each node and shared column (Rockafellar and Wets 1991, section 8)."""
        program, parts, first = self.run.program, self.parts, self.run.program.first_stage
        lower, upper = program.core.column_lower.copy(), program.core.column_upper.copy()
        lower[program.terms.of_kind(Kind.COLUMN_LOWER).column] = -np.inf
        upper[program.terms.of_kind(Kind.COLUMN_UPPER).column] = np.inf
        count, kept = len(parts.columns), np.diff(first.matrix[:, parts.own].indptr) == np.diff(first.matrix.indptr)
        rows = sparse.hstack(
            [first.matrix[kept][:, parts.own], sparse.csr_array((kept.sum(), count - len(parts.own)))], format="csr"
        )
        sides = first.row_lower[kept], first.row_upper[kept]
        lp = LinearProgram(
            np.zeros(count),
            rows,
            lower[parts.columns],
            upper[parts.columns],
            *sides,
            np.zeros(count, dtype=bool),
            first.offset,
        )
        master = Master(lp, self._groups, self.run.cost_unit, self.run.deadline)
        self.run.counters.append(lambda: master.counters)
        return master

    def add_cuts(self, found: Found) -> None:
        """A solution under any prices gives a cut on its subproblem's cost, and one on that cost's Moreau envelope."""
        parts, count = self.parts, len(self.parts.weights)
        if np.isfinite(found.costs).all():
            group, pulls = np.arange(count) * self._groups // count, parts.mass * found.slopes
            values = parts.weights * found.costs + (pulls * (found.x - self.center[parts.variable])).sum(axis=1)
            slopes = np.zeros((self._groups, len(parts.columns)))
            np.add.at(slopes, (group[:, None], parts.variable), -pulls)
            sags = (pulls * found.slopes / self.penalties[parts.variable]).sum(axis=1) / 2
            sums = (np.bincount(group, each).astype(float) for each in (values, sags))
            self.master.add_optimality_cuts(
                np.arange(self._groups), self.center, next(sums), slopes, self.run.iterations, next(sums)
            )

    def bound_by_cuts(self) -> None:
        """The best Lagrangian bound that any mixture of the prices so far gives."""
        whole = self.master.solve()
        if isinstance(whole, Proposal):
            self.run.bound(whole.bound)
