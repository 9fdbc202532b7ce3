"""Following a policy along many paths."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stochcore._cluster import Cluster, Job, WorkerPool, spread
from stochcore._errors import InputError, StageError
from stochcore._policy.contents import PolicyContents
from stochcore._policy.conversion import in_user_units
from stochcore._policy.estimation import BATCHES, in_few_calls
from stochcore._policy.naming import Naming
from stochcore._policy.record import Record
from stochcore._policy.rules import Decider
from stochcore._policy.valuation import follow, path_costs
from stochcore._problem.names import Values, flattened, groups_of, values_by_name
from stochcore._problem.problem import (
    Problem,
    bounds_in_own_sense,
    program_of,
    random_values_of,
    require_problem,
    sign_of,
)
from stochcore._problem.sampling import Purpose, stream
from stochcore._problem.strata import Draw, Sightings, phases
from stochcore._progress import ProgressBar
from stochcore._recourse.policy_graph import PolicyGraph
from stochcore._statistics import Moments, reach_of, unseen_margin
from stochcore._threads import thread_count
from stochcore._types import Bools, Floats, Ints

# A batch of paths holds about this many numbers. Larger batches spread the fixed cost of a call to each stage, and take
# more memory. Each batch has its own random stream, so these four also decide which paths a seed gives.
_BATCH_NUMBERS = 2**21
_NUMBERS_PER_STAGE, _NUMBERS_PER_PATH = 4, 500  # what a path takes besides its random values
_LEAST_BATCH = 16  # paths

# The rare paths come from a stratified sample as large as the simulation, within these limits. A larger sample meets
# each rare event in more batches, which narrows the interval and takes longer.
_LARGEST_RARE_SAMPLE = 200_000
_PATHS_PER_EVENT, _MOST_FOR_EVENTS = 16, 4000  # the least size is the first for each event, up to the second in all


@dataclass(frozen=True, kw_only=True, eq=False)
class Simulation:
    """A policy along some paths. Every array has a first axis of paths, and is NaN after a stage with no solution.

    Attributes:
        mean: That of `objectives`. It says nothing about a risk-averse objective.
        lower: With `upper`, encloses the true mean at `confidence`, if the paths are independent draws.
            Where the model lists rare events, more paths that have them count in the interval, and are not kept.
        upper: See `lower`.
        confidence: See `lower`.
        failures: How many paths met a stage with no solution. The mean is then infinite.
        unseen: The probability of the listed outcomes, and combinations of rare ones, that no path had.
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
    unseen: float = 0.0
    objectives: Floats = field(repr=False)
    stage_objectives: Floats = field(repr=False)
    variables: Values = field(repr=False)
    duals: Values = field(repr=False)
    random: Values = field(repr=False)


class _PathBatch(NamedTuple):
    """For some paths: the stage costs, the recorded values, which paths have no rare event, and the outcomes seen."""

    costs: Floats
    records: list[Floats]
    ordinary: Bools
    sightings: list[Sightings]


class _RareShares(NamedTuple):
    """What the paths with rare events add to the mean, in each of some independent batches."""

    shares: Floats
    sightings: list[Sightings]


class Simulator:
    """Follows a policy along `count` paths, in batches.

    `source` is the problem that the paths are drawn from, or None if they are given. If `strict`, a stage with no
    solution raises `StageError`.
    """

    def __init__(self, policy: PolicyContents, source: Problem | None, count: int, seed: int, strict: bool) -> None:
        self._policy, self._source, self._count, self._seed, self._strict = policy, source, count, seed, strict
        self._program, observed = program_of(policy.problem), policy.naming.observed
        per_path = len(observed.offset) + _NUMBERS_PER_STAGE * self._program.stages + _NUMBERS_PER_PATH
        self._size = max(_BATCH_NUMBERS // per_path, _LEAST_BATCH)
        if source is not None and not self._is_own:
            theirs = random_values_of(require_problem(source))
            if [(g.name, g.shape) for g in theirs.groups] != [(g.name, g.shape) for g in observed.groups]:
                raise InputError("the problem to draw paths from must have the same random values as the policy's")

    def run(
        self,
        given: Floats | None,
        record: Collection[str] | None,
        confidence: float,
        threads: int | None,
        progress: bool | None,
        executor: Any,
    ) -> Simulation:
        """`given` holds the paths if there is no source. The other arguments are those of `Policy.simulate`."""
        program, problem, count = self._program, self._policy.problem, self._count
        every = [
            groups_of(names, program.stage_names, slice(None)) for names in (program.column_names, program.row_names)
        ]
        records = Record.each([*every, list(self._policy.naming.observed.groups)], record, count)
        spans = [slice(first, min(first + self._size, count)) for first in range(0, count, self._size)]
        inputs = [(span, None if given is None else given[span]) for span in spans]
        blanks = [own.blank(0) for own in records]

        def work(cluster: Cluster | None) -> tuple[list[_PathBatch], _RareShares | None]:
            pool = WorkerPool(thread_count(threads), cluster)
            with ProgressBar(progress, "simulate", " paths", count) as bar:
                job = _Batches(self, blanks, bar.show if cluster is None else _show_nothing)
                return pool.map(job, inputs), self._rare_paths(pool.threads)

        (batches, rare), costs = spread(executor, threads, work), np.empty((count, program.stages))
        ordinary, sightings = np.empty(count, dtype=bool), rare.sightings if rare else []
        for span in reversed(spans):
            costs[span], numbers, ordinary[span], seen = batches.pop()
            sightings += seen
            for own, part in zip(records, numbers, strict=True):
                own.numbers[span] = part
        totals = np.nan_to_num(costs.sum(axis=1), nan=np.inf)
        lower, upper = self._interval(totals, ordinary, rare, (1 - confidence) / 2)
        lower, upper = bounds_in_own_sense(problem, lower + program.core.offset, upper + program.core.offset)
        variables, duals, random = (own.values() for own in records)
        return Simulation(
            mean=sign_of(problem) * (float(totals.mean()) + program.core.offset) + 0.0,
            lower=lower,
            upper=upper,
            confidence=confidence,
            failures=int(np.isinf(totals).sum()),
            unseen=program_of(self._source).path_strata.unseen(sightings, count) if self._source else 0.0,
            objectives=sign_of(problem) * (totals + program.core.offset) + 0.0,
            stage_objectives=sign_of(problem) * (costs + self._policy.objectives.constants) + 0.0,
            variables=variables,
            duals=duals,
            random=random,
        )

    def _interval(self, totals: Floats, ordinary: Bools, rare: _RareShares | None, risk: float) -> tuple[float, float]:
        """A confidence interval on the mean cost, without the objective's constant.

        The ordinary paths and the rare ones are independent strata, so their margins add in squares. The interval is
        widened, if need be, to hold the mean of the paths that the user sees.
        """
        mean = float(totals.mean())
        if math.isinf(mean) or (rare is not None and np.isinf(rare.shares).any()):
            return mean, math.inf
        if not ordinary.any():
            return -math.inf, math.inf
        usual, prepared = Moments.of(totals[ordinary]), self._policy.graph.program
        reach = reach_of(usual.mean, float(np.ptp(totals[ordinary])), prepared.least_cost * prepared.units.cost)
        least = unseen_margin(reach, usual.count, risk) if self._program.scenarios > 1 else 0.0
        below, above = (max(usual.margin(risk, side), least) for side in (-1, 1))
        center = usual.mean
        if rare is not None and self._source is not None:
            share, added = 1 - program_of(self._source).path_strata.rare_mass, Moments.of(rare.shares)
            center = share * usual.mean + added.mean
            below = math.hypot(share * below, added.margin(risk, -1))
            above = math.hypot(share * above, added.margin(risk, 1))
        return min(center - below, mean), max(center + above, mean)

    @property
    def _is_own(self) -> bool:
        """Whether the paths are drawn from the process that the policy was made for."""
        return self._source is not None and program_of(require_problem(self._source)).process is self._program.process

    @property
    def _graph(self) -> PolicyGraph:
        return self._policy.graph if self._is_own else self._policy.untightened_graph

    def _paths(self, points: Floats, generator: np.random.Generator) -> tuple[Floats, Ints]:
        """Turn points of the unit cube into paths of the source, in the policy's components, and Markov states."""
        assert self._source is not None
        paths, visited = program_of(self._source).path_strata.events.paths(points, generator)
        if self._is_own:
            return paths, visited
        theirs = random_values_of(self._source)
        paths = given_paths(self._policy.naming, self._program.stages, values_by_name(theirs.groups, theirs.at(paths)))
        return paths, self._nearest_states(paths)

    def _nearest_states(self, paths: Floats) -> Ints:
        chain = self._policy.graph.staging.chain
        visited = np.zeros((len(paths), len(chain.spans)), np.int64)
        for t, span in list(enumerate(chain.spans))[1:]:
            visited[:, t] = chain.nearest(t, visited[:, t - 1], paths[:, span])
        return visited

    def _rare_paths(self, threads: int) -> _RareShares | None:
        """Estimate what rare events add to the mean, from further paths that are not kept. None if there are none."""
        if self._source is None or self._count < 2 or not (strata := program_of(self._source).path_strata):
            return None
        generator, draws = stream(self._seed, Purpose.EVALUATE), list[Draw]()
        count = max(min(self._count, _LARGEST_RARE_SAMPLE), min(_PATHS_PER_EVENT * strata.singles, _MOST_FOR_EVENTS))
        for phase in phases(BATCHES, generator):
            points, weights, first, patterns = strata.draw(
                max(count // BATCHES, strata.least_count), "iid", generator, phase, BATCHES
            )
            draws.append(Draw(points[first:], weights[first:], 0, patterns))
        decider = Decider(self._graph, self._policy.rules, threads)
        costs = in_few_calls(draws, lambda points: path_costs(decider, *self._paths(points, generator)), self._size)
        shares = [drawn.weights @ own * self._graph.program.units.cost for drawn, own in zip(draws, costs, strict=True)]
        return _RareShares(np.array(shares), [strata.sightings(drawn, self._count) for drawn in draws])

    def _batch(
        self, decider: Decider, span: slice, paths: Floats | None, blanks: list[Record], show: Callable[[int], None]
    ) -> _PathBatch:
        """Simulate a span of the paths, which are drawn unless they are given."""
        count = span.stop - span.start
        ordinary, seen = np.ones(count, dtype=bool), []
        if self._source is None:
            assert paths is not None
            visited = self._nearest_states(paths)
        else:
            strata = program_of(self._source).path_strata
            generator = stream(self._seed, Purpose.EVALUATE, span.start)
            drawn = strata.draw(count, "iid", generator, stratified=False)
            paths, visited = self._paths(drawn.points, generator)
            if strata:
                ordinary = strata.is_ordinary(drawn.points)
            seen = [strata.sightings(drawn, self._count)]
        records = [own.blank(count) for own in blanks]
        costs = self._follow(decider, paths, visited, records, span.start, show)
        return _PathBatch(costs, [own.numbers for own in records], ordinary, seen)

    def _follow(
        self,
        decider: Decider,
        paths: Floats,
        visited: Ints,
        records: list[Record],
        first: int,
        show: Callable[[int], None],
    ) -> Floats:
        """Fill the records, and return each stage's objective as a cost, without its constant."""
        program, problem, objectives = self._program, self._policy.problem, self._policy.objectives
        (variables, duals, random), staging, observed = records, decider.graph.staging, self._policy.naming.observed
        random.keep(np.arange(len(paths)), slice(0, len(observed.offset)), observed.at(paths))
        costs = np.full((len(paths), program.stages), np.nan)
        moved, whole = np.zeros(costs.shape), variables.any or duals.any or objectives.needs_variables
        for t, rows, weights, _, incoming, found in follow(decider, paths, visited, whole):
            alive, found = np.isfinite(found.costs), in_user_units(decider.graph, t, found)
            if self._strict and not alive.all():
                k, inputs = alive.argmin(), staging.subproblems[t].inputs
                cause = Naming(problem, staging).failure(t, incoming[k], staging.drivers(paths)[rows[k], inputs])
                raise StageError(f"on path {first + rows[k]}, {cause}")
            costs[rows[alive], t] = weights[alive] * found.costs[alive]
            if objectives.moves_from(t):
                moved[rows] = objectives.move(t, moved[rows], paths[rows], found.x)
            variables.keep(rows[alive], program.columns_of(t), found.x[alive])
            duals.keep(rows[alive], program.rows_of(t), sign_of(problem) * found.duals[alive])
            show(first + len(paths) * (t + 1) // program.stages)
        return costs + moved


def given_paths(naming: Naming, stages: int, paths: Mapping[str, ArrayLike], samples: int | None = None) -> Floats:
    """Paths of the policy's own components, from arrays of its random values by name."""
    lengths = [np.shape(value)[0] for value in paths.values() if np.ndim(value)]
    if samples is not None or not lengths or not lengths[0]:
        raise InputError("given paths need arrays with a first axis of paths, and no number of samples")
    values, start, parts = flattened("random value", naming.observed.groups, paths, lengths[0]), 0, []
    for own in map(naming.observed_in, range(stages)):
        parts.append(own.paths_for(values[:, start : start + len(own.offset)]))
        start += len(own.offset)
    return np.hstack(parts)


def _show_nothing(count: int) -> None:
    """Stands for the progress bar on a cluster's workers."""


@dataclass
class _Batches(Job[_PathBatch]):
    """A lane is one batch of paths. The batches of a process share a decider, which uses all its threads."""

    simulator: Simulator
    blanks: list[Record]
    show: Callable[[int], None]

    in_turn = True

    def begin(self, lanes: list[int], threads: int) -> None:
        self._threads = threads

    def warm_up(self) -> None:
        self._decider = Decider(self.simulator._graph, self.simulator._policy.rules, self._threads)

    def run(self, lane: int, *inputs: Any) -> _PathBatch:
        span, paths = inputs
        return self.simulator._batch(self._decider, span, paths, self.blanks, self.show)
