"""What a policy consists of, for the modules that follow it, save it or train it further."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stochcore._policy.conversion import converted
from stochcore._policy.naming import Naming
from stochcore._policy.objectives import StageObjectives
from stochcore._policy.rules import Rules
from stochcore._policy.sketch import Fingerprint
from stochcore._prepare import is_tightened, prepare
from stochcore._prepare.intervals import Intervals
from stochcore._prepare.tighten import implied_bounds
from stochcore._problem.problem import Problem, program_of
from stochcore._problem.stage_dependence import Chain
from stochcore._recourse.graph_solver import Cuts
from stochcore._recourse.policy_graph import PolicyGraph, policy_graph_of
from stochcore._types import Floats

# A state that the policy itself has handed on may leave its range by round-off, of up to this relative size. More slack
# would let the tightened rows decide for states that they were not derived for.
_RANGE_SLACK = 1e-9


@dataclass(frozen=True, eq=False)
class PolicyContents:
    """What training left in a policy, in the units of the prepared program.

    `learned` has all the cuts, also where `rules` do not decide by them. `made_for` is the fingerprint that the problem
    had when the policy was made.
    """

    problem: Problem
    graph: PolicyGraph
    rules: Rules
    learned: list[Cuts]
    made_for: Fingerprint

    @classmethod
    def from_portable(
        cls, problem: Problem, chain: Chain, groups: int, rules: Rules, learned: list[Cuts], made_for: Fingerprint
    ) -> PolicyContents:
        """The inverse of `portable`."""
        graph = policy_graph_of(prepare(program_of(problem)), chain, groups)
        return cls(problem, graph, *converted(graph, rules, learned, to_user=False), made_for)

    def portable(self) -> tuple[Problem, Chain, int, Rules, list[Cuts], Fingerprint]:
        """What a pickle holds. It has nothing compiled, and its numbers are in the user's units."""
        return self.problem, self.graph.chain, self.graph.most_groups, *self.in_user_units(), self.made_for

    def __reduce__(self) -> tuple[Any, ...]:
        return PolicyContents.from_portable, self.portable()

    def in_user_units(self) -> tuple[Rules, list[Cuts]]:
        """The rules and the learned cuts, with the scaling undone."""
        return converted(self.graph, self.rules, self.learned, to_user=True)

    @cached_property
    def naming(self) -> Naming:
        return Naming(self.problem, self.graph.staging)

    @cached_property
    def objectives(self) -> StageObjectives:
        return StageObjectives(program_of(self.problem), self.graph.staging)

    @cached_property
    def untightened_graph(self) -> PolicyGraph:
        """The graph with the rows as the user wrote them.

        Tightening relies on the ranges of the problem's own outcomes and states, so any others need this graph.
        """
        stated = program_of(self.problem)
        if not is_tightened(stated):
            return self.graph
        return policy_graph_of(prepare(stated, tighten=False), self.graph.chain, self.graph.most_groups)

    def graph_for(self, stage: int, incoming: Floats, path: Floats) -> PolicyGraph:
        """The tightened graph if the incoming state and the path are within its ranges, and otherwise the other one."""
        stated, staging = program_of(self.problem), self.graph.staging
        if not stage or not is_tightened(stated):
            return self.graph
        before, span = staging.subproblems[stage - 1], staging.chain.spans[stage]
        is_column = before.state >= 0  # the other parts of a state are random components, stored as -1 - component
        components = np.concatenate([np.arange(span.start, span.stop), before.memory, -1 - before.state[~is_column]])
        values = np.append(path[components], incoming[is_column])
        least, most = np.hstack([stated.process.ranges[:, components], self._column_ranges[:, before.state[is_column]]])
        slack = _RANGE_SLACK * np.abs(values)
        is_within = ((least - slack <= values) & (values <= most + slack)).all()
        return self.graph if is_within else self.untightened_graph

    @cached_property
    def _column_ranges(self) -> Floats:
        return implied_bounds(Intervals.of_program(program_of(self.problem)))
