"""States and observations under the user's names."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from stochcore._problem.names import Group, groups_of
from stochcore._problem.parameters import Observed
from stochcore._problem.problem import Problem, program_of, random_values_of
from stochcore._problem.staging import Staging, Subproblem
from stochcore._solvers.causes import listed, rows_in_conflict
from stochcore._types import Floats, Ints

MARKOV_STATE = "(Markov state)"
_MOST_LISTED = 6  # values of a state or an outcome in an error message; more would bury the cause


class Naming:
    """Gives the user's names to the states and random values of a staged program."""

    def __init__(self, problem: Problem, staging: Staging) -> None:
        self._problem, self._program, self._staging = problem, program_of(problem), staging

    @cached_property
    def observed(self) -> Observed:
        return random_values_of(self._problem)

    def observed_in(self, stage: int) -> Observed:
        return self.observed.of_stage(self._program.stage_names[stage], self._staging.chain.spans[stage])

    def state_groups(self, stage: int) -> list[Group]:
        """The names of what a stage hands on.

        Its subproblem's state comes first, in `state_order`. Then come the random values that it remembers, and last
        its Markov state if it has more than one.
        """
        subproblem, program = self._staging.subproblems[stage], self._program
        held = subproblem.state[state_order(subproblem)]
        groups = _chosen(groups_of(program.column_names, program.stage_names, slice(None)), held[held >= 0])
        for components in (-1 - held[held < 0], subproblem.memory):
            rows = self._row_of[components]
            if (rows >= 0).all():
                groups += _chosen(self.observed.groups, rows)
            else:
                groups += [Group(f"component {c}") for c in components]
        return groups + [Group(MARKOV_STATE)] * (len(self._staging.chain.states[stage]) > 1)

    @cached_property
    def _row_of(self) -> Ints:
        """For each component, the named value that equals it, or -1."""
        matrix, rows = self.observed.matrix, np.full(self.observed.matrix.shape[1], -1)
        single = np.flatnonzero((np.diff(matrix.indptr) == 1) & (self.observed.offset == 0) & (matrix.sum(axis=1) == 1))
        rows[matrix.indices[matrix.indptr[single]]] = single
        return rows

    def failure(self, stage: int, incoming: Floats, outcome: Floats) -> str:
        """Say why a stage has no decision for an incoming state and an outcome of its subproblem."""
        program, subproblems = self._program, self._staging.subproblems
        observed, name = self.observed_in(stage), program.stage_names[stage]
        text = f"stage {name!r} has no solution"
        if observed.groups:
            values = observed.at(outcome[: observed.matrix.shape[1]])
            text += f" for the outcome {_listing(observed.groups, values)}"
        if len(incoming):
            state = (incoming * subproblems[stage - 1].state_units)[state_order(subproblems[stage - 1])]
            text += f" from the state {_listing(self.state_groups(stage - 1), state)}"
        rows, span = rows_in_conflict(subproblems[stage].stage.at(incoming, outcome)), program.rows_of(stage)
        if rows is None:
            return f"{text}: it is unbounded, or every decision leaves a later stage without a solution"
        names = [program.row_names[span.start + row] for row in rows[rows < span.stop - span.start].tolist()]
        return text + (f": the rows in conflict are {listed(names)}" if names else "")


def state_order(subproblem: Subproblem) -> Ints:
    """The order in which users see a subproblem's state: its columns, and then its random components."""
    return np.lexsort([np.abs(subproblem.state), subproblem.state < 0])


def _chosen(groups: Sequence[Group], members: Ints) -> list[Group]:
    """The groups that name some members, in increasing order. A group that is not whole is split into its numbers."""
    starts = np.cumsum([0, *(group.size for group in groups)])
    owners, found = starts.searchsorted(members, "right") - 1, []
    for owner, count in Counter(owners.tolist()).items():
        group = groups[owner]
        if count == group.size:
            found.append(group)
        else:
            suffixes, places = list(group.suffixes()), members[owners == owner] - starts[owner]
            found += [Group(group.name + suffixes[k], (), group.stage) for k in places]
    return found


def _listing(groups: Sequence[Group], values: Floats) -> str:
    names = (group.name + suffix for group in groups for suffix in group.suffixes())
    parts = [f"{name} = {value:g}" for name, value in zip(names, values[: _MOST_LISTED + 1].tolist(), strict=False)]
    return f"({', '.join(parts[:_MOST_LISTED])}{', ...' * (len(parts) > _MOST_LISTED)})"
