"""The dual strategy of Rockafellar and Wets (1991), as a cutting-plane method on the smoothed problem."""

from __future__ import annotations

import math

import numpy as np

from stochcore._problem.magnitudes import typical
from stochcore.methods._lshaped.master import Proposal
from stochcore.methods._lshaped.trust_region import WIDENING, TrustRegion
from stochcore.methods._run import Run
from stochcore.methods._scenario.coordination import Coordination

_LARGER_SIZES = 0.75  # the quantile of the variables' sizes that is the first box's width; a wider box oscillates more
_LARGEST_RADIUS = 1e15  # beyond this, the master has lost its digits and the run stops
# Lambda falls once the master promises less than these shares of the gap and of the tolerance. Lowering it sooner or
# faster spends fewer iterations on a problem that is not the true one, but each leaves the next a worse start.
_GAP_SHARE, _TOLERANCE_SHARE = 0.1, 1e-3
_SMOOTHING_DIVISOR = 3
_LEAST_SMOOTHING = 1e-10  # below this, the proximal terms swamp the costs
_EVALUATION_SPACING = 1.3  # the ratio between iterations that evaluate or repair a decision, which is expensive
_IDLE = 30  # iterations for which a slack cut is kept at least; fewer keep the master small, but lose useful cuts


def aggregate(run: Run, groups: int, smoothing: float) -> None:
    """`smoothing` is the paper's lambda, in units of the inverse penalties. The trust region is not in the paper."""
    shared = Coordination(run, 1, groups)
    subproblems, master = shared.subproblems, shared.master
    no_prices = np.zeros(subproblems.mass.shape)
    shared.add_cuts(shared.last)
    region = TrustRegion(shared.center, typical(shared.sizes, _LARGER_SIZES) / 2)
    predicted, next_evaluation = -math.inf, 0.0
    while smoothing > _LEAST_SMOOTHING:
        if run.converged:
            run.end_iteration()

        # The proximal subproblems give the value of each scenario's Moreau envelope at z, and a cut on it.
        z, penalties = shared.center, shared.penalties / smoothing
        found = shared.proximal(no_prices, z, penalties)
        shared.add_cuts(found)
        variable = subproblems.variable
        proximal_cost = float((subproblems.mass * penalties[variable] * (found.x - z[variable]) ** 2).sum()) / 2
        region.update(z, float(subproblems.weights @ found.costs) + proximal_cost + run.program.core.offset, predicted)

        # Without smoothing the master gives a lower bound, and with it the next z.
        master.smooth(0.0)
        shared.bound_by_cuts()
        master.smooth(smoothing)
        while not isinstance(proposal := master.solve(region.center, region.radius), Proposal):
            if region.radius > _LARGEST_RADIUS:
                return
            region.radius *= WIDENING
        shared.center, predicted = proposal.x, proposal.value

        gap = min(run.upper - region.value, abs(region.value) + proximal_cost)
        negligible = _GAP_SHARE * gap + _TOLERANCE_SHARE * run.allowed_width(region.value, None)
        is_solved = region.value - predicted <= negligible
        evaluates = is_solved or run.iterations >= next_evaluation or run.on_last_iteration
        if evaluates:
            next_evaluation = _EVALUATION_SPACING * run.iterations + 1
        if evaluates or run.program.stages == 2:
            shared.candidates.consider(subproblems.weights @ found.first, repair=evaluates)
        if is_solved:  # the cuts stay valid for another lambda, and only their constants change
            smoothing, region.value = smoothing / _SMOOTHING_DIVISOR, math.inf
            region.radius *= 2
        master.age_cuts()
        master.drop_cuts(_IDLE + len(z) // master.groups, before=run.iterations)
        run.end_iteration()
