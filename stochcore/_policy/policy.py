"""The policy that users hold."""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._errors import InputError, StageError
from stochcore._files.text import path_of
from stochcore._policy import storage
from stochcore._policy.conversion import converted, in_user_units
from stochcore._policy.fingerprint import fingerprint
from stochcore._policy.naming import MARKOV_STATE, Naming, state_order
from stochcore._policy.objectives import StageObjectives
from stochcore._policy.rules import Decider, Rules
from stochcore._policy.simulation import Simulation, Simulator, given_paths
from stochcore._policy.sketch import Fingerprint
from stochcore._prepare import is_tightened, prepare
from stochcore._prepare.intervals import Intervals
from stochcore._prepare.tighten import implied_bounds
from stochcore._problem.names import Values, flattened, groups_of, values_by_name
from stochcore._problem.problem import Problem, program_of, require_problem, sign_of
from stochcore._problem.stage_dependence import Chain
from stochcore._recourse.graph_solver import Cuts
from stochcore._recourse.policy_graph import PolicyGraph, policy_graph_of
from stochcore._types import Floats

_RANGE_SLACK = 1e-9  # relative; a state that the policy has handed on may be outside its range by round-off


@dataclass(frozen=True, kw_only=True, eq=False)
class StageDecision:
    """What a policy decides in one stage.

    Attributes:
        objective: The stage's own objective.
        future: What the policy's model expects of the later stages.
        variables: By name.
        duals: By name. They count the effect on later stages as the model does.
        state: What the next stage needs to know.
    """

    objective: float
    future: float
    variables: Values = field(repr=False)
    duals: Values = field(repr=False)
    state: Values


class Policy:
    """A decision for every stage, state and observation. Get one as `Result.policy`, or from `load`.

    The same arguments always give the same decision. Given to `solve` as `start`, a policy is trained further.
    """

    def __init__(
        self,
        problem: Problem,
        graph: PolicyGraph,
        rules: Rules,
        learned: list[Cuts],
        made_for: Fingerprint | None = None,
    ) -> None:
        self._made_for = made_for or fingerprint(program_of(problem))  # taken now, since a user's function may change
        self._problem, self._graph, self._rules, self._learned = problem, graph, rules, learned
        self._naming, self._lock = Naming(problem, graph.staging), threading.Lock()
        self._deciders: dict[PolicyGraph, Decider] = {}

    @property
    def problem(self) -> Problem:
        """The problem that the policy decides for."""
        return self._problem

    def decide(
        self,
        stage: int | str,
        state: Mapping[str, ArrayLike] | None = None,
        observation: Mapping[str, ArrayLike] | None = None,
    ) -> StageDecision:
        """Decide a stage, given by its name or its number from 0.

        `state` is that of the decision before, or other values under the same names. `observation` has the stage's
        random values by name; they may lie outside the problem's own. Raises `StageError` if there is no solution.
        """
        program, staging, sign = program_of(self._problem), self._graph.staging, sign_of(self._problem)
        t = (
            program.stage_names.index(_checks.one_of("stage", stage, program.stage_names))
            if isinstance(stage, str)
            else _checks.whole("stage", stage, 0)
        )
        if t >= program.stages:
            raise InputError(f"there is no stage {t}: the {program.stages} are numbered from 0")
        for name, given in (("state", state), ("observation", observation)):
            if not isinstance(given, Mapping | None):
                raise InputError(f"{name} must be a mapping of names to values, not {given!r}")
        path, incoming, before = self._recalled(t, state or {})
        observed, subproblem, span = self._naming.observed_in(t), staging.subproblems[t], staging.chain.spans[t]
        path[:, span] = observed.paths_for(flattened("random value", observed.groups, observation or {})[None])
        markov, drivers = staging.chain.nearest(t, np.array([before]), path[:, span]), staging.drivers(path)
        graph = self._graph if self._is_foreseen(t, incoming, path[0]) else self._untightened
        nodes = graph.nodes_by_stage[t].locate(markov, drivers[:, subproblem.memory])
        scaled = incoming / staging.subproblems[t - 1].state_units if t else incoming
        with self._lock:
            decider = self._deciders.pop(graph, None) or Decider(graph, self._rules)
            found = in_user_units(
                graph, t, decider.decide(t, nodes, scaled[None], drivers[:, subproblem.inputs], whole=True)
            )
            self._deciders[graph] = decider  # unless it was cut off
        if math.isinf(found.costs[0]):
            raise StageError(Naming(self._problem, graph.staging).failure(t, scaled, drivers[0, subproblem.inputs]))
        handed_on = np.concatenate([found.states[0, state_order(subproblem)], path[0, subproblem.memory], markov])
        names, (own, future) = program.stage_names[t : t + 1], self._objectives.shifts(t, path[0], incoming, found.x[0])
        return StageDecision(
            objective=sign * float(found.costs[0] + own) + 0.0,
            future=sign * float(found.values[0] - found.costs[0] + future) + 0.0,
            variables=values_by_name(groups_of(program.column_names, names, program.columns_of(t)), found.x[0] + 0.0),
            duals=values_by_name(groups_of(program.row_names, names, program.rows_of(t)), sign * found.duals[0] + 0.0),
            state=values_by_name(self._naming.state_groups(t), handed_on + 0.0),
        )

    def simulate(
        self,
        samples: int | None = None,
        *,
        paths: Problem | Mapping[str, ArrayLike] | None = None,
        record: Collection[str] | None = None,
        infeasible: Literal["raise", "count"] = "raise",
        confidence: float = 0.95,
        seed: int = 0,
        threads: int | None = None,
        progress: bool | None = None,
        executor: Any = None,
    ) -> Simulation:
        """Follow the policy along paths.

        Args:
            samples: How many to draw: by default 1,000.
            paths: Another problem, with the same random values under other laws, to draw from instead. Or given paths,
                such as history, by name and in the shapes of `Simulation.random`.
            record: The names of the variables, constraints and random values to keep. By default, all.
            infeasible: Whether a stage with no solution raises `StageError`, or is only counted.
            confidence: That of the interval on the mean.
            seed: The draws are never those that `solve` makes from the same seed.
            threads: By default, every core. The result does not depend on it.
            progress: Whether long work shows a bar on standard error. By default it does on a terminal.
            executor: As in `solve`. A worker gets a few thousand paths at a time.
        """
        confidence, seed = _checks.probability("confidence", confidence), _checks.whole("seed", seed, 0)
        strict = _checks.one_of("infeasible", infeasible, ("raise", "count")) == "raise"
        if isinstance(paths, Mapping):
            given = given_paths(self._naming, self._problem.stages, paths, samples)
            simulator = Simulator(self, None, len(given), seed, strict)
        else:
            given, count = None, _checks.held("samples", 1000 if samples is None else samples)
            simulator = Simulator(self, paths or self._problem, count, seed, strict)
        return simulator.run(given, record, confidence, threads, progress, executor)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy to a file. One that is already there is replaced only once the new one is complete."""
        storage.save(Path(path_of(path)), self._made_for, self._graph, self._rules, self._learned)

    @classmethod
    def load(cls, path: str | os.PathLike[str], problem: Problem) -> Policy:
        """Read the policy of a problem. Raises `FormatError` if the file is damaged, or was made for another."""
        return cls(*storage.load(Path(path_of(path)), require_problem(problem)))

    def __reduce__(self) -> tuple[Any, ...]:
        kept = converted(self._graph, self._rules, self._learned, to_user=True)
        return _rebuilt, (self._problem, self._graph.chain, self._graph.most_groups, *kept, self._made_for)

    def __repr__(self) -> str:
        return f"<Policy for {self._problem!r}>"

    def _in_units_of(self, graph: PolicyGraph) -> list[Cuts]:
        """The cuts to go on from, for layers of a problem that may differ from the policy's by round-off."""
        return converted(graph, *converted(self._graph, self._rules, self._learned, to_user=True), to_user=False)[1]

    @cached_property
    def _objectives(self) -> StageObjectives:
        return StageObjectives(program_of(self._problem), self._graph.staging)

    @cached_property
    def _untightened(self) -> PolicyGraph:
        """Tightening has counted on the problem's own outcomes and states, so for others the rows are as written."""
        graph, stated = self._graph, program_of(self._problem)
        if not is_tightened(stated):
            return graph
        return policy_graph_of(prepare(stated, tighten=False), graph.chain, graph.most_groups)

    @cached_property
    def _box(self) -> Floats:
        return implied_bounds(Intervals.of_program(program_of(self._problem)))

    def _is_foreseen(self, stage: int, incoming: Floats, path: Floats) -> bool:
        """Whether a state and an observation are within the ranges that tightening has counted on."""
        stated, staging = program_of(self._problem), self._graph.staging
        if not stage or not is_tightened(stated):
            return True
        before, span = staging.subproblems[stage - 1], staging.chain.spans[stage]
        known = np.concatenate([np.arange(span.start, span.stop), before.memory, -1 - before.state[before.state < 0]])
        values = np.append(path[known], incoming[before.state >= 0])
        least, most = np.hstack([stated.process.ranges[:, known], self._box[:, before.state[before.state >= 0]]])
        slack = _RANGE_SLACK * np.abs(values)
        return bool(((least - slack <= values) & (values <= most + slack)).all())

    def _recalled(self, stage: int, state: Mapping[str, ArrayLike]) -> tuple[Floats, Floats, int]:
        """A path with all that the state knows of the past, the state's columns, and its Markov state."""
        staging = self._graph.staging
        groups = self._naming.state_groups(stage - 1) if stage else []
        values, path = flattened("part of the state", groups, state), np.zeros((1, len(staging.extent)))
        if not stage:
            return path, values, 0
        subproblem, count = staging.subproblems[stage - 1], len(staging.chain.states[stage - 1])
        incoming = values[np.argsort(state_order(subproblem))]
        path[0, -1 - subproblem.state[subproblem.state < 0]] = incoming[subproblem.state < 0]
        path[0, subproblem.memory] = values[len(incoming) : len(incoming) + len(subproblem.memory)]
        if count > 1 and values[-1] not in range(count):
            raise InputError(f"{MARKOV_STATE!r} must be a whole number from 0 to {count - 1}, not {values[-1]:g}")
        return path, incoming, int(values[-1]) if count > 1 else 0


def _rebuilt(
    problem: Problem, chain: Chain, groups: int, rules: Rules, learned: list[Cuts], made_for: Fingerprint | None = None
) -> Policy:
    graph = policy_graph_of(prepare(program_of(problem)), chain, groups)
    return Policy(problem, graph, *converted(graph, rules, learned, to_user=False), made_for)


class PolicyContents(NamedTuple):
    """What training left in a policy. `learned` has all the cuts, also where `rules` do not decide by them."""

    graph: PolicyGraph
    rules: Rules
    learned: list[Cuts]
    made_for: Fingerprint


def contents_of(policy: Policy) -> PolicyContents:
    return PolicyContents(policy._graph, policy._rules, policy._learned, policy._made_for)


def cuts_in_units_of(policy: Policy, graph: PolicyGraph) -> list[Cuts]:
    """The policy's cuts, for a graph of the same problem that may have been prepared in other units."""
    return policy._in_units_of(graph)
