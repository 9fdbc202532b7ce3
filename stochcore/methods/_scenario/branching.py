"""Branch and bound on the first stage, with Lagrangian bounds (Carøe and Schultz 1999; Schultz 2011, 8.3.2)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from stochcore._problem.magnitudes import typical
from stochcore._solvers.tree import SearchTree, TreeNode, root_box, split_box, split_integer
from stochcore._types import Floats
from stochcore.methods._big_m import least_scenario_costs, written_out
from stochcore.methods._conclusions import cutoff, end_as_infeasible
from stochcore.methods._extensive import mean_cost
from stochcore.methods._lshaped.start import mean_value_start
from stochcore.methods._run import Finished, Run
from stochcore.methods._scenario.bundle import Bundle, BundleStep
from stochcore.methods._scenario.candidates import Candidates
from stochcore.methods._scenario.subproblems import ScenarioSolutions, ScenarioSubproblems
from stochcore.risk._measures import risk_of

# More dual steps at a node give it a better bound, and fewer leave more time for branching. Every node starts from the
# root's prices, so the root gets the most. The ascent stops once it promises less than the gap over a divisor.
_ROOT_STEPS = 5  # times those of another node
_ROOT_GAP_DIVISOR, _NODE_GAP_DIVISOR, _TOLERANCE_DIVISOR = 200, 30, 100
_GUESSED_GAP_DIVISOR = 10  # with no incumbent, the gap is taken to be the bound's size over this

# A step's gain is measured as a share of what the model promised. A low proximal weight takes long steps, which gain
# more where the model is good and are wasted where it is not.
_SERIOUS_GAIN = 0.05  # moves the center
_GOOD_GAIN, _WEIGHT_DOWN = 0.6, 0.4
_BAD_GAIN, _WEIGHT_UP = -0.5, 2.0
_LEAST_WEIGHT = 1e-6

# After prices that leave a subproblem unbounded, a solution this many sizes away stands in for its ray, and steps are
# shortened. A farther one rules out more of such prices, but scales the bundle's program worse.
_RAY_LENGTH = 1000
_SHORTENING, _LEAST_STEP_SHARE = 0.9, 0.5

_REPAIR_INTERVAL = 8  # nodes; repairing more often finds decisions sooner, but each repair solves a whole problem
_NO_SPREAD, _ROUND_OFF_SPREAD = 1e-8, 1e-7  # relative; smaller ones are not branched on, or not taken for sizes
# How much a column's spread counts in the choice of a branch, where that of a continuous decision counts 1. Branching
# on an integer closes more of the gap, and branching on a risk measure's threshold less.
_INTEGER_PRIORITY, _THRESHOLD_PRIORITY = 100, 0.2


class DualStart(NamedTuple):
    """The prices and the proximal weight with which a node's bundle method begins."""

    prices: Floats
    weight: float


class LagrangianBranching:
    """Dual decomposition. `steps` is the most that the bundle method takes at a node other than the root."""

    def __init__(self, run: Run, steps: int) -> None:
        self._run, self._steps, self._candidates = run, steps, Candidates(run)
        self._written = written = written_out(run, mean_cost)
        self._first = written.program.first_stage
        self._decided = run.program.first_stage.columns  # any further first-stage columns are the risk measure's
        coupled = [coupling.columns[0] for coupling in written.couplings]
        priced = np.append(np.arange(self._first.columns), coupled).astype(np.int64)
        self._subproblems = ScenarioSubproblems(run, written.program, priced)
        self._bundle = Bundle(self._subproblems)
        self._least_mean = 0.0  # a lower bound on the mean cost, if the measure has a threshold
        self._sizes, self._root_gap = np.ones(len(priced)), 1.0  # the units in which the bundle method works
        self._step_share = 1.0  # how much of each of its steps is taken
        self._counts = counts = {"nodes": 0, "dual_steps": 0}
        run.counters.append(lambda: counts)

    def solve(self) -> None:
        run, tree = self._run, self._start_tree()
        while tree.has_open_nodes:
            node = tree.take_best()
            if node.bound < cutoff(run):
                tree.branch(*self._explore(node, others_bound=tree.bound))
            else:
                tree.close(node.bound)
            if tree.bound == math.inf == run.upper:
                end_as_infeasible(run)
            run.bound(min(tree.bound, run.upper))
            run.end_iteration()

    def _start_tree(self) -> SearchTree[DualStart]:
        """Solve the wait-and-see problem, for a first bound, first decisions, and the sizes of columns and gains."""
        run, subproblems = self._run, self._subproblems
        subproblems.box = box = self._root_box()
        found = subproblems.solve(np.zeros(subproblems.mass.shape))
        if found.costs.max() == math.inf:
            end_as_infeasible(run)
        if found.costs.min() == -math.inf:
            self._candidates.may_be_unbounded = True
            start = mean_value_start(run)[0]
            self._candidates.consider(np.zeros(self._decided) if start is None else start, repair=True)
            run.message = "some scenario is unbounded by itself, so there is no Lagrangian bound; bound the first stage"
            raise Finished
        run.bound(subproblems.bound(found))
        for x in (run.start, subproblems.weights @ found.first, found.first.max(axis=0)):
            if x is not None:
                self._candidates.consider(x, repair=True)

        spreads, largest = np.ptp(found.x, axis=0), np.abs(found.x).max(axis=0)
        sizes = np.where(spreads > _ROUND_OFF_SPREAD * largest, spreads, largest)
        self._sizes = np.where(sizes > 0, sizes, typical(sizes))
        gap = run.upper - run.lower
        self._root_gap = gap if 0 < gap < math.inf else max(abs(run.lower) / _GUESSED_GAP_DIVISOR, run.cost_unit)
        return SearchTree(run.lower, box, DualStart(found.slopes, 1.0))

    def _root_box(self) -> Floats:
        """The first stage's bounds. A threshold is a quantile or the mean of the costs, so it is at least the least."""
        program, written = self._run.program, self._written
        lower, upper = self._subproblems.box
        box = root_box(lower, upper, self._first.integer)
        if written.threshold is not None:
            least = least_scenario_costs(self._run)
            probabilities = program.process.outcomes(0, int(program.scenarios))[1]
            box[0, written.threshold] = least[probabilities > 0].min() / written.unit if least.max() < math.inf else 0
            self._least_mean = risk_of(None, least, probabilities)
        return box

    def _explore(self, node: TreeNode[DualStart], others_bound: float) -> tuple[float, list[Floats], DualStart]:
        """The node's bound, its children's boxes unless it is closed, and where their bundle methods begin."""
        run, subproblems = self._run, self._subproblems
        self._counts["nodes"] += 1
        subproblems.box = box = self._with_threshold_capped(node.box)
        if (box[0] == box[1])[: self._decided].all():  # a single decision is left, and it is evaluated exactly
            is_infeasible = subproblems.solve(node.start.prices * 0).costs.max() == math.inf
            return math.inf if is_infeasible else max(self._candidates.consider(box[0]), run.upper), [], node.start
        center, step, weight = self._ascend(node, others_bound)
        bound, start = max(subproblems.bound(center), node.bound), DualStart(center.slopes, weight)
        if bound >= cutoff(run):
            return bound, [], start
        x, probabilities = (step.x, step.probabilities) if step else (center.x, subproblems.weights)
        x = x[:, : self._first.columns].clip(*box)
        self._try_heuristics(x, probabilities)
        if bound >= cutoff(run):
            return bound, [], start
        halves = self._split(box, x, probabilities) or self._split(box, center.first.clip(*box), subproblems.weights)
        return bound, halves, start

    def _with_threshold_capped(self, box: Floats) -> Floats:
        """A copy of the box, without the thresholds whose own cost would put the objective above the incumbent's."""
        box, column = box.copy(), self._written.threshold
        if column is not None and self._run.upper < math.inf:
            most = (self._run.upper - self._written.share * self._least_mean) / self._first.cost[column]
            box[1, column] = max(min(box[1, column], most), box[0, column])
        return box

    def _ascend(
        self, node: TreeNode[DualStart], others_bound: float
    ) -> tuple[ScenarioSolutions, BundleStep | None, float]:
        """Run the bundle method. Returns the solutions at its center, its last step, and its proximal weight."""
        run, subproblems, is_root = self._run, self._subproblems, node.rank == 0
        center, weight, step = subproblems.solve(node.start.prices), node.start.weight, None
        self._bundle.add(center)
        value, gap_divisor = subproblems.bound(center), _ROOT_GAP_DIVISOR if is_root else _NODE_GAP_DIVISOR
        for count in range(1, self._steps * (_ROOT_STEPS if is_root else 1) + 1):
            if value >= cutoff(run):
                break
            run.bound(min(value, others_bound, run.upper))
            step = self._bundle.step(center, self._sizes, self._root_gap, weight, recent=count) or step
            gap, width = min(run.upper - value, self._root_gap), run.allowed_width(value, run.x)
            if step is None or step.gain <= max(gap / gap_divisor, width / _TOLERANCE_DIVISOR):
                break
            self._counts["dual_steps"] += 1
            found = subproblems.solve(center.slopes + self._step_share * (step.prices - center.slopes))
            self._bundle.add(found)
            if found.costs.min() == -math.inf:
                self._cut_off_prices(found.slopes, center)
                continue
            gain = (subproblems.bound(found) - value) / (self._step_share * step.gain)
            if gain > _SERIOUS_GAIN:
                center, value = found, subproblems.bound(found)
            factor = _WEIGHT_DOWN if gain > _GOOD_GAIN else 1.0 if gain > _BAD_GAIN else _WEIGHT_UP
            weight = max(weight * factor, _LEAST_WEIGHT)
            if is_root and count.bit_count() == 1:  # after steps 1, 2, 4 and so on
                self._try_heuristics(step.x[:, : self._first.columns], step.probabilities)
        return center, step, weight

    def _cut_off_prices(self, prices: Floats, center: ScenarioSolutions) -> None:
        """Steer the bundle method away from prices under which some subproblem is unbounded.

        Far-off solutions stand in for rays. They rule out nearly all such prices, and shorter steps do the rest.
        """
        subproblems, box, x = self._subproblems, self._subproblems.box, center.x[:, : self._first.columns]
        reach = _RAY_LENGTH * self._sizes[: self._first.columns]
        lower, upper = np.maximum(box[0], x.min(axis=0) - reach), np.minimum(box[1], x.max(axis=0) + reach)
        subproblems.box = np.array([lower, upper])
        self._bundle.add(subproblems.solve(prices))
        subproblems.box = box
        self._step_share = max(_SHORTENING * self._step_share, _LEAST_STEP_SHARE)

    def _try_heuristics(self, x: Floats, probabilities: Floats) -> None:
        """From the scenarios' decisions x, try the mean, the most likely, the one nearest the mean, and the median."""
        distinct, which = np.unique(x[:, : self._decided], axis=0, return_inverse=True)
        mean = probabilities @ x[:, : self._decided]
        likeliest = distinct[np.bincount(which, probabilities).argmax()]
        nearest = distinct[(((distinct - mean) / self._sizes[: self._decided]) ** 2).sum(axis=1).argmin()]
        self._candidates.consider(mean, repair=self._run.x is None or self._counts["nodes"] % _REPAIR_INTERVAL == 1)
        for proposal in (likeliest, nearest, _medians(x, probabilities)):
            self._candidates.consider(proposal)

    def _split(self, box: Floats, x: Floats, probabilities: Floats) -> list[Floats]:
        """Split the column on which the scenarios' decisions x differ most, at their mean. Integers come first."""
        mean, integer = probabilities @ x, self._first.integer
        spreads = probabilities @ np.abs(x - mean) / self._sizes[: len(mean)]
        spreads[spreads < _NO_SPREAD] = 0
        if not spreads.any():
            return []
        priorities = np.where(np.arange(len(mean)) < self._decided, 1, _THRESHOLD_PRIORITY)
        j = int((spreads * np.where(integer, _INTEGER_PRIORITY, priorities)).argmax())
        return split_integer(box, j, mean[j]) if integer[j] else split_box(box, j, mean[j], mean[j])


def _medians(x: Floats, probabilities: Floats) -> Floats:
    """Each column's weighted median."""
    order = np.argsort(x, axis=0)
    middle = (probabilities[order].cumsum(axis=0) >= 1 / 2).argmax(axis=0)
    columns = np.arange(x.shape[1])
    return x[order[middle, columns], columns]
