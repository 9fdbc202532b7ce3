"""How SDDP evaluates a policy: the interface, and the two ways that give a certain upper bound.

The two that simulate paths are in `monte_carlo`.
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from stochcore._policy.rules import InnerRules
from stochcore._policy.valuation import MOST_INNER_STATES, inner_rules, root
from stochcore.methods._multistage.history import EvaluationReport, TrainingHistory
from stochcore.methods._multistage.training import Training
from stochcore.methods._multistage.work import Workload

# More points in each stage tighten an inner approximation, and each adds a column to all of its programs.
_FIRST_POINTS, _MOST_POINTS = 100, 1000
_QUICK_PARTS = 8  # near a time limit, one part in so many of the points is tried first, so that some bound is in hand


class PolicyEvaluation(ABC):
    """A way to find an upper bound for the policy that the cuts define, and to give it to the run.

    An evaluation consists of `size` units, such as paths, which take `unit_work` each. The next may be larger.
    """

    certain: ClassVar[bool] = True  # whether its bounds hold with probability 1
    conclusive: ClassVar[bool] = False  # whether a single evaluation can prove that training is over

    def __init__(self, training: Training, history: TrainingHistory, size: int, unit_work: float) -> None:
        self._training, self._run, self._history = training, training.run, history
        self.size, self.unit_work = size, unit_work

    @property
    def work(self) -> float:
        """That of the next evaluation."""
        return self.size * self.unit_work

    @property
    def ordinary_work(self) -> float:
        """The part of `work` that has to be earned by training before an evaluation is due."""
        return self.work

    @property
    def has_rare_events(self) -> bool:
        """Whether it seeks out rare events, for which the forward passes then have to prepare the policy."""
        return False

    @abstractmethod
    def evaluate(self, last: bool) -> EvaluationReport:
        """Evaluate the present policy. `last` says that a limit ends the run afterward."""

    @abstractmethod
    def evaluate_in_time(self) -> None:
        """Evaluate as well as the time that is left allows. A pass may have been cut off, so no cuts may be added."""


class ExactEvaluation(PolicyEvaluation):
    """Follows the policy through the whole of a small tree, and then makes cuts at every state that it has reached."""

    conclusive = True

    def __init__(self, training: Training, history: TrainingHistory, workload: Workload) -> None:
        super().__init__(training, history, 1, workload.tree)

    def evaluate(self, last: bool) -> EvaluationReport:
        trainer, reached = self._training.trainers[0], self._training.evaluate_exactly()
        no_cuts_left = not self._run.converged and not trainer.improve(reached)
        self._run.bound(trainer.lower)
        return EvaluationReport(improving=not no_cuts_left, no_cuts_left=no_cuts_left)

    def evaluate_in_time(self) -> None:
        self._training.evaluate_exactly()


class InnerApproximation(PolicyEvaluation):
    """Bounds each cost-to-go from above, by convex combinations of its values at some states.

    This serves under a risk measure, where the mean cost of simulated paths is no upper bound (Shapiro 2011).
    """

    def __init__(self, training: Training, history: TrainingHistory, workload: Workload, paths: int) -> None:
        """Each iteration visits `paths` states in each stage."""
        super().__init__(training, history, _FIRST_POINTS, workload.edges)
        self._paths = paths
        self._state_sizes = [len(subproblem.state) for subproblem in training.staging.subproblems]

    def evaluate(self, last: bool) -> EvaluationReport:
        points, visited = self.size, self._history.iterations * self._paths
        self._approximate(points)
        return EvaluationReport(can_sharpen=self.size > points and points < visited)

    def evaluate_in_time(self) -> None:
        for points in (max(self.size // _QUICK_PARTS, 1), self.size):
            self._approximate(points)

    def _obstacle(self) -> str | None:
        if self._run.program.core.integer.any():
            return "there is no upper bound under a risk measure with integers, unless the tree is small"
        if max(self._state_sizes) > MOST_INNER_STATES:
            return f"there is no upper bound under a risk measure with over {MOST_INNER_STATES} numbers in the state"
        return None

    def _approximate(self, points: int) -> None:
        """Offer the run the bound from so many states in each stage, and double their number for the next time."""
        training, run, trainer = self._training, self._run, self._training.trainers[0]
        if obstacle := self._obstacle():
            run.message = obstacle
            return
        no_points = [np.empty((0, size)) for size in self._state_sizes]
        no_values = [np.empty((stage_nodes.nodes, 0)) for stage_nodes in trainer.graph.nodes_by_stage]
        decider = training.decider(InnerRules(no_points, no_values))
        inner_rules(decider, trainer.solver, points)
        training.keep(decider, float(root(decider).values[0]) + run.program.core.offset)
        run.bound(trainer.lower)
        run.message = ""
        if run.upper == math.inf:
            run.message = "there is no upper bound: the states that were tried enclose too few feasible ones"
        self.size = min(2 * points, _MOST_POINTS)
