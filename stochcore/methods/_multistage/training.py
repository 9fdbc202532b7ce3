"""What both multistage methods do: train cuts, keep the best policy, and say why a problem has none."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections import Counter
from functools import cached_property
from typing import NoReturn

import numpy as np

from stochcore._errors import InputError
from stochcore._policy import storage
from stochcore._policy.fingerprint import fingerprint
from stochcore._policy.naming import Naming
from stochcore._policy.policy import Policy, contents_of, cuts_in_units_of
from stochcore._policy.rules import CutRules, Decider, Rules
from stochcore._policy.valuation import Reached, root, unfold
from stochcore._prepare.floors import stage_floors
from stochcore._problem.problem import Problem, program_of
from stochcore._problem.stage_dependence import Chain
from stochcore._problem.staging import Staging
from stochcore._recourse.graph_solver import Cuts, GraphSolver
from stochcore._recourse.policy_graph import PolicyGraph
from stochcore._threads import on_worker, run_tasks
from stochcore._types import Floats
from stochcore.kernels._passes import CompiledWalker, Trouble
from stochcore.methods._checkpoint import State
from stochcore.methods._diagnosis import describe_direction, running_off
from stochcore.methods._extensive import Extensive
from stochcore.methods._method import obstacle_to, solve_with
from stochcore.methods._multistage.lagrangian import Lagrangian
from stochcore.methods._multistage.sampling import sampled_in
from stochcore.methods._run import Finished, Run

_FURTHEST_FLOOR = 2.0**12  # typical costs a stage; a floor far below the cost-to-go would only cost digits


def _floor_cuts(graph: PolicyGraph, floors: Floats) -> list[Cuts]:
    """A flat cut for each node and group. It keeps a stage from counting on gains that no future can bring."""
    found = []
    for policy_stage, stage_nodes, floor in zip(graph.stages, graph.nodes_by_stage, floors.tolist(), strict=True):
        models = np.arange(stage_nodes.nodes * (policy_stage.groups + 1) * (floor > -math.inf), dtype=np.int32)
        models = models[models % (policy_stage.groups + 1) < policy_stage.groups]
        cuts = np.zeros((len(models), len(policy_stage.subproblem.state) + 1))
        cuts[:, 0] = floor
        found.append((models, cuts))
    return found


class Trainer:
    """The cuts of one finite problem. `lower` is a bound on its optimum."""

    def __init__(self, training: Training, graph: PolicyGraph, select: bool, start: Policy | None = None) -> None:
        self._training, self.graph, self._select, run = training, graph, select, training.run
        self.solver = solver = GraphSolver(
            graph, cuts_in_units_of(start, graph) if start else _floor_cuts(graph, training.floors), cluster=run.cluster
        )
        solver.threads, solver.deadline, solver.tick = run.threads, run.deadline, run.tick
        self.lower, self._lagrangian = -math.inf, None
        if run.program.core.integer.any():
            self._lagrangian = lagrangian = Lagrangian(graph, solver, training.lagrangian_steps)
            counts = lagrangian.counters
            run.counters.append(lambda: counts)

    def begin(self) -> None:
        self._take(self.solver.each(CompiledWalker.bound)[0])

    def walk(self, uniforms: Floats) -> None:
        """A forward and backward pass for each row. A number from 1 to 2 picks a child regardless of probability."""
        self.solver.each(CompiledWalker.walk, [(row,) for row in uniforms])
        self._update()
        if self._lagrangian is not None:  # those passes were the relaxation's
            self.improve(self._forward(uniforms))

    def _forward(self, uniforms: Floats) -> list[Reached]:
        nodes_by_stage, reached = self.graph.nodes_by_stage, list[Reached]()
        outcomes, states = np.zeros(len(uniforms), np.int64), np.empty((len(uniforms), 0))
        for stage, (stage_nodes, following) in enumerate(itertools.pairwise(nodes_by_stage)):
            nodes = stage_nodes.node_of[outcomes]
            found = self.solver.decide(stage, nodes, states, stage_nodes.outcomes[outcomes], warm=True)
            alive, sums = np.isfinite(found.values), np.append(0, following.chance.cumsum())
            nodes, states, uniforms = nodes[alive], found.states[alive], uniforms[alive]
            distinct = np.unique(np.column_stack([nodes, states]), axis=0)
            reached.append(Reached(distinct[:, 0].astype(np.int32), np.ascontiguousarray(distinct[:, 1:])))
            first, end = following.child_start[nodes], following.child_start[nodes + 1]
            evenly, within = np.divmod(uniforms[:, stage], 1)
            places = sums.searchsorted(sums[first] + within * (sums[end] - sums[first]), "right") - 1
            places = np.where(evenly, first + (within * (end - first)).astype(np.int64), places)
            outcomes = following.child[places.clip(first, end - 1)]
        return reached

    def improve(self, reached: list[Reached]) -> int:
        """Make cuts at all that a policy has reached, from the last stage back. Returns how many."""
        added = 0.0
        for stage, (nodes, states) in reversed(list(enumerate(reached))):
            children = int(np.diff(self.graph.nodes_by_stage[stage + 1].child_start)[nodes].sum())
            added += self.solver.look_ahead(stage, nodes, states, children, learn=True).sum()
            self.solver.commit(self._select)
            if self._lagrangian is not None and len(nodes):
                added += self._lagrangian.improve(stage, nodes, states)
        self._update()
        return int(added)

    def rules(self) -> CutRules:
        return CutRules.of(self.solver, self.graph)

    def _update(self) -> None:
        self.solver.commit(self._select)
        self._take(self.solver.bound())

    def _take(self, bound: float) -> None:
        self.solver.commit(self._select)
        if bound == math.inf:
            self._training.infeasible(self)
        self.lower = max(self.lower, bound + self.graph.program.core.offset)


class Training:
    """A context for a run. However that ends, it is left with a policy if there are cuts enough to make one."""

    def __init__(self, run: Run, lagrangian_steps: int = 0, samples: bool = False) -> None:
        """`samples` says whether the run trains on samples of some stages."""
        self.run, self.lagrangian_steps = run, lagrangian_steps
        self._best: tuple[PolicyGraph, Rules] | None = None
        self.trainers: list[Trainer] = []  # the first is the policy's
        self._decider: Decider | None = None
        self._root: tuple[Decider, Floats] | None = None
        self._retired: Counter[str] = Counter({"bunched": 0, "resolved": 0, "highs": 0, "pivots": 0})
        self.start: Policy | None = run.policy
        if saved := run.remember("cuts", self._state):
            groups = int(saved.number("groups", 1, 2**31))
            self.start = Policy(self._problem, *storage.restored(saved, groups, program_of(self._problem)))
        run.policy = None
        run.counters.append(self._counts)
        if self.start is not None and not fingerprint(program_of(self._problem)).matches(
            contents_of(self.start).made_for
        ):
            if run.start is None:
                raise InputError("the policy to start from was made for another problem, or for other data")
            self.start = None  # an earlier result, whose cuts no longer hold
        self.staging = on_worker(lambda: Staging(run.program), run.deadline, run.tick)
        if (
            self.start is not None
            and not samples
            and sampled_in(contents_of(self.start).graph.chain, self.staging.chain)
        ):
            self.start = None  # a sample's cuts may lie above the true cost-to-go

    @cached_property
    def floors(self) -> Floats:
        """For each stage, a lower bound on its cost-to-go that is at most 0, or else minus infinity."""
        program = self.run.program
        floors = np.append(stage_floors(program).clip(max=0)[:0:-1].cumsum()[::-1], 0.0)
        usable = (floors >= -_FURTHEST_FLOOR * program.stages * program.typical_cost) & (
            (floors == 0) | program.process.normalized
        )
        return np.where(usable, floors, -np.inf)

    def _state(self) -> State:
        if not self.trainers or self.trainers[0].lower == -math.inf:
            return {}
        graph, rules = self.trainers[0].graph, self.trainers[0].rules()
        return storage.arrays_of(graph, rules, rules.cuts) | {"groups": graph.most_groups}

    def __enter__(self) -> Training:
        return self

    def __exit__(self, kind: object, error: BaseException | None, _: object) -> None:
        run = self.run
        if isinstance(error, Trouble):
            self._explain(*error.args)
            raise Finished from None
        if run.status not in ("infeasible", "unbounded") and self.trainers and self.trainers[0].lower > -math.inf:
            if run.certain:
                run.bound(self.trainers[0].lower)
            self._leave_policy()

    def train(self, chains: list[Chain], groups: int, select: bool, share: bool = True) -> None:
        """Start on some finite problems, in place of any before. The first is that of the starting policy, if any."""
        start, self.start, program = self.start, None, self.run.program

        def built(k: int) -> Trainer:
            own = contents_of(start).graph.most_groups if start and not k else groups
            return Trainer(
                self, PolicyGraph(program, self.staging, chains[k], own, share), select, None if k else start
            )

        trainers = run_tasks(built, len(chains), threads=1, deadline=self.run.deadline, tick=self.run.tick)
        for trainer in trainers:
            trainer.begin()
        for trainer in self.trainers:
            self._retired.update(trainer.solver.counts())
        self.trainers = trainers

    def decider(self, rules: Rules, graph: PolicyGraph | None = None) -> Decider:
        run = self.run
        self._retired.update(self._decider.counts() if self._decider else {})
        self._decider = Decider(
            graph or self.trainers[0].graph, rules, run.threads, run.deadline, run.tick, run.cluster
        )
        return self._decider

    def set_deadline(self, deadline: float) -> None:
        self.run.deadline = deadline
        for trainer in self.trainers:
            trainer.solver.deadline = deadline

    def keep(self, decider: Decider, value: float) -> None:
        """Take a policy if its certain upper bound is the best so far."""
        if value < self.run.upper and self.run.offer(self.first_decision(decider), value):
            self._best = decider.graph, decider.rules

    def keep_estimate(
        self, decider: Decider, upper: float, estimate: float, infeasibility: float, unseen: float
    ) -> bool:
        """The same for a bound from a sample. Returns whether the policy was taken."""
        if not upper < self.run.upper:
            return False
        x, self._best = self.first_decision(decider), (decider.graph, decider.rules)
        return self.run.offer_estimate(x, upper, estimate, infeasibility, unseen)

    def first_decision(self, decider: Decider) -> Floats:
        """It is kept, so that a bound can still be reported when no time is left for a solve."""
        first = self.run.program.first_stage
        if self._root is None or self._root[0] is not decider:
            self._root = decider, first.snapped(root(decider).x[0, : first.columns])
        return self._root[1]

    def evaluate_exactly(self) -> list[Reached]:
        decider = self.decider(self.trainers[0].rules())
        value, reached = unfold(decider)
        self.keep(decider, value + self.run.program.core.offset)
        self.run.bound(self.trainers[0].lower)
        return reached

    def infeasible(self, trainer: Trainer) -> NoReturn:
        run, failures = self.run, trainer.solver.failures()
        if self._best is not None and run.certain:  # with a feasible policy in hand this can only be round-off
            raise Finished
        stage, outcome, state = max(failures, key=lambda failure: failure[0], default=(0, 0, np.empty(0)))
        cause = Naming(self._problem, self.staging).failure(
            stage, state, trainer.graph.nodes_by_stage[stage].outcomes[outcome]
        )
        run.scope = "problem"
        run.declare(
            "infeasible", f"no policy meets every scenario; for one that was tried, {cause}" if stage else cause
        )
        raise Finished

    @property
    def _problem(self) -> Problem:
        assert self.run.problem is not None
        return self.run.problem

    def _leave_policy(self) -> None:
        run, trainer = self.run, self.trainers[0]
        if self._best is None:
            self._best = trainer.graph, trainer.rules()
            first = root(Decider(*self._best))
            if math.isinf(first.costs[0]):
                return
            run.propose(run.program.first_stage.snapped(first.x[0, : run.program.first_stage.columns]))
            run.message = run.message or "the policy has not been valued"
        graph, rules = self._best
        learned = trainer.solver.cuts() if graph is trainer.graph or not isinstance(rules, CutRules) else rules.cuts
        if isinstance(rules, CutRules) and all(
            np.array_equal(a[1], b[1]) for a, b in zip(learned, rules.cuts, strict=True)
        ):
            learned = rules.cuts
        run.policy = Policy(self._problem, graph, rules, learned)

    def _explain(self, stage: int, adrift: bool) -> None:
        """Cuts cannot prove a problem unbounded, so that is left to the extensive form if it is small enough."""
        run, name = self.run, self.run.program.stage_names[stage]
        cause = f"stage {name!r} gains nothing from its cuts: the problem may be badly scaled"
        if self._best is None and obstacle_to(Extensive(), run.program) is None:
            with contextlib.suppress(Finished):
                solve_with(Extensive(), run)
            if run.status not in ("infeasible", "unbounded"):
                run.note(f"there is no policy: stage {name!r} could not be cut, so the extensive form was solved")
            return
        if adrift and (moving := running_off(run.program, run.deadline)):
            direction = describe_direction(run.program, moving)
            cause = f"no cuts keep stage {name!r} bounded, and the problem looks unbounded: {direction}"
        if self.trainers:
            self._leave_policy()
        run.note(cause)

    def _counts(self) -> dict[str, int]:
        totals = self._retired.copy()
        for trainer in self.trainers:
            totals.update(trainer.solver.counts())
        totals.update(self._decider.counts() if self._decider else {})
        return dict(totals)
