"""States and observations under the user's names."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from stochcore._problem.linear import Kind
from stochcore._problem.names import Group, groups_of
from stochcore._problem.parameters import Observed
from stochcore._problem.problem import Problem
from stochcore._problem.staging import Plan, Staging
from stochcore._solvers.highs import Solver
from stochcore._types import Floats, Ints

MARKOV_STATE = "(Markov state)"


def observed_of(problem: Problem) -> Observed:
    """A problem from files names each random component after the entry that it sets."""
    if problem._observed is not None:
        return problem._observed
    program, terms = problem._program, problem._program.terms
    stages = [
        name for name, count in zip(program.stage_names, program.process.dimensions, strict=True) for _ in range(count)
    ]
    names, scales = [f"component {k}" for k in range(len(stages))], np.ones(len(stages))
    keys = np.column_stack([terms.kind, terms.row, terms.column])
    _, entry, sharing = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    base, taken = program.core, set()
    for k in np.flatnonzero(sharing[entry] == 1)[::-1].tolist():
        kind, row, column = keys[k].tolist()
        if kind in (Kind.ROW_LOWER, Kind.ROW_UPPER):
            name, constant = program.row_names[row], (base.row_lower if kind == Kind.ROW_LOWER else base.row_upper)[row]
        elif kind == Kind.MATRIX:
            name, constant = f"{program.column_names[column]} in {program.row_names[row]}", 0.0
        elif kind != Kind.OFFSET:
            what = ("cost", "lower bound", "upper bound")[kind]
            name = f"{what} of {program.column_names[column]}"
            constant = (base.cost, base.column_lower, base.column_upper)[kind][column]
        if kind != Kind.OFFSET and constant == 0 and name not in taken:
            taken.add(name)
            names[terms.component[k]] = name
            scales[terms.component[k]] = terms.weight[k] * (problem._sign if kind == Kind.COST else 1)
    groups = tuple(Group(name, (), stage) for name, stage in zip(names, stages, strict=True))
    return Observed(groups, np.zeros(len(names)), sparse.diags_array(scales, format="csr"))


class Naming:
    def __init__(self, problem: Problem, staging: Staging) -> None:
        self._problem, self._program, self._staging = problem, problem._program, staging

    @cached_property
    def observed(self) -> Observed:
        return observed_of(self._problem)

    def observed_in(self, stage: int) -> Observed:
        """The same for one stage's own vector."""
        observed, name = self.observed, self._program.stage_names[stage]
        rows = np.repeat(
            [group.stage == name for group in observed.groups], [group.size for group in observed.groups]
        ).astype(bool)
        groups = tuple(group for group in observed.groups if group.stage == name)
        return Observed(groups, observed.offset[rows], observed.matrix[rows][:, self._staging.chain.spans[stage]])

    def state_groups(self, stage: int) -> list[Group]:
        """What a stage hands on: its plan's state in `state_order`, its memory, and its Markov state if it has any."""
        plan, program = self._staging.plans[stage], self._program
        held = plan.state[state_order(plan)]
        groups = _chosen(groups_of(program.column_names, program.stage_names, slice(None)), held[held >= 0])
        for components in (-1 - held[held < 0], plan.memory):
            rows = self._row_of[components]
            groups += (
                _chosen(self.observed.groups, rows)
                if (rows >= 0).all()
                else [Group(f"component {c}") for c in components]
            )
        return groups + [Group(MARKOV_STATE)] * (len(self._staging.chain.states[stage]) > 1)

    @cached_property
    def _row_of(self) -> Ints:
        """For each component, the named value that equals it, or -1."""
        matrix, rows = self.observed.matrix, np.full(self.observed.matrix.shape[1], -1)
        single = np.flatnonzero((np.diff(matrix.indptr) == 1) & (self.observed.offset == 0) & (matrix.sum(axis=1) == 1))
        rows[matrix.indices[matrix.indptr[single]]] = single
        return rows

    def failure(self, stage: int, incoming: Floats, outcome: Floats) -> str:
        """Why a stage has no decision for an incoming state and the inputs of its plan."""
        program, plans = self._program, self._staging.plans
        observed, name = self.observed_in(stage), program.stage_names[stage]
        text = f"stage {name!r} has no solution"
        if observed.groups:
            values = observed.at(outcome[: observed.matrix.shape[1]])
            text += f" for the outcome {_listing(observed.groups, values)}"
        if len(incoming):
            text += f" from the state {_listing(self.state_groups(stage - 1), incoming[state_order(plans[stage - 1])])}"
        lp, span = plans[stage].stage.at(incoming, outcome), program.rows_of(stage)
        if Solver(lp.without_costs()).solve().status != "infeasible":
            return f"{text}: it is unbounded, or every decision leaves a later stage without a solution"
        rows = np.flatnonzero(np.abs(Solver(lp.elastic()).solve().row_duals[: span.stop - span.start]) > 1e-9)
        names = [program.row_names[span.start + row] for row in rows[:9].tolist()]
        return text + (
            f": the rows in conflict are {', '.join(names[:8])}{', ...' * (len(names) > 8)}" if names else ""
        )


def state_order(plan: Plan) -> Ints:
    """The columns in order, and then the components."""
    return np.lexsort([np.abs(plan.state), plan.state < 0])


def _chosen(groups: Sequence[Group], members: Ints) -> list[Group]:
    """The groups of some members, in increasing order. A group that is not whole falls into single numbers."""
    starts = np.cumsum([0, *(group.size for group in groups)])
    owners, found = starts.searchsorted(members, "right") - 1, []
    for owner, count in Counter(owners.tolist()).items():
        group = groups[owner]
        suffixes = [] if count == group.size else list(group.suffixes())
        found += (
            [Group(group.name + suffixes[k], (), group.stage) for k in members[owners == owner] - starts[owner]]
            if suffixes
            else [group]
        )
    return found


def _listing(groups: Sequence[Group], values: Floats) -> str:
    names = (group.name + suffix for group in groups for suffix in group.suffixes())
    parts = [f"{name} = {value:g}" for name, value in zip(names, values[:7].tolist(), strict=False)]
    return f"({', '.join(parts[:6])}{', ...' * (len(parts) > 6)})"
