"""The policy that users hold."""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._cluster import Cluster, Context, spread
from stochcore._errors import InputError, StageError
from stochcore._files.text import path_of
from stochcore._policy import storage
from stochcore._policy.naming import MARKOV_STATE, Naming, state_order
from stochcore._policy.record import Record
from stochcore._policy.rules import Decider, Rules
from stochcore._policy.valuation import follow
from stochcore._problem.names import Values, flattened, groups_of
from stochcore._problem.problem import Problem, require_problem
from stochcore._problem.process import Chain
from stochcore._problem.sampling import Purpose, stream
from stochcore._progress import Progress
from stochcore._recourse.layers import Layers, layers_of
from stochcore._recourse.team import Cuts
from stochcore._statistics import Moments
from stochcore._threads import thread_count
from stochcore._types import Floats, Ints

_BATCH_NUMBERS = 2**21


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


@dataclass(frozen=True, kw_only=True, eq=False)
class Simulation:
    """A policy along some paths. Every array has a first axis of paths, and is NaN after a stage with no solution.

    Attributes:
        mean: That of `objectives`. It says nothing about a risk-averse objective.
        lower: With `upper`, encloses the true mean at `confidence`, if the paths are independent draws.
        upper: See `lower`.
        confidence: See `lower`.
        failures: How many paths met a stage with no solution. The mean is then infinite.
        objectives: Each path's total.
        stage_objectives: Paths by stages.
        variables: By name.
        duals: By name.
        random: By name.
    """

    mean: float
    lower: float
    upper: float
    confidence: float
    failures: int
    objectives: Floats = field(repr=False)
    stage_objectives: Floats = field(repr=False)
    variables: Values = field(repr=False)
    duals: Values = field(repr=False)
    random: Values = field(repr=False)


class Policy:
    """A decision for every stage, state and observation. Get one as `Result.policy`, or from `load`.

    The same arguments always give the same decision. Given to `solve` as `start`, a policy is trained further.
    """

    def __init__(self, problem: Problem, layers: Layers, rules: Rules, learned: list[Cuts]) -> None:
        self._problem, self._layers, self._rules, self._learned = problem, layers, rules, learned
        self._naming, self._lock = Naming(problem, layers.staging), threading.Lock()
        self._decider: Decider | None = None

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
        program, staging, sign = self._problem._program, self._layers.staging, self._problem._sign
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
        observed, plan, span = self._naming.observed_in(t), staging.plans[t], staging.chain.spans[t]
        path[:, span] = observed.paths_for(flattened("random value", observed.groups, observation or {})[None])
        markov, drivers = staging.chain.nearest(t, np.array([before]), path[:, span]), staging.drivers(path)
        nodes = self._layers.levels[t].locate(markov, drivers[:, plan.memory])
        with self._lock:
            decider, self._decider = self._decider or Decider(self._layers, self._rules), None
            found = decider.decide(t, nodes, incoming[None], drivers[:, plan.inputs], whole=True)
            self._decider = decider  # unless it was cut off
        if math.isinf(found.costs[0]):
            raise StageError(self._naming.failure(t, incoming, drivers[0, plan.inputs]))
        handed_on = np.concatenate([found.states[0, state_order(plan)], path[0, plan.memory], markov])
        names = program.stage_names[t : t + 1]
        return StageDecision(
            objective=sign * (float(found.costs[0]) + program.core.offset * (t == 0)) + 0.0,
            future=sign * float(found.values[0] - found.costs[0]) + 0.0,
            variables=Values._of(groups_of(program.column_names, names, program.columns_of(t)), found.x[0] + 0.0),
            duals=Values._of(groups_of(program.row_names, names, program.rows_of(t)), sign * found.duals[0] + 0.0),
            state=Values._of(self._naming.state_groups(t), handed_on + 0.0),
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
        program, observed, sign = self._problem._program, self._naming.observed, self._problem._sign
        confidence, seed = _checks.probability("confidence", confidence), _checks.whole("seed", seed, 0)
        _checks.one_of("infeasible", infeasible, ("raise", "count"))
        given = self._given(paths, samples) if isinstance(paths, Mapping) else None
        source = None if given is not None else paths or self._problem
        if source is not None:
            self._source(source)
        count = _checks.held("samples", 1000 if samples is None else samples) if given is None else len(given)
        every = [
            groups_of(names, program.stage_names, slice(None)) for names in (program.column_names, program.row_names)
        ]
        variables, duals, random = records = Record.each([*every, list(observed.groups)], record, count)
        size = max(_BATCH_NUMBERS // (len(observed.offset) + 4 * program.stages + 500), 16)  # alike for like problems
        spans = [slice(first, min(first + size, count)) for first in range(0, count, size)]
        inputs = [(span, None if given is None else given[span]) for span in spans]
        job = partial(self._batches, source, [own.blank(0) for own in records], infeasible == "raise", seed)

        def work(cluster: Cluster | None) -> list[list[Floats]]:
            with Progress(progress, "simulate", " paths", count) as bar:
                if cluster is None:
                    return job(Context(thread_count(threads), lambda: None), list(enumerate(inputs)), bar.show)[0]
                return cluster.map(job, inputs)[0]

        costs, batches = np.empty((count, program.stages)), spread(executor, threads, work)
        for span in reversed(spans):
            costs[span], variables.numbers[span], duals.numbers[span], random.numbers[span] = batches.pop()
        costs[:, 0] += program.core.offset
        totals, risk = np.nan_to_num(costs.sum(axis=1), nan=np.inf), (1 - confidence) / 2
        failures = int(np.isinf(totals).sum())
        moments = Moments() if failures else Moments.of(totals)
        mean = math.inf if failures else moments.mean
        lower, upper = self._problem._bounds(
            mean - (0 if failures else moments.margin(risk, -1)), mean + moments.margin(risk, 1)
        )
        return Simulation(
            mean=sign * mean + 0.0,
            lower=lower,
            upper=upper,
            confidence=confidence,
            failures=failures,
            objectives=sign * totals + 0.0,
            stage_objectives=sign * costs + 0.0,
            variables=variables.values(),
            duals=duals.values(),
            random=random.values(),
        )

    def _batches(
        self,
        source: Any,
        blanks: list[Record],
        strict: bool,
        seed: int,
        context: Context,
        items: list[tuple[int, Any]],
        show: Callable[[int], None] = lambda _: None,
    ) -> tuple[list[list[Floats]], dict[str, int]]:
        """For each span of paths, given or else drawn: the stages' costs, and what is recorded."""
        program, observed, staging = self._problem._program, self._naming.observed, self._layers.staging
        decider, parts = Decider(self._layers, self._rules, context.threads, tick=context.tick), []
        for _, (span, batch) in items:
            count, visited = span.stop - span.start, None
            if batch is None:
                batch, visited = self._source(source)(count, stream(seed, Purpose.EVALUATE, span.start))
            costs, (variables, duals, random) = (
                np.full((count, program.stages), np.nan),
                (r.blank(count) for r in blanks),
            )
            random.keep(np.arange(count), slice(0, len(observed.offset)), observed.at(batch))
            visited = self._nearest_states(batch) if visited is None else visited
            for t, rows, weights, _, incoming, found in follow(decider, batch, visited, variables.any or duals.any):
                alive = np.isfinite(found.costs)
                if strict and not alive.all():
                    k = alive.argmin()
                    cause = self._naming.failure(
                        t, incoming[k], staging.drivers(batch)[rows[k], staging.plans[t].inputs]
                    )
                    raise StageError(f"on path {span.start + rows[k]}, {cause}")
                costs[rows[alive], t] = weights[alive] * found.costs[alive]
                variables.keep(rows[alive], program.columns_of(t), found.x[alive])
                duals.keep(rows[alive], program.rows_of(t), self._problem._sign * found.duals[alive])
                show(span.start + count * (t + 1) // program.stages)
            parts.append([costs, variables.numbers, duals.numbers, random.numbers])
        return parts, {}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy to a file. One that is already there is replaced only once the new one is complete."""
        storage.save(Path(path_of(path)), self._layers, self._rules, self._learned)

    @classmethod
    def load(cls, path: str | os.PathLike[str], problem: Problem) -> Policy:
        """Read the policy of a problem. Raises `FormatError` if the file is damaged, or was made for another."""
        return cls(problem, *storage.load(Path(path_of(path)), require_problem(problem)._program))

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (self._problem, self._layers.chain, self._layers.most_groups, self._rules, self._learned)

    def __repr__(self) -> str:
        return f"<Policy for {self._problem!r}>"

    def _recalled(self, stage: int, state: Mapping[str, ArrayLike]) -> tuple[Floats, Floats, int]:
        """A path with all that the state knows of the past, the state's columns, and its Markov state."""
        staging = self._layers.staging
        groups = self._naming.state_groups(stage - 1) if stage else []
        values, path = flattened("part of the state", groups, state), np.zeros((1, len(staging.extent)))
        if not stage:
            return path, values, 0
        plan, count = staging.plans[stage - 1], len(staging.chain.states[stage - 1])
        incoming = values[np.argsort(state_order(plan))]
        path[0, -1 - plan.state[plan.state < 0]] = incoming[plan.state < 0]
        path[0, plan.memory] = values[len(incoming) : len(incoming) + len(plan.memory)]
        if count > 1 and values[-1] not in range(count):
            raise InputError(f"{MARKOV_STATE!r} must be a whole number from 0 to {count - 1}, not {values[-1]:g}")
        return path, incoming, int(values[-1]) if count > 1 else 0

    def _given(self, paths: Mapping[str, ArrayLike], samples: int | None) -> Floats:
        lengths = [np.shape(value)[0] for value in paths.values() if np.ndim(value)]
        if samples is not None or not lengths or not lengths[0]:
            raise InputError("given paths need arrays with a first axis of paths, and no number of samples")
        observed = self._naming.observed
        values, start, parts = flattened("random value", observed.groups, paths, lengths[0]), 0, []
        for own in map(self._naming.observed_in, range(self._problem.stages)):
            parts.append(own.paths_for(values[:, start : start + len(own.offset)]))
            start += len(own.offset)
        return np.hstack(parts)

    def _source(self, paths: object) -> Any:
        """A function that draws paths, with their Markov states if those are the policy's own."""
        other = require_problem(paths)
        if other._program.process is self._problem._program.process:
            return self._layers.staging.chain.draw
        chain = Chain.of(other._program.process)
        theirs = other._random_values()
        if [(g.name, g.shape) for g in theirs.groups] != [(g.name, g.shape) for g in self._naming.observed.groups]:
            raise InputError("the problem to draw paths from must have the same random values as the policy's")
        return lambda count, generator: (
            self._given(Values._of(theirs.groups, theirs.at(chain.draw(count, generator)[0])), None),
            None,
        )

    def _nearest_states(self, paths: Floats) -> Ints:
        chain = self._layers.staging.chain
        visited = np.zeros((len(paths), len(chain.spans)), np.int64)
        for t, span in list(enumerate(chain.spans))[1:]:
            visited[:, t] = chain.nearest(t, visited[:, t - 1], paths[:, span])
        return visited


def _rebuilt(problem: Problem, chain: Chain, groups: int, rules: Rules, learned: list[Cuts]) -> Policy:
    return Policy(problem, layers_of(problem._program, chain, groups), rules, learned)
