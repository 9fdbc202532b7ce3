"""What both multistage methods do: train cuts, keep the best policy, and say why a problem has none."""

from __future__ import annotations

import contextlib
import math
from collections import Counter
from functools import cached_property

import numpy as np

from stochcore._errors import InputError
from stochcore._policy import storage
from stochcore._policy.fingerprint import fingerprint
from stochcore._policy.naming import Naming
from stochcore._policy.policy import Policy, contents_of, cuts_in_units_of
from stochcore._policy.rules import CutRules, Decider, Rules
from stochcore._policy.valuation import Reached, root, unfold
from stochcore._problem.problem import Problem, program_of
from stochcore._problem.stage_dependence import Chain
from stochcore._problem.staging import Staging
from stochcore._recourse.policy_graph import PolicyGraph
from stochcore._threads import on_worker, run_tasks
from stochcore._types import Floats
from stochcore.kernels._passes import CutsFailed
from stochcore.methods._checkpoint import State
from stochcore.methods._diagnosis import describe_direction, running_off
from stochcore.methods._extensive import Extensive
from stochcore.methods._method import obstacle_to, solve_with
from stochcore.methods._multistage.sampling import sampled_in
from stochcore.methods._multistage.trainer import NoFeasiblePolicy, Trainer, cost_to_go_floors, floor_cuts
from stochcore.methods._run import Finished, Run


class Training:
    """A context for a run. However that ends, it is left with a policy if there are cuts enough to make one."""

    def __init__(self, run: Run, lagrangian_steps: int = 0, samples: bool = False) -> None:
        """`samples` says whether the run trains on samples of some stages."""
        self.run, self._lagrangian_steps = run, lagrangian_steps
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
        start = None if self.start is None else contents_of(self.start)
        if start is not None and not fingerprint(program_of(self._problem)).matches(start.made_for):
            if run.start is None:
                raise InputError("the policy to start from was made for another problem, or for other data")
            self.start = start = None  # an earlier result, whose cuts no longer hold
        self.staging = on_worker(lambda: Staging(run.program), run.deadline, run.tick)
        if start is not None and not samples and sampled_in(start.graph.chain, self.staging.chain):
            self.start = None  # a sample's cuts may lie above the true cost-to-go

    @cached_property
    def _floors(self) -> Floats:
        return cost_to_go_floors(self.run.program)

    def _state(self) -> State:
        if not self.trainers or self.trainers[0].lower == -math.inf:
            return {}
        graph, rules = self.trainers[0].graph, self.trainers[0].rules()
        return storage.arrays_of(graph, rules, rules.cuts) | {"groups": graph.most_groups}

    def __enter__(self) -> Training:
        return self

    def __exit__(self, kind: object, error: BaseException | None, _: object) -> None:
        run = self.run
        if isinstance(error, CutsFailed):
            self._explain(*error.args)
            raise Finished from None
        if isinstance(error, NoFeasiblePolicy):
            self._declare_infeasible(error)
        if run.status not in ("infeasible", "unbounded") and self.trainers and self.trainers[0].lower > -math.inf:
            if run.certain:
                run.bound(self.trainers[0].lower)
            self._leave_policy()
        if isinstance(error, NoFeasiblePolicy):
            raise Finished from None

    def train(self, chains: list[Chain], groups: int, select: bool, share: bool = True) -> None:
        """Start on some finite problems, in place of any before. The first is that of the starting policy, if any."""
        start, self.start, program = self.start, None, self.run.program

        def built(k: int) -> Trainer:
            policy = None if k else start
            own = contents_of(policy).graph.most_groups if policy else groups
            graph = PolicyGraph(program, self.staging, chains[k], own, share)
            cuts = cuts_in_units_of(policy, graph) if policy else floor_cuts(graph, self._floors)
            return Trainer(self.run, graph, cuts, select, self._lagrangian_steps)

        trainers = run_tasks(built, len(chains), threads=1, deadline=self.run.deadline, tick=self.run.tick)
        for trainer in trainers:
            trainer.begin()
        for trainer in self.trainers:
            self._retired.update(trainer.counts())
        self.trainers = trainers

    def decider(self, rules: Rules, graph: PolicyGraph | None = None) -> Decider:
        """A decider whose work is counted, by default on the policy's own graph."""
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
        """The decider's first stage. It is kept, so that a bound can be reported when no time is left for a solve."""
        first = self.run.program.first_stage
        if self._root is None or self._root[0] is not decider:
            self._root = decider, first.snapped(root(decider).x[0, : first.columns])
        return self._root[1]

    def evaluate_exactly(self) -> list[Reached]:
        """Follow the present policy through the whole tree, give the run its bounds, and return what it reached."""
        decider = self.decider(self.trainers[0].rules())
        value, reached = unfold(decider)
        self.keep(decider, value + self.run.program.core.offset)
        self.run.bound(self.trainers[0].lower)
        return reached

    def _declare_infeasible(self, error: NoFeasiblePolicy) -> None:
        run, (stage, outcome, state) = self.run, error.cause
        if self._best is not None and run.certain:  # with a feasible policy in hand this can only be round-off
            return
        outcomes = error.graph.nodes_by_stage[stage].outcomes
        cause = Naming(self._problem, self.staging).failure(stage, state, outcomes[outcome])
        cause = f"no policy meets every scenario; for one that was tried, {cause}" if stage else cause
        run.scope = "problem"
        run.declare("infeasible", cause)

    @property
    def _problem(self) -> Problem:
        assert self.run.problem is not None
        return self.run.problem

    def _leave_policy(self) -> None:
        """Give the run the best policy that has been valued, or else the latest, with all the cuts to go on from."""
        run, trainer = self.run, self.trainers[0]
        if self._best is None:
            self._best = trainer.graph, trainer.rules()
            first = root(Decider(*self._best))
            if math.isinf(first.costs[0]):
                return
            run.propose(run.program.first_stage.snapped(first.x[0, : run.program.first_stage.columns]))
            run.message = run.message or "the policy has not been evaluated"
        graph, rules = self._best
        learned = trainer.solver.cuts() if graph is trainer.graph or not isinstance(rules, CutRules) else rules.cuts
        if isinstance(rules, CutRules) and all(
            np.array_equal(a[1], b[1]) for a, b in zip(learned, rules.cuts, strict=True)
        ):
            learned = rules.cuts
        run.policy = Policy(self._problem, graph, rules, learned)

    def _explain(self, stage: int, looks_unbounded: bool) -> None:
        """Cuts cannot prove a problem unbounded, so that is left to the extensive form if it is small enough."""
        run, name = self.run, self.run.program.stage_names[stage]
        cause = f"stage {name!r} gains nothing from its cuts: the problem may be badly scaled"
        if self._best is None and obstacle_to(Extensive(), run.program) is None:
            with contextlib.suppress(Finished):
                solve_with(Extensive(), run)
            if run.status not in ("infeasible", "unbounded"):
                run.note(f"there is no policy: stage {name!r} could not be cut, so the extensive form was solved")
            return
        if looks_unbounded and (moving := running_off(run.program, run.deadline)):
            direction = describe_direction(run.program, moving)
            cause = f"no cuts keep stage {name!r} bounded, and the problem looks unbounded: {direction}"
        if self.trainers:
            self._leave_policy()
        run.note(cause)

    def _counts(self) -> dict[str, int]:
        totals = self._retired.copy()
        for trainer in self.trainers:
            totals.update(trainer.counts())
        totals.update(self._decider.counts() if self._decider else {})
        return dict(totals)
