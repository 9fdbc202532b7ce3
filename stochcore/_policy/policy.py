"""The policy that users hold."""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._errors import InputError, StageError
from stochcore._files.text import path_of
from stochcore._policy import storage
from stochcore._policy.contents import PolicyContents
from stochcore._policy.conversion import converted, in_user_units
from stochcore._policy.fingerprint import fingerprint
from stochcore._policy.naming import MARKOV_STATE, Naming, state_order
from stochcore._policy.rules import Decider, Rules
from stochcore._policy.simulation import Simulation, Simulator, given_paths
from stochcore._policy.sketch import Fingerprint
from stochcore._problem.names import Values, flattened, groups_of, values_by_name
from stochcore._problem.problem import Problem, program_of, require_problem, sign_of
from stochcore._problem.stage_dependence import Chain
from stochcore._recourse.graph_solver import Cuts, Decided
from stochcore._recourse.policy_graph import PolicyGraph
from stochcore._types import Floats, Ints

_DEFAULT_PATHS = 1000  # of a simulation; four times as many would halve its interval


@dataclass(frozen=True, kw_only=True, eq=False)
class StageDecision:
    """What a policy decides in one stage.

    Attributes:
        objective: The stage's own objective.
        future: The policy's approximation of the cost-to-go, which is the objective of all later stages.
        variables: By name.
        duals: By name. They count the effect on later stages through that approximation.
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
        # The fingerprint is taken now, because a user's function may give other values later.
        made_for = made_for or fingerprint(program_of(problem))
        self._contents = PolicyContents(problem, graph, rules, learned, made_for)
        self._lock = threading.Lock()
        self._deciders: dict[PolicyGraph, Decider] = {}

    @property
    def problem(self) -> Problem:
        """The problem that the policy decides for."""
        return self._contents.problem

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
        contents, t = self._contents, self._stage_number(stage)
        for name, given in (("state", state), ("observation", observation)):
            if not isinstance(given, Mapping | None):
                raise InputError(f"{name} must be a mapping of names to values, not {given!r}")
        staging, observed = contents.graph.staging, contents.naming.observed_in(t)
        subproblem, span = staging.subproblems[t], staging.chain.spans[t]

        path, incoming, previous_markov = self._unpack_state(t, state or {})
        path[:, span] = observed.paths_for(flattened("random value", observed.groups, observation or {})[None])
        markov = staging.chain.nearest(t, np.array([previous_markov]), path[:, span])
        found = self._solve_stage(t, incoming, path, markov)

        program, sign = program_of(self.problem), sign_of(self.problem)
        names = program.stage_names[t : t + 1]
        own_shift, later_shift = contents.objectives.shifts(t, path[0], incoming, found.x[0])
        outgoing = np.concatenate([found.states[0, state_order(subproblem)], path[0, subproblem.memory], markov])
        return StageDecision(  # adding 0.0 turns a negative zero into a plain one
            objective=sign * float(found.costs[0] + own_shift) + 0.0,
            future=sign * float(found.values[0] - found.costs[0] + later_shift) + 0.0,
            variables=values_by_name(groups_of(program.column_names, names, program.columns_of(t)), found.x[0] + 0.0),
            duals=values_by_name(groups_of(program.row_names, names, program.rows_of(t)), sign * found.duals[0] + 0.0),
            state=values_by_name(contents.naming.state_groups(t), outgoing + 0.0),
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
            paths: Another problem, with the same random values under other distributions, to draw from instead. Or
                given paths, such as history, by name and in the shapes of `Simulation.random`.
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
            given = given_paths(self._contents.naming, self.problem.stages, paths, samples)
            simulator = Simulator(self._contents, None, len(given), seed, strict)
        else:
            given, count = None, _checks.held("samples", _DEFAULT_PATHS if samples is None else samples)
            simulator = Simulator(self._contents, paths or self.problem, count, seed, strict)
        return simulator.run(given, record, confidence, threads, progress, executor)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy to a file. One that is already there is replaced only once the new one is complete."""
        storage.save(Path(path_of(path)), self._contents)

    @classmethod
    def load(cls, path: str | os.PathLike[str], problem: Problem) -> Policy:
        """Read the policy of a problem. Raises `FormatError` if the file is damaged, or was made for another."""
        return cls(*storage.load(Path(path_of(path)), require_problem(problem)))

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, self._contents.portable()

    def __repr__(self) -> str:
        return f"<Policy for {self.problem!r}>"

    def _stage_number(self, stage: int | str) -> int:
        names = program_of(self.problem).stage_names
        if isinstance(stage, str):
            return names.index(_checks.one_of("stage", stage, names))
        number = _checks.whole("stage", stage, 0)
        if number >= self.problem.stages:
            raise InputError(f"there is no stage {number}: the {self.problem.stages} are numbered from 0")
        return number

    def _solve_stage(self, stage: int, incoming: Floats, path: Floats, markov: Ints) -> Decided:
        """Solve a stage for one path. The incoming state and the solution are both in the user's units."""
        staging = self._contents.graph.staging
        subproblem, drivers = staging.subproblems[stage], staging.drivers(path)
        graph = self._contents.graph_for(stage, incoming, path[0])
        nodes = graph.nodes_by_stage[stage].locate(markov, drivers[:, subproblem.memory])
        scaled = incoming / staging.subproblems[stage - 1].state_units if stage else incoming
        outcomes = drivers[:, subproblem.inputs]
        with self._lock:
            # The decider is put back only after its solve has ended, so that an interrupted one is never used again.
            decider = self._deciders.pop(graph, None) or Decider(graph, self._contents.rules)
            found = in_user_units(graph, stage, decider.decide(stage, nodes, scaled[None], outcomes, whole=True))
            self._deciders[graph] = decider
        if math.isinf(found.costs[0]):
            raise StageError(Naming(self.problem, graph.staging).failure(stage, scaled, outcomes[0]))
        return found

    def _unpack_state(self, stage: int, state: Mapping[str, ArrayLike]) -> tuple[Floats, Floats, int]:
        """A path with the random values that a named state holds, the incoming state vector, and the Markov state."""
        staging = self._contents.graph.staging
        groups = self._contents.naming.state_groups(stage - 1) if stage else []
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
    """Unpickle a policy. Saved pickles name this function, and the oldest of them have no fingerprint."""
    made_for = made_for or fingerprint(program_of(problem))
    own = PolicyContents.from_portable(problem, chain, groups, rules, learned, made_for)
    return Policy(problem, own.graph, own.rules, own.learned, made_for)


def contents_of(policy: Policy) -> PolicyContents:
    return policy._contents


def cuts_in_units_of(policy: Policy, graph: PolicyGraph) -> list[Cuts]:
    """The policy's cuts, for a graph of the same problem that may have been prepared in other units."""
    return converted(graph, *policy._contents.in_user_units(), to_user=False)[1]
